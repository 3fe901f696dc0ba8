"""Looking up the private names of torch and Pyro, which any release may drop.

Nothing imports such a name. Code asks for it here, and takes a slower way if it is missing.
"""

import functools
import pkgutil
from typing import Any

NATIVE = (
    "torch.utils._python_dispatch:TorchDispatchMode",
    "torch.autograd.forward_ad:_current_level",
    "torch:_C._are_functorch_transforms_active",
    "torch:_C._dispatch_tls_is_dispatch_key_excluded",
    "torch:_C.DispatchKey.Python",
    "torch:_C._has_storage",
    "torch:Tensor._base",
    "torch:Tensor._is_zerotensor",
    "torch:Tensor._version",
    "torch:ops.aten.add.Tensor._schema",
    "torch:ops.aten.add.Tensor._can_decompose",
    # An operation that has no rule is refused, but these would be taken for ordinary ones.
    "torch:ops.aten._linalg_check_errors",
    "torch:ops.aten._local_scalar_dense",
    "torch:ops.aten._unsafe_view",
)
"""What the native engine needs."""

INDUCTOR = (
    "torch._dynamo:maybe_mark_dynamic",
    "torch._dynamo.config:recompile_limit",
    "torch._dynamo.config:accumulated_recompile_limit",
    "torch._dynamo.exc:FailOnRecompileLimitHit",
    "torch._dynamo.exc:ShortenTraceback",
    "torch._dynamo.exc:TorchDynamoException",
    "torch._functorch.config:donated_buffer",
    "torch._inductor:list_mode_options",
    "torch._inductor:list_options",
)
"""What the calls of ``torch.compile`` need. These modules are slow to import."""

MEMO = (
    "torch.autograd.forward_ad:_current_level",
    "torch.nn.utils.parametrize:_cache_enabled",
    "torch.nn.modules.module:_global_forward_pre_hooks",
    "torch.nn.modules.module:_global_forward_hooks",
)
"""What it takes to know that a trace still holds at the next call."""

CHECKPOINT = (
    "torch:_C._autograd._top_saved_tensors_default_hooks",
    "torch:_C._autograd._pop_saved_tensors_default_hooks",
    "torch:_C._autograd._push_saved_tensors_default_hooks",
)
"""What a derivative in the state needs within a checkpoint."""


def find(path: str, default: object = None) -> Any:
    """The object at ``"module:attribute"``, or ``default``."""
    try:
        return pkgutil.resolve_name(path)
    except (ImportError, AttributeError):
        return default


@functools.cache
def lacking(paths: tuple[str, ...]) -> str:
    """A clause that names those of ``paths`` that are missing. It is empty if none is."""
    missing = [path.replace(":", ".") for path in paths if find(path) is None]
    return f"this release of torch has no {', '.join(missing)}" if missing else ""
