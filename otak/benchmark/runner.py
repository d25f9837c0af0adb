"""Running methods over seeds, and printing what they did."""

import contextlib
import io
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import openturns as ot

from otak.usecases import UseCase


@dataclass(frozen=True)
class Options:
    seeds: int | None = None
    first_seed: int = 0
    only: str = ""
    verbose: bool = False

    def seed_range(self, default: int) -> range:
        return range(self.first_seed, self.first_seed + (self.seeds or default))

    def wants(self, label: str) -> bool:
        return any(text in label.lower() for text in self.only.lower().split("|"))


@dataclass(frozen=True)
class Row:
    """A method on a problem."""

    method: str
    case: UseCase
    build: Callable[[Any], Any]
    published: str = ""
    seeds: int = 20


@dataclass(frozen=True)
class Run:
    """`error` and `half_width` are relative.

    `seconds` are processor time, all threads added up, which other jobs disturb the least.
    """

    calls: int
    error: float
    half_width: float
    covered: bool
    converged: bool
    seconds: float


def configured(method: type, **settings: Any) -> Callable[[Any], Any]:
    """``configured(AKMCS, PopulationSize=1e6)`` builds algorithms with that setter called."""

    def build(event: Any) -> Any:
        algorithm = method(event)
        for name, value in settings.items():
            getattr(algorithm, f"set{name}")(value)
        return algorithm

    return build


def run_once(row: Row, seed: int) -> Run:
    ot.RandomGenerator.SetSeed(seed)
    start = time.process_time()
    algorithm = row.build(row.case.event)
    with contextlib.redirect_stderr(io.StringIO()):  # no progress bar inside a table
        algorithm.run()
    result = algorithm.getResult()
    seconds = time.process_time() - start
    reference, estimate = row.case.probability, result.getProbabilityEstimate()
    assert reference is not None
    interval = result.getProbabilityConfidenceInterval(0.95)
    return Run(
        result.getCallsNumber(),
        estimate / reference - 1,
        interval.getVolume() / 2 / (estimate or reference),
        interval.contains([reference]),
        result.getHasConverged(),
        seconds,
    )


def print_line(cells: Iterable[Any]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(cells: Sequence[str]) -> None:
    print_line(cells)
    print_line("---" for _ in cells)


def _cells(runs: Sequence[Run]) -> dict[str, str]:
    errors = np.array([run.error for run in runs])
    unconverged = sum(not run.converged for run in runs)
    return {
        "calls": f"{np.mean([run.calls for run in runs]):.1f}",
        "mean error": f"{np.mean(np.abs(errors)):.1%}",
        "worst": f"{errors[np.argmax(np.abs(errors))]:+.1%}",
        "covered": f"{sum(run.covered for run in runs)}/{len(runs)}"
        + (f" ({unconverged} unconverged)" if unconverged else ""),
        "seconds": f"{np.mean([run.seconds for run in runs]):.1f}",
    }


def table(rows: Iterable[Row], options: Options) -> list[Run]:
    """Print one Markdown line for each row, and return all the runs."""
    everything: list[Run] = []
    rows = [row for row in rows if options.wants(f"{row.method} {row.case.name}")]
    for row in rows:
        runs = []
        for seed in options.seed_range(row.seeds):
            runs.append(run_once(row, seed))
            if options.verbose:
                print(f"seed {seed}: {runs[-1]}", file=sys.stderr, flush=True)
        cells = {"method": row.method} if len({row.method for row in rows}) > 1 else {}
        cells["problem"] = row.case.name
        if any(row.published for row in rows):
            cells["published"] = row.published
        if not everything:
            print_header([*cells, *_cells(runs)])
        print_line((cells | _cells(runs)).values())
        everything += runs
    return everything


def summarise(runs: Sequence[Run]) -> None:
    if converged := [run for run in runs if run.converged]:
        errors = np.array([run.error for run in converged])
        width = np.median([run.half_width for run in converged])
        print(
            f"\nOf {len(runs)} runs, {len(converged)} converged, in "
            f"{np.median([run.calls for run in converged]):.0f} calls at the median. Of those, "
            f"{np.mean([run.covered for run in converged]):.1%} hold the reference in their 95 % "
            f"interval, whose median half-width is {width:.1%}"
            f"; {np.sum(np.abs(errors) > 0.1)} are off by more than 10 % and "
            f"{np.sum(np.abs(errors) > 0.25)} by more than 25 %; the mean signed error is "
            f"{errors.mean():+.1%}. Of the others, "
            f"{sum(run.covered for run in runs if not run.converged)} hold it.\n"
        )


def best_time(work: Callable[[], Any], repeats: int = 5) -> float:
    """The shortest of several timings, in seconds."""
    timings = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        timings.append(time.perf_counter() - start)
    return min(timings)
