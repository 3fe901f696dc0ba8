"""A filter's Monte Carlo error from one run, by the kinship of its particles.

Relatives err together, and families err nearly independently. So the variance of a filtered mean is
the sum over families of (Σ W·(x − mean))². That of log Ẑ is the sum of squares of the weight that
each family has won from the observations, apart from what it won or lost by resampling.

A family must be old enough for the model to have forgotten what came before it, but in time one
takes over. So families are founded anew when few are left, and two generations are kept: the older
is in use while the newer matures. That is done at two paces, one that leaves many families and one
that looks far back. Kinship that is missed hides variance, so the largest estimate is used.

References: Chan and Lai (2013), *A general theory of particle filters in hidden Markov models and
some applications*; Lee and Whiteley (2018), *Variance estimation in the particle filter*;
Mastrototaro and Olsson (2023), *Adaptive online variance estimation in particle filters*.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_FEWEST_FAMILIES = 10
_LONE_WEIGHT = 0.9


class Choice(NamedTuple):
    """How a step chose its parents.

    Attributes:
        due: The series ``(*batch)`` that were resampled.
        log_chances: What the resampler was given ``(N, *batch)``, if not the weights themselves.
    """

    due: Tensor
    log_chances: Tensor | None = None


class Genealogy(NamedTuple):
    """The families of a cloud. Particles come last here, where sums by label are far quicker.

    The leading ``(2, 2)`` are the generations, older first, and the paces. If the first dimension
    of the batch has size 1 here and 2 in the weights, they are those of a pair of coupled filters.
    The variance is then that of the first one's log Ẑ less the second's.

    Attributes:
        labels: Each particle's family, ``(2, 2, *batch, N)``.
        winnings: The weight that each family has won, ``(2, 2, *batch, families)``.
        shares: The weight that it has now, shaped alike.
        settled: The variance of log Ẑ from generations that have been dropped, ``(2, *batch)``.
        noise: The variance of the slower pace's ``settled`` itself, ``(*batch)``.
        unseen: The variance of log Ẑ from steps that one particle won outright, ``(*batch)``.
    """

    labels: Tensor
    winnings: Tensor
    shares: Tensor
    settled: Tensor
    noise: Tensor
    unseen: Tensor

    @staticmethod
    def founded(log_weights: Tensor, paired: bool) -> "Genealogy":
        """That of independent draws, which one observation gave ``log_weights`` ``(N, *batch)``."""
        size, zeros = len(log_weights), torch.zeros_like(log_weights[0])
        zeros = zeros[:1] if paired else zeros
        labels = _new_labels(size, zeros.device).expand(2, 2, *zeros.shape, size)
        winnings = zeros.new_zeros((2, 2, *zeros.shape, _num_families(size)))
        settled = torch.stack([zeros, zeros])
        fresh = Genealogy(labels.contiguous(), winnings, winnings, settled, zeros, zeros)
        weights = _rows(log_weights).exp()
        return fresh._reweighted(torch.full_like(weights, 1 / size), weights)

    def extended(
        self, before: Tensor, choice: Choice, ancestors: Tensor, after: Tensor
    ) -> "Genealogy":
        """After a step from the log-weights ``before`` to ``after``, all ``(N, *batch)``."""
        log_chances, due = _rows(before), choice.due.unsqueeze(-1)
        old, found = log_chances.exp(), self
        if choice.log_chances is not None:
            # A look-ahead takes back what the last weights gave, so no family is founded between.
            log_chances = _rows(choice.log_chances)
            found = found._reweighted(old, torch.where(due, log_chances.exp(), old))
        found, lead = found._renewed(self._first(choice.due)), _lead(log_chances)
        parents = self._first(ancestors.movedim(0, -1)).expand_as(found.labels)
        found = found._replace(
            labels=found.labels.gather(-1, parents),
            unseen=found.unseen + self._contrast(lead * choice.due).square(),
        )
        return found._reweighted(old.masked_fill(due, 1 / len(before)), _rows(after).exp())

    def evidence_variance(self, log_weights: Tensor) -> Tensor:
        """The variance of log Ẑ so far, ``(*batch)``, for the cloud's present ``log_weights``."""
        quick, slow = self.settled + self.winnings[0].square().sum(-1)
        # Few families give a noisy figure, which counts only as far as it exceeds its own error.
        slow = slow - (self.noise + _noise(self.winnings[0, 1])).sqrt()
        return quick.maximum(slow).relu() + self.unseen_variance(log_weights)

    def unseen_variance(self, log_weights: Tensor) -> Tensor:
        """The part of it that is extrapolated, from steps that one particle won outright."""
        return self.unseen + self._contrast(_lead(_rows(log_weights))).square()

    def mean_variance(self, log_weights: Tensor, values: Tensor) -> Tensor:
        """The variance ``(*batch, *event)`` of the weighted mean of ``(N, *batch, *event)``."""
        weights, batch = _rows(log_weights).exp(), log_weights.shape[1:]
        points = _rows(values.to(weights.dtype).reshape(*log_weights.shape, -1))
        spread = (points - points.mean(-1, keepdim=True)).square().mean(-1)
        lone, weights = weights.amax(-1, keepdim=True) > _LONE_WEIGHT, weights.unsqueeze(-2)
        for _ in range(2):  # The rounding of one pass would look like an error that all share.
            points = points - (weights * points).sum(-1, keepdim=True)
        squares = self._sums(self.labels.unsqueeze(-2), weights * points).square()
        # Bessel's correction: a heavy family has drawn the mean toward itself.
        variance = (squares / (1 - self.shares.unsqueeze(-2)).clamp(min=1e-4)).sum(-1).amax((0, 1))
        # One particle shows no spread, so that of the cloud from which it was picked stands in.
        variance = torch.where(lone, variance.maximum(spread), variance)
        return variance.reshape((*batch, *values.shape[log_weights.dim() :]))

    def _renewed(self, due: Tensor) -> "Genealogy":
        """Where few newer families are left, they become the older, and others are founded."""
        size, (older, newer) = self.labels.shape[-1], self.winnings.square().sum(-1)
        many = max(2 * math.sqrt(size), _FEWEST_FAMILIES)
        left = self.shares[1].square().sum(-1).reciprocal()
        thin = torch.stack([left[0] < many, left[1] < _FEWEST_FAMILIES]) & due

        def shifted(generations: Tensor, new: Tensor) -> Tensor:
            following = torch.stack([generations[1], new.expand_as(generations[1])])
            return torch.where(thin.unsqueeze(-1), following, generations)

        return self._replace(
            labels=shifted(self.labels, _new_labels(size, due.device)),
            winnings=shifted(self.winnings, self.winnings.new_zeros(())),
            # The newer generation will count the steps that the two have shared.
            settled=self.settled + thin * (older - newer),
            noise=self.noise + thin[1] * _noise(self.winnings[0, 1]),
        )

    def _reweighted(self, old: Tensor, new: Tensor) -> "Genealogy":
        shares = self._sums(self.labels, self._first(new))
        won = self._sums(self.labels, self._contrast(new - old))
        # The winnings sum to zero, which hides a share of a heavy family's variance.
        spare = 1 - shares + won / 2
        winnings = self.winnings + won * spare.clamp(min=0.01).rsqrt()
        return self._replace(winnings=winnings, shares=shares)

    def _sums(self, labels: Tensor, terms: Tensor) -> Tensor:
        labels, terms = torch.broadcast_tensors(labels, terms)
        totals = terms.new_zeros((*terms.shape[:-1], self.winnings.shape[-1]))
        return totals.scatter_add_(-1, labels, terms)

    def _is_pair(self, members: Tensor) -> bool:
        return self.unseen.dim() > 0 and len(members) != len(self.unseen)

    def _first(self, members: Tensor) -> Tensor:
        return members[:1] if self._is_pair(members) else members

    def _contrast(self, members: Tensor) -> Tensor:
        return members[:1] - members[1:] if self._is_pair(members) else members


def _num_families(size: int) -> int:
    """Independent families can be merged without bias, and sums over a few are cheap."""
    return min(size, math.ceil(8 * math.sqrt(size)))


def _new_labels(size: int, device: torch.device) -> Tensor:
    return torch.arange(size, device=device) % _num_families(size)


def _rows(leaf: Tensor) -> Tensor:
    return leaf.detach().movedim(0, -1).contiguous()


def _noise(winnings: Tensor) -> Tensor:
    """The variance of the sum of squares of independent Gaussian ``winnings``."""
    return winnings.square().square().sum(-1) * (2 / 3)


def _lead(log_weights: Tensor) -> Tensor:
    """By how much more than 1 log Ẑ would fall without the heaviest of ``(*batch, N)``.

    No family can win more than all the weight, so this jackknife measures what winnings cannot.
    """
    if log_weights.shape[-1] < 2:
        return torch.zeros_like(log_weights[..., 0])
    others = log_weights.scatter(-1, log_weights.argmax(-1, keepdim=True), -math.inf)
    # If no other particle has any weight, Ẑ is a count of survivors, whose error is seen.
    return (-1 - others.logsumexp(-1)).relu().nan_to_num(posinf=0.0)
