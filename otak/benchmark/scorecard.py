"""Score the default method, and compare it seed by seed with a stored run of another commit."""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np
import openturns as ot

import otak.benchmark
from otak._types import Array

# Under --checkout, otak is the other commit's, which may lack these problems.
if (_HERE := str(Path(__file__).parent)) not in otak.benchmark.__path__:
    otak.benchmark.__path__.append(_HERE)

from otak.benchmark.composer import composed
from otak.benchmark.generator import generated
from otak.benchmark.noisy import NOISES, noisy
from otak.benchmark.runner import print_header, print_line
from otak.benchmark.smooth import smooth
from otak.benchmark.splits import split
from otak.benchmark.suites.adaptive import literature
from otak.benchmark.traps import TRAPS, Trial

_MOST_ROUNDS = 30  # the budget of a run on many workers
_MOST_CALLS = 250  # this is the budget of a run
_MOST_LONG_CALLS = 400  # curves and noisy models need more
_WRONG = 0.25  # a converged run that is off by this share is a confident wrong answer
# The problems of a family, or the seeds of each of its rows.
_RUNS = {"composed": 100, "generated": 30, "smooth": 20, "papers": 3, "traps": 2, "noisy": 5}
_RUNS |= {"split": 20, "again": 0}  # a solver with its formula; then a second question on its calls
_CHEAP_PAPERS = 11  # the transmission line alone would take as long as all the others

Run = dict[str, Any]
Job = tuple[str, str, int]
"""A family, the name of its row if it has rows, and a seed."""


def _jobs(runs: dict[str, int], first: int) -> Iterator[Job]:
    papers = [case.name for case, _ in literature()[:_CHEAP_PAPERS]]
    rows = {"papers": papers, "traps": list(TRAPS), "noisy": list(NOISES)}
    for family, count in runs.items():
        for seed in range(first, first + count):
            yield from ((family, row, seed) for row in rows.get(family, [""]))


def _calls_into(algorithm: Any, journal: Path) -> int:
    algorithm.setJournal(journal)
    algorithm.setMaximumCallsNumber(_MOST_CALLS)
    algorithm.run()
    return algorithm.getResult().getCallsNumber()


def _rounds(result: Any, earlier: int, block: int) -> int:
    """A step that makes more calls than a block holds takes several."""
    totals = np.append(np.array(result.getHistory())[:, 0], [earlier, result.getCallsNumber()])
    return int(np.ceil(np.diff(np.unique(totals[totals >= earlier])) / block).sum())


def _run(job: Job, reference: float | None, target: float | None, block: int) -> Run:
    (family, row, seed), case = job, None
    ot.Log.Show(ot.Log.NONE)
    ot.TBB.SetThreadsNumber(1)
    if family == "papers":
        case = next(case for case, _ in literature() if case.name == row)
    elif family == "noisy":
        case = noisy(seed, NOISES[row])
    elif family == "composed":
        case = composed(seed, reference)
    elif family == "split":
        case = split(seed).case(reference)
    elif family == "again":
        case = split(seed).moved(np.random.default_rng(seed)).case(reference)
    elif family != "traps":
        case = {"generated": generated, "smooth": smooth}[family](seed)
    ot.RandomGenerator.SetSeed(seed)
    trial, start = Trial.of(case) if case else TRAPS[row](), time.process_time()
    is_long = family == "noisy" or isinstance(trial.algorithm, otak.AdaptiveFragility)
    budget = _MOST_LONG_CALLS if is_long else _MOST_CALLS
    trial.algorithm.setMaximumCallsNumber(max(budget, _MOST_ROUNDS * block))
    if block > 1:
        trial.algorithm.setBlockSize(block)
    if target:
        trial.algorithm.setMaximumCoefficientOfVariation(target)
    if family == "noisy":
        trial.algorithm.setMaximumCoefficientOfVariation(NOISES[row].target)
        # An earlier release lacks the setting, and takes all noise as it comes.
        if NOISES[row].is_stochastic and hasattr(trial.algorithm, "setStochasticModel"):
            trial.algorithm.setStochasticModel(True)
    earlier = 0
    with tempfile.TemporaryDirectory() as folder:
        if family == "again":
            first = otak.AdaptiveReliability(split(seed).case(1.0).event)
            journal = Path(folder, "calls.jsonl")
            earlier = _calls_into(first, journal)
            trial.algorithm.setJournal(journal)
            trial.algorithm.setMaximumCallsNumber(earlier + _MOST_CALLS)
            start = time.process_time()
        trial.algorithm.run()
    result = trial.algorithm.getResult()
    ratio, covered = trial.judge(result)
    return {
        "job": job,
        "name": case.name if case else row,
        "reference": case and case.probability,
        "calls": result.getCallsNumber() - earlier,
        "rounds": _rounds(result, earlier, block),
        "converged": bool(result.getHasConverged()),
        "ratio": float(ratio),
        "covered": bool(covered),
        "claimed": case and result.getCoefficientOfVariation(),
        "seconds": time.process_time() - start,
    }


def _is_wrong(run: Run) -> bool:
    return run["converged"] and abs(run["ratio"] - 1) > _WRONG


def _mean(values: Sequence[float] | Array, layout: str) -> str:
    """With its standard error."""
    if not len(values):
        return ""
    error = np.std(values) / max(len(values) - 1, 1) ** 0.5
    return f"{np.mean(values):{layout}} ± {error:{layout.lstrip('+')}}"


def _figures(runs: Sequence[Run]) -> dict[str, str]:
    done, others = ([run for run in runs if run["converged"] == flag] for flag in (True, False))
    wrong = list(filter(_is_wrong, runs))
    scores = [np.log(run["ratio"]) / run["claimed"] for run in done if run.get("claimed")]
    return {
        "converged": f"{len(done)}/{len(runs)}",
        "and wrong (too high)": f"{len(wrong)} ({sum(run['ratio'] > 1 for run in wrong)})",
        "covered if converged": f"{sum(run['covered'] for run in done)}/{len(done)}",
        "covered if not": f"{sum(run['covered'] for run in others)}/{len(others)}",
        "error over claim": f"{np.sqrt(np.mean(np.square(scores))):.2f}" if scores else "",
        "median calls": f"{np.median([run['calls'] for run in runs]):g}",
        "median rounds": f"{np.median([run.get('rounds', np.nan) for run in runs]):g}",
        "seconds": f"{np.mean([run['seconds'] for run in runs]):.1f}",
    }


_CHANGES: dict[str, tuple[Callable[[Run], float], str]] = {
    "converged": (lambda run: run["converged"], "+.1%"),
    "converged and wrong": (_is_wrong, "+.1%"),
    "covered": (lambda run: run["covered"], "+.1%"),
    "calls": (lambda run: run["calls"], "+.1f"),
    "log of calls": (lambda run: np.log(max(run["calls"], 1)), "+.3f"),
    "log of seconds": (lambda run: np.log(run["seconds"]), "+.2f"),
}


def report(runs: Sequence[Run], stored: dict[Job, Run], by_row: bool = False) -> None:
    """One table of the `runs`, and one of their mean changes from the `stored` ones."""
    groups: dict[str, list[Run]] = {}
    for run in runs:
        family, row, _ = run["job"]
        groups.setdefault(row if row and by_row else family, []).append(run)
    print_header(["problems", *_figures(runs)])
    for name, own in groups.items():
        print_line([name, *_figures(own).values()])
    if stored:
        print()
        print_header(["change", "pairs", *_CHANGES])
    for name, own in groups.items():
        if pairs := [(run, stored[job]) for run in own if (job := tuple(run["job"])) in stored]:
            cells = (_mean([f(a) - f(b) for a, b in pairs], text) for f, text in _CHANGES.values())
            print_line([name, len(pairs), *cells])


def _read(path: Path | None) -> dict[Job, Run]:
    lines = path.read_text(encoding="utf-8").splitlines() if path and path.exists() else []
    return {tuple(run["job"]): run for run in map(json.loads, lines)}


def _score_other(root: Path, arguments: Sequence[str]) -> None:
    """On a copy of that package, to which the families of problems that it lacks are added."""
    with tempfile.TemporaryDirectory() as copy:
        shutil.copytree(Path(__file__).parent, Path(copy, "otak", "benchmark"))
        shutil.copytree(root / "otak", Path(copy, "otak"), dirs_exist_ok=True)
        command = [sys.executable, __file__, *arguments, "--checkout", copy]
        subprocess.run(command, env=os.environ | {"PYTHONPATH": copy}, check=True)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m otak.benchmark.scorecard", description=__doc__)
    parser.add_argument(
        "save", type=Path, help="the file of this run; the runs that it has are kept"
    )
    parser.add_argument("--against", type=Path, help="the file of another run, to compare with")
    parser.add_argument("--checkout", type=Path, help="score the otak in this folder, not this one")
    for family, count in _RUNS.items():
        parser.add_argument(f"--{family}", type=int, default=count, help=f"runs (default: {count})")
    parser.add_argument("--target", type=float, help="a coefficient of variation for the runs")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", default="", help="keep the rows that hold this text; a|b for two")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--block", type=int, default=1, help="the calls of one round")
    parser.add_argument("--rows", action="store_true", help="a line for each row of a family")
    given = parser.parse_args(arguments)
    if given.against and not given.against.exists():
        parser.error(
            f"--against must be the file of an earlier run; {given.against} does not exist"
        )
    os.environ["OMP_NUM_THREADS"] = "1"
    root = given.checkout and given.checkout.resolve()
    if root and not Path(otak.__file__).is_relative_to(root):
        if not (root / "otak" / "__init__.py").exists():
            parser.error(f"--checkout must be a folder that holds the package otak, got {root}")
        _score_other(root, sys.argv[1:] if arguments is None else arguments)
        return
    stored, done = _read(given.against), _read(given.save)
    jobs = list(_jobs({family: getattr(given, family) for family in _RUNS}, given.first_seed))
    jobs = [job for job in jobs if any(text in job[1] for text in given.only.split("|"))]
    missing = [job for job in jobs if job not in done]
    references = [stored.get(job, {}).get("reference") for job in missing]
    with ProcessPoolExecutor(given.workers) as pool, given.save.open("a", encoding="utf-8") as file:
        for run in pool.map(_run, missing, references, repeat(given.target), repeat(given.block)):
            print(json.dumps(run), file=file, flush=True)
            done[tuple(run["job"])] = run
    report([done[job] for job in jobs], stored, given.rows)


if __name__ == "__main__":
    main()
