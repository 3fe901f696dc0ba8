import math

import pytest
import torch
from checks import assert_mean

from torch_hsmc import resampling
from torch_hsmc.core import weights
from torch_hsmc.core.population import Population
from torch_hsmc.core.selection import CRITERIA
from torch_hsmc.resampling import RESAMPLERS

each_resampler = pytest.mark.parametrize("resample", RESAMPLERS.values(), ids=RESAMPLERS)


def offspring(ancestors, size):
    return torch.nn.functional.one_hot(ancestors, size).sum(0)


@each_resampler
@pytest.mark.parametrize("count", [None, 2, 11])
def test_mean_offspring_is_n_times_the_weight(resample, count):
    w = torch.tensor([0.0, 0.5, 0.0, 0.3, 0.2, 0.0])
    counts = offspring(resample(w.log()[:, None].expand(-1, 20_000), count), 6)
    assert_mean(counts, (count or 6) * w, within=0.06)
    assert counts[:, w == 0].sum() == 0


@pytest.mark.parametrize(
    ("name", "below", "above"), [("systematic", 1, 1), ("stratified", 2, 2), ("residual", 1, 50)]
)
def test_offspring_stay_near_their_mean(name, below, above):
    log_weights = (2 * torch.randn(50, 7, 30)).log_softmax(0)
    counts = offspring(RESAMPLERS[name](log_weights), 50).movedim(-1, 0)
    gap = counts - 50 * log_weights.exp()
    assert gap.min() > -below and gap.max() < above


@each_resampler
def test_weights_that_sum_to_under_one_never_pick_the_empty_tail(resample):
    w = torch.cat([torch.full((1000,), 0.000999), torch.zeros(3)])
    assert resample(w.log()[:, None].expand(-1, 200)).max() == 999


@pytest.mark.parametrize("batch", [(), (1,), (3, 2)])
def test_searching_a_small_cloud_gives_the_ancestors_that_counting_does(batch):
    log_weights = (3 * torch.randn(40, *batch, dtype=torch.float64)).log_softmax(0)
    log_weights[[0, 5, 6, -1]] = -math.inf
    runs = []
    for count in (None, 40):  # A given count is always counted.
        torch.manual_seed(0)
        runs.append(torch.stack([resampling.systematic(log_weights, count) for _ in range(20)]))
    assert torch.equal(*runs)


@each_resampler
def test_ancestors_can_be_viewed_flat(resample):
    assert resample(torch.randn(10, 3).log_softmax(0)).is_contiguous()


def test_more_particles_than_float32_can_count():
    size = 2**24 + 1000
    ancestors = RESAMPLERS["systematic"](torch.full((size,), -math.log(size)))
    assert torch.equal(ancestors, torch.arange(size))


@each_resampler
@pytest.mark.parametrize("series", [3, 300])
def test_nan_weights_keep_indices_in_range(resample, series):
    ancestors = resample(torch.full((5, series), math.nan))
    assert ancestors.min() >= 0 and ancestors.max() < 5


@each_resampler
def test_one_particle(resample):
    assert resample(torch.zeros(1, 2)).tolist() == [[0, 0]]


def test_diagnostics_by_hand():
    log_weights = torch.tensor([0.5, 0.25, 0.25, 0.0]).log()
    assert weights.effective_size(log_weights).item() == pytest.approx(8 / 3)
    assert weights.entropy(log_weights).item() == pytest.approx(1.5)
    expected = {"ess": 2 / 3, "cv": 1 / (1 + 0.5**0.5), "entropy": 2**1.5 / 4}
    assert {name: f(log_weights).item() for name, f in CRITERIA.items()} == pytest.approx(expected)


@pytest.mark.parametrize("copies", [1, 1000])
@pytest.mark.parametrize("gradients", [False, True])
def test_normalising_keeps_dead_particles_dead_and_faults_visible(copies, gradients):
    dead = -math.inf
    columns = [[0.0, dead, math.log(3)], [dead] * 3, [0.0, math.nan, 0.0], [0.0, math.inf, 0.0]]
    log_weights = torch.tensor(columns).T.repeat(1, copies).requires_grad_(gradients)
    normalised, total = weights.normalise(log_weights)
    expected = torch.tensor([[0.25, 0.0, 0.75], [1 / 3] * 3]).T.log()
    torch.testing.assert_close(normalised[:, :2], expected)
    torch.testing.assert_close(total[:2], torch.tensor([math.log(4), dead]))
    assert total[2:4].isnan().all() and normalised[:, 2:4].isnan().all()


def test_an_extinct_series_leaves_the_gradient_of_the_others():
    shift = torch.tensor(0.3, requires_grad=True)
    log_weights = torch.tensor([[0.0, -math.inf], [1.0, -math.inf]]) + shift
    normalised, total = weights.normalise(log_weights)
    total.sum().backward()
    assert total[1] == -math.inf and shift.grad.item() == pytest.approx(1.0)
    torch.testing.assert_close(normalised[:, 1].exp(), torch.tensor([0.5, 0.5]))


def test_a_population_is_resampled_whole_and_only_where_due():
    tag = torch.randn(6, 2)
    before = Population(
        {"tag": tag, "memory": tag[..., None, None].expand(6, 2, 3, 4)},
        torch.randn(6, 2).log_softmax(0),
    )
    ancestors = torch.randint(6, (6, 2))
    after = before.resample(ancestors, torch.tensor([True, False]))
    assert torch.equal(after.particles["tag"][:, 0], tag[ancestors[:, 0], 0])
    assert torch.equal(after.particles["tag"][:, 1], tag[:, 1])
    assert torch.equal(after.particles["memory"][..., 2, 3], after.particles["tag"])
    assert torch.equal(after.log_weights[:, 1], before.log_weights[:, 1])
