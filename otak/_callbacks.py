"""Python code that OpenTURNS calls back.

While it runs, OpenTURNS answers Ctrl-C by throwing a C++ exception from the signal handler. If
Python code is running at that moment, the process crashes.
"""

import ctypes
import gc
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType
from typing import Any

import openturns as ot

_get_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
_set_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(
    ("PyOS_setsig", ctypes.pythonapi)
)
_outside = [_get_handler(signal.SIGINT)]


def remember_handler() -> None:
    """Note Ctrl-C's handler for other threads; none of them may be inside OpenTURNS."""
    _outside[0] = _get_handler(signal.SIGINT)


def ignore_interrupts() -> None:
    """For a worker process, from any of its threads. The solvers that it starts inherit this."""
    _outside[0] = int(signal.SIG_IGN)
    _set_handler(signal.SIGINT, _outside[0])


@contextmanager
def interrupts_held() -> Iterator[None]:
    """Keep Ctrl-C from this thread for a while, and for good from the processes that it starts."""
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [])
    try:
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Answer Ctrl-C only after a short piece of work that must not be left half done."""
    handler, heard = signal.getsignal(signal.SIGINT), []
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    signal.signal(signal.SIGINT, lambda *arguments: heard.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if heard:
            handler(*heard[0])


@contextmanager
def interruptible(on_frame: Callable[[FrameType], None] | None = None) -> Iterator[None]:
    """Give Ctrl-C back to Python as soon as OpenTURNS calls any, up to its first foreign frame.

    `on_frame` sees those frames before they run, and may raise to turn them back.
    """
    # Another thread may be inside OpenTURNS, with its handler in place.
    is_main = threading.current_thread() is threading.main_thread()
    handler = _get_handler(signal.SIGINT) if is_main else _outside[0]

    def watch(frame: FrameType, event: str, _: Any) -> None:
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        if event == "call" and package != "contextlib":
            _set_handler(signal.SIGINT, handler)
            if package != "openturns":
                sys.setprofile(None)
                paused.close()
            if on_frame is not None:
                on_frame(frame)

    if sys.getprofile() is not None:  # a profiler is at work, and must not be unseated
        yield
        return
    if not is_main:
        # A thread that has just woken keeps Python's lock for a while: enough to reach `watch`.
        time.sleep(1e-4)
    with ExitStack() as paused:
        if gc.isenabled():  # a finaliser that ran before the model would pass for its first frame
            paused.callback(gc.enable)
            gc.disable()
        sys.setprofile(watch)
        try:
            yield
        finally:
            sys.setprofile(None)
            _set_handler(signal.SIGINT, handler)


@contextmanager
def quiet_openturns() -> Iterator[None]:
    """For inner searches whose failure is an ordinary outcome, which the caller reports."""
    flags = ot.Log.Flags()
    ot.Log.Show(ot.Log.NONE)
    try:
        yield
    finally:
        ot.Log.Show(flags)


def is_interruption(error: BaseException) -> bool:
    """On its way through OpenTURNS or numba, Ctrl-C can become an ordinary error."""
    if isinstance(error, KeyboardInterrupt) or (
        error.__cause__ and is_interruption(error.__cause__)
    ):
        return True
    words = "KeyboardInterrupt", "InterruptionException", "Interruption in OT::"
    return any(word in str(error) for word in words)
