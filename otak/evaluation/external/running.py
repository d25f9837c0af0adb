"""Running one program in a folder, so that it outlives neither its time-out nor this process."""

import atexit
import contextlib
import errno
import os
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from otak._callbacks import uninterrupted
from otak.evaluation.external import killing
from otak.evaluation.external.text import decoded

STDOUT = "otak-stdout.log"
STDERR = "otak-stderr.log"
_SHELL = "/bin/sh"
# It waits for the end of its input, which only comes if this process dies.
_GUARD = 'read line; "$0" "$1" "$2" || kill -9 "-$2"'
# A script that was just written is busy while another thread's new process still holds it open.
_TRIES = 50
_PAUSE = 0.02  # so many seconds pass between two tries
_TAIL_LINES = 8  # a failed call's message shows so many lines of each log
_TAIL_BYTES = 500  # they are cut to this size, since both logs must fit in it


@contextlib.contextmanager
def _guarded(leader: int) -> Iterator[None]:
    """Have the solver killed should this process end first, even by a crash or by SIGKILL."""

    def kill() -> None:
        killing.kill_family(leader)

    if not (killing.HAS_SESSIONS and os.path.exists(_SHELL)):
        atexit.register(kill)
        try:
            yield
        finally:
            atexit.unregister(kill)
        return
    command = [_SHELL, "-c", _GUARD, sys.executable, killing.__file__, str(leader)]
    quiet = subprocess.DEVNULL
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, start_new_session=True
    ) as guard:
        try:
            yield
        finally:
            guard.kill()


def _start(command: Sequence[str], folder: Path, tries: int = _TRIES) -> "subprocess.Popen[bytes]":
    """In a session of its own, Ctrl-C does not reach it: the run decides what that stops."""
    try:
        with open(folder / STDOUT, "ab") as out, open(folder / STDERR, "ab") as err:
            return subprocess.Popen(
                command,
                cwd=folder,
                env=os.environ | {"PWD": str(folder)},
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=killing.HAS_SESSIONS,
            )
    except OSError as error:
        if error.errno != errno.ETXTBSY or tries == 1:
            raise
    time.sleep(_PAUSE)
    return _start(command, folder, tries - 1)


def run_program(
    command: Sequence[str], folder: Path, seconds: float | None
) -> tuple[int | None, str]:
    """Its exit code, or None if it was killed after `seconds`; and what it left running."""
    timed_out = threading.Event()

    def expire() -> None:
        timed_out.set()
        killing.kill_family(process.pid)

    def end() -> None:
        killing.kill_family(process.pid)
        process.wait()

    with contextlib.ExitStack() as stack:
        with uninterrupted():
            process = _start(command, folder)
            try:
                stack.enter_context(_guarded(process.pid))
            finally:
                stack.callback(end)
            if seconds is not None:
                # wait(timeout) polls, which would add up to 50 ms to a call.
                timer = threading.Timer(seconds, expire)
                timer.daemon = True
                timer.start()
                stack.callback(timer.join)
                stack.callback(timer.cancel)
        code = process.wait()
        left = killing.left_running(process.pid)
    return None if timed_out.is_set() else code, left


def last_lines(folder: Path) -> str:
    """The end of each log, for a message."""
    text = ""
    for name, title in ((STDOUT, "standard output"), (STDERR, "standard error")):
        with contextlib.suppress(OSError), open(folder / name, "rb") as log:
            log.seek(max(log.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
            lines = [line for line in decoded(log.read()).splitlines() if line.strip()]
            if lines:
                text += "\n    ".join([f"\nIts {title} ends with:", *lines[-_TAIL_LINES:]])
    return text
