"""Running the filters of new values of θ natively, without building or tracing them again.

``build`` is traced as a part of the step, with θ as one more covariate. What a model's constructor
works out from θ, and the checks that it makes, are then replayed like any function of the data.
"""

from collections.abc import Callable
from typing import NoReturn

import torch
from torch import Tensor

from ..core.tree import Tree
from ..data.series import Series
from ..engines.compiling import Compiler
from ..engines.loop import Records, scan
from ..engines.native.runner import Programs
from ..filters.base import Filter, Mutation, Policy
from ..filters.native import NativeSteps, takes_data_as_given
from ..filters.recording import Carry, Outputs, Recorder
from ..filters.results import running_total
from ..filters.state import FilterState
from ..laws.switches import unvalidated
from ..models.step import Step

_NATIVE = Compiler("native")


class _RebuiltSteps(NativeSteps):
    owner: "Rebuilt"

    def programs(self) -> Programs:
        return self.owner.programs


class Rebuilt(Filter):
    """Stands for ``build(points)`` at any points of the shape that gave ``template`` its series."""

    def __init__(self, template: Filter, series: Series, build: Callable[[Tensor], Filter]) -> None:
        super().__init__(template.model, template.num_particles, validate=False)
        self.series, self.build, self._policy = series, build, template.policy()
        self.programs: Programs = {}
        self.served = 0  # The runs that it took, less those that it could not.

    @staticmethod
    def suits(template: Filter) -> bool:
        """Whether the filter does nothing with θ but in its mutation."""
        guided = getattr(template, "proposal", None) is not None
        return takes_data_as_given(template) and not guided and not template.policy().tilts

    def policy(self) -> Policy:
        return self._policy

    def mutate(self, parents: dict[str, Tree], step: Step) -> Mutation:
        own, row = self.build(step.row.features), step.row._replace(features=None)
        return own.mutate(parents, Step(own.model, step.layout, row))

    def continued(
        self, points: Tensor, state: FilterState, stop: int
    ) -> tuple[FilterState, Tensor]:
        """``state`` at ``stop`` and the last log-factor.

        Raises:
            ValueError: The native engine cannot take these points, so a filter must be built.
        """
        layout, rows = self.series.window(state.t, stop)
        rows = rows._replace(features=points.expand(len(rows.t), *points.shape))
        native, records = (
            _RebuiltSteps(Recorder(self, layout, Outputs(moments=False)), state.t),
            Records(),
        )
        carry = None if state.population is None else Carry(state.population)
        with unvalidated():
            carry = scan(_refuse, carry, rows, records, compiler=_NATIVE, native=native)
        log_factors = torch.cat([block.log_factor for block in records])
        ended = None if rows.active is None else ~rows.active[-1]
        total, t = running_total(state, log_factors), state.t + len(log_factors)
        return FilterState(t, carry.population, total, ended=ended, layout=layout), log_factors[-1]


def _refuse(*_: Tree) -> NoReturn:
    raise ValueError("This step cannot be taken natively.")
