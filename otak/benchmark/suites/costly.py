"""Costly models: batches, eight workers, a large journal, and calls that fail."""

import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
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


def _workers(seed: int) -> None:
    case = usecases.truss()

    def slow(x: Any) -> Any:
        time.sleep(2)
        return case.model(x)

    model = ot.PythonFunction(10, 1, slow)
    event = margin_case("", case.distribution, model, None, "", 0.12, above=True).event
    seconds = []
    for workers in (1, 8):
        ot.RandomGenerator.SetSeed(seed)
        with ThreadPoolExecutor(workers) as pool:
            build = configured(otak.AdaptiveReliability, BlockSize=workers, Executor=pool)
            seconds.append(best_time(build(event).run, 1))
    print(
        f"\nThe truss with 2 s a call: {seconds[0]:.0f} s one by one, {seconds[1]:.0f} s on 8 "
        f"workers ({seconds[0] / seconds[1]:.1f} times sooner)."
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
        _workers(options.first_seed)
    if options.wants("journal"):
        _journal()
    rows = []
    for case in map(_diverging, (2, 6)):
        either = replace(case, probability=1 - ndtr(3) * ndtr(2.5))
        for policy, problem in (("skip", case), ("failure", either)):
            build = configured(otak.AdaptiveReliability, FailedCallPolicy=policy)
            rows.append(Row(policy, problem, build, seeds=10))
    table(rows, options)
