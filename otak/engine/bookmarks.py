"""Keeping a method's state between the processes that ask for its points.

To retrace a journal takes as long as its run did. A bookmark only spares that time: the journal has
all that was paid for. It is a pickle, so it is kept in the user's own cache, and not in a study's
folder, to which others may write.
"""

import contextlib
import dataclasses
import hashlib
import io
import os
import pickle
import pkgutil
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from numbers import Number
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
import openturns as ot
import platformdirs
from numba.extending import is_jitted

import otak
from otak.evaluation.fingerprint import traits_of
from otak.evaluation.journal_format import encode
from otak.evaluation.ledger import Call, Start
from otak.inference.study import Study
from otak.problem.formula import Formula
from otak.problem.space import StandardSpace

_KEPT_FOR = 30 * 86_400  # seconds: a study that waits longer can afford to be retraced once
_PROBES = 64  # points that tell two laws apart, as the text of a Python law does not
_PROBE_SPREAD = 3.0  # standard deviations, so that the probes reach the tails
# A run goes on through a change of these, or has them in its problem.
_LOOSE_SETTINGS = (
    *("MaximumCallsNumber", "MaximumTimeDuration", "MaximumCallDuration", "RetriesNumber"),
    *("ProgressCallback", "StopCallback", "Asynchronous", "SharedModel"),
)
# What a study is given by its own process.
_NOT_KEPT = ("problem", "ledger", "settings", "asking", "is_ending", "calls_left", "focus")


class Bookmarks:
    """The latest state of the `study`, whose method has begun at this `start` of a `journal`."""

    def __init__(self, study: Study, journal: str, start: Start) -> None:
        self._study = study
        folder = os.environ.get("OTAK_CACHE_DIR") or platformdirs.user_cache_dir("otak")
        self._path = Path(folder, f"{_digest([os.fsencode(os.path.realpath(journal))])}.bookmark")
        given = {n: v for n, v in study.settings.given.items() if n not in _LOOSE_SETTINGS}
        self._posed = list(_parts((study.problem, sorted(given.items()))))
        # The model of ask() and tell() may be a placeholder: the calls stand for it.
        texts = (_text(p) for p in self._posed if not any(p is m for m in study.problem.models))
        self._question = _digest([encode(start), _versions(), *texts])

    def save(self, mark: Start) -> None:
        """For a method that has just made the request of its `bookmark`, at this start or turn."""
        study, data = self._study, io.BytesIO()
        calls, partial = study.ledger.calls, self._path.with_suffix(f".{os.getpid()}.bookmark")
        pickle.dump((self._key(calls, mark), len(calls), encode(mark)), data)
        try:
            state = {name: value for name, value in vars(study).items() if name not in _NOT_KEPT}
            _Writer(data, self._live(calls)).dump(state)
            self._path.parent.mkdir(0o700, parents=True, exist_ok=True)
            partial.write_bytes(data.getvalue())
            partial.replace(self._path)
            self._remove_old_ones()
        except Exception as error:  # a full disk, or an object of the user's that has no pickle
            ot.Log.Info(f"otak: no bookmark is kept, so another process will retrace: {error}")

    def open(self, marks: Sequence[Start]) -> int | None:
        """Give the study its state and its calls at one of the `marks`, and return which.

        None, with nothing changed, unless it was saved for this very question and these calls.
        """
        ledger = self._study.ledger
        try:
            with self._path.open("rb") as file:
                key, count, mark = pickle.load(file)
                place, calls = [*map(encode, marks)].index(mark), ledger.everything()[:count]
                if key != self._key(calls, marks[place]) or len(ledger.calls) > count:
                    return None
                state = _Reader(file, self._live(calls)).load()
        except Exception:  # there is none, or it is damaged
            return None
        ledger.take_first(count - len(ledger.calls))
        vars(self._study).update(state)
        return place

    def _key(self, calls: Sequence[Call], mark: Start) -> str:
        return _digest([self._question.encode(), encode(mark), *map(encode, calls)])

    def _live(self, calls: Sequence[Call]) -> list[Any]:
        """What the other process has too, in this order. It is referred to, and not copied."""
        study = self._study
        posed = [part for part in self._posed if not isinstance(part, Number | str | None)]
        return [study, study.ledger, study.settings, *study.problem.solvers, *posed, *calls]

    def _remove_old_ones(self) -> None:
        for path in self._path.parent.glob("*.bookmark"):
            with contextlib.suppress(FileNotFoundError):  # another process was first
                if path.stat().st_mtime < time.time() - _KEPT_FOR:
                    path.unlink()


class _Writer(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, live: Sequence[Any]) -> None:
        super().__init__(file)
        self._live, self._places = live, {id(value): place for place, value in enumerate(live)}

    def persistent_id(self, value: Any) -> int | None:
        return self._places.get(id(value))

    def reducer_override(self, value: Any) -> Any:
        if is_jitted(value):  # numba's own pickle would be compiled again
            return pkgutil.resolve_name, (f"{value.__module__}:{value.py_func.__name__}",)
        return super().reducer_override(value)


class _Reader(pickle.Unpickler):
    def __init__(self, file: io.BufferedReader, live: Sequence[Any]) -> None:
        super().__init__(file)
        self._live = live

    def persistent_load(self, place: int) -> Any:
        return self._live[place]


def _parts(value: Any) -> Iterator[Any]:
    """`value`, and all that it is made of."""
    yield value
    if dataclasses.is_dataclass(value):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    for part in value if isinstance(value, list | tuple) else ():
        yield from _parts(part)


def _text(part: Any) -> bytes:
    """What stands for one of the `_parts`, in any process."""
    if isinstance(part, list | tuple):
        return b"%d parts" % len(part)
    if dataclasses.is_dataclass(part) or isinstance(part, ot.RandomVector):
        return type(part).__name__.encode()  # a problem holds all that its event says
    if isinstance(part, StandardSpace):
        u = np.random.default_rng(0).normal(0.0, _PROBE_SPREAD, (_PROBES, part.dimension))
        return repr(part.distribution).encode() + part.to_physical(u).tobytes()
    if isinstance(part, Formula):
        return repr((part.reads, traits_of([part.function]))).encode()
    if isinstance(part, ot.Function):
        return repr(traits_of([part])).encode()
    return part.tobytes() if isinstance(part, np.ndarray) else ascii(part).encode()


def _versions() -> bytes:
    """With the date of the code, since two installs from a repository may have one version."""
    latest = max(path.stat().st_mtime for path in Path(otak.__file__).parent.rglob("*.py"))
    return repr((otak.__version__, latest, sys.version, np.__version__, ot.__version__)).encode()


def _digest(texts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"\0".join(texts)).hexdigest()
