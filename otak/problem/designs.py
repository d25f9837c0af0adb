"""The cheap part of a design problem: its cost, its bounds and its other constraints."""

import contextlib
import itertools
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import openturns as ot
from scipy.linalg import qr
from scipy.optimize import minimize

from otak._types import Array

_MOST_VARIABLES = 50  # the search takes a time that grows faster than their square
_PER_VARIABLE = 32  # candidate designs
_CANDIDATES = (64, 256)  # the fewest and the most of them
_OVERSHOOT = 0.08  # of the range: candidates reach past the bounds, so that some lie on them
_MOST_REPAIRED = 32  # candidates that are moved onto the cheap constraints, if few meet them
_MORE_DRAWN = 64  # times the candidates, if few meet them: no repair moves an integer
_REPAIRS = 4  # each starts with the scales where the last one ended
_REPAIR_ITERATIONS = 30  # of the optimiser, in one repair
_TOLERANCE = 1e-10  # share of a range by which a design may lie past a cheap constraint: rounding
_PRECISION = _TOLERANCE / 100  # of a repair
_NUDGE = 1e-7  # share of a range, for the slope of a cheap function
_PARALLEL = 1e-4  # an angle, far over the error of those slopes: such equalities are the same
_HUGE = 1e100  # a cheap constraint that overflows must still have a square
_LEAST_COST = 0.05  # of the other designs' costs: a cost near 0 is no scale for its own error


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
        if self.dimension > _MOST_VARIABLES:
            raise ValueError(
                f"problem has {self.dimension} design variables, and otak takes {_MOST_VARIABLES} "
                "at most. Give members that are alike one size, or size each part on its own."
            )
        kinds = np.array(list(problem.getVariablesType()) or [0] * self.dimension)
        self.is_integer = kinds != ot.OptimizationProblemImplementation.CONTINUOUS
        self.lower, self.upper = self._bounds(kinds == ot.OptimizationProblemImplementation.BINARY)
        self.is_free = ~self.is_integer & (self.lower < self.upper)
        self._is_logarithmic = self.is_free & (self.lower > 0)
        self._cheap = [
            getattr(problem, f"get{kind}Constraint")()
            for kind in ("Inequality", "Equality")
            if getattr(problem, f"has{kind}Constraint")()
        ]
        count = sum(function.getOutputDimension() for function in self._cheap)
        first = self._cheap[0].getOutputDimension() if problem.hasInequalityConstraint() else 0
        self.is_equality = np.arange(count) >= first
        """For each of the cheap constraints."""
        self.candidates = self._allowed(self._spread())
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
        return max(abs(cost), self._least_size) or 1.0

    @cached_property
    def cost_spread(self) -> float:
        return float(np.median(np.abs(self.costs - np.median(self.costs))))

    @cached_property
    def _least_size(self) -> float:
        """Costs of one sign may span decades, so their spread says nothing of the cheapest."""
        if self.costs.min() < 0 < self.costs.max() or not self.costs.any():
            return _LEAST_COST * self.cost_spread
        return _LEAST_COST * float(np.abs(self.costs[self.costs != 0]).min())

    def cheap(self, shares: Array) -> Array:
        """For rows of designs, the inequalities, which are met from 0 up; then the equalities."""
        values = [np.array(function(self.values(shares))) for function in self._cheap]
        found = np.hstack([np.empty((len(shares), 0)), *values])
        return np.clip(np.nan_to_num(found, nan=-np.inf), -_HUGE, _HUGE)

    def _nudged(self, shares: Array) -> tuple[Array, Array]:
        """A row for each variable, which moves it a little or to its next value; and each step."""
        steps = np.where(self.is_free, _NUDGE, 1 / np.maximum(self.upper - self.lower, 1.0))
        steps = np.where(shares > 0.5, -steps, steps)
        return shares + np.diag(steps), steps

    def _around(self, shares: Array) -> tuple[Array, Array, Array]:
        """The cheap constraints at a design, their slopes by its sizes, and how steep each is.

        Their values elsewhere are no scale, as they may be larger by any factor.
        """
        moved, steps = self._nudged(shares)
        values = self.cheap(np.vstack([shares, moved]))
        changes = values[1:] - values[0]
        slopes = (changes / steps[:, None])[self.is_free]
        # One that only reads integers has their least step, which a large switch does not spoil.
        least = np.where(changes != 0, np.abs(changes), np.inf).min(axis=0)
        steepness = np.linalg.norm(slopes, axis=0)
        return values[0], slopes, np.where(steepness > 0, steepness, np.nan_to_num(least, posinf=0))

    def units(self, shares: Array) -> Array:
        """Of the cheap constraints, for a search that starts from this design."""
        values, _, steepness = self._around(shares)
        return np.where((units := np.hypot(values, steepness)) > 0, units, 1.0)

    def allows(self, shares: Array) -> bool:
        if not self._cheap:
            return True
        values = self.cheap(shares[None])[0]
        misses = np.where(self.is_equality, np.abs(values), -values)
        return bool(misses.max() <= 0 or np.all(misses <= _TOLERANCE * self._around(shares)[2]))

    def conditions(self, shares: Array, whole: Callable[[Array], Array]) -> list[dict[str, Any]]:
        """The cheap constraints for SLSQP near a design, on variables that `whole` makes one.

        It fails on an equality that follows from the others, or that no size moves. The inverse
        sine leaves a constraint as it is near its limit, and tames its growth far from there.
        """
        if not self._cheap:
            return []
        units, (_, slopes, steepness) = self.units(shares), self._around(shares)
        equalities = np.flatnonzero(self.is_equality & slopes.any(axis=0))
        if len(equalities):
            normals = slopes[:, equalities] / steepness[equalities]
            triangle, order = qr(normals, mode="r", pivoting=True)
            equalities = equalities[order[: np.sum(np.abs(triangle.diagonal()) > _PARALLEL)]]

        def scaled(v: Array) -> Array:
            return np.arcsinh(self.cheap(whole(v)[None])[0] / units)

        return [
            {"type": "ineq", "fun": lambda v: scaled(v)[~self.is_equality] + _PRECISION},
            {"type": "eq", "fun": lambda v: scaled(v)[equalities]},
        ]

    def repaired(self, shares: Array) -> Array | None:
        """The nearest design that meets the cheap constraints, if one is found."""
        shares = self.rounded(shares)
        for _ in range(_REPAIRS if self.is_free.any() else 0):
            if self.allows(shares):
                return shares
            if np.array_equal(nearer := self._projected(shares), shares):
                return None
            shares = nearer
        return shares if self.allows(shares) else None

    def _projected(self, shares: Array) -> Array:
        def whole(free: Array) -> Array:
            (found := shares.copy())[self.is_free] = free
            return found

        start = shares[self.is_free]
        found = minimize(
            lambda free: np.sum((free - start) ** 2) / 2,
            start,
            jac=lambda free: free - start,
            method="SLSQP",
            bounds=[(0.0, 1.0)] * len(start),
            constraints=self.conditions(shares, whole),
            options={"ftol": _PRECISION, "maxiter": _REPAIR_ITERATIONS},
        )
        return self.rounded(whole(found.x)) if np.isfinite(found.x).all() else shares

    @cached_property
    def stepped(self) -> str:
        """A size that only changes the cost or a cheap constraint by steps, if there is one."""

        def figures(rows: Array) -> Array:
            return np.column_stack([self._cost(self.values(rows)), self.cheap(rows)])

        here = self.candidates[: _CANDIDATES[0]]
        for axis in np.flatnonzero(self.is_free).tolist():
            (far := here.copy())[:, axis] = np.roll(here[:, axis], 1)
            rows = np.vstack([here, far])
            # A step that lies just on a bound, or half way, would pass for a slope.
            rows[:, axis] = np.abs(rows[:, axis] - 10 * _NUDGE)
            # Away from the designs that are allowed, a formula may have no value.
            with contextlib.suppress(RuntimeError, TypeError):
                values = figures(rows)
                has_slope = figures(np.array([self._nudged(r)[0][axis] for r in rows])) != values
                changes = ~np.isclose(
                    values[: len(here)], values[len(here) :], rtol=_NUDGE, atol=0.0
                )
                if np.any(changes.any(axis=0) & ~has_slope.any(axis=0)):
                    return str(self.names[axis])
        return ""

    def _spread(self, factor: int = 1) -> Array:
        count = factor * int(np.clip(_PER_VARIABLE * self.dimension, *_CANDIDATES))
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
        if len(found) < _MOST_REPAIRED and self.is_integer.any():
            found += itertools.islice(filter(self.allows, self._spread(_MORE_DRAWN)), len(spread))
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
