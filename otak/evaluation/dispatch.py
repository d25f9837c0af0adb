"""Paying for orders: in this process, or on an executor."""

import contextlib
import math
import signal
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
import openturns as ot

from otak._callbacks import is_interruption
from otak.evaluation.calling import Outcome, call_block, call_model
from otak.evaluation.evaluator import Evaluator
from otak.evaluation.executors import OneAtATime, Processes, Threads, workers_of
from otak.evaluation.external.rehearsal import rehearse
from otak.evaluation.ledger import Order
from otak.evaluation.pool import Pool


class Dispatcher:
    """Starts calls, and gives the `evaluator` those that end. `ledger.running` has the others."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._models = evaluator, evaluator.problem.solvers
        self.pool: Pool | None = None
        """On the user's executor."""
        self._alone = Pool(OneAtATime(), self._models, evaluator.save)
        self._active: Pool | None = None
        self._limit, self._stopping = math.inf, False
        self._is_rehearsed = False
        self._is_asynchronous = False
        self._handed: list[Order] = []
        self._widths: dict[int, int] = {}  # of the models that take one point at a time
        self._stack = contextlib.ExitStack()

    def use(self, executor: Any) -> None:
        if executor is None:
            self.pool = None
        elif self.pool is None or self.pool.workers.given is not executor:
            self.pool = Pool(workers_of(executor), self._models, self._evaluator.save)

    @contextlib.contextmanager
    def working(self, limit: float, is_asynchronous: bool = False) -> Iterator[None]:
        """Whatever ends a run, the calls under way are waited for, up to `limit` seconds."""
        self._is_asynchronous = is_asynchronous
        if not self._is_rehearsed:
            rehearse(self._evaluator.problem)
            self._is_rehearsed = True
        self._active, self._limit, self._stopping = self.pool, limit, False
        if self.pool is not None:
            self.pool.ship()
            self.pool.workers.is_timed = limit < math.inf
        elif limit < math.inf or self._alone.is_held():
            self._active = self._alone
        with self._stack:
            try:
                self.collect(wait=False)
                yield
            except BaseException as error:
                self._drain(is_interruption(error) or isinstance(error, SystemExit))
                if isinstance(error, Exception) and is_interruption(error):
                    raise KeyboardInterrupt from error
                raise
            finally:
                self._active, self._evaluator.ledger.running = None, {}

    def _drain(self, interrupted: bool) -> None:
        if (pool := self._active) is None:
            return
        pool.wind_down(interrupted)
        if count := len(pool.running()):
            ot.Log.Warn(f"otak: waiting for {count} running call(s). Ctrl-C leaves without them.")
        try:
            while pool.running():
                pool.wait()
                with contextlib.suppress(OSError, ValueError):  # a journal that has failed
                    for call in pool.ended(self._limit, stopping=True):
                        self._evaluator.keep([call])
        finally:
            pool.wind_down(True)
            if sys.platform != "win32" and isinstance(pool.workers, Threads):
                # OpenTURNS leaves waits deaf to Ctrl-C, and the executor's shutdown is one. That of
                # a process pool stays so: cut short, it would leave its workers behind.
                signal.siginterrupt(signal.SIGINT, True)

    def stop_queued(self) -> None:
        """A limit is reached: take back what waits in the executor's own queue."""
        if self._active is not None:
            self._active.wind_down(False)
            self._stopping = True

    def unanswered(self) -> list[Order]:
        """The orders that an executor was given and has not answered, once."""
        handed, self._handed = self._handed, []
        return [order for order in handed if self._evaluator.ledger.find(order) is None]

    def free(self, block: int) -> int:
        """How many more orders `start` takes now."""
        if self._active is None:
            return sys.maxsize
        return self._active.workers.capacity(block) - len(self._active.running())

    def collect(self, wait: bool) -> None:
        """Keep the calls that have ended; if `wait`, after a moment if none has."""
        running: list[Order] = []
        if (pool := self._active) is not None:
            if wait:
                pool.wait()
            for call in pool.ended(self._limit, self._stopping):
                self._evaluator.record([call])
            running = pool.running()
        self._evaluator.ledger.running = {order.key: order for order in running}

    def start(self, orders: Sequence[Order], block: int) -> None:
        """Without an executor, only the first call is made, or the first `block`."""
        if self._active is not None:
            for order in orders:
                if not self._is_asynchronous:
                    order = self._evaluator.ledger.ranked(order)
                self._handed.append(order)
                self._active.submit(order, self._evaluator.uses_gradient)
            return
        index, lost = orders[0].model, self._evaluator.ledger.lost
        model, width = self._models[index], self._widths.get(index)
        # The points of a block that raised are tried alone, to learn which is at fault.
        own = [order for order in orders if order.model == index and order.key not in lost][:block]
        # A solver may only keep the adjoint of its last run, so a gradient follows its own call.
        with_gradient = self._evaluator.uses_gradient
        if width is None and len(own) > 1 and orders[0].key not in lost and not with_gradient:
            found = call_block(model, np.array([order.x for order in own]))
            if isinstance(found, Outcome):
                self._evaluator.record(found.calls(own), found.cause)
                return
            self._widths[index] = width = found
        if width is not None and width > 1 and self._share(width):
            return
        alone = call_model(model, orders[0].x[None], with_gradient=with_gradient)
        self._evaluator.record(alone.calls([orders[0]]), alone.cause)
        if alone.is_interrupted:
            raise KeyboardInterrupt

    def _share(self, n_cpus: int) -> bool:
        """Stand in for the processes of ``PythonFunction(n_cpus=...)``, with one task a call."""
        executor = ProcessPoolExecutor(n_cpus)
        self._stack.callback(executor.shutdown, wait=False)
        with contextlib.suppress(TypeError):  # another model of the system cannot be pickled
            self._active = Pool(Processes(executor), self._models, self._evaluator.save, True)
        return self._active is not None
