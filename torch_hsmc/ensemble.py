"""The ensemble Kalman filter. It uses public names alone, as a filter of your own would."""

import math
from collections.abc import Mapping

import torch
from pyro.distributions import MaskedDistribution
from torch import Tensor
from torch.distributions import Distribution, Independent, VonMises

from torch_hsmc import Filter, Population, StateSpaceModel, Step


class EnsembleKalmanFilter(Filter):
    """Shift each member by the gain of the ensemble's covariances, toward a perturbed ``y``.

    With h the observation's mean and R its covariance, x gains K·(y + ε − h(x)), where ε ~ N(0, R)
    and K = Cov(x, h)·(Cov(h) + R)⁻¹. No weight degenerates, so few members serve many dimensions.
    The answer, and the Gaussian log-evidence, are consistent only for a linear Gaussian model. The
    state must be real, and needs no density. Reference: Burgers, van Leeuwen and Evensen (1998),
    *Analysis scheme in the ensemble Kalman filter*.

    Args:
        inflation: The factor by which the members are spread about their mean before each update.

    The other arguments are those of :class:`Filter`.
    """

    keeps_lineage = False

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int,
        *,
        inflation: float = 1.0,
        checkpoint: int | None = None,
        compile: bool | str | Mapping[str, object] = False,
        validate: bool = True,
    ) -> None:
        super().__init__(
            model, num_particles, checkpoint=checkpoint, compile=compile, validate=validate
        )
        if num_particles < 2 or not 0 < inflation < math.inf:
            raise ValueError(
                "An ensemble needs num_particles of at least 2, and inflation above 0."
            )
        self.inflation = inflation

    def advance(self, population: Population | None, step: Step) -> tuple[Population, Tensor, None]:
        state, term = step.draw(None if population is None else population.particles["state"])
        if not step.is_real or (term is not None and term.requires_grad):
            raise ValueError(
                "EnsembleKalmanFilter shifts the state, which must be real and unbounded, and "
                "drawn with rsample if a gradient is wanted. Transform it, or use ParticleFilter."
            )
        shape, size = step.frame.shape, self.num_particles
        if size < 2:
            raise ValueError("An ensemble needs num_particles of at least 2.")
        parts = state if isinstance(state, dict) else {"": state}

        def flat(values: Tensor) -> Tensor:  # (*batch, N, D), and out of autocast's reach.
            wide = torch.float32 if values.is_mps else torch.float64
            return values.reshape(len(values), *shape[1:], -1).movedim(0, -2).to(wide)

        def as_state(members: Tensor) -> "Tensor | dict[str, Tensor]":
            widths = [part[(0,) * len(shape)].numel() for part in parts.values()]
            pieces = zip(parts.items(), members.movedim(-2, 0).split(widths, -1), strict=True)
            found = {name: piece.reshape(old.shape).to(old) for (name, old), piece in pieces}
            return found.get("", found)

        observed = torch.ones_like(step.y) if step.ctx.observed is None else step.ctx.observed
        seen, x = flat(observed[None]), torch.cat([flat(part) for part in parts.values()], -1)
        x = x + (self.inflation - 1) * seen.amax(-1, keepdim=True) * _centred(x)
        law = _checked(step.observation(as_state(x)))
        h = flat(law.mean.expand(*shape, *law.event_shape)) * seen
        # A missing component stands in as a standard normal that is observed at its mean.
        noise = _covariance(law, shape).to(x) * seen * seen.mT + (1 - seen[..., 0, :]).diag_embed()
        root, failed = torch.linalg.cholesky_ex(_centred(h).mT @ _centred(h) / (size - 1) + noise)

        residuals = flat(step.y[None]) * seen - h
        white = torch.linalg.solve_triangular(root, residuals.mean(-2).unsqueeze(-1), upper=False)
        log_volume = root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        log_factor = -(white.square().sum((-2, -1)) + seen.sum((-2, -1)) * math.log(math.tau)) / 2
        log_factor = (log_factor - log_volume).masked_fill(failed != 0, math.nan)
        log_factor = log_factor.to(step.frame.dtype)
        step.watch_density("the mean or the variance of model.observation", log_factor)

        errors = _centred(torch.randn_like(h)) @ torch.linalg.cholesky_ex(noise).L.mT
        gain = torch.cholesky_solve(_centred(h).mT @ _centred(x) / (size - 1), root)
        updated = step.absorb(as_state(x + (residuals + errors) @ gain))
        return Population({"state": updated}, step.frame.zeros() - math.log(size)), log_factor, None


def _centred(members: Tensor) -> Tensor:
    return members - members.mean(-2, keepdim=True)


def _checked(law: Distribution) -> Distribution:
    """``law``, if its mean and its covariance are known, and describe it."""
    base = law
    while isinstance(base, Independent):
        base = base.base_dist
    dependent = base.event_shape.numel() > 1 and not hasattr(law, "covariance_matrix")
    unknown = type(base).variance is Distribution.variance
    if dependent or unknown or isinstance(base, (VonMises, MaskedDistribution)):
        raise ValueError(
            "EnsembleKalmanFilter needs the mean and the whole covariance of an observation that "
            f"is no angle, and cannot take them from a {type(base)}. Give independent "
            "components or one MultivariateNormal, with NaN for a mask, or use ParticleFilter."
        )
    return law


def _covariance(law: Distribution, shape: tuple[int, ...]) -> Tensor:
    """The observation's covariance ``(*batch, E, E)``, averaged over the members."""
    if hasattr(law, "covariance_matrix"):
        return law.covariance_matrix.expand(*shape, -1, -1).mean(0)
    variance = law.variance.expand(*shape, *law.event_shape).mean(0)
    return variance.reshape(*shape[1:], -1).diag_embed()
