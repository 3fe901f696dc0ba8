"""torch's elementwise operations on scalar nodes, by name and with torch's own argument names."""

import math
import operator
from collections.abc import Callable

import torch

from .graph import Node, Value, where
from .trace import Unsupported

OUT_OF_RANGE, ZERO_DIVISOR, BAD_CHANCE, FAILED_CHECK = 63, 62, 61, 60
"""The bits of faults at which torch or the model would raise."""

Formula = Callable[..., Node]


def absolute(x: Node) -> Node:
    return x.call("abs") if x.dtype.is_floating_point else where(x < 0, -x, x)


def maximum(x: Node, other: Value) -> Node:
    other = x.coerce(other)
    larger = x.call("at_least", other)
    return larger if _is_number(other) else where(other.isnan(), other, larger)


def minimum(x: Node, other: Value) -> Node:
    other = x.coerce(other)
    smaller = x.call("at_most", other)
    return smaller if _is_number(other) else where(other.isnan(), other, smaller)


def _is_number(x: Node) -> bool:
    return not x.dtype.is_floating_point or (x.value is not None and not math.isnan(x.value))


def _clamp(x: Node, min: Node | None = None, max: Node | None = None) -> Node:
    x = x if min is None else maximum(x, min)
    return x if max is None else minimum(x, max)


def scaled(x: Node, factor: Value) -> Node:
    """``x`` times a factor that is mostly 1."""
    return x if getattr(factor, "value", factor) == 1 else x * factor


def _add(x: Node, y: Node, alpha: Value = 1) -> Node:
    # The gradient of each component that was indexed comes as a whole vector, mostly of zeros.
    if x.graph.turned and 0 in (x.value, y.value):
        return x if y.value == 0 else scaled(y, alpha)
    return x + scaled(y, alpha)


def _log(x: Node) -> Node:
    if x.template != "hsmc::exp({0})":
        return x.call("log")
    return x.call("log_of_exp", x.arguments[0])


def _fmod(x: Node, y: Node) -> Node:
    if x.dtype.is_floating_point:
        return x - x.call("trunc") if y.value == 1 else x.call("fmod", y)
    return x - _divide(x, y, "trunc") * y


def _crosses(rest: Node, y: Node) -> Node:
    return rest.differs(0) & ((rest < 0) ^ (y < 0))


def _remainder(x: Node, y: Node) -> Node:
    rest = _fmod(x, y)
    return where(_crosses(rest, y), rest + y, rest)


def _divide(x: Node, y: Node, rounding_mode: str | None = None) -> Node:
    if rounding_mode is None:
        return x * (1 / y.value) if y.value in (2, -2, 4, 0.5) else x / y
    if rounding_mode == "floor":
        rest = _fmod(x, y)
        if x.dtype.is_floating_point:
            whole = ((x - rest) / y).call("round")
            return where(y.equals(0), x / y, whole - _crosses(rest, y).to(x.dtype))
        return _divide(x, y, "trunc") - _crosses(rest, y).to(x.dtype)
    if x.dtype.is_floating_point:
        return (x / y).call("trunc")
    x.graph.flag(ZERO_DIVISOR, y.equals(0))
    return x.call("quotient", y)


def power(x: Node, exponent: Value) -> Node:
    exponent = x.coerce(exponent)
    k = exponent.value
    if k in (0, 1, 2, 3, 4):
        return math.prod([x] * (int(k) - 1), start=x) if k else x.coerce(1)
    if not x.dtype.is_floating_point:
        raise Unsupported("it raises an integer to a power")
    if k in (-1, -2, -0.5):
        return 1 / power(x, -k)
    return x.call("sqrt") if k == 0.5 else x.call("pow", exponent)


def _rounding(name: str) -> Formula:
    return lambda x: x.call(name) if x.dtype.is_floating_point else x


def _round(x: Node, decimals: Node | None = None) -> Node:
    if decimals is not None:
        raise Unsupported("it rounds to a number of decimals")
    return _rounding("round")(x)


def _sigmoid(x: Node) -> Node:
    return 1 / (1 + (-x).call("exp"))


def _log1p_exp(x: Node) -> Node:
    return maximum(x, 0) + (-absolute(x)).call("exp").call("log1p")


def log_sigmoid(x: Node) -> tuple[Node, Node]:
    """The function, and what torch keeps for its derivative."""
    small = (-absolute(x)).call("exp")
    return minimum(x, 0) - small.call("log1p"), small


def _softplus(x: Node, beta: Value = 1, threshold: Value = 20) -> Node:
    return where(scaled(x, beta) > threshold, x, _log1p_exp(scaled(x, beta)) / beta)


def _logaddexp(x: Node, y: Node) -> Node:
    gap = where(x.equals(y), 0, -absolute(x - y))  # Equal infinities have no difference.
    return maximum(x, y) + gap.call("exp").call("log1p")


def _times_log(logarithm: str) -> Formula:
    return lambda x, y: where(x.equals(0) & ~y.isnan(), 0, x * y.call(logarithm))


def _logit(x: Node, eps: Node | None = None) -> Node:
    x = x if eps is None else _clamp(x, eps, 1 - eps)
    return (x / (1 - x)).call("log")


def _hypot(x: Node, y: Value) -> Node:
    x, y = absolute(x), absolute(x.coerce(y))
    large = maximum(x, y)
    ratio = where(large.equals(0), 0, minimum(x, y) / large)
    found = large * (1 + ratio * ratio).call("sqrt")
    return where(x.equals(math.inf) | y.equals(math.inf), math.inf, found)


def _cosine_of(sine: Node) -> Node:
    return ((1 - sine) * (1 + sine)).call("sqrt")


def _sinh(x: Node) -> Node:
    half = (absolute(x) * 0.5).call("expm1")  # Its square overflows no sooner than the result.
    near = half * (half + 2)
    found = where(half > 1e9, (half + 1) * 0.5 * (half + 1), 0.5 * (near + near / (near + 1)))
    return found.call("copysign", x)


def _cosh(x: Node) -> Node:
    half = (absolute(x) * 0.5).call("exp")
    return half * 0.5 * half + 0.5 / half / half


def _asinh(x: Node) -> Node:
    size = absolute(x)
    near = (size + size * size / (1 + (1 + size * size).call("sqrt"))).call("log1p")
    return where(size > 1e9, size.call("log") + math.log(2), near).call("copysign", x)


def _acosh(x: Node) -> Node:
    near = (x - 1 + (x - 1).call("sqrt") * (x + 1).call("sqrt")).call("log1p")
    return where(x > 1e9, x.call("log") + math.log(2), near)


def _atanh(x: Node) -> Node:
    return (0.5 * (2 * absolute(x) / (1 - absolute(x))).call("log1p")).call("copysign", x)


def _lerp(start: Node, end: Node, weight: Node) -> Node:
    gap = end - start
    return where(absolute(weight) < 0.5, start + weight * gap, end - gap * (1 - weight))


def _nan_to_num(
    x: Node, nan: Node | None = None, posinf: Node | None = None, neginf: Node | None = None
) -> Node:
    if not x.dtype.is_floating_point:
        return x
    most = torch.finfo(x.dtype).max
    found = where(x.equals(-math.inf), -most if neginf is None else neginf, x)
    found = where(x.equals(math.inf), most if posinf is None else posinf, found)
    return where(x.isnan(), 0 if nan is None else nan, found)


def sign(x: Node) -> Node:
    return (x > 0).to(x.dtype) - (x < 0).to(x.dtype)


def _log_ndtr(x: Node) -> Node:
    """In float64, and where even that has no erfc, by its asymptotic series."""
    z = x.to(torch.float64)
    tail, r = 0.5 * (absolute(z) * math.sqrt(0.5)).call("erfc"), 1 / (z * z)
    series = (r * (-1 + r * (3 + r * (-15 + r * (105 - r * 945))))).call("log1p")
    far = series - 0.5 * z * z - (-z).call("log") - 0.5 * math.log(2 * math.pi)
    return where(z > 0, (-tail).call("log1p"), where(z < -35, far, tail.call("log")))


def _is(infinity: float) -> Formula:
    return lambda x: x.equals(infinity) if x.dtype.is_floating_point else x.isnan()


def _named(name: str) -> Formula:
    return lambda x, *others: x.call(name, *others)


ARITHMETIC: dict[str, Formula] = {
    **{name: _named(name) for name in ("sqrt", "exp", "expm1", "log1p", "sin", "cos")},
    **{name: _named(name) for name in ("tanh", "lgamma", "erf", "erfc", "erfinv", "atan2")},
    **{name: _rounding(name) for name in ("floor", "trunc")},
    **dict.fromkeys(("sign", "sgn"), sign),
    "digamma": _named("digamma"),
    "log": _log,
    "add": _add,
    "sub": lambda x, y, alpha=1: x - scaled(y, alpha),
    "rsub": lambda x, y, alpha=1: y - scaled(x, alpha),
    "mul": operator.mul,
    "div": _divide,
    "floor_divide": lambda x, y: _divide(x, y, "floor"),
    "fmod": _fmod,
    "remainder": _remainder,
    "neg": operator.neg,
    "abs": absolute,
    "copysign": _named("copysign"),
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / x.call("sqrt"),
    "pow": power,
    "addcmul": lambda x, a, b, value=1: x + scaled(a, value) * b,
    "addcdiv": lambda x, a, b, value=1: x + scaled(a, value) / b,
    "lerp": _lerp,
    "ceil": lambda x: -_rounding("floor")(-x),
    "round": _round,
    "frac": lambda x: x - x.call("trunc"),
    "maximum": maximum,
    "minimum": minimum,
    "fmax": lambda x, y: where(x.isnan(), y, x.call("at_least", y)),
    "fmin": lambda x, y: where(x.isnan(), y, x.call("at_most", y)),
    "clamp": _clamp,
    "clamp_min": maximum,
    "clamp_max": minimum,
    "relu": lambda x: maximum(x, 0),
    "nan_to_num": _nan_to_num,
    "exp2": lambda x: x.coerce(2).call("pow", x),
    "log2": lambda x: x.call("log") / math.log(2),
    "log10": lambda x: x.call("log") / math.log(10),
    "xlogy": _times_log("log"),
    "special_xlog1py": _times_log("log1p"),
    "logaddexp": _logaddexp,
    "sigmoid": _sigmoid,
    "silu": lambda x: x * _sigmoid(x),
    "logit": _logit,
    "softplus": _softplus,
    "special_log_ndtr": _log_ndtr,
    "hypot": _hypot,
    "tan": lambda x: x.call("sin") / x.call("cos"),
    "asin": lambda x: x.call("atan2", _cosine_of(x)),
    "acos": lambda x: _cosine_of(x).call("atan2", x),
    "atan": lambda x: x.call("atan2", 1),
    "sinh": _sinh,
    "cosh": _cosh,
    "asinh": _asinh,
    "acosh": _acosh,
    "atanh": _atanh,
}
"""They compute in the dtype of their result, or for truth values in int32."""

LOGIC: dict[str, Formula] = {
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
}
"""Each has a bitwise form, in the dtype of its result, and a logical one, on truth values."""

COMPARISONS: dict[str, Formula] = {
    **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge")},
    "eq": Node.equals,
    "ne": Node.differs,
    "isnan": Node.isnan,
    "isposinf": _is(math.inf),
    "isneginf": _is(-math.inf),
    "isinf": lambda x: _is(math.inf)(absolute(x)),
}
"""They compute in the promoted dtype of their operands."""
