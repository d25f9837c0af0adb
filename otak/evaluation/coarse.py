"""Paying for the calls of a coarse model. They have a ledger and a journal of their own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import openturns as ot

from otak._storable import Storable
from otak.evaluation.fingerprint import Traits, changed, traits_of
from otak.evaluation.ledger import Call, Order
from otak.evaluation.side_calls import SideCalls
from otak.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class FormerCoarse(Storable):
    """The `calls` of a coarse model that has been replaced. They count, and serve if it returns."""

    traits: Traits
    cost: float
    calls: list[Call]

    def is_of(self, model: ot.Function) -> bool:
        return not changed(self.traits, traits_of([model]))


class CoarseCalls(SideCalls):
    """The calls of a coarse `model` of the `problem`."""

    label = "coarse"

    def __init__(self, problem: Problem, model: ot.Function, calls: Sequence[Call] = ()) -> None:
        super().__init__(replace(problem, models=(model,), costs=None, wiring=None), calls)
        self._traits: Traits = traits_of([model])
        self._has_called = False

    def _make(self, orders: Sequence[Order]) -> None:
        super()._make(orders)
        if not self._has_called:  # what calls change in a model is a counter or a cache
            moved = changed(self._traits, traits_of(self.problem.models))
            self._traits, self._has_called = {**self._traits, **dict.fromkeys(moved)}, True

    def set_aside(self, cost: float) -> FormerCoarse:
        return FormerCoarse(self._traits, cost, self.ledger.everything())
