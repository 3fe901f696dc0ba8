"""Assertions whose tolerance is a number of standard errors."""

import math

import torch


def assert_mean(replicates, exact, *, within, errors=4.5):
    """The mean over dimension 0 is `exact` to `errors` standard errors.

    `within` caps that tolerance, so that a wild estimator cannot pass by its own spread.
    """
    replicates = replicates.detach().double()
    exact = torch.as_tensor(exact, dtype=torch.float64, device=replicates.device).detach()
    tolerance = errors * replicates.std(0) / math.sqrt(len(replicates))
    gap = (replicates.mean(0) - exact).abs()
    assert (tolerance <= within).all(), f"too noisy to tell: tolerance {tolerance.max():.3g}"
    rounding = 1e-6 * (1 + exact.abs())
    assert (gap <= tolerance + rounding).all(), f"off by {gap}, with a tolerance of {tolerance}"


def assert_unbiased(log_evidence, exact, *, within=0.1):
    """E[Ẑ / Z] = 1, from replicates of log Ẑ along dimension 0."""
    assert_mean((log_evidence.double() - exact).exp(), 1.0, within=within)
