import copy
import math

import pyro.distributions as dist
import pytest
import torch
from checks import assert_unbiased
from torch.testing import assert_close
from zoo import Chain, Driven, Parts, Scalar, Y, model_of, vector_model

import torch_hsmc as hsmc
from torch_hsmc.proposals import Neural


def shaken(proposal, size=0.02):
    with torch.no_grad():
        for parameter in proposal.parameters():
            parameter += size * torch.randn_like(parameter)
    return proposal


def train(pf, batches, lr=0.02):
    optimiser = torch.optim.Adam(pf.proposal.parameters(), lr)
    for y in batches:
        optimiser.zero_grad()
        (-pf(y).log_evidence.mean()).backward()
        optimiser.step()


class Independent(hsmc.StateSpaceModel):
    """Fresh draws from a law, which no observation depends on: the evidence is known."""

    def __init__(self, law):
        super().__init__()
        self.law = law

    def initial(self, ctx):
        return self.law()

    def transition(self, x, ctx):
        return self.law()

    def observation(self, x, ctx):
        return dist.Normal(0.0, 1.0)


LAWS = {
    "positive": lambda: dist.Gamma(3.0, 2.0),
    "interval": lambda: dist.Uniform(torch.tensor([-1.0, 2.0]), 3.0).to_event(1),
    "simplex": lambda: dist.Dirichlet(torch.tensor([2.0, 3.0, 4.0])),
    "heavy": lambda: dist.Cauchy(5.0, 0.1),
    "matrix": lambda: dist.LogNormal(torch.zeros(2, 2), 0.5).to_event(2),
    "mixed": lambda: {"k": dist.Bernoulli(0.3), "x": lambda new: dist.Beta(2 + new["k"], 2.0)},
}


@pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)
@torch.no_grad()
def test_it_starts_as_the_bootstrap_and_keeps_the_support(law):
    model, y = Independent(law), torch.zeros(2).expand(1000, 2)
    pf, exact = hsmc.ParticleFilter(model, 30, proposal=Neural(model)), -math.log(2 * math.pi)
    assert_close(pf(y).ess, torch.full((1000, 2), 30.0), atol=0.01, rtol=0)
    shaken(pf.proposal)
    result = pf(y)
    assert result.ess.mean() < 29.99 and result.log_weights.isfinite().all()
    assert_unbiased(result.log_evidence, exact, within=0.03)


@pytest.mark.parametrize("options", [{}, {"recurrent": True}, {"future": True}], ids=str)
@torch.no_grad()
def test_any_weights_leave_the_evidence_unbiased(options):
    model, y = Parts(), torch.tensor([0.3, math.nan, 1.9, 0.4])
    pf = hsmc.ParticleFilter(model, 16, proposal=shaken(Neural(model, hidden=8, **options)))
    exact = model.exact().kalman(y[:, None]).log_evidence
    assert_unbiased(pf(y.expand(3000, -1)).log_evidence, exact)


def test_the_future_of_a_padded_series_ends_with_it():
    proposal = Neural(Scalar(), future=True)
    y, seen = torch.randn(6, 2), torch.arange(6)[:, None] < torch.tensor([3, 6])
    both = proposal.encode(y, seen, None)
    assert_close(both[:3, 0], proposal.encode(y[:3, 0], seen[:3, 0], None))
    assert not torch.allclose(both[:3, 1], proposal.encode(y[:3, 1], seen[:3, 1], None))


def test_training_does_not_depend_on_the_scale_of_the_data():
    gaps = []
    for scale in (0.001, 1000.0):
        torch.manual_seed(0)
        model = Scalar(q=scale, c=1.0, r=0.1 * scale, m0=3 * scale, s0=scale)
        pf = hsmc.ParticleFilter(model, 8, proposal=Neural(model))
        train(pf, (model.simulate(5, (32,))[1] for _ in range(80)))
        y = model.simulate(10, (200,))[1]
        gaps.append((model.exact().kalman(y).log_evidence - pf(y).log_evidence).mean().item() / 10)
    assert max(gaps) < 0.1


@pytest.mark.slow
def test_a_trained_proposal_nears_kalman_in_five_dimensions():
    model = vector_model(5, 5, noise=0.3)
    pf = hsmc.ParticleFilter(model, 16, proposal=Neural(model))
    train(pf, (model.simulate(8, (16,))[1] for _ in range(300)), lr=0.01)
    y = model.simulate(50, (100,))[1]
    with torch.no_grad():
        gap = (model.kalman(y).log_evidence - pf(y).log_evidence).mean() / 50
    print(f"gap {gap:.4f} nats a step")
    assert gap < 0.1


@torch.no_grad()
def test_the_shift_is_linear_in_an_ordinary_surprise():
    model, x, ctx = Scalar(), torch.zeros(1), hsmc.Context(torch.tensor(1))
    proposal, frame = Neural(model), hsmc.laws.drawing.Frame((1,), x.device, x.dtype)
    proposal.gain[1].weight[0] = 0.25
    ctx = ctx._replace(prior=model.transition(x, ctx), frame=frame)
    location, scale = proposal.units["surprise"].table[1, :, 0]
    for surprise in (-7.9, 0.5, 7.9):
        y = model.observation(ctx.prior.mean, ctx).mean[0] + location + surprise * scale
        assert proposal.transition(x, y, ctx).shift.item() == pytest.approx(surprise, abs=1e-4)


@torch.no_grad()
def test_a_log_link_does_not_make_the_state_overflow():
    model = model_of(
        lambda: dist.Normal(6.0, 1.0),
        lambda x: dist.Normal(6 + 0.8 * (x - 6), 0.6),
        lambda x: dist.Poisson(x.exp()),
    )
    proposal = Neural(model)
    proposal.gain[1].weight[0] = 0.1  # A few steps of training reach this.
    # A count five standard deviations up is hundreds of mean deviations of the surprise.
    y = torch.tensor([6.0, 11, 10, 8]).exp().round()
    result = hsmc.ParticleFilter(model, 32, proposal=proposal)(y, history=True)
    assert result.log_evidence.isfinite() and result.history.particles.abs().max() < 20


def test_a_model_with_covariates_sizes_it_on_first_use():
    pf, inputs = hsmc.ParticleFilter(m := Driven(), 8, proposal=Neural(m)), torch.randn(6, 2)
    fresh = copy.deepcopy(pf)
    pf(Y, inputs)
    shaken(pf.proposal)
    fresh.load_state_dict(pf.state_dict())
    results = []
    for each in (pf, fresh):
        torch.manual_seed(1)
        results.append(each(Y, inputs).log_evidence)
    assert_close(*results)
    assert fresh.proposal.model is fresh.model


def test_a_discrete_state_is_refused():
    with pytest.raises(ValueError, match="continuous"):
        Neural(Chain())


def test_a_shifted_bounded_part_is_left_to_the_model():
    shifted = dist.TransformedDistribution(
        dist.Exponential(1.0), [dist.transforms.AffineTransform(2.0, 1.0)]
    )
    model = Independent(lambda: {"edge": shifted, "free": dist.Normal(0.0, 1.0)})
    assert Neural(model).sizes == {"free": 1}
