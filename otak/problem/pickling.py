"""Pickling a user's model."""

import inspect
import pickle
import sys
from typing import Any

_DEEPEST = 300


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
