import math

import pytest
import torch
from checks import assert_mean

from torch_hsmc.core import weights
from torch_hsmc.core.population import Population
from torch_hsmc.resampling import CRITERIA, RESAMPLERS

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


def test_more_particles_than_float32_can_count():
    size = 2**24 + 1000
    ancestors = RESAMPLERS["systematic"](torch.full((size,), -math.log(size)))
    assert torch.equal(ancestors, torch.arange(size))


@each_resampler
def test_nan_weights_keep_indices_in_range(resample):
    ancestors = resample(torch.full((5, 3), math.nan))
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
