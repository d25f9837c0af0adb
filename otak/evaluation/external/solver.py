"""One call of a program: its folder, its commands, its outputs, and what is kept of it."""

import shutil
import tempfile
import time
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import openturns as ot

from otak._types import Array
from otak.evaluation.external.commands import Command
from otak.evaluation.external.deck import Deck
from otak.evaluation.external.errors import SolverError, SolverSetupError, printable
from otak.evaluation.external.readers import PatternReader, Reader
from otak.evaluation.external.running import last_lines, run_program
from otak.evaluation.external.templates import Rounding
from otak.evaluation.external.verdict import Verdict, verdict_of
from otak.evaluation.header import digest

Filled = tuple[dict[str, bytes], list[list[str]]]
"""The templates and the arguments of each command, at one point."""


class Solver(ot.OpenTURNSPythonFunction):
    """It never changes once built, so threads and copies share it."""

    living: ClassVar["weakref.WeakSet[Solver]"] = weakref.WeakSet()
    """OpenTURNS does not give back the Python object behind a function."""
    _verdict = verdict_of(None, (0,))  # for a stored solver that has none

    def __init__(
        self,
        inputs: list[str],
        commands: list[Command],
        deck: Deck,
        readers: dict[str, Reader],
        timeout: float | None,
        folder: Path | None,
        keep: str,
        verdict: Verdict,
    ) -> None:
        outputs = [name for reader in readers.values() for name in reader.names]
        super().__init__(len(inputs), len(outputs))
        self.setInputDescription(inputs)
        self.setOutputDescription(outputs)
        self.inputs, self._commands, self._deck, self._readers = inputs, commands, deck, readers
        self._timeout, self._folder, self._keep = timeout, folder, keep
        self._verdict = verdict
        patterns = [
            (r.file, r.pattern.pattern) for r in readers.values() if isinstance(r, PatternReader)
        ]
        self.digest = digest([[c.words for c in commands], deck.digests(), patterns])
        self.living.add(self)

    def __deepcopy__(self, memo: Any) -> "Solver":
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.living.add(self)

    def traits(self) -> list[Any]:
        """What decides the outputs: plain values, files and functions."""
        files = [path for command in self._commands for path in command.files()]
        readers = [trait for reader in self._readers.values() for trait in reader.traits()]
        return [self.digest, *files, *self._deck.named_files(), *readers, *self._verdict.traits()]

    def fill(self, x: Sequence[float] | Array, rounding: Rounding = Rounding.ALL) -> Filled:
        values = dict(zip(self.inputs, map(float, x), strict=True))
        arguments = [command.arguments(values, rounding) for command in self._commands]
        return self._deck.fill(values, rounding), arguments

    def _exec(self, x: Any) -> Array:
        filled, arguments = self.fill(x)
        folder, has_failed = None, False
        try:
            folder = self._new_folder()
            self._deck.write(folder, filled)
            self._run(folder, arguments)
            has_failed = True  # the call is paid for: whatever goes wrong now, its files stay
            results = [r.file for r in self._readers.values() if isinstance(r, PatternReader)]
            self._verdict.check(folder, results, self._deck.inputs_in(folder))
            y = self._read(folder)
            self._read_more(folder, x)
            # A history that was cut short is returned: it may already have passed its limit.
            if has_failed := not np.isfinite(y).all():
                warning = f"otak: some outputs of a call have no value.{self._account(folder)}"
                ot.Log.Warn(printable(warning))
            return y
        except SolverError as error:
            has_failed = True
            assert folder is not None
            raise SolverError(f"{error}{self._account(folder)}") from error.__cause__
        except OSError as error:
            raise SolverSetupError(
                f"A call could not be set up: {error}. Check that the disk has room, and that the "
                "program may be executed and the files read where the call runs."
            ) from error
        finally:
            if folder and not (self._keep == "all" or (self._keep == "failed" and has_failed)):
                shutil.rmtree(folder, ignore_errors=True)

    def _new_folder(self) -> Path:
        if self._folder is not None:
            self._folder.mkdir(parents=True, exist_ok=True)
        return Path(tempfile.mkdtemp(prefix="otak-call-", dir=self._folder))

    def _run(self, folder: Path, arguments: list[list[str]]) -> None:
        start = time.monotonic()
        for command, own in zip(self._commands, arguments, strict=True):
            left = self._timeout and self._timeout - (time.monotonic() - start)
            code, killed = run_program([command.program(folder), *own], folder, left)
            if code is None:
                raise SolverError(
                    f"{command.name} was killed at the time-out of {self._timeout:g} s."
                )
            if code not in self._verdict.exit_codes:
                signal = f", killed by the signal {-code}" if code < 0 else ""
                raise SolverError(f"{command.name} ended with the exit code {code}{signal}.")
            if killed:
                raise SolverError(
                    f"{command.name} ended while {killed} was still running, so the results may be "
                    "unfinished. Keep the solver in the foreground, or end the script with wait. "
                    "Start a helper that must stay with setsid."
                )

    def _read(self, folder: Path) -> Array:
        parts = []
        for name, reader in self._readers.items():
            try:
                parts.append(self._take(reader, folder))
            except SolverError as error:
                codes = " or ".join(map(str, self._verdict.exit_codes))
                raise SolverError(
                    f"{self._commands[-1].name} ended with the exit code {codes}, but {name} has "
                    f"no value: {error}"
                ) from error.__cause__
        return np.concatenate(parts)

    def _take(self, reader: Reader, folder: Path) -> Array:
        if isinstance(reader, PatternReader) and reader.file not in self._deck.sources:
            return reader(folder)
        with self._deck.refusing_old_results(folder):
            return reader(folder)

    def _read_more(self, folder: Path, x: Any) -> None:
        """Whatever else is wanted of the call at `x` before its folder goes."""

    def _account(self, folder: Path) -> str:
        place = "" if self._keep == "none" else f"\nIts files are kept in {folder}"
        return place + last_lines(folder)
