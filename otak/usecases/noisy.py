"""Stochastic models: two calls at one point differ. Their noise follows OpenTURNS's seed."""

from collections.abc import Callable

import numpy as np
import openturns as ot

from otak._types import Array
from otak.usecases.case import UseCase, independent, lognormal, margin_case, standard


def _stochastic(
    distribution: ot.Distribution, rows: Callable[[ot.Sample], Array], output: str
) -> ot.Function:
    model = ot.PythonFunction(distribution.getDimension(), 1, func_sample=rows)
    model.setInputDescription(distribution.getDescription())
    model.setOutputDescription([output])
    return model


def _noisy_bowl(points: ot.Sample) -> Array:
    u, noise = np.array(points), np.array(ot.Normal().getSample(len(points)))
    return 3.3 - u[:, :1] - 0.05 * np.sum(u[:, 1:] ** 2, axis=1, keepdims=True) + 0.2 * noise


def noisyBowl() -> UseCase:
    """``3.3 - u1 - 0.05 (u2^2 + u3^2) + 0.2 z``, where z is a new standard normal at each call.

    Run it with ``setStochasticModel(True)``. Without the noise, the probability is 7.3514e-4.
    """
    law = standard(3)
    return margin_case(
        "noisy bowl", law, _stochastic(law, _noisy_bowl, "g"), 9.0539e-4, "quadrature"
    )


def _storm_margin(points: ot.Sample) -> Array:
    strength, height, factor = np.array(points).T
    peak = np.ravel(ot.GumbelMuSigma(1.0, 0.05).getDistribution().getSample(len(points)))
    return (strength - factor * height**2 * peak)[:, None]


def stormLoad() -> UseCase:
    """A strength, less the largest load of a storm, which the model draws anew at each call.

    The load is a factor times the square of the wave height, times a Gumbel variable of mean 1 and
    standard deviation 0.05. So its noise is skewed, and grows with the waves. Run it with
    ``setStochasticModel(True)``.
    """
    law = independent(
        strength=lognormal(250.0, 0.1), height=lognormal(10.0, 0.12), factor=lognormal(1.0, 0.1)
    )
    return margin_case(
        "storm load", law, _stochastic(law, _storm_margin, "g"), 4.9095e-4, "quadrature"
    )
