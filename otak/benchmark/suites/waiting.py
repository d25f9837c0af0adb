"""What a job script waits for: ask() in a new process, and otak status on a large journal."""

import multiprocessing
import os
import shutil
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import openturns as ot

import otak
from otak.benchmark.runner import Options, configured, print_header, print_line
from otak.cli import status

_CALLS = 150  # before the first new process
_PROCESSES = 8  # enough for some of them to make a new fit
_JOURNAL_BYTES = 200_000_000
_NAMES = [f"x{i}" for i in range(12)]
_RESPONSE = (
    f"({' + '.join(_NAMES)}) / sqrt(12) + 0.3 * sin(1.5 * x0) * x1 + 0.2 * x3 * x4"
    " + 0.04 * (x2^2 + x3^2 + x4^2 + x5^2) + 0.3 * cos(x5 + x6 + x7)"
)


def _ask_and_tell(is_composed: bool, folder: str, calls: int, seed: int = 0) -> float:
    """The processor time of so many more calls. `folder` has the journal and the bookmark."""
    os.environ["OTAK_CACHE_DIR"] = os.path.join(folder, "cache")
    solver, method = ot.SymbolicFunction(_NAMES, [_RESPONSE]), otak.AdaptiveReliability
    model = otak.ComposedModel(solver, _NAMES) if is_composed else solver
    began = time.process_time()
    ot.RandomGenerator.SetSeed(seed)
    output = ot.CompositeRandomVector(model, ot.RandomVector(ot.Normal(len(_NAMES))))
    algorithm = method(ot.ThresholdEvent(output, ot.Greater(), 3.5))
    algorithm.setJournal(Path(folder, "calls.jsonl"))
    while calls > 0 and len(x := algorithm.ask()):
        algorithm.tell(x, solver(x))
        calls -= len(x)
    return time.process_time() - began


def _asking(options: Options) -> None:
    print_header(["model", "the run", "one ask() with its bookmark", "without"])
    context = multiprocessing.get_context("spawn")
    for name, is_composed in (("a plain event", False), ("a `ComposedModel`", True)):
        with tempfile.TemporaryDirectory() as folder:
            seconds: list[float] = []
            for calls in (_CALLS, *[1] * (_PROCESSES + 1)):
                if len(seconds) > _PROCESSES:
                    shutil.rmtree(Path(folder, "cache"))
                with ProcessPoolExecutor(1, context) as new:
                    job = new.submit(_ask_and_tell, is_composed, folder, calls, options.first_seed)
                    seconds.append(job.result())
        run, *asks, retraced = seconds
        spread = f"{min(asks):.2f} to {max(asks):.2f} s"
        print_line([name, f"{run:.1f} s", spread, f"{retraced:.1f} s"])


def _status() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "calls.jsonl")
        configured(otak.AdaptiveReliability, Journal=path)(otak.usecases.truss().event).run()
        header, lines = path.read_bytes().split(b"\n", 1)
        path.write_bytes(header + b"\n" + lines * (_JOURNAL_BYTES // len(lines)))
        began = time.process_time()
        calls = status.read(str(path))["calls"]["made"]
    print(
        f"\notak status reads 200 MB, or {calls} calls, in {time.process_time() - began:.1f} s.\n"
    )


def main(options: Options) -> None:
    if options.wants("ask"):
        _asking(options)
    if options.wants("status"):
        _status()
