"""Getting past a point that kills the interpreter.

A process also dies from a kill, a power cut or a job's time limit, so a death proves nothing about
the call that was running. A point is only blamed after a trial.
"""

import os
import pickle
import signal
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import openturns as ot

from otak._types import Array
from otak.evaluation.calling import Outcome, call_model
from otak.evaluation.evaluator import Evaluator
from otak.evaluation.ledger import Order

_DEATHS_BEFORE_TRIAL = 2  # one is the ordinary end of a job, after which calls must stay parallel
_CAN_FORK = sys.platform == "linux"  # Windows has no fork, and macOS's libraries crash after one


def find_suspect(evaluator: Evaluator, orders: Sequence[Order], executor: Any) -> Order | None:
    """The first of `orders` that is due a trial. A call in another process cannot kill this one."""
    if executor is not None and not isinstance(executor, ThreadPoolExecutor):
        return None
    return next((o for o in orders if evaluator.deaths.count(o) >= _DEATHS_BEFORE_TRIAL), None)


def warn_of_deaths(evaluator: Evaluator) -> None:
    """Name the calls that died with an earlier process, in case this one dies there too."""
    for order in evaluator.deaths.take_news():
        if evaluator.ledger.recorded(order) is None:
            ot.Log.Warn(
                f"otak: an earlier run died during the call at {evaluator.named(order)}. That "
                "call has no value yet, and is made again if the method still needs it."
            )


def try_suspect(evaluator: Evaluator, order: Order, announce: Callable[[str], None]) -> None:
    """Call in a copy of this process; or here and alone, on a system that cannot make one.

    `announce` writes the state of the run to the journal, just before the call.
    """
    model, deaths = evaluator.problem.solvers[order.model], evaluator.deaths.count(order)
    if order.key in evaluator.deaths.on_trial:
        error = f"the interpreter died during this call {deaths} times, the last time with no other"
        return evaluator.record([order.ended(None, error)], may_retry=False)
    ot.Log.Warn(
        f"otak: {deaths} runs have died during the call at {evaluator.named(order)}. It is now "
        + ("made in a process of its own." if _CAN_FORK else "made alone, for the last time.")
    )
    announce("running" if _CAN_FORK else "trial")
    outcome = (_call_in_fork if _CAN_FORK else call_model)(model, order.x[None])
    evaluator.record(outcome.calls([order]), outcome.cause)


def _call_in_fork(model: ot.Function, x: Array) -> Outcome:
    """A pickled model could lack some of the script's state, and give another value in silence."""
    reading, writing = os.pipe()
    if not (child := os.fork()):
        try:
            with open(writing, "wb") as pipe:
                try:
                    pipe.write(pickle.dumps(replace(call_model(model, x), cause=None)))
                except Exception as error:  # a solver that is set up wrong stops any run
                    pipe.write(pickle.dumps(error))
        finally:
            os._exit(0)  # the copy must never go on with the script
    os.close(writing)
    try:
        with open(reading, "rb") as answer:
            data = answer.read()
    except BaseException:
        os.kill(child, signal.SIGKILL)
        raise
    finally:
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if not data:
        return Outcome(None, f"it crashed its process, with the exit status {status}", None)
    outcome = pickle.loads(data)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome
