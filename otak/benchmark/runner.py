"""Running methods over seeds, and printing what they did."""

import contextlib
import io
import multiprocessing
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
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
    """A method on a problem. `extra` measures more, from the case and the result."""

    method: str
    case: UseCase
    build: Callable[[Any], Any]
    published: str = ""
    seeds: int = 20
    extra: Callable[[UseCase, Any], float] | None = None


@dataclass(frozen=True)
class Run:
    """`error`, `half_width` and `variation` are relative.

    `seconds` are processor time, all threads added up, which other jobs disturb the least.
    """

    calls: int
    error: float
    half_width: float
    variation: float
    covered: bool
    converged: bool
    seconds: float
    extra: float = field(default=np.nan)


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
        result.getStandardDeviation() / (estimate or reference),
        interval.contains([reference]),
        result.getHasConverged(),
        seconds,
        row.extra(row.case, result) if row.extra else np.nan,
    )


def print_line(cells: Iterable[Any]) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(cells: Sequence[str]) -> None:
    print_line(cells)
    print_line("---" for _ in cells)


def _cells(runs: Sequence[Run]) -> Mapping[str, str]:
    errors = np.array([run.error for run in runs])
    return {
        "calls": f"{np.mean([run.calls for run in runs]):.1f}",
        "mean error": f"{np.mean(np.abs(errors)):.1%}",
        "worst": f"{errors[np.argmax(np.abs(errors))]:+.1%}",
        "scatter": f"{np.std(errors, ddof=1):.1%}" if len(runs) > 1 else "",
        "claimed": f"{np.mean([run.variation for run in runs]):.1%}",
        "covered": f"{sum(run.covered for run in runs)}/{len(runs)}",
        "converged": f"{sum(run.converged for run in runs)}/{len(runs)}",
        "seconds": f"{np.mean([run.seconds for run in runs]):.1f}",
        "slowest": f"{max(run.seconds for run in runs):.1f}",
    }


def table(rows: Iterable[Row], options: Options, extra: str = "") -> list[Run]:
    """Print one Markdown line for each row, and return all the runs.

    `extra` heads the column of the rows' own measure, a fraction.
    """
    everything: list[Run] = []
    for row in rows:
        if not options.wants(f"{row.method} {row.case.name}"):
            continue
        runs = []
        _forget_peak_memory()
        for seed in options.seed_range(row.seeds):
            runs.append(run_once(row, seed))
            if options.verbose:
                print(f"seed {seed}: {runs[-1]}", file=sys.stderr, flush=True)
        cells = {"method": row.method, "problem": row.case.name, "published": row.published}
        cells.update(_cells(runs), MB=f"{_peak_memory():.0f}")
        if extra:
            mean = np.mean([run.extra for run in runs])
            cells[extra] = "" if np.isnan(mean) else f"{mean:.2%}"
        if not everything:
            print_header(list(cells))
        print_line(cells.values())
        everything += runs
    return everything


def best_time(work: Callable[[], Any], repeats: int = 5) -> float:
    """The shortest of several timings, in seconds."""
    timings = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        timings.append(time.perf_counter() - start)
    return min(timings)


def _measured(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    ot.Log.Show(ot.Log.ERROR)
    value = work(*arguments)
    return value, _peak_memory()


def _peak_memory() -> float:
    """The most that this process has held, in MB; unlike getrusage, not what its parent held."""
    try:
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if "VmHWM" in line) * 1024 / 1e6
    except OSError:
        return np.nan


def _forget_peak_memory() -> None:
    with contextlib.suppress(OSError), open("/proc/self/clear_refs", "w") as switch:
        switch.write("5")


def with_peak_memory(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """``work(*arguments)`` in a new process, and that process's peak in MB (on Linux)."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, work, *arguments).result()
