"""Bad input to the multilevel filter gets an error that names the cause."""

import math

import pyro.distributions as dist
import pytest
import torch
from test_multilevel import EVEN, NOISE, PLANE_Y, Forced, Plane, Y, ou

import torch_hsmc as hsmc
from torch_hsmc import multilevel

Filter = hsmc.MultilevelFilter


def run(model=None, y=Y, times=EVEN, **options):
    return Filter(ou() if model is None else model, [8, 8], **options)(y, times)


def changed(base, **methods):
    return type("Changed", (base,), methods)()


def resumed(sizes, y=0.0, time=3.0):
    return Filter(ou(), sizes).step(run().state, y, time)


def cloud(*shape):
    return hsmc.Population(torch.zeros(shape), torch.zeros(shape[0]))


REFUSED = {
    "must list N_0": lambda: Filter(ou(), 100),
    "each of num_particles": lambda: Filter(ou(), [10, 0]),
    "limit is level 20": lambda: Filter(ou(), [2] * 22),
    "level is 40": lambda: ou().at_level(40, EVEN),
    "use ParticleFilter": lambda: Filter(hsmc.models.StochasticVolatility(), [8]),
    "at_level": lambda: hsmc.ParticleFilter(ou(), 8),
    "coupling='near'": lambda: run(coupling="near"),
    "scheme='heun'": lambda: run(scheme="heun"),
    "keep pairs": lambda: run(gradient="marginal"),
    "two int64 tensors": lambda: run(coupling=lambda fine, coarse: fine),
    r"scalar state.*\(2,\)": lambda: run(Plane(), PLANE_Y, coupling="sorted"),
    r"scalar state.*\(5, 2\)": lambda: multilevel.sorted_coupling(cloud(5, 2), cloud(5, 2)),
    "one shape": lambda: multilevel.maximal_coupling(cloud(5), cloud(4)),
    "Population": lambda: multilevel.maximal_coupling(Y, Y),
    "Lévy": lambda: run(Plane(), PLANE_Y, scheme="milstein"),
    r"diffusion gave shape \(3, 3\)": lambda: run(Plane(lambda x: torch.eye(3)), PLANE_Y),
    r"diffusion gave shape \(3,\)": lambda: run(Plane(lambda x: torch.ones(3)), PLANE_Y),
    "diffusion gave": lambda: run(Plane(lambda x: x[..., 0]), PLANE_Y.expand(2, 2, 4, 2)),
    r"diffusion gave shape \(1, 2, 2\)": lambda: run(
        changed(Plane, diffusion=lambda _, x, time: NOISE * time),
        PLANE_Y.expand(2, 4, 2),
        EVEN.expand(2, 4),
    ),
    "drift gave": lambda: run(changed(Plane, drift=lambda _, x, time: x[..., 0]), PLANE_Y),
    "drift must return": lambda: run(changed(Forced, drift=lambda *_: None)),
    "one distribution": lambda: run(changed(Forced, initial=lambda *_: torch.zeros(()))),
    "no rsample": lambda: run(changed(Forced, initial=lambda *_: dist.Poisson(ou().sigma))),
    "model.support": lambda: run(changed(Forced, support=dist.constraints.simplex)),
    r"times has shape \(3,\)": lambda: run(times=EVEN[:3]),
    r"times has shape \(4, 1\)": lambda: run(times=EVEN[:, None]),
    r"times has shape \(2, 4\)": lambda: run(times=EVEN.expand(2, 4)),
    "at step 2, and the time before": lambda: run(times=[1, 3, 2, 4]),
    "is nan at step 1": lambda: ou().at_level(1, [1, math.nan, 2]),
    "initial_time is 0": lambda: run(times=EVEN - 1),
    "as float64": lambda: run(times=EVEN + 1e9),
    "too coarse": lambda: run(times=EVEN.half()),
    "step 2 needs more": lambda: hsmc.ParticleFilter(ou().at_level(1, [1, 2]), 8)(Y),
    "no transition density": lambda: ou().at_level(1, EVEN).initial(START).log_prob(Y),
    "time before is 2.0": lambda: resumed([8, 8], time=2.0),
    "has 2 levels": lambda: resumed([8]),
    "same filter": lambda: resumed([8, 9]),
    "same series": lambda: resumed([8, 8], y=Y),
    "MultilevelState": lambda: Filter(ou(), [8]).step(hsmc.FilterState(), 0.0, 1.0),
    "format": lambda: multilevel.MultilevelState.from_state_dict({}),
    "no observation": lambda: Filter(ou(), [8]).start().mean,
    "error must be": lambda: Filter.for_error(ou(), 0.0, Y, EVEN),
    "max_level is 12": lambda: Filter.for_error(ou(), 1e-9, Y, EVEN),
    "max_memory is 4": lambda: Filter.for_error(ou(), 1e-4, Y, EVEN),
    "max_level is 3": lambda: multilevel.allocate(0.01, max_level=3),
    "max_memory is 1e": lambda: multilevel.allocate(0.01, max_memory=1e6),
}
START = hsmc.Context(torch.tensor(0))


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused(message):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        REFUSED[message]()


def test_nan_is_traced_to_its_method_step_series_and_level():
    model = changed(Forced, drift=lambda _, x, time: (2.1 - time).sqrt())
    with pytest.raises(hsmc.NumericalError, match=r"step 3 of series 2, .*model\.drift") as caught:
        run(model, Y.expand(3, 4), torch.stack([EVEN, EVEN, EVEN + 0.5]))
    assert "level 1" in caught.value.__notes__[0]


def test_an_impossible_series_leaves_the_others_and_their_gradient_finite():
    def window(self, x, ctx):
        return dist.Uniform(x - 5 * self.tau, x + 5 * self.tau)

    model = changed(multilevel.OrnsteinUhlenbeck, observation=window)
    with pytest.warns(hsmc.InferenceWarning, match="step 0 of series 1"):
        result = run(model, torch.stack([Y, Y + 50]))
    assert result.log_evidence[1] == result.unbiased_evidence.log_abs[1] == -math.inf
    assert not result.log_factors.isnan().any()
    with pytest.warns(hsmc.InferenceWarning, match="moves with a parameter"):
        (result.log_evidence[0] + result.unbiased_evidence.log_abs[0]).backward()
    assert model.log_tau.grad.isfinite() and model.log_tau.grad != 0
