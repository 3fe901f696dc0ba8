"""Targets whose evidence is known. Each function gives a path and its log Z."""

import math

import numpy as np
import pyro.distributions as dist
import torch

import torch_hsmc as hsmc

Normal = dist.Normal


def from_normal(size, scale, log_target, log_z=0.0):
    base = Normal(torch.zeros(size), scale).to_event(1)
    return hsmc.TemperedPath(base, log_target=log_target), log_z


def gaussian(size=10, width=0.3, scale=3.0):
    return from_normal(size, scale, lambda x: Normal(1.0, width).log_prob(x).sum(-1))


def correlated(size=30, correlation=0.9):
    """A stationary autoregression."""

    def log_target(x):
        steps = Normal(correlation * x[..., :-1], math.sqrt(1 - correlation**2)).log_prob(
            x[..., 1:]
        )
        return Normal(0.0, 1.0).log_prob(x[..., 0]) + steps.sum(-1)

    return from_normal(size, 2.0, log_target)


def counts():
    """Five Poisson rates with vague gamma priors."""
    y, prior = torch.tensor([0.0, 2.0, 7.0, 31.0, 120.0]), (1.0, 0.05)
    base = dist.Gamma(torch.full((5,), prior[0]), prior[1]).to_event(1)
    path = hsmc.TemperedPath(base, log_likelihood=lambda x: dist.Poisson(x).log_prob(y).sum(-1))
    return path, dist.GammaPoisson(*prior).log_prob(y).sum().item()


def log_funnel(x, spread=3.0):
    """Neal's funnel: the first component is the log-variance of the others."""
    rest = Normal(0.0, (x[..., :1] / 2).exp()).log_prob(x[..., 1:]).sum(-1)
    return Normal(0.0, spread).log_prob(x[..., 0]) + rest


def funnel(size=10, spread=3.0, scale=1.0):
    return from_normal(size, scale, lambda x: log_funnel(x, spread))


def banana(size=8, bend=0.1, scale=10.0):
    """Haario's twisted Gaussian."""

    def log_target(x):
        first, second = x[..., 0], x[..., 1] + bend * (x[..., 0] ** 2 - 100)
        straight = torch.cat([first[..., None] / 10, second[..., None], x[..., 2:]], -1)
        return Normal(0.0, 1.0).log_prob(straight).sum(-1) - math.log(10)

    return from_normal(size, scale, log_target)


def rosenbrock(pairs=2, width=0.1, scale=3.0):
    def log_target(z):
        x, y = z[..., :pairs], z[..., pairs:]
        return (Normal(1.0, 0.7).log_prob(x) + Normal(x**2, width).log_prob(y)).sum(-1)

    return from_normal(2 * pairs, scale, log_target)


def shell(radius=3.0, width=0.05):
    """A thin shell in three dimensions."""
    log_z = math.log(4 * math.pi * (radius**2 + width**2))
    return from_normal(3, 3.0, lambda x: Normal(radius, width).log_prob(x.norm(dim=-1)), log_z)


def many_wells(pairs=16, scale=1.5):
    def log_target(z):
        x, y = z[..., :pairs], z[..., pairs:]
        return (-(x**4) + 6 * x**2 + x / 2 - y**2 / 2).sum(-1)

    return from_normal(2 * pairs, scale, log_target, 164.695675 * pairs / 16)


def modes(size=10, widths=(0.5, 0.5), shares=(0.3, 0.7), apart=3.0, scale=4.0):
    """Two Gaussians, at ±``apart`` in every component."""

    def log_target(x):
        parts = zip((-apart, apart), widths, shares, strict=True)
        return torch.logaddexp(
            *(Normal(c, s).log_prob(x).sum(-1) + math.log(w) for c, s, w in parts)
        )

    return from_normal(size, scale, log_target)


def scattered(size, widths, shares, reach=2.0, scale=3.0, stretch=1.0):
    """Gaussians whose centres are drawn afresh, each from N(0, ``reach``²).

    Each is turned at random, and its longest axis is ``stretch`` times its shortest.
    """
    count = len(widths)
    axes = torch.tensor(widths)[:, None] * stretch ** torch.linspace(-0.5, 0.5, size)
    factors = torch.linalg.qr(torch.randn(count, size, size)).Q * axes[:, None]
    parts = dist.MultivariateNormal(reach * torch.randn(count, size), factors @ factors.mT)
    law = dist.MixtureSameFamily(dist.Categorical(torch.tensor(shares)), parts)
    return from_normal(size, scale, law.log_prob)


def lattice():
    """25 narrow Gaussians on a grid in the plane."""
    centres = torch.linspace(-8, 8, 5)

    def log_target(x):
        return (Normal(centres, 0.2).log_prob(x[..., None]).logsumexp(-1) - math.log(5)).sum(-1)

    return from_normal(2, 6.0, log_target)


def student(size=10, freedom=3.0, scale=1.0):
    """Independent Student-t components, whose tails the base lacks."""
    return from_normal(size, scale, lambda x: dist.StudentT(freedom).log_prob(x).sum(-1))


def cauchy_prior(size=5, noise=0.1):
    y = torch.linspace(-2, 10, size)
    x = y.double() + noise * torch.linspace(-8, 8, 2001).double()[:, None]
    log_joint = dist.Cauchy(0.0, 1.0).log_prob(x) + Normal(x, noise).log_prob(y)
    base = dist.Cauchy(torch.zeros(size), 1.0).to_event(1)
    path = hsmc.TemperedPath(base, log_likelihood=lambda x: Normal(x, noise).log_prob(y).sum(-1))
    return path, torch.trapezoid(log_joint.exp(), x, dim=0).log().sum().item()


def _columns(file):
    table = np.genfromtxt(file, delimiter=",", names=True)
    return {name: torch.tensor(table[name], dtype=torch.float32) for name in table.dtype.names}


def pine(file):
    """Strength is linear in one covariate (Williams, 1959). log Z is in closed form."""
    table = _columns(file)
    centred = table["density"] - table["density"].mean()
    prior = {
        "precision": dist.Gamma(3.0, 180_000.0),
        "intercept": lambda x: Normal(3000.0, (0.06 * x["precision"]).rsqrt()),
        "slope": lambda x: Normal(185.0, (6 * x["precision"]).rsqrt()),
    }

    def log_likelihood(x):
        mean = x["intercept"][..., None] + x["slope"][..., None] * centred
        return Normal(mean, x["precision"].rsqrt()[..., None]).log_prob(table["strength"]).sum(-1)

    return hsmc.TemperedPath(prior, log_likelihood=log_likelihood), -310.128286


def pima(file):
    """Logistic regression (Smith et al., 1988). log Z is by importance sampling, ± 0.005."""
    table = _columns(file)
    names = ["pregnancies", "glucose", "bmi", "pedigree"]
    design = torch.stack([torch.ones_like(table["diabetes"]), *(table[name] for name in names)])
    signed = design * (2 * table["diabetes"] - 1)

    def log_likelihood(weights):
        return torch.nn.functional.logsigmoid(weights @ signed).sum(-1)

    prior = Normal(torch.zeros(len(design)), 10.0).to_event(1)
    return hsmc.TemperedPath(prior, log_likelihood=log_likelihood), -257.23
