import os

import numpy as np
import openturns as ot
from scipy.stats import chi2, norm

import otak

METHODS = [
    method
    for name in otak.__all__
    if hasattr(method := getattr(otak, name), "setJournal")
    and name not in ("AdaptiveDesign", "AdaptiveFragility", "AdaptiveLifetime", "AdaptiveQuantile")
]
"""Those that estimate one probability."""
SEED = int(os.environ.get("OTAK_TEST_SEED", "0"))
"""Every seed of the suite starts from this one."""


def set_seed():
    ot.RandomGenerator.SetSeed(SEED)


def generator(stream=0):
    return np.random.default_rng([SEED, stream])


def bent(a, b):
    return 2 - a + 0.3 * np.sin(2 * b)


NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(80)
TRUTH = np.average(norm.sf(bent(0, NODES)), weights=WEIGHTS)


class Counted:
    """A model of rows that logs the points that it is called at."""

    def __init__(self, formula, dimension=2, outputs=1):
        self.points = []

        def rows(x):
            x = np.array(x)
            self.points.extend(x)
            return np.reshape(formula(*x.T), (outputs, -1)).T

        self.function = ot.PythonFunction(dimension, outputs, func_sample=rows)


def make_event(model, inputs=2, operator=None, threshold=0.0):
    """`model` may be a formula of u1, u2..., and `inputs` a number of standard normals."""
    inputs = ot.Normal(inputs) if isinstance(inputs, int) else inputs
    if isinstance(model, str):
        model = ot.SymbolicFunction([f"u{i + 1}" for i in range(inputs.getDimension())], [model])
    output = ot.CompositeRandomVector(model, ot.RandomVector(inputs))
    return ot.ThresholdEvent(output, operator or ot.LessOrEqual(), threshold)


def configure(algorithm, **settings):
    for name, value in settings.items():
        getattr(algorithm, f"set{name}")(value)
    return algorithm


def solve(method, event, **settings):
    """``solve(otak.AKMCS, event, PopulationSize=1000)`` returns the result."""
    algorithm = configure(method(event), **settings)
    algorithm.run()
    if (result := algorithm.getResult()).getHasConverged() and not settings.get("AsPublished"):
        assert_agrees(result)
    return result


def assert_agrees(result):
    """The surrogate puts each paid call on its own side, unless that is a near tie or far out."""
    problem, estimate = result._record.problem, result._record.estimate
    suspects = set(map(tuple, result.getSuspectInputSample()))
    for index, surrogate in enumerate(estimate.surrogates):
        x, y = np.array(result.getInputSample(index)), np.array(result.getOutputSample(index))
        if not len(x):
            continue
        read, u = problem.components[index], problem.space.to_standard(x)
        g = read.margin_of(y) if read.envelope else read.margin(y[:, 0])
        mean, sd = surrogate.predict(u := np.nan_to_num(u, nan=99.0))
        # Of hundreds of noisy calls, some lie far out in the tail.
        noise = max(part.noise * (3 if part.noise_law else 1) for part in surrogate.parts)
        wrong = ((mean <= 0) != (g <= 0)) & (np.abs(mean) > 3 * (sd + noise))
        wrong &= (np.abs(g) > 0.1 * np.median(np.abs(g))) & (
            np.abs(g) < 1e13 * np.median(np.abs(g))
        )
        wrong &= np.sum(u**2, axis=1) < chi2.isf(1e-7, u.shape[1])
        assert set(map(tuple, x[wrong])) <= suspects


def assert_holds(result, truth):
    """Converged, and within four of its own standard deviations: 1 false alarm in 16000.

    One run cannot show that an interval is too narrow: `test_errors_are_as_small_as_claimed` does.
    """
    assert result.getHasConverged(), result.getStatusMessage()
    # The loosest that a test asks for is verify(30), at 11 %.
    assert result.getCoefficientOfVariation() < 0.15, "a wide interval would hold anything"
    assert abs(result.getProbabilityEstimate() - truth) <= 4 * result.getStandardDeviation()
