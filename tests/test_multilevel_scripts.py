"""The multilevel example and scripts, at a small size, and their exact references."""

import multilevel
import multilevel_clock
import multilevel_exact as exact
import multilevel_rates
import pytest
import torch
from test_multilevel import EVEN, Y, ou


@torch.no_grad()
def test_the_exact_references_agree_with_each_other():
    model = ou(x0=0.0)
    truth = exact.ou(model, Y, EVEN).mean
    assert torch.allclose(exact.ou(model, Y, EVEN, 10).mean, truth, atol=2e-4)
    assert torch.allclose(exact.on_grid(model, Y, EVEN, torch.clone, 3.0, 301), truth, atol=2e-4)


def test_the_example_reaches_its_error():
    assert multilevel.main(error=0.03, steps=5).standard_error.square().mean().sqrt() < 0.03


@pytest.mark.slow
def test_the_scripts_run(tmp_path, monkeypatch, capsys):
    cases = {name: multilevel_rates.CASES[name] for name in ("OU", "GBM")}
    monkeypatch.setattr(multilevel_rates, "CASES", cases)
    multilevel_rates.main(tmp_path / "rates.png", finest=2, targets=2, steps=2, runs=2)
    multilevel_clock.main(errors=[0.05], compile=False)
    printed = capsys.readouterr().out
    assert "rate" in printed and "times faster" in printed and "nan" not in printed
    assert (tmp_path / "rates.png").stat().st_size > 10_000
