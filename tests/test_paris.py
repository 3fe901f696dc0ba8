"""The linear-cost score for long series."""

import pyro.distributions as dist
import pytest
import torch
from checks import assert_mean
from zoo import SERIES, Chain, Pulled, persistent

import torch_hsmc as hsmc


def score(model, parameter, y, size, gradient="paris", **options):
    pf = hsmc.ParticleFilter(model, size, gradient=gradient, **options)
    return torch.autograd.grad(pf(y, moments=False).log_evidence.sum(), parameter)[0]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"ess_threshold": 1},
        {"ess_threshold": 0},
        {"proposal": Pulled()},
        {"lookahead": "centre"},
    ],
    ids=str,
)
def test_it_is_the_kalman_score(options):
    model, twin = persistent(80), persistent()
    (exact,) = torch.autograd.grad(twin.exact().kalman(SERIES).log_evidence, twin.a)
    size = 4000 if options.get("ess_threshold") == 0 else 1000
    assert_mean(score(model, model.a, SERIES, size, **options), exact, within=0.5)


def test_regimes_and_counts():
    model, y = Chain(), torch.tensor([0.0, 4, 6, 1])
    (exact,) = torch.autograd.grad(model.enumerate(y)[1].logsumexp(0), model.logits)
    found = [score(model, model.logits, y.expand(4, -1), 500) / 4 for _ in range(15)]
    assert_mean(torch.stack(found), exact, within=0.05)


class Turning(hsmc.StateSpaceModel):
    """An angle whose drift changes with time."""

    def __init__(self, speed):
        super().__init__()
        self.speed = speed

    def initial(self, ctx):
        return dist.VonMises(0.0, 1.0)

    def transition(self, x, ctx):
        return dist.VonMises(x + self.speed * ctx.t * ctx.inputs, 3.0)

    def observation(self, x, ctx):
        return dist.VonMises(x, 2.0)


def test_an_angle_with_covariates_and_ragged_lengths():
    y, pushes = torch.tensor([2.0, 3.0, -2.0, 0.5]), torch.tensor([9.0, 1.0, 0.5, -1.0])
    speed, grid = (
        torch.tensor(0.4, requires_grad=True),
        torch.linspace(-torch.pi, torch.pi, 101)[1:],
    )
    mass, totals = dist.VonMises(0.0, 1.0).log_prob(grid).exp(), []
    for t in range(4):
        if t:
            mass = (
                dist.VonMises(grid + speed * t * pushes[t], 3.0).log_prob(grid[:, None]).exp()
                @ mass
            )
        mass = mass * dist.VonMises(grid, 2.0).log_prob(y[t]).exp()
        totals.append(
            torch.autograd.grad(mass.sum().log(), speed, retain_graph=True, allow_unused=True)[0]
            if t
            else None
        )
    speeds = torch.full((60, 2), 0.4, requires_grad=True)
    pf = hsmc.ParticleFilter(Turning(speeds), 600, gradient="paris")
    (found,) = torch.autograd.grad(pf(y, inputs=pushes, lengths=[4, 3]).log_evidence.sum(), speeds)
    assert_mean(found, torch.stack([totals[3], totals[2]]), within=0.2)


def test_on_a_long_series_it_is_far_steadier_than_stop_gradient():
    """scripts/gradient_estimators.py has the figures at T = 3,000; the gap grows with T."""
    model, twin = persistent(16), persistent()
    y = twin.simulate(400)[1]
    (exact,) = torch.autograd.grad(twin.exact().kalman(y).log_evidence, twin.a)
    found, other = (score(model, model.a, y, 300, name) for name in ("paris", "stop-gradient"))
    assert_mean(found, exact, within=4)
    assert other.std() > 3 * found.std()
