"""Iterated filtering and profile likelihoods, against exact maxima and intervals."""

import math

import matplotlib
import maximum_likelihood as example
import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import optimize, stats

import torch_hsmc as hsmc
from torch_hsmc import conditional, plot
from torch_hsmc.engines.native import runner
from torch_hsmc.parameters import IF2
from torch_hsmc.parameters.profile import Profiler, adjusted_profile

matplotlib.use("Agg")


def model_of(initial, transition, observation):
    methods = {"initial": initial, "transition": transition, "observation": observation}
    return type(
        "Model", (hsmc.StateSpaceModel,), {k: staticmethod(f) for k, f in methods.items()}
    )()


def independent(law, num_particles=200):
    """A filter whose observations have ``law(ctx)`` whatever the state, so Ẑ is exact."""
    still = dist.Delta(torch.zeros(()))
    model = model_of(lambda ctx: still, lambda x, ctx: still, lambda x, ctx: law(ctx))
    return hsmc.ParticleFilter(model, num_particles)


def normal(theta):
    return independent(lambda ctx: dist.Normal(theta["mean"], theta["scale"]))


def shortfall(y, mean, scale):
    y = y.double()
    top = dist.Normal(y.mean(), y.std(correction=0)).log_prob(y).sum()
    return top - dist.Normal(mean.double(), scale.double()).log_prob(y).sum()


NORMAL_PRIOR = {"mean": dist.Normal(0.0, 5.0), "scale": dist.LogNormal(0.0, 2.0)}
SAMPLE = torch.tensor([2.1, 0.3, 1.7, 3.4, 1.2, 2.6])


@pytest.mark.slow
def test_the_niles_maximum_and_profile_interval():
    def build(theta):
        level, noise = theta["level"].sqrt(), theta["noise"].sqrt()
        model = model_of(
            lambda ctx: dist.Normal(1000.0, 500.0),
            lambda x, ctx: dist.Normal(x, level),
            lambda x, ctx: dist.Normal(x, noise),
        )
        return hsmc.ParticleFilter(model, 200)

    (top, intervals), search = example.nile_answers(), IF2(build, example.NILE_PRIOR)
    result = search(example.NILE)
    assert top - example.exact_nile(**result.best) < 0.5
    errors = (
        result.log_likelihood - example.exact_nile(**result.estimates)
    ) / result.standard_error
    assert 0.3 < errors.square().mean().sqrt() < 3
    assert result.trace["level"].shape == result.trace_log_likelihood.shape == (50, 8)
    assert result.converged
    assert result.initial_parameters == ()

    profile = search.profile(result, "noise", num_passes=12)
    # An end moves by 0.06 for each half nat of error in the profile.
    assert np.abs(np.log(profile.interval.tolist() / intervals["noise"])).max() < 0.08
    assert profile.cutoff > stats.chi2.ppf(0.95, 1) / 2

    band = plot.profile(profile).patches[0]
    assert [band.get_x(), band.get_x() + band.get_width()] == pytest.approx(
        profile.interval.tolist()
    )
    drawn = sorted(line.get_ydata()[-1] for line in plot.traces(result, "level").lines[:-1])
    assert drawn == sorted(result.trace["level"][-1].tolist())
    low, high = plot.traces(result).get_ylim()
    assert top - 50 < low < top < high


def test_a_share_that_enters_through_round():
    result = IF2(example.outbreak_filter, example.OUTBREAK_PRIOR)(example.REPORTS)
    assert example.outbreak_maximum() - example.exact_outbreak(**result.best) < 0.5
    assert result.initial_parameters == ("share",)


def test_a_parameter_that_acts_late_is_not_taken_for_one_of_the_start():
    def build(theta):
        model = model_of(
            lambda ctx: dist.Delta(theta["start"]),
            lambda x, ctx: dist.Delta(x),
            lambda x, ctx: dist.Normal(x + theta["jump"] * (ctx.t == 6), 1.0),
        )
        return hsmc.ParticleFilter(model, 100)

    prior = dict.fromkeys(("jump", "start"), dist.Normal(0.0, 5.0))
    y = torch.tensor([1.0, 2, 3, 2, 1, 3, 9, 2])
    for named in (None, ["start"]):
        result = IF2(build, prior, initial_parameters=named)(y, num_passes=15)
        assert result.initial_parameters == ("start",)
        assert result.best["start"] == pytest.approx(2, abs=0.1)
        assert result.best["jump"] == pytest.approx(7, abs=0.3)


@pytest.mark.parametrize(
    ("unit", "prior"),
    [
        (1e-4, {"mean": dist.Normal(0.0, 1e3), "scale": dist.LogNormal(0.0, 10.0)}),
        (1e4, {"mean": dist.Cauchy(0.0, 1e3), "scale": dist.Gamma(0.01, 0.01)}),
        (1.0, {"mean": dist.Normal(-3.0, 0.01), "scale": dist.LogNormal(3.0, 0.01)}),
    ],
    ids=["small", "large", "narrow and wrong"],
)
def test_neither_units_nor_the_prior_move_the_maximum(unit, prior):
    result = IF2(normal, prior)(unit * SAMPLE)
    assert shortfall(unit * SAMPLE, **result.best) < 0.1
    assert shortfall(unit * SAMPLE, *(leaf[0] for leaf in result.estimates.values())) < 0.5


@pytest.mark.parametrize("held", [False, True], ids=["inputs", "held by the model"])
def test_a_ragged_panel_of_counts_with_gaps(held):
    exposure = torch.tensor([1.0, 5.0, 20.0])
    y = torch.tensor([[0.0, 9, 1, 4], [11, math.nan, 30, 99], [70, 25, 99, 99]])
    lengths = torch.tensor([4, 3, 2])

    def build(theta):
        model = model_of(
            lambda ctx: dist.Gamma(theta["shape"], theta["shape"] / theta["mean"]),
            lambda x, ctx: dist.Gamma(theta["shape"], theta["shape"] / theta["mean"]),
            lambda x, ctx: dist.Poisson(x * (exposure if held else ctx.inputs)),
        )
        return hsmc.ParticleFilter(model, 200)

    def exact(shape, mean):
        terms = stats.nbinom.logpmf(y, shape, shape / (shape + mean * exposure.numpy()[:, None]))
        return np.nansum(terms[np.arange(4) < lengths.numpy()[:, None]])

    prior = dict.fromkeys(("shape", "mean"), dist.LogNormal(0.0, 2.0))
    inputs = None if held else exposure[:, None].expand(3, 4)
    result = IF2(build, prior, 4)(y, inputs, lengths, num_passes=25)
    top = -optimize.minimize(lambda free: -exact(*np.exp(free)), [0, 0]).fun
    reached = exact(*map(float, result.best.values()))
    assert top - reached < 0.2
    assert top - exact(*(float(leaf.median()) for leaf in result.estimates.values())) < 0.2
    assert abs(result.best_log_likelihood - reached) < 4.5 * result.best_standard_error < 1


def test_an_angle_on_its_cut():
    y = torch.tensor([3.0, -3.0, 2.7, -2.8, 3.1, -3.05])
    search = IF2(lambda at: independent(lambda ctx: dist.VonMises(at, 8.0)), dist.VonMises(0, 0.1))
    result, resultant = search(y, num_passes=20), torch.polar(torch.ones(()), y).sum()
    assert 8 * resultant.abs() * (1 - (result.estimates - resultant.angle()).cos()).max() < 0.2
    assert (result.trace.abs() <= math.pi).all()
    low, high = search.profile(result).interval
    assert (high - low) / 2 == pytest.approx(math.acos(1 - 1.9207 / 8 / resultant.abs()), rel=0.02)


def test_a_simplex():
    y = torch.tensor([[10.0, 3, 1], [8, 5, 1], [11, 3, 0]])
    prior = dist.Dirichlet(torch.ones(3))
    search = IF2(lambda p: independent(lambda ctx: dist.Multinomial(14, p)), prior)
    result = search(y, num_passes=20)
    assert (y.sum(0) * (y.sum(0) / y.sum() / result.best).log()).sum() < 0.1
    with pytest.raises(ValueError, match="constrain each other"):
        search.profile(result, component=0)


def test_the_profile_of_a_vectors_component_maximises_over_the_rest():
    design = torch.stack([torch.ones(6), torch.arange(6.0) + 3, torch.arange(6.0) % 2], -1)

    def build(slopes):
        return independent(lambda ctx: dist.Normal((slopes * ctx.inputs).sum(-1), 0.5))

    search = IF2(build, dist.Normal(torch.zeros(3), 10.0).to_event(1))
    result = search(SAMPLE, design)
    best = torch.linalg.lstsq(design, SAMPLE).solution[1]
    reach = stats.norm.ppf(0.95) * 0.5 * (design.T @ design).inverse()[1, 1].sqrt()
    for grid in (None, best + reach * torch.linspace(2, -2, 15)):
        profile = search.profile(result, component=1, level=0.9, grid=grid)
        assert ((profile.interval - best) / reach).tolist() == pytest.approx([-1, 1], abs=0.07)
    with pytest.warns(hsmc.InferenceWarning, match="does not fall by .* above"):
        short = search.profile(result, component=1, grid=best + reach * torch.linspace(-2, 0.5, 9))
    assert short.found.tolist() == [True, False]
    assert short.interval[1] == math.inf


@pytest.fixture(scope="module")
def sample_fit():
    torch.manual_seed(0)
    search = IF2(normal, NORMAL_PRIOR, 4)
    return search, search(SAMPLE, num_passes=20)


def test_a_default_grid_that_ends_too_early_is_extended(sample_fit, monkeypatch):
    search, result = sample_fit
    reach = float(SAMPLE.std(correction=0)) * math.sqrt(math.expm1(2 * 1.9207 / len(SAMPLE)))

    def scout(self, guess, passes):  # One side needs two doublings, and the other needs one.
        free = self.top[0] + reach * torch.linspace(-0.35, 0.7, 13)
        return self.axis.through(self.top, free)

    monkeypatch.setattr(Profiler, "scout", scout)
    profile = search.profile(result, "mean", num_passes=10)
    assert len(profile.grid) == 13 + 3 * 8
    assert ((profile.interval - SAMPLE.mean()) / reach).tolist() == pytest.approx([-1, 1], abs=0.07)

    ax = plot.profile(profile)
    ax.figure.set_size_inches(4, 2.5)
    ax.figure.draw_without_rendering()
    box = ax.get_legend().get_window_extent().transformed(ax.transData.inverted())
    assert box.y0 > profile.curve[1].max()


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        (torch.linspace(1.5, 40, 6), r"one side of the maximum at mean = 1\.[89].*Move it"),
        (torch.linspace(2.6, 4, 6), "one side of the maximum"),
        (torch.linspace(-300, 304, 7), "finer grid"),
    ],
    ids=["mostly above", "all above", "coarse"],
)
def test_a_bad_grid_is_told_its_own_remedy(grid, message):
    search = IF2(lambda theta: normal({**theta, "scale": 1.0}), {"mean": dist.Normal(0.0, 5.0)}, 2)
    with pytest.raises(ValueError, match=message):
        search.profile(search(SAMPLE, num_passes=10), "mean", grid=grid)


def test_native_passes_share_one_trace_and_follow_the_cooling(monkeypatch):
    if torch.get_default_device().type != "cpu":
        pytest.skip("the native engine runs on the CPU")
    traced, prepare, offset = [], runner.prepare, torch.zeros(())

    def counted(recipe, *others):
        traced.append(recipe.trusts_checks)  # Only a pass does.
        return prepare(recipe, *others)

    def build(at):
        return normal({"mean": at + offset, "scale": 1.0}).variant(compile="native")

    monkeypatch.setattr(runner, "prepare", counted)
    search = IF2(build, dist.Normal(0.0, 5.0), 4)
    for calls in (1, 2):
        result = search(SAMPLE, num_passes=20)
        assert sum(traced) == calls
        assert (result.estimates + offset - SAMPLE.mean()).abs().max() < 0.15
        # The first walk costs several nats, and so would a program that had kept it.
        assert result.best_log_likelihood - result.trace_log_likelihood[-1].mean() < 1
        offset = offset + 3


def test_a_variance_that_may_be_zero_has_an_interval_that_reaches_it():
    y = SAMPLE - SAMPLE.mean()

    def height(extra):
        return stats.norm.logpdf(y, 0, math.sqrt(1 + extra)).sum()

    prior = dist.LogNormal(0.0, 2.0)
    search = IF2(lambda v: independent(lambda ctx: dist.Normal(0.0, (1 + v).sqrt())), prior)
    result = search(y, num_passes=20)
    assert height(0) - height(float(result.best)) < 0.05
    with pytest.warns(hsmc.InferenceWarning, match="does not fall by .* below"):
        low, high = search.profile(result).interval
    assert low == 0
    assert height(0) - height(float(high)) == pytest.approx(1.92, abs=0.15)


@pytest.mark.parametrize(("spread", "least"), [(0.3, 0.94), (1.5, 0.89)])
def test_noise_in_a_profile_widens_its_interval(spread, least):
    """The adjustment is of first order: 500 runs cover 94.8% and 91.6%, each ± 0.3% or less."""
    x, covered = torch.linspace(-3, 3, 25).double(), []
    for noise in torch.randn(100, 25).double():
        fine, curve, cutoff = adjusted_profile(x, spread * noise - x.square() / 2, 0.95)
        # The truth is N(0, 1) about the exact maximum.
        ends = fine[curve >= curve.max() - cutoff][[0, -1]]
        covered.append([np.diff(stats.norm.cdf(ends.tolist()))[0], cutoff])
    coverage, cutoff = np.mean(covered, 0)
    assert least < coverage < 0.96
    assert cutoff > 1.9207 + 0.08 * spread**2


@pytest.mark.parametrize("fault", ["NaN", "build raises", "a method raises"])
def test_values_that_the_model_cannot_take_are_outlived(fault):
    def build(theta):
        if fault == "build raises" and (theta["scale"] <= 0).any():
            raise ValueError("The scale must be positive.")
        checked = fault == "a method raises"
        return independent(lambda ctx: dist.Normal(*theta.values(), validate_args=checked), 100)

    prior = {"mean": dist.Normal(0.0, 5.0), "scale": dist.Normal(2.0, 3.0)}
    assert shortfall(SAMPLE, **IF2(build, prior, 4)(SAMPLE, num_passes=20).best) < 0.1


def test_a_model_that_never_works_is_blamed():
    with pytest.raises(hsmc.NumericalError, match=r"model\.observation"):
        IF2(lambda t: normal({**t, "scale": -t["scale"]}), NORMAL_PRIOR)(SAMPLE)


def autoregression(noise):
    return hsmc.models.LinearGaussian(0.5, 0.2, 1.0, noise, 0.0, 1.0, scalar=True)


def switching(noise):
    one = torch.ones(1, 1)

    class Switching(conditional.ConditionallyLinearGaussian):
        def latent_initial(self, ctx):
            return dist.Categorical(torch.ones(2))

        def latent_transition(self, u, ctx):
            return dist.Categorical(torch.ones(2))

        def linear_initial(self, u, ctx):
            return torch.zeros(1), one

        def linear_transition(self, u, ctx):
            return conditional.Affine(0.5 * one, 0.2 * one)

        def linear_observation(self, u, ctx):
            return conditional.Affine(one, noise[..., None, None])

    return Switching()


def adapted(noise):
    model = autoregression(noise)
    proposal = hsmc.proposals.Optimal(model)
    return hsmc.ParticleFilter(model, 100, proposal=proposal, lookahead="predictive")


@pytest.mark.parametrize(
    ("build", "event"),
    [
        (adapted, ()),
        (lambda noise: conditional.RaoBlackwellisedFilter(switching(noise), 100), (1,)),
    ],
    ids=["proposal and look-ahead", "Rao-Blackwellised"],
)
def test_other_filters(build, event):
    result = IF2(build, dist.LogNormal(0.0, 2.0), 4)(SAMPLE.reshape(-1, *event), num_passes=15)
    top = autoregression(torch.logspace(-1, 2, 200)).kalman(SAMPLE).log_evidence.max()
    assert top - autoregression(result.estimates).kalman(SAMPLE).log_evidence.min() < 0.3


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (lambda v: hsmc.HomotopyFilter(autoregression(v), 20), "HomotopyFilter"),
        (lambda v: conditional.LookaheadFilter(switching(v), 20), "LookaheadFilter"),
        (lambda v: hsmc.ParticleFilter(autoregression(v), 20, move="mala"), "move="),
    ],
)
def test_filters_that_mix_particles_are_refused(build, named):
    with pytest.raises((TypeError, ValueError), match=f"IF2 .*{named}"):
        IF2(build, dist.LogNormal(0.0, 2.0))(SAMPLE[:, None] if "Look" in named else SAMPLE)


def test_starts_that_disagree_are_reported():
    def build(at):
        # A low peak near 0, and a high one too far off for a walk to find.
        far = at > 999
        return independent(lambda ctx: dist.Normal(at - 1000 * far, torch.where(far, 1.0, 5.0)))

    search, starts = IF2(build, dist.Normal(0.0, 1.0), 4), torch.tensor([1.0, 1, 1, 1002])
    with pytest.warns(hsmc.InferenceWarning, match="Only 1 of 4 starts.*num_passes.$"):
        result = search(SAMPLE, initial=starts, num_passes=5)
    assert result.agrees.tolist() == [False, False, False, True]
    assert not result.converged


def test_a_noisy_filter_is_named_as_the_cause_of_a_doubt():
    def build(at):
        wide, scale = dist.Normal(0.0, 3.0), torch.where(at > 1e8, 0.2, 1e30)
        model = model_of(
            lambda ctx: wide, lambda x, ctx: wide, lambda x, ctx: dist.Cauchy(x, scale)
        )
        return hsmc.ParticleFilter(model, 2)

    search, starts = IF2(build, dist.Normal(0.0, 1.0), 4), torch.tensor([1.0, 1, 1, 1e12])
    with pytest.warns(hsmc.InferenceWarning, match="Only 1 of 4 starts.*more particles"):
        search(SAMPLE, initial=starts, num_passes=3, num_runs=50)


def test_a_search_that_is_still_climbing_is_reported():
    search = IF2(lambda at: normal({"mean": at, "scale": 1.0}), dist.Normal(-1000.0, 0.01))
    with pytest.warns(hsmc.InferenceWarning, match="has not converged"):
        assert not search(SAMPLE, num_passes=4).converged


def test_bad_arguments_are_named():
    search = IF2(normal, NORMAL_PRIOR).double()
    result = search(SAMPLE, num_passes=10)
    assert result.best["mean"].dtype == torch.float64
    for call, message in [
        (lambda: IF2(normal, NORMAL_PRIOR, initial_parameters=["x0"]), "x0"),
        (lambda: search(SAMPLE, initial={"mean": 0.0, "scale": -1.0}), "outside the prior"),
        (lambda: search.profile(result, "sigma"), "name must be one of"),
        (lambda: search.profile(result, "mean", component=0), "component"),
        (lambda: search.profile(result, "mean", level=95), "level"),
        (lambda: search.profile(result, "scale", grid=[-1, 1, 2, 3, 4]), "strictly between"),
        (lambda: plot.traces(result, "sigma"), "name must be one of"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
