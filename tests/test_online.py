import math
import pickle

import pytest
import torch
from checks import assert_mean
from torch.testing import assert_close
from zoo import Driven, Scalar, Y, vector_model

import torch_hsmc as hsmc


def test_stepping_and_chunks_repeat_the_whole_run():
    pf, y, inputs = hsmc.ParticleFilter(Driven(), 20), torch.randn(3, 6), torch.randn(3, 6, 2)
    y[1, 2] = math.nan
    torch.manual_seed(1)
    whole = pf(y, inputs)
    torch.manual_seed(1)
    state = pf.start()
    for t in range(3):
        state = pf.step(state, y[:, t], inputs[:, t])
        assert_close(state.mean, whole.mean[:, t])
    rest = pf(y[:, 3:], inputs[:, 3:], state=state)
    assert_close((rest.log_evidence, rest.mean), (whole.log_evidence, whole.mean[:, 3:]))
    assert (state.t, rest.state.t) == (3, 6)


def test_a_stored_state_resumes(tmp_path):
    pf = hsmc.ParticleFilter(hsmc.models.NonlinearGrowth(), 20)
    state = pf(Y).state
    torch.save(state.state_dict(), tmp_path / "state.pt")
    stored = hsmc.FilterState.from_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
    after = []
    for start in (state, stored, pickle.loads(pickle.dumps(state.detach()))):
        torch.manual_seed(1)
        after.append(pf.step(start, 0.5).log_evidence.item())
    assert after[0] == after[1] == after[2]


def test_forecasts_match_kalman():
    model = vector_model()
    y = model.simulate(3)[1]
    pf = hsmc.ParticleFilter(model, 2000)
    forecast = pf.forecast(pf(y.expand(50, 3, 2)).state, 2)
    exact = model.kalman(torch.cat([y, torch.full((2, 2), math.nan)])).mean[3:]
    weights = forecast.log_weights.exp()[..., None, None]
    assert_mean((weights * forecast.states).sum(0), exact, within=0.05)
    predicted = exact @ model.observation_matrix.T
    assert_mean((weights * forecast.observations).sum(0), predicted, within=0.05)


def test_a_state_that_does_not_fit_is_refused():
    pf = hsmc.ParticleFilter(Scalar(), 8)
    state = pf([Y, Y]).state
    with pytest.raises(ValueError, match=r"batch shape \(3,\)"):
        pf.step(state, torch.zeros(3))
    with pytest.raises(ValueError, match="same filter"):
        hsmc.ParticleFilter(Scalar(), 9).step(state, torch.zeros(2))
    with pytest.raises(ValueError, match="ended early"):
        pf.step(pf([Y, Y], lengths=[2, 6]).state, torch.zeros(2))
    with pytest.raises(ValueError, match="no observation"):
        pf.forecast(pf.start(), 3)
    with pytest.raises(ValueError, match="format"):
        hsmc.FilterState.from_state_dict({"format": 99})


def test_slips_with_states_and_covariates_are_explained():
    pf, inputs = hsmc.ParticleFilter(Driven(), 8), torch.zeros(6, 2)
    result = pf(Y, inputs)
    with pytest.raises(TypeError, match=r"result\.state"):
        pf.forecast(result, 3)
    with pytest.raises(TypeError, match="no inputs"):
        pf.forecast(result.state, 3)
    with pytest.raises(ValueError, match=r"ctx\.inputs of shape \(6, 2\)"):
        pf.step(pf.start(), 0.3, inputs)
