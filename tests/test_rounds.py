"""Many workers: every round is filled, and the checks share it."""

import numpy as np
import openturns as ot
import pytest
from helpers import assert_holds, configure, make_event
from scipy.stats import norm

import otak

WEIGHTS = np.linspace(0.5, 1.5, 10) / np.linalg.norm(np.linspace(0.5, 1.5, 10))


def rounds_and_result(**settings):
    sizes = []

    def margins(u):
        sizes.append(len(u))
        return np.expm1(0.2 * (4.0 - np.array(u) @ WEIGHTS))[:, None]

    event = make_event(ot.PythonFunction(10, 1, func_sample=margins), ot.Normal(10))
    algorithm = configure(otak.AdaptiveReliability(event), **settings)
    algorithm.run()
    return sizes, algorithm.getResult()


@pytest.mark.parametrize("workers", [16, 32])
def test_a_plain_event_takes_a_few_full_rounds(workers):
    runs = [rounds_and_result(BlockSize=workers) for _ in range(3)]
    for sizes, result in runs:
        assert_holds(result, norm.sf(4))
        assert sizes[0] == max(sizes) == workers
    assert np.mean([len(sizes) for sizes, _ in runs]) < 6


def test_the_size_that_a_user_gives_to_the_initial_design_is_kept():
    sizes, _ = rounds_and_result(BlockSize=16, InitialDesignSize=13, MaximumCallsNumber=20)
    assert sizes[0] == 13
