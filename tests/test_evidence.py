"""The worked examples of the homotopy sampler, against their right answers."""

import itertools
import math

import bayes_factors
import pyro.distributions as dist
import pytest
import torch
from checks import assert_mean, assert_unbiased
from gaussian_error import Gaussians
from torch.testing import assert_close

import torch_hsmc as hsmc
from torch_hsmc import moves, schedules

pytestmark = pytest.mark.usefixtures("no_grad")
RUNS = 60
# A few of many replicates may doubt themselves, and these tests judge them all together.
may_doubt = pytest.mark.filterwarnings("ignore:The cloud may not have reached")


def quadrature(log_density, low, high, points=200_001):
    x = torch.linspace(low, high, points, dtype=torch.float64)
    return torch.trapezoid(log_density(x).exp(), x).log()


def sample(base, size=500, runs=RUNS, options=None, **callables):
    path = hsmc.TemperedPath(base.expand((runs,)), **callables)
    return hsmc.HomotopySampler(path, size, **(options or {}))()


def rayleigh():
    return dist.Weibull(0.25 * math.sqrt(2), 2.0)


def rayleigh_likelihood(x):
    return -((x - 0.65) ** 2) / (2 * 0.2**2)


def two_modes(x):
    first = -(x - torch.tensor([-2.0, 2.0])).square().sum(-1) / (2 * 0.5**2)
    return torch.logaddexp(first, -(x - torch.tensor([3.0, 0.0])).square().sum(-1) / 2)


@pytest.mark.parametrize(("stages", "variance"), [(1, 0.5119), (5, 0.1693), (10, 0.0958)])
def test_exact_draws_have_the_formula_s_variance(stages, variance):
    problem, schedule = Gaussians(), schedules.Linear(stages)
    assert schedules.predicted_variance(problem.log_mass, schedule) == pytest.approx(
        variance, abs=1e-4
    )
    result = hsmc.HomotopySampler(problem.path(4000), 200, schedule=schedule, draw=problem.draw)()
    assert_unbiased(result.log_evidence, -1.383647, within=0.005)
    assert_mean(200 * (result.log_evidence + 1.383647).square(), variance, within=0.12 * variance)
    assert (200 * result.standard_error.square()).mean() == pytest.approx(variance, rel=0.1)


def test_the_curve_the_integral_and_the_draws():
    problem = Gaussians()
    result = hsmc.HomotopySampler(problem.path(200), 1000, schedule=schedules.Linear(10))()
    assert_mean(result.log_masses[:, [0, 5, 10]], [0, -0.803395, -1.383647], within=0.005)
    assert_mean(result.thermodynamic, -1.383647, within=0.005)
    assert_mean(result.variance, 0.01, within=2e-4)
    first = problem.log_mass(torch.tensor([0.1, 0.2]))
    assert_mean(result.stage_ess[:, 0], 1000 * (2 * first[0] - first[1]).exp(), within=1)
    assert result.acceptance.shape == (200, 10)


def test_rayleigh():
    options = {"schedule": schedules.Linear(4)}
    result = sample(rayleigh(), options=options, log_likelihood=rayleigh_likelihood)
    assert_mean(result.log_masses[:, [2, 4]].exp(), [0.495250, 0.316317], within=0.01)


def test_bimodal():
    def log_target(x):
        return torch.logaddexp(-0.1 * (x - 3) ** 2, -((x + 2) ** 2))

    result = sample(dist.Normal(3.0, math.sqrt(50)), log_target=log_target)
    exact = math.log(math.sqrt(10 * math.pi) + math.sqrt(math.pi))
    assert_unbiased(result.log_evidence, exact, within=0.02)


def test_two_modes_in_the_plane():
    result = sample(dist.Normal(torch.zeros(2), 1.0).to_event(1), 1000, log_target=two_modes)
    assert_unbiased(result.log_evidence, math.log(2 * math.pi * 1.25), within=0.06)
    assert_mean(result.expectation(lambda x: x[..., 1]), 0.4, within=0.05)


@may_doubt
@pytest.mark.parametrize("alpha", [0.5, 2])
def test_a_narrow_peak(alpha):
    def log_target(x):
        return torch.logaddexp(-((x + 1) ** 2) / 2, 3 - (x - 1) ** 2 / (2 * 0.02**2))

    options = {"schedule": schedules.Power(20, alpha)}
    result = sample(dist.StudentT(3.0), 1000, options=options, log_target=log_target)
    assert_unbiased(result.log_evidence, quadrature(log_target, -10, 10), within=0.04)


def test_a_chi_squared_likelihood_on_the_three_bayesian_paths():
    prior, likelihood = dist.Normal(1.0, 1.5), dist.Chi2(4.0)
    exact = 0.7 + quadrature(lambda x: prior.log_prob(x) + likelihood.log_prob(x), 1e-9, 20)

    def log_likelihood(x):
        return torch.where(x > 0, 0.7 + likelihood.log_prob(x), -math.inf)

    paths = [
        hsmc.TemperedPath(prior.expand((RUNS,)), log_likelihood=log_likelihood),
        hsmc.TemperedPath.from_likelihood(likelihood.expand((RUNS,)), prior, log_mass=0.7),
        hsmc.TemperedPath.from_importance(
            dist.Cauchy(torch.zeros(RUNS), 2.0), prior, log_likelihood
        ),
    ]
    for path in paths:
        assert_unbiased(hsmc.HomotopySampler(path, 500)().log_evidence, exact, within=0.04)


def ising(bits):
    spins = (2 * bits - 1).unflatten(-1, (4, 4))
    return 0.5 * (spins * (spins.roll(1, -1) + spins.roll(1, -2))).sum((-1, -2))


def flip_each(bits, log_density):
    current = log_density(bits)
    for site in range(16):
        flipped = bits.clone()
        flipped[..., site] = 1 - bits[..., site]
        proposed = log_density(flipped)
        accept = torch.rand_like(current) < (proposed - current).sigmoid()
        bits, current = (
            torch.where(accept[..., None], flipped, bits),
            proposed.where(accept, current),
        )
    return bits


@pytest.mark.parametrize("move", ["auto", flip_each])
def test_the_ising_partition_function(move):
    exact = ising(torch.tensor(list(itertools.product([0.0, 1.0], repeat=16)))).logsumexp(0)
    spins = dist.Bernoulli(torch.full((16,), 0.5)).to_event(1)
    callables = {"log_likelihood": ising, "log_base_mass": 16 * math.log(2)}
    result = sample(spins, 500, 60, {"move": move, "max_rounds": 1}, **callables)
    assert_unbiased(result.log_evidence, exact, within=0.2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The cloud may not have reached")  # It has one round only.
def test_many_wells():
    def log_target(z):
        x, y = z[..., :16], z[..., 16:]
        return (-(x**4) + 6 * x**2 + x / 2 - y**2 / 2).sum(-1)

    base = dist.Normal(torch.zeros(32), 1.5).to_event(1)
    result = sample(base, 3000, 24, {"max_rounds": 1}, log_target=log_target)
    assert_unbiased(result.log_evidence, 164.695675, within=0.4)


def test_radiata_pine_and_pima_with_the_defaults(shared_data):
    found = bayes_factors.main(shared_data("radiata-pine.csv"), shared_data("pima-532.csv"))
    print("#", found)
    assert found == pytest.approx([-310.128286, -301.704602, -257.23, -259.86], abs=0.15)


FIXED = {
    "random walk": {"move": moves.RandomWalk(2, step_size=0.15)},
    "MALA": {"move": moves.MALA(1, step_size=0.15)},
    "HMC": {"move": moves.HMC(1, 3, step_size=0.1)},
    "unadjusted": {"move": moves.Unadjusted(0.1)},
    "annealed importance": {"move": moves.MALA(1, step_size=0.15), "ess_threshold": 0},
    "some resampling": {"move": moves.MALA(1, step_size=0.15), "ess_threshold": 0.8},
    "waste-free": {"move": moves.RandomWalk(1, step_size=0.15), "chain_length": 2},
}


@pytest.mark.parametrize("options", FIXED.values(), ids=FIXED)
def test_fixed_schedules_and_moves_are_unbiased_with_four_particles(options):
    path, schedule = Gaussians(size=2).path(20_000), schedules.Linear(4)
    result = hsmc.HomotopySampler(path, 4, schedule=schedule, **options)()
    assert_unbiased(result.log_evidence, 2 * -1.383647, within=0.025)


@pytest.mark.parametrize("move", ["random-walk", "mala", "hmc", "independent", ["mala", "hmc"]])
def test_self_tuning_moves_on_a_badly_scaled_target(move):
    scales = torch.tensor([0.01, 1.0, 0.1])

    def log_target(x):
        return -((x - x.roll(1, -1) / 2 - 1) / scales).square().sum(-1) / 2

    base = dist.Normal(torch.zeros(3), 3.0).to_event(1)
    result = sample(base, 500, 30, {"move": move}, log_target=log_target)
    exact = (math.sqrt(2 * math.pi) * scales).log().sum() - math.log(1 - 1 / 8)
    assert_unbiased(result.log_evidence, exact, within=0.15)
    assert_mean(result.mean, 2.0, within=0.1)


def logistic_problem():
    covariates = torch.randn(40, 2)
    outcomes = dist.Bernoulli(logits=covariates @ torch.tensor([1.0, -0.5])).sample()
    axis = torch.linspace(-8, 8, 401)
    grid = torch.cartesian_prod(axis, axis)
    exact = bayes_factors.logistic(covariates, outcomes)(grid).logsumexp(0) + 2 * math.log(0.04)
    return bayes_factors.logistic(covariates, outcomes, (200,)), exact


def gaussian_problem():
    problem = Gaussians(3.0, 0.3, 4)
    return problem.path(200), problem.log_mass(torch.tensor(1.0))


@may_doubt
@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (gaussian_problem, {}),
        (logistic_problem, {}),
        (gaussian_problem, {"move": moves.RandomWalk(2)}),
        (gaussian_problem, {"ess_threshold": 0, "schedule": schedules.Power(30, 3)}),
        (gaussian_problem, {"chain_length": 5}),
    ],
    ids=["gaussian", "logistic", "slow mixing", "annealed importance", "waste-free"],
)
def test_two_standard_errors_cover_the_truth(problem, options):
    path, exact = problem()
    result = hsmc.HomotopySampler(path, 500, **options)()
    covered = ((result.log_evidence - exact).abs() < 2 * result.standard_error).float().mean()
    ratio = result.standard_error.mean() / result.log_evidence.std()
    print(f"# covered {covered:.3f}, mean standard error over spread {ratio:.2f}")
    assert covered >= 0.88 and 1 / 1.5 < ratio < 1.5


def test_a_plan_reaches_its_error_and_keeps_to_its_budget():
    problem = Gaussians(3.0, 0.3, 4)
    pilot = hsmc.HomotopySampler(problem.path(), 1000, schedule=schedules.Adaptive(0.7))()
    plan = pilot.plan(error=0.08)
    result = hsmc.HomotopySampler(problem.path(150), plan.num_particles, schedule=plan.schedule)()
    assert result.log_evidence.std().item() == pytest.approx(0.08, rel=0.3)
    fractions = result.stage_ess.mean(0) / plan.num_particles
    assert fractions.max() - fractions.min() < 0.05
    plan = pilot.plan(budget=5000)
    assert 4500 < plan.num_stages * plan.num_particles <= 5000


@pytest.mark.parametrize("schedule", [None, schedules.Power(4, 2)])
def test_rejection_gives_exact_draws_and_the_survival_fraction(schedule):
    path = hsmc.TemperedPath(rayleigh().expand((200,)), log_likelihood=rayleigh_likelihood)
    result = hsmc.rejection_sample(path, 500, math.log(2), schedule=schedule)
    assert_mean(result.survival[:, -1], 0.316317 / 2, within=0.01)
    assert_unbiased(result.log_evidence, math.log(0.316317), within=0.05)
    first = quadrature(lambda x: rayleigh().log_prob(x) + rayleigh_likelihood(x) + x.log(), 1e-9, 3)
    assert_mean(result.mean, first.exp() / 0.316317, within=0.01)
    assert (result.alive[..., 1:] <= result.alive[..., :-1]).all()
    halfway = hsmc.rejection_sample(path, 500, 0.0, schedule=schedules.Linear(2))
    assert_mean(halfway.survival[:, 1], 0.495250, within=0.01)


def test_rejection_refuses_a_broken_bound_and_reports_no_survivors():
    unbounded = hsmc.TemperedPath(
        dist.Normal(torch.zeros(2), 1.0).to_event(1), log_target=two_modes
    )
    with pytest.raises(ValueError, match=r"broken.*unbounded"):
        hsmc.rejection_sample(unbounded, 1000, 50.0)
    path = hsmc.TemperedPath(rayleigh(), log_likelihood=rayleigh_likelihood)
    with pytest.raises(ValueError, match="broken"):
        hsmc.rejection_sample(path, 100, -0.1)
    with pytest.warns(hsmc.InferenceWarning, match="zero weight"):
        assert hsmc.rejection_sample(path, 100, 30.0).log_evidence == -math.inf


def test_schedules_give_their_values():
    assert_close(schedules.Linear(4)(), torch.tensor([0, 0.25, 0.5, 0.75, 1]))
    assert_close(schedules.Power(2, 3)(), torch.tensor([0, 0.125, 1]))
    assert_close(schedules.Function(2, lambda s: s.sqrt())(), torch.tensor([0, 0.5**0.5, 1]))
    assert_close(schedules.Learned(4)(), schedules.Linear(4)())
    for bad in ([0, 0.5], [0.1, 1], [0, 0.6, 0.4, 1], [0, math.nan, 1]):
        with pytest.raises(ValueError, match="schedule"):
            schedules.Explicit(bad)
