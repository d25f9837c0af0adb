"""Pickling a user's model, and finding the Python objects inside one."""

import contextlib
import inspect
import pickle
import sys
import threading
from collections.abc import Callable, Iterator
from types import CodeType
from typing import Any

import cloudpickle
import dill
import openturns as ot

_DEEPEST = 300
_turn = threading.RLock()


if sys.version_info >= (3, 15):

    @dill.register(CodeType)
    def _save_code(pickler: Any, code: CodeType) -> None:
        """dill's own reads an attribute that code objects have lost, and OpenTURNS uses dill."""
        pickler.save_reduce(*cloudpickle.Pickler.dispatch_table[CodeType](code), obj=code)


def pickled(value: Any) -> bytes:
    """``pickle.dumps``, which fails soon on a Python model that refers to its own ``ot.Function``.

    OpenTURNS recurses on such a model, and in 1.27 its work doubles with every turn.
    """
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(min(limit, len(inspect.stack(0)) + _DEEPEST))
    try:
        return pickle.dumps(value)
    finally:
        sys.setrecursionlimit(limit)


@contextlib.contextmanager
def _dumping_with(dumps: Callable[[Any], bytes]) -> Iterator[None]:
    """OpenTURNS hands each Python object that it stores to dill; in this thread, to `dumps`."""
    with _turn:
        usual, thread = dill.dumps, threading.get_ident()

        def chosen(*arguments: Any, **options: Any) -> bytes:
            return (dumps if threading.get_ident() == thread else usual)(*arguments, **options)

        dill.dumps = chosen
        try:
            yield
        finally:
            dill.dumps = usual


def pickled_whole(value: Any) -> bytes:
    """With the globals of the script that a model uses, for a process that has not run the script.

    dill leaves those behind. Dask's pickler does not, and dill reads what it writes.
    """
    with _dumping_with(cloudpickle.dumps):
        return pickled(value)


def pickled_with_code(function: Any) -> bytes:
    """A Python function of a script or an ``ot.Function``, for any other process."""
    with _dumping_with(cloudpickle.dumps):
        return cloudpickle.dumps(function)


def python_objects(function: ot.Function | ot.PointToFieldFunction) -> list[Any]:
    """The Python objects that `function` is made of. OpenTURNS only shows them to its pickler."""
    found: dict[int, Any] = {}

    def note(value: Any) -> bytes:
        found[id(value)] = value
        return b"none"

    if "Python" in repr(function):
        with _dumping_with(note):
            pickle.dumps(function)
    return list(found.values())
