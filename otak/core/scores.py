"""How far out a solver's inputs lie under one law, whatever formula stands before the solver."""

import numpy as np

from otak._types import Array
from otak.core.chart import Chart
from otak.core.limit_state import LimitState

_USUAL_POINTS = 2000  # they give an input's spread to 2 %
_NODES = np.linspace(-9.0, 9.0, 73)  # standard deviations, at which quantiles are tabulated
_STEP = 3.0  # standard deviations: long enough to move a discrete input
_BASES = 4  # points at which slopes are taken: a product has none at the origin
_TURNS = 5  # towards an input's steepest slope, which turns if one of its parts is bounded
_TURNING_STEP = 0.3  # standard deviations
_MOST_TURNED = 20  # inputs that each mix several axes: more are a field, which is nearly linear
_RIDGE = 0.05  # on the scores' correlations, so that calls off a thin law have a finite radius


class Scores:
    """The normal score of each of the solver's inputs. They are about ``u @ directions.T``.

    An input that the law fixes has a direction of 0, and the coordinate of the `chart`.
    """

    def __init__(self, limit_state: LimitState, called: Array, rng: np.random.Generator) -> None:
        self._sent, dimension = limit_state.sent_at, limit_state.dimension
        usual = self._sent(rng.standard_normal((_USUAL_POINTS, dimension)))
        usual = usual[np.isfinite(usual).all(axis=1)]
        bases = np.vstack([np.zeros(dimension), rng.normal(size=(_BASES - 1, dimension)) / _STEP])
        steps = _STEP * np.eye(dimension)
        rises = np.nan_to_num([self._sent(u + steps) - self._sent(u - steps) for u in bases])
        slopes = rises.mean(axis=0).T
        directions = _units(slopes)
        turns = _TURNS * (np.sum(np.count_nonzero(directions, axis=1) > 1) <= _MOST_TURNED)
        tables = np.array([self._quantiles(i, way, turns) for i, way in enumerate(directions)])
        lowest = np.where(np.median(usual, axis=0) > 0, tables.min(axis=1), tables.max(axis=1))
        self.chart = Chart.of(np.vstack([usual, tables.T[np.abs(_NODES) == _STEP]]), lowest, called)
        self.directions, self._tables = directions[self.chart.columns], tables[self.chart.columns]
        sweep, space = limit_state.problem.sweep, limit_state.problem.space
        along = self.directions[:, sweep.axis(space)] if sweep else 0 * self.directions[:, 0]
        self.is_swept = np.isclose(np.abs(along), 1.0)
        """The inputs that only follow the swept one. They have the coordinate of the chart too."""
        self._tables[self.is_swept] = np.nan
        self.axes = np.any(rises != 0, axis=(0, 2))
        """Those of the standard space that reach the solver."""
        self.rank = min(int(self.axes.sum()), int(slopes.any(axis=1).sum()))
        correlations = self.directions @ self.directions.T
        fixed = np.diagonal(correlations) == 0
        precision = np.linalg.inv(correlations + np.diag(fixed + _RIDGE)) * (1 + _RIDGE)
        self._whitening = np.linalg.cholesky(precision)

    def _quantiles(self, column: int, way: Array, turns: int) -> Array:
        """An input's extremes on spheres, which are its quantiles to first order, as in FORM."""
        u, steps = np.outer(_NODES, way), _TURNING_STEP * np.eye(len(way))[way != 0]
        for _ in range(turns if len(steps) > 1 else 0):
            moved = self._sent((u[:, None] + np.vstack([steps, -steps])).reshape(-1, len(way)))
            ahead, behind = np.split(moved[:, column].reshape(len(u), -1), 2, axis=1)
            slopes = np.nan_to_num(ahead - behind) @ steps
            u = np.abs(_NODES)[:, None] * _units(u + _NODES[:, None] * _units(slopes))
        values = self._sent(u)[:, column]
        return np.maximum.accumulate(values) if turns and len(steps) > 1 else values

    def __call__(self, inputs: Array) -> Array:
        scores = self.chart(inputs)
        for i, (column, table) in enumerate(zip(self.chart.columns, self._tables, strict=True)):
            if table[-1] > table[0] and np.all(np.diff(table) >= 0):
                # A level of a discrete input stands at the middle of its step.
                values, steps = np.unique(table, return_inverse=True)
                places = np.bincount(steps, _NODES) / np.bincount(steps)
                scores[:, i] = np.interp(inputs[:, column], values, places)
        return scores

    def of_points(self, u: Array) -> Array:
        return self(self._sent(u))

    def whitened(self, scores: Array) -> Array:
        """Coordinates in which the law is about standard normal."""
        return scores @ self._whitening


def _units(rows: Array) -> Array:
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(lengths > 0, lengths, 1.0)
