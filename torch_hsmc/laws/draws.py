"""The draws that a model makes itself, through ``ctx.sample``."""

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent

from .drawing import Frame
from .parts import draw_part, plus, require_fit, resolve


class Draws:
    """Draws for the particles of ``frame``, and keeps what their log-weights must gain.

    Attributes:
        term: The sum of the draws' terms ``(N, *batch)``, or ``None``; see :func:`draw_part`.
        trial: Whether the model is only being tried out, so that a few substeps will do.
    """

    trial = False

    def __init__(self, frame: Frame) -> None:
        self.frame = frame
        self.term: Tensor | None = None

    def sample(self, distribution: Distribution) -> Tensor:
        """One draw for each particle, ``(N, *batch, *event)``."""
        law, rank = resolve(distribution, {}, self.frame), len(self.frame.shape)
        if len(law.batch_shape) > rank and law.batch_shape[:rank] == self.frame.shape:
            law = Independent(law, len(law.batch_shape) - rank)  # It was built from a vector state.
        value, term = self.draw(law)
        self.add(term)
        return value

    def draw(self, law: Distribution) -> tuple[Tensor, Tensor | None]:
        """A value and its term."""
        return draw_part(law, self.frame)

    def require_fit(self, batch_shape: torch.Size, source: str) -> None:
        """Refuse a tensor whose leading dimensions do not broadcast to the particles'."""
        require_fit(batch_shape, (), self.frame, source)

    def add(self, term: Tensor | None) -> None:
        """Add to :attr:`term`."""
        self.term = plus(self.term, term)

    def afresh(self) -> "Draws":
        """Draws for the same particles, with no term yet."""
        return Draws(self.frame)
