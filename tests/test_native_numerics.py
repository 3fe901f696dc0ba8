"""The native engine's elementary functions against float64, and its samplers against their laws."""

import functools
import math

import numpy as np
import pytest
import torch
from natively import natively
from scipy import stats
from torch.nn import functional

from torch_hsmc.laws.drawing import Frame, sample

each_dtype = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["32", "64"])

UNARY = {
    name: getattr(torch, name)
    for name in """sqrt rsqrt reciprocal exp exp2 expm1 log log2 log10 log1p sin cos tan asin acos
    atan sinh cosh tanh asinh acosh atanh erf erfc erfinv lgamma sigmoid logit floor ceil round
    trunc frac abs sign neg relu nan_to_num""".split()  # noqa: SIM905
} | {
    "softplus": functional.softplus,
    "logsigmoid": functional.logsigmoid,
    "digamma": lambda x: x.abs().digamma(),
    "log of exp": lambda x: x.clamp(-80, 80).exp().log(),
    "cube": lambda x: x**3,
    "modulo 1": lambda x: x % 1,
}
BINARY = {
    name: getattr(torch, name)
    for name in """atan2 pow fmod remainder hypot logaddexp xlogy maximum minimum
    copysign""".split()  # noqa: SIM905
} | {"xlog1py": torch.special.xlog1py}

# Near a zero of these, only the absolute error is small.
CANCELLING = {"lgamma": 16, "digamma": 3, "log of exp": 1, "logit": 1, "logaddexp": 1}


def numbers(dtype, size):
    """Special values, and both signs of every magnitude, most densely near 1."""
    info = torch.finfo(dtype)
    special = [0, 0.5, 1, 2, 2.5, 8, info.tiny, info.tiny / 64, info.max, math.inf, math.nan]
    decades = math.log10(info.max)
    sizes = torch.cat(
        [
            torch.tensor(special, dtype=torch.float64),
            torch.logspace(-decades - 5, decades - 0.01, size, dtype=torch.float64),
            10 ** (12 * torch.rand(size, dtype=torch.float64) - 6),
            math.log(info.max) * 1.2 * torch.rand(size, dtype=torch.float64),
            4 * torch.rand(size, dtype=torch.float64),
            1 + torch.logspace(-16, -1, size // 10, dtype=torch.float64),
            1 - torch.logspace(-16, -1, size // 10, dtype=torch.float64),
        ]
    )
    return torch.cat([sizes, -sizes]).to(dtype)


def assert_near(name, found, exact, scale=1.0):
    info, rounded = torch.finfo(found.dtype), exact.to(found.dtype)
    slack = scale * 6 * info.eps * (exact.abs() + CANCELLING.get(name, 0)) + info.tiny
    same = (found == rounded) | (found.isnan() & rounded.isnan())
    wrong = ~(same | ((found - exact).abs() <= slack) & rounded.isfinite())
    assert not wrong.any(), f"{name}: {wrong.nonzero()[:3]}, {found[wrong][:3]}, {exact[wrong][:3]}"


@each_dtype
def test_functions_of_one_number(dtype):
    x = numbers(dtype, 5000)
    # In order, a pack holds alike numbers and takes the quick path. Shuffled, it takes the others.
    x = torch.cat([x.sort().values, x[torch.randperm(len(x))]])
    found = natively(lambda x: {name: f(x) for name, f in UNARY.items()}, x)
    for name, function in UNARY.items():
        exact = function(x if name == "nan_to_num" else x.double()).double()
        if name in ("sinh", "cosh"):  # torch's own overflow early.
            with np.errstate(all="ignore"):
                exact = torch.from_numpy(getattr(np, name)(x.double().numpy()))
        assert_near(name, found[name], exact, 1 + x.abs() if name == "exp2" else 1)


@each_dtype
def test_functions_of_two_numbers(dtype):
    values = numbers(dtype, 60)
    a, b = torch.cartesian_prod(values, values).unbind(1)
    found = natively(lambda a, b: {name: f(a, b) for name, f in BINARY.items()}, a, b)
    for name, function in BINARY.items():
        exact = function(a.double(), b.double())
        if name in ("fmod", "remainder"):  # torch's own give NaN where the quotient overflows.
            with np.errstate(all="ignore"):
                exact = torch.from_numpy(getattr(np, name)(a.double().numpy(), b.double().numpy()))
        # A power is exp(b·log a), whose relative error in float64 grows with that product.
        growth = exact.abs().log().abs().nan_to_num(0, 0) * (name == "pow") * (dtype.itemsize == 8)
        if name in ("xlogy", "xlog1py"):
            exact = exact.where(exact.abs() > 1e30 * torch.finfo(dtype).tiny, found[name])
        assert_near(name, found[name], exact, 1 + growth)


DRAWS = 200_000
LEVELS = [3e-5, 1e-3, 0.01, *np.linspace(0.05, 0.95, 19), 0.99, 0.999, 1 - 3e-5]


def assert_law(draws, law, edges=None):
    """A χ² test on bins that reach into both tails, and a test of the mean's level."""
    draws = draws.double().numpy()
    edges = np.unique(law.ppf(LEVELS) if edges is None else edges)
    expected = len(draws) * np.diff([0, *law.cdf(edges), 1])
    counts = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    assert not np.isnan(draws).any() and not counts[expected == 0].any()
    gaps = ((counts - expected) ** 2)[expected > 0] / expected[expected > 0]
    assert stats.chi2(max(len(gaps) - 1, 1)).sf(gaps.sum()) > 1e-6, (law.args, counts, expected)


def drawn(sampler, cases, dtype=torch.float64):
    """Draws at each case's parameters. The cases take turns, so that a pack holds several."""
    columns = torch.tensor(cases, dtype=dtype).reshape(len(cases), -1).repeat(DRAWS, 1).unbind(1)
    found = natively(lambda *parameters: {"x": sampler(*parameters)}, *columns)["x"]
    return zip(cases, found.unflatten(0, (DRAWS, -1)).unbind(1), strict=True)


@each_dtype
def test_continuous_draws(dtype):
    laws = {
        "normal": (torch.randn_like, stats.norm()),
        "its twin": (torch.randn_like, stats.norm()),
        "shifted": (lambda x: torch.normal(x + 1, x + 3), stats.norm(1, 3)),
        "uniform": (torch.rand_like, stats.uniform()),
        "interval": (lambda x: torch.empty_like(x).uniform_(-2, 7), stats.uniform(-2, 9)),
        "exponential": (lambda x: torch.empty_like(x).exponential_(0.3), stats.expon(0, 1 / 0.3)),
        "cauchy": (lambda x: torch.empty_like(x).cauchy_(1, 2), stats.cauchy(1, 2)),
        "lognormal": (lambda x: torch.empty_like(x).log_normal_(0, 0.7), stats.lognorm(0.7)),
        "integers": (lambda x: torch.randint(-3, 9, x.shape), stats.randint(-3, 9)),
    }
    zeros = torch.zeros(4 * DRAWS, dtype=dtype)
    found = natively(lambda x: {name: draw(x) for name, (draw, _) in laws.items()}, zeros)
    for name, (_, law) in laws.items():
        assert_law(found[name], law)
    # Twins, neighbours, the next pack and the next block are all independent.
    first = found["normal"].double()
    for other in (found["its twin"], *(first.roll(k) for k in (1, 4, 8, 16, 32, 512))):
        for pair in ((first, other), (first**2, other**2)):
            assert np.corrcoef(*pair)[0, 1] ** 2 * len(first) < 4.5**2


def test_poisson_draws():
    for rate, draws in drawn(torch.poisson, [1e-4, 0.7, 9.99, 10.0, 13.5, 400.3, 2e9]):
        assert_law(draws, stats.poisson(rate))


def test_binomial_draws():
    cases = [(1, 0.3), (7, 0.5), (19, 0.52), (20, 0.5), (25, 0.45), (40, 0.999), (1e4, 9e-4)]
    cases += [(1e4, 1.01e-3), (1e4, 0.8), (1e12, 3e-12), (1e10, 0.3)]
    for (n, p), draws in drawn(torch.binomial, cases):
        assert_law(draws, stats.binom(int(n), p))


def test_huge_counts_keep_their_spread():
    ((_, poisson),), ((_, binomial),) = (
        drawn(torch.poisson, [4e15]),
        drawn(torch.binomial, [(4e15, 0.5)]),
    )
    assert_law(poisson - 4e15, stats.norm(0, 4e15**0.5))
    assert_law(binomial - 2e15, stats.norm(0, 1e15**0.5))


@each_dtype
def test_gamma_draws(dtype):
    for shape, draws in drawn(torch._standard_gamma, [0.2, 0.99, 1.0, 2.5, 80.0, 1e6], dtype):
        assert_law(draws, stats.gamma(shape))


def test_von_mises_draws():
    def angle(kappa):
        law = torch.distributions.VonMises(0 * kappa, kappa)
        return sample(law, Frame(tuple(kappa.shape), kappa.device, kappa.dtype))[0]

    for kappa, draws in drawn(angle, [1e-9, 0.4, 3.0, 40.0, 1e12]):
        assert_law(draws, stats.vonmises(kappa) if kappa < 50 else stats.norm(0, kappa**-0.5))


def test_bernoulli_and_categorical_draws():
    for chance, draws in drawn(torch.bernoulli, [0.0, 1e-4, 0.4, 1.0], torch.float32):
        assert_law(draws, stats.bernoulli(chance), [0])
    cases = [(0.0, 2.0, 0.0, 6.0, 0.0), (1e-4, 0.3, 0.2, 0.1, 0.3999)]
    pick = lambda *chances: torch.multinomial(torch.stack(chances, -1), 1)[:, 0]  # noqa: E731
    for chances, draws in drawn(pick, cases, torch.float32):
        law = stats.rv_discrete(values=(range(5), np.array(chances) / sum(chances)))
        assert_law(draws, law.freeze(), range(4))


def test_every_sampler_ends_at_an_edge_or_a_fault():
    run = functools.partial(torch.tensor, dtype=torch.float64)

    def draws(x):
        safe = x if len(x) > 2 else torch.ones_like(x)  # torch's own would raise.
        half = torch.full_like(x, 0.5)
        found = torch.poisson(safe), torch.binomial(safe, half), torch.binomial(20 * half, safe)
        return dict(enumerate([*found, torch._standard_gamma(safe)]))

    nan, inf, tiny = math.nan, math.inf, torch.finfo(torch.float64).tiny
    found = torch.stack(list(natively(draws, run([0, nan, inf, -1])).values()))
    right = [[0, nan, nan, nan], [0, nan, nan, 0], [0, nan, 10, 0], [tiny, nan, inf, nan]]
    torch.testing.assert_close(found, run(right), equal_nan=True)
