"""The limits on calls and on their cost."""

import math
from collections.abc import Sequence

import numpy as np

from otak.evaluation.costs import model_costs
from otak.evaluation.evaluator import Evaluator
from otak.evaluation.ledger import Order
from otak.inference.study import Study

_ROUNDING = 1e-9  # a sum of costs may pass its limit by this share


class Budget:
    """How many more calls a run may make."""

    def __init__(self, study: Study, evaluator: Evaluator) -> None:
        self._study, self._evaluator, self._settings = study, evaluator, study.settings

    @property
    def calls(self) -> int:
        """The limit on calls; the default one comes on top of a journal's."""
        is_set = "MaximumCallsNumber" in self._settings.given
        return self._settings["MaximumCallsNumber"] + (0 if is_set else self._evaluator.inherited)

    def left(self) -> int:
        return max(self.calls - self._study.ledger.paid - self._study.other_calls, 0)

    def check_design(self, missing: int) -> None:
        if missing and (needed := missing + self._study.ledger.paid) > self.calls:
            raise ValueError(
                f"The budget of {self.calls} calls is below the {needed} of the initial design. "
                "Raise setMaximumCallsNumber or lower setInitialDesignSize."
            )

    def affordable(self, orders: Sequence[Order]) -> tuple[int, str]:
        """How many of `orders` may be paid for, and what to say if that is none."""
        study, inherited = self._study, self._evaluator.inherited
        running, limit = list(study.ledger.running.values()), self._settings["MaximumCost"]
        count = max(self.left() - len(running), 0)
        is_priced = study.problem.costs is not None or study.ledger.calls  # or timed
        if not count or limit == math.inf or not is_priced:
            return count, (
                f"The budget of {self.calls} calls is spent"
                + (f", {inherited} of them in the journal" if inherited else "")
                + ". Raise it with setMaximumCallsNumber, then run() goes on from the calls made."
            )
        costs = model_costs(study.problem, study.ledger.calls)
        totals = np.cumsum(costs[[order.model for order in (*running, *orders)]])
        within = study.spent() + totals[len(running) :] <= limit * (1 + _ROUNDING)
        return min(count, int(within.sum())), (
            f"The next call would exceed the cost budget of {limit:g}. Raise it with "
            "setMaximumCost, then run() goes on from the calls made."
        )
