"""The kinds of executor, behind one interface."""

import contextlib
import os
import sys
import tempfile
import threading
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any

import openturns as ot

from otak.evaluation.calling import Outcome
from otak.evaluation.remote import STARTS, FailedTask, Job, call_here, call_on_dask, remove_ticket
from otak.problem.pickling import pickled, pickled_whole

Promise = Future[Outcome]


def _settings(executor: Any, *names: str) -> tuple[Any, ...] | None:
    """What an executor was built with, or None if it does not keep all of it under these names.

    No executor has a public way to tell. So every caller must also work with None.
    """
    if not all(hasattr(executor, name) for name in names):
        return None
    return tuple(getattr(executor, name) for name in names)


def _in_thread(work: Callable[[], Outcome], turn: Any = None) -> Promise:
    """A thread that does not keep the script from ending, should `work` never return.

    With a lock as its `turn`, it waits for that first, and can be cancelled meanwhile.
    """
    future: Promise = Future()
    if turn is None:
        future.set_running_or_notify_cancel()

    def finish() -> None:
        with turn or contextlib.nullcontext():
            if future.running() or future.set_running_or_notify_cancel():
                try:
                    future.set_result(work())
                except BaseException as error:
                    future.set_exception(error)

    threading.Thread(target=finish, daemon=True).start()
    return future


class Workers:
    """Any ``concurrent.futures`` executor. `submit` is told if a call has crashed or hangs."""

    names_crashes = False
    """Whether a crash of a call that runs apart is that call's own."""

    def __init__(self, given: Any) -> None:
        self.given = given
        self.is_timed = False
        """Calls have a time limit, so `started` must leave out those in a queue."""

    def size(self) -> int | None:
        """How many calls can run at once, if that is known."""
        return (_settings(self.given, "_max_workers") or [None])[0]

    def capacity(self, block: int) -> int:
        """How many calls to hand over; the others wait with otak, where they can be stopped."""
        return self.size() or sys.maxsize

    def ship(self, model: ot.Function) -> ot.Function | bytes:
        with contextlib.suppress(Exception):  # it may have threads, which need no pickle
            return pickled_whole(model)
        return model

    def submit(self, job: Job, crashed: bool, hung: bool) -> Promise:
        return self.given.submit(call_here, job)

    def started(self, futures: Sequence[Promise]) -> dict[Promise, str]:
        """Those that run now, each with a name that changes if the executor starts it again."""
        return {future: "" for future in futures if future.running()}

    def cancel_queued(self, futures: Sequence[Promise]) -> None:
        for future in futures:
            future.cancel()

    def is_crash(self, error: BaseException) -> bool:
        return False


class Threads(Workers):
    """A pool of threads. Every call runs in one of them, as its initializer may have set it up."""

    def ship(self, model: ot.Function) -> ot.Function | bytes:
        return model


class OneAtATime(Threads):
    """Stands in for an executor, so that a call can be timed. The model may not bear two calls."""

    def __init__(self) -> None:
        super().__init__(None)
        self._turn = threading.Lock()

    def size(self) -> int | None:
        return 1

    def submit(self, job: Job, crashed: bool, hung: bool) -> Promise:
        return _in_thread(job, self._turn)


class Processes(Workers):
    """One death breaks a whole pool: the calls then get one pool each, of the same kind."""

    def __init__(self, given: Any) -> None:
        super().__init__(given)
        # Without these, a new pool might compute something else: a crash then stops the run.
        self._setup = _settings(given, "_mp_context", "_initializer", "_initargs")
        self.names_crashes = self._setup is not None
        self._tickets: dict[Promise, str] = {}

    def ship(self, model: ot.Function) -> ot.Function | bytes:
        if self._setup and self._setup[1] is None:  # an initializer may set the script's globals
            with contextlib.suppress(Exception):
                return pickled_whole(model)
        return _checked(pickled, model)

    def submit(self, job: Job, crashed: bool, hung: bool) -> Promise:
        if not self.is_timed:
            return self._submit(job, None, crashed or hung)
        # A pool calls a task running while it is still queued. So the worker removes this file.
        descriptor, ticket = tempfile.mkstemp(prefix="otak-queued-")
        os.close(descriptor)
        try:
            future = self._submit(job, ticket, crashed or hung)
        except BaseException:
            remove_ticket(ticket)
            raise
        self._tickets = {f: path for f, path in self._tickets.items() if not f.done()}
        self._tickets[future] = ticket
        future.add_done_callback(lambda _: remove_ticket(ticket))
        return future

    def _submit(self, job: Job, ticket: str | None, apart: bool) -> Promise:
        if self._setup is None:
            return self.given.submit(call_here, job, ticket)
        if not apart:
            with contextlib.suppress(BrokenProcessPool):
                return self.given.submit(call_here, job, ticket)
        executor = ProcessPoolExecutor(1, *self._setup)
        future = executor.submit(call_here, job, ticket)
        # Not in a callback of the future: a pool that breaks runs those with its own lock held.
        threading.Thread(target=executor.shutdown, daemon=True).start()
        return future

    def started(self, futures: Sequence[Promise]) -> dict[Promise, str]:
        return super().started([f for f in futures if not os.path.exists(self._tickets.get(f, ""))])

    def is_crash(self, error: BaseException) -> bool:
        return self.names_crashes and isinstance(error, BrokenProcessPool)


class Dask(Workers):
    """Dask's own wrapper cannot tell a running task from a queued one, and cancels both."""

    def __init__(self, given: Any, client: Any, options: dict[str, Any]) -> None:
        super().__init__(given)
        self._client, self._options = client, options
        self._tasks: dict[Promise, Any] = {}

    def size(self) -> int | None:
        return max(sum(self._client.nthreads().values()), 1)

    def capacity(self, block: int) -> int:
        return max(self.size() or 1, block)  # an adaptive cluster grows with its queue

    def ship(self, model: ot.Function) -> ot.Function | bytes:
        return _checked(pickled_whole, model)

    def submit(self, job: Job, crashed: bool, hung: bool) -> Promise:
        key = f"otak-{uuid.uuid4().hex}"
        notice = key if self.is_timed else None
        task = self._client.submit(call_on_dask, job, crashed, notice, key=key, **self._options)

        def outcome() -> Outcome:
            try:
                return task.result()
            except FailedTask as failure:
                return failure.args[0]

        self._tasks = {future: t for future, t in self._tasks.items() if not future.done()}
        future = _in_thread(outcome)
        self._tasks[future] = task
        return future

    def started(self, futures: Sequence[Promise]) -> dict[Promise, str]:
        """A task that a worker has been given may still wait for a thread or for a licence."""
        started = {}
        for worker, keys in self._client.processing().items():
            for future in futures:
                if future in self._tasks and (key := self._tasks[future].key) in keys:
                    place, attempt = self._client.get_metadata([STARTS, key], ("", ""))
                    if place == worker:
                        started[future] = attempt
        return started

    def cancel_queued(self, futures: Sequence[Promise]) -> None:
        # The scheduler may not list yet the tasks that have a free thread to go to.
        threads = self._client.nthreads()
        spared = [future for future in self._tasks if not future.done()][: sum(threads.values())]
        for worker, keys in self._client.processing().items():
            own = [future for future, task in self._tasks.items() if task.key in keys]
            spared += own[: threads.get(worker, 0)]  # a worker runs its oldest tasks first
        for future in futures:
            task = self._tasks.get(future)
            if future not in spared and task is not None and task.status == "pending":
                task.cancel()

    def is_crash(self, error: BaseException) -> bool:
        return type(error).__name__ == "KilledWorker"


def workers_of(given: Any) -> Workers:
    if isinstance(given, type) or not callable(getattr(given, "submit", None)):
        raise TypeError(
            "executor must be a concurrent.futures executor, such as ThreadPoolExecutor(4), "
            f"or a Dask Client; got {given!r}."
        )
    client, options = _settings(given, "_client", "_kwargs") or (given, {})
    if hasattr(client, "get_executor"):
        return Dask(given, client, options)
    if isinstance(given, ProcessPoolExecutor):
        return Processes(given)
    return Threads(given) if isinstance(given, ThreadPoolExecutor) else Workers(given)


def _checked(dumps: Callable[[Any], bytes], model: ot.Function) -> bytes:
    try:
        return dumps(model)
    except Exception as error:
        raise TypeError(
            f"The model cannot be pickled, so it cannot be sent to other processes: {error}. "
            "Define it at the top of a module, without open files or locks, or use a "
            "ThreadPoolExecutor."
        ) from error
