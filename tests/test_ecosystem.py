"""Pyro, ArviZ, matplotlib, and behaving as any torch module does."""

import copy
import io
import pickle

import arviz
import matplotlib
import numpy as np
import pictures
import pyro
import pyro.distributions as dist
import pyro_svi
import pytest
import torch
from gaussian_error import Gaussians
from pyro.nn import PyroModule, PyroParam, PyroSample
from torch.distributions import constraints
from torch.testing import assert_close
from zoo import Parts, Scalar, Y

import torch_hsmc as hsmc

matplotlib.use("Agg")


def test_svi_through_a_filter_matches_the_exact_posterior():
    (mean, spread), (exact_mean, exact_spread) = pyro_svi.main(steps=120, length=20)
    assert mean == pytest.approx(exact_mean, abs=exact_spread / 4)
    assert spread == pytest.approx(exact_spread, rel=0.2)


class Constrained(hsmc.StateSpaceModel, PyroModule):
    def __init__(self, a, noise):
        super().__init__()
        self.noise = PyroParam(torch.tensor(noise), constraint=constraints.positive)
        self.line = PyroModule[torch.nn.Linear](1, 1, bias=False)
        torch.nn.init.constant_(self.line.weight, a)

    def initial(self, ctx):
        return dist.Normal(0.5, 1.3)

    def transition(self, x, ctx):
        return dist.Normal(self.line(x[..., None])[..., 0], 1.12)

    def observation(self, x, ctx):
        return dist.Normal(0.89 * x, self.noise)


def test_pyro_modules_keep_their_own_constrained_parameters():
    pyro.clear_param_store()
    for a, noise in ((0.69, 0.78), (-0.3, 2.0)):
        runs = []
        for model in (Constrained(a, noise), Scalar(a, r=torch.tensor(noise, requires_grad=True))):
            torch.manual_seed(0)
            log_z = hsmc.ParticleFilter(model, 16)(Y).log_evidence
            if isinstance(model, Scalar):
                runs.append((log_z, noise * torch.autograd.grad(log_z, model.r)[0]))
            else:
                runs.append((log_z, torch.autograd.grad(log_z, model.noise_unconstrained)[0]))
        assert_close(*runs)
    assert not pyro.get_param_store().keys() and not pyro.settings.get("module_local_params")


def test_a_pyro_sample_attribute_is_refused():
    model = Constrained(0.5, 1.0)
    model.drift = PyroSample(dist.Normal(0.0, 1.0))
    with pytest.raises(ValueError, match=r"pyro\.sample"):
        hsmc.ParticleFilter(model, 8)


def test_draws_reach_arviz_with_their_weights_and_shapes():
    draws = hsmc.importance_sample(dist.Normal(0.0, 2.0), lambda x: -2 * (x - 1) ** 2, 20_000)
    summary = arviz.summary(hsmc.to_arviz(draws, "theta"), kind="stats")
    assert summary.loc["theta", ["mean", "sd"]].tolist() == pytest.approx([1, 0.5], abs=0.03)
    paths = hsmc.smooth(Parts(), hsmc.ParticleFilter(Parts(), 20)([Y, Y], history=True), 30)
    assert np.array_equal(hsmc.to_arviz(paths).posterior["v"][0], paths["v"].cpu())
    with pytest.raises(TypeError, match="no posterior draws"):
        hsmc.to_arviz(Scalar().exact().kalman(Y))


def test_the_pictures_show_the_results(tmp_path):
    grid = pictures.main(tmp_path / "all.png", tmp_path / "banner.png")
    bands, _, weights, genealogy, _, curve, schedule, rates = grid.flat
    assert bands.lines[0].get_ydata()[-1] == pytest.approx(798.37, abs=15)
    assert weights.lines[0].get_ydata()[-1] == pytest.approx(1, abs=1e-4)
    assert 39 + 19 <= len(genealogy.collections[1].get_segments()) < 39 * 20 / 2
    assert curve.lines[0].get_ydata()[-1] == pytest.approx(4 * -1.383647, abs=0.5)
    assert schedule.get_yscale() == "symlog"
    assert rates.lines[1].get_ydata()[-1] < rates.lines[0].get_ydata()[-1] / 3


def test_plots_ask_which_curve_to_draw():
    result = hsmc.ParticleFilter(Parts(), 8)([Y, Y])
    with pytest.raises(ValueError, match="series="):
        hsmc.plot.bands(result)
    with pytest.raises(ValueError, match="part="):
        hsmc.plot.bands(result, series=1)
    drawn = hsmc.plot.bands(result, series=1, part="u").lines[0].get_ydata()
    assert drawn.tolist() == result.mean["u"][1].tolist()


def test_results_print_briefly_and_runs_show_progress(capsys):
    result = hsmc.ParticleFilter(Parts(), 8)(torch.zeros(9, 200), progress=True)
    assert "200/200" in capsys.readouterr().err
    assert len(repr(result)) < 500 and "shape (9, 200)" in repr(result)
    result = hsmc.HomotopySampler(Gaussians().path(), 50, schedule=[0, 0.5, 1])(progress=True)
    assert "2stage" in capsys.readouterr().err
    assert f"log_evidence: {result.log_evidence:.6g}" in repr(result)


def neural(kind, **options):
    model = hsmc.models.StochasticVolatility(torch.rand(()))
    return kind(model, 16, proposal=hsmc.proposals.Neural(model, recurrent=True), **options)


@pytest.mark.parametrize(
    ("build", "data"),
    [
        (lambda: neural(hsmc.ParticleFilter, move="mala"), (Y,)),
        (lambda: neural(hsmc.HomotopyFilter, schedule=hsmc.schedules.Learned(2)), (Y[:2],)),
        (
            lambda: hsmc.HomotopySampler(
                hsmc.TemperedPath(
                    dist.Normal(0.0, 1.0), log_likelihood=torch.nn.PReLU(init=torch.rand(()).item())
                ),
                16,
                schedule=hsmc.schedules.Power(2, 2),
            ),
            (),
        ),
        (
            lambda: hsmc.MultilevelFilter(hsmc.multilevel.OrnsteinUhlenbeck(), [8, 4]),
            (Y[:2], [1.0, 2.0]),
        ),
    ],
)
def test_modules_survive_copies_state_dicts_and_double(build, data):
    def estimate(module):
        torch.manual_seed(1)
        return module(*data).log_evidence

    module, stored = build(), io.BytesIO()
    expected = estimate(module)
    torch.save(module.state_dict(), stored)
    fresh = build()
    fresh.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    for twin in (fresh, copy.deepcopy(module), pickle.loads(pickle.dumps(module))):
        assert_close(estimate(twin), expected)
    assert estimate(module.double()).dtype == torch.float64
