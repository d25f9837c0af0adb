"""What runs in a worker."""

import contextlib
import os
import pickle
import socket
import subprocess
import sys
import tempfile
import threading
import uuid
from dataclasses import dataclass, replace
from pathlib import Path

import openturns as ot

from otak._callbacks import ignore_interrupts, interrupts_held
from otak._types import Array
from otak.evaluation.calling import Outcome, call_model
from otak.evaluation.orphans import follow_owner
from otak.evaluation.working_folder import folder_watched

STARTS = "otak-starts"
"""The key, in a Dask scheduler's metadata, under which timed calls say that they have started."""

_APART = """import pickle, sys
sys.path[:] = sys.argv[2:]
from otak.evaluation.external.errors import SolverSetupError
try:
    outcome = pickle.load(sys.stdin.buffer)()
except SolverSetupError as error:
    outcome = error
with open(sys.argv[1], "wb") as file:
    pickle.dump(outcome, file)"""


def place() -> tuple[str, int, int]:
    """The host, the process group that Ctrl-C at a terminal reaches, and the process."""
    return socket.gethostname(), os.getpgrp() if hasattr(os, "getpgrp") else 0, os.getpid()


@dataclass(frozen=True)
class Job:
    """One call of a model, sent from the `place` of a run."""

    model: ot.Function | bytes
    x: Array
    sender: tuple[str, int, int]
    as_point: bool = False
    with_gradient: bool = False
    is_parallel: bool = False
    """Its executor may run other calls meanwhile."""

    def __call__(self, has_neighbours: bool = False) -> Outcome:
        """It `has_neighbours` if its worker is known to run calls on several threads."""
        if (here := place()) == self.sender:
            is_inline = threading.current_thread() is threading.main_thread()
            has_neighbours |= self.is_parallel and not is_inline
        else:
            follow_owner(self.sender[2])
            if here[:2] == self.sender[:2]:
                ignore_interrupts()  # the run decides what Ctrl-C stops
        model = pickle.loads(self.model) if isinstance(self.model, bytes) else self.model
        watched = folder_watched(True) if has_neighbours else contextlib.nullcontext()
        with interrupts_held(), watched:
            outcome = call_model(model, self.x, None, self.as_point, self.with_gradient)
        return replace(outcome, cause=None)  # an exception may not survive pickling


class FailedTask(Exception):
    """Carries the `Outcome` of a failed call, as Dask only retries a task that raises."""

    def __str__(self) -> str:
        return self.args[0].error


def remove_ticket(ticket: str) -> None:
    with contextlib.suppress(OSError):
        os.remove(ticket)


def call_here(job: Job, ticket: str | None = None) -> Outcome:
    """`ticket` is a file that exists for as long as the job is queued."""
    if ticket is not None:
        remove_ticket(ticket)
    return job()


def call_on_dask(job: Job, apart: bool, key: str | None) -> Outcome:
    """With the `key` of its task, the job tells the scheduler when it starts."""
    import distributed

    def announce(worker: str) -> None:
        if key is not None:
            distributed.get_client().set_metadata([STARTS, key], (worker, uuid.uuid4().hex))

    worker = distributed.get_worker()
    announce(worker.address)
    outcome = call_apart(job) if apart else job(worker.state.nthreads > 1)
    if outcome.y is None:
        announce("")  # it may be queued again
        raise FailedTask(outcome)
    return outcome


def call_apart(job: Job) -> Outcome:
    """In a process of its own, whose crash takes nothing else with it."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "outcome")
        command = [sys.executable, "-c", _APART, str(path), *sys.path]
        status = subprocess.run(command, input=pickle.dumps(job), check=False).returncode
        if path.exists() and path.stat().st_size:
            outcome = pickle.loads(path.read_bytes())
            if isinstance(outcome, Exception):
                raise outcome
            return outcome
    return Outcome(None, f"it crashed its process, with the exit status {status}", None)
