"""Covariate tables, and the distributions of mechanistic models."""

import itertools
import math

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from checks import assert_mean, assert_unbiased
from scipy import stats
from torch.testing import assert_close
from zoo import model_of

import torch_hsmc as hsmc
from torch_hsmc.distributions import CompetingExits, MeanNegativeBinomial

t = torch.tensor
YEARS = 1891 + np.arange(481) / 240
TABLE = pd.DataFrame({"wave": np.sin(300 * YEARS), "row": np.arange(481.0)}, index=YEARS)


@pytest.mark.parametrize(
    "build",
    [
        lambda: hsmc.Covariates(YEARS, TABLE.to_numpy()),
        lambda: hsmc.Covariates(TABLE),
        lambda: hsmc.Covariates(TABLE.rename_axis("time").reset_index()),
        lambda: hsmc.Covariates(torch.as_tensor(YEARS), t(TABLE.to_numpy()).float()),
    ],
)
def test_a_float32_table_keeps_the_digits_of_its_times(build):
    times = 1891 + 2 * torch.rand(3, 50, dtype=torch.float64)
    exact = np.stack([np.interp(times.cpu(), YEARS, TABLE[name]) for name in TABLE], -1)
    assert_close(build().float()(times), t(exact).float())


def test_a_float64_model_gets_every_digit():
    found = hsmc.Covariates(TABLE["wave"]).float().double()(1891.7123)
    assert found.item() == pytest.approx(np.interp(1891.7123, YEARS, TABLE["wave"]), abs=1e-12)


def test_a_constant_table_changes_at_its_rows_whatever_the_rounding():
    table = hsmc.Covariates(TABLE["row"], interpolation="constant")
    summed = 1891 + torch.full((480,), 1 / 240, dtype=torch.float64).cumsum(0)
    assert table(summed).tolist() == list(range(1, 481))
    assert table(summed - 1e-6).tolist() == list(range(480))


@pytest.mark.parametrize("time", [1890.999, 1893.001, math.nan])
def test_a_time_outside_the_table_is_an_error_or_compiled_is_nan(time):
    table = hsmc.Covariates(TABLE)
    with pytest.raises(ValueError, match="run from time 1891 to 1893"):
        table(time)
    traced = torch.compile(table, backend="eager", fullgraph=True)
    assert traced(t(time, dtype=torch.float64)).isnan().all()


def test_a_table_of_parameters_has_their_gradient():
    table = hsmc.Covariates([0, 2, 3], torch.nn.Parameter(torch.zeros(3)))
    table(0.5).backward()
    assert next(table.parameters()).grad.tolist() == [0.75, 0.25, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1], [1, 2, 3]), "time first"),
        (([0, 2, 1], [1, 2, 3]), "rise strictly"),
        (([0, 1], [1, math.nan]), "not finite at time 1"),
        (([0, 1],), "times and values"),
        ((pd.Series([1, 2], pd.date_range("2020", periods=2)),), "dates"),
    ],
)
def test_a_bad_table_is_refused(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hsmc.Covariates(*arguments)


def exit_chances(rates, dt):
    leaving = -math.expm1(-sum(rates) * dt)
    return [leaving * rate / sum(rates) for rate in rates] + [1 - leaving]


@pytest.mark.parametrize("rates", [[0.5, 2.0, 1.0], [0.0, 3.0, 0.0]])
def test_competing_exits_are_multinomial(rates):
    law, exact = CompetingExits(4, rates, 0.3), stats.multinomial(4, exit_chances(rates, 0.3))
    cells = [c for c in itertools.product(range(5), repeat=3) if sum(c) <= 4]
    chances = t([exact.pmf([*cell, 4 - sum(cell)]) for cell in cells]).float()
    assert_close(law.log_prob(t(cells).float()).exp(), chances)
    assert law.log_prob(t([3.0, 2, 0])) == -math.inf
    hits = (law.sample((40_000,))[:, None] == t(cells)).all(-1)
    assert_mean(hits[:, chances > 1e-3].double(), chances[chances > 1e-3], within=0.012)
    assert_close(law.mean, t(exact.mean()[:3]).float())


def test_rare_exits_among_millions_keep_their_digits():
    law = CompetingExits(t(2.0**24), [2.0**-18, 2.0**-20], 1.0)
    exact = stats.multinomial(2**24, exit_chances([2.0**-18, 2.0**-20], 1)).logpmf(
        [60, 20, 2**24 - 80]
    )
    assert law.log_prob(t([60.0, 20])).item() == pytest.approx(exact, abs=1e-4)


def test_with_no_rate_nobody_leaves_and_the_gradient_is_the_limit():
    rates = torch.zeros(2, requires_grad=True)
    law = CompetingExits(7, rates, 0.5)
    assert not law.sample((9,)).any()
    assert torch.autograd.grad(law.log_prob(torch.zeros(2)), rates)[0].tolist() == [-3.5, -3.5]


def test_competing_exits_in_a_filter_have_the_exact_evidence_and_score():
    rates, twin = t([0.5, 2.0]).repeat(100, 1).requires_grad_(), t([0.5, 2.0], requires_grad=True)
    law = CompetingExits(6, rates, 0.3)
    model = model_of(lambda: law, lambda x: law, lambda x: dist.Normal(x[..., 0] - x[..., 1], 1.0))
    cells = t([(a, b, 6 - a - b) for a in range(7) for b in range(7 - a)]).float()
    staying = (-0.3 * twin.sum()).exp()
    chances = torch.cat([(1 - staying) * twin / twin.sum(), staying[None]])
    terms = dist.Multinomial(6, chances).log_prob(cells) + dist.Normal(
        cells[:, 0] - cells[:, 1], 1.0
    ).log_prob(t(0.5))
    found = hsmc.ParticleFilter(model, 1000)([0.5]).log_evidence
    assert_unbiased(found, terms.logsumexp(0), within=0.03)
    assert_mean(
        torch.autograd.grad(found.sum(), rates)[0],
        torch.autograd.grad(terms.logsumexp(0), twin)[0],
        within=0.06,
    )


@pytest.mark.parametrize("arguments", [(5.5, [1.0], 1.0), (5, [1.0, -0.1], 1.0), (-1, [1.0], 1.0)])
def test_invalid_exits_are_named(arguments):
    model = model_of(
        lambda: CompetingExits(*arguments), dist.Delta, lambda x: dist.Normal(0.0, 1.0)
    )
    model.transition = lambda x, ctx: CompetingExits(*arguments)
    with pytest.raises(hsmc.NumericalError, match=r"model\.initial"):
        hsmc.ParticleFilter(model, 5)([0.5])


@pytest.mark.parametrize(("mean", "size"), [(3.0, 0.5), (4e6, 2.0), (5e6, 1e7), (6.0, math.inf)])
def test_the_negative_binomial_by_its_mean(mean, size):
    law = MeanNegativeBinomial(mean, size)
    exact = stats.poisson(mean) if size == math.inf else stats.nbinom(size, size / (size + mean))
    y = exact.ppf([0.1, 0.5, 0.99])
    assert_close(law.log_prob(t(y).float()), t(exact.logpmf(y)).float(), atol=1e-4, rtol=0)
    assert_mean((law.sample((20_000, 1)) <= t(y)).double(), exact.cdf(y), within=0.02)
    assert law.variance.item() == pytest.approx(exact.var(), rel=1e-5)


def test_a_mean_of_zero_has_a_finite_gradient():
    mean = torch.zeros(2, requires_grad=True)
    found = MeanNegativeBinomial(mean, 4.0).log_prob(t([0.0, 2]))
    assert found.tolist() == [0, -math.inf]
    assert torch.autograd.grad(found.logsumexp(0), mean)[0].tolist() == [-1, 0]


def test_exits_take_integer_rates_and_keep_a_float64_counts_digits():
    exits = hsmc.distributions.CompetingExits
    whole = exits(torch.tensor(10), torch.tensor([1, 2]), 0.5)
    torch.testing.assert_close(whole.mean, exits(10.0, [1.0, 2.0], 0.5).mean)
    many = torch.tensor([2.0**24 + 1], dtype=torch.float64)
    assert exits(many, [math.inf], 1.0).sample().item() == many.item()
