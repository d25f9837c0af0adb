"""Costly models: batches, eight workers, a large journal, and calls that fail."""

import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import openturns as ot
from scipy.special import ndtr

import otak
from otak import usecases
from otak.benchmark.runner import (
    Options,
    Row,
    best_time,
    configured,
    print_header,
    print_line,
    table,
)
from otak.usecases.case import margin_case, standard


def _batches(options: Options) -> None:
    print_header(["problem", "points a step", "calls", "rounds", "mean error"])
    for case in (usecases.fourBranches(), usecases.truss()):
        for size in (1, 4):
            runs = []
            for seed in options.seed_range(20):
                ot.RandomGenerator.SetSeed(seed)
                algorithm = configured(otak.AdaptiveReliability, BlockSize=size)(case.event)
                rounds = 0
                while len(x := algorithm.ask()):
                    algorithm.tell(x, case.model(x))
                    rounds += -(-len(x) // size)
                result = algorithm.getResult()
                error = abs(result.getProbabilityEstimate() / case.probability - 1)
                runs.append((result.getCallsNumber(), rounds, error))
            calls, steps, error = np.mean(runs, axis=0)
            print_line([case.name, size, f"{calls:.1f}", f"{steps:.1f}", f"{error:.1%}"])


_WORKERS = 8
_MEDIAN_SECONDS = 2.0  # the duration of a call is lognormal, with this median
_SIGMA = 1.0  # this is the standard deviation of its logarithm
_MODES: dict[str, dict[str, Any]] = {
    "serial": {},
    "blocks": {"BlockSize": _WORKERS},
    "asynchronous": {"Asynchronous": True},
}


def _on_workers(mode: str, seed: int) -> list[float]:
    """A serial run does not sleep: its time is the sum of its calls'."""
    case, rng, spans = usecases.truss(), np.random.default_rng(seed), []

    def slow(x: Any) -> Any:
        seconds = rng.lognormal(np.log(_MEDIAN_SECONDS), _SIGMA)
        spans.append((time.monotonic(), seconds))
        time.sleep(0 if mode == "serial" else seconds)
        return case.model(x)

    model = ot.PythonFunction(10, 1, slow)
    event = margin_case("", case.distribution, model, None, "", 0.12, above=True).event
    ot.RandomGenerator.SetSeed(seed)
    with ThreadPoolExecutor(_WORKERS) as pool:
        executor = None if mode == "serial" else pool
        algorithm = configured(otak.AdaptiveReliability, Executor=executor, **_MODES[mode])(event)
        began, own = time.monotonic(), time.process_time()
        algorithm.run()
        own = time.process_time() - own
    (starts, seconds), result = np.transpose(spans), algorithm.getResult()
    wall = result.getTimeDuration() + (seconds.sum() if mode == "serial" else 0)
    fed = starts.max() - began
    early = np.minimum(seconds, starts.max() - starts).sum()
    held = result.getProbabilityConfidenceInterval().contains([case.probability])
    error = abs(result.getProbabilityEstimate() / case.probability - 1)
    held = held and result.getHasConverged()
    return [len(spans), wall, own, seconds.sum(), fed, early, error, held]


def _workers(options: Options) -> None:
    """Runs mostly sleep, so several share the machine."""
    busy = ["busy", "busy until the last call starts"]
    print_header(["run", "calls", "seconds", "own", *busy, "mean error", "covered"])
    seeds = options.seed_range(20)
    for mode, together in (("asynchronous", 4), ("blocks", 10), ("serial", 1)):
        with ProcessPoolExecutor(together) as pool:
            runs = list(pool.map(_on_workers, [mode] * len(seeds), seeds))
        calls, wall, own, work, fed, early, error, held = np.mean(runs, axis=0)
        shares = [f"{share / _WORKERS:.0%}" for share in (work / wall, early / fed)]
        shares = ["", ""] if mode == "serial" else shares
        covered = f"{held * len(runs):.0f}/{len(runs)}"
        print_line(
            [mode, f"{calls:.1f}", f"{wall:.0f}", f"{own:.1f}", *shares, f"{error:.1%}", covered]
        )


def _journal() -> None:
    case = usecases.truss()
    x = case.distribution.getSample(100_000)
    with tempfile.TemporaryDirectory() as folder:
        build = configured(otak.AdaptiveReliability, Journal=Path(folder, "calls.jsonl"))
        build(case.event).tell(x, case.model(x))
        opening = best_time(lambda: build(case.event), 1)
        algorithm = build(case.event)
        running = best_time(algorithm.run, 1)
    print(
        f"\nA journal of 1e5 calls of the truss opens in {opening:.1f} s. The run from it takes "
        f"{running:.0f} s and {algorithm.getResult().getCallsNumber() - 100_000} more calls.\n"
    )


def _diverging(dimension: int) -> usecases.UseCase:
    def rows(u: Any) -> Any:
        u = np.array(u)
        return np.where(u[:, 1:2] > 2.5, np.nan, 3 - u[:, :1])

    model = ot.PythonFunction(dimension, 1, func_sample=rows)
    name = f"3 - u1, no value if u2 > 2.5, {dimension} inputs"
    return margin_case(name, standard(dimension), model, ndtr(-3), "closed form")


def main(options: Options) -> None:
    if options.wants("batches"):
        _batches(options)
    if options.wants("workers"):
        _workers(options)
    if options.wants("journal"):
        _journal()
    rows = []
    for case in map(_diverging, (2, 6)):
        either = replace(case, probability=1 - ndtr(3) * ndtr(2.5))
        for policy, problem in (("skip", case), ("failure", either)):
            build = configured(otak.AdaptiveReliability, FailedCallPolicy=policy)
            rows.append(Row(policy, problem, build, seeds=10))
    table(rows, options)
