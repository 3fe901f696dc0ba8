"""Couplings, schemes and the ready-made diffusions."""

import math

import pyro.distributions as dist
import pytest
import torch
from checks import assert_mean
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode

import torch_hsmc as hsmc
from torch_hsmc import multilevel

COUPLINGS = [multilevel.maximal_coupling, multilevel.sorted_coupling]
WEIGHTS = {
    "overlapping": ([0.5, 0.3, 0.2, 0.0], [0.1, 0.35, 0.15, 0.4]),
    "equal": ([0.1, 0.2, 0.0, 0.7], [0.1, 0.2, 0.0, 0.7]),
    "disjoint": ([0.6, 0.4, 0.0, 0.0], [0.0, 0.0, 0.3, 0.7]),
}
PLACES = torch.tensor([[0.3, -1.0, 2.0, 0.1], [1.5, 0.2, -0.7, 0.9]])


def resample(coupling, weights, runs=20_000):
    return coupling(
        *(
            hsmc.Population(x[:, None].expand(-1, runs), w.log()[:, None].expand(-1, runs))
            for x, w in zip(PLACES, weights, strict=True)
        )
    )


@pytest.mark.parametrize("coupling", COUPLINGS)
@pytest.mark.parametrize("case", WEIGHTS)
def test_a_coupling_keeps_both_marginals(coupling, case):
    weights = torch.tensor(WEIGHTS[case])
    for ancestors, w in zip(resample(coupling, weights), weights, strict=True):
        assert_mean(torch.nn.functional.one_hot(ancestors, 4).sum(0), 4 * w, within=0.04)
        assert (w[ancestors] > 0).all()


@pytest.mark.parametrize("case", WEIGHTS)
def test_maximal_coupling_shares_with_probability_alpha_and_is_otherwise_independent(case):
    w, v = weights = torch.tensor(WEIGHTS[case])
    fine, coarse = resample(multilevel.maximal_coupling, weights)
    common = torch.minimum(w, v)
    assert_mean((fine == coarse).flatten(), common.sum(), within=0.01)
    joint = common.diag() + (w - common).outer(v - common) / max(1 - common.sum(), 1e-9)
    drawn = torch.nn.functional.one_hot(4 * fine + coarse, 16).flatten(0, 1)
    assert_mean(drawn, joint.flatten(), within=0.01)


@pytest.mark.parametrize("shape", [(50_000,), (100, 3), (100, 1)])
def test_sorted_coupling_pairs_equal_quantiles(shape):
    x, log_weights, order = torch.randn(shape), torch.randn(shape), torch.randperm(shape[0])
    shuffled = hsmc.Population(x[order] * 2, log_weights[order])
    fine, coarse = multilevel.sorted_coupling(hsmc.Population(x, log_weights), shuffled)
    assert torch.equal(2 * x.gather(0, fine), shuffled.particles.gather(0, coarse))
    assert (x.gather(0, fine).diff(dim=0) >= 0).all()


class Growth(hsmc.DiffusionModel):
    """A driftless GBM in the plane: each component has its own noise, or both share one."""

    def __init__(self, shared):
        super().__init__()
        self.shared, self.sigma = shared, torch.tensor([0.5, 0.3])

    def initial(self, ctx):
        return dist.Delta(torch.ones(2), event_dim=1)

    def drift(self, x, time):
        return 0.0

    def diffusion(self, x, time):
        return (self.sigma * x).unsqueeze(-1) if self.shared else self.sigma * x

    def observation(self, x, ctx):
        return dist.Normal(x, 1.0).to_event(1)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize(("scheme", "rate"), [("euler", 1), ("milstein", 2)])
@torch.no_grad()
def test_the_paths_of_a_pair_converge_at_the_strong_rate(shared, scheme, rate):
    mlpf = hsmc.MultilevelFilter(Growth(shared), [10_000] * 5, scheme=scheme, coarsest=2)
    levels = mlpf(torch.full((1, 2), math.nan), [1.0]).state.levels
    first, last = (levels[i].particles.diff(dim=1).square().mean() for i in (1, 4))
    assert (first / last).log2() / 3 == pytest.approx(rate, abs=0.15)
    assert_mean(levels[4].particles[:, 0].log(), -(Growth(shared).sigma ** 2) / 2, within=0.03)


def test_the_ready_made_models_are_those_of_the_paper():
    x, time = torch.tensor([-1.5, 0.4], requires_grad=True), torch.zeros(())
    langevin, nlm = (
        multilevel.Langevin(nu=5.0, tau=2.0),
        multilevel.NonlinearDiffusion(2.0, 1.0, 3.0),
    )
    (score,) = torch.autograd.grad(dist.StudentT(5.0).log_prob(x).sum(), x)
    assert torch.allclose(langevin.drift(x, time), score / 2)
    assert torch.allclose(langevin.observation(x, None).variance, 4 * x.exp())
    assert torch.allclose(nlm.drift(x, time), 2 * (1 - x))
    assert torch.allclose(nlm.diffusion(x, time), 3 / (1 + x * x).sqrt())
    assert isinstance(nlm.observation(x, None), dist.Laplace)


def test_simulation_and_forecasts_follow_the_diffusion():
    model, times = multilevel.OrnsteinUhlenbeck(x0=2.0), torch.tensor([0.2, 1.0])
    states, y = model.simulate(times, (5000,))
    assert_mean(states, 2 * (-times).exp(), within=0.03)
    assert_mean((y - 2 * (-times).exp()).square(), 0.2 - (-2 * times).expm1() / 8, within=0.04)
    pf = hsmc.ParticleFilter(model.at_level(7, times), 5000)
    ahead = pf.forecast(pf.step(pf.start(), math.nan), 1)
    assert_mean(ahead.states, 2 / math.e, within=0.03)


@pytest.mark.parametrize("scheme", ["euler", "milstein"])
def test_a_step_below_zero_gives_gbm_no_nan(scheme):
    model = multilevel.GeometricBrownianMotion(mu=-0.5, sigma=1.5, tau=0.5)
    result = hsmc.MultilevelFilter(model, [200] * 3, scheme=scheme)(
        [0.0, math.nan, -1.0], [1.0, 2.0, 3.0]
    )
    assert result.state.levels[0].particles.min() < 1e-15
    result.log_evidence.backward()
    for value in (result.mean, result.standard_error, *(p.grad for p in model.parameters())):
        assert value.isfinite().all()


class Peak(TorchDispatchMode):
    """The most bytes that the results of operations have held at once."""

    def __init__(self):
        super().__init__()
        self.live, self.peak = {}, 0

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        result = operation(*arguments, **(options or {}))
        if isinstance(result, torch.Tensor) and result.numel() >= 1000:
            storage = result.untyped_storage()
            self.live = {key: item for key, item in self.live.items() if not item[0].expired()}
            self.live[storage.data_ptr()] = StorageWeakRef(storage), storage.nbytes()
            self.peak = max(self.peak, sum(size for _, size in self.live.values()))
        return result


@pytest.mark.parametrize(("gradients", "growth"), [(False, 1.05), (True, 1.6)])
def test_memory_hardly_grows_with_the_substeps(gradients, growth):
    def peak(level):
        mlpf = hsmc.MultilevelFilter(multilevel.OrnsteinUhlenbeck(), [1000], coarsest=level)
        with torch.set_grad_enabled(gradients), Peak() as watch:
            evidence = mlpf([0.1], [1.0]).log_evidence
            if gradients:
                evidence.backward()
        return watch.peak

    assert 0 < peak(8) <= growth * peak(4)
