"""What only saves time must change no number."""

import contextlib

import pyro.distributions as dist
import pytest
import torch
from pyro.distributions.distribution import COERCIONS
from zoo import Parts, Pulled, Scalar, Y

import torch_hsmc as hsmc
from torch_hsmc.core.constants import constant
from torch_hsmc.engines import loop
from torch_hsmc.laws.normal import building_quickly

CALLS = {
    "scale": lambda x: dist.Normal(x, 0.3),
    "loc": lambda x: dist.Normal(-1, x),
    "tensors": lambda x: dist.Normal(x, x.sum()),
    "numbers": lambda x: dist.Normal(0.0, 2.0),
    "named": lambda x: dist.Normal(x, scale=0.3),
    "unchecked": lambda x: dist.Normal(x, 0.3, False),
    "another kind": lambda x: dist.Laplace(x, 0.3),
}


@pytest.mark.parametrize("build", CALLS.values(), ids=CALLS)
def test_a_distribution_that_is_built_quickly_is_the_one_that_pyro_builds(build):
    tensors = [torch.rand(3, 2), torch.rand(3, 2).double(), torch.rand(2), torch.rand(())] * 2
    with building_quickly():
        built = list(map(build, tensors))
    for ours, own in zip(built, map(build, tensors), strict=True):
        assert type(ours) is type(own)
        torch.testing.assert_close(vars(ours), vars(own), atol=0, rtol=0)


def test_a_constant_that_is_changed_in_place_stays_with_its_distribution():
    with building_quickly():
        first, second = (dist.Normal(torch.zeros(()), 0.5) for _ in range(2))
        first.scale *= 2
        third = dist.Normal(torch.zeros(()), 0.5)
    assert [first.scale, second.scale, third.scale] == [1.0, 0.5, 0.5]


def test_a_kept_constant_escapes_neither_a_transform_nor_inference_mode():
    def cubic(x, factor):
        return constant(x, torch.full, (), factor) * x**3

    x, grad = torch.ones((), requires_grad=True, device="cpu"), torch.func.grad
    assert [grad(grad(cubic))(x, 0.25), grad(cubic)(x, 0.25)] == [1.5, 0.75]
    with torch.inference_mode():
        cubic(x, 0.5)
    assert torch.autograd.grad(cubic(x, 0.5), x) == (1.5,)
    assert constant(x, torch.full, (), 0.1) is constant(x, torch.full, (), 0.1)
    assert constant(x.double(), torch.full, (), 0.1).item() == 0.1


def test_pyro_is_left_as_it_was_found_when_a_model_raises():
    class Raises(Scalar):
        def transition(self, x, ctx):
            if ctx.t == 3:
                raise KeyError("the model's own")
            return super().transition(x, ctx)

    with pytest.raises(KeyError, match="own"):
        hsmc.ParticleFilter(Raises(), 4)(Y)
    assert not COERCIONS


def test_a_run_has_the_same_digits_when_pyro_builds_its_distributions(monkeypatch):
    model, runs = Scalar(), []
    for context in (building_quickly, contextlib.nullcontext):
        monkeypatch.setattr(loop, "building_quickly", context)
        torch.manual_seed(0)
        result = hsmc.ParticleFilter(model, 20, proposal=Pulled(), checkpoint=2)(Y)
        runs.append((result.mean, torch.autograd.grad(result.log_evidence, model.a)))
    torch.testing.assert_close(*runs, atol=0, rtol=0)


@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("size", [8, 5000])
def test_leaving_out_the_moments_keeps_the_rest_and_saves_memory(compile, size, traced):
    model, runs, saved = Scalar(), [], []
    for moments in (True, False):
        torch.manual_seed(0)
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x, sizes=sizes: sizes.append(x.numel()) or x, lambda x: x
        ):
            result = hsmc.ParticleFilter(model, size, compile=compile)(Y, moments=moments)
        gradient = torch.autograd.grad(result.log_evidence, model.a)
        runs.append((result.log_factors, result.ess, result.state.mean, gradient))
        saved.append(sum(sizes))
    torch.testing.assert_close(*runs)
    assert result.mean is None and result.variance is None and "mean" not in repr(result)
    assert saved[1] < saved[0]


def test_a_result_without_moments_says_so_when_plotted():
    model = Parts()
    result = hsmc.ParticleFilter(model, 8)(model.simulate(3)[1], moments=False)
    with pytest.raises(ValueError, match="moments=False"):
        hsmc.plot.bands(result)


def test_inference_mode_gives_the_same_run_and_leaves_the_filter_trainable():
    model, runs = Scalar(), []
    pf = hsmc.ParticleFilter(model, 20, proposal=hsmc.proposals.Neural(model))
    for mode in (torch.inference_mode, torch.enable_grad):
        torch.manual_seed(0)
        with mode():
            runs.append(pf(Y).log_evidence)
    torch.testing.assert_close(*runs)
    runs[1].backward()
    assert any(parameter.grad.any() for parameter in pf.proposal.parameters())


def test_the_result_of_a_short_run_may_be_changed_in_place():
    model, gradients = Scalar(), []
    for divide in (torch.div, torch.Tensor.div_):
        torch.manual_seed(0)
        pf = hsmc.ParticleFilter(model, 50)
        share = divide(pf(Y, state=pf(Y).state).ess, 50)
        gradients.append(torch.autograd.grad(share.sum(), model.a))
    torch.testing.assert_close(*gradients)
