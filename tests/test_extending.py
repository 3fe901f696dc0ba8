"""The public extension points, each against an exact answer, and what runs leave behind them."""

import math
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import assert_mean, assert_unbiased
from torch.testing import assert_close
from zoo import SERIES, Chain, Scalar, Y, persistent

import torch_hsmc as hsmc


class TwoDraws(hsmc.Filter):
    """Draws twice, keeps one in proportion to its likelihood, and weighs by their mean."""

    def mutate(self, parents, step):
        first, second = (step.draw(parents["state"])[0] for _ in range(2))
        logs = torch.stack([step.log_likelihood(first), step.log_likelihood(second)])
        state = torch.where(torch.rand_like(logs[0]) < logs.softmax(0)[0], first, second)
        return hsmc.Mutation({"state": state}, logs.logsumexp(0) - math.log(2))


class Always(hsmc.Filter):
    def select(self, population, step):
        ancestors = hsmc.resampling.residual(population.log_weights)
        return population.resample(ancestors), ancestors


def test_either_half_of_a_step_can_be_replaced(no_grad):
    model, y = Chain(), torch.tensor([0.0, 4, 6, 1])
    exact = model.enumerate(y)[1].logsumexp(0)
    for kind in (hsmc.Filter, TwoDraws, Always):
        assert_unbiased(kind(model, 30)(y.expand(2000, -1)).log_evidence, exact, within=0.06)


def test_an_estimator_of_ones_own():
    class Inherited(hsmc.gradients.Estimator):
        def resample(self, population, resampler, step):
            copies, ancestors = super().resample(population, resampler, step)
            chosen = population.log_weights.gather(0, ancestors)
            return copies._replace(
                log_weights=copies.log_weights + chosen - chosen.detach()
            ), ancestors

    model, twin = persistent(100), persistent()
    total = hsmc.ParticleFilter(model, 1000, gradient=Inherited())(SERIES).log_evidence.sum()
    (exact,) = torch.autograd.grad(twin.exact().kalman(SERIES).log_evidence, twin.a)
    assert_mean(torch.autograd.grad(total, model.a)[0], exact, within=0.4)


def test_a_pickled_state_continues():
    pf = hsmc.ParticleFilter(Scalar(), 8, move="auto")
    state, found = pf(Y).state.detach(), []
    for each in (state, pickle.loads(pickle.dumps(state))):
        torch.manual_seed(1)
        found.append(pf.step(each, 0.5).log_evidence)
    assert_close(*found)


def test_overlapping_runs_leave_the_switches_as_they_were():
    """The first run to begin is the first to end, which defeats saving and restoring."""
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def run(arrived, awaited):
        class Waiting(Scalar):
            def transition(self, x, ctx):
                if ctx.t == 3:
                    arrived.set()
                    assert awaited.wait(60)
                    dist.Normal(0.0, -1.0)  # Validation must still be off for this run.
                return super().transition(x, ctx)

        return hsmc.ParticleFilter(Waiting(), 8)(Y)

    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(run, first_in, second_in)
        assert first_in.wait(60)
        second = pool.submit(run, second_in, first_out)
        first.result()
        first_out.set()
        second.result()
    assert torch.distributions.Distribution._validate_args
    assert not pyro.settings.get("module_local_params")


def test_particles_that_are_no_dict_are_refused():
    class Bare(hsmc.Filter):
        def mutate(self, parents, step):
            state = step.draw(parents["state"])[0]
            return hsmc.Mutation(state, step.log_likelihood(state))

    with pytest.raises(TypeError, match=r'Bare must give its particles as {"state"'):
        Bare(Scalar(), 8)(Y)


def test_a_run_never_rewinds_the_generator():
    """The draws of another thread are stood in for by draws between the model's calls."""
    drawn = []

    class Interrupted(Scalar):
        def observation(self, x, ctx):
            thread = threading.Thread(target=lambda: drawn.append(int(torch.randint(2**62, ()))))
            thread.start()
            thread.join()
            return super().observation(x, ctx)

    hsmc.ParticleFilter(Interrupted(), 8, move="auto")(Y)
    hsmc.HomotopyFilter(Interrupted(), 8)(Y[:2])
    assert len(set(drawn)) == len(drawn) > 10


@pytest.mark.parametrize("from_pyro", [False, True])
def test_a_sampler_never_rewinds_the_generator(from_pyro):
    drawn = []

    def prior():
        thread = threading.Thread(target=lambda: drawn.append(int(torch.randint(2**62, ()))))
        thread.start()
        thread.join()
        return dist.Normal(0.0, 1.0)

    def model():
        pyro.factor("gain", -(pyro.sample("x", prior()) ** 2))

    path = hsmc.TemperedPath(prior, log_likelihood=lambda x: -(x**2))
    hsmc.HomotopySampler(hsmc.TemperedPath.from_pyro(model) if from_pyro else path, 8)()
    assert len(set(drawn)) == len(drawn) > 3


@pytest.mark.parametrize(
    "option", [{"gradient": "paris"}, {"gradient": "marginal"}, {"move": "auto"}]
)
def test_an_option_that_rests_on_the_stock_mutation_refuses_another(option):
    class Replacing(hsmc.ParticleFilter):
        def mutate(self, parents, step):
            state = step.draw(parents["state"])[0]
            return hsmc.Mutation({"state": state}, step.log_likelihood(state))

    class Later(Replacing):
        def mutate(self, parents, step):
            kind = hsmc.ParticleFilter if parents["state"] is None else Replacing
            return kind.mutate(self, parents, step)

    class Skipping(hsmc.ParticleFilter):
        def mutate(self, parents, step):
            return hsmc.Filter.mutate(self, parents, step)

    class Extending(hsmc.ParticleFilter):
        def stock(self, parents, step):
            return super().mutate(parents, step)

        def mutate(self, parents, step):
            made = self.stock(parents, step)
            return made._replace(log_gain=made.log_gain + 1)

    for kind in (Replacing, Later, Skipping):
        with pytest.raises(ValueError, match=rf"{kind.__name__}.mutate .* super\(\).mutate"):
            kind(Scalar(), 20, **option)(Y)
    if "gradient" in option:
        with pytest.raises(ValueError, match=r"super\(\).mutate"):
            Later(Scalar(), 20, gradient="paris", compile="native")(Y)
        with torch.no_grad():
            assert Replacing(Scalar(), 20, **option)(Y).log_evidence.isfinite()
    found = []
    for kind in (Extending, hsmc.ParticleFilter):
        torch.manual_seed(0)
        found.append(kind(Scalar(), 20, **option)(Y).log_evidence)
    assert_close(found[0], found[1] + len(Y))


def test_a_variant_takes_its_settings_or_refuses_them():
    model = Scalar()
    pf = hsmc.ParticleFilter(model, 20, lookahead="centre")
    with torch.no_grad():
        result = pf.variant(num_particles=30, compile=True)(Y)
    assert (len(result.particles), result.engine.name) == (30, "native")
    assert pf.num_particles == 20 and pf(Y).engine.name == "eager"
    levels = hsmc.MultilevelFilter(hsmc.multilevel.OrnsteinUhlenbeck(), [8, 4])
    assert levels.variant(num_particles=[6, 4, 2]).num_particles == (6, 4, 2)
    for filter, settings, cause in [
        (pf, {"num_particles": 0}, "num_particles"),
        (pf, {"move": "auto"}, "Build a new ParticleFilter"),
        (pf, {"proposal": hsmc.proposals.Twisted(model)}, "its own look-ahead"),
        (levels, {"num_particles": 8}, "must list"),
        (hsmc.HomotopyFilter(model, 9), {"model": model}, "Build a new HomotopyFilter"),
        (hsmc.HomotopyFilter(model, 9), {"compile": True}, "compile= of a HomotopyFilter"),
    ]:
        with pytest.raises((ValueError, TypeError), match=cause):
            filter.variant(**settings)
