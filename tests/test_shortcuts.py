"""What only saves time must change no number."""

import pytest
import torch
from zoo import Parts, Scalar, Y

import torch_hsmc as hsmc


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
