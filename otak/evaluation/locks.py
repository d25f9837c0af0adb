"""A lock on an open file, which the system lifts when its process dies."""

import errno
import io
import os
import sys
import weakref

import openturns as ot

_held: "weakref.WeakSet[io.FileIO]" = weakref.WeakSet()


def lock(file: io.FileIO) -> bool:
    """Hold `file` until it is closed; False if another writer holds it."""
    try:
        if sys.platform == "win32":
            import msvcrt

            file.seek(2**31 - 2)  # Windows's locks also bar readers, so lock beyond the text
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            return False
        ot.Log.Warn(f"otak: {file.name} cannot be locked, so keep to one writer. {error}")
    _held.add(file)
    return True


def _let_go() -> None:
    """A forked worker would keep the lock of a parent that was killed."""
    for file in list(_held):
        file.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_let_go)
