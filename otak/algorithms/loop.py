"""The one loop: a method proposes points, evaluation pays for them, the method learns."""

import time
from typing import Any

import numpy as np

from otak._types import Array
from otak.algorithms.failed_calls import with_failed_calls
from otak.algorithms.settings import Settings
from otak.algorithms.study import Steps, Study
from otak.evaluation.evaluator import Evaluator
from otak.evaluation.ledger import Order
from otak.problem.problem import Problem
from otak.results.estimate import Stop
from otak.sampling.population import draw_seed
from otak.surrogates.threads import serial_blas

_MOST_IDLE_STEPS = 25
_LONGEST_REPLAY = 60.0  # seconds; beyond, the method starts from all of the journal at once


class Loop(Settings):
    """Turns the requests of `_learn` into orders, within the limits."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._evaluator = Evaluator(problem)
        self._study = Study(problem, self._evaluator.ledger)
        self._given: Array = np.empty((0, problem.space.physical_dimension))
        self._steps: Steps | None = None
        self._pending: list[Order] = []
        self._verdict: Stop | None = None  # the method's own last word
        self._stop: Stop | None = None  # why the loop last ended
        self._started: float | None = None
        self._duration = 0.0

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_steps": None}  # a generator cannot be copied

    def _learn(self, study: Study) -> Steps:
        """Yield requests, report an estimate after each, and return why it ended.

        It may be started again at any time, and must make use of the calls already in `study`.
        """
        raise NotImplementedError

    def _restart(self) -> None:
        self._steps = self._verdict = None

    def _initial_calls(self) -> int:
        """The calls that the initial design still needs."""
        size, known = self.getInitialDesignSize(), self._study.data
        return sum(max(size - len(known(i)[1]), 0) for i in self._problem.one_component_per_model)

    def _affordable(self, orders: list[Order]) -> tuple[int, str]:
        """How many of `orders` the budget allows, and what to say if that is none."""
        budget, inherited = self.getMaximumCallsNumber(), self._evaluator.inherited
        return max(budget - self._evaluator.ledger.paid, 0), (
            f"The budget of {budget} calls is spent"
            + (f", {inherited} of them in the journal" if inherited else "")
            + ". Raise it with setMaximumCallsNumber, then run() goes on from the calls made."
        )

    def _interruption(self) -> str | None:
        if time.monotonic() - (self._started or 0.0) >= self._maximum_duration:
            return (
                f"The time limit of {self._maximum_duration:g} s is reached. run() goes on from "
                "the calls made."
            )
        if self._stop_callback is not None and self._stop_callback():
            return "The stop callback ended the run. run() goes on from the calls made."
        return self._evaluator.hopeless()

    def _begin(self, asking: bool) -> None:
        ledger, budget = self._evaluator.ledger, self.getMaximumCallsNumber()
        needed = 0 if self._study.seed or ledger.shelf else self._initial_calls()
        if needed and needed + ledger.paid > budget:
            raise ValueError(
                f"The budget of {budget} calls is below the {needed + ledger.paid} of the initial "
                "design. Raise setMaximumCallsNumber or lower setInitialDesignSize."
            )
        if not self._study.seed:
            self._study.seed = draw_seed()
            if start := ledger.rewind():
                self._study.seed = list(start.seed)
        self._study.asking = asking
        self._started, self._stop = time.monotonic(), None
        self._evaluator.streaks.clear()

    def _halt(self, stop: Stop) -> None:
        if self._started is not None:
            self._duration += time.monotonic() - self._started
        self._started, self._stop = None, stop

    def _advance(self) -> list[Order]:
        """The orders to pay for next; none once the run has ended."""
        ledger, idle, reason = self._evaluator.ledger, 0, None
        if self._steps is None and self._verdict is None:
            self._pending += self._given_orders()
        if ledger.shelf:
            self._replay()
        elif self._steps is None and self._study.asking:
            self._pending += ledger.unanswered()
        while self._verdict is None and reason is None:
            if not self._open_orders():
                self._step()
                idle += bool(self._pending) and not self._open_orders()
                if idle > _MOST_IDLE_STEPS:
                    reason = (
                        "The method only asks for points that are already known, so more calls "
                        "would not help. Try otak.AdaptiveReliability, or a looser target."
                    )
                elif not self._pending and self._verdict is None:
                    reason = self._interruption()
                continue
            count, refusal = self._affordable(self._pending)
            if (reason := self._interruption() if count else refusal) is None:
                # What the budget cuts off is dropped, so that the method learns from the rest.
                del self._pending[count:]
                return self._pending
        stop = self._verdict or Stop(False, str(reason))
        self._halt(stop)
        return []

    def _given_orders(self) -> list[Order]:
        return [Order(m, x) for x in self._given for m in range(len(self._problem.models))]

    def _open_orders(self) -> list[Order]:
        find = self._evaluator.ledger.find
        self._pending = list({o.key: o for o in self._pending if find(o) is None}.values())
        return self._pending

    def _replay(self) -> None:
        """Answer from the journal while the method retraces its steps; then give it the rest."""
        ledger = self._evaluator.ledger
        deadline = time.monotonic() + min(_LONGEST_REPLAY, self._maximum_duration / 4)
        for _ in range(1000 * len(ledger.shelf)):
            taken = ledger.take(self._pending)
            if not ledger.shelf:
                if taken and not self._affordable(self._open_orders())[0]:
                    self._pending = []
                return
            if self._open_orders() or self._verdict or time.monotonic() > deadline:
                break
            self._step()
        ledger.take()
        self._restart()
        self._pending = self._given_orders() + (ledger.unanswered() if self._study.asking else [])

    def _step(self) -> None:
        """Let the method learn from the calls made, and take its next request."""
        study = self._study
        if self._steps is None:
            if not study.ledger.shelf:
                self._evaluator.note_start(study.seed)
            study.rng = np.random.default_rng(study.seed)
            self._steps = with_failed_calls(
                study, self._learn, self._block_size, self._maximum_variation
            )
        try:
            with serial_blas():
                self._pending = study.orders(next(self._steps))
        except StopIteration as end:
            self._verdict = end.value
        except BaseException:
            self._steps = None  # a generator that raised cannot go on
            raise
