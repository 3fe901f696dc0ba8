"""Reductions and linear algebra on one particle's small arrays of nodes."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import torch

from .cells import Nodes
from .elementwise import absolute, maximum, minimum, power, sign
from .graph import Node, where

Row: TypeAlias = Sequence[Node] | Nodes


def total(row: Row) -> Node:
    """The sum, taken pairwise."""
    middle = len(row) // 2
    return total(row[:middle]) + total(row[middle:]) if middle else row[0]


def dot(first: Row, second: Row) -> Node:
    """Σ first·second."""
    found = first[0] * second[0]
    for a, b in zip(first[1:], second[1:], strict=True):
        found = a.call("multiply_add", b, found) if a.dtype.is_floating_point else found + a * b
    return found


def log_sum_exp(row: Row) -> Node:
    """As ``torch.logsumexp``."""
    peak = functools.reduce(maximum, row)
    peak = where(absolute(peak).equals(math.inf), 0, peak)
    return total([(x - peak).call("exp") for x in row]).call("log") + peak


def norm(row: Row, order: float) -> Node:
    """As ``torch.linalg.vector_norm``."""
    sizes = [absolute(x) for x in row]
    if math.isinf(order):
        return functools.reduce(maximum if order > 0 else minimum, sizes)
    if order == 0:
        return total([x.differs(0).to(x.dtype) for x in row])
    return power(total([power(size, order) for size in sizes]), 1 / order)


def extreme(row: Row, beats: Callable[[Node, Node], Node]) -> tuple[Node, Node]:
    """The first value that none beats, or the first NaN, and its index."""
    best, index = row[0], row[0].graph.constant(0, torch.int64)
    for place, x in enumerate(row[1:], 1):
        better = beats(x, best) | (x.isnan() & ~best.isnan())
        best, index = where(better, x, best), where(better, place, index)
    return best, index


def softmax(row: Row, log: bool) -> list[Node]:
    """As ``torch.softmax``, or its log."""
    peak = functools.reduce(maximum, row)
    terms = [(x - peak).call("exp") for x in row]
    if log:
        return [x - peak - total(terms).call("log") for x in row]
    return [term / total(terms) for term in terms]


def standardised(row: Row, eps: Node) -> tuple[list[Node], Node, Node]:
    """(x − mean)·r, the mean, and r = 1 / √(variance + eps)."""
    mean, inverse = total(row) / len(row), 1 / (variance(row, 0) + eps).call("sqrt")
    return [(x - mean) * inverse for x in row], mean, inverse


def _unless(failed: Node, matrix: Nodes) -> Nodes:
    """NaN where a factorisation has failed, by which the filter finds the step and the series."""
    return np.frompyfunc(lambda x: where(failed, math.nan, x), 1, 1)(matrix)


def cholesky(matrix: Nodes) -> tuple[Nodes, Node]:
    """The lower factor, and LAPACK's status: the order of the first minor that is not positive."""
    size, graph = len(matrix), matrix[0, 0].graph
    root = np.full((size, size), matrix[0, 0].coerce(0), object)
    status = graph.constant(0, torch.int32)
    for j in range(size):
        rest = [
            matrix[i, j] - dot(root[i, :j], root[j, :j]) if j else matrix[i, j]
            for i in range(j, size)
        ]
        status = where(status.equals(0) & ~(rest[0] > 0), j + 1, status)
        root[j, j] = rest[0].call("sqrt")
        root[j + 1 :, j] = [entry / root[j, j] for entry in rest[1:]]
    return _unless(status.differs(0), root), status


def substitute(matrix: Nodes, right: Nodes, upper: bool, unit: bool = False) -> Nodes:
    """The solution of a triangular system with one right-hand side."""
    if upper:
        return substitute(matrix[::-1, ::-1], right[::-1], False, unit)[::-1]
    found = np.empty(len(right), object)
    for i in range(len(right)):
        rest = right[i] - dot(matrix[i, :i], found[:i]) if i else right[i]
        found[i] = rest if unit else rest / matrix[i, i]
    return found


def _eliminate(given: Nodes) -> tuple[Nodes, Node]:
    """Gaussian elimination with partial pivoting, and whether it swapped an odd number of rows."""
    (size, width), rows = given.shape, given.copy()
    odd = given[0, 0].graph.constant(0, torch.bool)
    for j in range(size):
        for i in range(j + 1, size):
            swap = absolute(rows[i, j]) > absolute(rows[j, j])
            odd = odd ^ swap
            for k in range(j, width):
                a, b = rows[j, k], rows[i, k]
                rows[j, k], rows[i, k] = where(swap, b, a), where(swap, a, b)
        for i in range(j + 1, size):
            factor = where(rows[i, j].equals(0), 0, rows[i, j] / rows[j, j])
            for k in range(j + 1, width):
                rows[i, k] = rows[i, k] - factor * rows[j, k]
    return rows, odd


def solve(matrix: Nodes, right: Nodes) -> tuple[Nodes, Node]:
    """The solution for one right-hand side, and 1 if the matrix is singular."""
    reduced = _eliminate(np.column_stack([matrix, right]))[0]
    singular = functools.reduce(operator.or_, [pivot.equals(0) for pivot in reduced.diagonal()])
    found = substitute(reduced[:, :-1], reduced[:, -1], upper=True)
    return _unless(singular, found), singular.to(torch.int32)


def _pivots(matrix: Nodes) -> list[Node]:
    """Numbers whose product is the determinant."""
    reduced, odd = _eliminate(matrix)
    first, *others = reduced.diagonal()
    return [where(odd, -first, first), *others]


def determinant(matrix: Nodes) -> Node:
    """As ``torch.linalg.det``."""
    return functools.reduce(operator.mul, _pivots(matrix))


def log_determinant(matrix: Nodes) -> tuple[Node, Node]:
    """As ``torch.linalg.slogdet``."""
    pivots = _pivots(matrix)
    logs = [absolute(pivot).call("log") for pivot in pivots]
    return functools.reduce(operator.mul, map(sign, pivots)), total(logs)


def variance(row: Row, correction: float) -> Node:
    """As ``torch.var``."""
    gaps = [x - total(row) / len(row) for x in row]
    return dot(gaps, gaps) / max(len(row) - correction, 0)


def ordered(row: Row, descending: bool) -> tuple[list[Node], list[Node]]:
    """As a stable ``torch.sort``, in which NaN is the largest: the values and their indices."""
    values = list(row)
    indices = [x.graph.constant(place, torch.int64) for place, x in enumerate(row)]
    for end in reversed(range(len(row))):
        for k in range(end):
            a, b = values[k : k + 2][:: -1 if descending else 1]
            swap = (a > b) | (a.isnan() & ~b.isnan())
            for each in (values, indices):
                left, right = each[k : k + 2]
                each[k : k + 2] = where(swap, right, left), where(swap, left, right)
    return values, indices
