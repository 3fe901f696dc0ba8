"""Bad data, bad models and awkward supports."""

import math
import subprocess
import sys

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from checks import assert_mean, assert_unbiased
from torch.testing import assert_close
from zoo import Chain, Driven, Pulled, Scalar, Y, vector_model

import torch_hsmc as hsmc
from torch_hsmc.laws.densities import log_prob


def run(model, y, num_particles=8, **call):
    torch.manual_seed(0)
    return hsmc.ParticleFilter(model, num_particles)(y, **call)


def replaced(model, **methods):
    for name, method in methods.items():
        setattr(model, name, method)
    return model


def poison(ctx):
    """NaN at step 3 of series 1, and otherwise 0."""
    return torch.where((ctx.t == 3) & (torch.arange(2) == 1), math.nan, 0.0)


@pytest.mark.parametrize("method", ["transition", "observation"])
@pytest.mark.parametrize("guided", [False, True])
def test_nan_names_the_method_the_step_and_the_series(method, guided):
    model = replaced(Scalar(), **{method: lambda x, ctx: dist.Normal(x + poison(ctx), 1.0)})
    pf = hsmc.ParticleFilter(model, 8, proposal=Pulled() if guided else None)
    with pytest.raises(hsmc.NumericalError, match=rf"step 3 of series 1, .*model\.{method}"):
        pf(Y)


def test_nan_in_the_initial_state_or_the_proposal_is_named():
    with pytest.raises(hsmc.NumericalError, match=r"step 0, .*model\.initial"):
        run(Scalar(m0=math.nan), Y)
    proposal = replaced(Pulled(), transition=lambda x, y, ctx: dist.Normal(x + poison(ctx), 1.0))
    with pytest.raises(hsmc.NumericalError, match=r"step 3 of series 1, .*proposal\.transition"):
        hsmc.ParticleFilter(Scalar(), 8, proposal=proposal)([Y, Y])


def test_nan_is_named_even_if_a_later_draw_raises():
    def transition(x, ctx):
        return {"x": dist.Normal(x["x"] + poison(ctx), 1.0), "coin": dist.Bernoulli(logits=x["x"])}

    model = replaced(
        Scalar(),
        initial=lambda ctx: {"x": dist.Normal(0.0, 1.0), "coin": dist.Bernoulli(0.5)},
        transition=transition,
        observation=lambda x, ctx: dist.Normal(x["x"], 1.0),
    )
    with pytest.raises(hsmc.NumericalError, match="step 3 of series 1"):
        run(model, Y)


def boxed(model):
    return replaced(model, observation=lambda x, ctx: dist.Uniform(x - 2, x + 2))


def test_an_extinct_series_warns_and_spares_the_others():
    model, y = Scalar(), torch.tensor([[0.1, 0.2, 0.3], [0.1, 99.0, 0.3]])
    model.observation = lambda x, ctx: dist.Kumaraswamy(model.a + 0 * x, 1.0)
    with pytest.warns(hsmc.InferenceWarning, match="step 1 of series 1"):
        result = run(model, y, 50)
    assert result.log_evidence[0].isfinite() and result.log_evidence[1] == -math.inf
    (gradient,) = torch.autograd.grad(result.log_evidence[0], model.a)
    assert gradient.item() == pytest.approx(3 / 0.69 + math.log(0.006), rel=1e-5)


def test_particles_that_cannot_explain_an_observation_get_zero_weight():
    result = run(boxed(Scalar(m0=0.0, s0=1.0)), torch.tensor([2.5]).expand(2000, 1), 100)
    inside = dist.Normal(0.0, 1.0).cdf(torch.tensor([0.5, 4.5])).diff().item()
    assert_unbiased(result.log_evidence, math.log(inside / 4), within=0.02)


def test_a_proposal_may_leave_the_state_s_support():
    model = replaced(
        Scalar(),
        initial=lambda ctx: dist.Gamma(2.0, 1.0),
        transition=lambda x, ctx: dist.Gamma(2.0, 1 / x),
        observation=lambda x, ctx: dist.Poisson(x),
    )
    proposal = replaced(Pulled(), initial=lambda y, ctx: dist.Normal(1.0, 2.0))
    result = hsmc.ParticleFilter(model, 50, proposal=proposal)(torch.ones(1).expand(2000, 1))
    assert_unbiased(result.log_evidence, math.log(1 / 4), within=0.03)


@pytest.mark.parametrize(
    ("distribution", "value"),
    [
        (lambda: dist.Categorical(torch.tensor([1.0, 0.0])), 1.0),
        (lambda: dist.Categorical(torch.tensor([0.5, 0.5])), 2.0),
        (lambda: dist.OneHotCategorical(torch.tensor([1.0, 0.0])), [0.0, 1.0]),
        (lambda: dist.Bernoulli(0.0), 1.0),
        (lambda: dist.Binomial(5, 1.0), 4.0),
        (lambda: dist.Binomial(5, 0.5), 6.0),
        (lambda: dist.Poisson(2.0), 0.5),
        (lambda: dist.LogNormal(0.0, 1.0), -1.0),
        (lambda: dist.Dirichlet(torch.ones(2)), [0.7, 0.7]),
        (
            lambda: dist.TransformedDistribution(
                dist.Exponential(1.0), [dist.transforms.AffineTransform(2.0, 1.0)]
            ),
            1.0,
        ),
    ],
)
def test_impossible_values_score_minus_infinity(distribution, value):
    assert log_prob(distribution(), torch.tensor(value)) == -math.inf


def test_missing_and_padded_values_leave_the_gradient_as_without_them():
    def gradient(observation, y, **call):
        model = Scalar()
        model.observation = lambda x, ctx: observation(model.a + 0 * x)
        return torch.autograd.grad(run(model, torch.tensor(y), **call).log_evidence, model.a)

    def beta(a):
        return dist.Beta(a, 2.0)

    def normal(a):
        return dist.Normal(a, a)

    assert_close(gradient(normal, [math.nan, 0.0]), gradient(normal, [0.0]))
    assert_close(gradient(beta, [0.3, -1.0, -1.0], lengths=1), gradient(beta, [0.3]))
    assert_close(gradient(beta, [math.nan, 0.3]), gradient(beta, [0.3]))


def test_padded_covariates_may_be_nan():
    model, inputs = Driven(), torch.randn(6, 2)
    inputs[3:] = math.nan
    gradients = [
        torch.autograd.grad(run(model, Y, inputs=given, lengths=3).log_evidence, model.a)
        for given in (inputs, inputs.nan_to_num(7.0))
    ]
    assert_close(*gradients)


def test_a_partly_missing_observation_needs_marginals():
    model = replaced(vector_model(), observation=lambda x, ctx: dist.Dirichlet(x.exp()))
    assert run(model, [[math.nan, math.nan]]).log_evidence.item() == pytest.approx(0, abs=1e-6)
    with pytest.raises(ValueError, match=r"partly missing.*Dirichlet"):
        run(model, [[0.4, math.nan]])


@pytest.mark.parametrize("size", [3, 5])
@pytest.mark.parametrize("method", ["initial", "transition", "observation"])
def test_a_forgotten_to_event_is_an_error(method, size):
    laws = {
        "initial": lambda ctx: dist.Normal(torch.zeros(3), 1.0),
        "transition": lambda x, ctx: dist.Normal(x, 1.0),
        "observation": lambda x, ctx: dist.Normal(x, 1.0),
    }
    model = replaced(vector_model(3, 3), **{method: laws[method]})
    with pytest.raises(ValueError, match="to_event"):
        run(model, torch.zeros(size, size, 3), size)


def test_equal_sizes_give_the_right_answer():
    model = vector_model(4, 4, noise=4.0)
    y = model.simulate(4, (4,))[1]
    with torch.no_grad():
        runs = [hsmc.ParticleFilter(model, 4)(y).log_evidence for _ in range(150)]
    assert_unbiased(torch.stack(runs), model.kalman(y).log_evidence, within=0.25)


@pytest.mark.parametrize(
    ("model", "call", "message"),
    [
        (Scalar, {"y": torch.zeros(6, 1)}, r"\(6, 1\).*squeeze"),
        (vector_model, {"y": torch.zeros(6, 3)}, r"\(6, 3\).*\(2,\)"),
        (lambda: Scalar(torch.ones(3)), {"y": torch.zeros(6, 3)}, r"\(6, 3\).*\(3,\).*to_event"),
        (Scalar, {"y": []}, "at least one step"),
        (Scalar, {"y": [0.0, math.inf]}, "infinite at step 1"),
        (Scalar, {"y": [[0.0, 1.0], [0.0]], "lengths": 2}, "lengths="),
        (Scalar, {"y": Y, "lengths": 7}, "from 1 to 6"),
        (Scalar, {"y": Y, "lengths": 2.5}, "integers"),
        (Scalar, {"y": [Y, Y], "lengths": [1, 2, 3]}, "one length for each"),
        (Scalar, {"y": Y, "quantiles": [50]}, "fraction"),
        (Scalar, {"y": Y, "expectations": {"total": torch.sum}}, "one value for each particle"),
        (Driven, {"y": Y, "inputs": torch.zeros(5, 2)}, r"\(5, 2\).*\(6,\).*no time axis"),
        (Driven, {"y": Y, "inputs": torch.full((6, 2), math.nan)}, "inputs is NaN"),
        (Driven, {"y": Y}, "model.observation.*no inputs"),
        (Chain, {"y": [2**24 + 1]}, "model.double"),
        (lambda: replaced(Scalar(), transition=lambda x, ctx: x), {"y": Y}, "Delta"),
    ],
)
def test_bad_calls_name_the_cause(model, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        run(model(), **call)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_particles": 0}, "at least 1"),
        ({"num_particles": 1e3}, "integer"),
        ({"ess_threshold": 50}, "fraction"),
        ({"resampler": "sytematic"}, "'systematic'"),
        ({"gradient": "none"}, "'pathwise'"),
        ({"model": Scalar}, "instance"),
        ({"proposal": dist.Normal}, "Proposal"),
    ],
)
def test_bad_options_name_the_cause(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hsmc.ParticleFilter(**{"model": Scalar(), "num_particles": 8, **options})


@pytest.mark.parametrize(
    "convert",
    [
        list,
        np.array,
        pd.Series,
        pd.DataFrame,
        np.ma.masked_invalid,
        lambda y: np.array(y[::-1])[::-1],
        lambda y: pd.Series([1, pd.NA, 3], dtype="Int64"),
        lambda y: [1, None, 3],
    ],
)
def test_numpy_and_pandas(convert):
    y = [1.0, math.nan, 3.0]
    assert_close(run(Scalar(), convert(y)).mean, run(Scalar(), torch.tensor(y)).mean)


def test_float64_comes_from_the_model_or_the_data():
    single, double = torch.tensor(Y), torch.tensor(Y, dtype=torch.float64)
    assert run(Scalar(), single).mean.dtype == torch.float32
    for result in (run(Scalar().double(), single), run(Scalar(), double)):
        assert {result.log_evidence.dtype, result.particles.dtype} == {torch.float64}


def test_the_evidence_of_a_long_series_is_summed_in_float64():
    model = replaced(Scalar(), observation=lambda x, ctx: dist.Normal(0 * x, 1.0))
    with torch.no_grad():
        result = run(model, torch.cat([torch.tensor([4000.0]), torch.zeros(400)]), 2)
    assert result.log_evidence.item() == pytest.approx(-8e6 - 401 * 0.9189385, abs=1)


@pytest.mark.parametrize("validation", [False, True])
def test_global_settings_are_left_alone(validation, monkeypatch):
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", validation)
    run(Scalar(), Y)
    with pytest.raises(hsmc.NumericalError):
        run(Scalar(m0=math.nan), Y)
    assert torch.distributions.Distribution._validate_args is validation


def test_importing_loads_neither_lightning_nor_matplotlib():
    check = "import sys, torch_hsmc; print({'lightning', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", check], text=True).strip() == "set()"


@pytest.mark.parametrize(
    "kind", [dist.Poisson, lambda rate: dist.ZeroInflatedPoisson(rate, gate=torch.tensor(0.2))]
)
def test_a_rate_of_zero_has_a_finite_and_right_gradient(kind):
    model = replaced(
        Scalar(), initial=lambda ctx: dist.Bernoulli(0.5), transition=lambda x, ctx: dist.Delta(x)
    )
    model.observation = lambda x, ctx: kind(model.a * x)
    result = hsmc.ParticleFilter(model, 50, ess_threshold=0)([math.nan, 2.0, 1.0])
    assert torch.autograd.grad(result.log_evidence, model.a)[0].item() == pytest.approx(
        3 / 0.69 - 2, abs=1e-4
    )


def test_impossible_and_far_values_keep_their_scores_in_another_dtype():
    model = replaced(
        Scalar(), observation=lambda x, ctx: dist.Categorical(torch.tensor([1.0, 0.0]))
    )
    with pytest.warns(hsmc.InferenceWarning):
        assert run(model, torch.ones(1, dtype=torch.float64)).log_evidence == -math.inf
    assert log_prob(dist.Gumbel(0.0, 1.0), torch.tensor(30.0)).item() == pytest.approx(-30)


class Gaps(hsmc.StateSpaceModel):
    """Its covariate is the time since the last observation, which is 0 at the first."""

    def __init__(self):
        super().__init__()
        self.rate = torch.nn.Parameter(torch.tensor(1.0))

    def initial(self, ctx):
        return dist.Normal(torch.zeros(1), 1.0).to_event(1)

    def transition(self, x, ctx):
        return dist.MultivariateNormal(x, self.rate * ctx.inputs[..., None])

    def observation(self, x, ctx):
        return dist.Normal(x[..., 0], 1.0)


@pytest.mark.parametrize("move", [None, hsmc.moves.RandomWalk(1)])
def test_the_transition_never_sees_the_first_step_s_covariates(move):
    model, y, gaps = Gaps(), torch.tensor([0.3, 1.5]).expand(300, 2), torch.tensor([[0.0], [2.0]])
    pf = hsmc.ParticleFilter(model, 100, move=move, ess_threshold=1, gradient="stop-gradient")
    exact = (
        hsmc.models.LinearGaussian(1, 2 * model.rate, 1, 1, 0, 1, scalar=True)
        .kalman(y[0])
        .log_evidence
    )
    log_z = pf(y, gaps).log_evidence
    assert_unbiased(log_z, exact)
    assert_close(
        *(torch.autograd.grad(z.mean(), model.rate) for z in (log_z, exact)), atol=0.03, rtol=0
    )
    if move is None:
        assert_unbiased(
            pf.step(pf.step(pf.start(), y[:, 0], gaps[0]), y[:, 1], gaps[1]).log_evidence, exact
        )


@pytest.mark.parametrize("proposal", ["Neural", "Laplace", "Optimal", None])
def test_a_known_start_with_a_gradient(proposal):
    start = torch.full((400,), 0.4, requires_grad=True)
    model, exact = (
        replaced(Scalar(), initial=lambda ctx: dist.Delta(start)),
        Scalar(m0=start, s0=1e-4).exact(),
    )
    options = {"proposal": getattr(hsmc.proposals, proposal)(model)} if proposal else {}
    log_z = hsmc.ParticleFilter(
        model, 100, gradient="stop-gradient" if proposal else "marginal", **options
    )(Y[:3]).log_evidence
    right = exact.kalman(Y[:3]).log_evidence
    assert_unbiased(log_z, right[0])
    found, score = (torch.autograd.grad(z.sum(), start)[0] for z in (log_z, right))
    assert_mean(found, score[0], within=0.05)
