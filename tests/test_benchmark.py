import subprocess
import sys

import numpy as np
import openturns as ot

import otak
from otak.benchmark import gradient_and_coarse
from otak.benchmark.smooth import smooth


def test_prints_calls_beside_the_published_figure():
    command = [
        sys.executable,
        "-m",
        "otak.benchmark",
        "papers",
        "--only",
        "published sine",
        "--seeds",
        "2",
    ]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    row = dict(
        zip(*(line.strip("| ").split(" | ") for line in (lines[-3], lines[-1])), strict=True)
    )
    assert row["published"] == "14"
    assert "/2" in row["covered"] and "unconverged" not in row["covered"]


def test_the_coarse_model_is_off_by_two_to_ten_times_under_the_event_of_its_problem():
    case = smooth(1, (4, 4))
    output = ot.CompositeRandomVector(
        gradient_and_coarse.coarse(case, 1), ot.RandomVector(case.distribution)
    )
    event = ot.ThresholdEvent(output, case.event.getOperator(), case.event.getThreshold())
    (algo := otak.AdaptiveReliability(event)).run()
    bias = abs(np.log(algo.getResult().getProbabilityEstimate() / case.probability))
    assert np.log(2) - 0.1 < bias < np.log(10) + 0.1  # three times the run's error of 3 %
