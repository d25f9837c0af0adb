"""Where the next Gaussian of a mixture goes (Persoons et al., 2022, section 2.3)."""

import numpy as np
from scipy.special import log_ndtr

from otak._geometry import farthest
from otak._types import Array
from otak.sampling.designs import directions
from otak.sampling.mixture import density_ratio
from otak.surrogates.posterior import Posterior

_FARTHEST_RADIUS = 9.0
_CANDIDATES = 1500  # so many points are drawn
_BEST = 100  # so many of them are kept, the likeliest to fail
_STARTS = 12  # so many of those, far apart, are slid to a design point
_CONTOURS = (-1.5, 0.0, 1.5, 4.0)  # in standard deviations: the peak lies between two of them
_DAMPINGS = (0.5, 1.0, 0.5, 0.5, 0.5, 1.0)  # full steps alone cycle on a curved limit state
_STEP = 0.01  # this is the step of a finite difference
_STAIR = 1.0  # a longer one gets over a discrete input's steps
_ON_THE_BORDER = 0.05  # standard deviations: a slide ends on either side of it
_NEGLECT = np.log(4.0)  # a mode that brings this much more variance goes before Eq. 17's
_HEAVY = np.log(50.0)  # a larger weight is too large
_SMALL_SHARE = np.log(0.002)  # a mode with less of the probability is too small to count


def log_chance(mean: Array, sd: Array) -> Array:
    """The logarithm of the probability of failure under the surrogate."""
    return log_ndtr(np.clip(-mean / np.maximum(sd, 1e-100), -1e6, 1e6))


def _slide(surrogate: Posterior, u: Array, contours: Array, step: float) -> Array:
    """The iterates of Hasofer and Lind towards the nearest points of ``mean = contour * sd``."""
    count, dimension = u.shape
    shifts, path = np.vstack([np.zeros(dimension), step * np.eye(dimension)]), []
    for damping in _DAMPINGS:
        mean, sd = surrogate.predict((u[:, None] + shifts).reshape(-1, dimension))
        values = mean.reshape(count, -1) - contours[:, None] * sd.reshape(count, -1)
        slope = (values[:, 1:] - values[:, :1]) / step
        norm = np.maximum(np.linalg.norm(slope, axis=1, keepdims=True), 1e-100)
        reach = (np.sum(slope * u, axis=1, keepdims=True) - values[:, :1]) / norm
        u = u + damping * (np.clip(reach, -_FARTHEST_RADIUS, _FARTHEST_RADIUS) * slope / norm - u)
        path.append(u)
    return np.vstack(path)


class CentreSearch:
    """Candidates all over the standard space, with the best slid to the peaks of failure density.

    The points `known` are candidates too. Eq. 17 reads the sign of the mean where any fails, and
    keeps returning to the highest peak. If `fair`, the chance of failure stands in for that sign,
    and a neglected mode comes first.
    """

    def __init__(
        self,
        surrogate: Posterior,
        known: Array,
        rng: np.random.Generator,
        fair: bool,
        has_steps: bool,
    ) -> None:
        radii = rng.uniform(0, _FARTHEST_RADIUS, (_CANDIDATES, 1))
        u = np.vstack([known, radii * directions(_CANDIDATES, known.shape[1], rng)])
        mean, sd = surrogate.predict(u)
        best = np.argsort(0.5 * np.sum(u**2, axis=1) - log_chance(mean, sd))[:_BEST]
        starts = u[best[farthest(u[best], u[:0], _STARTS)]]
        starts = np.vstack([starts, u[best[:2]]])
        contours = np.repeat(_CONTOURS, len(starts))
        slid = _slide(
            surrogate,
            np.tile(starts, (len(_CONTOURS), 1)),
            contours,
            _STAIR if has_steps else _STEP,
        )
        self.u = np.vstack([u, slid])
        mean, sd = np.hstack([[mean, sd], surrogate.predict(slid)])
        self._chance, self.fair = log_chance(mean, sd), fair
        failed = mean <= _ON_THE_BORDER * sd
        if not fair and failed.any():
            self._chance = np.where(failed, 0.0, -np.inf)
        self._radius = np.linalg.norm(self.u, axis=1)
        self._mass = self._chance + log_ndtr(-self._radius)
        self.peak_mass = float(np.exp(self._mass.max()))
        """FORM's estimate for the heaviest mode."""

    def next_centre(self, centres: Array, probability: float) -> tuple[Array, bool]:
        """The best centre, and whether some mass lies out of the reach of `centres`."""
        log_probability = np.log(max(probability, self.peak_mass / 100, 1e-300))
        normal = -0.5 * self._radius**2
        wanted = self._chance + normal - log_probability
        present = np.log(density_ratio(self.u, centres)) + normal
        top = max(wanted.max(), present.max())
        gain = (len(centres) + 1) * np.exp(wanted - top) - np.exp(present - top)  # Eq. 17
        best = int(np.argmax(gain))
        # The integrand of Eq. 13.
        variance = np.where(self._mass > log_probability + _SMALL_SHARE, 2 * wanted - present, -1e9)
        if self.fair and variance.max() > variance[best] + _NEGLECT:
            best = int(np.argmax(variance))
        return self.u[best], self.fair and bool(
            np.any((variance > -1e9) & (wanted - present > _HEAVY))
        )
