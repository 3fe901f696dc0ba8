"""errors=True: what one run reports, beside the spread of many and the exact means."""

import math

import filter_errors
import pyro.distributions as dist
import pytest
import torch
from filter_errors import Autoregression, exact_means
from torch.testing import assert_close
from zoo import Chain, Parts, Pulled, Scalar, Y, grid_filter, model_of, vector_model

import torch_hsmc as hsmc
from torch_hsmc.core.tree import count, tree_map
from torch_hsmc.filters.errors import ErrorRequest
from torch_hsmc.filters.recording import Outputs, Recorder

pytestmark = pytest.mark.usefixtures("no_grad")
PF, RUNS = hsmc.ParticleFilter, 200


def assert_matches(errors, estimates):
    """The spread of 200 runs is known to 5%, and the errors lean to the high side."""
    ratio = errors.square().mean(0).sqrt() / estimates.std(0)
    assert 0.8 < ratio.median() < 1.3


def assert_calibrated(result, exact):
    assert_matches(result.standard_error, result.log_evidence)
    assert_matches(result.mean_error, result.mean)
    assert 0.9 < ((result.mean - exact).abs() < 2 * result.mean_error).float().mean() < 0.99


def adapted(model, **options):
    return {"proposal": hsmc.proposals.Optimal(model), "lookahead": "predictive", **options}


OPTIONS = {
    "multinomial": lambda _: {"resampler": "multinomial", "ess_threshold": 1},
    "residual": lambda _: {"resampler": "residual", "ess_threshold": 0.9},
    "stratified": lambda _: {"resampler": "stratified", "criterion": "entropy"},
    "guided": lambda _: {"proposal": Pulled()},
    "adapted": lambda model: adapted(model, ess_threshold=1),
    "adapted, multinomial": lambda model: adapted(model, resampler="multinomial"),
    "centre": lambda _: {"lookahead": "centre"},
    "soft": lambda _: {"gradient": "soft"},
    "moved": lambda _: {"move": hsmc.moves.RandomWalk(1)},
    "native": lambda _: {"compile": "native"},
    "native, adapted": lambda model: adapted(model, ess_threshold=1, compile="native"),
}


@pytest.mark.parametrize("name", OPTIONS)
def test_every_way_to_select_is_calibrated(name):
    model = Autoregression(0.8, 0.8)
    y = model.simulate(20)[1]
    y[[0, 7, 8]] = math.nan
    result = PF(model, 100, **OPTIONS[name](model))(y.expand(RUNS, -1), errors=True)
    assert_calibrated(result, grid_filter(model, y, -6, 6, 200)[1])


def test_the_lag_reaches_as_far_back_as_a_slow_state_remembers():
    """Here a particle's relatives carry most of the variance, and families are founded anew."""
    model = Autoregression(0.99)
    y = model.simulate(60)[1]
    pf = PF(model, 150, resampler="multinomial", ess_threshold=1, validate=False)
    assert_calibrated(pf(y.expand(RUNS, -1), errors=True), exact_means(model, y))


def test_weights_too_even_to_shuffle_any_particle_still_count():
    model = Autoregression(0.0, 300.0)
    y = torch.full((RUNS, 20), 300.0)
    for compile in (False, "native"):
        result = PF(model, 50, ess_threshold=1, compile=compile)(y, errors=True)
        assert_matches(result.standard_error, result.log_evidence)


def test_without_resampling_they_are_those_of_importance_sampling():
    result = PF(Scalar(), 300, ess_threshold=0)(torch.tensor(Y[:2]).expand(RUNS, -1), errors=True)
    assert_calibrated(result, Scalar().exact().kalman(Y[:2]).mean)


class Heading(hsmc.StateSpaceModel):
    """An angle and a share, whose noise changes with time."""

    def initial(self, ctx):
        return {"angle": dist.VonMises(0.0, 4.0), "share": dist.Beta(2.0, 2.0)}

    def transition(self, x, ctx):
        share = dist.Beta(1 + 9 * x["share"], 10 - 9 * x["share"])
        return {"angle": dist.VonMises(0.5 * x["angle"], 5.0 + ctx.t), "share": share}

    def observation(self, x, ctx):
        return dist.Binomial(4, x["share"] * (0.5 + 0.4 * x["angle"].cos()))


@pytest.mark.parametrize("model", [Parts(), Chain(), Heading(), vector_model()], ids=type)
def test_any_state_has_errors_shaped_like_its_means(model):
    y = model.simulate(8)[1]
    wanted = {"square": lambda x: tree_map(torch.square, x)}
    result = PF(model, 150)(y.expand(RUNS, *y.shape), errors=True, expectations=wanted)
    assert_matches(result.standard_error, result.log_evidence)
    tree_map(assert_matches, result.mean_error, result.mean)
    tree_map(assert_matches, result.expectation_errors, result.expectations)
    assert tree_map(torch.Tensor.size, result.mean_error) == tree_map(
        torch.Tensor.size, result.mean
    )


@pytest.mark.parametrize("kind", ["RaoBlackwellisedFilter", "LookaheadFilter"])
def test_a_mixture_of_kalman_filters_has_them(kind):
    model = switching()
    y = model.simulate(10)[1]
    result = getattr(hsmc.conditional, kind)(model, 60)(y.expand(RUNS, *y.shape), errors=True)
    assert_matches(result.standard_error, result.log_evidence)
    assert_matches(result.mean_error["linear"][:, 1:], result.mean["linear"][:, 1:])


def switching():
    one, noises = [[1.0]], [[[0.1]], [[4.0]]]
    regimes = [[0.8, 0.2], [0.3, 0.7]]
    return hsmc.conditional.SwitchingLinearGaussian(regimes, [[0.9]], noises, one, one, [0.0], one)


def test_the_estimates_and_their_gradients_are_those_of_a_plain_run():
    found = []
    for errors in (False, True):
        torch.manual_seed(0)
        with torch.enable_grad():
            result = PF(model := Scalar(), 50, checkpoint=2)(Y, errors=errors)
            found.append((result.mean, *torch.autograd.grad(result.log_evidence, model.a)))
        assert (result.standard_error is None) == (result.mean_error is None) == (not errors)
    assert_close(*found)
    assert not result.standard_error.requires_grad and not result.mean_error.requires_grad
    assert PF(model, 50)(Y, errors=True, moments=False).mean_error is None


@pytest.mark.parametrize("options", [{}, {"lookahead": "centre", "ess_threshold": 0.8}])
def test_a_block_of_history_gives_what_single_steps_do(options):
    pf, y, lengths = PF(Scalar(), 100, **options), torch.randn(3, 12), [12, 5, 9]
    result = pf(y, lengths=lengths, errors=True, history=True)
    tracker = Recorder(pf, result.series.layout, Outputs(errors=ErrorRequest())).tracker
    block = tree_map(lambda leaf: leaf.movedim(2, 0), result.history)
    genealogy, errors = tracker.after_block(None, None, result.series.rows, block)
    assert_close(genealogy, result.state.genealogy)
    assert_close(errors["mean"].T, result.mean_error)


def test_inductor_gives_what_eager_code_does(traced):
    found = []
    for compile in (False, True):
        torch.manual_seed(0)
        result = PF(Scalar(), 40, lookahead="centre", compile=compile)(Y[:4], errors=True)
        found.append((result.standard_error, result.mean_error))
    assert traced and result.engine.name == "inductor"
    assert_close(*found)


def test_nothing_is_read_back_without_validation():
    pf = PF(Scalar(), 40, validate=False).to("meta")
    result = pf(torch.zeros(3, 4, device="meta"), errors=True)
    assert result.mean_error.shape == (3, 4) and "collapsed" not in repr(result)


@pytest.mark.parametrize("compile", [False, "native"])
def test_a_stored_state_continues_them_in_constant_memory(compile, tmp_path):
    pf, y = PF(Scalar(), 50, ess_threshold=1, compile=compile), torch.randn(2, 30)
    torch.manual_seed(1)
    whole = pf(y, lengths=[30, 10], errors=True)
    torch.manual_seed(1)
    first = pf(y[:, :10], errors=True)
    torch.save(first.state.state_dict(), tmp_path / "state.pt")
    state = hsmc.FilterState.from_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
    rest = pf(y[:, 10:], lengths=[20, 0], state=state.detach(), errors=True)
    assert_close(rest.standard_error, whole.standard_error)
    assert_close(rest.mean_error, whole.mean_error[:, 10:])
    assert_close(whole.standard_error[1], first.standard_error[1])
    assert_close(whole.mean_error[1, 10:], first.mean_error[1, -1].expand(20))
    assert count(whole.state.genealogy) == count(first.state.genealogy)
    for forgetful in (pf.step(state, y[:, 10]), pf(y[:, 10:], state=state).state):
        with pytest.raises(ValueError, match="Pass errors=True to every call"):
            pf(y, state=forgetful, errors=True)


class Choosy(PF):
    def select(self, population, step):
        ancestors = hsmc.resampling.multinomial(population.log_weights)
        return population.resample(ancestors), ancestors


@pytest.mark.parametrize(
    "build",
    [
        lambda: hsmc.HomotopyFilter(Scalar(), 20),
        lambda: hsmc.EnsembleKalmanFilter(Scalar(), 20),
        lambda: hsmc.conditional.FearnheadCliffordFilter(switching(), 20),
        lambda: PF(Scalar(), 20, move=hsmc.moves.LiuWest()),
        lambda: PF(Scalar(), 20, gradient="optimal-transport"),
        lambda: Choosy(Scalar(), 20),
    ],
)
def test_a_filter_whose_error_does_not_follow_its_ancestry_is_refused(build):
    pf = build()
    with pytest.raises(ValueError, match=r"distributed\.replicate"):
        pf(pf.model.simulate(3)[1], errors=True)


def test_the_plain_filter_has_them_and_one_particle_has_none():
    result = hsmc.Filter(Scalar(), 100)(torch.tensor(Y).expand(RUNS, -1), errors=True)
    assert_calibrated(result, Scalar().exact().kalman(Y).mean)
    with pytest.raises(ValueError, match="at least 2"):
        PF(Scalar(), 1)(Y, errors=True)


def test_an_outlier_that_one_particle_wins_is_measured_and_told_of():
    with pytest.warns(hsmc.InferenceWarning, match="took all the weight") as caught:
        result = PF(Scalar(r=0.2), 100)(torch.tensor([0, 9.0, 5]).expand(RUNS, -1), errors=True)
    assert caught[0].filename == __file__
    assert 0.5 < result.standard_error.square().mean().sqrt() / result.log_evidence.std() < 2
    assert (result.mean_error[:, 1] > result.mean[:, 1].std() / 2).float().mean() > 0.9


def test_a_cloud_that_has_drifted_into_one_family_is_told_of():
    pf = PF(Autoregression(0.99999, 3.0), 40, resampler="multinomial", ess_threshold=1)
    with pytest.warns(hsmc.InferenceWarning, match="independent draws"):
        pf(torch.zeros(100), errors=True)


def test_a_series_that_dies_out_has_an_infinite_error():
    model = model_of(
        lambda: dist.Normal(0.0, 1.0),
        lambda x: dist.Normal(x, 1.0),
        lambda x: dist.Uniform(x - 2, x + 2),
    )
    with pytest.warns(hsmc.InferenceWarning):
        result = PF(model, 100)([[0.0, 1.0, 0.0], [0.0, 50.0, 0.0]], errors=True)
    assert result.standard_error.isinf().tolist() == [False, True]
    assert "series 1 lost all its weight" in result.collapse


@pytest.mark.parametrize("options", [{"coupling": "sorted"}, {"compile": "native"}])
def test_the_multilevel_evidence_has_one(options):
    """So few pairs that their error is most of the whole."""
    model, times = hsmc.multilevel.NonlinearDiffusion(tau=0.6), torch.arange(1, 11) / 2
    y = model.simulate(times)[1].expand(RUNS, -1)
    mlpf = hsmc.MultilevelFilter(model, [300, 30], **options)
    first = mlpf(y[:, :4], times[:4], errors=True)
    result = mlpf(y[:, 4:], times[4:], state=first.state, errors=True)
    assert_matches(result.log_evidence_error, result.log_evidence)
    assert result.mean_error is result.standard_error and result.num_distinct.shape == (RUNS,)
    plain = mlpf(y[:1, :4], times[:4])
    assert plain.log_evidence_error is None
    with pytest.raises(ValueError, match="Pass errors=True to every call"):
        mlpf(y[:1, 4:], times[4:], state=plain.state, errors=True)


@pytest.mark.slow
@pytest.mark.parametrize("row", list(filter_errors.rows()), ids=lambda row: f"{row[0]}, {row[2]}")
def test_a_thousand_steps(row):
    _, model, size, options = row
    pf = PF(model, size, compile=True, validate=False, **options)
    _, ratios, covered = filter_errors.calibration(pf, model.simulate(1000)[1], 200)
    assert 0.7 < ratios.mean() < 1.4 and 0.9 < covered < 0.99
