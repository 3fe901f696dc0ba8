"""The backward passes of look-ups, which add at indices, in operations that have native code."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .trace import Unsupported

aten = torch.ops.aten
Owns = Callable[[Tensor], bool]
_LARGEST_TABLE = 256


def _by_comparing(shape: Sequence[int], read: Callable[[Tensor], Tensor], slopes: Tensor) -> Tensor:
    """The gradient in a shared table of ``shape``, whose entries each particle has ``read``."""
    places = torch.arange(torch.Size(shape).numel(), device="cpu")
    if len(places) > _LARGEST_TABLE:
        raise Unsupported(f"it learns a table of over {_LARGEST_TABLE} numbers that it indexes")
    hits = read(places.reshape(shape)).unsqueeze(-1) == places
    return torch.where(hits, slopes.unsqueeze(-1), 0.0).sum(list(range(slopes.dim()))).view(shape)


def _index_add(owns: Owns, zeros: Tensor, dim: int, index: Tensor, slopes: Tensor) -> Tensor:
    if owns(index):
        return _by_comparing(zeros.shape, lambda table: table.index_select(dim, index), slopes)
    columns = list(zeros.unbind(dim))
    for place, slope in zip(index.reshape(-1).tolist(), slopes.unbind(dim), strict=True):
        columns[place] = columns[place] + slope
    return torch.stack(columns, dim)


def _index_put(
    owns: Owns, target: Tensor, indices: Sequence[Tensor | None], values: Tensor, adds: bool = False
) -> Tensor:
    given = [(dim, index) for dim, index in enumerate(indices) if index is not None]
    (dim, index), *others = given
    if not adds and not others and index.dtype is torch.bool and not dim and values.numel() == 1:
        mask = index.reshape(index.shape + (1,) * (target.dim() - index.dim()))
        return torch.where(mask, values, target)
    if adds and any(owns(index) for _, index in given):
        return _by_comparing(target.shape, lambda table: aten.index(table, indices), values)
    if adds and not others and index.dim() == 1:
        return _index_add(owns, target, dim, index, values)
    raise Unsupported("the gradient of its indexing has no native code")


def _embedding(
    owns: Owns, slopes: Tensor, index: Tensor, rows: int, padding: int, by_frequency: bool
) -> Tensor:
    if padding >= 0 or by_frequency:
        raise Unsupported("it learns an embedding with padding_idx or scale_grad_by_freq")
    return _by_comparing((rows, slopes.shape[-1]), lambda table: table[index], slopes)


SCATTERS: dict[object, Callable[..., Tensor]] = {
    aten.index_add: _index_add,
    aten.index_put: _index_put,
    aten.embedding_dense_backward: _embedding,
}
