"""Killing a solver with all that it has started. A guard runs this file as a script."""

import contextlib
import os
import signal
import sys
import time

import psutil

HAS_SESSIONS = hasattr(os, "setsid")
# Seconds that a program's helpers, such as MPI's, get to end after it.
_GRACE = 3.0
_PULSE = 0.02


def kill_group(leader: int) -> None:
    """Quick, and enough for the children that have not left their parent's process group."""
    if sys.platform != "win32" and HAS_SESSIONS:
        with contextlib.suppress(OSError):
            os.killpg(leader, signal.SIGKILL)


def family_of(leader: int) -> set[psutil.Process]:
    """MPI gives each rank a group of its own, and a child may outlive its parent."""
    roots = {leader}
    if sys.platform != "win32" and HAS_SESSIONS:
        for pid in psutil.pids():
            with contextlib.suppress(OSError):
                if os.getsid(pid) == leader:
                    roots.add(pid)
    family = set()
    for pid in roots:
        with contextlib.suppress(psutil.Error):
            root = psutil.Process(pid)
            family |= {root, *root.children(recursive=True)}
    return family


def _working(leader: int) -> list[str]:
    names = []
    for process in family_of(leader):
        with contextlib.suppress(psutil.Error):
            # A script that cancels its watchdog leaves that one's sleep, which writes nothing.
            if process.status() != psutil.STATUS_ZOMBIE and process.name() != "sleep":
                names.append(process.name())
    return names


def left_running(leader: int) -> str:
    """The name of a process that an ended program has left at work, if there is one."""
    deadline = time.monotonic() + _GRACE
    while (names := _working(leader)) and time.monotonic() < deadline:
        time.sleep(_PULSE)
    return min(names, default="")


def kill_family(leader: int) -> None:
    family = family_of(leader)
    kill_group(leader)
    for process in family:
        with contextlib.suppress(psutil.Error):
            process.kill()


if __name__ == "__main__":
    kill_family(int(sys.argv[1]))
