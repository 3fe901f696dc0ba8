"""Each example at a small size. Those that need public data are run with the feature they show."""

import json

import chorales
import flow_base
import gaussian_error
import gradient_estimators
import homotopy_dimensions
import homotopy_growth
import learned_schedules
import matplotlib
import proposals_compared
import pytest
import quickstart
from checks import assert_mean

matplotlib.use("Agg")


def test_quickstart(tmp_path):
    estimate, exact, before, after = quickstart.main(compile=False, picture=tmp_path / "a.png")
    assert exact == pytest.approx(-639.711715, abs=1e-3) and estimate == pytest.approx(
        exact, abs=0.15
    )
    assert after < 0.3 and before > 2 and (tmp_path / "a.png").exists()


def test_gaussian_error(tmp_path):
    ratios = gaussian_error.main(tmp_path / "a.png", runs=2000, stages=(1, 5), sizes=(10, 100))
    assert ratios == pytest.approx([1, 1], abs=0.15)


def test_homotopy_growth():
    for figures in homotopy_growth.main(series=200, steps=12).values():
        assert figures["costly"] < figures["homotopy"] < 1.1 * figures["same"]
        assert_mean(figures["ratios"].flatten(), 1.0, within=0.15)


def test_homotopy_dimensions():
    homotopy, bootstrap = homotopy_dimensions.main(size=16, steps=2, runs=1)
    assert homotopy.abs() < 1 and bootstrap < -10


def test_proposals_compared(tmp_path):
    errors = proposals_compared.main(tmp_path / "a.png", series=8, steps=60)
    for case in ("linear Gaussian", "faint signal"):
        for name in ("bootstrap", "optimal"):
            assert errors[case][name] == pytest.approx(errors[case]["Kalman"], rel=0.02)
    assert (
        max(errors["growth"]["bootstrap"], errors["growth"]["linearised"])
        < 0.65 * errors["growth"]["no data"]
    )
    assert errors["volatility"]["below 0.3 N"] < 0.8 * errors["volatility"]["never"]
    calm = errors["calm volatility"]
    assert (
        calm["Student-t"] == pytest.approx(calm["bootstrap"], rel=0.03)
        and calm["Student-t"] < calm["no data"]
    )


def test_chorales(tmp_path):
    scale = [[[60 + step % 3] for step in range(length)] for length in (4, 6, 7)]
    (tmp_path / "a.json").write_text(json.dumps({"train": scale, "valid": scale, "test": scale}))
    bounds = chorales.main(tmp_path / "a.json", epochs=30, test_particles=8, transposed=0)
    # Notes taken as independent of the past would give −1.9.
    assert min(bounds.values()) > -1.2


@pytest.mark.slow
def test_learned_schedules_beat_linear_ones(shared_data):
    linear, learned = learned_schedules.in_a_filter(steps=25)
    assert learned < linear / 2
    linear, learned = learned_schedules.pima(shared_data("pima-532.csv"), steps=25, runs=4)
    assert learned < linear / 2


@pytest.mark.slow
def test_a_trained_flow_reaches_the_mouth_of_the_funnel():
    plain, flow = flow_base.main(runs=3)
    assert plain.mean() < -0.2 and flow.abs().max() < 0.1


def test_the_table_of_gradient_estimators():
    errors = gradient_estimators.main(num_particles=32, steps=6, runs=100, at_once=100)
    assert errors["marginal"].mean().abs() < errors["pathwise"].mean().abs()
