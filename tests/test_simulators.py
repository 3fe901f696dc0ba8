"""Simulators with substeps, against enumeration and the Kalman filter."""

import copy
import math

import cholera
import numpy as np
import pyro.distributions as dist
import pytest
import torch
from checks import assert_mean, assert_unbiased
from torch.testing import assert_close
from zoo import Pulled

import torch_hsmc as hsmc
from torch_hsmc import proposals

t, PF = torch.tensor, hsmc.ParticleFilter
TIMES, REPORTS = [0.4, 1.5, 1.6, 2.9], t([1.0, 3, math.nan, 2])
KNOTS, FOOD, ROOM = [-1.0, 0.0, 1.0, 4.0], [2.0, 0.5, 1.5, 0.2], 5


class BirthDeath(hsmc.SimulatorModel):
    """Up to five animals. Births follow the food, and the deaths since the last count are seen."""

    max_step, initial_time, accumulators = 0.5, -0.3, ("deaths",)

    def __init__(self, rates=(0.8, 0.6, 0.5)):
        super().__init__()
        self.rates, self.food = (
            torch.nn.Parameter(torch.as_tensor(rates)),
            hsmc.Covariates(KNOTS, FOOD),
        )

    def initial(self, ctx):
        return {"alive": dist.Binomial(ROOM, self.rates[..., 2])}

    def step(self, x, ctx):
        birth = -torch.expm1(-self.rates[..., 0] * self.food(ctx.time) * ctx.dt)
        born = ctx.sample(dist.Binomial(ROOM - x["alive"], birth))
        dead = ctx.sample(dist.Binomial(x["alive"], -torch.expm1(-self.rates[..., 1] * ctx.dt)))
        return {"alive": x["alive"] + born - dead, "deaths": x["deaths"] + dead}

    def observation(self, x, ctx):
        return dist.Poisson(x["deaths"] + 0.2 * self.food(ctx.time))


def enumerated(rates, y, times, start=-0.3):
    """log p(y) and the filtered means of the deaths, by a forward pass over (alive, deaths)."""

    def binomial(n, k, p):
        return math.comb(n, k) * p**k * (1 - p) ** (n - k)

    mass = torch.stack([binomial(ROOM, n, rates[2]) for n in range(ROOM + 1)])
    total, means, deaths = 0.0, [], torch.arange(25.0)
    for value, end in zip(y, times, strict=True):
        count, joint = math.ceil((end - start) / 0.5), mass[:, None] * (deaths == 0)
        for k in range(count):
            dt = (end - start) / count
            birth = 1 - (-rates[0] * np.interp(start + k * dt, KNOTS, FOOD) * dt).exp()
            rows = [0.0] * (ROOM + 1)
            for n in range(ROOM + 1):
                for born in range(ROOM - n + 1):
                    for dead in range(n + 1):
                        chance = binomial(ROOM - n, born, birth) * binomial(
                            n, dead, 1 - (-rates[1] * dt).exp()
                        )
                        rows[n + born - dead] += chance * joint[n].roll(dead)
            joint = torch.stack(rows)
        if not value.isnan():
            joint = (
                joint
                * dist.Poisson(deaths + 0.2 * np.interp(end, KNOTS, FOOD)).log_prob(value).exp()
            )
        total, start = total + joint.sum().log(), end
        means.append(joint.sum(0) @ deaths / joint.sum())
        mass = joint.sum(1) / joint.sum()
    return total, torch.stack(means)


def replicated(runs):
    return BirthDeath(t([0.8, 0.6, 0.5]).repeat(runs, 1))


@pytest.mark.parametrize(("threshold", "checkpoint"), [(0.5, None), (1, 2)])
def test_evidence_means_and_score_are_those_of_enumeration(threshold, checkpoint):
    model, twin = replicated(150), BirthDeath()
    exact, means = enumerated(twin.rates, REPORTS, TIMES)
    options = {"gradient": "stop-gradient", "ess_threshold": threshold, "checkpoint": checkpoint}
    found = PF(model.at_times(TIMES), 400, **options)(REPORTS)
    assert_unbiased(found.log_evidence, exact, within=0.03)
    assert_mean(found.mean["deaths"], means, within=0.04)
    (score,) = torch.autograd.grad(found.log_evidence.sum(), model.rates)
    assert_mean(score, torch.autograd.grad(exact, twin.rates)[0], within=0.15)


def test_series_with_times_and_lengths_of_their_own_are_as_if_alone():
    model, twin = BirthDeath(t([0.8, 0.6, 0.5]).repeat(150, 1, 1)), BirthDeath()
    times, y = [TIMES, [-0.3, 1.9]], [REPORTS, t([0.0, 4])]
    exact = [enumerated(twin.rates, *pair)[0] for pair in zip(y, times, strict=True)]
    found = PF(model.at_times(times), 300, gradient="stop-gradient")(y).log_evidence
    assert_unbiased(found, torch.stack(exact), within=0.04)
    (score,) = torch.autograd.grad(found.sum(), model.rates)
    assert_mean(score[:, 0], torch.autograd.grad(sum(exact), twin.rates)[0], within=0.25)


@pytest.mark.parametrize("compile", [False, True])
def test_online_use_forecasts_and_simulation(compile, no_grad, traced):
    model = BirthDeath()
    pf = PF(model.at_times(TIMES), 200, compile=compile)
    exact, means = enumerated(model.rates, t([1.0, 3, math.nan, math.nan]), TIMES)
    state = pf.step(pf.start(), torch.ones(200))
    state = pf.step(hsmc.FilterState.from_state_dict(state.state_dict()), torch.full((200,), 3.0))
    assert_unbiased(state.log_evidence, exact, within=0.04)
    ahead = pf.forecast(state, 2)
    assert_mean(
        (ahead.log_weights.exp()[..., None] * ahead.states["deaths"]).sum(0), means[2:], within=0.05
    )
    assert_unbiased(
        pf(REPORTS.expand(200, -1)).log_evidence, enumerated(model.rates, REPORTS, TIMES)[0]
    )
    assert bool(traced) == compile
    unconditioned = enumerated(model.rates, torch.full((4,), math.nan), TIMES)[1]
    assert_mean(model.simulate(TIMES, (8000,))[0]["deaths"], unconditioned, within=0.08)


class Spring(hsmc.SimulatorModel):
    """A tensor state: a position, and the distance that it has covered on average."""

    accumulators = (1,)

    def __init__(self, pull, max_step):
        super().__init__()
        self.pull, self.max_step = torch.nn.Parameter(torch.as_tensor(pull)), max_step

    def initial(self, ctx):
        return dist.Normal(t([1.0, 0.0]), t([0.5, 0.0])).to_event(1)

    def step(self, x, ctx):
        drift = torch.stack([-self.pull * x[..., 0], x[..., 0]], -1)
        return ctx.sample(dist.Normal(x + drift * ctx.dt, t([0.7, 0.0]) * ctx.dt.sqrt()))

    def observation(self, x, ctx):
        return dist.Normal(x[..., 1], 0.3)


class SpringDiffusion(hsmc.DiffusionModel):
    accumulators, initial, observation = (1,), Spring.initial, Spring.observation

    def drift(self, x, time):
        return torch.stack([-0.8 * x[..., 0], x[..., 0]], -1)

    def diffusion(self, x, time):
        return t([0.7, 0.0])


def spring_kalman(pull, y, substeps):
    """Unit intervals, after each of which the second component starts again."""
    move = torch.eye(2) + torch.stack([torch.stack([-pull, t(0.0)]), t([1.0, 0])]) / substeps
    powers = [torch.linalg.matrix_power(move, k) for k in range(substeps + 1)]
    noise = sum(p[:, :1] @ p[:, :1].T for p in powers[:-1]) * 0.49 / substeps
    a = powers[-1] * t([1.0, 0])
    start = 0.25 * a @ a.T + noise
    return hsmc.models.LinearGaussian(a, noise, t([[0.0, 1]]), t([[0.09]]), a[:, 0], start).kalman(
        y[:, None]
    )


DISTANCES = t([0.9, math.nan, -0.2])


def test_checkpointed_substeps_of_a_vector_have_the_kalman_score():
    model, pull = Spring(torch.full((60,), 0.8), 1 / 40), t(0.8, requires_grad=True)
    exact = spring_kalman(pull, DISTANCES, 40).log_evidence
    found = PF(model.at_times([1, 2, 3]), 300, gradient="stop-gradient")(DISTANCES).log_evidence
    assert_unbiased(found, exact, within=0.06)
    assert_mean(
        torch.autograd.grad(found.sum(), model.pull)[0],
        torch.autograd.grad(exact, pull)[0],
        within=0.1,
    )


@pytest.mark.not_native
def test_a_recomputed_stretch_draws_the_same_noise():
    model = Spring(0.8, 1 / 150).double()

    def evidence():
        torch.manual_seed(0)
        return PF(model.at_times([1.0]), 20)([0.9]).log_evidence

    (found,) = torch.autograd.grad(evidence(), model.pull)
    with torch.no_grad():
        low = evidence()
        model.pull += 1e-6
        assert found.item() == pytest.approx((evidence() - low).item() / 1e-6, rel=1e-4)


def test_what_backward_keeps_does_not_grow_with_the_substeps():
    kept = []
    for substeps in (100, 800):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x, s=sizes: s.append(x.numel()) or x, lambda x: x
        ):
            PF(Spring(0.8, 1 / substeps).at_times([1.0]), 50)([0.9])
        kept.append(sum(sizes))
    assert kept[1] < 1.5 * kept[0]


def test_a_diffusion_has_accumulators_too(no_grad):
    exact, y = spring_kalman(t(0.8), DISTANCES, 4), DISTANCES.expand(200, -1)
    single = PF(SpringDiffusion().at_level(2, [1, 2, 3]), 300)(y)
    paired = hsmc.MultilevelFilter(SpringDiffusion(), [600, 300, 300])(y, [1, 2, 3])
    for found in (single, paired):
        assert_mean(found.mean, exact.mean, within=0.04)


class Ticking(hsmc.SimulatorModel):
    accumulators = "ticks"

    def __init__(self, max_step, initial_time):
        super().__init__()
        self.max_step, self.initial_time = max_step, initial_time

    def initial(self, ctx):
        return {"last": dist.Delta(t(-1.0))}

    def step(self, x, ctx):
        x["ticks"] = x["ticks"] + 1
        x["last"] = ctx.time - self.initial_time
        return x

    def observation(self, x, ctx):
        return dist.Normal(x["ticks"], 1.0)


@pytest.mark.parametrize(
    ("max_step", "start", "times", "ticks"),
    [
        (0.1, 0.0, [0.0, 0.3, 0.1 * 6, 0.71], [0, 3, 3, 2]),
        (1 / 240, 1891.0, [1891.08333333333, 1891.16666666667, 1891.25], [20, 20, 20]),
        (1 / 240, 1891.0, 1891 + torch.arange(1, 9) / 12, [20] * 8),
        (math.inf, 0.0, [5.0, 5.001], [1, 1]),
        (1.0, 1e9, [10**9 + 2, 10**9 + 5], [2, 3]),
    ],
)
def test_rounding_adds_no_substep(max_step, start, times, ticks):
    states = Ticking(max_step, start).float().simulate(times)[0]
    assert states["ticks"].tolist() == ticks and states["ticks"].dtype == torch.float32
    end, before = float(times[-1]) - start, float(times[-2]) - start
    assert states["last"][-1].item() == pytest.approx(end - (end - before) / ticks[-1], abs=1e-6)


class Jumping(hsmc.StateSpaceModel):
    """An ordinary transition that draws a count, an angle and a positive number on its way."""

    def __init__(self, runs=()):
        super().__init__()
        self.theta = torch.nn.Parameter(t([2.0, 1.5, 3.0]).repeat(*runs, 1))

    def initial(self, ctx):
        return dist.Delta(t(0.0))

    def transition(self, x, ctx):
        rate, sharpness, shape = self.theta.unbind(-1)
        count, angle = ctx.sample(dist.Poisson(rate)), ctx.sample(dist.VonMises(0.0, sharpness))
        return dist.Normal(x + count + 2 * angle.cos() + ctx.sample(dist.Gamma(shape, 2.0)), 0.6)

    def observation(self, x, ctx):
        return dist.Normal(x, 0.8)


def test_every_kind_of_draw_in_a_transition_keeps_its_gradient():
    model, theta = Jumping((100,)), Jumping().theta.double()
    count, angle = (
        torch.arange(20.0)[:, None, None],
        torch.linspace(-math.pi, math.pi, 41)[1:, None],
    )
    size = torch.linspace(0.02, 12, 300)
    log_joint = dist.Poisson(theta[0]).log_prob(count) + dist.VonMises(0.0, theta[1]).log_prob(
        angle
    )
    log_joint = log_joint + dist.Gamma(theta[2], 2.0).log_prob(size)
    log_joint = log_joint + dist.Normal(count + 2 * angle.cos() + size, 1.0).log_prob(t(8.0))
    found = PF(model, 1000, gradient="stop-gradient")([math.nan, 8.0]).log_evidence
    (exact,) = torch.autograd.grad(log_joint.logsumexp((0, 1, 2)), theta)
    assert_mean(torch.autograd.grad(found.sum(), model.theta)[0], exact, within=0.03)


NEED_A_DENSITY = {
    "proposal": lambda m, y: PF(m, 8, proposal=Pulled())(y),
    "neural": lambda m, y: PF(m, 8, proposal=proposals.Neural(m))(y),
    "laplace": lambda m, y: PF(m, 8, proposal=proposals.Laplace(m))(y),
    "lookahead": lambda m, y: PF(m, 8, lookahead="centre")(y),
    "move": lambda m, y: PF(m, 8, move="auto")(y),
    "marginal": lambda m, y: PF(m, 8, gradient="marginal")(y),
    "paris": lambda m, y: PF(m, 8, gradient="paris")(y),
    "homotopy": lambda m, y: hsmc.HomotopyFilter(m, 8)(y),
    "smoother": lambda m, y: hsmc.smooth(m, PF(m, 8)(y, history=True), 4),
}


@pytest.mark.parametrize("name", NEED_A_DENSITY)
@pytest.mark.parametrize("build", [Jumping, lambda: BirthDeath().at_times(TIMES)])
def test_what_needs_a_transition_density_is_refused(name, build):
    with pytest.raises(ValueError, match="transition density"):
        NEED_A_DENSITY[name](build(), REPORTS)


def changed(**members):
    return type("Changed", (BirthDeath,), members)()


@pytest.mark.parametrize(
    ("model", "times", "message"),
    [
        (changed(accumulators=("deaths", 3)), TIMES, "model.accumulators"),
        (
            changed(
                accumulators=("deaths", "daeths"),
                step=lambda self, x, ctx: {**x, "deaths": x["alive"]},
            ),
            TIMES,
            "'daeths', which model.initial does not give",
        ),
        (
            changed(step=lambda self, x, ctx: {**x, "deaths": x["deaths"].add_(0)}),
            TIMES,
            r"changes x\['deaths'\] in place",
        ),
        (
            changed(step=lambda self, x, ctx: {**x, "deaths": x["deaths"][..., None] + t([1, 1])}),
            TIMES,
            "a scalar unless model.initial gives it",
        ),
        (changed(), [TIMES, TIMES[:3]], "step 3 of a series whose times end"),
        (changed(max_step=0), TIMES, "max_step must be above 0"),
        (changed(max_step=1e-9), TIMES, "Raise max_step"),
        (changed(initial_time=1.0), TIMES, "model.initial_time"),
        (changed(), TIMES[:3], "given 3 times"),
        (changed(), [0.4, 1.5, 1.6, 4.6], "covariates run from time -1 to 4"),
        (changed(step=lambda self, x, ctx: {"alive": x["alive"]}), TIMES, "structure of x"),
        (
            changed(step=lambda self, x, ctx: {k: dist.Delta(v) for k, v in x.items()}),
            TIMES,
            "ctx.sample",
        ),
        (
            changed(step=lambda self, x, ctx: {k: v[..., None] * t([1, 1]) for k, v in x.items()}),
            TIMES,
            "model.step",
        ),
        (
            changed(
                step=lambda self, x, ctx: {**x, "deaths": ctx.sample(dist.Poisson(1.55 - ctx.time))}
            ),
            TIMES,
            "step 3, a parameter of the law from model.step",
        ),
    ],
)
def test_a_mistake_is_named(model, times, message):
    with pytest.raises((ValueError, TypeError), match=message):
        PF(model.at_times(times), 7)(REPORTS)


@pytest.mark.parametrize("series", [2, 3])
def test_a_vector_never_takes_the_dt_of_another_series(series):
    class Drifting(Spring):
        def step(self, x, ctx):
            return x + ctx.dt[..., None]

    class Misaligned(Spring):
        def step(self, x, ctx):
            return x + ctx.dt

    times = t([[1.0, 2], [10, 30], [4, 7]])[:series]
    covered = Drifting(0.0, 1.0).simulate(times)[0][..., 1]
    assert_close(covered, times.diff(prepend=0 * times[:, :1]))
    with pytest.raises((ValueError, RuntimeError), match=r"Write ctx.dt\[..., None\]"):
        Misaligned(0.0, 1.0).simulate(times)


def test_counts_are_not_blended_and_positions_are():
    with pytest.raises(ValueError, match="blends particles"):
        PF(BirthDeath().at_times(TIMES), 8, gradient="optimal-transport")(REPORTS)
    PF(Spring(0.8, 1.0).at_times([1, 2, 3]), 8, gradient="optimal-transport")(DISTANCES)


def test_a_simulator_must_be_given_its_times():
    with pytest.raises(TypeError, match="at_times"):
        PF(BirthDeath(), 10)


def test_a_bare_draw_in_a_step_warns_with_the_mend():
    def step(self, x, ctx):
        return {**x, "deaths": dist.Poisson(self.rates[1]).sample(x["alive"].shape)}

    result = PF(changed(step=step).at_times(TIMES), 7)(REPORTS)
    with pytest.warns(hsmc.InferenceWarning, match="ctx.sample"):
        result.log_evidence.backward()


def test_it_shares_its_parameters_can_be_copied_and_reads_nothing_back():
    def step(self, x, ctx):
        return {**x, "deaths": ctx.sample(dist.Poisson(self.rates[1] * self.food(ctx.time)))}

    model = changed(step=step, initial=lambda self, ctx: {})
    pf = PF(model.at_times(TIMES), 4, validate=False)
    assert [id(parameter) for parameter in pf.parameters()] == [id(model.rates)]
    pf = copy.deepcopy(pf).to("meta")
    pf(torch.zeros(3, 4, device="meta")).log_evidence.sum().backward()
    assert pf.model.model.rates.grad.is_meta


def test_cholera_has_the_published_monthly_terms(shared_data):
    paths = shared_data("dhaka-deaths.csv"), shared_data("dhaka-covariates.csv")
    published = torch.as_tensor(np.loadtxt(shared_data("dhaka-log-factors.txt")))
    found = cholera.filter_deaths(*paths, num_particles=2000)
    # Each of the 600 terms has an error of about 0.03, here and in the published run.
    assert (found.log_factors - published).square().mean().sqrt() < 0.07
    assert_close(found.log_evidence.item(), -3748.6, atol=4.5 * 0.6 * (5000 / 2000) ** 0.5, rtol=0)
