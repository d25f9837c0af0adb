"""One input against its normal score."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import openturns as ot
from scipy.special import ndtr, ndtri

from otak._types import Array

TINY = 1e-300
EDGE = 1e-15
"""A probability held in a double cannot come closer to 1."""
LEAST_REACH = 4.5
"""A map that goes wrong within this many standard deviations is of no use for rare events."""
SLACK = 0.01
"""The error on a normal score that a check forgives; the maps that pass are mostly exact."""

_PROBES = np.linspace(-7.5, 7.5, 61)
_KNOT_ERROR = 1e-5  # a cell is halved if a line across it is this far off the normal score
_KNOT_GAP = 0.1  # it is also halved if the score changes by more than this across it
_MOST_KNOTS = 20_000  # the halving ends at so many knots
_HALVINGS = 36  # of a grid of knots: a millionth of a cell at worst
_MOST_PYTHON_POINTS = 5000  # beyond, as in the samples of a result, the knots are cheaper
_SCAN = np.linspace(-6.3, 6.3, 127)  # beyond, many of OpenTURNS's quantiles are noisy
_KINK = 0.25  # of the logarithm of a quantile's slope, along the scan; Laplace's peak makes 0.16


def family(law: ot.Distribution) -> str:
    """The name of the class of a law; OpenTURNS has no wrapper for those written in Python."""
    kind = law.getImplementation()
    return kind.getClassName() if hasattr(kind, "getClassName") else "PythonDistribution"


def normal_score(below: Array, above: Array) -> Array:
    """From the probabilities on both sides, of which the smaller has kept its digits."""
    return ndtri(np.clip(np.minimum(below, above), 0.0, 0.5)) * np.where(below < above, 1, -1)


def inverse(score: Callable[[Array], Array], z: Array, grid: Array) -> Array:
    """The least values whose `score` reaches `z`, by bisection along an uneven `grid`."""
    nodes, low, high = np.arange(len(grid)), np.zeros(len(z)), np.full(len(z), len(grid) - 1.0)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        past = score(np.interp(middle, nodes, grid)) >= z
        low, high = np.where(past, low, middle), np.where(past, middle, high)
    return np.interp(high, nodes, grid)


def knots(score: Callable[[Array], Array], x: Array, error: float) -> tuple[Array, Array]:
    """Scores and values, `x` among them, between which a straight line is good to `error`.

    It is the values that are halved, so no line crosses a gap of the law or skips a hump.
    """
    x = np.unique(x)
    z = score(x)
    cells = np.arange(len(x) - 1)
    while len(cells) and len(x) < _MOST_KNOTS:
        middle = (x[cells] + x[cells + 1]) / 2
        found = score(middle)
        low, high = z[cells], z[cells + 1]
        noise = 100 * EDGE / ndtr(-np.abs(found))
        coarse = (np.abs(found - (low + high) / 2) > error + noise) | (
            high - low > _KNOT_GAP + noise
        )
        coarse &= (x[cells] < middle) & (middle < x[cells + 1])
        x, z = np.insert(x, cells + 1, middle), np.insert(z, cells + 1, found)
        cells = np.add.outer((cells + np.arange(len(cells)))[coarse], [0, 1]).ravel()
    return np.maximum.accumulate(z), x


class Continuous:
    """A marginal read through its quantiles; through its CDF, if those disagree with it."""

    def __init__(self, law: ot.Distribution) -> None:
        self.law, self._family, support = law, family(law), law.getRange()
        self._low, self._high = support.getLowerBound()[0], support.getUpperBound()[0]
        self._bounded = (support.getFiniteLowerBound()[0], support.getFiniteUpperBound()[0])
        self._is_exact = self._family in ("Normal", "LogNormal")
        self._parameter = list(law.getParameter()) if self._is_exact else []
        self._is_python, self._inverted = self._family == "PythonDistribution", False
        self.reach = np.inf if self._is_exact else self._reach()
        """How far out the map agrees with the CDF, in standard deviations."""
        if self.reach < LEAST_REACH:
            self._inverted = True
            self.reach = self._reach()

    def _reach(self) -> float:
        try:
            x = self.to_physical(_PROBES)
        except (RuntimeError, TypeError, ValueError):
            if self._inverted:
                raise
            return 0.0
        # An atom, or a bound, stands for all the scores between its two sides.
        step = 1e-10 * (np.ptp(x[np.abs(_PROBES) <= 1]) or np.ptp(x)) + 4 * np.spacing(np.abs(x))
        right = (self._score(x - step) < _PROBES + SLACK) & (
            self._score(x + step) > _PROBES - SLACK
        )
        return float(np.abs(_PROBES[~right]).min(initial=8.0) - (_PROBES[1] - _PROBES[0]))

    def to_physical(self, z: Array) -> Array:
        # OpenTURNS's quantiles stick at its numerical range, 7.65 standard deviations out.
        if self._family == "Normal":
            return self._parameter[0] + self._parameter[1] * z
        if self._family == "LogNormal":
            return self._parameter[2] + np.exp(self._parameter[0] + self._parameter[1] * z)
        if self._is_python and len(z) > _MOST_PYTHON_POINTS:
            x = self.tabulated(z)
        else:
            x = self._inverse(z) if self._inverted else self._quantiles(z)
        x = np.where(np.isfinite(x), x, np.where(z > 0, self._high, self._low))
        low = np.nextafter(self._low, self._high) if self._bounded[0] else -np.inf
        high = np.nextafter(self._high, self._low) if self._bounded[1] else np.inf
        return np.clip(x, low, high)

    def _quantiles(self, z: Array) -> Array:
        x, least = np.empty(len(z)), EDGE if self._is_python else TINY
        for upper in (False, True):
            side = (z > 0) == upper
            if side.any():
                tail = np.maximum(
                    ndtr(-np.abs(z[side])), least
                ).tolist()  # far quicker than an array
                x[side] = np.ravel(self.law.computeQuantile(tail, upper))
        return x

    def _inverse(self, z: Array) -> Array:
        scores, x = self._knots
        return inverse(self._score, np.clip(z, scores[0], scores[-1]), x)

    def _score(self, x: Array) -> Array:
        below = np.ravel(self.law.computeCDF(ot.Sample(x[:, None])))
        above = 1 - below
        upper = below > 0.5
        if upper.any():
            above[upper] = np.ravel(self.law.computeComplementaryCDF(ot.Sample(x[upper, None])))
        return normal_score(*(np.where(tail <= 0, EDGE, tail) for tail in (below, above)))

    def to_standard(self, x: Array) -> Array:
        if self._family == "Normal":
            return (x - self._parameter[0]) / self._parameter[1]
        if self._family == "LogNormal":
            logarithm = np.log(np.where(x > self._parameter[2], x - self._parameter[2], np.nan))
            return (logarithm - self._parameter[0]) / self._parameter[1]
        outside = (self._bounded[0] & (x < self._low)) | (self._bounded[1] & (x > self._high))
        many = self._is_python and len(x) > _MOST_PYTHON_POINTS
        z = np.interp(x, *self._knots[::-1]) if many else self._score(x)
        return np.where(outside, np.nan, z)

    @cached_property
    def _knots(self) -> tuple[Array, Array]:
        start = np.empty(0) if self._inverted else self.to_physical(_PROBES)
        return knots(self._score, np.append(start, [self._low, self._high]), _KNOT_ERROR)

    @cached_property
    def is_rough(self) -> bool:
        """Whether a gap, a hump or an atom would make a smooth model rough in the score."""
        x = self.to_physical(_SCAN[np.abs(_SCAN) <= self.reach])
        steps = np.diff(x)
        floor = 1e-6 * (np.ptp(np.quantile(x, [0.3, 0.7])) or np.ptp(x) or 1.0)
        return bool(np.any(np.diff(np.log(np.abs(steps) + floor), 2) > _KINK))

    def tabulated(self, z: Array) -> Array:
        """`to_physical`, fast."""
        return np.interp(z, *self._knots)


class Discrete:
    """A discrete marginal: an atom owns a slice of the normal line, and sits at its median."""

    def __init__(self, law: ot.Distribution) -> None:
        self.law, atoms = law, np.unique(np.ravel(law.getSupport()))
        mass = np.ravel(law.computePDF(ot.Sample(atoms[:, None])))
        self.atoms, mass = atoms[mass > 0], mass[mass > 0]
        below = np.cumsum(mass) - mass
        above = np.cumsum(mass[::-1])[::-1] - mass
        self._edges = normal_score(below + mass, above)[:-1]
        self._centres = normal_score(below + mass / 2, above + mass / 2)
        lost = abs(mass.sum() - 1) - len(mass) * 10 * EDGE  # more than rounding explains
        self.reach = float(-ndtri(np.clip(lost, 0.0, 0.5)))
        steps = np.diff(self.atoms)
        self.is_rough = len(steps) > 1 and not np.allclose(steps, steps[0], atol=0.0)

    def to_physical(self, z: Array) -> Array:
        return self.atoms[np.searchsorted(self._edges, z)]

    tabulated = to_physical

    def to_standard(self, x: Array) -> Array:
        nearest = np.searchsorted((self.atoms[1:] + self.atoms[:-1]) / 2, x)
        on_atom = np.isclose(x, self.atoms[nearest], rtol=1e-5, atol=0.0)
        return np.where(on_atom, self._centres[nearest], np.nan)

    def canonical(self, z: Array) -> Array:
        return self._centres[np.searchsorted(self._edges, z)]


Marginal = Continuous | Discrete
