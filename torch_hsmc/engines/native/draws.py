"""Rules for torch's random operations. The samplers themselves are in ``cpp/random.h``."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence

import torch

from . import algebra, elementwise
from .calls import Call, Rule
from .cells import Cells, Codes, Nodes
from .elementwise import BAD_CHANCE, maximum, minimum, scaled
from .graph import Node, Value, number_type
from .trace import Unsupported


def _uniform(like: Node, dtype: torch.dtype = torch.float64) -> Node:
    return like.graph.draw(f"stream.uniform<{number_type(dtype)}>()", (), dtype)


def _open_uniform(like: Node) -> Node:
    return like.graph.draw("stream.open_uniform()", (), torch.float64)


def _normal(mean: Node, std: Value = 1) -> Node:
    noise = mean.graph.draw(f"stream.normal<{number_type(mean.dtype)}>()", (), mean.dtype)
    return scaled(noise, std) if mean.value == 0 else mean + scaled(noise, std)


def _between(low: Node, high: Value = 1) -> Node:
    unit = _uniform(low, low.dtype)
    return scaled(unit, high) if low.value == 0 else low + unit * (high - low)


def _sampler(name: str) -> Callable[..., Node]:
    def draw(*parameters: Node) -> Node:
        places = ", ".join(f"{{{place}}}" for place in range(len(parameters)))
        wide = [parameter.to(torch.float64) for parameter in parameters]
        return wide[0].graph.draw(f"hsmc::{name}(stream, {places})", wide, torch.float64)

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
        row[0].graph.flag(BAD_CHANCE, ~functools.reduce(operator.and_, valid))
        level, graph = _uniform(row[0]) * totals[-1], row[0].graph
        numbers = [graph.constant(number, torch.int64) for number in range(len(totals))]
        return graph.choice([level >= reached for reached in totals[:-1]], numbers)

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
