"""Supports that are not what a distribution declares, or that floats cannot hold."""

import cmath
import math

import pyro.distributions as dist
import pytest
import torch
from checks import assert_mean, assert_unbiased
from scipy import integrate, special, stats
from torch.distributions import constraints, transforms
from zoo import grid_filter, model_of

import torch_hsmc as hsmc
from torch_hsmc import moves, proposals, schedules
from torch_hsmc.laws.coordinates import Coordinates, flat
from torch_hsmc.laws.drawing import Frame
from torch_hsmc.proposals.weighting import Guided

pytestmark = pytest.mark.usefixtures("no_grad")
t = torch.tensor
HEADINGS = t([3.0, -2.9, math.nan, 2.6, -3.1])  # They straddle the cut at ±π.
MOVES = {
    "auto": lambda: "auto",
    "random-walk": lambda: "random-walk",
    "mala": lambda: "mala",
    "independent": lambda: "independent",
    "fixed": lambda: moves.RandomWalk(step_size=3.0),
    "unadjusted": lambda: moves.Unadjusted(0.3),
}


def compass(initial=lambda: dist.VonMises(3.0, 1.0)):
    return model_of(initial, lambda x: dist.VonMises(x + 0.2, 1.5), lambda x: dist.VonMises(x, 4.0))


def on_the_circle(model, y):
    """A periodic integrand needs each end once."""
    return grid_filter(model, y, -math.pi, math.pi - math.tau / 400, 400)[0]


@pytest.mark.parametrize("move", MOVES)
@pytest.mark.parametrize("centre", [1.0, math.pi])
def test_an_angles_prior_counts_one_turn(move, centre):
    base = (
        dist.VonMises(torch.zeros(2), 1.0)
        .to_event(1)
        .expand((300 if move == "unadjusted" else 40,))
    )
    path = hsmc.TemperedPath(base, log_likelihood=lambda x: 8 * ((x - centre).cos() - 1).sum(-1))
    pull = complex(1 + 8 * math.cos(centre), 8 * math.sin(centre))
    exact = 2 * (math.log(special.i0(abs(pull)) / special.i0(1)) - 8)
    result = hsmc.HomotopySampler(path, 400, schedule=schedules.Power(6, 2), move=MOVES[move]())()
    assert_unbiased(result.log_evidence, exact, within=0.15)
    assert result.particles.abs().max() <= math.pi + 1e-6
    along = result.expectation(lambda x: (x - math.atan2(pull.imag, pull.real)).cos())
    assert_mean(along, special.i1(abs(pull)) / special.i0(abs(pull)), within=0.02)


class OnTheLine(proposals.Proposal):
    def transition(self, x, y, ctx):
        return dist.StudentT(3.0, y + 0 * x, 1.0)


class OneTurn(proposals.Proposal):
    def transition(self, x, y, ctx):
        return dist.Uniform(0 * x, math.tau)


FILTERS = {
    "laplace": lambda m: hsmc.ParticleFilter(m, 300, proposal=proposals.Laplace(m, df=5)),
    "linearised": lambda m: hsmc.ParticleFilter(m, 600, proposal=proposals.Linearised(m)),
    "on the line": lambda m: hsmc.ParticleFilter(m, 300, proposal=OnTheLine()),
    "another turn": lambda m: hsmc.ParticleFilter(m, 900, proposal=OneTurn()),
    "move": lambda m: hsmc.ParticleFilter(m, 300, move="auto", ess_threshold=1),
    "lookahead": lambda m: hsmc.ParticleFilter(m, 300, lookahead="predictive"),
    "regularised": lambda m: hsmc.ParticleFilter(m, 300, move=moves.Regularised(), ess_threshold=1),
    "kernel": lambda m: hsmc.ParticleFilter(m, 300, gradient="kernel", ess_threshold=1),
    "transport": lambda m: hsmc.ParticleFilter(
        m, 40, gradient=hsmc.gradients.OptimalTransport(0.03, 10), ess_threshold=1
    ),
    "homotopy": lambda m: hsmc.HomotopyFilter(m, 200, schedule=[0, 0.3, 1]),
    "guided homotopy": lambda m: hsmc.HomotopyFilter(
        m, 200, schedule=[0, 0.3, 1], proposal=OnTheLine()
    ),
    "widened": lambda m: hsmc.HomotopyFilter(m, 200, schedule=[0, 0.3, 1], widen=4.0),
}


@pytest.mark.parametrize("name", FILTERS)
def test_an_angle_as_a_state_counts_one_turn(name):
    model = compass()
    result = FILTERS[name](model)(HEADINGS.expand(60, -1))
    within = 0.25 if name == "transport" else 0.12
    assert_unbiased(result.log_evidence, on_the_circle(model, HEADINGS), within=within)
    assert result.particles.abs().max() <= math.pi + 1e-6


def test_a_move_keeps_an_angle_that_starts_on_another_turn():
    exact = on_the_circle(compass(lambda: dist.VonMises(0.0, 1e-9)), HEADINGS)
    pf = FILTERS["move"](compass(lambda: dist.Uniform(0.0, math.tau)))
    assert_unbiased(pf(HEADINGS.expand(60, -1)).log_evidence, exact)


def test_a_periodic_proposal_follows_a_heading_that_is_kept_on_the_line():
    class Periodic(proposals.Proposal):
        def transition(self, x, y, ctx):
            return dist.VonMises(y + 0 * x, 3.0)

    model = model_of(
        lambda: dist.Normal(3.0, 0.5),
        lambda x: dist.Normal(x, 0.5),
        lambda x: dist.VonMises(x, 4.0),
    )
    found = hsmc.ParticleFilter(model, 300, proposal=Periodic())(HEADINGS.expand(60, -1))
    assert_unbiased(found.log_evidence, grid_filter(model, HEADINGS, -4, 10)[0])


@pytest.mark.parametrize("name", ["laplace", "move", "homotopy"])
def test_an_angle_in_a_dict_state(name):
    model = model_of(
        lambda: {"angle": dist.VonMises(3.0, 1.0), "noise": dist.Gamma(2.0, 1.0)},
        lambda x: {"angle": dist.VonMises(x["angle"] + 0.2, 1.5), "noise": dist.Gamma(2.0, 1.0)},
        lambda x: dist.VonMises(x["angle"], 4.0),
    )
    found = FILTERS[name](model)(HEADINGS.expand(60, -1)).log_evidence
    assert_unbiased(found, on_the_circle(compass(), HEADINGS), within=0.15)


def successes(heads, tails):
    return lambda p: torch.xlogy(heads, p) + torch.xlogy(tails, 1 - p)


def log_beta(*weights):
    return sum(map(math.lgamma, weights)) - math.lgamma(sum(weights))


def poisson_gamma(shape, rate, total):
    """The mass of Gamma(λ)·λ^total·exp(−λ)."""
    return (math.lgamma(shape + total) - math.lgamma(shape) + shape * math.log(rate)) - (
        shape + total
    ) * math.log(rate + 1)


def by_quadrature(law, likelihood):
    return math.log(integrate.quad(lambda u: likelihood(law.ppf(u)), 0, 1, limit=200)[0])


transformed = dist.TransformedDistribution
COUNTS = [5.0, 7, 1, 0]
EDGES = {
    "dirichlet": (
        lambda: dist.Dirichlet(torch.full((4,), 0.05)),
        lambda p: torch.xlogy(t(COUNTS), p).sum(-1),
        log_beta(*(0.05 + c for c in COUNTS)) - log_beta(*[0.05] * 4),
    ),
    "very sparse dirichlet": (
        lambda: dist.Dirichlet(torch.full((6,), 0.003)),
        lambda p: 9 * p[..., 5].log(),
        log_beta(9.003, *[0.003] * 5) - log_beta(*[0.003] * 6),
    ),
    "beta at 1": (
        lambda: dist.Beta(0.02, 0.02),
        successes(9, 0),
        log_beta(9.02, 0.02) - log_beta(0.02, 0.02),
    ),
    "beta inside": (
        lambda: dist.Beta(0.05, 0.02),
        successes(3, 2),
        log_beta(3.05, 2.02) - log_beta(0.05, 0.02),
    ),
    "vague gamma": (
        lambda: dist.Gamma(0.001, 0.001),
        lambda x: 3 * x.log() - x,
        poisson_gamma(0.001, 0.001, 3),
    ),
    "gamma at 0": (lambda: dist.Gamma(0.01, 0.01), lambda x: -x, poisson_gamma(0.01, 0.01, 0)),
    "vague inverse gamma": (
        lambda: dist.InverseGamma(0.01, 0.01),
        lambda x: -3 * x.log() - 1 / x,
        poisson_gamma(0.01, 0.01, 3),
    ),
    "vague log-normal": (
        lambda: dist.LogNormal(0.0, 100.0),
        lambda x: -x.log().square() / 2,
        -math.log(1 + 100**2) / 2,
    ),
    "shifted beta": (
        lambda: dist.AffineBeta(0.05, 0.05, -1.0, 2.0),
        lambda x: 5 * ((x + 1) / 2).log(),
        log_beta(5.05, 0.05) - log_beta(0.05, 0.05),
    ),
    "reflected beta": (
        lambda: transformed(dist.Beta(0.03, 0.08), transforms.AffineTransform(1.0, -2.0)),
        lambda x: 5 * ((1 - x) / 2).log(),
        log_beta(5.03, 0.08) - log_beta(0.03, 0.08),
    ),
    "vague logit-normal": (
        lambda: transformed(dist.Normal(5.0, 20.0), transforms.SigmoidTransform()),
        lambda x: -4 * x,
        by_quadrature(stats.norm(5, 20), lambda u: math.exp(-4 * special.expit(u))),
    ),
    "vague correlations": (
        lambda: transformed(
            dist.Normal(t([2.0, 2.0]), 10.0).to_event(1), transforms.TanhTransform()
        ),
        lambda x: -x.sum(-1),
        2 * by_quadrature(stats.norm(2, 10), lambda u: math.exp(-math.tanh(u))),
    ),
    "vague exponential of a normal": (
        lambda: transformed(dist.Normal(0.0, 100.0), transforms.ExpTransform()),
        lambda x: -x,
        by_quadrature(stats.norm(0, 100), lambda u: math.exp(-math.exp(min(u, 9)))),
    ),
    "weibull": (
        lambda: dist.Weibull(1.0, 0.05),
        lambda x: -x,
        by_quadrature(stats.weibull_min(0.05), lambda x: math.exp(-x)),
    ),
}


@pytest.mark.parametrize("name", EDGES)
def test_a_prior_with_its_mass_at_an_edge(name):
    build, likelihood, exact = EDGES[name]
    path = hsmc.TemperedPath(build().expand((24,)), log_likelihood=likelihood)
    assert_unbiased(hsmc.HomotopySampler(path, 800)().log_evidence, exact, within=0.2)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("as_target", [False, True])
def test_moves_keep_the_share_of_draws_on_an_edge(dtype, as_target):
    base = dist.Beta(*t([0.01, 0.03], dtype=dtype)).expand((20,))
    options = {"log_target": base.log_prob} if as_target else {"log_likelihood": lambda x: 0 * x}
    sampler = hsmc.HomotopySampler(
        hsmc.TemperedPath(base, **options), 500, schedule=schedules.Linear(12)
    )
    x, law = sampler().particles, stats.beta(0.01, 0.03)
    for level in (1e-25, 1e-5, 0.5, 1 - 1e-5):
        assert_mean((x < level).double().mean(0), law.cdf(level), within=0.04)


class Wide(proposals.Proposal):
    """A third of its draws are more than half a turn from its centre."""

    def initial(self, y, ctx):
        return dist.Normal(y, 3.0)


@pytest.mark.parametrize("kind", [hsmc.ParticleFilter, hsmc.HomotopyFilter])
def test_a_proposal_on_the_line_counts_within_half_a_turn(kind):
    model = model_of(lambda: dist.VonMises(0.0, 0.5), *[lambda x: dist.VonMises(x, 1.0)] * 2)
    exact = special.i0(abs(0.5 + cmath.exp(2j))) / (math.tau * special.i0(0.5) * special.i0(1))
    found = kind(model, 400, proposal=Wide())(torch.full((40, 1), 2.0), lengths=1)
    assert_unbiased(found.log_evidence, math.log(exact), within=0.05)


def test_a_periodic_proposal_has_no_density_beyond_its_turn_of_a_state_on_the_line():
    frame, heading = Frame((2,), torch.device("cpu"), torch.float32), t([1.0, 1.0 + math.tau])
    guided = Guided(dist.Normal(0.0, 9.0), dist.VonMises(0.0, 1.0), frame, None, "", given=heading)
    assert guided.log_proposal.exp().tolist() == pytest.approx([stats.vonmises.pdf(1, 1), 0], 1e-5)


@pytest.mark.parametrize(
    "law",
    [
        lambda x: transformed(dist.Normal(x, 1.0), transforms.SigmoidTransform()),
        lambda x: transformed(dist.Beta(x + 2, 2.0), transforms.AffineTransform(0.0, 2.0)),
    ],
)
def test_a_transformed_law_is_traced_whole(law, traced):
    model = model_of(lambda: law(t(0.0)), law, law)
    hsmc.ParticleFilter(model, 10, compile=True)(torch.full((5,), 0.5))
    assert traced


def shifted_neural(model):
    proposal = proposals.Neural(model)
    hsmc.ParticleFilter(model, 2, proposal=proposal)([0.0, 0.0])
    for parameter in proposal.parameters():
        parameter.add_(0.05 * torch.randn_like(parameter))
    return proposal


@pytest.mark.parametrize("build", [proposals.Laplace, proposals.Unscented, shifted_neural])
@pytest.mark.parametrize("family", ["gamma", "beta"])
def test_a_proposal_keeps_a_states_mass_at_an_edge(family, build):
    law, seen, y, exact = {
        "gamma": (dist.Gamma(0.01, 1.0), dist.Poisson, 0.0, poisson_gamma(0.01, 1, 0)),
        "beta": (dist.Beta(0.05, 0.05), dist.Bernoulli, 1.0, math.log(0.5)),
    }[family]
    model = model_of(lambda: law, lambda x: law, seen)
    found = hsmc.ParticleFilter(model, 300, proposal=build(model))(torch.full((60, 2), y))
    assert_unbiased(found.log_evidence, 2 * exact, within=0.08)


SUPPORTS = [
    (constraints.greater_than(2.0), (3,)),
    (constraints.less_than(2.0), (3,)),
    (constraints.interval(-1.0, 4.0), (3,)),
    (constraints.simplex, (4,)),
    (dist.constraints.sphere, (4,)),
    (constraints.positive_definite, (3, 3)),
    (dist.constraints.corr_matrix, (3, 3)),
]


@pytest.mark.parametrize(("support", "event"), SUPPORTS, ids=lambda value: str(value)[:14])
def test_coordinates_invert_and_have_the_jacobian_of_autograd(support, event):
    coordinates = Coordinates({"": flat(support, torch.Size(event))})
    free = torch.randn(coordinates.size, dtype=torch.float64)
    value, log_jacobian = coordinates.from_vector(free)
    assert support.check(value).all()
    torch.testing.assert_close(coordinates.to_vector(value), free)

    def measured(free):  # The components in which the density is stated.
        value = coordinates.from_vector(free)[0]
        if support.event_dim == 2:
            strict = -int(support is dist.constraints.corr_matrix)
            return value[(*torch.tril_indices(3, 3, strict),)]
        return value[:-1] if support is constraints.simplex else value

    slope = torch.autograd.functional.jacobian(measured, free)
    torch.testing.assert_close(log_jacobian, (slope.T @ slope).logdet() / 2)


@pytest.mark.parametrize("move", ["random-walk", "auto"])
def test_a_move_reaches_where_only_the_start_does(move):
    model = model_of(
        lambda: dist.Normal(0.0, 1.5),
        lambda x: dist.LogNormal(x / 2, 0.3),
        lambda x: dist.Normal(x, 1.0),
    )
    y, x = t([-0.5, 1.5]), torch.linspace(-8, 8, 801).double()
    later = (x / 2 + 0.3 * x[:, None]).exp()
    log_joint = dist.Normal(0.0, 1.5).log_prob(x) + dist.Normal(0.0, 1.0).log_prob(x[:, None])
    log_joint = (
        log_joint + dist.Normal(x, 1.0).log_prob(y[0]) + dist.Normal(later, 1.0).log_prob(y[1])
    )
    exact = log_joint.logsumexp((0, 1)) + 2 * math.log(0.02)
    found = hsmc.ParticleFilter(model, 500, move=move, ess_threshold=1)(y.expand(40, 2))
    assert_unbiased(found.log_evidence, exact, within=0.04)


def test_a_static_part_whose_bound_is_another_part_stays_a_number():
    model = model_of(
        lambda: {"top": dist.Uniform(1.0, 9.0), "x": lambda new: dist.Uniform(0.0, new["top"])},
        lambda x: {name: dist.Delta(value) for name, value in x.items()},
        lambda x: dist.Normal(x["x"], 0.5),
    )
    pf = hsmc.ParticleFilter(model, 500, move=moves.LiuWest(), ess_threshold=1)
    assert_mean(pf(torch.full((30, 4), 5.0)).mean["x"][:, -1], 4.98, within=0.05)


@pytest.mark.parametrize("move", ["random-walk", "mala", "independent"])
def test_a_known_start_needs_no_move(move):
    model = model_of(
        lambda: dist.Delta(t(0.5)), lambda x: dist.Normal(x, 1.0), lambda x: dist.Normal(x, 0.5)
    )
    exact = stats.norm(0.5, 0.5).logpdf(0.0) + stats.norm(0.5, 1.25**0.5).logpdf(2.0)
    found = hsmc.HomotopyFilter(model, 300, move=move)(t([0.0, 2.0]).expand(40, 2))
    assert_unbiased(found.log_evidence, exact)


@pytest.mark.parametrize(
    "move", [moves.MALA(step_size=0.6), moves.Unadjusted(0.25)], ids=["mala", "unadjusted"]
)
def test_a_fixed_step_leaves_the_evidence_unbiased_where_there_is_no_gradient(move):
    path = hsmc.TemperedPath(
        dist.Normal(0.0, 1.0).expand((40_000,)), log_likelihood=lambda x: -2 * (x.detach() - 1) ** 2
    )
    result = hsmc.HomotopySampler(path, 4, schedule=schedules.Linear(4), move=move)()
    assert_unbiased(result.log_evidence, -0.4 - math.log(5) / 2, within=0.03)
