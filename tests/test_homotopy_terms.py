"""Terms of the homotopy that a Gaussian problem with default settings never shows."""

import pyro.distributions as dist
import pytest
import torch
from checks import assert_mean, assert_unbiased
from zoo import grid_filter

import torch_hsmc as hsmc
from torch_hsmc import moves, schedules
from torch_hsmc.homotopy.sampler import training_run


class Rate(hsmc.StateSpaceModel):
    def initial(self, ctx):
        return dist.Gamma(8.0, 1.0)

    def transition(self, x, ctx):
        return dist.Gamma(10.0, 10 / x)

    def observation(self, x, ctx):
        return dist.Poisson(x)


@torch.no_grad()
def test_a_widened_start_on_a_positive_state():
    y = torch.tensor([7.0, 11.0, 9.0])
    log_z, means = grid_filter(Rate(), y, 0.05, 40)
    result = hsmc.HomotopyFilter(Rate(), 200, widen=2.0)(y.expand(60, 3))
    assert_unbiased(result.log_evidence, log_z, within=0.08)
    assert_mean(result.mean, means, within=0.15)


def test_the_bound_s_gradient_in_the_base():
    def bound(centre, h):
        """From N(centre, 1) to exp(−2x²), where every stage is Gaussian."""
        now, precision = h[:-1], 1 + 3 * h[:-1]
        mean = (1 - now) * centre / precision
        gain = -2 * (mean**2 + 1 / precision) + ((mean - centre) ** 2 + 1 / precision) / 2
        return (h.diff() * gain).sum()

    centre, h = torch.ones(100, requires_grad=True), torch.tensor([0, 0.3, 0.7, 1])
    path = hsmc.TemperedPath(lambda: dist.Normal(centre, 1.0), log_target=lambda x: -2 * x**2)
    sampler = hsmc.HomotopySampler(path, 1000, schedule=h)
    result = training_run(sampler, learn_base=True)
    (found,) = torch.autograd.grad(result.bound.sum(), centre)
    assert_mean(found, torch.func.grad(bound)(torch.tensor(1.0), h), within=0.05)


@torch.no_grad()
def test_the_standard_error_counts_the_weights_of_unadjusted_moves():
    # The likelihood is nearly flat, so that the moves cause nearly all of the error.
    path = hsmc.TemperedPath(dist.Normal(torch.zeros(400), 1.0), log_likelihood=lambda x: x / 100)
    options = {"schedule": schedules.Linear(1), "move": moves.Unadjusted(0.8)}
    result = hsmc.HomotopySampler(path, 500, **options)()
    error = result.log_evidence - 0.01**2 / 2
    assert_mean(error.square() / result.standard_error.square().mean(), 1.0, within=0.45)


def test_sizes_beyond_memory_are_refused():
    path = hsmc.TemperedPath(dist.Normal(0.0, 1.0), log_likelihood=lambda x: -(x**2))
    with pytest.raises(ValueError, match=r"num_particles=10000000000000 .* memory"):
        hsmc.HomotopySampler(path, 10**13)()
    with pytest.raises(ValueError, match=r"num_particles=10000000000000 .* memory"):
        hsmc.rejection_sample(path, 10**13, 0.0)
