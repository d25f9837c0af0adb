"""The calls of one model that the surrogates learn from."""

from collections.abc import Callable, Collection, Hashable
from itertools import compress

import numpy as np
import openturns as ot

from otak._geometry import farthest
from otak._types import Array
from otak.evaluation.calling import MOST_SHOWN
from otak.evaluation.corruption import corrupt
from otak.evaluation.crash_region import CrashRegion, outliers
from otak.evaluation.dataset import Dataset
from otak.evaluation.gradients import are_refuted, in_standard_space
from otak.evaluation.lattice import lattice_step
from otak.evaluation.ledger import Call, Key, Ledger
from otak.learning.functions import robust_scale
from otak.problem.problem import Component, Problem

MOST_AT_ONCE = 1000  # more calls than this, if they come at once, are too many for the surrogate
KEPT_OF_MANY = 500  # it then learns from so many, those that matter the most
_SPREAD_SHARE = 0.2  # of those kept: they hold the far field
_GRADIENTS_TRIED = 3  # calls: if most have no gradient by then, the method must do without
_TIE_SHIFT = 1e-3  # of a typical margin: enough to give a lone tie its side


class Observations:
    """Standard points `u` with their outputs `y`, and the `bad` ones that have no usable output.

    Of too many, those are kept that lie near the limits of the problem in `focus` on their outputs.
    """

    def __init__(
        self,
        problem: Problem,
        model: int,
        standard: Callable[[list[Call]], Array],
        focus: Callable[[Array], Problem],
    ) -> None:
        self._problem, self._model, self._standard, self._focus = problem, model, standard, focus
        self._read = 0
        self._failed: list[Call] = []
        self._calls: list[Call] = []
        self.u = self.bad = self._u = np.empty((0, problem.space.dimension))
        self.x = np.empty((0, problem.space.physical_dimension))
        self.y = self._y = np.empty((0, problem.models[model].getOutputDimension()))
        self._kept: list[Call] = []
        self._gradients: dict[Call, Array] = {}
        self.outliers = 0
        self.suspects: list[Call] = []
        """The calls that are left out because those just beside them refute their output."""
        self.echoes = 0
        """The replicates that are left out because none differs."""
        self._datasets: dict[Hashable, Dataset] = {}
        self._crash_region: CrashRegion | None = None

    def update(
        self, ledger: Ledger, optional: Collection[Key], is_stochastic: bool
    ) -> "Observations":
        """Take in the new calls. Failures and outliers mark a region, unless `optional`."""
        new = [call for call in ledger.after(self._read) if call.model == self._model]
        if new:
            self._take([call for call in new if call.y is not None])
            self._failed = [c for c in self._failed + new if c.failed and ledger.find(c) is c]
            outlier = self._outliers(self._y)
            if outlier.sum() > self.outliers:
                ot.Log.Warn(
                    f"otak: the output {_largest(self._y[outlier][-1])} lies far beyond all the "
                    "others, and is treated as a failed call."
                )
            own = (c for c in self._problem.components if c.model == self._model)
            margins = (read.margin_of(self._y) for read in own)
            suspect = np.any([corrupt(self._u, g, is_stochastic) for g in margins], axis=0)
            echo = _echoes(self._u, self._y) if is_stochastic else np.zeros_like(outlier)
            kept = ~(outlier | suspect | echo)
            self.outliers, self.echoes = int(outlier.sum()), int(echo.sum())
            self.suspects = list(compress(self._calls, suspect & ~outlier))
            self.u, self.y, self._datasets = self._u[kept], self._y[kept], {}
            self._kept = list(compress(self._calls, kept))
            self.x = np.reshape([call.x for call in self._kept], (-1, self.x.shape[1]))
            lost = self._failed + [self._calls[row] for row in np.flatnonzero(outlier)]
            bad = self._standard(
                [call for call in lost if not any(k in optional for k in call.keys)]
            )
            self.bad, self._crash_region = bad[np.isfinite(bad).all(axis=1)], None
        self._read = len(ledger.calls)
        return self

    def slopes(self, read: Component) -> Array | None:
        """The gradients of a component's margin, right or wrong; None if they keep failing."""
        for call, u in zip(self._kept, self.u, strict=True):
            if call not in self._gradients:
                known = self._problem.space, u, call.gradient, self.y.shape[1]
                self._gradients[call] = in_standard_space(*known)
        rows = [read.sign * self._gradients[call][:, read.output] for call in self._kept]
        slopes = np.reshape(rows, self.u.shape)
        is_asked = [call.gradient is not None for call in self._kept]
        failures = np.isnan(slopes[is_asked][:_GRADIENTS_TRIED, 0]).sum()
        return None if 2 * failures > _GRADIENTS_TRIED else slopes

    def dataset(self, problem: Problem, component: int, with_slopes: bool = False) -> Dataset:
        """Of a component of this model, with `untied` margins; it is read many times a step."""
        read = problem.components[component]
        if (key := (component, read, problem.limits, with_slopes)) not in self._datasets:
            g = untied(read.margin_of(self.y), problem, component)
            slopes = self.slopes(read) if with_slopes else None
            held = problem.held or ()
            if slopes is not None and are_refuted(self.u, read.margin_of(self.y), slopes, held):
                slopes = None
            self._datasets[key] = Dataset(read, self.x, self.y, self.u, g, slopes)
        return self._datasets[key]

    @property
    def crash_region(self) -> CrashRegion | None:
        if self._crash_region is None and len(self.bad) and len(self.u):
            space = self._problem.space
            self._crash_region = CrashRegion(
                self.u, self.bad, space.canonical if space.has_atoms else None
            )
        return self._crash_region

    def _take(self, calls: list[Call]) -> None:
        u, y = self._standard(calls), np.reshape([c.y for c in calls], (-1, self._y.shape[1]))
        rows = np.flatnonzero(np.isfinite(u).all(axis=1))
        if len(rows) > MOST_AT_ONCE:
            ot.Log.Warn(
                f"otak: {len(rows)} calls are too many for the surrogate, which learns from the "
                f"{KEPT_OF_MANY} that matter the most."
            )
            rows = rows[self._that_matter(u[rows], y[rows])]
        self._calls += [calls[row] for row in rows]
        self._u, self._y = np.vstack([self._u, u[rows]]), np.vstack([self._y, y[rows]])

    def _outliers(self, y: Array) -> Array:
        own = [c for c in self._problem.components if c.model == self._model]
        margins = [read.margin_of(y) for read in own]
        for envelope in (read.envelope for read in own if read.envelope):
            margins.append(np.abs(envelope.margins(y)).max(axis=1))  # on the safe side too
        return np.any([outliers(g) for g in margins], axis=0)

    def _that_matter(self, u: Array, y: Array) -> Array:
        """A fifth spread over all the points; the rest spread along each side of each limit."""
        chosen, pools = farthest(u, u[:0], int(_SPREAD_SHARE * KEPT_OF_MANY)), []
        problem = self._focus(y)
        for limit in problem.limits:
            read = problem.components[limit.component]
            if read.model == self._model:
                gap = read.margin_of(y) - limit.offset
                for side in (np.flatnonzero(gap <= 0), np.flatnonzero(gap > 0)):
                    pools.append(side[np.argsort(np.abs(gap[side]))[:KEPT_OF_MANY]])
        pool = np.setdiff1d(np.concatenate(pools), chosen)
        return np.append(chosen, pool[farthest(u[pool], u[chosen], KEPT_OF_MANY - len(chosen))])


def _echoes(u: Array, y: Array) -> Array:
    """The replicates, if none differs: a cache would make the noise look like a shape."""
    firsts = np.unique(u, axis=0, return_index=True)[1]
    calls, values = (len(np.unique(table, axis=0)) for table in (np.hstack([u, y]), y))
    # Counts may agree by chance.
    return ~np.isin(np.arange(len(u)), firsts) & (2 * values > len(firsts) == calls)


def _largest(y: Array) -> list[float]:
    return y[np.sort(np.argsort(-np.abs(y))[:MOST_SHOWN])].tolist()


def untied(g: Array, problem: Problem, component: int) -> Array:
    """Margins moved so that each limit lies midway between the outputs that fail it and not.

    Rounded outputs all move alike, and stay as smooth as they were. No margin is left on a limit,
    which a surrogate could not hold exactly.
    """
    shifts = {}
    for limit in (limit for limit in problem.limits if limit.component == component):
        gaps = limit.sign * (g - limit.offset)
        if step := lattice_step(gaps):
            nearest = gaps[np.argmin(np.abs(gaps))]
            phase = (nearest / step + _TIE_SHIFT) % 1 - _TIE_SHIFT
            tied = abs(phase) < _TIE_SHIFT
            shift = step * ((0.5 if limit.strict else -0.5) if tied else 0.5 - phase)
            # Where outputs are rounded twice, the calls know better which side they are on.
            fails = gaps < 0 if limit.strict else gaps <= 0
            if np.array_equal(gaps + shift <= 0, fails):
                shifts[limit.offset] = limit.sign * shift
                continue
        if ties := np.sum(gaps == 0):
            step = np.min(np.diff(np.unique(g)), initial=robust_scale(g))
            size = step / 2 if ties > 1 else min(step / 2, _TIE_SHIFT * robust_scale(g))
            shifts[limit.offset] = limit.sign * (size if limit.strict else -size)
    if not shifts:
        return g
    return g + np.interp(g, sorted(shifts), [shifts[offset] for offset in sorted(shifts)])
