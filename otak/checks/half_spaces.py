"""Hidden modes as half-spaces ``a . u > beta``, each of which one safe call inside refutes.

With every input at plus or minus ``beta + 1``, a call lies in a given one with a chance of over
a fifth, whatever the number of inputs. On a sphere, that chance fades as inputs are added.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from otak._types import Array
from otak.sampling.designs import directions

PUSH = 1.0  # standard deviations beyond the modes, on each input: farther out, solvers diverge
_OBLIQUE_NORMALS = 1100  # so many modes in any direction give the power of a search to about 0.5 %
_AKIN_NORMALS = 300  # so many more are akin to the known modes
# Where a hidden mode is expected. These are a judgement, which only sets the order of the calls and
# the meaning of their power.
_ODDS = {
    "one input": 0.2,
    "any mix": 0.55,
    "akin to a known mode": 0.15,
    "a known mode reversed": 0.1,
}
_CANDIDATES = 100  # of each kind
_SHORT_OF_MODE = (0.3, 0.8)  # of a known mode's distance, beyond which a candidate is not pushed
_GENTLE = 0.7  # of the push, for a model whose known modes bend round to the extreme points
_CURVED = 0.7  # this share of the oblique modes is curved
_MOST_BEND = 0.15  # it gives a radius of curvature of 3.3 at the least
_SPARE_WORTH = 0.1  # of what a call must otherwise refute, if its worker would stand idle
_JUST_BEYOND = 0.2  # beta: one normal at a time, for the gaps between modes in few inputs
# A band starts within these standard deviations of the reliability index.
_BAND_STARTS = (-1.2, 0.0)
_BAND_WIDTHS = (0.5, 1.5)  # its width, in standard deviations, lies between these


@dataclass(frozen=True)
class HiddenModes:
    """The unit `normals` of possible modes at the distance `beta`, and the `odds` of each.

    A mode recedes by the square of a point's product with its row of `bends`. It fails between
    the two distances in its row of `spans`.
    """

    normals: Array
    bends: Array
    odds: Array
    spans: Array
    beta: float

    @classmethod
    def draw(
        cls, known: Array, beta: float, curved: bool, rng: np.random.Generator
    ) -> "HiddenModes":
        """Given the centres of the `known` modes."""
        dimension = known.shape[1]
        oblique = directions(_OBLIQUE_NORMALS, dimension, rng)
        axes, modes = np.vstack([np.eye(dimension), -np.eye(dimension)]), _units(known)
        akin = oblique[: _AKIN_NORMALS if len(modes) else 0]
        akin = _units(akin + np.resize(modes, akin.shape))
        groups = axes, oblique, akin, -modes
        sizes, normals = np.array([len(group) for group in groups]), np.vstack(groups)
        odds = np.repeat(list(_ODDS.values()) / np.maximum(sizes, 1), sizes)
        bends = np.zeros_like(normals)
        if curved and dimension > 1:
            rows = slice(sizes[0], sizes[0] + int(_CURVED * len(oblique)))
            bends[rows] = directions(len(normals[rows]), dimension, rng)
            bends -= normals * np.sum(bends * normals, axis=1, keepdims=True)
            sizes = np.sqrt(rng.uniform(0, _MOST_BEND, (len(normals[rows]), 1)))
            bends[rows] = sizes * _units(bends[rows])
        return cls(normals, bends, odds / odds.sum(), np.tile([beta, np.inf], (len(odds), 1)), beta)

    def as_bands(self, rng: np.random.Generator) -> "HiddenModes":
        """With safe ground beyond each. A band starts nearer, to be as likely."""
        if not len(self.odds):
            return self
        low, high = np.transpose([_BAND_STARTS, _BAND_WIDTHS])
        spans = self.beta + rng.uniform(low, high, self.spans.shape).cumsum(axis=1)
        return replace(self, spans=spans, beta=float(spans.mean()) - _JUST_BEYOND)

    def only(self, kept: Array) -> "HiddenModes":
        return HiddenModes(
            self.normals[kept], self.bends[kept], self.odds[kept], self.spans[kept], self.beta
        )

    def _depths(self, u: Array) -> Array:
        """For each point and each mode, the distance up to which that mode would hold it."""
        return u @ self.normals.T - (u @ self.bends.T) ** 2

    def _hold(self, u: Array) -> Array:
        depths = self._depths(u)
        return (self.spans[:, 0] < depths) & (depths < self.spans[:, 1])

    def left_by(self, safe: Array) -> "HiddenModes":
        """Those that the `safe` points do not refute."""
        return self.only(self._hold(safe).sum(axis=0) == 0)

    def unrefuted_mass(self, safe: Array, negligible: float) -> float:
        """The probability of the largest half-space left open, bar `negligible` odds."""
        reach = np.max(self._depths(safe), axis=0, initial=0.0)
        order = np.argsort(reach)
        rank = np.searchsorted(np.cumsum(self.odds[order]), negligible)
        return float(ndtr(-reach[order[rank]])) if rank < len(order) else 0.0

    def candidates(self, known: Array, safe: Array, push: float, rng: np.random.Generator) -> Array:
        """Extreme points, kept out of the `known` modes; some are opposite to `safe` ones."""
        aimed = self.normals[rng.choice(len(self.odds), _CANDIDATES, p=self.odds / self.odds.sum())]
        signs = np.sign(np.vstack([aimed, -safe[-_CANDIDATES:]]))
        u = push * np.where(signs == 0, rng.choice([-1.0, 1.0], signs.shape), signs)
        shares = rng.uniform(*_SHORT_OF_MODE, len(u))
        for normal in 2 * list(_units(known)):
            limit = shares * np.max(known @ normal)
            u = np.clip(u - np.outer(np.maximum(u @ normal - limit, 0.0), normal), -push, push)
        return np.vstack([u, _GENTLE * u, (self.beta + _JUST_BEYOND) * aimed])

    def best(
        self,
        candidates: Array,
        chances: Array,
        count: int,
        excess: float,
        worth: float,
        has_spare: bool = False,
    ) -> Array:
        """Those that refute the most odds, by their `chances` of being safe.

        They end once they have refuted the `excess`, or with one that refutes less than `worth`.
        If a round `has_spare` workers, half of them go on: each fit opens a few modes again, which
        would take a round of their own.
        """
        inside, odds = self._hold(candidates), self.odds
        chosen: list[int] = []
        while len(chosen) < count:
            gains = inside @ odds
            row = int(np.argmax(chances * gains))
            if has_spare and chosen and (excess <= 0 or gains[row] < worth):
                count, excess, worth = (count + len(chosen)) // 2, 1.0, _SPARE_WORTH * worth
                has_spare = False
                continue
            if excess <= 0 or not chances[row] or gains[row] < worth:
                break
            chosen.append(row)
            odds, excess = odds * ~inside[row], excess - gains[row]
        return candidates[chosen]


def _units(points: Array) -> Array:
    lengths = np.linalg.norm(points, axis=1, keepdims=True)
    return (points / np.maximum(lengths, 1e-300))[lengths[:, 0] > 0]
