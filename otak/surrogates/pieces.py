"""A margin that is the least, or the largest, of a few smooth pieces."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from otak._types import Array
from otak.problem.problem import Gate, joined
from otak.surrogates.gaussian_process import GaussianProcess
from otak.surrogates.kriging import Kriging, KrigingFit
from otak.surrogates.surrogate import Surrogate

_LEAST_REACH = 0.3  # standard deviations: a shorter step would only tell of a solver's noise


class Region(GaussianProcess):
    """A process of which only signs are known. Its border is at 0, whatever the margin's limit."""

    signs_only = True

    @property
    def is_flexible(self) -> bool:
        return True

    def warp(self, g: Array) -> Array:
        return np.zeros_like(g, dtype=float)


class Piecewise(Surrogate):
    """The least of the `smooth` processes if `sign` is 1, the largest if it is -1.

    One that has an entry in `regions` is a cliff: it only counts where ``sign * region <= 0``.
    `labels` give the piece of each call of the `design`; -1 if it lies deep in another's mode.
    """

    def __init__(
        self,
        smooth: Sequence[GaussianProcess],
        regions: Sequence[Region | None],
        sign: float,
        design: tuple[Array, Array],
        labels: Array,
    ) -> None:
        self.smooth, self.regions, self.sign = smooth, regions, sign
        self.design, self.labels, self.values = design, labels, design[1]

    @property
    def parts(self) -> list[GaussianProcess]:
        return [*self.smooth, *(region for region in self.regions if region is not None)]

    @property
    def is_flexible(self) -> bool:
        """A piece that only shows where it fails may hide another, just outside its border."""
        return any(self.is_sheer(label) for label in range(len(self.smooth)))

    def gate(self, first: int, fails_below: bool) -> Gate | int:
        union = (self.sign > 0) == fails_below
        members: list[Gate | int] = []
        borders = iter(range(first + len(self.smooth), first + len(self.parts)))
        for index, region in enumerate(self.regions, first):
            if region is None:
                members.append(index)
            elif self.is_sheer(index - first):
                members.append(next(borders))
            else:
                members.append(Gate(not union, (index, next(borders))))
        return joined(union, members)

    def is_sheer(self, label: int) -> bool:
        """Whether a piece has always crossed the limit: a cliff's values then decide nothing."""
        return bool(np.all(self.sign * self.values[self.labels == label] <= 0))

    def _rows(self, values: Sequence[Array]) -> Array:
        """Times `sign`, each piece's margin from one array for each part; infinite outside."""
        borders, rows = iter(values[len(self.smooth) :]), []
        for label, (process, region) in enumerate(zip(self.smooth, self.regions, strict=True)):
            rows.append(row := self.sign * process.unwarp(values[label]))
            if region is not None:
                if self.is_sheer(label):
                    np.minimum(row, np.max(self.sign * self.values[self.labels == label]), out=row)
                row[self.sign * next(borders) > 0] = np.inf
        return np.array(rows)

    def combine(self, values: Sequence[Array]) -> Array:
        return self.sign * self._rows(values).min(axis=0)

    def mean(self, u: Array) -> Array:
        return self.combine([part.mean(u) for part in self.parts])

    def predict(self, u: Array) -> tuple[Array, Array]:
        """The deviation is the one that gives the right chance of failure."""
        means, sds = zip(*(part.predict(u) for part in self.parts), strict=True)
        scores = [mean / np.maximum(sd, 1e-150) for mean, sd in zip(means, sds, strict=True)]
        mean, score = self.combine(means), Gate(True, (self.gate(0, True),)).margin(scores)
        return mean, np.abs(mean) / np.maximum(np.abs(score), 1e-9)

    def label_of(self, part: GaussianProcess) -> int:
        """Of the piece that a smooth process, or a region, belongs to."""
        pairs = enumerate(zip(self.smooth, self.regions, strict=True))
        return next(label for label, parts in pairs if any(part is own for own in parts))

    def is_young(self, label: int) -> bool:
        """Whether a piece has too few calls to fix a plane."""
        return bool(np.sum(self.labels == label) <= self.design[0].shape[1])

    def leads(self) -> Iterator[tuple[Array, GaussianProcess]]:
        """Each piece, with its likeliest call past the limit, or else its nearest to that."""
        u, radii, gaps = (
            self.design[0],
            np.linalg.norm(self.design[0], axis=1),
            self.sign * self.values,
        )
        for label, process in enumerate(self.smooth):
            rows = np.flatnonzero(self.labels == label)
            yield u[rows[np.lexsort((radii[rows], np.maximum(gaps[rows], 0.0)))[0]]], process

    def label_at(self, point: Array) -> int:
        """That of the nearest call."""
        return int(self.labels[np.argmin(cdist(self.design[0], point[None]))])

    def is_young_at(self, point: Array) -> bool:
        return self.is_young(self.label_at(point))

    def within_reach(self, label: int, u: Array) -> Array:
        """The points `u`, drawn towards the calls of a young piece that has stopped showing."""
        rows = np.flatnonzero(self.labels == label)
        own, misses = self.design[0][rows], len(self.labels) - 1 - rows[-1]
        if not self.is_young(label):
            return u
        last = cdist(own[-1:], np.vstack([own[:-1], 0 * own[:1]])).min()
        reach = max(last * 0.5 ** (misses - 1), _LEAST_REACH)
        gaps = cdist(u, own)
        anchors, shares = own[gaps.argmin(axis=1)], reach / np.maximum(gaps.min(axis=1), reach)
        return anchors + shares[:, None] * (u - anchors)

    def chance_to_show(self, label: int, u: Array) -> Array:
        """The probability that a call gives the value of this piece.

        Its own view is tempered by the nearest calls, or a wrong one would be asked again.
        """
        gaps, own = cdist(u, self.design[0], "sqeuclidean"), self.labels == label
        near = np.minimum(gaps[:, ~own].min(axis=1) / (gaps[:, own].min(axis=1) + 1e-300), 1.0)
        rows = self._rows([part.mean(u) for part in self.parts])
        if self.regions[label] is not None:
            return near * np.isfinite(rows[label])
        others = self.sign * np.clip(
            np.delete(rows, label, axis=0).min(axis=0, initial=np.inf), None, 1e100
        )
        mean, sd = self.smooth[label].predict(u)
        return np.sqrt(near) * ndtr(
            self.sign * (self.smooth[label].warp(others) - mean) / np.maximum(sd, 1e-150)
        )

    def leave_one_out(self) -> tuple[Array, Array]:
        mean, sd = self.values.copy(), np.zeros(len(self.values))
        for label, process in enumerate(self.smooth):
            centre, spread = (v[process.bounds :] for v in process.leave_one_out())
            own = self.labels == label
            mean[own] = process.unwarp(centre)
            sd[own] = (process.unwarp(centre + spread) - process.unwarp(centre - spread)) / 2
        return mean, sd

    def plain(self) -> GaussianProcess:
        return KrigingFit(Kriging(), self.design[0].shape[1])(*self.design)
