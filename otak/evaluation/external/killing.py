"""Killing a solver with all that it has started. A guard runs this file as a script."""

import contextlib
import os
import signal
import sys

import psutil

HAS_SESSIONS = hasattr(os, "setsid")


def kill_group(leader: int) -> None:
    """Quick, and enough for the children that have not left their parent's process group."""
    if sys.platform != "win32" and HAS_SESSIONS:
        with contextlib.suppress(OSError):
            os.killpg(leader, signal.SIGKILL)


def _family(leader: int) -> set[psutil.Process]:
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
            family |= {root := psutil.Process(pid), *root.children(recursive=True)}
    return family


def kill_family(leader: int) -> None:
    family = _family(leader)
    kill_group(leader)
    for process in family:
        with contextlib.suppress(psutil.Error):
            process.kill()


if __name__ == "__main__":
    kill_family(int(sys.argv[1]))
