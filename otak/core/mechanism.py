"""A region of a solver's inputs in which its responses leave their ordinary course.

It may begin at a jump, as when a joint slips, or at a hinge, as when a gap closes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from otak._storable import Storable
from otak._types import Array
from otak.core.chart import Chart
from otak.core.smooth import Smooth, SmoothLearner
from otak.inference.calibration import leave_one_out_factor
from otak.surrogates.gp.bounds import bounded
from otak.surrogates.gp.process import GaussianProcess
from otak.surrogates.pieces.borders import Border
from otak.surrogates.posterior import correlation

_FEW_CALLS = 4  # inside: with fewer, the excess is taken to be the same everywhere
# A border has no errors to calibrate it by, and can thread between the calls on its two sides.
_BORDER_WIDENING = 1.5
_CLEAR = 0.5  # of a typical excess: a call with a larger error may lie on either side
_FAINT = 0.05  # of a typical excess: a precise fit is surprised by errors that small anywhere
_FOCUSING = 3  # fits that weigh the inputs by their part in the border, since few may have any
_LEAST_WEIGHT = 0.05  # of an input in such a fit: it must be able to come back
_KEPT_WEIGHT = 0.3  # from which an input counts as kept
_FOCUS_CHARGE = 2.0  # Occam's factor for each input that is kept, in log likelihood


@dataclass(frozen=True)
class Mechanism(Storable):
    """The responses gain an `excess` where the `region` is at most 0."""

    chart: Chart
    region: GaussianProcess
    """In the coordinates of the `chart`."""
    widening: float
    excess: Smooth | Array

    @property
    def fields(self) -> int:
        return 1 + (self.excess.fields if isinstance(self.excess, Smooth) else 0)

    def at(self, inputs: Array) -> Callable[[Array], Array]:
        """What it adds to the responses at `inputs`, as a function of each field's scores there."""
        mean, sd = self.region.widened(self.chart(inputs), self.widening)
        excess = self.excess_at(inputs)
        return lambda normals: (
            (mean + sd * normals[..., 0] <= 0)[..., None] * excess(normals[..., 1:])
        )

    def holds(self, inputs: Array) -> Array:
        return self.region.mean(self.chart(inputs)) <= 0

    def excess_at(self, inputs: Array) -> Callable[[Array], Array]:
        excess = self.excess
        return excess.at(inputs) if isinstance(excess, Smooth) else lambda normals: excess

    def correlations(self, inputs: Array) -> list[Array]:
        own = self.excess.correlations(inputs) if isinstance(self.excess, Smooth) else []
        return [correlation(self.region, self.chart(inputs))[0], *own]


class MechanismLearner:
    """`way` has the errors of the first call that showed the mechanism, over the `scales`."""

    def __init__(self, chart: Chart, errors: Array, scales: Array) -> None:
        self._chart, self._scales = chart, scales
        self._way = errors / scales / np.linalg.norm(errors / scales)
        self._typical = 0.0
        self._excess = SmoothLearner(chart, np.arange(len(errors)))
        self._depth = SmoothLearner(chart, np.arange(1), powers=[1])

    def depths(self, errors: Array) -> Array:
        """How far each row of `errors` goes its way."""
        return errors / self._scales @ self._way

    def alignments(self, errors: Array) -> Array:
        return self.depths(errors) / (np.linalg.norm(errors / self._scales, axis=-1) + 1e-300)

    def is_faint(self, errors: Array) -> bool:
        """Whether these `errors` are too small beside its own to be told from ordinary ones."""
        return bool(self.depths(errors) < _FAINT * self._typical)

    def fit(
        self, inside: Array, excess: Array, outside: Array, errors: Array, beta: float
    ) -> Mechanism:
        """From the inputs of its calls with their `excess`, and the others with their `errors`."""
        depths, slack = self.depths(excess), np.abs(self.depths(errors))
        self._typical = float(np.median(depths))
        cost, found = self._jump(inside, outside[slack < _CLEAR * self._typical], beta)
        if len(inside) < _FEW_CALLS:
            return replace(
                found, excess=excess[np.argmin(np.linalg.norm(self._chart(inside), axis=1))]
            )
        found = replace(found, excess=self._smooth(self._excess, inside, excess))
        # At a hinge the excess itself falls to 0 on the border, which places that far sooner.
        hinge = self._smooth(self._depth, inside, -depths[:, None])
        variance = float(np.sum(hinge.loadings**2)) * hinge.widening**2
        process = hinge.process.restored(hinge.process.state() | {"variance": variance})
        region, price = bounded(process, hinge.chart(outside), -slack, np.ones(len(outside)))
        is_held = region.mean(hinge.chart(outside)) > -slack - _CLEAR * depths.min()
        if price < cost and is_held.all():
            region.ceiling = np.inf
            return replace(found, chart=hinge.chart, region=region, widening=1.0)
        return found

    def _smooth(self, learner: SmoothLearner, inputs: Array, values: Array) -> Smooth:
        fitted = learner.fit(inputs, values, np.zeros(len(inputs)), searches=True)
        factor = leave_one_out_factor(fitted.held_out()[1], len(self._chart.columns))
        return replace(fitted, widening=factor)

    def _jump(self, inside: Array, outside: Array, beta: float) -> tuple[float, Mechanism]:
        """The border that the sides of the calls support best, after minus its log evidence."""
        inputs, signs = (
            np.vstack([inside, outside]),
            np.repeat([-1.0, 1.0], [len(inside), len(outside)]),
        )
        nearest = np.linalg.norm(self._chart(inside), axis=1).min()
        distance = max(min(nearest, beta), 1.0)

        def fitted(chart: Chart) -> tuple[float, Mechanism]:
            points = np.vstack([np.zeros(len(chart.columns)), chart(inputs)])
            border = Border.best(points, None, signs, distance)
            region = border.region(points, None, signs, 1.0)
            region.ceiling = np.inf  # a normal tail among the likely inputs would outweigh all else
            return border.cost, Mechanism(chart, region, _BORDER_WIDENING, np.empty(0))

        cost, best = min(map(fitted, self._chart.variants()), key=lambda pair: pair[0])
        focused = best
        for _ in range(_FOCUSING):
            slopes = (
                np.abs(focused.region.coefficients[1:])
                / focused.chart.spreads
                * self._chart.spreads
            )
            weights = np.maximum(slopes / (np.sqrt(np.mean(slopes**2)) or 1.0), _LEAST_WEIGHT)
            own, focused = fitted(replace(best.chart, spreads=self._chart.spreads / weights))
            own += _FOCUS_CHARGE * np.sum(weights > _KEPT_WEIGHT)
            if own < cost:
                cost, best = own, focused
        return cost, best
