"""Multiple importance sampling from unit Gaussians."""

from collections.abc import Sequence

import numpy as np

from otak._types import Array
from otak.sampling.population import Population

_LARGEST_EXPONENT = 700.0


def density_ratio(u: Array, centres: Array) -> Array:
    """The sum of the unit Gaussian densities at `centres`, over the standard normal density.

    Each term is formed as a logarithm, so no density is ever small enough to underflow.
    """
    ratio, offsets = np.empty(len(u)), 0.5 * np.sum(centres**2, axis=1, keepdims=True)
    block = max(32_768 // len(centres), 64)
    for start in range(0, len(u), block):
        exponents = centres @ u[start : start + block].T
        exponents -= offsets
        np.clip(exponents, -_LARGEST_EXPONENT, _LARGEST_EXPONENT, out=exponents)
        ratio[start : start + block] = np.exp(exponents, out=exponents).sum(axis=0)
    return ratio


class Mixture:
    """A population with `draws` points around each centre, weighted as one sample of the mixture.

    The seed, the centres and `draws` define it: it can be drawn again instead of being stored.
    """

    def __init__(
        self, seed: Sequence[int], centres: Array, draws: int, most: float = np.inf
    ) -> None:
        self.centres, self.draws = centres[:0], draws
        self._seed, self._most = seed, most
        self._points: list[Array] = []
        self._ratios: list[Array] = []
        for centre in centres:
            self.add(centre)

    def __len__(self) -> int:
        return self.draws * len(self.centres)

    def add(self, centre: Array) -> None:
        """Draw around `centre`; earlier points only need the new term.

        Beyond `most` points, every term gives up the same share of its own.
        """
        if len(self) + self.draws > self._most:
            self.draws = max(int(0.75 * self._most / (len(self.centres) + 1)), 1)
            for i in range(len(self.centres)):
                self._points[i] = self._points[i][: self.draws].copy()
                self._ratios[i] = self._ratios[i][: self.draws].copy()
        for points, ratio in zip(self._points, self._ratios, strict=True):
            ratio += density_ratio(points, centre[None])
        rng = np.random.default_rng([*self._seed, 2, len(self.centres)])
        self.centres = np.vstack([self.centres, centre])
        self._points.append(centre + rng.standard_normal((self.draws, len(centre))))
        self._ratios.append(density_ratio(self._points[-1], self.centres))

    def population(self, most: int | None = None) -> Population:
        """All the points, or about `most` of them: the same number from each term."""
        draws = self.draws if most is None else min(max(most // len(self.centres), 1), self.draws)
        u = np.concatenate([points[:draws] for points in self._points])
        ratios = np.concatenate([ratio[:draws] for ratio in self._ratios])
        return Population(u, 1.0 / (draws * ratios), len(u))
