"""Huge negative numbers that stand for −inf, and stages too long to integrate over."""

import math

import pyro.distributions as dist
import pytest
import torch
from checks import assert_mean, assert_unbiased
from gaussian_error import Gaussians
from scipy import stats

import torch_hsmc as hsmc
from torch_hsmc import schedules

pytestmark = pytest.mark.usefixtures("no_grad")


def truncated(sentinel, dtype=torch.float32, edge=0.0, runs=40, form="log_likelihood"):
    def log_density(x):
        return torch.where(x > edge, (-2 if form == "log_likelihood" else -2.5) * x**2, sentinel)

    base = dist.Normal(torch.zeros(runs, dtype=dtype), 1.0)
    exact = stats.norm.logsf(edge * 5**0.5) - math.log(5) / 2
    exact += 0 if form == "log_likelihood" else math.log(2 * math.pi) / 2
    return hsmc.TemperedPath(base, **{form: log_density}), exact


@pytest.mark.parametrize("schedule", [None, schedules.Power(6, 2)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("sentinel", "form"), [(-1e6, "log_target"), (-1e16, "log_likelihood"), (None, "log_target")]
)
def test_every_estimate_is_that_of_minus_infinity(sentinel, form, dtype, schedule):
    path, exact = truncated(sentinel or torch.finfo(dtype).min, dtype, 0.3, form=form)
    result = hsmc.HomotopySampler(path, 300, schedule=schedule)()
    assert_unbiased(result.log_evidence, exact, within=0.1)
    assert_unbiased(result.thermodynamic, exact, within=0.1)
    assert ((result.bound - result.log_evidence).abs() < 0.4).all()
    assert 0.6 < result.standard_error.mean() / result.log_evidence.std() < 1.6


@pytest.mark.parametrize("sentinel", [-1e30, -math.inf])
def test_a_plan_gives_its_error_where_most_of_the_base_is_dead(sentinel):
    pilot = hsmc.HomotopySampler(truncated(sentinel, edge=1.5, runs=1)[0], 4000)()
    plan, (path, exact) = pilot.plan(error=0.15), truncated(sentinel, edge=1.5, runs=300)
    result = hsmc.HomotopySampler(path, plan.num_particles, schedule=plan.schedule)()
    assert_mean((result.log_evidence - exact).square(), 0.15**2, within=0.015)


def test_unadjusted_moves_do_not_step_onto_a_sentinel():
    path, exact = truncated(-1e10)
    options = {"schedule": schedules.Linear(4), "move": hsmc.moves.Unadjusted(0.4)}
    assert_unbiased(hsmc.HomotopySampler(path, 500, **options)().log_evidence, exact, within=0.1)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_a_few_particles_are_enough_to_run(size):
    result = hsmc.HomotopySampler(Gaussians().path(), size, schedule=[0, 1])()
    assert result.thermodynamic.isfinite()


def test_sentinels_everywhere_are_an_extinction():
    with pytest.warns(hsmc.InferenceWarning, match="zero weight"):
        result = hsmc.HomotopySampler(truncated(-1e16, edge=9.0)[0], 50)()
    assert result.log_evidence.isneginf().all() and result.thermodynamic.isneginf().all()


def test_the_integral_over_stages_that_are_far_too_long():
    problem = Gaussians(1.0, 0.02)
    result = hsmc.HomotopySampler(problem.path(60), 2000, schedule=schedules.Linear(3))()
    assert_unbiased(result.thermodynamic, problem.log_mass(torch.tensor(1.0)), within=0.1)
