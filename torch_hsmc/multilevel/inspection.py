"""Finding what kind of noise a diffusion has, and checking the shapes of its coefficients."""

import torch
from torch import Tensor

from .solver import Coefficients, Solver, against, coefficient


def inspect(
    model: Coefficients, x: Tensor, time: Tensor, event_dims: int, milstein: bool
) -> tuple[Solver, torch.Size]:
    """The solver for ``model``, and the shape that a step from ``x`` at ``time`` has."""
    time = time.to(torch.promote_types(time.dtype, x.dtype))
    drift = _call(model, "drift", x, against(time, x, event_dims))
    b = _call(model, "diffusion", x, against(time, x, event_dims))
    sources, noise = None, tuple(b.shape)
    if event_dims == 1 and b.dim() > 1:
        # Sizes cannot tell (N, D) from (D, M). With more leading dimensions on x, ranks can.
        deeper = x[None, None, :1]
        probed = _call(model, "diffusion", deeper, time.flatten()[0])
        if probed.dim() > 1 and probed.dim() != deeper.dim():
            sources, noise = b.shape[-1], tuple(b.shape[:-1])
            per_particle = b.dim() > x.dim()
            if b.shape[-2] != x.shape[-1] or not (per_particle or b.shape == probed.shape):
                raise _misshapen("diffusion", b, x)
    if milstein and sources is not None and sources > 1:
        raise ValueError(
            f'scheme="milstein" needs scalar or diagonal noise, but model.diffusion gave a matrix '
            f'of shape {tuple(b.shape)}, which would need Lévy areas. Use scheme="euler".'
        )
    shape = _joined("drift", drift, tuple(drift.shape), x, event_dims)
    shape = _joined("diffusion", b, noise, x.expand(shape), event_dims)
    return Solver(model, event_dims, sources, milstein), shape


def _call(model: Coefficients, method: str, x: Tensor, time: Tensor) -> Tensor:
    try:
        value = getattr(model, method)(x, time)
    except Exception as error:
        error.add_note(
            f"Raised by model.{method}, with x of shape {tuple(x.shape)} and {x.dtype}, and time "
            f"of shape {tuple(time.shape)} and {time.dtype}."
        )
        raise
    if not isinstance(value, (Tensor, float, int)):
        raise TypeError(f"model.{method} must return a tensor, not a {type(value).__name__}.")
    return coefficient(value, x)


def _joined(
    method: str, value: Tensor, own: tuple[int, ...], x: Tensor, event_dims: int
) -> torch.Size:
    pairs = list(zip(own[::-1], x.shape[::-1], strict=False))
    in_event = all(size in (1, wanted) for size, wanted in pairs[:event_dims])
    if not in_event or not all(1 in pair or pair[0] == pair[1] for pair in pairs):
        raise _misshapen(method, value, x)
    return torch.broadcast_shapes(own, x.shape)


def _misshapen(method: str, value: Tensor, x: Tensor) -> ValueError:
    wanted = "a tensor shaped like x"
    if method == "diffusion":
        wanted += " for diagonal noise, or a matrix (D, M) or (*x.shape, M) for M sources of noise"
    return ValueError(
        f"model.{method} gave shape {tuple(value.shape)} for x of shape {tuple(x.shape)}. Return "
        f"{wanted}. If the state is a vector, model.initial needs .to_event(1)."
    )
