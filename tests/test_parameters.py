import copy
import math

import nile_parameters
import pyro.distributions as dist
import pytest
import torch
from checks import assert_mean, assert_unbiased
from quickstart import NILE, local_level
from zoo import Driven, Pulled, Scalar, Y

import torch_hsmc as hsmc
from torch_hsmc import conditional
from torch_hsmc.parameters import PMMH, SMC2, PMMHResult

PRIOR = dist.Gamma(2.0, 2.0)
"""Of the observation's standard deviation."""


def noisy(scale, size=6, **options):
    """So few particles that a sampler which treated Ẑ as exact would go wrong."""
    return hsmc.ParticleFilter(Scalar(r=scale), size, **options)


def exact(log_likelihood, prior=PRIOR, low=0.0, high=8.0):
    """The log-evidence and the posterior's first two moments, by the midpoint rule."""
    width = (high - low) / 400
    grid = low + width * (torch.arange(400) + 0.5)
    log_joint = log_likelihood(grid).detach() + prior.log_prob(grid) + math.log(width)
    return log_joint.logsumexp(0), log_joint.softmax(0) @ powers(grid)


def kalman(scale, y=Y):
    return Scalar(r=scale).exact().kalman(y).log_evidence


def powers(theta):
    return torch.stack([theta, theta.square()], -1)


def assert_chains(draws, moments, within):
    """Chains are independent after the warm-up, so their means give a standard error."""
    assert_mean(powers(draws).mean(0), moments, within=torch.tensor([within, 4 * within]))


def assert_runs(results, log_z, moments, within):
    assert_unbiased(torch.stack([r.log_evidence for r in results]), log_z, within=within)
    found = torch.stack([r.log_weights.exp() @ powers(r.particles) for r in results])
    assert_mean(found, moments, within=torch.tensor([within, 4 * within]))


def test_pmmh_is_exact_with_a_very_noisy_filter():
    result = PMMH(noisy, PRIOR, 1000)(Y, num_draws=100, warmup=100)
    assert result.draws.shape == result.log_likelihood.shape == (100, 1000)
    assert_chains(result.draws, exact(kalman)[1], 0.03)
    moved = (result.draws.diff(dim=0) != 0).float().mean(0)
    torch.testing.assert_close(result.acceptance, moved, atol=0.011, rtol=0)


@pytest.mark.parametrize("threshold", [0, 0.5, 1])
def test_smc2_is_exact_with_a_very_noisy_filter(threshold):
    results = [SMC2(noisy, PRIOR, 3000, ess_threshold=threshold)(Y) for _ in range(12)]
    assert_runs(results, *exact(kalman), 0.08)
    assert len(results[0].acceptance) in {0: [0], 0.5: [1, 2, 3, 4], 1: [5]}[threshold]
    first = torch.stack([r.log_factors[:2].sum() for r in results])
    assert_unbiased(first, exact(lambda scale: kalman(scale, Y[:2]))[0], within=0.05)


@pytest.mark.slow
def test_both_samplers_match_quadrature_on_the_nile():
    grid, mass, log_z = nile_parameters.quadrature()
    grid, mass, logs = grid.flatten(0, 1), mass.flatten(), nile_parameters.logs
    mean = mass @ grid

    def moments(theta):
        return torch.cat([theta, (theta - mean).square()], -1)

    def build(theta):
        return hsmc.ParticleFilter(local_level(theta["level"], theta["noise"]), 64, compile=True)

    # Each call of `build` makes a new module, and none may cost a new compilation.
    pmmh, smc2 = PMMH(build, nile_parameters.PRIOR, 128), SMC2(build, nile_parameters.PRIOR, 128)
    pmmh(NILE, num_draws=1, warmup=0)
    with torch.compiler.set_stance("fail_on_recompile"):
        chains = pmmh(NILE, num_draws=80, warmup=100)
        runs = [smc2(NILE) for _ in range(24)]
    within = torch.tensor([0.2, 0.06, 0.2, 0.02])
    assert_mean(moments(logs(chains.draws)).mean(0), mass @ moments(grid), within=within)
    found = [run.log_weights.exp().double() @ moments(logs(run.particles)) for run in runs]
    assert_mean(torch.stack(found), mass @ moments(grid), within=within)
    assert_unbiased(torch.stack([run.log_evidence for run in runs]), log_z, within=0.4)


def test_the_nile_example(tmp_path):
    figures = nile_parameters.main(tmp_path / "nile.png", 50, num_draws=25, num_values=100)
    assert figures["log_evidence"][0] == pytest.approx(figures["log_evidence"][1], abs=1.0)
    mean, spread = figures["quadrature"]
    for method in ("PMMH", "SMC²"):
        assert ((figures[method][0] - mean).abs() < 1.5 * spread).all()
    assert (tmp_path / "nile.png").stat().st_size


def test_series_share_the_parameters_with_gaps_covariates_and_lengths():
    y, inputs, lengths = torch.tensor([Y, Y[::-1]])[:, :4], torch.randn(2, 4, 2), [4, 2]
    y[0, 1] = math.nan
    shifted = y + inputs[..., 0] - 2 * inputs[..., 1]
    log_z, moments = exact(lambda scale: kalman(scale, y[0]) + kalman(scale, y[1, :2]))

    def build(scale):
        return hsmc.ParticleFilter(Driven(r=scale), 20)

    chains = PMMH(build, PRIOR, 200)(shifted, inputs, lengths, num_draws=40, warmup=40)
    assert_chains(chains.draws, moments, 0.06)
    sampler = SMC2(build, PRIOR, 500, ess_threshold=1)
    assert_runs([sampler(shifted, inputs, lengths) for _ in range(10)], log_z, moments, 0.1)


def guided(scale):
    return noisy(scale, 10, proposal=Pulled())


def marginalised(scale):
    model = conditional.SwitchingLinearGaussian(
        [[0.5, 0.5], [0.1, 0.9]],
        *(torch.full((1, 1), number) for number in (0.69, 1.12**2, 0.89)),
        scale[..., None, None, None] ** 2,
        [0.5],
        [[1.3**2]],
    )
    return conditional.FearnheadCliffordFilter(model, 2)


@pytest.mark.parametrize(("build", "y"), [(guided, Y[:3]), (marginalised, [[v] for v in Y[:3]])])
def test_other_filters(build, y):
    log_z, moments = exact(lambda scale: kalman(scale, Y[:3]))
    assert_chains(PMMH(build, PRIOR, 200)(y, num_draws=30, warmup=40).draws, moments, 0.08)
    runs = [SMC2(build, PRIOR, 500, ess_threshold=1)(y) for _ in range(10)]
    assert_runs(runs, log_z, moments, 0.1)


def test_constrained_vectors_keep_their_prior_when_nothing_is_observed():
    prior = {
        "shares": dist.Dirichlet(torch.tensor([1.0, 2.0, 5.0])),
        "bounded": dist.Uniform(torch.tensor([1.0]), 3.0).to_event(1),
        "narrow": dist.Normal(1e-2, 1e-4),
    }

    def build(theta):
        return noisy(theta["shares"][..., 0] + theta["bounded"][..., 0], 1)

    start = {"shares": [0.9, 0.05, 0.05], "bounded": [2.9], "narrow": 1.02e-2}
    chains = PMMH(build, prior, 200)([math.nan], num_draws=100, warmup=100, initial=start)
    for name, part in prior.items():
        draws = (chains.draws[name] - part.mean) / part.variance.sqrt()
        assert draws.shape == (100, 200, *part.event_shape)
        assert_mean(draws.mean(0), 0.0, within=0.2)
        assert_mean(draws.square().mean(0), 1.0, within=0.3)


class Boxed(Scalar):
    """y is uniform from 0 to r, so that an r below the largest y has no likelihood."""

    def observation(self, x, ctx):
        return dist.Uniform(0.0, self.r)


def boxed(bound):
    return hsmc.ParticleFilter(Boxed(r=bound), 2)


def test_parameters_that_cannot_explain_the_data_are_dropped_in_silence():
    y = [0.2, 1.0, 0.5]
    log_z, moments = exact(lambda bound: -3 * bound.log(), low=1.0)
    assert_chains(PMMH(boxed, PRIOR, 200)(y, num_draws=40, warmup=60).draws, moments, 0.06)
    for threshold in (0, 1):
        runs = [SMC2(boxed, PRIOR, 3000, ess_threshold=threshold)(y) for _ in range(10)]
        assert_runs(runs, log_z, moments, 0.08)


def test_data_that_nothing_explains_are_reported():
    with pytest.raises(ValueError, match="No chain found"):
        PMMH(boxed, PRIOR)([0.2, -1.0], num_draws=2, warmup=2)
    with pytest.warns(hsmc.InferenceWarning, match="zero weight at step 1"):
        assert SMC2(boxed, PRIOR, 50)([0.2, -1.0, 0.3]).log_evidence == -math.inf


def test_the_model_is_never_built_outside_the_prior():
    def build(phi):
        return hsmc.ParticleFilter(hsmc.models.StochasticVolatility(phi), 2)

    # This prior declares the whole line as its support, and the model refuses |φ| ≥ 1.
    prior = dist.TransformedDistribution(
        dist.Beta(2.0, 2.0), dist.transforms.AffineTransform(-1, 2)
    )
    chains = PMMH(build, prior, 200)([math.nan], num_draws=30, warmup=0)
    assert_chains(chains.draws, torch.tensor([0.0, 0.2]), 0.08)


def test_samplers_that_do_not_move_warn():
    with pytest.warns(hsmc.InferenceWarning, match="never moved"):
        PMMH(noisy, dist.Uniform(0.01, 0.02), 20)(Y, num_draws=50, warmup=20)
    with pytest.warns(hsmc.InferenceWarning, match="mostly copies"):
        SMC2(noisy, dist.Uniform(0.01, 0.02), 200)(Y)


def test_a_model_that_cannot_compile_is_tried_once():
    class Branches(Scalar):
        def transition(self, x, ctx):
            return super().transition(x if x.abs().max() < 1e6 else 0 * x, ctx)

    def build(scale):
        return hsmc.ParticleFilter(Branches(r=scale), 4, compile=True)

    with pytest.warns(hsmc.InferenceWarning, match="could not be compiled") as caught:
        PMMH(build, PRIOR)(Y, num_draws=3, warmup=0)
    assert [w.category for w in caught].count(hsmc.InferenceWarning) == 1


def test_a_fault_names_the_step_and_the_parameters():
    with pytest.raises(hsmc.NumericalError, match=r"(?s)step 0 .*model\.observation.*parameters"):
        SMC2(noisy, dist.Normal(0.0, 1.0), 20)(Y)


def test_r_hat_tells_chains_that_agree_from_chains_that_do_not():
    def r_hat(draws):
        return PMMHResult(draws, draws, draws[0]).r_hat.item()

    draws = torch.randn(2000, 2)
    assert r_hat(draws) == pytest.approx(1, abs=0.01)
    assert r_hat(0 * draws) == 1
    # The four half-chains have means of ±1, whose sample variance is 4/3.
    assert r_hat(draws + torch.tensor([-1, 1])) == pytest.approx(math.sqrt(1 + 4 / 3), abs=0.06)


@pytest.mark.parametrize("y", [Y, [Y, Y]])
def test_one_chain_in_float64_follows_the_seed(y):
    sampler, runs = copy.deepcopy(PMMH(noisy, PRIOR, 1)).double(), []
    for seed in (1, 1, 2):
        torch.manual_seed(seed)
        runs.append(sampler(y, num_draws=5, warmup=10))
    assert runs[0].draws.shape == (5, 1) and runs[0].draws.dtype == torch.float64
    assert torch.equal(runs[0].draws, runs[1].draws)
    assert not torch.equal(runs[0].draws, runs[2].draws)


def test_results_print_briefly_and_runs_show_progress(capsys):
    chains = PMMH(noisy, PRIOR)(Y, num_draws=5, warmup=2, progress=True)
    cloud = SMC2(noisy, PRIOR, 50)(Y, progress=True)
    shown = capsys.readouterr().err
    assert "7/7" in shown and "6/6" in shown
    assert "r_hat" in repr(chains) and "log_evidence" in repr(cloud)
    assert len(repr(chains)) < 300 and len(repr(cloud)) < 300


@pytest.mark.parametrize(
    "option", [{"num_moves": 1}, {"resampler": "multinomial"}, {"ess_threshold": 0.9}]
)
def test_no_option_is_dead(option):
    runs = []
    for options in ({}, option):
        torch.manual_seed(1)
        runs.append(SMC2(noisy, PRIOR, 50, **options)(Y).log_evidence)
    assert runs[0] != runs[1]


def test_fixed_length_runs_read_nothing_back():
    def build(scale):
        return noisy(scale, validate=False).to("meta")

    prior, y = dist.LogNormal(0.0, 1.0), torch.zeros(2, device="meta")
    assert PMMH(build, prior, 3)(y, num_draws=2, warmup=10).draws.is_meta
    assert SMC2(build, prior, 5, ess_threshold=1)(y).log_evidence.is_meta


@pytest.mark.parametrize(
    ("build", "prior", "message"),
    [
        (noisy(1.0), PRIOR, "function from parameters to a filter"),
        (lambda scale: Scalar(r=scale), PRIOR, "must return a filter"),
        (lambda scale: noisy(scale.mean()), PRIOR, "keep their leading dimensions"),
        (lambda theta: noisy(theta[0]), PRIOR.expand([8]).to_event(1), r"theta\[\.\.\., i\]"),
        (noisy, {}, "prior is empty"),
        (noisy, {"scale": 1.0}, r"prior\['scale'\] must be a Pyro"),
        (noisy, dist.Poisson(2.0), "must be continuous"),
        (noisy, dist.Normal(torch.zeros(2), 1.0), r"add \.to_event\(1\)"),
        (noisy, dist.LogNormal(0.0, 1e4), "less vague prior"),
    ],
)
@pytest.mark.parametrize("kind", [PMMH, SMC2])
def test_bad_arguments_are_refused(kind, build, prior, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kind(build, prior, 8)(Y)


@pytest.mark.parametrize(
    ("initial", "message"),
    [(-1.0, "outside the prior's support"), ([1.0, 2.0], r"\(8,\)"), ({"a": 1.0}, "one value")],
)
def test_bad_starting_values_are_refused(initial, message):
    with pytest.raises(ValueError, match=message):
        PMMH(noisy, PRIOR)(Y, initial=initial)
