"""Two standard nonlinear models with a scalar state."""

import pyro.distributions as dist
import torch
from torch import Tensor

from ..data.context import Context
from ..data.tables import Numbers
from .base import StateSpaceModel
from .parameters import as_float, hold, learn


class StochasticVolatility(StateSpaceModel):
    """x_t = ν + φ·x_{t−1} + N(0, σ²) and y_t ~ N(0, β²·exp(x_t)), from the stationary law.

    φ, σ and β are trainable, and are stored unconstrained. ν is fixed, since only one of ν and β
    can be told from data. Each may be a batch.
    """

    atanh_phi: Tensor
    log_sigma: Tensor
    log_beta: Tensor
    nu: Tensor

    def __init__(
        self, phi: Numbers = 0.97, sigma: Numbers = 0.17, beta: Numbers = 1.0, nu: Numbers = 0.0
    ) -> None:
        super().__init__()
        learn(self, "atanh_phi", as_float("phi", phi, -1, 1).atanh())
        learn(self, "log_sigma", as_float("sigma", sigma, 0).log())
        learn(self, "log_beta", as_float("beta", beta, 0).log())
        hold(self, "nu", as_float("nu", nu))

    @property
    def phi(self) -> Tensor:
        """The persistence of the log-variance."""
        return self.atanh_phi.tanh()

    @property
    def sigma(self) -> Tensor:
        """The standard deviation of its innovations."""
        return self.log_sigma.exp()

    @property
    def beta(self) -> Tensor:
        """The scale of the observations."""
        return self.log_beta.exp()

    def initial(self, ctx: Context) -> dist.Normal:
        return dist.Normal(self.nu / (1 - self.phi), self.sigma * self.atanh_phi.cosh())

    def transition(self, x: Tensor, ctx: Context) -> dist.Normal:
        return dist.Normal(self.nu + self.phi * x, self.sigma)

    def observation(self, x: Tensor, ctx: Context) -> dist.Normal:
        return dist.Normal(x.new_zeros(()), (self.log_beta + x / 2).exp())


class NonlinearGrowth(StateSpaceModel):
    """x_t = x/2 + 25x/(1 + x²) + 8·cos(1.2(t − 1)) + noise, and y_t = x_t²/20 + noise.

    Here x is x_{t−1}, and x₀ ~ N(0, 1). In the usual form x₀ is not observed: set ``y[..., 0]``
    to NaN. The posterior is often bimodal, since y says nothing of the sign. Reference: Gordon,
    Salmond and Smith (1993), *Novel approach to nonlinear/non-Gaussian Bayesian state estimation*.
    """

    log_state_scale: Tensor
    log_observation_scale: Tensor

    def __init__(self, state_variance: Numbers = 10.0, observation_variance: Numbers = 1.0) -> None:
        super().__init__()
        learn(self, "log_state_scale", as_float("state_variance", state_variance, 0).log() / 2)
        variance = as_float("observation_variance", observation_variance, 0)
        learn(self, "log_observation_scale", variance.log() / 2)

    def initial(self, ctx: Context) -> dist.Normal:
        return dist.Normal(0.0, 1.0)

    def transition(self, x: Tensor, ctx: Context) -> dist.Normal:
        forcing = 8 * torch.cos(1.2 * (ctx.t - 1).to(x.dtype))
        return dist.Normal(x / 2 + 25 * x / (1 + x * x) + forcing, self.log_state_scale.exp())

    def observation(self, x: Tensor, ctx: Context) -> dist.Normal:
        return dist.Normal(x * x / 20, self.log_observation_scale.exp())
