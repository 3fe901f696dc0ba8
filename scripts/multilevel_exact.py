"""Exact filters for diffusions, against which the scripts and tests measure errors."""

import itertools
import math
from typing import NamedTuple

import torch


class Exact(NamedTuple):
    """``mean`` and ``variance`` are (T, D), or (T,) for a scalar model."""

    log_evidence: torch.Tensor
    mean: torch.Tensor
    variance: torch.Tensor


def linear(y, times, *, matrix, offset, noise, tau, start, spread=0.0, level=None):
    """The Kalman filter of dX = (matrix·X + offset(t))·dt + noise·dW and y ~ N(X, τ²I).

    X(0) ~ N(start, spread²·I), and y is (T, D) with NaN for a missing component. With a ``level``
    this is the filter of the Euler scheme; without one, ``offset`` must be constant.
    """
    matrix, noise, mean, y = matrix.double(), noise.double(), start.double(), y.double()
    identity = torch.eye(len(mean), dtype=torch.float64)
    covariance, total, means, variances = spread**2 * identity, 0.0, [], []
    edges = [0.0, *torch.as_tensor(times, dtype=torch.float64).tolist()]
    for (begin, end), seen in zip(itertools.pairwise(edges), y, strict=True):
        steps = 1 if level is None else 2**level
        h = (end - begin) / steps
        if level is None:
            move, gain, added = _flow(matrix, noise, h)
        else:
            move, gain, added = identity + h * matrix, h * identity, h * noise @ noise.T
        for k in range(steps):
            mean = move @ mean + gain @ offset(begin + k * h).double()
            covariance = move @ covariance @ move.T + added
        for i in range(len(seen)):
            if not seen[i].isnan():
                residual, size = seen[i] - mean[i], covariance[i, i] + tau**2
                total = total - (residual**2 / size + (2 * math.pi * size).log()) / 2
                mean = mean + covariance[i] * residual / size
                covariance = covariance - covariance[i].outer(covariance[i]) / size
        means.append(mean)
        variances.append(covariance.diagonal())
    return Exact(total, torch.stack(means), torch.stack(variances))


def _flow(matrix, noise, h):
    """exp(A·h), ∫exp(A·s)·ds and ∫exp(A·s)·B·Bᵀ·exp(Aᵀ·s)·ds, from block exponentials."""
    size, zero = len(matrix), torch.zeros_like(matrix)

    def blocks(a, b, d):
        return torch.matrix_exp(h * torch.cat([torch.cat([a, b], 1), torch.cat([zero, d], 1)]))

    move, gain = blocks(matrix, torch.eye(size).to(matrix), zero)[:size].split(size, 1)
    return move, gain, blocks(matrix, noise @ noise.T, -matrix.T)[:size, size:] @ move.T


def scalar(y, times, slope, offset, sigma, tau, start, **options):
    """:func:`linear` for dX = (slope·X + offset(t))·dt + σ·dW."""

    def shaped(value, *shape):
        return torch.as_tensor(value, dtype=torch.float64).reshape(shape)

    total, mean, variance = linear(
        y[:, None],
        times,
        matrix=shaped(slope, 1, 1),
        offset=lambda time: shaped(offset(time), 1),
        noise=shaped(sigma, 1, 1),
        tau=tau,
        start=shaped(start, 1),
        **options,
    )
    return Exact(total, mean[:, 0], variance[:, 0])


def ou(model, y, times, level=None):
    """The filter of an ``OrnsteinUhlenbeck`` model, or of its Euler scheme at ``level``."""
    theta, pull = model.theta, model.theta * model.mu
    return scalar(y, times, -theta, lambda _: pull, model.sigma, model.tau, model.x0, level=level)


def gbm(model, y, times):
    """The filter of a ``GeometricBrownianMotion``, whose log is a Brownian motion with drift."""
    trend = model.mu - model.sigma**2 / 2
    total, m, v = scalar(y, times, 0.0, lambda _: trend, model.sigma, model.tau, model.x0.log())
    return Exact(total, (m + v / 2).exp(), v.expm1() * (2 * m + v).exp())


def on_grid(model, y, times, function, reach=8.0, points=1601):
    """E[function(X)] under the filter of a scalar, time-homogeneous model that starts at 0.

    The diffusion becomes a jump process on a grid, by central differences of its generator. The
    times must be multiples of the first.
    """
    x, zero = torch.linspace(-reach, reach, points, dtype=torch.float64), torch.zeros(())
    dx = x[1] - x[0]
    push, jitter = model.drift(x, zero) / (2 * dx), model.diffusion(x, zero) ** 2 / (2 * dx**2)
    rates = (jitter + push)[:-1].diag(1) + (jitter - push)[1:].diag(-1)
    move = torch.matrix_exp(float(times[0]) * (rates - rates.sum(1).diag()))
    belief, means = (x.abs() < dx / 2).double(), []
    for seen in y:
        belief = (belief @ move) * model.observation(x, None).log_prob(seen.double()).exp()
        belief = belief / belief.sum()
        means.append(belief @ function(x))
    return torch.stack(means)
