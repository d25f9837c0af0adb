"""Score the questions of an assessment, each on the journal of a first probability."""

import argparse
import json
import shutil
import tempfile
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np
import openturns as ot

import otak
from otak.benchmark.runner import print_header, print_line
from otak.benchmark.structures_in_service import PERIODS, REFERENCES, Structure, structure

_MOST_CALLS = 250  # of a question, on top of those before it
_WRONG = 0.25  # a converged answer that is off by this share is a confident wrong one
_FACTORS = {"verdict, met": 10.0, "verdict, not met": 0.1}  # of the target over the probability
QUESTIONS = [*REFERENCES, *_FACTORS]

Row = dict[str, Any]


def references(seed: int, question: str) -> list[float]:
    return REFERENCES["probability" if question in _FACTORS else question](structure(seed))


def _algorithm(own: Structure, question: str, probability: float) -> Any:
    inputs = ot.RandomVector(own.law())
    event = ot.ThresholdEvent(own.vector(inputs, "service"), ot.LessOrEqual(), 0.0)
    if question == "service life":
        return otak.AdaptiveLifetime(event, "age", ot.RegularGrid(1.0, 1.0, PERIODS), ["gust"])
    algo = otak.AdaptiveReliability(event)
    if question == "proof load":
        algo.addEvidence(ot.ThresholdEvent(own.vector(inputs, "proof"), ot.Greater(), 0.0))
    if question == "measurement":
        algo.addMeasurement(own.vector(inputs, "reading"), own.reading, ot.Normal(0.0, own.error))
    if question in _FACTORS:
        algo.setTargetProbability(min(_FACTORS[question] * probability, 0.9))
    return algo


def _answers(result: Any, question: str) -> list[list[float]]:
    """Each is a probability and its bounds, in the order of the references."""
    if question == "service life":
        rows = np.array(result.getCumulativeProbabilities())[[0, PERIODS // 3 - 1, -1]]
        return [*rows.tolist(), list(result.getHazardRates()[-1])]
    interval = result.getProbabilityConfidenceInterval()
    return [[result.getProbabilityEstimate(), *interval.getLowerBound(), *interval.getUpperBound()]]


def assess(seed: int, questions: Sequence[str]) -> Iterator[Row]:
    """A verdict starts from no call, and each other question from those of the first."""
    ot.Log.Show(ot.Log.NONE)
    own, probability = structure(seed), references(seed, "probability")[0]
    with tempfile.TemporaryDirectory() as folder:
        for question in dict.fromkeys(["probability", *questions]):
            ot.RandomGenerator.SetSeed(seed)
            truths = [probability] if question in _FACTORS else references(seed, question)
            start, row = time.process_time(), {"seed": seed, "question": question, "true": truths}
            if question == "probability":
                first = result = _run(_algorithm(own, question, probability), folder, "first", 0)
            if question == "other law":
                answers, calls = [list(first.computeProbabilityFor(own.law(True)))], 0
                result = None
            elif question != "probability":
                before = 0 if question in _FACTORS else first.getCallsNumber()
                result = _run(_algorithm(own, question, probability), folder, question, before)
                answers, calls = _answers(result, question), result.getCallsNumber() - before
            else:
                answers, calls = _answers(first, question), first.getCallsNumber()
            row |= {"answers": answers, "calls": calls, "first": first.getCallsNumber()}
            row["converged"] = bool(result and result.getHasConverged())
            if question in _FACTORS:
                row["meets"] = result.getMeetsTarget()  # type: ignore[union-attr]
            yield row | {"seconds": time.process_time() - start}


def _run(algo: Any, folder: str, name: str, before: int) -> Any:
    journal = Path(folder, f"{name}.jsonl")
    if before:
        shutil.copy(Path(folder, "first.jsonl"), journal)
    algo.setJournal(journal)
    algo.setMaximumCallsNumber(before + _MOST_CALLS)
    algo.run()
    return algo.getResult()


def is_wrong(row: Row) -> bool:
    if row["question"] in _FACTORS:
        return row["meets"] is (_FACTORS[row["question"]] < 1)
    pairs = zip(row["answers"], row["true"], strict=True)
    return row["converged"] and any(
        abs(p - true) > max(_WRONG * true, 1e-10) for (p, _, _), true in pairs
    )


def print_table(rows: Sequence[Row]) -> None:
    print_header(
        ["question", "runs", "converged", "wrong", "covered", "calls", "of the first", "seconds"]
    )
    for question in QUESTIONS:
        if own := [row for row in rows if row["question"] == question]:
            pairs = [pair for row in own for pair in zip(row["answers"], row["true"], strict=True)]
            print_line(
                [
                    question,
                    len(own),
                    sum(row["converged"] for row in own),
                    sum(map(is_wrong, own)),
                    f"{np.mean([low <= true <= high for (_, low, high), true in pairs]):.1%}",
                    f"{np.median([row['calls'] for row in own]):g}",
                    f"{np.median([row['calls'] / row['first'] for row in own]):.2f}",
                    f"{np.median([row['seconds'] for row in own]):.1f}",
                ]
            )


def _listed(seed: int, questions: Sequence[str]) -> list[Row]:
    return list(assess(seed, questions))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="each run is added to it, and none is made twice")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--questions", nargs="+", choices=QUESTIONS, default=QUESTIONS)
    parser.add_argument("--workers", type=int, default=None)
    options = parser.parse_args()
    options.file.touch()
    rows = [json.loads(line) for line in options.file.read_text().splitlines()]
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    wanted = [seed for seed in seeds if seed not in {row["seed"] for row in rows}]
    with ProcessPoolExecutor(options.workers) as pool:
        for own in pool.map(_listed, wanted, repeat(options.questions)):
            rows += own
            with options.file.open("a") as file:
                file.writelines(json.dumps(row) + "\n" for row in own)
    print_table([row for row in rows if row["seed"] in seeds])


if __name__ == "__main__":
    main()
