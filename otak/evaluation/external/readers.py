"""Reading a call's outputs. What is not plainly a number is an error, never a guess."""

import math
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
from otak.evaluation.external.running import STDOUT
from otak.evaluation.external.templates import encoding_of
from otak.evaluation.tables import read_numbers

# Fortran writes D for E, and drops the letter before an exponent of three digits: 0.125+103.
_NUMBER = re.compile(
    r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[eEdDqQ]([-+]?\d+))?|([-+]?(?:\d+\.\d*|\.\d+))([-+]\d{3})",
    re.ASCII,
)
# What follows a number that a pattern has cut short: an exponent, or its decimals.
_REST = re.compile(r"[eEdDqQ][-+]?\d+|[-+]\d{3}(?![\d.])")
_REST_OF_A_WHOLE_NUMBER = re.compile(r"[.,]\d+")
_FORMS = (
    r'{"gain": ("out.txt", r"gain = (\S+)")}, {"gain": function_of_the_folder} or '
    '{"stress": (function_of_the_folder, 240)}'
)


def read_number(text: str) -> float:
    if not (found := _NUMBER.fullmatch(text.strip())):
        hint = ""
        if "**" in text:
            hint = " The solver prints asterisks when a value overflows its field."
        elif re.search(r"\d,\d", text):
            hint = " If that is a decimal comma, run the solver with LC_ALL=C."
        raise SolverError(f"{text!r} is not a number.{hint}")
    value = float(f"{found[1] or found[3]}e{found[2] or found[4] or 0}")
    if not math.isfinite(value):
        raise SolverError(f"{text!r} is not a finite number.")
    return value


def read_text(path: Path) -> str:
    data = path.read_bytes()
    text = data.decode(encoding_of(data), "replace").removeprefix("\ufeff")
    return text.replace("\r\n", "\n").replace("\r", "\n")


@dataclass(frozen=True)
class PatternReader:
    """The group of a pattern's last match: a solver that iterates prints its result last."""

    names: tuple[str, ...]
    file: str
    pattern: re.Pattern[str]

    def traits(self) -> list[Any]:
        return [self.file, self.pattern.pattern, int(self.pattern.flags)]

    def __call__(self, folder: Path, text_of: Callable[[Path], str]) -> Array:
        where = "the standard output" if self.file == STDOUT else self.file
        if not (folder / self.file).is_file():
            raise SolverError(f"the solver wrote no file {self.file}.")
        if not (matches := list(self.pattern.finditer(text := text_of(folder / self.file)))):
            raise SolverError(f"nothing in {where} matches the pattern {self.pattern.pattern}.")
        number, end = matches[-1][1] or "", matches[-1].end()
        if matches[-1].end(1) == end:
            rest = _REST.match(text, end)
            if rest is None and number.strip().lstrip("+-").isdigit():
                rest = _REST_OF_A_WHOLE_NUMBER.match(text, end)
            if rest:
                raise SolverError(
                    f"the pattern takes only {number!r} of {number + rest[0]!r} in {where}. Let it "
                    r"take the whole number, as (\S+) does, or end it with the separator."
                )
        return np.array([read_number(number)])


@dataclass(frozen=True)
class FunctionReader:
    """The user's function of the folder."""

    names: tuple[str, ...]
    function: Callable[[Path], Any]

    def traits(self) -> list[Any]:
        return [self.function]

    def __call__(self, folder: Path, text_of: Callable[[Path], str]) -> Array:
        try:
            values = read_numbers(self.function(folder)).ravel()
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
    file = PurePath(STDOUT if first is None else first)
    if file.anchor or ".." in file.parts:
        raise ValueError(
            f"outputs[{name!r}] must name a file inside the call's folder, got {first!r}: all "
            "calls would share that one. Have the solver write to a relative path."
        )
    try:
        pattern = re.compile(second, re.MULTILINE) if isinstance(second, str) else second
    except re.error as error:
        raise ValueError(
            f"The pattern of outputs[{name!r}] must be a regular expression, got {second!r}: "
            f"{error}. Put a backslash before a bracket that is part of the text."
        ) from None
    if pattern.groups != 1:
        raise ValueError(
            rf"The pattern of outputs[{name!r}] must have one group, such as (\S+), around the "
            f"number; {pattern.pattern} has {pattern.groups}. Write other groups as (?:...)."
        )
    return PatternReader((name,), file.as_posix(), pattern)
