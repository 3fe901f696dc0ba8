"""How each of torch's operations is lowered: the one table from their names to code.

A rule takes a :class:`Call`, then the operation's own arguments with cells for its tensors. It
gives the cells of the results. An operation in place has the rule of its plain twin.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import torch

from . import algebra, elementwise
from .cells import Cells, Codes, Memory, Nodes
from .elementwise import BAD_CHANCE, OUT_OF_RANGE, maximum, minimum, scaled
from .graph import Node, Value, number_type, where
from .trace import Entry, Pooled, Unsupported, View

Dims: TypeAlias = int | Sequence[int] | None
Rule: TypeAlias = Callable[..., Sequence[Codes | None]]

_CHAINED = 8  # Up to this many candidates, comparing with each is quicker than a look-up.


class Call(NamedTuple):
    """The operation that is being lowered."""

    memory: Memory
    entry: Entry

    @property
    def dtype(self) -> torch.dtype:
        """That of the first result."""
        return self.entry.results[0].dtype

    def each(
        self,
        formula: Callable[..., object],
        dtype: torch.dtype,
        arguments: Sequence[object],
        options: dict[str, object],
        noise: Sequence[int] | None = None,
    ) -> list[Codes]:
        """``formula`` on each element, with its tensors and numbers as nodes of ``dtype``."""
        given = [*arguments, *options.values()]

        def rule(*nodes: Node) -> object:
            supply, constant = iter(nodes), self.memory.graph.constant
            filled = [
                next(supply).to(dtype)
                if isinstance(item, Cells)
                else constant(item, dtype)
                if isinstance(item, int | float)
                else item
                for item in given
            ]
            named = dict(zip(options, filled[len(arguments) :], strict=True))
            return formula(*filled[: len(arguments)], **named)

        operands = [item for item in given if isinstance(item, Cells)]
        return self.memory.apply(rule, *operands, noise=noise)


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
    return call.memory.apply(lambda node: node.to(call.dtype), x)


def _where(call: Call, condition: Cells, *values: Cells | float) -> list[Codes]:
    def chosen(test: Node, *nodes: Node) -> Node:
        supply, constant = iter(nodes), call.memory.graph.constant
        pair = [
            next(supply).to(call.dtype) if isinstance(v, Cells) else constant(v, call.dtype)
            for v in values
        ]
        return where(test, *pair)

    return call.memory.apply(chosen, condition, *[v for v in values if isinstance(v, Cells)])


def _copy(call: Call, target: Cells, value: Cells | float = 0, *_: object) -> list[Codes]:
    return call.each(lambda _, new: new, call.dtype, (target, value), {})


def _index_put(
    call: Call, x: Cells, indices: Sequence[Cells | None], value: Cells, accumulate: bool = False
) -> list[Codes]:
    mask = indices[0]
    if (
        len(indices) > 1
        or mask is None
        or mask.dtype is not torch.bool
        or value.codes.size > 1
        or accumulate
    ):
        raise Unsupported("it writes at indices that differ between particles")
    spare = (1,) * (x.codes.ndim - mask.codes.ndim)
    mask = mask.arranged(lambda codes: codes.reshape(codes.shape + spare))
    return _where(call, mask, value.arranged(lambda codes: codes.reshape(())), x)


def _along(x: Cells, dims: Dims) -> Cells:
    """``x`` with ``dims``, by default all, as its one core dimension."""
    rank = x.codes.ndim
    axes = [dims] if isinstance(dims, int) else list(dims or range(rank))
    moved = np.moveaxis(x.codes, axes, range(rank - len(axes), rank))
    return Cells(moved.reshape(*moved.shape[: rank - len(axes)], -1), x.dtype, 1)


def _reduction(reduce: Callable[[algebra.Row], object], own_dtype: bool = False) -> Rule:
    def rule(call: Call, x: Cells, dim: Dims = None, *_: object, **__: object) -> list[Codes]:
        dtype = x.dtype if own_dtype else call.dtype
        dtype = dtype if reduce in (_any, _all) else _numeric(dtype)
        found = call.memory.apply(lambda row: reduce([n.to(dtype) for n in row]), _along(x, dim))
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

    return [np.moveaxis(codes, -1, dim) for codes in call.memory.apply(ordered, _along(x, dim))]


def _scan(scan: Callable[[algebra.Row], Sequence[Node]]) -> Rule:
    def rule(call: Call, x: Cells, dim: int, *_: object, **__: object) -> list[Codes]:
        rows = _along(x, dim)
        (codes,) = call.memory.apply(lambda row: list(scan([n.to(call.dtype) for n in row])), rows)
        return [np.moveaxis(codes, -1, dim)]

    return rule


def _layer_norm(
    call: Call, x: Cells, shape: Sequence[int], gain: Cells | None, bias: Cells | None, eps: Cells
) -> list[Codes]:
    eps = eps if isinstance(eps, Cells) else Cells(_copy(call, x, eps)[0][..., 0], call.dtype)
    (found,) = call.memory.apply(algebra.standardised, _along(x, range(-len(shape), 0)), eps)
    given = (Cells(found.reshape(x.codes.shape), call.dtype), gain or 1, bias or 0)
    return call.each(lambda z, gain, bias: scaled(z, gain) + bias, call.dtype, given, {})


def _rows(x: Cells) -> Cells:
    return x.arranged(lambda codes: codes[..., :, None, :], 1)


def _columns(x: Cells) -> Cells:
    return x.arranged(lambda codes: codes.swapaxes(-1, -2)[..., None, :, :], 1)


def _product(call: Call, a: Cells, b: Cells) -> list[Codes]:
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


def _checked(index: Node, size: int, wraps: bool) -> Node:
    """``index``, made safe. One that is out of range is a fault."""
    index = index.to(torch.int64)
    index = where(index < 0, index + size, index) if wraps else index
    outside = (index < 0) | (index >= size)
    index.graph.flag(OUT_OF_RANGE, outside)
    return where(outside, 0, index)


def _pick(
    call: Call, source: Cells, axes: Sequence[int], indices: Sequence[Cells], wraps: bool
) -> Codes:
    """The entries at ``indices`` of ``source``: the first argument, with its ``axes`` last."""
    whole, sizes = call.entry.arguments[0], source.codes.shape[-len(axes) :]
    if any(index.dtype is torch.bool for index in indices):
        raise Unsupported("it indexes by a mask, which gives a shape that depends on the values")

    def offset(places: Sequence[Node], strides: Sequence[int]) -> Node:
        terms = zip(places, sizes, strides, strict=True)
        return algebra.total([scaled(_checked(p, size, wraps), step) for p, size, step in terms])

    def looked_up(start: Node, *places: Node) -> Node:
        address = start + offset(places, [whole.strides[axis] for axis in axes])
        return call.memory.look_up(whole.level, address, call.dtype)

    def chained(candidates: Nodes, *places: Node) -> Node:
        place = offset(places, [math.prod(sizes[k + 1 :]) for k in range(len(sizes))])
        found, *others = candidates.ravel()
        for number, candidate in enumerate(others, 1):
            found = where(place.equals(number), candidate, found)
        return found

    if isinstance(whole, Pooled) and math.prod(sizes) > _CHAINED:
        first = Cells(
            source.codes.reshape(*source.codes.shape[: -len(axes)], -1)[..., 0],
            torch.int64,
            address=True,
        )
        try:
            return call.memory.apply(looked_up, first, *indices)[0]
        except Unsupported:
            pass  # Each particle has a copy of the table.
    return call.memory.apply(chained, source._replace(core=len(axes)), *indices)[0]


def _index(
    call: Call, x: Cells, indices: Sequence[Cells | None], wraps: bool = True
) -> list[Codes]:
    axes = [axis for axis, index in enumerate(indices) if index is not None]
    rank, spare = x.codes.ndim, (1,) * (x.codes.ndim - len(axes))
    source = x.arranged(lambda codes: np.moveaxis(codes, axes, range(rank - len(axes), rank)))
    places = [i.arranged(lambda c: c.reshape(c.shape + spare)) for i in indices if i is not None]
    found = _pick(call, source, axes, places, wraps)
    if axes[-1] - axes[0] >= len(axes):
        return [found]
    count = found.ndim - len(spare)  # Adjacent indices leave their dimensions in place.
    return [np.moveaxis(found, range(count), range(axes[0], axes[0] + count))]


def _index_select(call: Call, x: Cells, dim: int, index: Cells) -> list[Codes]:
    places = [None] * (dim % x.codes.ndim) + [index.arranged(np.ravel)]
    return _index(call, x, places, wraps=False)


def _gather(call: Call, x: Cells, dim: int, index: Cells, **_: object) -> list[Codes]:
    axis = dim % x.codes.ndim
    used = tuple(slice(None if k == axis else n) for k, n in enumerate(index.codes.shape))
    source = x.arranged(lambda codes: np.expand_dims(np.moveaxis(codes[used], axis, -1), axis))
    return [_pick(call, source, [axis], [index], wraps=False)]


def _scatter(combine: Callable[[Node, Node], Node]) -> Rule:
    def rule(
        call: Call, x: Cells, dim: int, index: Cells, values: Cells | float, **options: object
    ) -> list[Codes]:
        lead = [np.delete(each.codes.shape, dim).tolist() for each in (x, index)]
        if options or lead[0] != lead[1]:
            raise Unsupported("it scatters with a reduction, or into part of a tensor")

        def scattered(row: Nodes, places: Nodes, news: Nodes) -> list[Node]:
            found = list(row)
            for place, new in zip(places, news, strict=True):
                at = _checked(place, len(row), wraps=False)
                found = [where(at.equals(k), combine(old, new), old) for k, old in enumerate(found)]
            return found

        if isinstance(values, Cells) and values.codes.ndim:
            values = values.arranged(lambda codes: codes[tuple(map(slice, index.codes.shape))])
        filled = call.each(lambda _, new: new, call.dtype, (index, values), {})[0]
        operands = (_along(each, dim) for each in (x, index, Cells(filled, call.dtype)))
        return [np.moveaxis(call.memory.apply(scattered, *operands)[0], -1, dim)]

    return rule


def _bucketize(
    call: Call, x: Cells, bounds: Cells, out_int32: bool = False, right: bool = False
) -> list[Codes]:
    def count(value: Node, row: Nodes) -> Node:
        value = value.to(torch.promote_types(x.dtype, bounds.dtype))
        passed = [~(value < bound) if right else ~(value <= bound) for bound in row]
        return algebra.total([flag.to(call.dtype) for flag in passed])

    return call.memory.apply(count, x, bounds._replace(core=1))


def _searchsorted(
    call: Call, bounds: Cells, x: Cells, side: str = "", sorter: object = None, **options: bool
) -> list[Codes]:
    if sorter is not None:
        raise Unsupported("it searches with a sorter")
    bounds = bounds if bounds.codes.ndim == 1 else bounds.arranged(lambda c: c[..., None, :])
    return _bucketize(call, x, bounds, right=side == "right" or options.get("right", False))


def _uniform(like: Node, dtype: torch.dtype = torch.float64) -> Node:
    return like.graph.unique(f"stream.uniform<{number_type(dtype)}>()", (), dtype)


def _open_uniform(like: Node) -> Node:
    return like.graph.unique("stream.open_uniform()", (), torch.float64)


def _normal(mean: Node, std: Value = 1) -> Node:
    noise = mean.graph.unique(f"stream.normal<{number_type(mean.dtype)}>()", (), mean.dtype)
    return scaled(noise, std) if mean.value == 0 else mean + scaled(noise, std)


def _between(low: Node, high: Value = 1) -> Node:
    unit = _uniform(low, low.dtype)
    return scaled(unit, high) if low.value == 0 else low + unit * (high - low)


def _sampler(name: str) -> Callable[..., Node]:
    def draw(*parameters: Node) -> Node:
        places = ", ".join(f"{{{place}}}" for place in range(len(parameters)))
        wide = [parameter.to(torch.float64) for parameter in parameters]
        return wide[0].graph.unique(f"hsmc::{name}(stream, {places})", wide, torch.float64)

    return draw


def _bernoulli(chance: Node) -> Node:
    chance.graph.flag(BAD_CHANCE, ~((chance >= 0) & (chance <= 1)))
    return _uniform(chance) < chance


def _gamma(shape: Node) -> Node:
    return maximum(_sampler("gamma")(shape).to(shape.dtype), torch.finfo(shape.dtype).tiny)


def _dirichlet(call: Call, shapes: Cells, **_: object) -> list[Codes]:
    def draw(row: Nodes) -> list[Node]:
        gammas, info = [_gamma(shape.to(torch.float64)) for shape in row], torch.finfo(call.dtype)
        shares = [(gamma / algebra.total(gammas)).to(call.dtype) for gamma in gammas]
        return [minimum(maximum(share, info.tiny), 1 - info.eps / 2) for share in shares]

    return call.memory.apply(draw, shapes._replace(core=1), noise=shapes.codes.shape[:-1])


def _cauchy(median: Node, sigma: Node) -> Node:
    slope = elementwise.ARITHMETIC["tan"](math.pi * (_open_uniform(median) - 0.5))
    return median + sigma * slope


def _draw(
    formula: Callable[..., Node], *defaults: float, skip: int = 0, wide: bool = False
) -> Rule:
    """A draw whose parameters follow the first ``skip`` arguments, and may be left out."""

    def rule(call: Call, *arguments: object, **_: object) -> list[Codes]:
        given = arguments[skip : skip + len(defaults)]
        dtype = call.dtype if call.dtype.is_floating_point and not wide else torch.float64
        parameters, shape = (*given, *defaults[len(given) :]), call.entry.results[0].shape
        return call.each(lambda *p: formula(*p).to(call.dtype), dtype, parameters, {}, shape)

    return rule


def _integers(call: Call, *arguments: object, **_: object) -> Sequence[Codes | None]:
    ends = [item for item in arguments if isinstance(item, int)]
    if not ends or max(map(abs, ends)) > 2**32:
        raise Unsupported("it draws very large integers")
    rule = _draw(lambda low, high: _between(low, high).call("floor"), 0, 1, wide=True)
    return rule(call, *[0, *ends][-2:])


def _categorical(
    call: Call, chances: Cells, count: int, replacement: bool = False, **_: object
) -> list[Codes]:
    if count > 1 and not replacement:
        raise Unsupported("it draws without replacement")

    def draw(row: Nodes) -> Node:
        totals = list(itertools.accumulate(node.to(torch.float64) for node in row))
        valid = [totals[-1] > 0, totals[-1] < math.inf, *[node >= 0 for node in row]]
        row[0].graph.flag(BAD_CHANCE, ~_all(valid))
        level, found = _uniform(row[0]) * totals[-1], row[0].graph.constant(0, torch.int64)
        for number, reached in enumerate(totals[:-1], 1):
            found = where(level >= reached, number, found)
        return found

    rows = chances.arranged(lambda codes: codes[..., None, :], 1)
    return call.memory.apply(draw, rows, noise=call.entry.results[0].shape)


DRAWS: dict[str, Rule] = {
    **dict.fromkeys(("rand", "rand_like"), _draw(_between, 0, 1, skip=9)),
    **dict.fromkeys(("randn", "randn_like"), _draw(_normal, 0, 1, skip=9)),
    **dict.fromkeys(("randint", "randint_like"), _integers),
    "uniform_": _draw(_between, 0, 1, skip=1),
    "normal": _draw(_normal, 0, 1),
    "normal_": _draw(_normal, 0, 1, skip=1),
    "log_normal_": _draw(lambda mean, std: _normal(mean, std).call("exp"), 1, 2, skip=1),
    "exponential_": _draw(lambda rate: -_open_uniform(rate).call("log") / rate, 1, skip=1),
    "cauchy_": _draw(_cauchy, 0, 1, skip=1, wide=True),
    "bernoulli": _draw(_bernoulli, 0.5),
    "bernoulli_": _draw(_bernoulli, 0.5, skip=1),
    "poisson": _draw(_sampler("poisson"), 1),
    "binomial": _draw(_sampler("binomial"), 1, 1),
    "_standard_gamma": _draw(_gamma, 1),
    "_sample_dirichlet": _dirichlet,
    "von_mises": _draw(_sampler("von_mises"), 1),
    "multinomial": _categorical,
}
"""By their full names, since a draw in place has other arguments than its twin."""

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
    **dict.fromkeys(("copy", "fill", "zero"), _copy),
    **dict.fromkeys(("mm", "bmm", "mv", "dot"), _product),
    **dict.fromkeys(("addmm", "addmv", "baddbmm"), _affine),
    "where": _where,
    "masked_fill": lambda call, x, mask, value: _where(call, mask, value, x),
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
    "index": _index,
    "index_select": _index_select,
    "embedding": lambda call, table, index, *_: _index(call, table, [index], wraps=False),
    "gather": _gather,
    "index_put": _index_put,
    "scatter": _scatter(lambda old, new: new),
    "scatter_add": _scatter(operator.add),
    "bucketize": _bucketize,
    "searchsorted": _searchsorted,
}
