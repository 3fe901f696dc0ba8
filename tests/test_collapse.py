"""What a result says of a cloud that has collapsed, and what pilots and pooled runs make of it."""

import math

import pyro.distributions as dist
import pytest
import torch
from checks import assert_mean
from filter_errors import Autoregression
from zoo import Chain, Parts, Scalar, Y, model_of

import torch_hsmc as hsmc
from torch_hsmc.filters.collapse import count_distinct
from torch_hsmc.filters.pooling import mean_error, pool_evidence

pytestmark = pytest.mark.usefixtures("no_grad")
PF = hsmc.ParticleFilter


def test_distinct_particles_are_counted_as_unique_does():
    state = {"x": torch.randint(-1, 2, (60, 3, 2)) * 0.5, "on": torch.rand(60, 3) < 0.5}
    state["x"][::2] *= -1  # Some zeros are negative.
    log_weights = torch.randn(60, 3).masked_fill(torch.rand(60, 3) < 0.5, -math.inf)
    rows = torch.cat([state["x"], state["on"][..., None]], -1)
    exact = [len(rows[log_weights[:, b].isfinite(), b].unique(dim=0)) for b in range(3)]
    assert count_distinct(state, log_weights).tolist() == exact


def test_a_cloud_of_one_point_says_so_though_its_ess_is_full():
    frozen = model_of(lambda: dist.Normal(0.0, 10.0), dist.Delta, lambda x: dist.Normal(x, 0.01))
    result = PF(frozen, 100)(torch.ones(9))
    assert result.ess[-1] > 99 and result.num_distinct == result.state.num_distinct == 1
    assert "collapsed: the state has 1 distinct" in repr(result).splitlines()[-1]
    with pytest.warns(hsmc.InferenceWarning, match=r"has \d distinct"):
        PF(frozen, 100)(torch.ones(9), errors=True)


def test_a_constant_that_has_collapsed_beside_a_moving_part_is_named():
    model = model_of(
        lambda: {"x": dist.Normal(0.0, 1.0), "level": dist.Normal(0.0, 1.0)},
        lambda x: {"x": dist.Normal(0 * x["x"], 1.0), "level": dist.Delta(x["level"])},
        lambda x: dist.Normal(x["x"] + x["level"], 0.3),
    )
    result = PF(model, 100)(torch.zeros(80))
    assert result.num_distinct == 100 and "the part 'level'" in result.collapse


def test_a_step_that_left_one_particle_is_named_with_its_series():
    pf = PF(Scalar(r=0.1), 200)
    result = pf([[0, 0, 0.0], [0, 12, 8]], state=pf(torch.zeros(2, 2)).state)
    assert "ESS of series 1 fell to 1 of 200 at step 3" in result.collapse


def test_healthy_runs_regimes_and_training_with_a_few_particles_are_left_alone():
    runs = [PF(Parts(), 500)(Y), PF(Chain(), 500)([0, 3, 1]), PF(Scalar(r=0.01), 8)(Y)]
    assert [run.collapse for run in runs] == [None] * 3 and "collapsed" not in repr(runs[2])
    assert [run.num_distinct for run in runs] == [500, 3, 8]


def test_the_homotopy_filter_tells_of_its_worst_stage():
    model, y = Scalar(r=0.001), torch.tensor([3.0, -3.0, 3.0]).expand(2, 3)
    hurried = hsmc.HomotopyFilter(model, 100, schedule=hsmc.schedules.Linear(2))(y)
    assert (hurried.ess < 2).all() and "more stages" in hurried.collapse
    careful = hsmc.HomotopyFilter(Scalar(r=0.1), 100, schedule=hsmc.schedules.Adaptive(0.7))
    result = careful(y, lengths=[3, 1])
    assert result.ess.flatten().tolist() == pytest.approx([70] * 6, abs=2)
    assert (result.ess[1] == result.ess[1, 0]).all() and result.collapse is None
    assert set(result.diagnostics) == {"stages", "acceptance"}


@pytest.mark.parametrize("start", [2, 600])
def test_the_suggested_particles_give_the_spread(start):
    """The pilot and the check know their spreads to 7% and 4%."""
    model = Autoregression(0.8)
    y = model.simulate(15, batch_shape=(2,))[1]
    size = hsmc.suggest_particles(PF(model, start), y, lengths=[15, 10], spread=0.4)
    runs = PF(model, size)(y.expand(300, 2, 15), lengths=torch.tensor([15, 10]).expand(300, 2))
    assert runs.log_evidence.sum(1).std().item() == pytest.approx(0.4, rel=0.3)


def test_a_suggestion_that_cannot_be_made_names_the_cause():
    with pytest.raises(ValueError, match="Raise max_particles"):
        hsmc.suggest_particles(PF(Scalar(r=0.001), 10), Y, max_particles=100)
    with pytest.raises(hsmc.NumericalError, match=r"model\.observation"):
        hsmc.suggest_particles(PF(Scalar(c=math.nan), 10), Y)
    with pytest.raises(ValueError, match="spread"):
        hsmc.suggest_particles(PF(Scalar(), 10), Y, spread=0)
    with pytest.raises(TypeError, match="for_error"):
        hsmc.suggest_particles(hsmc.MultilevelFilter(hsmc.multilevel.Langevin(), [8]), Y)
    assert hsmc.suggest_particles(PF(Scalar(c=0.0), 500), Y) == 8


def test_the_samplers_size_their_filters_and_keep_the_posterior():
    def build(a):
        return PF(Scalar(a, r=0.5), 4)

    y, prior, grid = Y[:4], dist.Uniform(-1.0, 1.0), torch.linspace(-0.99, 0.99, 100)
    logs = torch.stack([Scalar(a, r=0.5).exact().kalman(y).log_evidence for a in grid])
    mean = logs.softmax(0) @ grid
    chains = hsmc.parameters.PMMH(build, prior, 100)(y, num_draws=20, warmup=20, spread=0.5)
    assert_mean(chains.draws.mean(0), mean, within=0.15)
    cloud = hsmc.parameters.SMC2(build, prior, 400)(y, spread=0.5)
    exact = logs.logsumexp(0) - math.log(100)
    assert abs(cloud.log_evidence - exact) < 4.5 * cloud.standard_error < 0.4
    for result in (chains, cloud):
        pf = build(mean).variant(num_particles=result.filter_particles)
        assert 0.25 < pf(torch.tensor(y).expand(200, -1)).log_evidence.std() < 1


def test_pooled_means_cover_though_one_run_has_the_evidence():
    model = Scalar(r=0.5)
    y = model.simulate(60)[1]
    lengths, exact = torch.tensor([60] * 39 + [30]), model.exact().kalman(y)
    with pytest.warns(hsmc.InferenceWarning, match="most of the pooled evidence"):
        pooled = hsmc.distributed.replicate(PF(model, 25), 8, y.expand(40, -1), lengths=lengths)
    misses = (pooled.mean - exact.mean)[:-1]
    assert 0.9 < (misses.abs() < 2 * pooled.mean_error[:-1]).float().mean() < 0.99
    single = PF(model, 25)(y.expand(40, -1)).mean - exact.mean
    assert misses.std() < 0.5 * single.std()
    assert (pooled.mean[-1, 30:] == pooled.mean[-1, 29]).all()


@pytest.mark.parametrize("runs", [4, 8, 64])
@pytest.mark.parametrize("spread", [0.3, 1.0, 2.0, 4.0])
def test_the_pooled_evidence_covers_or_is_flagged(runs, spread):
    pooled = pool_evidence(spread * torch.randn(runs, 2000) - spread**2 / 2)
    covered = pooled.log_evidence.abs() < 2 * pooled.standard_error
    assert covered.float().mean() > 0.85 and (covered | pooled.dominated).float().mean() > 0.89
    assert spread > 0.5 or not pooled.dominated.any()


@pytest.mark.parametrize("runs", [2, 3, 4, 8])
def test_two_errors_cover_with_few_runs(runs):
    means = torch.randn(runs, 4000)
    errors = mean_error(torch.full_like(means, 1 / runs), means)
    assert 0.925 < (means.mean(0).abs() < 2 * errors).float().mean() < 0.975
    pooled = pool_evidence(0.5 * means - 0.125)
    assert 0.91 < (pooled.log_evidence.abs() < 2 * pooled.standard_error).float().mean() < 0.975
