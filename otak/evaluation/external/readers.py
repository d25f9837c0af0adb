"""Reading a call's outputs. What is not plainly a number is an error, never a guess."""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from otak import _checks
from otak._types import Array
from otak.evaluation.external.errors import SolverError
from otak.evaluation.external.patterns import read_last, widened
from otak.evaluation.external.running import STDERR, STDOUT
from otak.evaluation.tables import read_numbers

_FORMS = (
    r'{"gain": ("out.txt", r"gain = (\S+)")}, {"gain": function_of_the_folder} or '
    '{"stress": (function_of_the_folder, 240)}'
)


def title_of(file: str) -> str:
    return {STDOUT: "the standard output", STDERR: "the standard error"}.get(file, file)


@dataclass(frozen=True)
class PatternReader:
    """The group of a pattern's last match: a solver that iterates prints its result last."""

    names: tuple[str, ...]
    file: str
    pattern: re.Pattern[str]

    def traits(self) -> list[Any]:
        return [self.file, self.pattern.pattern, int(self.pattern.flags)]

    def __call__(self, folder: Path) -> Array:
        if not (folder / self.file).is_file():
            raise SolverError(f"the solver wrote no file {self.file}.")
        return np.array([read_last(folder / self.file, self.pattern, title_of(self.file))])


@dataclass(frozen=True)
class FunctionReader:
    """The user's function of the folder."""

    names: tuple[str, ...]
    function: Callable[[Path], Any]
    labels: tuple[str, ...] = ()
    """The order of its rows, should pandas have named them."""

    def traits(self) -> list[Any]:
        return [self.function]

    def __call__(self, folder: Path) -> Array:
        try:
            found = _checks.by_label("its table", self.function(folder), self.labels)
            values = read_numbers(found).ravel()
        except Exception as error:
            raise SolverError(f"its function raised {type(error).__name__}: {error}") from error
        if len(values) != len(self.names):
            raise SolverError(f"its function returned {len(values)} values, not {len(self.names)}.")
        if not np.isfinite(values).any():
            raise SolverError("its function returned no finite number.")
        return values


Reader = PatternReader | FunctionReader


def readers_of(outputs: Any) -> dict[str, Reader]:
    if not (isinstance(outputs, Mapping) and outputs and all(isinstance(n, str) for n in outputs)):
        raise TypeError(f"outputs must be a dictionary such as {_FORMS}; got {outputs!r}.")
    return {name: _reader(name, how) for name, how in outputs.items()}


def _reader(name: str, how: Any) -> Reader:
    if callable(how):
        return FunctionReader((name,), how)
    first, second = how if isinstance(how, tuple | list) and len(how) == 2 else (None, None)
    if callable(first):
        count = _checks.integer(f"The number of values of outputs[{name!r}]", second)
        return FunctionReader(tuple(f"{name}_{i}" for i in range(count)), first)
    if not (isinstance(first, str | os.PathLike | None) and isinstance(second, str | re.Pattern)):
        raise TypeError(f"outputs[{name!r}] must be written as in {_FORMS}; got {how!r}.")
    label = f"outputs[{name!r}]"
    file, pattern = file_of(label, first), compiled(label, second)
    if pattern.groups != 1:
        raise ValueError(
            rf"The pattern of {label} must have one group, such as (\S+), around the "
            f"number; {pattern.pattern} has {pattern.groups}. Write other groups as (?:...)."
        )
    try:
        widened(pattern)
    except re.error:
        raise ValueError(
            f"The pattern of {label} must take its number with a plain group, outside any "
            f"look-behind and with no reference to it; got {pattern.pattern}."
        ) from None
    return PatternReader((name,), file, pattern)


def file_of(label: str, given: Any) -> str:
    if not isinstance(given, str | os.PathLike | None):
        raise TypeError(
            f"{label} must name a file, or None for the standard output; got {given!r}."
        )
    file = PurePath(STDOUT if given is None else given)
    if file.anchor or ".." in file.parts:
        raise ValueError(
            f"{label} must name a file inside the call's folder, got {given!r}: all "
            "calls would share that one. Have the solver write to a relative path."
        )
    return file.as_posix()


def compiled(label: str, given: Any) -> re.Pattern[str]:
    if not isinstance(given.pattern if isinstance(given, re.Pattern) else given, str):
        raise TypeError(f"The pattern of {label} must be a text, got {given!r}.")
    try:
        return re.compile(given, re.MULTILINE) if isinstance(given, str) else given
    except re.error as error:
        raise ValueError(
            f"The pattern of {label} must be a regular expression, got {given!r}: "
            f"{error}. Put a backslash before a bracket or a * that is part of the text."
        ) from None
