import math
import warnings

import pyro.distributions as dist
import pytest
import torch
from checks import assert_mean, assert_unbiased
from zoo import Chain, Parts, Pulled, Scalar, Y, vector_model

import torch_hsmc as hsmc


def test_the_loop_is_compiled_once_for_every_length_and_follows_the_seed():
    model = Scalar()
    pf, y = hsmc.ParticleFilter(model, 300, compile=True), model.simulate(300)[1].expand(40, -1)
    with torch.no_grad():
        pf(y[:, :5])
        model.a -= 0.3
        with torch.compiler.set_stance("fail_on_recompile"):
            results = []
            for seed in (1, 1, 2):
                torch.manual_seed(seed)
                results.append(pf(y))
        exact, eager = model.exact().kalman(y[0]), hsmc.ParticleFilter(model, 300)(y)
    assert torch.equal(results[0].mean, results[1].mean)
    assert not torch.equal(results[0].mean, results[2].mean)
    # Noise that repeated from step to step would not average out over time.
    errors = [result.mean - exact.mean for result in (results[0], eager)]
    assert_mean((errors[0] - errors[1]).mean(-1), 0.0, within=0.006)
    assert_mean((errors[0].square() - errors[1].square()).mean(-1), 0.0, within=0.002)
    assert torch.distributions.Distribution._validate_args


def test_the_compiled_step_has_the_exact_gradient_and_survives_an_optimiser_step():
    model = Scalar(torch.full((400,), 0.69))
    options = {"proposal": Pulled(), "gradient": "stop-gradient", "compile": True}
    pf, optimiser = hsmc.ParticleFilter(model, 200, **options), torch.optim.SGD([model.a], 0.01)
    pf(Y).log_evidence.sum().backward()
    (exact,) = torch.autograd.grad(model.exact().kalman(Y).log_evidence[0], model.a)
    assert_mean(model.a.grad, exact[0], within=0.1)
    optimiser.step()
    with torch.compiler.set_stance("fail_on_recompile"):
        pf(Y + Y).log_evidence.sum().backward()


@pytest.mark.parametrize("kind", ["vector", "dict", "discrete"])
@torch.no_grad()
def test_other_states_with_gaps_and_padding(kind):
    model = {"vector": vector_model, "dict": Parts, "discrete": Chain}[kind]()
    y = model.simulate(5)[1].float()
    if kind == "discrete":
        exact = model.enumerate(y[:4])[1].logsumexp(0)
    else:
        y.view(-1)[2] = math.nan
        linear = model if kind == "vector" else model.exact()
        exact = linear.kalman(y[:4].reshape(4, -1)).log_evidence
    pf = hsmc.ParticleFilter(model, 100, compile=True)
    result = pf(y.expand(500, *y.shape), lengths=4)
    assert_unbiased(result.log_evidence, exact)


@torch.no_grad()
def test_compiled_faults_are_named():
    class Fails(Scalar):
        def observation(self, x, ctx):
            return dist.Normal(x, 2.5 - ctx.t)

    with pytest.raises(hsmc.NumericalError, match=r"step 3, .*model\.observation"):
        hsmc.ParticleFilter(Fails(), 8, compile=True)(Y)


@pytest.mark.parametrize("gradients", [False, True])
def test_a_model_that_cannot_compile_runs_eagerly_with_one_warning(gradients):
    class Branches(Scalar):
        def transition(self, x, ctx):
            return super().transition(x if x.abs().max() < 1e6 else 0 * x, ctx)

    pf, y = hsmc.ParticleFilter(Branches(), 16, compile=True), torch.tensor(Y).expand(1000, -1)
    with warnings.catch_warnings(record=True) as caught, torch.set_grad_enabled(gradients):
        warnings.simplefilter("always")
        runs = torch.cat([pf(y).log_evidence for _ in range(2)])
    assert [w.category for w in caught].count(hsmc.InferenceWarning) == 1
    assert_unbiased(runs, Scalar().exact().kalman(Y).log_evidence)
