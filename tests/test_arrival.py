"""Stages that move until they forget, the checks of where they arrive, and the low-rank scale."""

import math
import warnings

import evidence_table
import known_evidence
import pyro.distributions as dist
import pytest
import torch
from checks import assert_mean, assert_unbiased
from torch.testing import assert_close

import torch_hsmc as hsmc
from torch_hsmc import moves, schedules
from torch_hsmc.core.population import Population
from torch_hsmc.core.weights import uniform_like
from torch_hsmc.homotopy.arrival import Findings, warn_of_modes
from torch_hsmc.homotopy.jumps import Jump, is_starved
from torch_hsmc.homotopy.mixture import Mixture
from torch_hsmc.homotopy.path import PathBridge
from torch_hsmc.homotopy.sampler import training_run
from torch_hsmc.homotopy.scouts import Modes, find_modes, shortfalls
from torch_hsmc.homotopy.tails import hill_index, pareto_index, upper_tail
from torch_hsmc.homotopy.terrain import Terrain
from torch_hsmc.moves.low_rank import LowRankCloud, fit_low_rank
from torch_hsmc.moves.metric import fit_metric
from torch_hsmc.moves.target import Point

pytestmark = pytest.mark.usefixtures("no_grad")


def replicated(target, runs):
    path, log_z = target
    path.base = path.base.expand((runs,))
    return path, log_z


class Autoregressive(moves.Move):
    """Keeps N(h, 1), with a known correlation for each problem."""

    def __init__(self, correlation, steps=1):
        super().__init__(steps)
        self.correlation, self.calls = torch.as_tensor(correlation)[..., None], 0

    def step(self, chains):
        self.calls += 1
        centre, rho = chains.h[..., None].float(), self.correlation
        noise = (1 - rho**2).sqrt() * torch.randn_like(chains.free)
        candidate = chains.at(centre + rho * (chains.free - centre) + noise)
        chains.metropolis(candidate, chains.log_density() - chains.log_density(candidate))


def tilted(move, batch=(), size=4000, stages=3, **options):
    path = hsmc.TemperedPath(dist.Normal(torch.zeros(batch), 1.0), log_likelihood=lambda x: x)
    schedule = schedules.Linear(stages)
    return hsmc.HomotopySampler(path, size, schedule=schedule, move=move, **options)()


def test_each_problem_moves_until_its_correlation_is_a_half():
    correlations = torch.tensor([0.1, 0.75, 0.9])
    result = tilted(Autoregressive(correlations), (3,), max_rounds=50)
    needed = (math.log(0.5) / correlations.log()).ceil()
    assert (result.rounds - needed[:, None]).abs().max() <= 1 and (result.rounds[0] == 1).all()
    assert ((result.log_evidence - 0.5).abs() < 4.5 * result.standard_error).all()


def test_the_limit_and_an_explicit_number_of_steps_hold():
    limited, explicit = Autoregressive(0.9), Autoregressive(0.9, steps=2)
    assert tilted(limited, max_rounds=3).rounds.tolist() == [3] * 3 and limited.calls == 9
    assert tilted(explicit).rounds.tolist() == [1] * 3 and explicit.calls == 6


def test_short_steps_have_less_to_forget():
    assert tilted(Autoregressive(0.9), stages=40, max_rounds=50).rounds.max() == 1


def test_separated_modes_end_the_rounds_before_the_limit():
    path, log_z = known_evidence.modes(size=2, widths=(0.2, 0.2))
    result = hsmc.HomotopySampler(path, 500, move=moves.HMC(2, 5, 0.06), max_rounds=50)()
    assert 1 < result.rounds[-2] < 10
    assert abs(result.log_evidence - log_z) < 4.5 * result.standard_error


def test_an_easy_problem_pays_nothing_and_is_not_doubted():
    path, log_z = replicated(known_evidence.gaussian(size=3), 30)
    result = hsmc.HomotopySampler(path, 300)()
    assert (result.rounds == 1).all() and not result.suspect.any()
    assert_unbiased(result.log_evidence, log_z, within=0.1)


def test_rounds_help_counts_whose_likelihood_has_no_gradient():
    y = torch.tensor([0.0, 1.0, 2.0, 3.0, 5.0, 8.0] * 2)
    prior = dist.Gamma(torch.full((30, 12), 2.0), 0.5).to_event(1)
    path = hsmc.TemperedPath(prior, log_likelihood=lambda x: (y * x.log() - x).sum(-1).detach())
    log_z = (dist.GammaPoisson(2.0, 0.5).log_prob(y) + (y + 1).lgamma()).sum()
    once, repeated = (
        hsmc.HomotopySampler(
            path, 200, move=moves.RandomWalk(2), max_rounds=limit, validate=False
        )()
        for limit in (1, 10)
    )
    assert_unbiased(repeated.log_evidence, log_z, within=0.25)
    assert (repeated.log_evidence - log_z).square().mean() < (
        once.log_evidence - log_z
    ).square().mean() / 2


@pytest.mark.parametrize(
    "options", [{"chain_length": 2}, {"move": moves.Unadjusted(0.1)}, {"draw": torch.randn}]
)
def test_rounds_are_refused_where_there_is_nothing_to_repeat(options):
    with pytest.raises(ValueError, match="max_rounds= repeats a Metropolis move"):
        hsmc.HomotopySampler(known_evidence.gaussian()[0], 10, max_rounds=2, **options)


@pytest.mark.parametrize("index", [0.3, 1.0])
def test_the_tail_index_of_pareto_weights(index):
    tail = upper_tail(-index * torch.rand(10_000, 40).log())
    assert_mean(pareto_index(tail), index, within=0.1)
    assert_mean(hill_index(tail), index, within=0.1)


def test_equal_few_or_nearly_equal_weights_have_no_tail():
    few = torch.randn(1000).masked_fill(torch.arange(1000) > 20, -math.inf)
    nearly = 1e-3 * torch.rand(1000).pow(-1.0).clamp(max=100)
    found = pareto_index(upper_tail(torch.stack([torch.zeros(1000), few, nearly], 1)))
    assert found.abs().max() <= 0.1


def test_the_funnel_warns_at_a_late_stage():
    with pytest.warns(hsmc.InferenceWarning, match=r"stage \d+ \(h = (1|0\.[89]).*base") as caught:
        result = hsmc.HomotopySampler(known_evidence.funnel()[0], 1000)()
    assert len(caught) == 1 and not result.suspect[0] and "too small" in repr(result)


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        (known_evidence.student(2, 1.0, 1.0), {}, "tail index of"),
        (known_evidence.gaussian(), {"schedule": [0, 1]}, r"stage 0 \(h = 1\).*shorten"),
        (known_evidence.gaussian(30, 0.5, 1.0), {"move": "random-walk"}, "max_rounds="),
    ],
)
def test_each_way_to_miss_the_target_is_named(target, options, message):
    with pytest.warns(hsmc.InferenceWarning, match=message):
        hsmc.HomotopySampler(target[0], 300, **options)()
    assert hsmc.HomotopySampler(target[0], 300, validate=False, **options)().suspect.any()


def test_a_move_that_shifts_the_cloud_shows_as_drift_in_its_own_series():
    def kernel(x, log_density):
        return x + torch.randn_like(x) / 100 + torch.tensor([0.0, 0.2])

    with pytest.warns(hsmc.InferenceWarning, match="of series 1.*shifted L by"):
        result = tilted(kernel, (2,), stages=10)
    assert result.drift[0].abs().max() < 4.5 < result.drift[1].min()


def test_a_cloud_that_is_short_of_a_ridge_s_arms_is_doubted():
    with pytest.warns(hsmc.InferenceWarning, match="slow to explore"):
        result = hsmc.HomotopySampler(known_evidence.banana()[0], 1000)()
    assert not result.suspect[result.h[1:] < 0.1].any()


def two_widths(wide, narrow):
    return lambda x: torch.logaddexp(wide.log_prob(x).sum(-1), narrow.log_prob(x).sum(-1))


two_modes = pytest.mark.parametrize(
    ("base", "wide", "narrow", "place"),
    [
        (dist.Normal(0.0, 3.0), dist.Normal(1.5, 1.0), dist.Normal(-1.0, 0.3), "-1, -1"),
        (dist.Normal(0.0, 3.0), dist.Normal(1.0, 1.0), dist.Normal(1.0, 0.1), "1, 1"),
        (dist.LogNormal(0.0, 3.0), dist.LogNormal(2.0, 1.0), dist.LogNormal(-1, 0.3), "0.368"),
        (dist.VonMises(0.0, 0.01), dist.VonMises(0.0, 4.0), dist.VonMises(2.5, 25.0), "2.5, 2.5"),
    ],
    ids=["apart", "spike", "positive", "angles"],
)


@two_modes
def test_scouts_find_and_weigh_a_mode_that_the_cloud_lacks(base, wide, narrow, place):
    """Each mode has mass 1. The first cloud holds the wide one alone, and the second both."""
    base, size = base.expand((2, 4)).to_event(1), 3000
    bridge = PathBridge(hsmc.TemperedPath(base, log_target=two_widths(wide, narrow)), size)
    cloud = wide.sample((size, 2, 4))
    cloud[::2, 1] = narrow.sample((size // 2, 4))
    last = Population(bridge.fixed.at(cloud), uniform_like(cloud[..., 0]))
    terrain = Terrain(bridge.fixed, bridge.start, last)
    modes = find_modes(terrain, [bridge.start], stages=1)
    lacking = shortfalls(terrain, modes, torch.tensor([1.0, 2.0]).log())
    assert lacking.sum(0).tolist() == [pytest.approx(math.log(2), abs=0.1), 0]
    with pytest.warns(hsmc.InferenceWarning, match=rf"series 0: .* near \[{place}"):
        doubted = warn_of_modes(Findings(modes, lacking, lacking < 0), torch.zeros(2))
    assert doubted.tolist() == [True, False]


def terrain_of(base, log_target, cloud):
    bridge = PathBridge(hsmc.TemperedPath(base, log_target=log_target), len(cloud))
    point = bridge.fixed.at(cloud)
    return Terrain(bridge.fixed, bridge.start, Population(point, uniform_like(point.log_gain)))


@pytest.mark.parametrize("batch", [(), (3,)])
def test_a_scout_behind_a_narrow_mode_shows_it_although_it_faces_uphill(batch):
    wide, narrow = dist.Normal(1.5, 1.0), dist.Normal(-1.5, 0.4)
    base = dist.Normal(torch.zeros(*batch, 10), 3.0).to_event(1)
    cloud, scouts = wide.sample((500, *batch, 10)), base.sample((500,))
    scouts[0] = -1.9 + 1.4 * torch.tensor([1.0, -1.0]).repeat(5)
    for other, rugged in ((narrow, True), (wide, False)):
        terrain = terrain_of(base, two_widths(wide, other), cloud)
        chains = terrain.chains(terrain.target.at(scouts))
        assert terrain.is_rugged(chains, slice(1)) == rugged


@pytest.mark.parametrize("fitting", [False, True])
def test_no_mode_starves_under_a_base_that_fits_it(fitting):
    """Both bases have about the same Gaussian fit."""
    scales = torch.tensor([[1.0], [0.1]]).expand(2, 8)
    law = dist.MixtureOfDiagNormals(torch.ones(2, 8), scales, torch.zeros(2))
    base = law if fitting else dist.Normal(torch.ones(8), 0.71).to_event(1)
    terrain = terrain_of(base, law.log_prob, law.sample((100,)))
    roots, log_masses = torch.diag_embed(scales), torch.tensor([0.5, 0.5]).log()
    modes = Modes(Mixture(law.locs, roots, log_masses), terrain.target.at(law.locs), None)
    assert is_starved(terrain, modes, torch.tensor(0.0)) != fitting


@two_modes
def test_jumps_keep_the_target_although_their_gaussians_are_wrong(base, wide, narrow, place):
    base, size = base.expand((2,)).to_event(1), 20_000
    exact = torch.cat([wide.sample((size // 2, 2)), narrow.sample((size // 2, 2))])
    terrain = terrain_of(base, two_widths(wide, narrow), exact)
    chains = terrain.cloud
    means = torch.stack([half.median(0).values + 0.1 for half in chains.free.chunk(2)])
    roots = torch.tensor([1.5, 0.4])[:, None, None] * torch.eye(2)
    jump = Jump(Mixture(means, roots, torch.tensor([0.0, -2.0])), terrain.fit)
    for _ in range(3):
        jump(chains)

    def in_narrow(x):
        return (narrow.log_prob(x).sum(-1) > wide.log_prob(x).sum(-1)).float()

    change = in_narrow(chains.state) - in_narrow(exact)
    assert change.abs().mean() > 0.1
    assert_mean(change, 0.0, within=0.03)


SPIKE = two_widths(dist.Normal(1.0, 1.0), dist.Normal(1.0, 0.1))


@pytest.mark.filterwarnings("ignore:.*so hard to find")
@pytest.mark.parametrize(
    "log_target",
    [SPIKE, two_widths(dist.Normal(1.0, 1.0), dist.Normal(-1.5, 0.3))],
    ids=["spike", "apart"],
)
def test_a_starved_mode_is_regained(log_target):
    path = hsmc.TemperedPath(dist.Normal(torch.zeros(3, 8), 2.0).to_event(1), log_target=log_target)
    assert hsmc.HomotopySampler(path, 500, validate=False)().log_evidence.median() < 0.3
    result = hsmc.HomotopySampler(path, 500)()
    assert ((result.log_evidence - math.log(2)).abs() < 4.5 * result.standard_error).all()
    assert result.standard_error.max() < 0.1


def test_the_second_run_has_the_gradient_of_both_modes():
    """Z = 1 + e^a, and the spike has the mass e^a."""
    a, wide, narrow = torch.zeros((), requires_grad=True), *map(dist.Normal, (1.0, 1.0), (1.0, 0.1))

    def log_target(x):
        return torch.logaddexp(wide.log_prob(x).sum(-1), a + narrow.log_prob(x).sum(-1))

    path = hsmc.TemperedPath(dist.Normal(torch.zeros(8), 2.0).to_event(1), log_target=log_target)
    with torch.enable_grad(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*so hard to find")
        (found,) = torch.autograd.grad(hsmc.HomotopySampler(path, 500)().log_evidence, a)
    assert abs(found - 0.5) < 4.5 * (2 * 0.25 / 500) ** 0.5


def test_a_mode_that_was_hard_to_find_leaves_a_doubt():
    summits = Point(torch.tensor([[[4.0], [5.0], [6.0]]]), *torch.zeros(2, 1, 3))
    modes = Modes(None, summits, finders=torch.tensor([[500, 3, 3]]))
    findings = Findings(modes, torch.zeros(1, 3), torch.tensor([[True, True, False]]))
    with pytest.warns(hsmc.InferenceWarning, match=r"series 1: .* near \[5\].* may be others"):
        assert warn_of_modes(findings, torch.ones(3)).tolist() == [False, True, False]


def test_a_chosen_move_reports_a_lost_mode_and_a_mixture_base_regains_it():
    plain = hsmc.TemperedPath(dist.Normal(torch.zeros(8), 2.0).to_event(1), log_target=SPIKE)
    with pytest.warns(hsmc.InferenceWarning, match="too few particles in a mode near"):
        result = hsmc.HomotopySampler(plain, 500, move=moves.Auto())()
    assert result.suspect[-1]
    scales = torch.tensor([[1.2], [0.12]]).expand(2, 8)
    mixture = dist.MixtureOfDiagNormals(torch.ones(2, 8), scales, torch.zeros(2))
    path = hsmc.TemperedPath(mixture, log_target=SPIKE)
    result = hsmc.HomotopySampler(path, 500, move=moves.Auto())()
    assert abs(result.log_evidence - math.log(2)) < 4.5 * result.standard_error < 0.3


@pytest.mark.parametrize(("target", "most"), [("gaussian", 5), ("counts", 5), ("shell", 120)])
def test_the_search_is_short_and_leaves_the_run_as_it_was(target, most):
    path, sizes, found = getattr(known_evidence, target)()[0], [], []
    density = getattr(path, path._source)
    setattr(path, path._source, lambda x: sizes.append(len(x)) or density(x))
    for validate in (False, True):
        torch.manual_seed(0)
        result = hsmc.HomotopySampler(path, 203, validate=validate)()
        found.append((len(sizes), result.log_evidence, torch.rand(())))
    assert 0 < found[1][0] - 2 * found[0][0] <= most and found[0][1:] == found[1][1:]
    assert set(sizes) == {203}


def test_a_move_rejects_a_point_at_which_rounding_has_lost_the_target():
    """Far out, log p + L is 0 in float32, which is above the target's peak."""
    law = dist.Laplace(0.0, 1.0)
    path = hsmc.TemperedPath(dist.Normal(0.0, 2.0), log_target=law.log_prob)
    move = moves.RandomWalk(1, step_size=1e10)
    result = hsmc.HomotopySampler(path, 50, schedule=[0, 1], move=move)()
    assert result.particles.abs().max() < 20


def test_a_base_that_equals_the_target_gets_no_gradient():
    centre, law = torch.zeros(3, requires_grad=True), dist.Normal(0.0, 1.0)
    path = hsmc.TemperedPath(lambda: dist.Normal(centre, 1.0), log_target=law.log_prob)
    with torch.enable_grad():
        result = training_run(hsmc.HomotopySampler(path, 50, schedule=[0, 0.3, 1]), True)
        assert torch.autograd.grad(result.bound.sum(), centre)[0].abs().max() < 1e-5


def test_the_error_covers_a_target_that_is_wider_than_its_base():
    path, log_z = replicated(known_evidence.gaussian(1, 4.0, 1.0), 400)
    result = hsmc.HomotopySampler(path, 200, validate=False)()
    missed = (result.log_evidence - log_z).abs() > 2.5 * result.standard_error
    assert missed.float().mean() < 0.08


def test_a_small_cloud_seldom_misses_heavy_tails_silently():
    result = hsmc.HomotopySampler(
        replicated(known_evidence.student(), 150)[0], 200, validate=False
    )()
    missed = result.log_evidence.abs() > 2.5 * result.standard_error
    assert (missed & ~result.suspect.any(-1)).float().mean() < 0.07


def test_training_and_small_clouds_are_not_checked():
    path = known_evidence.gaussian()[0]
    assert hsmc.HomotopySampler(path, 99, schedule=[0, 1])().suspect is None
    sampler = hsmc.HomotopySampler(path, 200, schedule=schedules.Learned(2))
    assert hsmc.training.ScheduleModule(sampler).training_step(0).isfinite()


def test_a_low_rank_scale_finds_a_factor_and_no_other():
    size, scales = 300, torch.logspace(-2, 2, 300)
    shared = torch.tensor([0.0, 3.0])[:, None] * torch.randn(200, 2, 1)
    points = scales * (torch.randn(200, 2, size) + shared)
    cloud = fit_low_rank(points, uniform_like(points[..., 0]), scales)
    assert (cloud.stretch > 1.001).sum(-1).tolist() == [0, 1]
    unit = torch.eye(size)[:, None].expand(size, 2, size)
    root = cloud.colour(unit).permute(1, 2, 0).double()
    truth = torch.eye(size) + torch.tensor([0.0, 9.0])[:, None, None]
    relative = torch.linalg.solve(root, scales[:, None] * torch.linalg.cholesky(truth.double()))
    # A diagonal scale would leave the second problem's spreads 50 times apart.
    assert torch.linalg.cond(relative).max() < 4
    assert_close(cloud.pull(unit).permute(1, 0, 2).double(), root, atol=1e-3, rtol=1e-3)
    white = torch.randn(5, 2, size)
    assert_close(cloud.whiten(cloud.mean + cloud.colour(white)), white, atol=1e-3, rtol=1e-3)
    assert_close(cloud.pull(cloud.push(white)), white, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("count", [1, 3, 40])
@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_a_collapsed_crowded_cloud_keeps_a_usable_scale(count, device):
    points = torch.ones(count, 100, device=device)
    metric = fit_metric(points, uniform_like(points[:, 0]), None)
    steps = metric.colour(torch.randn_like(points))
    assert isinstance(metric.clouds[0], LowRankCloud)
    assert steps.is_meta or 0.5 < steps.std() < 2


def test_the_evidence_with_more_dimensions_than_particles():
    size = 150
    prior = dist.Normal(torch.zeros(16, size), 1.0).to_event(1)
    law = dist.Normal(torch.tensor(1.0), 0.4)
    path = hsmc.TemperedPath(prior, log_likelihood=lambda x: law.log_prob(x.sum(-1) / size**0.5))
    result = hsmc.HomotopySampler(path, 120)()
    assert_unbiased(result.log_evidence, dist.Normal(0.0, 1.16**0.5).log_prob(law.loc), within=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("name", evidence_table.TARGETS)
def test_few_runs_miss_with_no_warning(name):
    warned, silent = evidence_table.study(name, evidence_table.TARGETS[name], 30, 1000)
    assert silent < 0.11
    assert warned <= 0.05 or not any(easy in name for easy in ("Gaussian", "Poisson"))
