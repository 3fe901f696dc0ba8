"""``torch.compile`` with a fall-back to eager code and one warning."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch

from ..core.faults import InferenceWarning
from ..core.tree import T, Tree

# Every model shares the code objects that are compiled here, and torch counts each model, shape
# and option as one more recompilation of them.
_RECOMPILE_LIMIT = 1024


@functools.cache
def _compiled(
    function: Callable[..., T], options: tuple[tuple[str, object], ...]
) -> Callable[..., T]:
    from .rewrites import FewerExponentials

    chosen: dict[str, Any] = {"post_grad_custom_pre_pass": FewerExponentials(), **dict(options)}
    if torch.backends.cpu.get_cpu_capability() == "AVX2":
        # Every compiler that torch accepts has AVX2, and proving it takes a fifth of a first call.
        chosen["cpp.vec_isa_ok"] = True
    return torch.compile(function, fullgraph=True, dynamic=False, options=chosen)


@contextlib.contextmanager
def _settings() -> Iterator[None]:
    """Hold the compiler's global settings for one call; ``config.patch`` is too slow for that."""
    from torch._dynamo import config as tracing
    from torch._functorch import config as autograd

    wanted = [
        (tracing, "recompile_limit", _RECOMPILE_LIMIT),
        (tracing, "accumulated_recompile_limit", _RECOMPILE_LIMIT),
        # A backward pass that cannot be compiled must fail now, while there is a way back.
        (autograd, "force_non_lazy_backward_lowering", True),
        (autograd, "donated_buffer", False),  # It would forbid retain_graph.
    ]
    found = [(config, name, getattr(config, name)) for config, name, _ in wanted]
    try:
        for setting in wanted:
            setattr(*setting)
        yield
    finally:
        for setting in found:
            setattr(*setting)


def _apply(function: Callable[..., T], *arguments: object) -> T:
    return function(*arguments)


class Compiler:
    """Runs pure functions of tensors compiled, or eagerly once one has failed to compile.

    It holds no compiled code itself, so the module that owns it can be copied and pickled.
    """

    def __init__(self, enabled: bool) -> None:
        self.enabled, self._python_wrapper = enabled, False

    def __call__(self, function: Callable[..., T], *arguments: object) -> T:
        """``function(*arguments)``. Python numbers among the arguments are compiled in."""
        return self.attempt(
            _apply, lambda apply: apply(function, *arguments), lambda: function(*arguments)
        )

    def attempt(
        self,
        function: Callable[..., Tree],
        use: Callable[[Callable[..., Tree]], T],
        eager: Callable[[], T],
        **options: object,
    ) -> T:
        """``use(function)``, once it is compiled with Inductor's ``options``; else ``eager()``."""
        if not self.enabled or torch.compiler.is_compiling():
            return eager()
        from torch._dynamo import exc  # Slow to import, and eager runs never need it.

        if self._python_wrapper:
            options.pop("cpp_wrapper", None)
        try:
            with _settings():
                return use(_compiled(function, tuple(options.items())))
        except (exc.TorchDynamoException, exc.FailOnRecompileLimitHit) as failure:
            reason = "\n".join(str(failure).strip().splitlines()[:2])
            if options.get("cpp_wrapper") and isinstance(failure, exc.ShortenTraceback):
                self._python_wrapper = True  # Slower to call, but it knows more operations.
                return self.attempt(function, use, eager, **options)
        except torch.linalg.LinAlgError:
            return eager()  # It goes on with NaN, by which the step and the series are found.
        except (AssertionError, RuntimeError) as failure:
            # Compiled code checks that a custom op's output is laid out as its fake one promised.
            if "stride" not in str(failure):
                raise
            reason = " ".join(str(failure).split())
        # A fault in the user's code is raised from here, with a plain traceback and no warning.
        result = eager()
        self.enabled = False
        warnings.warn(
            "This model could not be compiled, and runs eagerly from now on. The usual causes are "
            "a Python branch on a tensor's value, .item(), NumPy code, a custom op whose output is "
            "not contiguous, or a missing C++ compiler. "
            f"Pass compile=False to silence this. torch said: {reason}",
            InferenceWarning,
            stacklevel=2,
        )
        return result
