"""SciPy's ``milp``, without the line that HiGHS prints from C whatever its options say."""

import contextlib
import ctypes
import os
import re
import sys
import tempfile
import threading
from collections.abc import Iterator
from typing import Any

from scipy import optimize

_STDOUT = 1
_STRAY = re.compile(rb"HighsMipSolverData::[^\n]*\n")
_LOCK = threading.Lock()  # all threads share the descriptor


def milp(*arguments: Any, **options: Any) -> optimize.OptimizeResult:
    with _LOCK, contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # a program may have no standard output
            stack.enter_context(_filtered())
        return optimize.milp(*arguments, **options)


@contextlib.contextmanager
def _filtered() -> Iterator[None]:
    """What other threads print meanwhile is passed on at the end."""
    library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    with os.fdopen(os.dup(_STDOUT), "wb") as output, tempfile.TemporaryFile() as held:
        os.dup2(held.fileno(), _STDOUT)
        try:
            yield
        finally:
            library.fflush(None)
            os.dup2(output.fileno(), _STDOUT)
            held.seek(0)
            output.write(_STRAY.sub(b"", held.read()))
