"""A design problem of the full size: 15 variables and 20 constraints."""

import numpy as np
import openturns as ot
from scipy.optimize import brentq, minimize

from otak._types import Array
from otak.benchmark.design_case import DesignCase, gumbel
from otak.usecases.case import lognormal

_SHEARS = np.arange(15.0, 0, -1)  # these are of each storey, for a unit wind
_BOUNDS = (1.0, 8.0)  # the size of a storey lies between these
_FLOORS = np.array([15, 12, 9, 6, 3])  # whose sway is limited
_WIND = gumbel(1.0, 0.2)
_MODULUS = lognormal(1.0, 0.08)
_STRENGTH = lognormal(3.2, 0.1)
_SWAY_TARGET = 1e-3
_YIELD_TARGET = 1e-5


def _margins(*columns: Array) -> list[Array]:
    sizes, (wind, modulus, strength) = np.array(columns[:-3]), columns[-3:]
    shears = _SHEARS[:, None] * wind
    sways = np.cumsum(shears / (modulus * sizes**2), axis=0)[_FLOORS - 1]
    return [*(0.9 * _FLOORS[:, None] - sways), *(strength - shears / sizes**1.5)]


def _wind_over(resistance: ot.Distribution, probability: float) -> float:
    """The ratio of the wind to this lognormal `resistance` that is exceeded so often."""
    scores, weights = np.polynomial.hermite_e.hermegauss(40)
    mean, spread, _ = resistance.getParameter()
    values = np.exp(mean + spread * scores)[:, None]

    def excess(ratio: float) -> float:
        tails = np.ravel(_WIND.computeComplementaryCDF(ratio * values))
        return float(np.average(tails, weights=weights)) - probability

    return brentq(excess, 0.1, 10.0)


def tall_tower() -> DesignCase:
    """Each margin only depends on one ratio of random inputs, whose quantile gives the optimum."""
    soft, weak = _wind_over(_MODULUS, _SWAY_TARGET), _wind_over(_STRENGTH, _YIELD_TARGET)

    def slacks(sizes: Array) -> Array:
        return np.ravel(_margins(*np.append(sizes, [1.0, 1 / soft, 1 / weak])[:, None]))

    start, rule = np.full(len(_SHEARS), 6.0), {"type": "ineq", "fun": slacks}
    best = minimize(lambda s: s @ s, start, bounds=[_BOUNDS] * len(start), constraints=rule)
    names = [f"s{i}" for i in range(len(start))]
    return DesignCase(
        " + ".join(f"{name}^2" for name in names),
        dict.fromkeys(names, _BOUNDS),
        lambda *sizes: [*map(ot.Dirac, sizes), _WIND, _MODULUS, _STRENGTH],
        _margins,
        [_SWAY_TARGET] * len(_FLOORS) + [_YIELD_TARGET] * len(start),
        tuple(best.x),
    )
