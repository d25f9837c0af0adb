"""OpenTURNS's subset simulation on a cheap function of the standard space."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import openturns as ot

from otak._types import Array
from otak.sampling.particles import SMALLEST_PROBABILITY


def subset_sample(
    margin: Callable[[Array], Array],
    level: float,
    dimension: int,
    size: int,
    conditional: float,
    rng: np.random.Generator,
) -> tuple[Array, float]:
    """Normal points given ``margin <= level``, and that probability, from `size` points a step.

    There are none if a plateau or a vanishing probability is in the way.
    """
    # OpenTURNS is biased if a block holds more points than there are chains.
    blocks = math.ceil(1 / conditional)
    most = blocks * (2 + math.log(SMALLEST_PROBABILITY) / math.log(conditional))
    calls, raised = 0, []

    def rows(u: Any) -> Array:
        nonlocal calls
        calls += 1
        try:
            return margin(np.asarray(u))[:, None]
        except BaseException as error:  # OpenTURNS would turn even Ctrl-C into a RuntimeError
            raised.append(error)
            return np.zeros((len(u), 1))

    function = ot.PythonFunction(dimension, 1, func_sample=rows)
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(dimension)))
    subset = ot.SubsetSampling(ot.ThresholdEvent(output, ot.LessOrEqual(), level), 2.0, conditional)
    subset.setMaximumOuterSampling(blocks)
    subset.setBlockSize(size // blocks)
    subset.setKeepSample(True)
    subset.setMinimumProbability(SMALLEST_PROBABILITY)
    subset.setStopCallback(lambda: bool(raised) or calls > most)
    state = ot.RandomGenerator.GetState()
    try:
        ot.RandomGenerator.SetSeed(int(rng.integers(2**31)))
        subset.run()
    except TypeError:
        pass  # its variance is NaN when a whole step lies under the level; the sample is sound
    except RuntimeError:
        return np.empty((0, dimension)), 0.0
    finally:
        ot.RandomGenerator.SetState(state)
        if raised:
            raise raised[0]
    masses = subset.getProbabilityEstimatePerStep()
    last = len(masses) - 1
    inside = np.ravel(subset.getOutputSample(last)) <= level
    return np.array(subset.getInputSample(last))[inside], min(masses[last], 1.0)
