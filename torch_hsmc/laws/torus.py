"""Exact draws of the sine model on the torus. Those of Pyro 1.9 do not follow its own density."""

import math

import pyro.distributions as pyro
import torch
from torch import Tensor
from torch import distributions as td
from torch.special import i0e, i1e

from ..core.fields import copied

_BISECTIONS, _FLAT = 30, 1e-6


class _SineModel(pyro.SineBivariateVonMises):
    """The first angle is drawn by rejection, and the second is von Mises given the first.

    In u = cos φ, the first has the log-density κ₁u + log I₀(√(κ₂² + ρ²(1 − u²))). That is concave,
    so the tangent at its peak is a von Mises envelope. Reference: Singh, Hnizdo and Demchuk (2002),
    *Probabilistic model for two dependent circular variables*.
    """

    @torch.no_grad()
    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        shape = (*sample_shape, *self.batch_shape)
        peak = self._peak()
        slope, top = self._slope(peak).clamp(min=_FLAT), self._height(peak)
        envelope = td.VonMises(0 * slope, slope, validate_args=False).expand(shape)
        phi = envelope.sample()
        waiting = torch.ones_like(phi, dtype=torch.bool)
        while waiting.any():
            phi = torch.where(waiting, envelope.sample(), phi)
            log_chance = self._height(phi.cos()) - top - slope * (phi.cos() - peak)
            waiting = waiting & (torch.rand_like(phi).log() > log_chance)
        pull = self.correlation * phi.sin()
        given = pull.atan2(self.psi_concentration), pull.hypot(self.psi_concentration)
        psi = td.VonMises(*given, validate_args=False).sample()
        angles = torch.stack([phi + self.phi_loc, psi + self.psi_loc], -1)
        return (angles + math.pi) % math.tau - math.pi

    def _second_concentration(self, u: Tensor) -> Tensor:
        return (self.psi_concentration.square() + self.correlation.square() * (1 - u * u)).sqrt()

    def _height(self, u: Tensor) -> Tensor:
        second = self._second_concentration(u)
        return self.phi_concentration * u + second + i0e(second).log()

    def _slope(self, u: Tensor) -> Tensor:
        second = self._second_concentration(u)
        bend = self.correlation.square() * i1e(second) / (i0e(second) * second)
        return self.phi_concentration - bend * u

    def _peak(self) -> Tensor:
        peak = torch.zeros_like(self.correlation)
        for halving in range(1, _BISECTIONS):
            trial = peak + 0.5**halving
            peak = torch.where(self._slope(trial) > 0, trial, peak)
        return peak


def with_exact_sine_model(law: td.Distribution) -> td.Distribution:
    """``law``, with our sampler for any sine model that it is or that it wraps."""
    if type(law) is pyro.SineBivariateVonMises:
        law = copied(law)
        law.__class__ = _SineModel
    elif isinstance(law, (pyro.SineSkewed, td.Independent)):
        inner = with_exact_sine_model(law.base_dist)
        if inner is not law.base_dist:
            law = copied(law)
            law.base_dist = inner
    return law
