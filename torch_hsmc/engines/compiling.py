"""The choice of engine, and ``torch.compile`` with a fall-back to eager code and one warning."""

import contextlib
import copy
import functools
import inspect
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import torch
from pyro.poutine.runtime import am_i_wrapped
from torch import Tensor
from torch.nn.utils import parametrize

from ..core import internals
from ..core.faults import InferenceWarning
from ..core.tree import T, Tree
from .native.trace import NoCompiler, Unsupported
from .snapshot import Snapshot

# Every model shares the code objects that are compiled here, and torch counts each model, shape
# and option as one more recompilation of them.
_RECOMPILE_LIMIT = 1024


CompileChoice: TypeAlias = bool | str | Mapping[str, object]
Pairs: TypeAlias = tuple[tuple[str, object], ...]


@functools.cache
def _compiled(
    function: Callable[..., T], options: Pairs, arguments: Pairs = ()
) -> Callable[..., T]:
    """``function`` with Inductor's ``options``, and further ``arguments`` of ``torch.compile``."""
    chosen: dict[str, Any] = dict(options)
    given: dict[str, Any] = {"fullgraph": True, "dynamic": False, **dict(arguments)}
    if _is_inductor(given) and torch.backends.cpu.get_cpu_capability() == "AVX2":
        # Every compiler that torch accepts has AVX2, and proving it takes a fifth of a first call.
        chosen["cpp.vec_isa_ok"] = True
    return torch.compile(function, options=chosen or None, **given)


def _is_inductor(arguments: Mapping[str, object]) -> bool:
    return arguments.get("backend", "inductor") == "inductor"


def _read_options(choice: Mapping[str, object]) -> tuple[Pairs, Pairs]:
    """The backend's options and the other arguments, from a user's for ``torch.compile``."""
    known = list(inspect.signature(torch.compile).parameters)[1:]
    if unknown := [name for name in choice if name not in known]:
        raise ValueError(
            f"compile= has {unknown}, which torch.compile does not take. Use some of {known}, with "
            'Inductor\'s own under "options".'
        )
    arguments = {name: value for name, value in choice.items() if value is not None}
    options = arguments.pop("options", {})
    if not isinstance(options, Mapping):
        raise TypeError(f'compile= must have a dict under "options", not {options!r}.')
    if _is_inductor(arguments) and not internals.lacking(internals.INDUCTOR):
        from torch._inductor import list_mode_options, list_options  # Slow to import.

        # torch takes a mode or options, and the library has options of its own to add.
        mode, modes = arguments.pop("mode", "default"), list_mode_options()
        if mode not in modes:
            raise ValueError(f"compile= has the mode {mode!r}. Use one of {list(modes)}.")
        options = {name.replace("-", "_"): value for name, value in options.items()}
        if unknown := sorted(options.keys() - list_options()):
            raise ValueError(
                f"compile= has the options {unknown}. Use some of torch._inductor.list_options()."
            )
        options = {**modes[mode], **options}
    for name, value in (*options.items(), *arguments.items()):
        if not isinstance(value, Hashable):
            raise TypeError(
                f"compile= has {name}={value!r}, which must be hashable, as a tuple is."
            )
    return tuple(options.items()), tuple(arguments.items())


def _with_own_results(compiled: Callable[..., T]) -> Callable[..., T]:
    """A CUDA graph overwrites what it last returned, and the loop keeps every step's records."""
    return lambda *arguments: _each_tensor(Tensor.clone, compiled(*arguments))


def _each_tensor(change: Callable[[Tensor], Tensor], results: Tree) -> Tree:
    """``results``, which may also hold lists, plain tuples and numbers, built anew."""
    if isinstance(results, dict):
        return {key: _each_tensor(change, branch) for key, branch in results.items()}
    if isinstance(results, (list, tuple)):
        branches = [_each_tensor(change, branch) for branch in results]
        return type(results)(*branches) if hasattr(results, "_fields") else type(results)(branches)
    return change(results) if isinstance(results, Tensor) else results


@contextlib.contextmanager
def _settings() -> Iterator[None]:
    """Hold the compiler's global settings for one call; ``config.patch`` is too slow for that."""
    from torch._dynamo import config as tracing
    from torch._functorch import config as autograd

    wanted = [
        (tracing, "recompile_limit", _RECOMPILE_LIMIT),
        (tracing, "accumulated_recompile_limit", _RECOMPILE_LIMIT),
        (autograd, "donated_buffer", False),  # It would forbid retain_graph.
    ]
    # A backward pass that cannot be compiled should fail now, while there is a way back. In torch
    # 2.9 it cannot be made to, and torch raises its own error from backward.
    if hasattr(autograd, "force_non_lazy_backward_lowering"):
        wanted.append((autograd, "force_non_lazy_backward_lowering", True))
    found = [(config, name, getattr(config, name)) for config, name, _ in wanted]
    try:
        for setting in wanted:
            setattr(*setting)
        yield
    finally:
        for setting in found:
            setattr(*setting)


def _apply(function: Callable[..., T], *arguments: object) -> T:
    # torch 2.9 cannot return a named tuple that _replace has made.
    return _each_tensor(lambda tensor: tensor, function(*arguments))


class Engine(NamedTuple):
    """What ran a filter's steps.

    Attributes:
        name: ``"native"``, ``"inductor"`` or ``"eager"``.
        reason: Why no faster engine did, with the operation and the line of the model.
    """

    name: str
    reason: str


class Compiler:
    """Runs pure functions of tensors compiled, or eagerly once one has failed to compile.

    A copy or a pickle of it holds no compiled code.

    Attributes:
        native, enabled: Whether the native engine may be used, and whether Inductor may.
        insists: Whether it is an error if the native engine cannot be.
    """

    # The user's options for torch.compile, which an older pickle lacks.
    _options: Pairs = ()
    _arguments: Pairs = ()
    # For the last two owners, since training may take turns with a filter and a variant of it.
    _memos: tuple[tuple[Snapshot, dict[object, dict[object, Tree]]], ...] = ()

    def __init__(self, choice: CompileChoice) -> None:
        if isinstance(choice, str) and choice not in ("native", "inductor"):
            raise ValueError(
                f'compile={choice!r} is not True, False, "native" or "inductor". Give the '
                'arguments of torch.compile as a dict, such as {"mode": "reduce-overhead"}.'
            )
        self.enabled, self.native = bool(choice), bool(choice) and choice != "inductor"
        if isinstance(choice, Mapping):
            self.enabled, self.native = True, False
            self._options, self._arguments = _read_options(choice)
        self._memos = ()
        self._origin: Compiler | None = None
        self.insists, self._python_wrapper = choice == "native", False
        self._reason, self._failure = "" if self.native else f"compile={choice!r}", ""

    def without_inductor(self) -> "Compiler":
        """A twin that may use the native engine alone. If that has no compiler, nor has this."""
        twin = copy.copy(self)
        twin.enabled, twin._origin = False, self
        return twin

    def memo(self, owner: object) -> dict[object, Tree]:
        """A place for what follows from ``owner`` alone. It is emptied whenever that changes."""
        snapshot, lasting = self.lasting_memo(owner)
        if lasting.get(Snapshot, (None,))[0] != snapshot.updates:
            lasting[Snapshot] = snapshot.updates, {}
        return lasting[Snapshot][1]

    def lasting_memo(self, owner: object) -> tuple[Snapshot, dict[object, Tree]]:
        """The snapshot of ``owner``, and a memo that outlasts the steps of an optimiser."""
        if internals.lacking(internals.MEMO):
            return Snapshot(owner, Compiler), {}
        switches = (
            torch.get_default_dtype(),
            torch.is_grad_enabled(),
            torch.is_autocast_enabled("cpu"),
            torch.autograd.forward_ad._current_level,
        )
        kept = next((each for each in self._memos if each[0].root is owner), None)
        # No snapshot sees Pyro's handlers, or the values that parametrize.cached() holds.
        hidden = am_i_wrapped() or parametrize._cache_enabled
        if kept is None or hidden or not kept[0].holds():
            others = [each for each in self._memos if each is not kept]
            kept = Snapshot(owner, Compiler), {}
            self._memos = () if hidden else (kept, *others[:1])
        return kept[0], kept[1].setdefault(switches, {})

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_memos": ()}

    def fall_back(self, cause: Unsupported) -> None:
        """Take note that a run cannot use the native engine."""
        if self.insists:
            raise ValueError(
                f'compile="native" cannot run this filter: {cause}. With compile=True it goes on '
                "with another engine."
            ) from None
        self._reason = str(cause)
        if isinstance(cause, NoCompiler):
            for compiler in (self, self._origin or self):
                compiler.native = compiler.enabled = False
            warnings.warn(
                f"This model could not be compiled, and runs eagerly from now on: {cause}. Pass "
                "compile=False to silence this.",
                InferenceWarning,
                stacklevel=2,
            )

    def engine(self, ran_natively: bool, refusal: Unsupported | None, compiles: bool) -> Engine:
        """What to say of a run. ``compiles`` is whether it was long enough to reach Inductor."""
        if ran_natively and refusal is None:
            return Engine("native", "")
        brief = "its steps were too few to compile" if self.native else self._reason
        reason = "; ".join(filter(None, [str(refusal or brief), self._failure]))
        return Engine(
            "inductor" if (self._origin or self).enabled and compiles else "eager", reason
        )

    def is_usable(self) -> bool:
        """Whether Inductor may be called from here, and this torch has what that takes."""
        if torch.compiler.is_compiling():
            return False
        if self.enabled and (cause := internals.lacking(internals.INDUCTOR)):
            self.enabled, self._failure = False, cause
            warnings.warn(
                f"This model could not be compiled, and runs eagerly from now on: {cause}. Pass "
                "compile=False to silence this.",
                InferenceWarning,
                stacklevel=2,
            )
        return self.enabled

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
        if not self.is_usable():
            return eager()
        from torch._dynamo import exc  # Slow to import, and eager runs never need it.

        arguments = dict(self._arguments)
        options = {**(options if _is_inductor(arguments) else {}), **dict(self._options)}
        if self._python_wrapper:
            options.pop("cpp_wrapper", None)
        replayed = (
            bool(options.get("triton.cudagraphs")) or arguments.get("backend") == "cudagraphs"
        )
        try:
            with _settings():
                compiled = _compiled(function, tuple(options.items()), self._arguments)
                return use(_with_own_results(compiled) if replayed else compiled)
        except (exc.TorchDynamoException, exc.FailOnRecompileLimitHit) as failure:
            reason = "\n".join(str(failure).strip().splitlines()[:2])
            if options.get("cpp_wrapper") and isinstance(failure, exc.ShortenTraceback):
                self._python_wrapper = True  # Slower to call, but it knows more operations.
                return self.attempt(function, use, eager, **options)
        except torch.linalg.LinAlgError:
            return eager()  # It goes on with NaN, by which the step and the series are found.
        except (AssertionError, RuntimeError) as failure:
            # Compiled code checks that a custom op's output is laid out as its fake one promised.
            # And the compiler notes the traced stack on a failed assertion of its own.
            if "stride" not in str(failure) and not hasattr(failure, "real_stack"):
                raise
            reason = " ".join(str(failure).split())
        # A fault in the user's code is raised from here, with a plain traceback and no warning.
        result = eager()
        self.enabled, self._failure = False, f"torch said: {reason}"
        native = f" It is not native since {self._reason}." if self.native and self._reason else ""
        warnings.warn(
            "This model could not be compiled, and runs eagerly from now on. The usual causes are "
            "a Python branch on a tensor's value, .item(), NumPy code, a custom op whose output is "
            "not contiguous, or a missing C++ compiler. "
            f"Pass compile=False to silence this. torch said: {reason}{native}",
            InferenceWarning,
            stacklevel=2,
        )
        return result
