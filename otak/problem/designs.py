"""The cheap part of a design problem: its cost, its bounds and its other constraints."""

import itertools
import math
from functools import cached_property
from typing import Any

import numpy as np
import openturns as ot
from scipy.optimize import minimize

from otak._types import Array

_PER_VARIABLE, _CANDIDATES = 32, (64, 256)
_OVERSHOOT = 0.08  # of the range: candidates reach past the bounds, so that some lie on them
_MOST_REPAIRED = 32  # candidates that are moved onto the cheap constraints, if few meet them
_TOLERANCE = 1e-6  # of a cheap constraint's spread over the bounds
_LEAST_COST = 0.05  # of the spread of the costs: a cost near 0 is no scale for its own error


class Designs:
    """The designs that an ``ot.OptimizationProblem`` allows.

    A design is written in *shares*: each variable runs from 0 to 1 between its bounds, on a
    logarithmic scale if it is continuous and positive.
    """

    def __init__(self, problem: Any) -> None:
        if not isinstance(problem, ot.OptimizationProblem | ot.OptimizationProblemImplementation):
            raise TypeError(
                f"problem must be an ot.OptimizationProblem, got {type(problem).__name__}. Write "
                "ot.OptimizationProblem(cost), and give it bounds with setBounds."
            )
        self.problem = problem = ot.OptimizationProblem(problem)
        self._cost, self.sign = problem.getObjective(), 1.0 if problem.isMinimization() else -1.0
        if (outputs := self._cost.getOutputDimension()) != 1:
            raise ValueError(
                f"problem must have one cost, got {outputs}. Add them up, with weights."
            )
        self.names = tuple(self._cost.getInputDescription())
        self.dimension = len(self.names)
        kinds = np.array(list(problem.getVariablesType()) or [0] * self.dimension)
        self.is_integer = kinds != ot.OptimizationProblemImplementation.CONTINUOUS
        self.lower, self.upper = self._bounds(kinds == ot.OptimizationProblemImplementation.BINARY)
        self.is_free = ~self.is_integer & (self.lower < self.upper)
        self._is_logarithmic = self.is_free & (self.lower > 0)
        self._cheap = [
            getattr(problem, f"get{kind}Constraint")()
            if getattr(problem, f"has{kind}Constraint")()
            else None
            for kind in ("Inequality", "Equality")
        ]
        spread = self._spread()
        self._units = [np.ptp(self._values(kind, spread), axis=0) for kind in range(2)]
        self.candidates = self._allowed(spread)
        """Designs that meet the cheap constraints, all over the bounds; the middle one first."""
        self.costs = np.array([self.cost(shares) for shares in self.candidates])

    def _bounds(self, is_binary: Array) -> tuple[Array, Array]:
        if not self.problem.hasBounds():
            raise ValueError(
                "problem must have bounds, as the model is learnt between them. Write "
                "problem.setBounds(ot.Interval(lower, upper))."
            )
        bounds = self.problem.getBounds()
        low, high = np.array(bounds.getLowerBound()), np.array(bounds.getUpperBound())
        finite = np.array([list(bounds.getFiniteLowerBound()), list(bounds.getFiniteUpperBound())])
        low = np.where(self.is_integer, np.ceil(np.where(is_binary, low.clip(0), low)), low)
        high = np.where(
            self.is_integer, np.floor(np.where(is_binary, high.clip(max=1), high)), high
        )
        if (
            bad := ~(finite.all(axis=0) & np.isfinite([low, high]).all(axis=0)) | (low > high)
        ).any():
            raise ValueError(
                f"The bounds of {self.names[int(np.argmax(bad))]!r} must be finite, the lower one "
                f"first, with a whole number between them for an integer; got {bounds}."
            )
        return low, high

    def values(self, shares: Array) -> Array:
        """The design in its own units, or rows of them."""
        low, high, shares = self.lower, self.upper, np.clip(shares, 0.0, 1.0)
        ratios = np.where(self._is_logarithmic, high, 1.0) / np.where(
            self._is_logarithmic, low, 1.0
        )
        values = np.where(self._is_logarithmic, low * ratios**shares, low + shares * (high - low))
        values = np.where(shares < 1, np.minimum(values, high), high)
        return np.where(self.is_integer, np.round(values), values)

    def rounded(self, shares: Array) -> Array:
        """Within the bounds, and with whole numbers for the integers."""
        shares, steps = np.clip(shares, 0.0, 1.0), self.upper - self.lower
        whole = np.round(shares * steps) / np.where(steps > 0, steps, 1.0)
        return np.where(self.is_free, shares, whole)

    def named(self, shares: Array) -> str:
        pairs = zip(self.names, self.values(shares), strict=True)
        return ", ".join(f"{name} = {value:.6g}" for name, value in pairs)

    def cost(self, shares: Array) -> float:
        """With its sign reversed, if the problem asks for the largest."""
        if not math.isfinite(cost := self._cost(self.values(shares))[0]):
            raise ValueError(f"The cost must be finite, got {cost} at {self.named(shares)}.")
        return self.sign * cost

    def size_of(self, cost: float) -> float:
        """What a change of this `cost` is measured against."""
        spread = float(np.median(np.abs(self.costs - np.median(self.costs))))
        return max(abs(cost), _LEAST_COST * spread) or 1.0

    def _values(self, kind: int, shares: Array) -> Array:
        if (function := self._cheap[kind]) is None:
            return np.empty((len(shares), 0))
        return np.array(function(self.values(shares)))

    def inequalities(self, shares: Array) -> Array:
        """Those of one design, free of units; they are met from 0 up."""
        return self._values(0, shares[None])[0] / np.where(self._units[0] > 0, self._units[0], 1.0)

    def equalities(self, shares: Array) -> Array:
        return self._values(1, shares[None])[0] / np.where(self._units[1] > 0, self._units[1], 1.0)

    def allows(self, shares: Array) -> bool:
        gaps = np.append(self.inequalities(shares), -np.abs(self.equalities(shares)))
        return bool(np.all(gaps >= -_TOLERANCE))

    @cached_property
    def kinds(self) -> list[tuple[str, Any]]:
        """The cheap constraints that there are, each with SciPy's name for its kind."""
        both = zip(("ineq", "eq"), (self.inequalities, self.equalities), self._cheap, strict=True)
        return [(name, function) for name, function, given in both if given is not None]

    def repaired(self, shares: Array) -> Array | None:
        """The nearest design that meets the cheap constraints, if one is found."""
        if self.allows(shares := self.rounded(shares)):
            return shares
        if not self.is_free.any():
            return None

        def whole(free: Array) -> Array:
            (found := shares.copy())[self.is_free] = free
            return found

        start = shares[self.is_free]
        found = minimize(
            lambda free: np.sum((free - start) ** 2),
            start,
            method="SLSQP",
            bounds=[(0.0, 1.0)] * len(start),
            constraints=[{"type": n, "fun": lambda v, f=f: f(whole(v))} for n, f in self.kinds],
            tol=_TOLERANCE**2,
        )
        return nearest if self.allows(nearest := self.rounded(whole(found.x))) else None

    def _spread(self) -> Array:
        count = int(np.clip(_PER_VARIABLE * self.dimension, *_CANDIDATES))
        sizes = (self.upper - self.lower + 1).tolist()
        if not self.is_free.any() and math.prod(sizes) <= _CANDIDATES[1]:
            grid = np.array([*itertools.product(*(np.linspace(0, 1, round(n)) for n in sizes))])
            return self.rounded(grid[np.argsort(np.abs(grid - 0.5).sum(axis=1), kind="stable")])
        points = np.array(ot.SobolSequence(self.dimension).generate(count))
        return self.rounded(0.5 + (1 + 2 * _OVERSHOOT) * (points - 0.5))

    def _allowed(self, spread: Array) -> Array:
        allowed = np.array([self.allows(shares) for shares in spread])
        found = list(spread[allowed])
        if len(found) < _MOST_REPAIRED:
            others = map(self.repaired, spread[~allowed][:_MOST_REPAIRED])
            found += [shares for shares in others if shares is not None]
        if not found:
            raise ValueError(
                "No design within the bounds was found that meets the problem's own constraints. "
                "OpenTURNS takes an inequality to be met where it is 0 or more."
            )
        return np.array(found)[np.sort(np.unique(found, axis=0, return_index=True)[1])]

    def extremes(self) -> Array:
        """Allowed designs with variables at their bounds, and with each value of an integer."""
        middle, found = self.candidates[0], [np.zeros(self.dimension), np.ones(self.dimension)]
        for i, steps in enumerate(self.upper - self.lower):
            count = min(round(steps) + 1, _CANDIDATES[0]) if self.is_integer[i] else 2
            found += [
                np.where(np.arange(len(middle)) == i, s, middle) for s in np.linspace(0, 1, count)
            ]
        repaired = [shares for shares in map(self.repaired, found) if shares is not None]
        return np.reshape(repaired, (-1, self.dimension))
