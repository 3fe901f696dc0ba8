"""Gradients that an estimator would miss are right, or are refused with the cause."""

import math

import pyro.distributions as dist
import pytest
import torch
from checks import assert_mean
from zoo import Scalar, model_of

import torch_hsmc as hsmc
from torch_hsmc import proposals

t = torch.tensor
Y = t([0.0, 1.0, 2.2])


def slope(pf, y, parameter, **data):
    return torch.autograd.grad(pf(y, **data).log_evidence.sum(), parameter)[0]


def stepping(law):
    return model_of(lambda: dist.Normal(0.0, 1.0), law, lambda x: dist.Normal(x, 0.5))


def exact_slope(noise):
    """d log Z / dw at w = 1 when x_t = x + w·u, by quadrature over u in (−1, 1)."""
    w = torch.ones((), dtype=torch.float64, requires_grad=True)
    u = (torch.arange(200).double() + 0.5) / 100 - 1
    x = torch.linspace(-5, 5, 101).double()[:, None, None]
    paths = torch.broadcast_tensors(x, x + w * u[:, None], x + w * (u[:, None] + u))
    log_joint = dist.Normal(torch.stack(paths, -1), 0.5).log_prob(Y).sum(-1) - x**2 / 2
    log_joint = log_joint + noise.log_prob(u) + noise.log_prob(u)[:, None]
    return torch.autograd.grad(log_joint.logsumexp((0, 1, 2)), w)[0]


class Wide(proposals.Proposal):
    def transition(self, x, y, ctx):
        return dist.Normal(x, 1.0)


BY_DENSITY = {
    "marginal": lambda m: hsmc.ParticleFilter(m, 100, gradient="marginal"),
    "move": lambda m: hsmc.ParticleFilter(m, 300, move="auto"),
    "homotopy": lambda m: hsmc.HomotopyFilter(m, 200, schedule=[0, 0.3, 1]),
    "proposal": lambda m: hsmc.ParticleFilter(m, 300, proposal=Wide(), gradient="stop-gradient"),
}


@pytest.mark.parametrize("name", BY_DENSITY)
def test_a_bound_that_moves_is_refused_and_other_gradients_are_not(name):
    w, noise = torch.ones(2, requires_grad=True), torch.ones(2, requires_grad=True)
    model = model_of(
        lambda: dist.Normal(0.0, 1.0),
        lambda x: dist.Uniform(x - w, x + w),
        lambda x: dist.Normal(x, noise),
    )
    with pytest.raises(ValueError, match="support of a Uniform moves"):
        slope(BY_DENSITY[name](model), Y, w)
    assert slope(BY_DENSITY[name](model), Y, noise).any()


@pytest.mark.parametrize("name", BY_DENSITY)
def test_a_density_that_vanishes_at_its_moving_bound_has_the_right_gradient(name):
    w = torch.ones(400 if name == "proposal" else 60, requires_grad=True)
    found = slope(
        BY_DENSITY[name](stepping(lambda x: dist.AffineBeta(4.0, 4.0, x - w, 2 * w))), Y, w
    )
    exact = exact_slope(dist.AffineBeta(4.0, 4.0, -1.0, 2.0))
    assert_mean(found, exact, within=0.15 * exact * (3 if name == "marginal" else 2))


@pytest.mark.parametrize(
    "proposal", [lambda m: None, proposals.Neural], ids=["bootstrap", "neural"]
)
def test_a_draw_that_moves_with_its_bound_has_the_right_gradient(proposal):
    w = torch.ones(100, requires_grad=True)
    model = stepping(lambda x: dist.Uniform(x - w, x + w))
    pf = hsmc.ParticleFilter(model, 500, proposal=proposal(model), gradient="stop-gradient")
    assert_mean(slope(pf, Y, w), exact_slope(dist.Uniform(-1.0, 1.0)), within=0.15)


@pytest.mark.parametrize(
    "observation",
    [
        lambda x, w: dist.Uniform(x - 3 * w, x + 3 * w),
        lambda x, w: dist.Pareto(w * x.sigmoid(), 2.0),
        lambda x, w: dist.TransformedDistribution(
            dist.Exponential(1.0), [dist.transforms.AffineTransform(x - w, 1.0)]
        ),
    ],
)
def test_a_moving_bound_of_the_observation_warns(observation):
    w = torch.ones((), requires_grad=True)
    model = model_of(
        lambda: dist.Normal(0.0, 1.0), lambda x: dist.Normal(x, 1.0), lambda x: observation(x, w)
    )
    with pytest.warns(hsmc.InferenceWarning, match="moves with a parameter"):
        slope(hsmc.ParticleFilter(model, 100), t([1.0, 2.0]), w)


@pytest.mark.parametrize("options", [{}, {"gradient": "stop-gradient", "proposal": Wide()}])
def test_an_observation_bounded_about_the_state_has_the_right_gradient(options):
    """Each draw's own derivative is 0 here: all of the gradient is flux through the bounds."""
    a = torch.full((80,), 0.5, requires_grad=True)
    model = model_of(
        lambda: dist.Normal(1.0, 1.0),
        lambda x: dist.Normal(a * x, 1.0),
        lambda x: dist.Uniform(x - 1, x + 1),
    )
    twin, x = t(0.5, requires_grad=True), torch.linspace(0.5, 2.5, 401)
    later = dist.Normal(twin * x, 1.0)
    mass = torch.trapezoid(
        dist.Normal(1.0, 1.0).log_prob(x).exp() * (later.cdf(t(3.0)) - later.cdf(t(1.0)))
    )
    found = slope(hsmc.ParticleFilter(model, 500, **options), t([1.5, 2.0]), a)
    assert_mean(found, torch.autograd.grad(mass.log(), twin)[0], within=0.1)


def test_a_moving_bound_of_a_prior_is_refused():
    top = t(2.0, requires_grad=True)
    path = hsmc.TemperedPath(dist.Uniform(0.0, top), log_likelihood=lambda x: -x)
    with pytest.raises(ValueError, match="moves with a parameter"):
        hsmc.HomotopySampler(path, 100)().log_evidence.backward()


class Leaning(proposals.Proposal):
    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(t(0.1))

    def transition(self, x, y, ctx):
        return dist.Normal(ctx.prior.loc + self.gain * (y - ctx.prior.loc), ctx.prior.scale)


class FromInputs(hsmc.StateSpaceModel):
    def __init__(self, held):
        super().__init__()
        self.held = held

    def initial(self, ctx):
        return dist.Normal(0.5, 1.3)

    def transition(self, x, ctx):
        return dist.Normal((ctx.inputs if self.held is None else self.held()) * x, 0.6)

    def observation(self, x, ctx):
        return dist.Normal(x, 1.0)


@pytest.mark.parametrize("holder", ["closure", "inputs"])
@pytest.mark.parametrize("kind", ["leaning", "recurrent"])
def test_a_proposals_objective_reaches_no_parameter_of_the_model(holder, kind):
    a, y = torch.full((120,), 0.8, requires_grad=True), t([1, 2, 3, 2.5]).expand(120, -1)
    model = FromInputs((lambda: a) if holder == "closure" else None)
    proposal = Leaning() if kind == "leaning" else proposals.Neural(model, hidden=4, recurrent=True)
    data = {"inputs": a[:, None].expand(-1, 4)} if holder == "inputs" else {}
    pf = hsmc.HomotopyFilter(model, 200, proposal=proposal, schedule=[0, 0.4, 1])
    pf(y, **data).log_evidence.sum().backward()
    twin = Scalar(0.8, q=0.6, c=1.0, r=1.0)
    assert_mean(
        a.grad, torch.autograd.grad(twin.exact().kalman(y[0]).log_evidence, twin.a)[0], within=0.5
    )
    assert any(p.grad is not None and p.grad.any() for p in proposal.parameters())


HIDDEN = {
    "poisson": lambda p: dist.Poisson(p).sample(),
    "normal": lambda p: dist.Normal(p, 1.0).sample(),
    "gamma rate": lambda p: dist.Gamma(2.0, p).sample(),
    "laplace": lambda p: dist.Laplace(p, 1.0).sample(),
    "categorical": lambda p: dist.Categorical(torch.stack([p, 1 - p], -1)).sample().float(),
    "bernoulli": torch.bernoulli,
    "threshold": lambda p: (torch.rand_like(p) < p).float(),
}
KEPT = {
    "rsample": lambda p: dist.Gamma(p, p).rsample() + dist.Beta(p, p).rsample(),
    "noise": lambda p: p * torch.randn_like(p).where(torch.rand_like(p) < 0.5, 0.0),
    "another law": lambda p: p * dist.Poisson(2.0).sample(p.shape),
    "dropout": lambda p: torch.nn.functional.dropout(p, 0.5),
}


def drawing_inside(draw, p):
    return model_of(
        lambda: dist.Normal(0.0, 1.0),
        lambda x: dist.Normal(draw(p.expand(x.shape)), 1.0),
        lambda x: dist.Normal(x, 1.0),
    )


@pytest.mark.parametrize("name", HIDDEN)
def test_a_draw_inside_a_transition_warns_of_its_lost_gradient(name):
    p = t(0.4, requires_grad=True)
    result = hsmc.ParticleFilter(drawing_inside(HIDDEN[name], p), 10)(Y)
    with pytest.warns(hsmc.InferenceWarning, match="draw of its own"):
        result.log_evidence.backward()


@pytest.mark.parametrize("name", KEPT)
def test_a_draw_that_keeps_its_gradient_does_not_warn(name):
    p = t(0.4, requires_grad=True)
    assert slope(hsmc.ParticleFilter(drawing_inside(KEPT[name], p), 10), Y, p) != 0


def test_a_draw_that_rests_on_the_state_warns_too():
    a = t(0.4, requires_grad=True)
    model = model_of(
        lambda: dist.Delta(t(1.0)),
        lambda x: dist.Normal(a * x + dist.Poisson(x.abs()).sample(), 1.0),
        lambda x: dist.Normal(x, 1.0),
    )
    with pytest.warns(hsmc.InferenceWarning, match="draw of its own"):
        slope(hsmc.ParticleFilter(model, 10), t([math.nan, 1.0, 2.0]), a)


def test_a_draw_hidden_in_update_is_warned_of():
    chance = t(0.3, requires_grad=True)
    model = stepping(lambda x: dist.Normal(x + chance, 1.0))
    model.update = lambda x, y, ctx: x + torch.bernoulli(chance.expand(x.shape))
    with pytest.warns(hsmc.InferenceWarning, match="draw of its own"):
        slope(hsmc.ParticleFilter(model, 50), Y, chance)
