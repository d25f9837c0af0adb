"""Learning functions: how much a call at a point is worth, from the Kriging's mean and variance."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtr

from otak import _checks
from otak._types import Array
from otak.surrogates.posterior import standardised

_DRIFT = 4.0  # standard deviations that a mean may move by between two full passes
_REACH = 3.0  # standard deviations beyond which EFF and H are negligible


def _density(z: Array) -> Array:
    return np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi)


def robust_scale(g: Array) -> float:
    """A typical size of margins, which one outlier value does not change."""
    return float(1.4826 * np.median(np.abs(g - np.median(g))) or np.max(np.abs(g)) or 1.0)


class LearningFunction:
    """A criterion, and the threshold at which learning stops."""

    _needs_scale = False

    def __init__(self, threshold: float) -> None:
        self.setThreshold(threshold)

    def setThreshold(self, threshold: float) -> None:
        """Set the value at which learning stops."""
        self._threshold = _checks.positive("threshold", threshold)

    def getThreshold(self) -> float:
        """Return the value at which learning stops."""
        return self._threshold

    def __call__(self, mean: Any, sd: Any) -> Array:
        """Return the criterion for margins of the given means and standard deviations."""
        return self._value(np.asarray(mean, dtype=float), np.asarray(sd, dtype=float))

    def _value(self, mean: Array, sd: Array) -> Array:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._threshold:g})"


class UFunction(LearningFunction):
    r"""The U function of Echard, Gayton and Lemaire (2011).

    :math:`U = |\mu| / \sigma`. The next point has the lowest U, and learning stops when U is at
    least `threshold` on the whole population.

    Parameters
    ----------
    threshold : float, default 2

    Examples
    --------
    >>> import otak
    >>> otak.UFunction()([-1.0, 3.0], [0.5, 1.0])
    array([2., 3.])
    """

    def __init__(self, threshold: float = 2.0) -> None:
        super().__init__(threshold)

    def _value(self, mean: Array, sd: Array) -> Array:
        shape = np.broadcast_shapes(mean.shape, sd.shape)
        return np.divide(np.abs(mean), sd, out=np.full(shape, np.inf), where=sd > 0)


class _DimensionalFunction(LearningFunction):
    """A criterion in the units of the margin."""

    def __init__(self, threshold: float, raw: bool) -> None:
        super().__init__(threshold)
        self.setRaw(raw)

    def setRaw(self, raw: bool) -> None:
        """Choose the published rule, in the model's units, over the one free of units."""
        self._needs_scale = not raw

    def getRaw(self) -> bool:
        """Return whether the threshold is in the model's units."""
        return not self._needs_scale


class EFFunction(_DimensionalFunction):
    r"""The expected feasibility function of Bichon et al. (2008).

    :math:`\mathrm{EFF} = E[\max(2\sigma - |G|, 0)]` with :math:`G \sim N(\mu, \sigma^2)`. The next
    point has the highest EFF, and learning stops when it is at most `threshold`.

    Parameters
    ----------
    threshold : float, default 0.001
    raw : bool, default False
        By default the margin is divided by a robust scale of its own, so that its unit does not
        matter. With True, `threshold` is in the model's units, as published.
    """

    def __init__(self, threshold: float = 1e-3, raw: bool = False) -> None:
        super().__init__(threshold, raw)

    def _value(self, mean: Array, sd: Array) -> Array:
        z = -np.abs(standardised(mean, sd))

        def ramp(t: Array) -> Array:
            return t * ndtr(t) + _density(t)

        # The tent max(2 - |t|, 0) is a second difference of ramps.
        return sd * (ramp(z + 2) - 2 * ramp(z) + ramp(z - 2))


class HFunction(_DimensionalFunction):
    r"""The entropy function H of Lv, Lu and Wang (2015).

    With :math:`D^\pm = 2\sigma \pm \mu`,

    .. math::

        H = \left| \ln\left(\sqrt{2\pi}\sigma + \tfrac12\right)
            \left[\Phi(D^-/\sigma) - \Phi(-D^+/\sigma)\right]
            - \tfrac12 \left[D^- \phi(D^-/\sigma) + D^+ \phi(D^+/\sigma)\right] \right|,

    as printed by Lugo Rojas (2022); it is not the exact entropy integral. The next point has the
    highest H, and learning stops when it is at most `threshold`.

    Parameters
    ----------
    threshold : float, default 0.5
    raw : bool, default False
        By default the margin is divided by a robust scale of its own, so that its unit does not
        matter. With True, the margin keeps the model's units, as published.
    """

    def __init__(self, threshold: float = 0.5, raw: bool = False) -> None:
        super().__init__(threshold, raw)

    def _value(self, mean: Array, sd: Array) -> Array:
        z = np.abs(standardised(mean, sd))
        inside = ndtr(2 - z) - ndtr(-2 - z)
        edges = sd / 2 * ((2 - z) * _density(2 - z) + (2 + z) * _density(2 + z))
        return np.abs(np.log(np.sqrt(2 * np.pi) * sd + 0.5) * inside - edges)


class Criterion:
    """Any learning function as a score to maximise, with its stopping rule.

    A user's own callable gives the score, and stops by the rule of U.
    """

    def __init__(self, function: Callable[[Array, Array], Any], scale: float = 1.0) -> None:
        self._function = function
        self._scale = scale if getattr(function, "_needs_scale", False) else 1.0
        self.settled_beyond = np.inf
        """Points whose U is above this cannot be picked, nor hold up the stop."""
        if isinstance(function, LearningFunction):
            is_u = isinstance(function, UFunction)
            self.settled_beyond = _DRIFT + (function.getThreshold() if is_u else _REACH)

    def score(self, mean: Array, sd: Array) -> Array:
        values = np.asarray(self._function(mean / self._scale, sd / self._scale), dtype=float)
        if values.size != mean.size or np.isnan(values[..., sd > 0]).any():
            raise ValueError(
                "The learning function must take arrays (mean, sd) and return one score for each "
                f"point, without NaN; for {mean.size} points it returned shape {values.shape}."
            )
        values = -values if isinstance(self._function, UFunction) else values
        return np.where(sd > 0, values.ravel(), -np.inf)

    def on(self, mean: Array) -> Callable[[Array, Array], Array]:
        """The score of some rows of `mean`, at given standard deviations."""
        return lambda rows, sd: self.score(mean[rows], sd)

    def is_met(self, mean: Array, sd: Array) -> bool:
        if not isinstance(self._function, LearningFunction):
            return Criterion(UFunction()).is_met(mean, sd)
        sign = -1.0 if isinstance(self._function, UFunction) else 1.0
        best = np.max(self.score(mean, sd), initial=-np.inf)
        return bool(best <= sign * self._function.getThreshold())
