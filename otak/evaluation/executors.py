"""Calls on the user's executor."""

from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from typing import Any

import openturns as ot

from otak._callbacks import remember_handler
from otak.evaluation.calling import Outcome, call_in_worker
from otak.evaluation.ledger import Call, Key, Order
from otak.problem.pickling import pickled


class Pool:
    """One task for each call. `given` is a ``concurrent.futures`` executor or a Dask client."""

    def __init__(self, given: Any, models: Sequence[ot.Function]) -> None:
        if isinstance(given, type) or not callable(getattr(given, "submit", None)):
            raise TypeError(
                "executor must be a concurrent.futures executor, such as ThreadPoolExecutor(4), "
                f"or a Dask Client; got {given!r}."
            )
        is_dask = hasattr(given, "get_executor")
        self.given, self._executor = given, given.get_executor(pure=False) if is_dask else given
        self._models: Sequence[ot.Function | bytes] = models
        if is_dask or isinstance(given, ProcessPoolExecutor):
            self._models = [_pickled(model) for model in models]
        self._running: dict[Key, Future[Outcome]] = {}

    def calls(
        self, orders: Sequence[Order], late: Callable[[Call], None]
    ) -> Generator[Call, None, None]:
        """Each call as it ends. After an interruption, those still running go to `late`."""
        broken: BaseException | None = None
        if not self._running:
            remember_handler()
        try:
            waiting = {self._submit(order): order for order in orders}
            for future in _as_they_end(list(waiting)):
                order = waiting[future]
                if (error := _error(future)) is None:
                    yield future.result().calls([order])[0]
                elif type(error).__name__ == "KilledWorker":  # Dask has already tried it again
                    yield Call(order.model, order.x, None, f"KilledWorker: {error}")
                else:
                    broken = error
                del self._running[order.key]
        finally:
            for order in orders:
                if (left := self._running.get(order.key)) and not left.cancel():
                    left.add_done_callback(_reporter(order, late))
        if broken is not None:
            raise _broken(broken) from broken

    def _submit(self, order: Order) -> Future[Outcome]:
        future = self._running.get(order.key)
        if future is None or (future.done() and _value(future, order) is None):
            try:
                future = self._executor.submit(
                    call_in_worker, self._models[order.model], order.x[None]
                )
            except Exception as error:
                raise _broken(error) from error
        self._running[order.key] = future
        return future


def _as_they_end(futures: list[Future[Outcome]]) -> Iterator[Future[Outcome]]:
    """It wakes now and then: an endless wait does not always hear Ctrl-C."""
    while futures:
        done = wait(futures, 0.2, FIRST_COMPLETED).done
        yield from (future for future in futures if future in done)
        futures = [future for future in futures if future not in done]


def _error(future: Future[Outcome]) -> BaseException | None:
    return RuntimeError("a task was cancelled") if future.cancelled() else future.exception()


def _value(future: Future[Outcome], order: Order) -> Call | None:
    """Ctrl-C also reaches the solvers: an error that comes after it is no fact about the point."""
    call = None if _error(future) else future.result().calls([order])[0]
    return call if call is not None and call.y is not None else None


def _reporter(order: Order, late: Callable[[Call], None]) -> Callable[[Future[Outcome]], None]:
    def report(future: Future[Outcome]) -> None:
        if (call := _value(future, order)) is not None:
            late(call)

    return report


def _broken(error: BaseException) -> RuntimeError:
    return RuntimeError(
        f"The executor could not run a call ({type(error).__name__}: {error}). Check that the "
        "workers are alive and can unpickle the model. The calls that ended are kept: give a new "
        "executor to setExecutor, then run() goes on."
    )


def _pickled(model: ot.Function) -> bytes:
    try:
        return pickled(model)
    except Exception as error:
        raise TypeError(
            f"The model cannot be pickled, so it cannot be sent to other processes: {error}. "
            "Define it at the top of a module, without open files or locks, or use a "
            "ThreadPoolExecutor."
        ) from error
