"""Every distribution, as an observation, a state and a prior: right, or refused by name."""

import functools
import inspect
import math
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import assert_mean
from families import FAMILIES, NOT_IN_THE_TABLE, UNDRAWABLE, USES
from zoo import model_of

import torch_hsmc as hsmc
from torch_hsmc.homotopy.path import PathBridge
from torch_hsmc.laws.coordinates import is_continuous
from torch_hsmc.laws.drawing import Frame, sample
from torch_hsmc.parameters.prior import Prior

RUNS, REFERENCE_DRAWS = 12, 40_000
Y = torch.tensor([0.9, -0.2])
TORUS = torch.cartesian_prod(*[(torch.arange(200).double() - 99.5) * math.tau / 200] * 2)


def test_the_table_has_every_distribution():
    exported = {
        name
        for module in (dist, torch.distributions)
        for name in module.__all__
        if inspect.isclass(kind := getattr(module, name))
        and issubclass(kind, torch.distributions.Distribution)
    }
    assert exported - {*FAMILIES, *UNDRAWABLE, *NOT_IN_THE_TABLE} == set()


def in_float64(build):
    torch.set_default_dtype(torch.float64)
    try:
        with pyro.validation_enabled(False):
            return build()
    finally:
        torch.set_default_dtype(torch.float32)


def plain_draws(name, count):
    """By the family's own sampler, in float64, with none of the library's code."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Singular sample")  # torch says so of every Wishart.
        law = in_float64(FAMILIES[name].build)
        if name == "SineBivariateVonMises":  # Pyro's draws do not follow its density.
            return TORUS[law.log_prob(TORUS).exp().multinomial(count, replacement=True)]
        if name == "LKJ":  # Nor do torch's. A Wishart matrix, scaled to a unit diagonal, does.
            rows = torch.randn(count, 3, 6, dtype=torch.float64)
            rows = rows / rows.norm(dim=-1, keepdim=True)
            return rows @ rows.mT
        return in_float64(lambda: (law.rsample if law.has_rsample else law.sample)((count,)))


@functools.cache
def summary_of(name):
    """A bounded function of every component of a value, and its values at plain draws."""
    with torch.random.fork_rng():  # Or a test's stream would depend on what is already cached.
        torch.manual_seed(1)
        draws, dims = plain_draws(name, REFERENCE_DRAWS), len(FAMILIES[name].build().event_shape)

    def blend(x):
        flat = x.flatten(-dims) if dims else x.unsqueeze(-1)
        return (flat * torch.linspace(1, -0.6, flat.shape[-1]).exp()).sum(-1)

    low, middle, high = (
        blend(draws).quantile(torch.tensor([0.15, 0.5, 0.85]).to(blend(draws))).tolist()
    )
    summary = lambda x: (2 * (blend(x) - middle) / (high - low)).tanh()  # noqa: E731
    return summary, summary(draws).double()


def size_for(name):
    return 100 if name == "Stable" else 300  # Its density is a quadrature.


def assert_agree(replicates, terms):
    """The mean of our replicates is that of the reference's terms, to 4.5 joint standard errors."""
    error = math.hypot(*(x.std().item() / math.sqrt(len(x)) for x in (replicates, terms)))
    assert error < 0.04 * terms.abs().mean()
    assert abs(replicates.mean() - terms.mean()) < 4.5 * error


def as_observation(name):
    family, y = FAMILIES[name], plain_draws(name, 5).float()
    model = model_of(lambda: dist.Normal(0.0, 1.0), dist.Delta, lambda x: family.build())
    found = hsmc.ParticleFilter(model, 7)(y).log_factors
    if family.scipy is None:
        exact = in_float64(lambda: torch.stack([family.build().log_prob(v) for v in y.double()]))
    else:
        score = getattr(family.scipy, "logpmf", None) or family.scipy.logpdf
        values = (
            y.double() / y.double().sum(-1, keepdim=True) if name == "Dirichlet" else y.double()
        )
        exact = torch.tensor(np.array([score(value) for value in values.cpu().numpy()]))
    if name == "ZeroInflatedDistribution":  # Pyro adds the density at 0 to the atom there.
        exact = torch.where(y == 0, math.log(0.3), exact)
    torch.testing.assert_close(found.double(), exact.double(), atol=1e-4, rtol=1e-4)


def as_state(name, move):
    """The second observation reads the first state, so a move that distorts it shows."""
    (summary, plain), build = summary_of(name), FAMILIES[name].build
    model = model_of(
        lambda: {"x": build(), "before": dist.Delta(torch.zeros(()))},
        lambda x: {"x": build(), "before": dist.Delta(summary(x["x"]).float())},
        lambda x: dist.Normal(0.5 * summary(x["x"]) + x["before"], 0.5),
    )
    pf = hsmc.ParticleFilter(model, size_for(name), move=move, ess_threshold=1)
    found = pf(Y.expand(RUNS, 2)).log_evidence
    first, second = plain.chunk(2)
    means = torch.stack([0.5 * first, 0.5 * second + first], -1)
    assert_agree(found.exp(), dist.Normal(means, 0.5).log_prob(Y).sum(-1).exp())


def as_prior(name):
    (summary, plain), base = summary_of(name), FAMILIES[name].build()
    path = hsmc.TemperedPath(
        {"x": base, "runs": dist.Delta(torch.zeros(RUNS))},
        log_likelihood=lambda x: -2 * (summary(x["x"]) - 0.7) ** 2,
    )
    result = hsmc.HomotopySampler(path, size_for(name), schedule=[0, 0.3, 1], max_rounds=1)()
    weights = (-2 * (plain - 0.7) ** 2).exp()
    assert_agree(result.log_evidence.exp(), weights)
    moment = result.expectation(lambda x: 1 + summary(x["x"]), normalise=False)
    assert_agree(moment, weights * (1 + plain))


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("name", FAMILIES)
# Pyro 1.9.1's stable density indexes by a list.
@pytest.mark.filterwarnings("ignore:Using a non-tuple sequence for multidimensional indexing")
def test_each_use_is_right_or_is_refused_by_name(name, use, no_grad):
    run = {
        "observation": lambda: as_observation(name),
        "filter": lambda: as_state(name, None),
        "move": lambda: as_state(name, "auto"),
        "sampler": lambda: as_prior(name),
    }[use]
    if FAMILIES[name].refused == USES:  # There is nothing to compare with.
        law, plain = FAMILIES[name].build(), dist.Normal(0.0, 1.0)
        state, seen = (plain, law) if use == "observation" else (law, plain)
        run = functools.partial(
            hsmc.ParticleFilter(model_of(lambda: state, lambda x: state, lambda x: seen), 7), Y
        )
        if use == "sampler":
            run = hsmc.HomotopySampler(hsmc.TemperedPath(law, log_likelihood=torch.square), 7)
    if use in FAMILIES[name].refused:
        with pytest.raises((ValueError, NotImplementedError), match=name):
            run()
    else:
        run()


@pytest.mark.parametrize("name", UNDRAWABLE)
def test_a_family_with_no_sampler_can_be_observed_and_is_refused_as_a_state(name):
    law, value = UNDRAWABLE[name]()
    model = model_of(lambda: dist.Normal(0.0, 1.0), dist.Delta, lambda x: law)
    found = hsmc.ParticleFilter(model, 7)(value[None]).log_evidence
    torch.testing.assert_close(found, law.log_prob(value))
    model = model_of(lambda: law, lambda x: law, lambda x: dist.Normal(0.0, 1.0))
    with pytest.raises(NotImplementedError, match=name):
        hsmc.ParticleFilter(model, 7)(Y)


# The density of a Stable is a slow quadrature, and those of the others jump in their coordinates.
ROUGH = ("Stable", "Rejector", "MixtureSameFamily", "GeneralizedPareto", "TransformedDistribution")
SMOOTH = [
    name for name in FAMILIES if "sampler" not in FAMILIES[name].refused and name not in ROUGH
]


@pytest.mark.parametrize("name", SMOOTH)
def test_draws_follow_the_density(name):
    """This needs no other sampler to compare with, which might share the fault."""
    law = in_float64(FAMILIES[name].build)
    check = assert_steins_identity if is_continuous(law) else assert_frequencies
    in_float64(lambda: check(law, 24 if "hour" in name else math.tau))


@torch.no_grad()
def assert_steins_identity(law, turn):
    """E[f′(z) + f(z)·∂ log p(z)] = 0 for a sine and a cosine, in unconstrained coordinates."""
    prior = Prior({"x": law}, torch.get_default_device(), torch.float64)
    z = prior.sample(10_000)
    steps = 1e-3 * torch.eye(z.shape[-1])
    above, below = (
        torch.stack([prior.log_prob(prior.coordinates.wrapped(z + h)) for h in side], -1)
        for side in (steps, -steps)
    )
    score = (above - below) / 2e-3
    low, middle, high = z.quantile(z.new_tensor([0.15, 0.5, 0.85]), 0)
    scale = turn / math.tau if prior.coordinates.angles else high - low
    u = (z - middle) / scale
    terms = [u.cos() + u.sin() * score * scale, -u.sin() + u.cos() * score * scale]
    assert_mean(torch.cat(terms, -1), 0.0, within=0.25)


def assert_frequencies(law, _):
    """E[1{X = v} / p(v)] = 1, at the commonest values."""
    draws = sample(law, Frame((10_000,), torch.get_default_device(), torch.float64))[0]
    values, index, counts = draws.unique(dim=0, return_inverse=True, return_counts=True)
    common = counts.argsort(descending=True)[:3]
    chances = torch.stack([law.log_prob(value) for value in values[common]]).exp()
    assert_mean((index[:, None] == common) / chances, 1.0, within=0.35)


@pytest.mark.parametrize(("size", "concentration"), [(3, 1.0), (5, 0.05), (4, 30.0)])
def test_each_correlation_of_an_lkj_prior_has_its_variance(size, concentration):
    flat = hsmc.TemperedPath(
        dist.LKJCholesky(size, concentration), log_likelihood=lambda x: 0 * x[..., 0, 0]
    )
    root = PathBridge(flat, 20_000).start.state
    correlations = (root @ root.mT)[:, *torch.tril_indices(size, size, -1)]
    assert_mean(correlations.square(), 1 / (2 * concentration + size - 1), within=0.01)


def test_an_lkj_is_drawn_exactly_within_a_wrapper_and_as_a_subclass():
    class Own(dist.LKJCholesky):
        pass

    frame = Frame((20_000,), torch.get_default_device(), torch.float32)
    mixture = dist.MaskedMixture(torch.tensor([True, False]), Own(3), dist.LKJCholesky(3))
    roots = [sample(law, frame)[0] for law in (Own(3), mixture.to_event(1))]
    expanded = sample(dist.LKJ(3).expand_by([2]).to_event(1), frame)[0]
    for matrices in (expanded, *(root @ root.mT for root in roots)):
        assert_mean(matrices[..., 2, 1].square(), 1 / 4, within=0.01)  # torch's draws give 0.3.


@pytest.mark.parametrize("skewed", [False, True])
@pytest.mark.parametrize("shape", [(2.0, 1.5, 0.5), (30.0, 10.0, -8.0), (2.0, 3.0, 9.0)])
def test_draws_on_the_torus_follow_the_density(shape, skewed):
    """The last shape has two modes."""
    with pyro.validation_enabled(False):
        law = dist.SineBivariateVonMises(*torch.tensor([3.0, -1.0, *shape]))
        law = dist.SineSkewed(law, torch.tensor([0.4, -0.3])) if skewed else law

    def features(x):
        return torch.cat([x.cos(), x.sin(), x.sin().prod(-1, keepdim=True), (2 * x).cos()], -1)

    flat = hsmc.TemperedPath(law, log_likelihood=lambda x: 0 * x[..., 0])
    draws = PathBridge(flat, 20_000).start.state
    exact = law.log_prob(TORUS.float()).softmax(0) @ features(TORUS.float())
    assert_mean(features(draws), exact, within=0.04)
