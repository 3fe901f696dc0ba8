import math

import pyro.distributions as dist
import pytest
import torch
from checks import assert_mean, assert_unbiased
from torch.testing import assert_close
from zoo import SERIES, Chain, Parts, Pulled, Scalar, Y, persistent, vector_model

import torch_hsmc as hsmc
from torch_hsmc import moves, schedules

FORMS = {
    "ancestors": {},
    "mixture": {"mixture": True},
    "proposal": {"proposal": Pulled()},
    "widened": {"widen": 3.0},
    "widened mixture": {"widen": 3.0, "mixture": True},
}
each_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


@each_form
@torch.no_grad()
def test_fixed_schedules_and_moves_are_unbiased(form):
    model, y = Scalar(), torch.tensor([0.3, -1.2, math.nan, 1.9])
    move = moves.RandomWalk(2, step_size=1.0)
    hf = hsmc.HomotopyFilter(model, 8, schedule=schedules.Linear(3), move=move, **form)
    exact = model.exact().kalman(y).log_evidence
    assert_unbiased(hf(y.expand(8000, -1)).log_evidence, exact, within=0.06)


@each_form
def test_the_defaults_match_kalman_in_value_and_gradient(form):
    model, y = persistent(150), SERIES[:5]
    result, exact = hsmc.HomotopyFilter(model, 120, **form)(y), model.exact().kalman(y)
    assert_unbiased(result.log_evidence, exact.log_evidence[0], within=0.2)
    assert_mean(result.mean, exact.mean[0], within=0.05)
    assert_mean(result.variance, exact.variance[0], within=0.05)
    found, right = (torch.autograd.grad(r.log_evidence.sum(), model.a)[0] for r in (result, exact))
    assert_mean(found, right[0], within=0.8)


@torch.no_grad()
@pytest.mark.slow
def test_thirty_two_dimensions():
    eye = torch.eye(32)
    model = hsmc.models.LinearGaussian(eye / 2, eye, eye, 0.09 * eye, torch.zeros(32), eye)
    y = model.simulate(20)[1]
    error = hsmc.HomotopyFilter(model, 500)(y).log_evidence - model.kalman(y).log_evidence
    print(f"# error {error:.2f}")
    assert error.abs() < 3


@torch.no_grad()
def test_dict_discrete_and_ragged_series():
    hf, y = hsmc.HomotopyFilter(Parts(), 100), torch.tensor(Y)
    exact = Parts().exact().kalman(y.expand(2, 6)[..., None], [2, 4]).log_evidence
    assert_unbiased(hf(y.expand(60, 2, 6), lengths=[2, 4]).log_evidence, exact, within=0.15)
    counts = torch.tensor([0, 4, 6, 1])
    result = hsmc.HomotopyFilter(Chain(), 100)(counts.expand(100, 4))
    assert_unbiased(result.log_evidence, Chain().enumerate(counts)[1].logsumexp(0), within=0.12)


@torch.no_grad()
def test_memory_follows_the_moved_state_from_a_known_start():
    class Remembers(hsmc.StateSpaceModel):
        def initial(self, ctx):
            return {"x": dist.Delta(torch.tensor(0.0)), "total": dist.Delta(torch.tensor(0.0))}

        def transition(self, x, ctx):
            return {
                "x": dist.Normal(0.0, 1.0),
                "total": lambda new: dist.Delta(x["total"] + new["x"]),
            }

        def observation(self, x, ctx):
            return dist.Normal(x["total"], 0.5)

    exact = Scalar(1.0, 1.0, 1.0, 0.5, 0.0, 1e-6).exact().kalman(Y[:4])
    result = hsmc.HomotopyFilter(Remembers(), 200)(torch.tensor(Y[:4]).expand(60, 4))
    assert_unbiased(result.log_evidence, exact.log_evidence, within=0.15)
    assert_mean(result.mean["total"], exact.mean, within=0.03)
    with pytest.raises(ValueError, match="deterministic memory"):
        hsmc.HomotopyFilter(Remembers(), 8, mixture=True)(Y)


@pytest.mark.parametrize("t", [0, -1])
@torch.no_grad()
def test_the_posterior_density_is_normalised_and_right(t):
    model, x = Scalar(), torch.linspace(-5, 5, 101)
    hf = hsmc.HomotopyFilter(model, 300)
    density = hf.log_posterior(hf(torch.tensor(Y[:3]).expand(40, 3), history=True), x, t).exp().T
    exact = model.exact().kalman(Y[:3])
    assert_mean(torch.trapezoid(density, x), 1.0, within=0.06)
    right = dist.Normal(exact.mean[t], exact.variance[t].sqrt()).log_prob(x).exp()
    assert_mean(density[:, 45:75:5], right[45:75:5], within=0.04)


def test_stepping_repeats_the_whole_run_in_inference_mode_too():
    model = vector_model()
    hf, y = hsmc.HomotopyFilter(model, 20, move="mala"), model.simulate(3)[1]
    torch.manual_seed(1)
    whole = hf(y)
    torch.manual_seed(1)
    with torch.inference_mode():
        state = hf.start()
        for row in y.clone():
            state = hf.step(state, row)
    assert_close(state.log_evidence, whole.log_evidence.detach(), atol=1e-3, rtol=0)


def test_nan_is_named():
    model = Scalar()
    model.observation = lambda x, ctx: dist.Normal(x, 1.5 - ctx.t)
    with pytest.raises(hsmc.NumericalError, match=r"step 2, .*model\.observation"):
        hsmc.HomotopyFilter(model, 8)(Y)


@torch.no_grad()
def test_the_compiled_stage(traced):
    model, move = Scalar(), moves.RandomWalk(1, step_size=1.0)
    hf = hsmc.HomotopyFilter(model, 8, schedule=schedules.Linear(3), move=move, compile=True)
    result = hf(torch.tensor(Y[:4]).expand(4000, -1))
    assert_unbiased(result.log_evidence, model.exact().kalman(Y[:4]).log_evidence, within=0.06)


def test_a_proposal_that_rests_on_the_model_leaves_the_model_s_gradient_alone():
    model = Scalar(torch.full((100,), 0.69), m0=2.0)
    hf, y = (
        hsmc.HomotopyFilter(model, 400, schedule=[0, 1], proposal=hsmc.proposals.Neural(model)),
        [2.0, 2.5],
    )
    found, right = (
        torch.autograd.grad(r.log_evidence.sum(), model.a)[0]
        for r in (hf(y), model.exact().kalman(y))
    )
    assert_mean(found, right[0], within=0.1)


@torch.no_grad()
def test_draws_of_a_proposal_outside_the_support_have_no_weight():
    model, proposal = Scalar(), Pulled()
    model.initial, model.transition = (
        lambda ctx: dist.Gamma(2.0, 1.0),
        lambda x, ctx: dist.Gamma(2.0, 1 / x),
    )
    model.observation, proposal.initial = (
        lambda x, ctx: dist.Poisson(x),
        lambda y, ctx: dist.Normal(1.0, 2.0),
    )
    hf = hsmc.HomotopyFilter(model, 100, proposal=proposal)
    assert_unbiased(hf(torch.ones(1).expand(200, 1)).log_evidence, math.log(1 / 4), within=0.05)
