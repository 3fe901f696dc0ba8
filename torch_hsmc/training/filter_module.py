"""Training models and proposals through a filter."""

import inspect
import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from ..core import arguments
from ..core.tree import Tree, tree_map
from ..data.panel import read_panel
from ..data.tables import Data
from ..filters.base import Filter
from ..filters.recording import Outputs
from ..filters.results import FilterResult
from ..laws.parts import plus
from . import loaders, objectives
from .base import OptimizerFactory, SchedulerFactory, Trainable, with_gradient

_MOST_IN_A_TUPLE = 3


class FilterModule(Trainable):
    """Trains a filter's model, its proposal and schedule, or all of them.

    A batch is ``y``, a 1-tuple of it, or a dict of the filter's arguments; ``y`` may be a list of
    series of unequal length, or a ``PackedSequence``. It logs ``train/bound``, in nats a step, and
    ``train/ess``, and the same under ``val/`` and ``test/``.
    ``predict`` gives a dict of the log-evidence, mean, variance and ESS.

    Args:
        filter: A filter, of this library or your own.
        lr: The learning rate of the default optimiser, Adam.
        learn: ``"all"``, ``"model"``, or ``"proposal"`` for everything but the model.
        objective: ``"filtering"`` is log Ẑ; ``"iwae"`` is log Ẑ with no resampling; ``"elbo"`` is
            the mean log-weight with no resampling; ``"inclusive-kl"`` fits the proposal to the
            weighted particles, and the model to log Ẑ; ``"supervised"`` is the squared error of
            the filtered mean from the batch's ``"states"``.
        truncate: Backpropagate through windows of this many steps, and hold one at a time.
        optimizer: A function from parameters to an optimiser, in place of Adam.
        scheduler: A function from the optimiser to a scheduler, which is stepped with it.

    Example:
        >>> model = hsmc.models.StochasticVolatility()
        >>> pf = hsmc.ParticleFilter(model, 16, proposal=hsmc.proposals.Neural(model))
        >>> module = hsmc.training.FilterModule(pf, lr=0.01, learn="proposal")
    """

    def __init__(
        self,
        filter: Filter,
        lr: float = 3e-3,
        *,
        learn: str = "all",
        objective: str = "filtering",
        truncate: int | None = None,
        optimizer: OptimizerFactory | None = None,
        scheduler: SchedulerFactory | None = None,
    ) -> None:
        super().__init__(lr, optimizer, scheduler)
        if not isinstance(getattr(filter, "model", None), nn.Module):
            raise TypeError(
                f"filter must be a filter, such as ParticleFilter(model, 100): {filter}"
            )
        if learn not in ("all", "model", "proposal"):
            raise ValueError(f'learn={learn!r} is not known. Use "all", "model" or "proposal".')
        objectives.check(objective, filter)
        if truncate is not None and not isinstance(filter, Filter):
            raise ValueError(f"A {type(filter).__name__} cannot be truncated. Use checkpoint=.")
        self.filter = filter
        self.learn, self.objective = learn, objective
        self.truncate = None if truncate is None else arguments.count("truncate", truncate)
        estimator = getattr(getattr(filter, "selection", None), "estimator", None)
        trains_proposal = learn != "model" and self._parameters_of("proposal")
        holds_draws = getattr(estimator, "scores_transition", False)
        if holds_draws and trains_proposal and objective != "inclusive-kl":
            raise ValueError(
                f"gradient={estimator} gives a proposal no gradient. Pass "
                'objective="inclusive-kl" or learn="model".'
            )

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """Run the filter."""
        return self.filter(*args, **kwargs)

    def configure_callbacks(self) -> list[Callback]:
        # Lightning next looks for a validation_step that has no data, and warns the user of having
        # defined it. This one is optional, so it stays out of sight until setup.
        self._show_validation_step()
        inherited = self.validation_step == FilterModule.validation_step.__get__(self)
        if inherited and self.trainer.state.fn == "fit" and loaders.lacks_validation(self.trainer):
            vars(self)["validation_step"] = None
        return super().configure_callbacks()

    def setup(self, stage: str) -> None:
        self._show_validation_step()
        super().setup(stage)

    def _show_validation_step(self) -> None:
        if self.validation_step is None:
            del self.validation_step

    def validation_step(self, batch: Data, batch_index: int = 0, dataloader_idx: int = 0) -> None:
        self._evaluate(batch, "val")

    def test_step(self, batch: Data, batch_index: int = 0, dataloader_idx: int = 0) -> None:
        self._evaluate(batch, "test")

    def predict_step(
        self, batch: Data, batch_index: int = 0, dataloader_idx: int = 0
    ) -> dict[str, Tree]:
        result = self.filter(**_unpack(batch)[0])
        return {name: getattr(result, name) for name in ("log_evidence", "mean", "variance", "ess")}

    def _learned(self) -> list[nn.Parameter]:
        return self._parameters_of(self.learn)

    def _metric_names(self) -> list[str]:
        return ["bound", "ess", *["error"] * (self.objective == "supervised")]

    def _rehearse(self, batch: Data) -> None:
        self.filter(**_unpack(batch)[0])

    def _parameters_of(self, part: str) -> list[nn.Parameter]:
        own = {id(parameter) for parameter in self.filter.model.parameters()}
        return [
            parameter
            for parameter in self.filter.parameters()
            if parameter.requires_grad
            and (part == "all" or (id(parameter) in own) == (part == "model"))
        ]

    def _objective(self, batch: Data) -> Tensor:
        if self.objective != "inclusive-kl":
            return self._evaluate(batch, "train")
        # Apart, since a proposal that rests on the model must not pull the model toward itself.
        total: Tree = None
        for part in ("proposal", "model"):
            if self.learn in (part, "all") and self._parameters_of(part):
                value = self._evaluate(batch, "train", part)
                total = value if total is None else total + (value - value.detach())
        return total

    def _evaluate(self, batch: Data, stage: str, part: str | None = None) -> Tensor:
        """The objective a step. With ``part``, only that part's parameters get its gradient."""
        given, states = _unpack(batch)
        if self.objective == "supervised" and states is None and stage == "train":
            raise ValueError('objective="supervised" needs the true "states" in a dict batch.')
        runner = objectives.filter_for(self.objective, self.filter, part == "proposal")
        eager_gradient = stage == "train" and (part is not None or self.truncate is not None)
        gradients: Any = None
        found: Any
        sums, learned = dict[str, Tensor](), None
        scale = self.loss_scale() if eager_gradient else 1.0
        for result, active, span, steps in self._windows(runner, given):
            terms = {"bound": result.log_factors.sum(), "ess": (result.ess * active).sum()}
            terms["objective"] = terms["bound"]
            if self.objective == "supervised" and states is not None:
                cut = operator.methodcaller("narrow", active.dim() - 1, *span)
                truth = tree_map(cut, states)
                terms["error"] = objectives.squared_error(result.mean, truth, active)
                terms["objective"] = -terms["error"]
            if eager_gradient:
                learned = self._parameters_of(part or self.learn)
                scaled, found = terms["objective"] / steps * scale, [None] * len(learned)
                if scaled.requires_grad:  # A window may depend on no parameter.
                    found = torch.autograd.grad(scaled, learned, allow_unused=True)
                gradients = found if gradients is None else list(map(plus, gradients, found))
                terms = tree_map(Tensor.detach, terms)
            sums = {name: plus(sums.get(name), term) for name, term in terms.items()}
        means = {name: value / steps for name, value in sums.items()}
        objective = means.pop("objective")
        self.log_metrics(stage, means, 1 if stage == "train" else int(steps))
        if learned is None:
            return objective
        unscaled = (None if gradient is None else gradient / scale for gradient in gradients)
        return with_gradient(objective, learned, unscaled)

    def _windows(
        self, runner: Filter, given: dict[str, Tree]
    ) -> Iterator[tuple[FilterResult, Tensor, tuple[int, int], Tensor]]:
        """Each window's result, its real steps ``(*batch, T)``, its span, and the batch's steps."""
        moments = self.objective == "supervised"
        if self.truncate is None and self.objective != "elbo":
            # A user's own forward may not know this option.
            known = "moments" in inspect.signature(runner.forward).parameters
            result = runner(**{**given, **({"moments": moments} if known else {})})
            steps = result.ess.shape[-1]
            active = torch.ones_like(result.ess, dtype=torch.bool)
            lengths = given.get("lengths")
            if isinstance(given.get("y"), list | tuple | Tensor | np.ndarray):
                lengths = read_panel(given["y"], None, lengths).lengths
            if lengths is not None:
                lengths = torch.as_tensor(lengths, device=active.device)
                active = active & (torch.arange(steps, device=active.device) < lengths[..., None])
            yield result, active, (0, steps), active.sum()
            return
        series, state = runner.prepare(**given), runner.start()
        if self.objective == "elbo":
            series = objectives.for_elbo(series, self.filter.num_particles)
        steps, frame = series.steps, series.layout.frame
        active = torch.ones((*frame.shape[1:], steps), dtype=torch.bool, device=frame.device)
        if series.rows.active is not None:
            active = active & series.rows.active.movedim(0, -1)
        for start in range(0, steps, self.truncate or steps):
            span = (start, min(self.truncate or steps, steps - start))
            result = runner.run(series.window(start, sum(span)), state, Outputs(moments))
            yield result, active.narrow(-1, *span), span, active.sum()
            state = result.state.detach()


def _unpack(batch: Data) -> tuple[dict[str, Tree], Tree]:
    """The filter's arguments, and the true states, padded, if the batch has them."""
    if isinstance(batch, Mapping):
        given = dict(batch)
        return given, _padded(given.pop("states", None))
    if not isinstance(batch, list | tuple) or isinstance(batch, PackedSequence):
        return {"y": batch}, None
    if len(batch) == 1:
        return {"y": batch[0]}, None
    if not _are_series(batch):
        raise ValueError(
            f"A batch of {len(batch)} items is ambiguous. Yield y alone, or a dict such as "
            '{"y": y, "inputs": inputs, "lengths": lengths}; a list of series is {"y": series}.'
        )
    return {"y": batch}, None


def _padded(states: Tree) -> Tree:
    if isinstance(states, Mapping):
        return {name: _padded(part) for name, part in states.items()}
    return None if states is None else read_panel(states, None, None).y


def _are_series(items: Sequence[Tree]) -> bool:
    """Whether a loader's items are series, and cannot be such as ``(y, inputs, states)``."""
    shapes = [np.shape(item) for item in items]
    if not all(shapes) or len({shape[1:] for shape in shapes}) != 1:
        return False
    return len(set(shapes)) > 1 or len(items) > _MOST_IN_A_TUPLE
