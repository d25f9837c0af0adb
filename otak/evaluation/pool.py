"""The calls under way on an executor: their ends, their time limit and their crashes."""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import openturns as ot

from otak._callbacks import interrupts_held, remember_handler, uninterrupted
from otak.evaluation.executors import Promise, Workers
from otak.evaluation.external.errors import SolverSetupError
from otak.evaluation.ledger import Call, Order
from otak.evaluation.remote import Job, place

_PULSE = 0.2  # seconds: an endless wait does not always hear Ctrl-C
# In time limits. A call that is merely slow frees its worker by then; one that hangs never does.
_PATIENCE = 10


@dataclass(eq=False)
class _Task:
    order: Order
    future: Promise
    is_retry: bool
    """It runs apart, after a crash that it may have caused."""
    with_gradient: bool
    started: float = math.inf
    attempt: str | None = None
    is_overdue: bool = False
    is_disturbed: bool = False
    """Ctrl-C may have reached its solver: an error is then no fact about its point."""
    is_settled: bool = False
    call: Call | None = None


class Pool:
    """`save` is given each value as it comes, in the executor's thread."""

    def __init__(
        self,
        workers: Workers,
        models: Sequence[ot.Function],
        save: Callable[[Call], None],
        as_point: bool = False,
    ) -> None:
        self.workers, self._models, self._save, self._as_point = workers, models, save, as_point
        self._tasks: list[_Task] = []
        self._ended: list[_Task] = []
        self._news, self._turn = threading.Event(), threading.Lock()
        self._crashed = self._has_warned = False
        self._last_stir = time.monotonic()
        self.ship()

    def ship(self) -> None:
        """Pickle the models as they are now."""
        self._shipped = [self.workers.ship(model) for model in self._models]

    def running(self) -> list[Order]:
        return [task.order for task in self._tasks if not task.is_overdue]

    def is_held(self) -> bool:
        """Whether a call that is past its time limit still runs."""
        return any(task.is_overdue and not task.is_settled for task in self._tasks)

    def submit(self, order: Order, with_gradient: bool, is_retry: bool = False) -> None:
        if not self._tasks:
            remember_handler()
        model, is_parallel = self._shipped[order.model], self.workers.size() != 1
        job = Job(model, order.x[None], place(), self._as_point, with_gradient, is_parallel)
        hung = self.is_held()
        # Workers start here, and are born deaf to Ctrl-C: an idle one that died would break a pool.
        with uninterrupted(), interrupts_held():
            try:
                task = _Task(
                    order, self.workers.submit(job, self._crashed, hung), is_retry, with_gradient
                )
            except Exception as error:
                raise _broken(error) from error
            self._tasks.append(task)
            task.future.add_done_callback(lambda _: self._settle(task))
        self._last_stir = time.monotonic()

    def _settle(self, task: _Task) -> None:
        with self._turn:  # so that the journal and the ledger have the calls in one order
            if not task.future.cancelled() and task.future.exception() is None:
                task.call = task.future.result().calls([task.order])[0]
                if task.call.y is not None:
                    task.call = replace(task.call, paid=not task.is_overdue)
                    self._save(task.call)
            self._ended.append(task)
            task.is_settled = True
        self._news.set()

    def wait(self) -> None:
        if not self._ended:
            self._news.wait(_PULSE)
        self._news.clear()

    def wind_down(self, disturbed: bool) -> None:
        """Take back what has not started."""
        for task in self._tasks:
            task.is_disturbed |= disturbed
        with contextlib.suppress(Exception):  # a dead executor shows in its tasks
            self.workers.cancel_queued([t.future for t in self._tasks if not t.is_overdue])

    def ended(self, limit: float, stopping: bool = False) -> Iterator[Call]:
        """The calls that have ended, or run for `limit` seconds. The caller must keep each."""
        while self._ended:
            task = self._ended[0]
            if task.call is not None and task.call.y is not None:
                yield task.call  # it stays listed until it is kept
            with uninterrupted():
                self._tasks.remove(self._ended.pop(0))
            self._last_stir = time.monotonic()
            if not (task.is_overdue or task.is_disturbed):
                yield from self._failure(task, stopping)
        if limit < math.inf and self.running():
            yield from self._overdue(limit)

    def _failure(self, task: _Task, stopping: bool) -> Iterator[Call]:
        order, future = task.order, task.future
        if task.call is not None:
            yield from [task.call] if task.call.y is None else []
            return
        error = None if future.cancelled() else future.exception()
        if error is None or not self.workers.is_crash(error):
            if not stopping:
                raise _broken(error or RuntimeError("a task was cancelled")) from error
        elif task.is_retry and self.workers.names_crashes:
            yield order.ended(None, "it crashed its process twice, once alone")
        elif not stopping:
            if task.is_retry:
                raise RuntimeError(
                    f"Workers keep dying while they run the point {order.x.tolist()}, even in a "
                    "process of its own. Give them more memory or time, or tell() NaN for it."
                ) from error
            if not self._crashed:
                ot.Log.Warn("otak: a worker has died. Each call now gets a process of its own.")
            self._crashed = True
            self.submit(order, task.with_gradient, is_retry=True)

    def _overdue(self, limit: float) -> Iterator[Call]:
        now, live = time.monotonic(), [task for task in self._tasks if not task.is_overdue]
        started = self.workers.started([task.future for task in live])
        for task in live:
            # Dask queues a task again if its worker dies, or if it fails and has retries left.
            if (attempt := started.get(task.future)) != task.attempt:
                task.started, task.attempt = math.inf if attempt is None else now, attempt
            with self._turn:
                task.is_overdue = now - task.started > limit and not task.is_settled
            if task.is_overdue:
                words = f"it gave no value within the limit of {limit:g} s"
                yield task.order.ended(None, words, now - task.started)
        if started or not self.is_held():
            self._last_stir, self._has_warned = now, False
        elif now - self._last_stir > _PULSE:
            self._wait_for_a_worker(now - self._last_stir, limit)

    def _wait_for_a_worker(self, waited: float, limit: float) -> None:
        hung = [task.order.x.tolist() for task in self._tasks if task.is_overdue]
        words = f"Every worker is held by a call that is past its time limit, at {hung}."
        if waited > _PATIENCE * limit + _PULSE:
            raise RuntimeError(
                f"{words} Give the solver a time-out that kills it, as otak.ExternalModel does, or "
                "restart the workers. Then run() goes on from the calls made."
            )
        if waited > limit and not self._has_warned:
            self._has_warned = True
            ot.Log.Warn(f"otak: {words} The run waits up to {_PATIENCE * limit:g} s for one.")


def _broken(error: BaseException) -> RuntimeError:
    if isinstance(error, SolverSetupError):
        return SolverSetupError(*error.args)
    return RuntimeError(
        f"The executor could not run a call ({type(error).__name__}: {error}). Check that the "
        "workers are alive and can unpickle the model. The calls that ended are kept: give a new "
        "executor to setExecutor, then run() goes on."
    )
