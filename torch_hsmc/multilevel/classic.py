"""The four diffusions of Jasra, Kamatani, Law and Zhou (2017), *Multilevel particle filters*.

Each has a scalar state that starts at a known ``x0``. The other arguments are trainable, the
positive ones through their logs, and each may be a batch.
"""

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints

from ..data.context import Context
from ..data.tables import Numbers
from ..models.parameters import as_float, hold, learn
from .model import DiffusionModel


class _Classic(DiffusionModel):
    """A known start, a scale σ of the diffusion, and a scale τ of the observations."""

    x0: Tensor
    log_sigma: Tensor
    log_tau: Tensor

    def __init__(self, sigma: Numbers, tau: Numbers, x0: Numbers) -> None:
        super().__init__()
        hold(self, "x0", as_float("x0", x0))
        learn(self, "log_sigma", as_float("sigma", sigma, 0).log())
        learn(self, "log_tau", as_float("tau", tau, 0).log())

    @property
    def sigma(self) -> Tensor:
        """The scale of the diffusion."""
        return self.log_sigma.exp()

    @property
    def tau(self) -> Tensor:
        """The scale of the observations."""
        return self.log_tau.exp()

    def initial(self, ctx: Context) -> dist.Delta:
        return dist.Delta(self.x0)

    def diffusion(self, x: Tensor, time: Tensor) -> Tensor:
        return self.sigma


class OrnsteinUhlenbeck(_Classic):
    """dX = θ(μ − X)·dt + σ·dW, and y ~ N(X, τ²)."""

    log_theta: Tensor
    mu: Tensor

    def __init__(
        self,
        theta: Numbers = 1.0,
        mu: Numbers = 0.0,
        sigma: Numbers = 0.5,
        tau: Numbers = 0.2**0.5,
        x0: Numbers = 0.0,
    ) -> None:
        super().__init__(sigma, tau, x0)
        learn(self, "log_theta", as_float("theta", theta, 0).log())
        learn(self, "mu", as_float("mu", mu))

    @property
    def theta(self) -> Tensor:
        """The rate of return to μ."""
        return self.log_theta.exp()

    def drift(self, x: Tensor, time: Tensor) -> Tensor:
        return self.theta * (self.mu - x)

    def observation(self, x: Tensor, ctx: Context) -> dist.Distribution:
        return dist.Normal(x, self.tau)


class NonlinearDiffusion(OrnsteinUhlenbeck):
    """The NLM model: dX = θ(μ − X)·dt + σ / √(1 + X²)·dW, and y ~ Laplace(X, τ)."""

    def __init__(
        self,
        theta: Numbers = 1.0,
        mu: Numbers = 0.0,
        sigma: Numbers = 1.0,
        tau: Numbers = 0.1**0.5,
        x0: Numbers = 0.0,
    ) -> None:
        super().__init__(theta, mu, sigma, tau, x0)

    def diffusion(self, x: Tensor, time: Tensor) -> Tensor:
        return self.sigma * (1 + x * x).rsqrt()

    def observation(self, x: Tensor, ctx: Context) -> dist.Distribution:
        return dist.Laplace(x, self.tau)


class GeometricBrownianMotion(_Classic):
    """dX = μX·dt + σX·dW, and y ~ N(log X, τ²). A substep below 0 stops just above it."""

    support = constraints.positive
    mu: Tensor

    def __init__(
        self, mu: Numbers = 0.02, sigma: Numbers = 0.2, tau: Numbers = 0.1, x0: Numbers = 1.0
    ) -> None:
        super().__init__(sigma, tau, as_float("x0", x0, 0))
        learn(self, "mu", as_float("mu", mu))

    def drift(self, x: Tensor, time: Tensor) -> Tensor:
        return self.mu * x

    def diffusion(self, x: Tensor, time: Tensor) -> Tensor:
        return self.sigma * x

    def observation(self, x: Tensor, ctx: Context) -> dist.Normal:
        return dist.Normal(x.log(), self.tau)


class Langevin(_Classic):
    """dX = ½·∇log t_ν(X)·dt + σ·dW, for Student's density t_ν, and y ~ N(0, τ²·exp(X))."""

    log_nu: Tensor

    def __init__(
        self, nu: Numbers = 10.0, sigma: Numbers = 1.0, tau: Numbers = 1.0, x0: Numbers = 0.0
    ) -> None:
        super().__init__(sigma, tau, x0)
        learn(self, "log_nu", as_float("nu", nu, 0).log())

    @property
    def nu(self) -> Tensor:
        """The degrees of freedom."""
        return self.log_nu.exp()

    def drift(self, x: Tensor, time: Tensor) -> Tensor:
        nu = self.nu
        return -(nu + 1) / 2 * x / torch.addcmul(nu, x, x)

    def observation(self, x: Tensor, ctx: Context) -> dist.Normal:
        return dist.Normal(x.new_zeros(()), (self.log_tau + x / 2).exp())
