"""The journal: every call on disk, as soon as it ends."""

import contextlib
import io
import os
import threading
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import numpy as np
import openturns as ot

from otak import _checks
from otak.evaluation.header import describe, difference, is_deck_edited
from otak.evaluation.journal_format import decode, encode
from otak.evaluation.journal_rows import JournalError, Row, Rows
from otak.evaluation.ledger import Call, Entry, Fingerprint, Note, OptionalMark, Start
from otak.evaluation.locks import lock, sync, sync_folder
from otak.evaluation.tables import named_sample
from otak.problem.problem import Problem


def _read(file: io.BufferedReader, path: str) -> tuple[Rows[Row], list[Entry]]:
    rows = Rows(file, path, Row)
    entries = decode(rows)
    if rows.torn:
        ot.Log.Warn(f"otak: the last line of {path}, {rows.torn}, is torn and was dropped.")
    return rows, entries


def _absolute(path: Any) -> str:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a text or a pathlib.Path, got {path!r}.")
    # A model may change the working folder.
    return os.path.abspath(os.path.expanduser(os.fspath(path)))


def _identity(entry: Entry) -> Hashable:
    if isinstance(entry, Start | OptionalMark | Note | Fingerprint):
        return encode(entry)
    if not isinstance(entry, Call):
        return entry.key, None
    return entry.key, (entry.y is None or entry.partial is not None, entry.lost, entry.attempt)


def _is_put_back(entry: Entry) -> bool:
    """A failed call's line is deleted on purpose, to have it made again; a note is out of date."""
    return not (isinstance(entry, Note) or (isinstance(entry, Call) and entry.failed))


class Journal:
    """The file is only open and locked while it is `held`, so algorithms may take turns on it."""

    def __init__(
        self, path: Any, problem: Problem, version: str | None, unsaved: Iterable[Entry] = ()
    ) -> None:
        self.path, self._header = _absolute(path), describe(problem)
        if version is not None:
            self._header["modelVersion"] = version
        self.is_other_version = False
        """It was refused for the model's version alone, which the user may be about to set."""
        self._turn = threading.RLock()  # a worker's call is written from the executor's thread
        self.has_formulas = True
        """Whether its header has the key for symbolic formulas, which a user may delete."""
        self.is_deck_edited = False
        """Whether it was started with another command, deck or pattern of an external model."""
        self._file: io.FileIO | None = None
        self._holders = 0
        self._seen: tuple[int, ...] = ()  # the file, as it was last read or written
        self._size = 0  # of its whole lines
        self._prefix = b""  # what must precede the next line
        self._encoding = "utf-8"  # unless an editor has saved it in another
        self._saved: dict[Hashable, Entry] = {}
        self._unsaved = list(unsaved)
        self._news: list[Entry] = []

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        try:
            with self._turn:
                self._holders += 1
                self._refresh()
            yield
        finally:
            with self._turn:
                self._holders -= 1
                if not self._holders:
                    self._close()

    def news(self) -> list[Entry]:
        """The entries that others have written since this was last asked."""
        with self._turn:
            news, self._news = self._news, []
        return news

    def _close(self) -> None:
        if self._file is not None:
            self._file.close()
            self._file = None

    def _state(self) -> tuple[int, ...]:
        try:
            found = os.stat(self.path)
        except OSError:
            return (-1,)
        return found.st_ino, found.st_size, found.st_mtime_ns

    def _open(self) -> io.FileIO:
        """The file that has the path now: an editor may have put a new one in its place."""
        while self._file is None or os.fstat(self._file.fileno()).st_ino != self._state()[0]:
            self._close()
            try:
                self._file = io.FileIO(self.path, "a+")
            except OSError as error:
                words = f"The journal cannot be written: {error.strerror}. Give another path"
                raise OSError(error.errno, words, self.path) from None
            if not lock(self._file):
                self._close()
                raise JournalError(
                    f"The journal {self.path} is in use by another writer. Wait for that run to "
                    "end, or give another path."
                )
        return self._file

    def _refresh(self) -> None:
        """Read the file again if anyone else has touched it, and put back what it has lost."""
        file = self._open()
        if (state := self._state()) == self._seen:
            return
        file.seek(0)
        rows, entries = _read(open(file.fileno(), "rb", closefd=False), self.path)  # noqa: SIM115
        if rows.header and self._accepts(rows.header, bool(entries)):
            self._size, self._prefix = rows.size, b"" if rows.ends_line else b"\n"
            self._encoding = rows.encoding
        else:
            self._size, self._prefix, self._encoding = 0, encode(self._header), "utf-8"
            sync_folder(self.path)
        present = {_identity(entry): entry for entry in entries}
        self._news += [entry for key, entry in present.items() if key not in self._saved]
        gone = [entry for key, entry in self._saved.items() if key not in present]
        self._unsaved[:0] = filter(_is_put_back, gone)
        self._saved, self._seen = present, state

    def _accepts(self, stored: dict[str, Any], has_entries: bool) -> bool:
        """False for a header that is all there is, and is to get this model's version."""
        if gap := difference(stored, self._header):
            raise JournalError(
                f"The journal {self.path} belongs to another model: {gap}. Give another path."
            )
        self.has_formulas = all("formulas" in model for model in stored["models"])
        self.is_deck_edited = is_deck_edited(stored, self._header)
        old, new = (header.get("modelVersion") for header in (stored, self._header))
        if old != new and (has_entries or new is None):
            self.is_other_version = True
            raise JournalError(
                f"The journal {self.path} belongs to another model: its model version is {old!r}, "
                f"not {new!r}. Give another path, or that version to setModelVersion."
            )
        return old == new

    def append(self, entries: Iterable[Entry] = ()) -> None:
        """Write `entries` through to the disk, with any that an earlier error has held back."""
        with self._turn:
            self._unsaved += entries
            with self.held():
                fresh = {_identity(entry): entry for entry in self._unsaved}
                fresh = {key: entry for key, entry in fresh.items() if key not in self._saved}
                # A note only has to outlive its process, so it need not wait for the disk.
                durable = bool(self._prefix) or not all(isinstance(e, Note) for e in fresh.values())
                self._write(self._prefix + b"".join(map(encode, fresh.values())), durable)
                self._saved.update(fresh)
                self._unsaved = []

    def _write(self, data: bytes, durable: bool) -> None:
        file, data = self._file, data.decode().encode(self._encoding)
        assert file is not None
        try:
            if os.fstat(file.fileno()).st_size > self._size:
                file.truncate(self._size)  # a torn line
            done = 0
            while done < len(data):
                done += file.write(data[done:])
            if data and durable:
                sync(file.fileno())
        except OSError as error:
            with contextlib.suppress(OSError):
                file.truncate(self._size)
            words = (
                f"The journal could not be written: {error.strerror}. Every call is still in "
                "memory: make room or call setJournal with another path, then run() goes on"
            )
            raise OSError(error.errno, words, self.path) from None
        found = os.fstat(file.fileno())
        self._size, self._prefix = self._size + len(data), b""
        self._seen = found.st_ino, self._size, found.st_mtime_ns


def readJournal(
    path: str | os.PathLike[str], model: int = 0, failed: bool = False
) -> tuple[ot.Sample, ot.Sample]:
    """Read the calls of a journal, even while a run is writing it.

    Parameters
    ----------
    path : str or path
    model : int, default 0
        For a system, which of its models, in the order of their first place in the event.
    failed : bool, default False
        Whether to keep the calls that failed, whose outputs are then NaN.

    Returns
    -------
    inputs, outputs : :class:`openturns.Sample`
        The physical points and the model's raw outputs, with their names.
    """
    path = _absolute(path)
    with open(path, "rb") as file:
        rows, entries = _read(file, path)
    header = rows.whole_header()
    models = header["models"]
    if (model := _checks.integer("model", model, 0)) >= len(models):
        raise ValueError(f"model must be below {len(models)}, got {model}.")
    calls = [entry for entry in entries if isinstance(entry, Call)]
    calls = [c for c in calls if c.model == model and (c.y is not None or (failed and c.failed))]
    names = models[model]["outputs"]
    return (
        named_sample([call.x for call in calls], header["inputs"]),
        named_sample([np.full(len(names), np.nan) if c.y is None else c.y for c in calls], names),
    )
