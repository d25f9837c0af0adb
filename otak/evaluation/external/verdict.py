"""Whether a solver says that it gave up, by its exit code or in its logs."""

import numbers
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from otak.evaluation.external.errors import SolverError
from otak.evaluation.external.readers import compiled, file_of, title_of
from otak.evaluation.external.running import STDERR, STDOUT
from otak.evaluation.external.text import windows

# Each starts with plain text, which is found many times faster than a class or an anchor.
FATAL_MESSAGES = (
    r"simulation(?:\(s\))? (?:aborted|interrupted)",  # ngspice
    r"Simulation interrupted due to error",  # ngspice
    r"doAnalyses: ",  # ngspice and SPICE 3
    r"job aborted",  # HSPICE and MPI
    r"\*ERROR\b(?!\*| MESSAGES| NORM)",  # CalculiX and Abaqus
    r"\*\*\* ?(?:ERROR|FATAL) ?\*\*\*",  # ANSYS
    r"\*\*\* Error (?:\d+ \(|reading)",  # LS-DYNA
    r"E r r o r   t e r m i n a t i o n",  # LS-DYNA
    r"ERROR TERMINATION",  # Radioss
    r"ANALYSIS HAS NOT BEEN COMPLETED",  # Abaqus
    r"Abaqus(?:/\w+(?: Analysis)? exited with (?:an )?error| Error: )",  # Abaqus
    r"FATAL (?:(?<=USER FATAL )|(?<=SYSTEM FATAL ))MESSAGE +\d",  # Nastran
    # OpenFOAM and many others, but not their counts of fatal errors.
    r"FATAL (?<!\b0 FATAL )(?<!NO FATAL )(?:IO )?ERROR\b(?![ \t]*(?:MESSAGE|COUNT|[=:]? *0\b))",
    r"DIAGNOSTIC JOB : (?:<[FSE]>|NOOK_TEST)",  # Code_Aster
    r"<(?:F> <[A-Z]|F>_[A-Z]|S>_(?:ERROR|NO_CONVERGENCE|CPU_LIMIT|MEMORY))",  # Code_Aster
    r"analyze failed, returned: -\d",  # OpenSees
    r"Error Exit ---",  # SU2
    r"Xyce Abort",  # Xyce
    r"ERROR:: ",  # Elmer
    r"Fatal [Ee]rror:(?![ \t]*(?:0|[Nn]one)\b)",  # LTspice and GROMACS
    r"Fortran runtime error",  # gfortran
    r"ERROR STOP",  # gfortran
    r"forrtl: severe",  # Intel Fortran
    r"Segmentation fault",  # a solver behind a script that ends with 0
    r"\(core dumped\)",  # likewise
    r"MPI_ABORT was invoked",  # Open MPI
)
# Where the common solvers write their messages, besides the standard output and error.
_LOGS = re.compile(r".*\.(?:log|out|err|msg|sta|f06|mess|lis)|log(?:\..*)?|messag|d3hsp", re.I)
_SHOWN = 200  # characters on each side of a fatal message


@dataclass(frozen=True)
class Verdict:
    """An error without a file is looked for in every log."""

    errors: tuple[tuple[str | None, re.Pattern[str]], ...]
    exit_codes: tuple[int, ...]

    def traits(self) -> list[Any]:
        return [[[file, p.pattern, int(p.flags)] for file, p in self.errors], [*self.exit_codes]]

    def check(self, folder: Path, results: Iterable[str], deck: Collection[str]) -> None:
        """`results` are the files that outputs are read from; those of the `deck` are no logs."""
        usual = [path.name for path in folder.iterdir() if _LOGS.fullmatch(path.name)]
        logs = {STDOUT, STDERR, *results, *usual}.difference(deck)
        for name in sorted(logs.union(file for file, _ in self.errors if file)):
            own = [p for file, p in self.errors if file == name or (file is None and name in logs)]
            if not own or not (folder / name).is_file():
                continue
            for text, _ in windows(folder / name):
                for found in filter(None, (pattern.search(text) for pattern in own)):
                    before = text[max(found.start() - _SHOWN, 0) : found.start()].split("\n")[-1]
                    after = text[found.start() : found.start() + _SHOWN].lstrip("\n")
                    line = (before + after.split("\n")[0]).strip()
                    raise SolverError(
                        f"The solver gave up: {title_of(name)} has {line!r}. If that message is "
                        "harmless, give errors a list of the fatal ones."
                    )


def verdict_of(errors: Any, exit_codes: Any) -> Verdict:
    is_list = isinstance(exit_codes, list | tuple | set | range)
    if not (is_list and exit_codes and all(map(_is_exit_code, exit_codes))):
        raise TypeError(
            "exit_codes must list the codes of a run that went well, as whole numbers from 0 "
            f"such as (0, 1); got {exit_codes!r}."
        )
    errors = FATAL_MESSAGES if errors is None else errors
    # A bare (file, pattern) would pass for two patterns.
    if not isinstance(errors, list | tuple) or _is_one_pair(errors):
        raise TypeError(
            r'errors must be a list such as [r"\*ERROR", ("job.sta", "NOT BEEN COMPLETED")], got '
            f"{errors!r}. Put it in square brackets."
        )
    found = tuple(_error(f"errors[{index}]", error) for index, error in enumerate(errors))
    return Verdict(found, tuple(sorted(map(int, exit_codes))))


def _is_exit_code(code: Any) -> bool:
    return isinstance(code, numbers.Integral) and not isinstance(code, bool) and int(code) >= 0


def _is_one_pair(errors: Any) -> bool:
    if not (isinstance(errors, tuple) and len(errors) == 2):
        return False
    return re.fullmatch(r"None|[\w/-]+\.\w+", str(errors[0])) is not None


def _error(label: str, error: Any) -> tuple[str | None, re.Pattern[str]]:
    is_pair = isinstance(error, tuple | list) and len(error) == 2
    file = file_of(label, error[0]) if is_pair else None
    pattern = compiled(label, error[1] if is_pair else error)
    if pattern.search(""):
        raise ValueError(
            f"{label} must match a fatal message, but {pattern.pattern!r} matches an empty log, so "
            "every call would fail. Put a backslash before a * or | that is part of the text."
        )
    return file, pattern
