"""Ending a pool's worker, with its solvers, once the script that owns the pool has died."""

import contextlib
import functools
import multiprocessing
import os
import signal
import threading
import time

import psutil

from otak.evaluation.external.killing import family_of

# A forked worker holds the pipes of its elder siblings open, so they cannot wait on those.
_POLL_SECONDS = 0.2
_KILL = getattr(signal, "SIGKILL", signal.SIGTERM)  # the latter is as final on Windows


def follow_owner(owner: int) -> None:
    """Before each call that the process `owner` has sent. A worker of others outlives it."""
    parent = multiprocessing.parent_process()
    if parent is not None and parent.pid == owner:
        _end_if_dead(owner)  # the queue may still hold calls
        _watch(owner)


@functools.cache
def _watch(owner: int) -> None:
    def poll() -> None:
        while True:
            time.sleep(_POLL_SECONDS)
            _end_if_dead(owner)

    threading.Thread(target=poll, daemon=True).start()


def _end_if_dead(owner: int) -> None:
    if _is_alive(owner):
        return
    doomed = [own.pid for child in psutil.Process().children() for own in family_of(child.pid)]
    # This loop keeps Python's lock, so a wrapper gets no turn in which to start its next program.
    for pid in doomed:
        with contextlib.suppress(OSError):
            os.kill(pid, _KILL)
    os._exit(1)


def _is_alive(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
