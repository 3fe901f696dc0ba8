"""Small models, and exact answers that share no code with the library."""

import itertools
import math

import pyro.distributions as dist
import torch

import torch_hsmc as hsmc


class Scalar(hsmc.StateSpaceModel):
    """x_t = a·x + N(0, q²) and y = c·x + N(0, r²), written as a user would."""

    def __init__(self, a=0.69, q=1.12, c=0.89, r=0.78, m0=0.5, s0=1.3):
        super().__init__()
        self.a = torch.nn.Parameter(torch.as_tensor(a))
        self.q, self.c, self.r, self.m0, self.s0 = q, c, r, m0, s0

    def initial(self, ctx):
        return dist.Normal(self.m0, self.s0)

    def transition(self, x, ctx):
        return dist.Normal(self.a * x, self.q)

    def observation(self, x, ctx):
        return dist.Normal(self.c * x, self.r)

    def exact(self):
        numbers = (self.a, self.q**2, self.c, self.r**2, self.m0, self.s0**2)
        return hsmc.models.LinearGaussian(*numbers, scalar=True)


class Pulled(hsmc.proposals.Proposal):
    """A sensible, but not optimal, proposal for `Scalar`."""

    def initial(self, y, ctx):
        return dist.Normal(0.7 * y, 1.0)

    def transition(self, x, y, ctx):
        return dist.Normal(0.3 * x + 0.6 * y, 0.9)


Y = [0.3, -1.2, 1.9, 0.4, -0.6, 1.1]


def vector_model(size=2, observed=2, noise=0.7):
    """A linear Gaussian model in which every matrix is full and none is symmetric by accident."""
    generator = torch.Generator("cpu").manual_seed(1)

    def normal(*shape):
        return torch.randn(shape, generator=generator, device="cpu").to(torch.get_default_device())

    def covariance(n):
        root = torch.eye(n) + 0.3 * normal(n, n).tril(-1)
        return root @ root.T

    a = 0.6 * torch.eye(size) + 0.3 * normal(size, size) / size**0.5
    c = torch.eye(observed, size) + 0.3 * normal(observed, size)
    return hsmc.models.LinearGaussian(
        a,
        0.5 * covariance(size),
        c,
        noise**2 * covariance(observed),
        normal(size),
        covariance(size),
    )


def joint_gaussian(model, y):
    """log p(y) and the moments of every state given all of y, from one large covariance."""
    a, q, c, r = (
        model.transition_matrix,
        model.transition_covariance,
        model.observation_matrix,
        model.observation_covariance,
    )
    steps, size = len(y), len(a)
    powers = [torch.linalg.matrix_power(a, k) for k in range(steps)]
    rows = [[powers[t - s] if s <= t else 0 * a for s in range(steps)] for t in range(steps)]
    mix = torch.cat([torch.cat(row, 1) for row in rows])
    mean = mix[:, :size] @ model.initial_mean
    covariance = mix @ torch.block_diag(model.initial_covariance, *[q] * (steps - 1)) @ mix.T
    seen = ~y.flatten().isnan()
    look = torch.block_diag(*[c] * steps)[seen]
    total = look @ covariance @ look.T + torch.block_diag(*[r] * steps)[seen][:, seen]
    residual = y.flatten()[seen] - look @ mean
    gain = covariance @ look.T @ total.inverse()
    log_z = -(residual @ total.inverse() @ residual + (2 * math.pi * total).logdet()) / 2
    variance = (covariance - gain @ look @ covariance).diagonal()
    return log_z, (mean + gain @ residual).reshape(steps, size), variance.reshape(steps, size)


class Chain(hsmc.StateSpaceModel):
    """Three hidden regimes, with counts as observations."""

    def __init__(self):
        super().__init__()
        self.logits = torch.nn.Parameter(torch.tensor([[2.0, 0, -1], [0, 1, 0], [-1, 0.5, 1]]))
        self.register_buffer("rates", torch.tensor([0.5, 2.0, 5.0]))

    def initial(self, ctx):
        return dist.Categorical(logits=self.logits[1])

    def transition(self, x, ctx):
        return dist.Categorical(logits=self.logits[x])

    def observation(self, x, ctx):
        return dist.Poisson(self.rates[x])

    def enumerate(self, y):
        """Every path, and its joint log-probability with y."""
        paths = torch.tensor(list(itertools.product(range(3), repeat=len(y))))
        table = self.logits.log_softmax(-1)
        moves = table[1, paths[:, 0]] + table[paths[:, :-1], paths[:, 1:]].sum(-1)
        return paths, moves + dist.Poisson(self.rates[paths]).log_prob(y.float()).sum(-1)


class Parts(hsmc.StateSpaceModel):
    """A dict state whose second part depends on the first. `exact` is the same as a vector."""

    def initial(self, ctx):
        return {"u": dist.Normal(0.0, 1.0), "v": lambda new: dist.Normal(0.5 * new["u"], 1.0)}

    def transition(self, x, ctx):
        return {
            "u": dist.Normal(0.8 * x["u"], 1.0),
            "v": lambda new: dist.Normal(0.5 * new["u"] + 0.3 * x["v"], 1.0),
        }

    def observation(self, x, ctx):
        return dist.Normal(x["v"], 0.8)

    def exact(self):
        noise = [[1.0, 0.5], [0.5, 1.25]]
        return hsmc.models.LinearGaussian(
            [[0.8, 0.0], [0.4, 0.3]], noise, [[0.0, 1.0]], [[0.64]], [0.0, 0.0], noise
        )


class Driven(Scalar):
    """`Scalar`, with two covariates added to the observation's mean."""

    def observation(self, x, ctx):
        return dist.Normal(self.c * x + ctx.inputs[..., 0] - 2 * ctx.inputs[..., 1], self.r)


@torch.no_grad()
def grid_filter(model, y, low, high, points=600):
    """log p(y) and the filtered means of a model with a scalar state, by quadrature."""
    grid = torch.linspace(low, high, points, dtype=torch.float64)
    width, total, means, mass = (high - low) / (points - 1), 0.0, [], None
    for t, value in enumerate(y.double()):
        ctx = hsmc.Context(torch.tensor(t))
        if mass is None:
            mass = model.initial(ctx).log_prob(grid).exp() * width
        else:
            mass = model.transition(grid, ctx).log_prob(grid[:, None]).exp() @ mass * width
        if not value.isnan():
            mass = mass * model.observation(grid, ctx).log_prob(value).exp()
        total, mass = total + mass.sum().log(), mass / mass.sum()
        means.append(mass @ grid)
    return total, torch.stack(means)


SERIES = [1.0, 2.0, math.nan, 3.0, 2.5, 3.0]


def persistent(*runs):
    """A slow state, so that resampling matters to the gradient."""
    return Scalar(torch.full(runs, 0.8), q=0.6, r=1.0)


def model_of(initial, transition, observation):
    """A model from three functions that take no context."""

    class Model(hsmc.StateSpaceModel):
        def initial(self, ctx):
            return initial()

        def transition(self, x, ctx):
            return transition(x)

        def observation(self, x, ctx):
            return observation(x)

    return Model()
