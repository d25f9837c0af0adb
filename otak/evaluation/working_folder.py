"""Stopping a model that changes the working folder while other threads rely on it.

Python announces each ``os.chdir`` to its audit hooks first. So the change is refused before it can
give another call a wrong value, even if the model would have changed back.
"""

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from otak.evaluation.external.errors import SolverSetupError

_REFUSAL = (
    "The model changes the working folder, as os.chdir does, while its calls run on threads. All "
    "threads share that folder, so a call could read another's output. Pass cwd= to subprocess.run "
    "and use absolute paths, or use otak.ExternalModel, a ProcessPoolExecutor, or Dask workers "
    "that are processes of one thread each."
)


@dataclass(eq=False)
class _Watch:
    """Over one call of a model, which may start threads of its own."""

    has_neighbours: bool
    caller: threading.Thread = field(default_factory=threading.current_thread)
    process: int = field(default_factory=os.getpid)
    mover: threading.Thread | None = None
    """The thread that last changed the folder."""
    is_broken: bool = False

    def forbids(self, thread: threading.Thread) -> bool:
        if self.has_neighbours:
            return thread is not threading.main_thread()
        if thread is self.caller:
            return False
        earlier, self.mover = self.mover, thread
        return earlier is not None and earlier is not thread and earlier.is_alive()


_watches: set[_Watch] = set()


def _folder(path: Any = os.curdir) -> tuple[int, int] | None:
    try:
        found = os.stat(path)
    except OSError:
        return None
    return found.st_dev, found.st_ino


def _on_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event != "os.chdir" or _folder(arguments[0]) == _folder():
        return
    thread = threading.current_thread()
    # A fork has a folder of its own.
    watches = [watch for watch in list(_watches) if watch.process == os.getpid()]
    # Another call's value is still right, as the change is not made.
    for watch in [watch for watch in watches if watch.caller is thread] or watches:
        if watch.forbids(thread):
            watch.is_broken = True
            raise SolverSetupError(_REFUSAL)


@functools.cache
def _listen() -> None:
    sys.addaudithook(_on_event)


@contextlib.contextmanager
def folder_watched(has_neighbours: bool) -> Iterator[None]:
    """Around a call; it `has_neighbours` if other calls may run in this process meanwhile."""
    _listen()
    before = _folder()
    watch = _Watch(has_neighbours)
    _watches.add(watch)
    try:
        yield
    finally:
        _watches.remove(watch)
    # The model may have caught the refusal; and compiled code does not announce its changes.
    if watch.is_broken or (has_neighbours and _folder() != before):
        raise SolverSetupError(_REFUSAL)
