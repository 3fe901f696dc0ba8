"""How each of torch's operations is lowered: the one table from their names to code.

A rule takes a :class:`Call`, then the operation's own arguments with cells for its tensors. It
gives the cells of the results. An operation in place has the rule of its plain twin.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence

import numpy as np
import torch

from . import algebra, dense, elementwise
from .calls import Call, Dims, Rule, along, choose, overwrite
from .cells import Cells, Codes, Nodes
from .elementwise import maximum, minimum, scaled
from .graph import Node, Value
from .indexing import bucketize, gather, index_put, index_select, scatter, searchsorted, take
from .trace import Pooled, Unsupported, View


def _numeric(dtype: torch.dtype) -> torch.dtype:
    return torch.int32 if dtype is torch.bool else dtype


def _promoted(call: Call) -> torch.dtype:
    def like(item: object) -> torch.Tensor | float:
        if isinstance(item, Pooled) and item.weak:
            return 1.0 if item.dtype.is_floating_point else 1
        if isinstance(item, Pooled | View):
            return torch.empty((1,) * len(item.shape), dtype=item.dtype, device="cpu")
        return item  # type: ignore[return-value]

    operands = [like(item) for item in call.entry.arguments]
    return _numeric(torch.result_type(operands[0], operands[-1]))


def _elementwise(formula: elementwise.Formula, dtype_of: Callable[[Call], torch.dtype]) -> Rule:
    def rule(call: Call, *arguments: object, **options: object) -> list[Codes]:
        def cast(*nodes: Node, **named: Node) -> Node:
            return formula(*nodes, **named).to(call.dtype)

        return call.each(cast, dtype_of(call), arguments, options)

    return rule


def _cast(call: Call, x: Cells, **_: object) -> list[Codes]:
    return call.memory.apply(lambda node: node.to(call.dtype), x, rolls=x.dtype != call.dtype)


def _reduction(reduce: Callable[[algebra.Row], object], own_dtype: bool = False) -> Rule:
    def rule(call: Call, x: Cells, dim: Dims = None, *_: object, **__: object) -> list[Codes]:
        dtype = x.dtype if own_dtype else call.dtype
        dtype = dtype if reduce in (_any, _all) else _numeric(dtype)
        found = call.memory.apply(lambda row: reduce([n.to(dtype) for n in row]), along(x, dim))
        return [codes.reshape(call.entry.results[0].shape) for codes in found]

    return rule


def _folded(combine: Callable[[Node, Node], Node]) -> Callable[[algebra.Row], Node]:
    return lambda row: functools.reduce(combine, row)


_any, _all = _folded(operator.or_), _folded(operator.and_)


def _norm(
    call: Call, x: Cells, order: float = 2, dim: Dims = None, *_: object, **__: object
) -> Sequence[Codes | None]:
    if isinstance(order, Cells):
        raise Unsupported("it takes a norm of an unusual order")
    return _reduction(lambda row: algebra.norm(row, order))(call, x, dim)


def _spread(root: bool) -> Rule:
    def rule(
        call: Call, x: Cells, dim: Dims = None, correction: float | None = None, **_: object
    ) -> Sequence[Codes | None]:
        if isinstance(correction, Cells):
            raise Unsupported("it takes a variance with an unusual correction")

        def reduce(row: algebra.Row) -> Node:
            found = algebra.variance(row, 1 if correction is None else correction)
            return found.call("sqrt") if root else found

        return _reduction(reduce)(call, x, dim)

    return rule


def _sort(
    call: Call, x: Cells, dim: int = -1, descending: bool = False, stable: bool = False
) -> list[Codes]:
    def ordered(row: Nodes) -> tuple[list[Node], list[Node]]:
        return algebra.ordered([node.to(_numeric(x.dtype)) for node in row], descending)

    return [np.moveaxis(codes, -1, dim) for codes in call.memory.apply(ordered, along(x, dim))]


def _scan(scan: Callable[[algebra.Row], Sequence[Node]]) -> Rule:
    def rule(call: Call, x: Cells, dim: int, *_: object, **__: object) -> list[Codes]:
        rows = along(x, dim)
        (codes,) = call.memory.apply(lambda row: list(scan([n.to(call.dtype) for n in row])), rows)
        return [np.moveaxis(codes, -1, dim)]

    return rule


def _layer_norm(
    call: Call, x: Cells, shape: Sequence[int], gain: Cells | None, bias: Cells | None, eps: Cells
) -> list[Codes]:
    eps = eps if isinstance(eps, Cells) else Cells(overwrite(call, x, eps)[0][..., 0], call.dtype)
    (found,) = call.memory.apply(algebra.standardised, along(x, range(-len(shape), 0)), eps)
    given = (Cells(found.reshape(x.codes.shape), call.dtype), gain or 1, bias or 0)
    return call.each(lambda z, gain, bias: scaled(z, gain) + bias, call.dtype, given, {})


def _rows(x: Cells) -> Cells:
    return x.arranged(lambda codes: codes[..., :, None, :], 1)


def _columns(x: Cells) -> Cells:
    return x.arranged(lambda codes: codes.swapaxes(-1, -2)[..., None, :, :], 1)


def _product(call: Call, a: Cells, b: Cells) -> list[Codes]:
    if b.codes.ndim > 1:
        if (found := dense.apply(call.memory, a, b)) is not None:
            return [found]
        turned = [x.arranged(lambda codes: codes.swapaxes(-1, -2)) for x in (b, a)]
        if (found := dense.apply(call.memory, *turned)) is not None:
            return [found.swapaxes(-1, -2)]
    pair = (_rows(a), _columns(b)) if b.codes.ndim > 1 else (a._replace(core=1), b._replace(core=1))
    return call.memory.apply(algebra.dot, *pair)


def _affine(
    call: Call, bias: Cells, a: Cells, b: Cells, beta: Value = 1, alpha: Value = 1
) -> list[Codes]:
    def formula(bias: Node, product: Node, beta: Node, alpha: Node) -> Node:
        term = scaled(product, alpha)
        return term if beta.value == 0 else scaled(bias, beta) + term

    product = Cells(_product(call, a, b)[0], call.dtype)
    return call.each(formula, call.dtype, (bias, product, beta, alpha), {})


def _cholesky(call: Call, a: Cells, upper: bool = False, check_errors: bool = False) -> list[Codes]:
    matrix = a.arranged(lambda codes: codes.swapaxes(-1, -2) if upper else codes, 2)
    root, status = call.memory.apply(algebra.cholesky, matrix)
    return [root.swapaxes(-1, -2) if upper else root, status]


def _by_columns(
    call: Call, solve: Callable[..., object], a: Cells, b: Cells, left: bool = True
) -> list[Codes]:
    """X such that A·X = B, or X·A = B, a column at a time; and any status."""

    def turned(codes: Codes, turn: bool) -> Codes:
        return codes.swapaxes(-1, -2) if turn else codes

    matrix = a.arranged(lambda codes: turned(codes, not left)[..., None, :, :], 2)
    found, *status = call.memory.apply(solve, matrix, b.arranged(lambda c: turned(c, left), 1))
    return [turned(found, left), *[each[..., 0] for each in status]]


def _triangular(
    call: Call, a: Cells, b: Cells, upper: bool, left: bool = True, unitriangular: bool = False
) -> list[Codes]:
    solve = functools.partial(algebra.substitute, upper=upper == left, unit=unitriangular)
    return _by_columns(call, solve, a, b, left)


def _cholesky_solve(call: Call, b: Cells, root: Cells, upper: bool = False) -> list[Codes]:
    def solve(factor: Nodes, right: Nodes) -> Nodes:
        lower = factor.T if upper else factor
        return algebra.substitute(lower.T, algebra.substitute(lower, right, False), True)

    return _by_columns(call, solve, root, b)


def _solve(
    call: Call, a: Cells, b: Cells, left: bool = True, check_errors: bool = False
) -> list[Codes | None]:
    if b.codes.ndim == 1 or b.codes.shape == a.codes.shape[:-1]:
        found, status = call.memory.apply(algebra.solve, a._replace(core=2), b._replace(core=1))
    else:
        found, status = _by_columns(call, algebra.solve, a, b, left)
    return [found, None, None, status if status.shape == call.entry.results[3].shape else None]


def _inverse(call: Call, a: Cells, check_errors: bool = False) -> list[Codes]:
    def invert(matrix: Nodes) -> tuple[Nodes, Node]:
        units = [
            [matrix[0, 0].coerce(i == j) for i in range(len(matrix))] for j in range(len(matrix))
        ]
        columns, status = zip(*[algebra.solve(matrix, np.array(u)) for u in units], strict=True)
        return np.array(columns).T, status[0]

    return call.memory.apply(invert, a._replace(core=2))


REARRANGEMENTS = {
    *("cat", "stack", "flip", "roll", "repeat", "tril", "triu", "diag_embed", "block_diag"),
    *("select_scatter", "slice_scatter", "select_backward", "slice_backward", "diagonal_backward"),
    "constant_pad_nd",
}
"""Operations that only move elements and add zeros. torch itself runs them on the cells."""

RULES: dict[str, Rule] = {
    **{n: _elementwise(f, lambda c: _numeric(c.dtype)) for n, f in elementwise.ARITHMETIC.items()},
    **{f"bitwise_{n}": _elementwise(f, lambda c: c.dtype) for n, f in elementwise.LOGIC.items()},
    **{f"logical_{n}": _elementwise(f, lambda _: torch.bool) for n, f in elementwise.LOGIC.items()},
    **{n: _elementwise(f, _promoted) for n, f in elementwise.COMPARISONS.items()},
    **dict.fromkeys(("clone", "_to_copy"), _cast),
    **dict.fromkeys(("copy", "fill", "zero"), overwrite),
    **dict.fromkeys(("mm", "bmm", "mv", "dot"), _product),
    **dict.fromkeys(("addmm", "addmv", "baddbmm"), _affine),
    "log_sigmoid_forward": lambda call, x: call.memory.apply(elementwise.log_sigmoid, x),
    "where": choose,
    "masked_fill": lambda call, x, mask, value: choose(call, mask, value, x),
    "sum": _reduction(algebra.total),
    "mean": _reduction(lambda row: algebra.total(row) / len(row)),
    "prod": _reduction(_folded(operator.mul)),
    "amax": _reduction(_folded(maximum)),
    "amin": _reduction(_folded(minimum)),
    "any": _reduction(_any),
    "all": _reduction(_all),
    "logsumexp": _reduction(algebra.log_sum_exp),
    "max": _reduction(lambda row: algebra.extreme(row, operator.gt)),
    "min": _reduction(lambda row: algebra.extreme(row, operator.lt)),
    "argmax": _reduction(lambda row: algebra.extreme(row, operator.gt)[1], own_dtype=True),
    "argmin": _reduction(lambda row: algebra.extreme(row, operator.lt)[1], own_dtype=True),
    "var": _spread(root=False),
    "std": _spread(root=True),
    "sort": _sort,
    "native_layer_norm": _layer_norm,
    "linalg_vector_norm": _norm,
    "cumsum": _scan(lambda row: list(itertools.accumulate(row))),
    "cumprod": _scan(lambda row: list(itertools.accumulate(row, operator.mul))),
    "_softmax": _scan(lambda row: algebra.softmax(row, log=False)),
    "_log_softmax": _scan(lambda row: algebra.softmax(row, log=True)),
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_triangular": _triangular,
    "cholesky_solve": _cholesky_solve,
    "_linalg_solve_ex": _solve,
    "linalg_inv_ex": _inverse,
    "_linalg_det": lambda call, a: call.memory.apply(algebra.determinant, a._replace(core=2)),
    "_linalg_slogdet": lambda call, a: call.memory.apply(
        algebra.log_determinant, a._replace(core=2)
    ),
    "index": take,
    "index_select": index_select,
    "embedding": lambda call, table, index, *_: take(call, table, [index], wraps=False),
    "gather": gather,
    "index_put": index_put,
    "scatter": scatter(lambda old, new: new),
    "scatter_add": scatter(operator.add),
    "bucketize": bucketize,
    "searchsorted": searchsorted,
}
