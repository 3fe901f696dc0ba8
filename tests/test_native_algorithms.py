"""Simulators, diffusions, the multilevel filter and parameter inference on the native engine."""

import maximum_likelihood
import multilevel_exact
import pyro.distributions as dist
import pytest
import test_parameters
import torch
from checks import assert_mean, assert_unbiased
from test_multilevel import UNEVEN, Forced, Plane, Y, copies, forced_filter, ou
from test_simulators import REPORTS, TIMES, BirthDeath, enumerated
from torch.testing import assert_close
from zoo import Y as READINGS

import torch_hsmc as hsmc
from torch_hsmc.engines.native import program
from torch_hsmc.engines.native.launch import Launcher
from torch_hsmc.multilevel.families import Families
from torch_hsmc.parameters import IF2, PMMH, SMC2

pytestmark = pytest.mark.usefixtures("no_grad")
t = torch.tensor


def native(model, size, **options):
    return hsmc.ParticleFilter(model, size, compile="native", **options)


@pytest.fixture
def calls(monkeypatch):
    """How often a step has been traced, and how often native code has run."""
    counts = {"traces": 0, "launches": 0}

    def count(owner, attribute, name):
        original = getattr(owner, attribute)

        def counted(*arguments, **options):
            counts[name] += 1
            return original(*arguments, **options)

        monkeypatch.setattr(owner, attribute, counted)

    count(program, "_trace", "traces")
    count(Launcher, "run", "launches")
    return counts


def test_a_simulator_whose_series_have_times_of_their_own_matches_enumeration():
    model, times, y = (
        BirthDeath(t([0.8, 0.6, 0.5]).repeat(200, 1, 1)),
        [TIMES, [-0.3, 1.9]],
        [REPORTS, t([0.0, 4])],
    )
    exact = [enumerated(BirthDeath().rates, *pair) for pair in zip(y, times, strict=True)]
    found = native(model.at_times(times), 400)(y)
    assert_unbiased(found.log_evidence, torch.stack([each[0] for each in exact]), within=0.03)
    assert_mean(found.mean["deaths"][:, 0], exact[0][1], within=0.04)


def test_covariates_that_end_too_soon_raise_as_they_do_eagerly():
    with pytest.raises(ValueError, match="Extend the table"):
        native(BirthDeath().at_times([1.0, 2.0, 3.0, 6.0]), 10)(torch.ones(4))


def test_substeps_are_a_loop_so_one_kernel_serves_every_level():
    stages = set()
    for level in (3, 12):
        pf = native(Forced().at_level(level, UNEVEN), 100)
        result, exact = pf(copies(Y, 100)), forced_filter(Y, UNEVEN, level)
        assert_unbiased(result.log_evidence, exact.log_evidence, within=0.05)
        assert_mean(result.mean, exact.mean, within=0.04)
        stages.add(next(reversed(program._KERNELS.values())).stages)
    assert len(stages) == 1


@pytest.mark.parametrize("coupling", ["maximal", "sorted"])
def test_each_level_has_the_increment_and_the_variance_of_the_eager_one(coupling):
    sizes, options = [600, 600, 600], {"coupling": coupling, "ess_threshold": 0.9}
    found, eager = (
        hsmc.MultilevelFilter(ou(), sizes, compile=c, **options)(copies(Y, 400), UNEVEN)
        for c in ("native", False)
    )
    assert found.engine.name == "native"
    means = torch.stack([multilevel_exact.ou(ou(), Y, UNEVEN, level).mean for level in range(3)])
    exact = means.diff(dim=0, prepend=torch.zeros_like(means[:1]))
    assert_mean(found.increments.transpose(0, 1), exact, within=0.02)
    own, other = (result.increment_variances.transpose(0, 1) for result in (found, eager))
    assert_mean((own - other) / other.mean(0), 0.0, within=0.4)


@pytest.mark.parametrize("coupling", ["maximal", "sorted"])
def test_each_member_of_a_small_pair_is_unbiased(coupling):
    mlpf = hsmc.MultilevelFilter(ou(), [5, 5], coupling=coupling, ess_threshold=1, compile="native")
    found = mlpf(copies(Y, 40_000), UNEVEN).state.levels[1].log_evidence.T
    exact = [multilevel_exact.ou(ou(), Y, UNEVEN, level).log_evidence for level in (1, 0)]
    assert_unbiased(found, torch.stack(exact), within=0.05)


def test_a_level_s_variance_is_that_of_its_families():
    y, square = Plane().simulate(torch.arange(1.0, 30.0), (3,))[1], {"square": torch.square}
    mlpf = hsmc.MultilevelFilter(Plane(), [700, 600], compile="native", coarsest=1)
    result = mlpf(y, torch.arange(1.0, 30.0), lengths=[29, 11, 29], expectations=square)
    for index, level in enumerate(result.state.levels):
        particles, log_weights = level.population
        families = Families(particles["older"][:, 0], particles["newer"][:, 0])
        assert len(families.older[:, 0].unique()) > 8  # They have been founded anew.
        for values, found in (
            (particles["state"], result.increment_variances),
            (particles["state"].square(), result.telescopes["square"].variances),
        ):
            exact = families.variance(log_weights.exp(), values)
            assert_close(found[index, :, -1], exact, rtol=1e-3, atol=0)


def noisy(scale):
    model = hsmc.models.LinearGaussian(0.8, 0.36, 1.0, scale.square(), 0.5, 1.69, scalar=True)
    return native(model, 6)


def test_pmmh_and_smc2_are_exact_and_are_not_traced_at_every_move(calls):
    prior = test_parameters.PRIOR
    log_z, moments = test_parameters.exact(lambda s: noisy(s).model.kalman(READINGS).log_evidence)
    chains = PMMH(noisy, prior, 1000)(READINGS, num_draws=100, warmup=100)
    assert calls["traces"] < 10 and calls["launches"] > 200
    test_parameters.assert_chains(chains.draws, moments, 0.03)
    runs = [SMC2(noisy, prior, 3000)(READINGS) for _ in range(12)]
    test_parameters.assert_runs(runs, log_z, moments, 0.08)


def test_pmmh_outlives_values_that_the_model_refuses():
    def build(phi):
        return native(hsmc.models.StochasticVolatility(phi=phi, sigma=0.5), 20)

    with pytest.warns(hsmc.InferenceWarning, match="strictly between"):
        chains = PMMH(build, dist.Normal(0.5, 0.3), 4)(READINGS, num_draws=60, warmup=20)
    assert chains.draws.abs().max() < 1 and chains.log_likelihood.isfinite().all()


@pytest.mark.parametrize("problem", ["Nile", "outbreak"])
def test_iterated_filtering_reaches_the_maximum(problem, calls):
    example = maximum_likelihood
    build, prior, y, exact, top = {
        "Nile": (
            example.nile_filter,
            example.NILE_PRIOR,
            example.NILE,
            example.exact_nile,
            lambda: example.nile_answers()[0],
        ),
        "outbreak": (
            example.outbreak_filter,
            example.OUTBREAK_PRIOR,
            example.REPORTS,
            example.exact_outbreak,
            example.outbreak_maximum,
        ),
    }[problem]
    best = IF2(lambda theta: native(build(theta).model, 300), prior)(y).best
    assert calls["launches"] > 30
    assert -0.01 < top() - exact(*best.values()) < 0.5
