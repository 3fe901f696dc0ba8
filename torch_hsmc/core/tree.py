"""Trees of tensors: a tensor, or a dict or named tuple of trees. States and records are trees."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import torch
from torch import Tensor

# A recursive union would force a cast wherever a caller knows which kind it holds.
Tree: TypeAlias = Any


T = TypeVar("T")


def tree_map(function: Callable[..., object], tree: T, *others: Tree) -> T:
    """Apply ``function`` to matching leaves of trees of one structure. ``None`` stays ``None``."""
    found: Tree
    if isinstance(tree, dict):
        found = {
            key: None if branch is None else tree_map(function, branch, *[o[key] for o in others])
            for key, branch in tree.items()
        }
    elif isinstance(tree, tuple) and hasattr(tree, "_fields"):
        found = type(tree)(*[tree_map(function, *row) for row in zip(tree, *others, strict=True)])
    else:
        found = None if tree is None else function(tree, *others)
    return found


def leaves(tree: Tree) -> list[Tensor]:
    """The tensors of a tree, in the order of its keys."""
    if not isinstance(tree, (dict, tuple)):
        return [] if tree is None else [tree]
    found = []
    for branch in tree.values() if isinstance(tree, dict) else tree:
        if isinstance(branch, (dict, tuple)):
            found += leaves(branch)
        elif branch is not None:
            found.append(branch)
    return found


def contents(nest: object) -> list[Any]:
    """Whatever a nest of any mappings, lists and tuples holds, such as a user's data loaders."""
    if isinstance(nest, (Mapping, list, tuple)):
        branches = nest.values() if isinstance(nest, Mapping) else nest
        return [item for branch in branches for item in contents(branch)]
    return [nest]


def rebuild(template: T, tensors: Sequence[Tensor]) -> T:
    """The inverse of :func:`leaves`: ``tensors`` in the structure of ``template``."""
    remaining = iter(tensors)
    return tree_map(lambda _: next(remaining), template)


def shapes_of(tree: Tree) -> Tree:
    """The shape of each leaf, as a plain tuple."""
    return tree_map(lambda leaf: tuple(leaf.shape), tree)


def stack(trees: Sequence[T], dim: int = 0) -> T:
    """Stack matching leaves along a new dimension."""
    return tree_map(lambda *parts: torch.stack(parts, dim), *trees)


def join(trees: Sequence[T]) -> T:
    """Concatenate matching leaves along their first dimension."""
    return tree_map(lambda *parts: torch.cat(parts), *trees)


def flip(tree: T) -> T:
    """Every leaf reversed along its first dimension."""
    return tree_map(lambda leaf: leaf.flip(0), tree)


def unbind(tree: T) -> Iterator[T]:
    """The inverse of :func:`stack` along the first dimension."""
    if not isinstance(tree, (dict, tuple)):
        return itertools.repeat(tree) if tree is None else iter(tree.unbind(0))  # type: ignore[attr-defined]
    # Branches that are None repeat for ever, so the tensors set the length.
    rows = zip(*map(unbind, tree.values() if isinstance(tree, dict) else tree), strict=False)
    if isinstance(tree, dict):
        return (dict(zip(tree, row, strict=True)) for row in rows)  # type: ignore[misc]
    return (type(tree)(*row) for row in rows)


def count(tree: Tree) -> int:
    """How many numbers a tree holds."""
    return sum(leaf.numel() for leaf in leaves(tree))


def from_the_right(first: Sequence[int], second: Sequence[int]) -> list[tuple[int, int]]:
    """The sizes that broadcasting pairs. torch 2.9 compiles ``zip(strict=False)`` as strict."""
    return [(first[-k], second[-k]) for k in range(1, min(len(first), len(second)) + 1)]


def align(tensor: Tensor, leaf: Tensor) -> Tensor:
    """Append unit dimensions to ``tensor`` so that it broadcasts over the event of ``leaf``."""
    missing = leaf.dim() - tensor.dim()
    return tensor.reshape(tensor.shape + (1,) * missing) if missing else tensor


def select(condition: Tensor, chosen: T, otherwise: T) -> T:
    """``torch.where`` over trees. ``condition`` has the leaves' leading dimensions."""
    return tree_map(lambda a, b: torch.where(align(condition, a), a, b), chosen, otherwise)


def gather(particles: T, indices: Tensor) -> T:
    """Pick particles ``(N, *batch, *event)`` by ``indices`` ``(M, *batch)``, series by series."""

    rows = None
    if indices.dim() > 1 and any(leaf.dim() > indices.dim() for leaf in leaves(particles)):
        # Copying whole rows is several times faster than gathering element by element.
        series = indices.shape[1:].numel()
        offsets = torch.arange(series, device=indices.device).reshape(indices.shape[1:])
        rows = torch.add(offsets, indices, alpha=series).flatten()

    def pick(leaf: Tensor) -> Tensor:
        if indices.dim() == 1:
            return leaf.index_select(0, indices)
        if rows is None or leaf.dim() == indices.dim():
            return leaf.gather(0, indices)
        return leaf.flatten(0, indices.dim() - 1).index_select(0, rows).unflatten(0, indices.shape)

    return tree_map(pick, particles)
