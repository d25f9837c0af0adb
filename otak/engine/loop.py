"""The one loop: a method proposes points, evaluation pays for them, the method learns."""

import contextlib
import math
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import openturns as ot

from otak.checks.account import accounted
from otak.checks.check import Claim
from otak.engine import deaths, repeats, verification
from otak.engine.budget import Budget
from otak.engine.context import context
from otak.engine.method_runner import MOST_IDLE_STEPS, MethodRunner
from otak.engine.side_models import SideModels
from otak.engine.watch import Figures, Watch
from otak.evaluation.dispatch import Dispatcher
from otak.evaluation.evaluator import Evaluator
from otak.evaluation.ledger import Order, Plan
from otak.evaluation.side_calls import LimitReached, SideCalls
from otak.inference.estimate import Estimate, Stop
from otak.inference.request import Steps
from otak.inference.settings import Settings
from otak.inference.study import Study
from otak.problem.problem import Problem
from otak.results.record import Record
from otak.sampling.population import draw_seed

_LONGEST_REPLAY = 60.0  # seconds; beyond, the method starts from all of the journal at once
_REPLAY_SHARE = 0.25  # of a time limit, which must leave time for new calls
_STUDY_FIELDS = ("seed", "asking", "estimate", "history", "notes")
_NOTHING_NEW = (
    "The method only asks for points that are already known, so more calls would not help. Try "
    "otak.AdaptiveReliability, or a looser target."
)


class Loop:
    """Turns the requests of a `MethodRunner`, or a verification, into orders within limits."""

    def __init__(
        self, problem: Problem, settings: Settings, learn: Callable[[Study], Steps], verifies: bool
    ) -> None:
        self.verifies = verifies
        self.settings, self.evaluator = settings, Evaluator(problem)
        self.evaluator.policy = settings["FailedCallPolicy"]
        self.evaluator.codes = settings["FailedCallValues"] or ()
        self.dispatcher = Dispatcher(self.evaluator)
        self.study = Study(problem, self.evaluator.ledger, settings)
        self.study.is_ending = self._is_ending
        self.budget = Budget(self.study, self.evaluator)
        self.study.calls_left = self.budget.left
        self.runner = MethodRunner(self.study, self.evaluator, learn)
        self._watch = Watch(self.study, self.evaluator)
        self.workers = 1
        """Those of the executor, when it was set."""
        self.sides = SideModels(
            self.study, self.evaluator, self._is_ending, self._is_ending_or_spent
        )
        self.runner.coarse_calls = self.sides.coarse_calls
        self._one_by_one: set[int] = set()  # the models that take a block point by point
        self.verified: set[str] = set()
        """The tags of the plans that ``verify()`` has used."""
        self._plan: Plan | None = None  # it is followed in place of the method
        self._planned: list[Order] = []  # its orders
        self._learnt: Estimate | None = None  # the method's estimate, while a plan's is shown
        self._stop: Stop | None = None  # why the loop last ended
        self._ending: str | None = None  # why it will, once the running calls have ended
        self._is_new = False
        self._started: float | None = None
        self._duration = 0.0
        self._answered: tuple[Any, ...] = (None, None, None)

    @property
    def is_running(self) -> bool:
        return self._started is not None

    def restart(self) -> None:
        """Have the method start again from the calls made: a setting that it reads has changed."""
        self.runner.restart()
        self._drop_finished_plan()

    def _drop_finished_plan(self) -> None:
        if self._plan is not None and self._learnt is not None:
            self._plan = None

    def begin(self, asking: bool, initial_calls: Callable[[], int]) -> None:
        if not self.settings.is_stochastic:
            self.evaluator.refuse_replicates()
        self.evaluator.uses_gradient = self.study.uses_gradient
        if asking:  # the model of ask() and tell() may be a placeholder
            repeats.refuse_edited_deck(self.evaluator)
        else:
            recorded = sum(call.paid for call in self.evaluator.ledger.backlog.values())
            self._confirm(self.evaluator, self.budget.left() - recorded)
        self.sides.update()
        for side in self.sides.in_use():
            self._prepare(side, self.evaluator)
        self.sides.follow_journal()
        for side in self.sides.in_use():
            self._confirm(side.evaluator, math.inf)
        if not self.study.seed:
            if not self.evaluator.ledger.backlog:
                self.budget.check_design(initial_calls())
            self.study.seed = draw_seed()
            self.runner.rewind()
            self._is_new = True
        # More ask() after a verification that has passed must not start anything.
        if not (asking and self._stop and self._stop.converged):
            self._drop_finished_plan()
        if self._plan is None and self._learnt is not None:
            self.study.report(self._learnt)
            self._learnt = None
        self.study.asking, self.runner.idle = asking, 0
        self._started, self._stop, self._ending = time.monotonic(), None, None
        self.evaluator.streaks.clear()
        self._watch.begin()

    @property
    def _executor(self) -> Any:
        return self.dispatcher.pool and self.dispatcher.pool.workers.given

    def _prepare(self, side: SideCalls, main: Evaluator) -> None:
        block, limit = self.settings["BlockSize"], self.settings["MaximumCallDuration"]
        side.prepare(main, self._executor, block, limit)

    def _confirm(self, evaluator: Evaluator, calls_left: float) -> None:
        """Refuse a journal whose calls are not those of the model at hand."""
        if evaluator.needs_fingerprint():
            side = SideCalls(evaluator.problem)
            self._prepare(side, evaluator)
            repeats.confirm(evaluator, side, calls_left, self.settings.is_stochastic)

    def _note_state(self) -> None:
        with contextlib.suppress(OSError, ValueError):  # the journal may be what has failed
            self.evaluator.note_state()
            for side in self.sides.in_use():
                side.evaluator.note_state()

    def verify(self, plan: Plan) -> None:
        """Follow `plan` next. The method then starts again, unless it knows those calls."""
        known = {
            key for c in self.study.ledger.calls[: self.runner.known_at_start] for key in c.keys
        }
        self._planned = self.study.orders(self.study.planned(plan))
        if not all(order.key in known for order in self._planned):
            self.runner.restart()
        self._plan, self.runner.queue = None, []
        self.begin(self.study.asking, lambda: 0)
        self._plan = plan
        self.verified.add(plan.tag)

    def run(self, show: Callable[[Figures], None]) -> None:
        """Pay for orders until the end; `show` is told how the run stands after each call."""
        dispatcher, ledger, shown = self.dispatcher, self.evaluator.ledger, -1
        block, overlap = self.settings["BlockSize"], self.settings["Asynchronous"]
        self.runner.queue[:0] = ledger.running.values()  # what ask() had handed out
        self.evaluator.retries = self.settings["RetriesNumber"] or 0
        deaths.warn_of_deaths(self.evaluator)
        has_called = False
        try:
            with dispatcher.working(self.settings["MaximumCallDuration"], overlap):
                while self.is_running:
                    free = dispatcher.free(block)
                    if overlap and "BlockSize" in self.settings.given:
                        free = min(free, block - len(ledger.running))
                    orders = self.advance(free if overlap else None)[:free] if free > 0 else []
                    if self.is_running and shown != ledger.paid:
                        shown = ledger.paid
                        show(self._figures(self._under_way(orders, block)))
                    started = bool(orders) and self._start(orders, block)
                    if not orders and self.is_running and self._is_ending():
                        dispatcher.stop_queued()
                    dispatcher.collect(wait=not started and self.is_running)
                    if started and not has_called:  # now, since a kill would leave no other chance
                        has_called = True
                        self._note_state()
            show(self._note_end())
        except BaseException as error:
            message = f"It was interrupted by {type(error).__name__}: {error}"
            self._halt(Stop(False, message))
            with contextlib.suppress(OSError, ValueError):  # the journal may be what has failed
                if not isinstance(error, SystemExit):  # a model's sys.exit() counts as a death
                    self._watch.note("stopped", self._watch.estimate(), message=message)
            raise
        finally:
            self._note_state()
            self.evaluator.retries = 0
            # What was taken back, or died with the run, is still wanted.
            self.runner.queue[:0] = dispatcher.unanswered()
            if self._plan is not None and self._learnt is None:
                self.verified.discard(self._plan.tag)
                self._plan, self.runner.queue = None, []  # verify() finds it again

    def _start(self, orders: list[Order], block: int) -> bool:
        """Note the calls in the journal, then start them. False if others must end first."""
        dispatcher, ledger = self.dispatcher, self.evaluator.ledger
        self._watch.start_clock()
        if (suspect := deaths.find_suspect(self.evaluator, orders, self._executor)) is not None:
            if ledger.running:
                return False
            deaths.try_suspect(self.evaluator, suspect, lambda s: self._note(s, [suspect]))
            return True
        under_way = self._under_way(orders, block)
        self._note("running", under_way)
        before = len(ledger.calls)
        dispatcher.start(orders, block)
        if (
            len(under_way) > 1
            and len(ledger.calls) == before + 1
            and orders[0].key not in ledger.lost
        ):
            self._one_by_one.add(orders[0].model)
        return True

    def _under_way(self, orders: list[Order], block: int) -> list[Order]:
        """The calls that will be running once the dispatcher has been given `orders`."""
        ledger = self.evaluator.ledger
        if orders and self.dispatcher.free(block) == sys.maxsize and self.dispatcher.pool is None:
            model = orders[0].model
            if (
                model in self._one_by_one
                or self.study.uses_gradient
                or orders[0].key in ledger.lost
            ):
                return orders[:1]
            return [o for o in orders if o.model == model and o.key not in ledger.lost][:block]
        return [*ledger.running.values(), *orders]

    def _figures(self, running: list[Order]) -> Figures:
        find = self.evaluator.ledger.find
        planned = None if self._plan is None else sum(not find(order) for order in self._planned)
        return self._watch.figures(len(running), planned)

    def _note(self, state: str, running: list[Order]) -> None:
        if self.evaluator.journal is not None:
            self._watch.note(state, self._figures(running), running)

    def _note_end(self) -> Figures:
        (estimate, stop), figures = self.answer(), self._watch.estimate()
        if "probability" in figures and estimate is not self.study.estimate:
            figures["probability"] = estimate.probability
            figures["lower"], figures["upper"] = estimate.interval()
        self._watch.note("converged" if stop.converged else "stopped", figures, (), stop.message)
        return figures

    def ask(self, count: int | None) -> list[Order]:
        """Hand out `count` more orders given those still out, or else what is left of a block."""
        ledger, orders = self.evaluator.ledger, list[Order]()
        while count is None or len(orders) < count:
            new = self.catch_up(count and count - len(orders))[: count and count - len(orders)]
            self.evaluator.hand_out(new)
            orders += new
            if count is None or not new:
                break
        if not self.is_running:
            self._note_end()
        elif orders and self.evaluator.journal is not None:
            self._watch.note("waiting", self._figures(ledger.unanswered()))
        return ledger.unanswered() if count is None and self.is_running else orders

    def catch_up(self, count: int | None = None) -> list[Order]:
        """`advance`, where the user runs the model."""
        ledger = self.evaluator.ledger
        ledger.running = {order.key: order for order in ledger.unanswered()}
        self._ending = None
        return self.advance(count)

    def advance(self, count: int | None) -> list[Order]:
        """The orders to pay for next; none if running calls must end first, or once the run has.

        With a `count`, the method chooses so many while calls run; without, it works in blocks.
        """
        try:
            return self._advance(count)
        except LimitReached:  # among the calls that are made beside the run's
            if self.evaluator.ledger.running:
                return []
            return self._halt(Stop(False, str(self._ending)))

    def _advance(self, count: int | None) -> list[Order]:
        runner, ledger = self.runner, self.evaluator.ledger
        limit = self.settings["MaximumTimeDuration"]
        runner.retrace(min(_LONGEST_REPLAY, _REPLAY_SHARE * limit))
        if self._is_new:
            self._is_new = False
            self._resume_plan()
        while True:
            if self._plan is not None:
                runner.queue = list(self._planned)
            runner.queue[:0], self.evaluator.to_retry = self.evaluator.to_retry, []
            runner.queue[:0] = [] if ledger.running else self.dispatcher.unanswered()
            if runner.open_orders():
                affordable, refusal = self.budget.affordable(runner.queue)
                if affordable and not self._is_ending():
                    # What the budget cuts off is dropped, so that the method learns from the rest.
                    del runner.queue[affordable:]
                    return runner.queue
                if not ledger.running:
                    return self._halt(Stop(False, (affordable and self._ending) or refusal))
                runner.queue = runner.queue if affordable else []
                runner.wait_for_all()
                return []
            goes_on = count and runner.can_step() and not (self._plan or runner.verdict)
            if ledger.running and (not goes_on or self._is_ending()):
                return []
            if self._plan is not None:
                return self._conclude(self._plan)
            if runner.verdict is not None:
                return self._halt(runner.verdict)
            runner.step(count)
            if runner.idle > MOST_IDLE_STEPS:
                self._ending = _NOTHING_NEW
            if not (runner.queue or runner.verdict or ledger.running) and self._is_ending():
                return self._halt(Stop(False, str(self._ending)))

    def _resume_plan(self) -> None:
        """The journal may end with a verification, which the retraced method knows nothing of."""
        study, plan = self.study, self.evaluator.ledger.last_plan
        if plan is None or not self.verifies or not verification.suits(study, plan):
            return
        lacking = verification.missing(study, plan)
        stop = None if lacking else verification.conclude(study, plan)[1]
        if stop is not None and not stop.converged:
            ot.Log.Warn(f"otak: the journal ends with a failed verification. {stop.message}")
            return self.runner.restart()
        if study.asking and (lacking or self.runner.verdict):
            if not study.estimate.surrogates:
                self.runner.step(None)
                study.ledger.last_plan = plan
                self.evaluator.note([replace(plan, calls=len(study.ledger.calls))])
            self._plan, self._planned = plan, study.orders(study.planned(plan))

    def _conclude(self, plan: Plan) -> list[Order]:
        estimate, stop = verification.conclude(self.study, plan)
        self._learnt = self._learnt or self.study.estimate
        self.study.report(estimate)
        if not stop.converged:
            self.runner.restart()
        return self._halt(stop)

    def answer(self) -> tuple[Estimate, Stop]:
        """The best estimate so far, with what may lie where calls fail."""
        study = self.study
        stop = self._stop or Stop(False, "It waits for more calls: go on with ask() and tell().")
        case = stop, len(study.ledger.calls), study.failed_calls_fail, self.settings.target
        if self._answered[0] is not study.estimate or self._answered[1] != case:
            estimate, stop = accounted(Claim.last(study), stop, stop == self.runner.verdict)
            verdict = "The run has converged." if stop.converged else "The run has not converged."
            stop = replace(stop, message=f"{verdict} {stop.message}")
            self._answered = study.estimate, case, (estimate, stop)
        return self._answered[2]

    def record(self, method: str) -> Record:
        study, (estimate, stop) = self.study, self.answer()
        history = list(study.history)
        if estimate is not study.estimate:
            history[-1] = history[-1] | study.row(estimate)
        seed = tuple(study.seed)
        calls = (*study.ledger.everything(), *self.evaluator.provenance.repeats)
        duration = self._duration + self._elapsed()
        return Record(
            method,
            study.moved or study.problem,
            seed,
            calls,
            estimate,
            tuple(history),
            stop,
            duration,
            context(study, self.evaluator, self.sides.coarse_spent()),
            tuple(study.plain.calls) if study.problem.wiring else (),
        )

    def state(self) -> dict[str, Any]:
        """What `restore` needs. A generator cannot be copied: the method will start again."""
        fields = {n: getattr(self.study, n) for n in _STUDY_FIELDS}
        fields |= {"stop": self._stop, "verdict": self.runner.verdict, "duration": self._duration}
        return fields | self.sides.state() | self.evaluator.state()

    def restore(self, state: dict[str, Any]) -> None:
        for name in _STUDY_FIELDS:
            setattr(self.study, name, state[name])
        self._stop, self.runner.verdict, self._duration = (
            state[name] for name in ("stop", "verdict", "duration")
        )
        self.evaluator.restore(state, self.settings["ModelVersion"])
        self._is_new = bool(self.study.seed)
        self.sides.restore(state)

    def _elapsed(self) -> float:
        return 0.0 if self._started is None else time.monotonic() - self._started

    def _is_ending(self) -> bool:
        self._ending = self._ending or self._interruption()
        return self._ending is not None

    def _is_ending_or_spent(self) -> bool:
        if not self.budget.left():
            self._ending = self.budget.affordable([])[1]
        return self._is_ending()

    def _interruption(self) -> str | None:
        if self._elapsed() >= (limit := self.settings["MaximumTimeDuration"]):
            return f"The time limit of {limit:g} s is reached. run() goes on from the calls made."
        if (callback := self.settings["StopCallback"]) is not None and callback():
            return "The stop callback ended it. run() goes on from the calls made."
        return self.evaluator.hopeless()

    def _halt(self, stop: Stop) -> list[Order]:
        self._duration += self._elapsed()
        self._started, self._stop = None, stop
        return []
