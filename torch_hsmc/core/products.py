"""Matrix products that keep float32's digits under autocast and TF32.

Both round a product's factors to 8 or 11 bits. A network hardly notices, but a position near 5,000
moves by several units.
"""

import torch
from torch import Tensor

from .devices import full_precision, wide_dtype

# Only some processors have TF32. Where torch is too old to say, this one is taken to.
_HAS_TF32 = not hasattr(torch.cpu, "get_capabilities") or torch.cpu.get_capabilities().get(
    "amx_fp16"
)
_CPU_ROUNDINGS = ("bf16", "tf32") if _HAS_TF32 else ("bf16",)


def rounds_products(device_type: str) -> bool:
    """Whether torch has been allowed to round the factors of float32 products on such a device."""
    if device_type == "cpu":
        return torch.backends.mkldnn.matmul.fp32_precision in _CPU_ROUNDINGS  # type: ignore[attr-defined]
    return device_type == "cuda" and torch.backends.cuda.matmul.fp32_precision == "tf32"


# This is torch.compiler.assume_constant_result, without its slow import. torch compiles afresh when
# the setting changes.
rounds_products._dynamo_marked_constant = True  # type: ignore[attr-defined]


def product(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right`` at the precision of their dtype, in the backward pass too."""
    device = left.device
    with full_precision(device):
        # The setting is global, so to suspend it would affect other threads, and miss backward.
        if left.dtype == torch.float32 and rounds_products(device.type):
            return (left.to(wide_dtype(device)) @ right.to(wide_dtype(device))).to(left.dtype)
        return left @ right
