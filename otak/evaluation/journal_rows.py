"""Reading a journal's text as typed rows, one at a time. `doc/journal-format.md` has their keys."""

import codecs
import contextlib
import io
import json
import re
import sys
from collections.abc import Iterator
from typing import Annotated, Any, Generic, Literal, TypeVar

import msgspec
from msgspec import Meta, Struct

FORMAT = "otak-journal"
VERSION = 2
LONGEST_LINE = 50_000_000  # bytes; a call of 500 inputs takes 10 000
_BLOCK = 65_536  # characters that are decoded at once: their rows stay in the processor's cache
_OPENING = json.dumps({"format": FORMAT})[:-1]
_HALF_CHARACTER = "\ufffd"  # what a write that was cut short leaves of one in UTF-16

Number = Annotated[float, Meta(ge=-sys.float_info.max, le=sys.float_info.max)]
Numbers = tuple[Number, ...]
Count = Annotated[int, Meta(ge=0)]
Names = Annotated[list[str], Meta(min_length=1)]


class JournalError(ValueError):
    """A journal is damaged, is in use, or belongs to another model. The file is left as it is."""


class _Model(Struct):
    inputs: Names
    outputs: Names


class _Header(Struct):
    inputs: Names
    models: Annotated[list[_Model], Meta(min_length=1)]


class Point(Struct, gc=False):
    """What names a call: it is at `x`, or was `asked` for."""

    model: Count | None = None
    x: Numbers | None = None
    asked: Numbers | None = None
    replicate: Count = 0


class NoteRow(Struct, gc=False):
    run: str
    host: str
    process: int
    time: Number
    state: Literal["running", "trial", "waiting", "converged", "stopped"]
    message: str
    figures: dict[str, int | Number]
    running: list[Point]


class BriefRow(Point, gc=False):
    """What tells how a run stands. To pass over the rest of a line is several times as quick."""

    error: str | None = None
    given: bool = False
    late: bool = False
    lost: bool = False
    attempt: Count = 0
    note: NoteRow | None = None


class Row(BriefRow, gc=False):
    """Any line after the header. The keys that it has tell its kind."""

    # The rest of a call.
    y: Numbers | None = None
    rank: Count | None = None
    duration: Annotated[float, Meta(ge=0, le=sys.float_info.max)] | None = None
    partial: tuple[Number | None, ...] | None = None
    gradient: list[tuple[Number | None, ...]] | None = None
    # The mark of an optional call, and a fingerprint.
    optional: Numbers | None = None
    fingerprint: dict[str, str | None] | None = None
    time: Number = 0.0
    repeats: tuple["Row", ...] = ()
    # A method's start, a turn or a verification.
    seed: Annotated[tuple[Count, ...], Meta(min_length=1)] | None = None
    calls: Count = 0
    coarse: Count = 0
    points: Count = 1
    running: list[Point] | None = None
    verify: str | None = None
    u: tuple[Numbers, ...] = ()
    weights: Numbers = ()
    pooled: Numbers = ()
    expected: Numbers = ()
    learnt: Numbers = ()


Kind = TypeVar("Kind", bound=BriefRow)


class Rows(Generic[Kind]):
    """Yields the rows of a `file`, which it closes. The attributes tell how far it has come."""

    def __init__(self, file: io.BufferedReader, path: str, kind: type[Kind]) -> None:
        self._file, self._path, self._kind = file, path, kind
        self.header: dict[str, Any] | None = None
        self.size = self._number = 0
        """The bytes before a torn last line."""
        self.torn: int | None = None
        """The number of that line."""
        self.ends_line = True
        # Without the mark, this names the order of the bytes, which an append must follow.
        found = json.detect_encoding(file.peek(8).lstrip(codecs.BOM_UTF16))
        self.encoding = found if "16" in found else "utf-8"
        self._errors = "surrogateescape" if self.encoding == "utf-8" else "replace"

    def __iter__(self) -> Iterator[Kind]:
        decoder = msgspec.json.Decoder(self._kind)
        with io.TextIOWrapper(self._file, self.encoding, self._errors, newline="") as text:
            while not self.torn and (block := text.read(_BLOCK) + text.readline(LONGEST_LINE + 1)):
                rows = []
                with contextlib.suppress(ValueError, RecursionError):
                    rows = decoder.decode_lines(block) if self.header else []
                if not rows or len(rows) != block.count("\n") or len(block) > LONGEST_LINE:
                    yield from self._line_by_line(block.removesuffix(_HALF_CHARACTER), text)
                    continue
                for row in rows:
                    self._number += 1
                    yield row
                self._passed(block)

    def _line_by_line(self, block: str, rest: io.TextIOWrapper) -> Iterator[Kind]:
        """For the header, and for lines that are blank, torn, damaged or not all Unicode."""
        lines = io.StringIO(block, newline="")
        for whole in lines:
            self._number += 1
            line = whole.removeprefix("\ufeff")
            try:
                row = self._row(line) if line.strip() else None
            except JournalError:
                raise
            except (ValueError, RecursionError) as error:
                is_last = not (lines.read() + rest.read(LONGEST_LINE)).strip()
                if not (is_last and self._is_torn(line, error)):
                    raise self.damage(error) from None
                self.torn = self._number
                return
            self._passed(whole)
            if row is not None:
                yield row

    def _row(self, line: str) -> Kind | None:
        if len(line) > LONGEST_LINE:
            raise ValueError(f"it is longer than the limit of {LONGEST_LINE // 10**6} MB")
        fields = json.loads(line.encode(errors="surrogateescape").decode())
        if self.header:
            return msgspec.convert(fields, self._kind)
        self.header = self._checked(fields)
        return None

    def _passed(self, text: str) -> None:
        self.size += len(text.encode(self.encoding, self._errors))
        self.ends_line = text.endswith(("\n", "\r"))

    def damage(self, error: Exception) -> JournalError:
        """Of the line that was read last."""
        if self.header is None:
            return JournalError(
                f"{self._path} is not an otak journal, or its header is damaged: {error}. Give "
                "another path."
            )
        return JournalError(
            f"The journal {self._path} is damaged on line {self._number}: {error}. Mend or "
            "delete it."
        )

    def _checked(self, header: Any) -> dict[str, Any]:
        version = isinstance(header, dict) and header.get("version")
        if type(version) is not int or version < 1 or header.get("format") != FORMAT:
            raise ValueError("the first line does not give the format and its version")
        if version > VERSION:
            raise JournalError(
                f"The journal {self._path} has format version {version}, newer than the {VERSION} "
                "that this otak reads. Upgrade otak."
            )
        msgspec.convert(header, _Header)
        return header

    def _is_torn(self, line: str, error: Exception) -> bool:
        """Whether a write that was cut short explains `line`; an editor's slip must not."""
        if not isinstance(error, json.JSONDecodeError):
            return False
        if self.header is None:  # or else any file of one line would be overwritten
            return line == line.rstrip("\r\n") and _OPENING.startswith(line[: len(_OPENING)])
        if error.msg == "Extra data":
            return False
        try:
            text = line.rstrip("\0\r\n")
            json.loads(text)  # a power cut leaves zeros
        except json.JSONDecodeError as cut:
            is_last_word = re.fullmatch(r"[-+.\w\\]*", text[cut.pos :])
            return cut.msg.startswith("Unterminated") or bool(is_last_word)
        return False

    def whole_header(self) -> dict[str, Any]:
        """For those who only read, once the rows have been gone through."""
        if self.header is None:
            raise JournalError(f"The journal {self._path} is empty: no run has written to it yet.")
        return self.header
