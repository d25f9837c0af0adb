"""A margin that is the least, or the largest, of a few smooth pieces."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from otak._geometry import slopes
from otak._types import Array
from otak.evaluation.dataset import Dataset
from otak.problem.problem import Component, Gate, joined
from otak.surrogates.gp.process import GaussianProcess
from otak.surrogates.kriging import Kriging, KrigingLearner
from otak.surrogates.posterior import Finding, Posterior, correlation, equivalent_sd, standardised

# Lengths are in standard deviations of the inputs.
_LEAST_REACH = 0.3  # a shorter step from a call would only tell of a solver's noise
_SHIFTS = np.append(0.0, np.geomspace(0.01, 6.0, 25))  # of candidates, down a piece's slope
_SLOPE_STEP = 0.5  # wide enough to get over the steps of a discrete input
_ANCHORS = 12  # the latest calls of a piece, towards which candidates are moved
_SHARES = (0.1, 0.2, 0.35, 0.5, 0.7, 0.85, 0.95)  # of the way to each of those
_INSIDE = 0.2  # a call just inside the border of a jump also gives the value there
_ANY_CALL = 0.03  # the worth of any call that shows a piece, as it helps to choose its form
_EXPLAINED = 1e-3  # the share of the variance under which a candidate has nothing left to tell
_CAUTION = 3  # the power of the chance to show a piece, which a piece of few calls overstates


class Region(GaussianProcess):
    """A process of which only signs are known. Its border is at 0, whatever the margin's limit."""

    def warp(self, g: Array) -> Array:
        return np.zeros_like(g, dtype=float)

    def residuals(self) -> list[Array | None]:
        return [None]


class Piecewise(Posterior):
    """The least of the `smooth` processes if `sign` is 1, the largest if it is -1.

    A piece that has one of `regions` begins at a jump: it only counts where ``sign * region <= 0``.
    `labels` give the piece of each call of the `design`; -1 if it lies deep in another's mode.
    """

    has_kinks = True

    def __init__(
        self,
        smooth: Sequence[Posterior],
        regions: Sequence[Posterior | None],
        sign: float,
        design: tuple[Array, Array],
        labels: Array,
    ) -> None:
        self.smooth, self.regions, self.sign = smooth, regions, sign
        self.design, self.labels, self.values = design, labels, design[1]

    @property
    def parts(self) -> list[Posterior]:
        return [*self.smooth, *(region for region in self.regions if region is not None)]

    def with_parts(self, parts: Sequence[Posterior]) -> "Piecewise":
        borders = iter(parts[len(self.smooth) :])
        regions = [region and next(borders) for region in self.regions]
        return type(self)(parts[: len(self.smooth)], regions, self.sign, self.design, self.labels)

    def part_of(self, rows: Array) -> Array:
        return self.labels[rows]

    def gate(self, first: int, fails_below: bool) -> Gate | int:
        union = (self.sign > 0) == fails_below
        members: list[Gate | int] = []
        borders = iter(range(first + len(self.smooth), first + len(self.parts)))
        for index, region in enumerate(self.regions, first):
            if region is None:
                members.append(index)
            elif self._only_fails(index - first):  # its border alone decides
                members.append(next(borders))
            else:
                members.append(Gate(not union, (index, next(borders))))
        return joined(union, members)

    def _only_fails(self, label: int) -> bool:
        """Whether all the calls of a piece have crossed the limit."""
        return bool(np.all(self.sign * self.values[self.labels == label] <= 0))

    def _lacks_slope(self, label: int) -> bool:
        return bool(np.sum(self.labels == label) <= self.design[0].shape[1])

    def _rows(self, values: Sequence[Array]) -> Array:
        """Times `sign`, each piece's margin from one array for each part; infinite outside."""
        borders, rows = iter(values[len(self.smooth) :]), []
        for label, (process, region) in enumerate(zip(self.smooth, self.regions, strict=True)):
            row = self.sign * process.unwarp(values[label])
            rows.append(row)
            if region is not None:
                if self._only_fails(label):
                    np.minimum(row, np.max(self.sign * self.values[self.labels == label]), out=row)
                row[self.sign * next(borders) > 0] = np.inf
        return np.array(rows)

    @property
    def splits_noise(self) -> bool:
        """Whether a piece is not the lowest at most of its own calls: it is a tail of the noise."""
        lowest = self._rows([part.mean(self.design[0]) for part in self.parts]).argmin(axis=0)
        labels = range(len(self.smooth))
        return any(np.mean(lowest[self.labels == label] == label) <= 0.5 for label in labels)

    def combine(self, values: Sequence[Array]) -> Array:
        return self.sign * self._rows(values).min(axis=0)

    def mean(self, u: Array) -> Array:
        return self.combine([part.mean(u) for part in self.parts])

    def noise_at(self, u: Array, mean: Array, z: Array, draw: int = 0) -> Array:
        means = [part.mean(u) for part in self.parts]
        pairs = zip(self.parts, means, strict=True)
        return self.combine([m + part.noise_at(u, m, z, draw) for part, m in pairs]) - mean

    def predict(self, u: Array) -> tuple[Array, Array]:
        means, sds = zip(*(part.predict(u) for part in self.parts), strict=True)
        scores = [mean / np.maximum(sd, 1e-150) for mean, sd in zip(means, sds, strict=True)]
        mean, score = self.combine(means), Gate(True, (self.gate(0, True),)).margin(scores)
        return mean, equivalent_sd(mean, score)

    def leave_one_out(self) -> tuple[Array, Array]:
        mean, sd = self.values.copy(), np.zeros(len(self.values))
        for label, process in enumerate(self.smooth):
            own = self.labels == label  # its calls come after the points that stand in for bounds
            centre, spread = (v[-own.sum() :] for v in process.leave_one_out())
            mean[own] = process.unwarp(centre)
            sd[own] = (process.unwarp(centre + spread) - process.unwarp(centre - spread)) / 2
        return mean, sd

    def residuals(self) -> list[Array | None]:
        return [part.residuals()[0] for part in self.parts]

    def surprises(self, new: Dataset) -> Array:
        """A call is taken to belong to the piece that it surprises the least."""
        return np.min([process.surprises(new) for process in self.smooth], axis=0)

    def candidates(self, part: int, point: Array, others: Callable[[], Array]) -> Array:
        """Where another piece is lower, a call only tells that this one lies above it.

        So a better place may lie down the piece's slope, or on the way to a call that has shown it.
        """
        process, is_border = self.parts[part], part >= len(self.smooth)
        label = self.regions.index(process) if is_border else part
        slope = slopes(process.mean, point[None], _SLOPE_STEP)[0]
        downhill = -np.outer(_SHIFTS, slope / (np.linalg.norm(slope) or 1.0))
        shown = self.design[0][self.labels == label][-_ANCHORS:]
        towards = [point + share * (shown - point) for share in _SHARES]
        if is_border:  # a call tells the most where either side is as likely
            u = np.vstack([point + np.sign(process.mean(point[None])) * downhill, *towards])
            chances = np.exp(-2 * (self.sign * standardised(*process.predict(u)) + _INSIDE) ** 2)
        else:
            u = np.vstack([point + self.sign * downhill, *towards])
            u = np.vstack([point, self._within_reach(label, u)])
            # Once the form is known, a call that only settles the sign there is worth as much.
            bound = 0.0 if self._lacks_slope(label) else _ANY_CALL
            chances = np.append(bound, self._chance_to_show(label, u[1:]) ** _CAUTION)
        links, sd = correlation(process, u)
        news = np.where(sd**2 > _EXPLAINED * sd[0] ** 2, 1.0, _ANY_CALL)
        return u[np.argsort(-(links[0] ** 2 + _ANY_CALL) * chances * news, kind="stable")]

    def _within_reach(self, label: int, u: Array) -> Array:
        """For a piece that lacks a slope, `u` drawn nearer to its calls after each miss."""
        rows = np.flatnonzero(self.labels == label)
        own, misses = self.design[0][rows], len(self.labels) - 1 - rows[-1]
        if not self._lacks_slope(label):
            return u
        last = cdist(own[-1:], np.vstack([own[:-1], 0 * own[:1]])).min()
        reach = max(last * 0.5 ** (misses - 1), _LEAST_REACH)
        gaps = cdist(u, own)
        anchors, shares = own[gaps.argmin(axis=1)], reach / np.maximum(gaps.min(axis=1), reach)
        return anchors + shares[:, None] * (u - anchors)

    def _chance_to_show(self, label: int, u: Array) -> Array:
        """The probability that a call gives the value of this piece.

        It is lowered near the calls of other pieces, or a wrong prediction would be tried again.
        """
        gaps, own = cdist(u, self.design[0], "sqeuclidean"), self.labels == label
        near = np.minimum(gaps[:, ~own].min(axis=1) / (gaps[:, own].min(axis=1) + 1e-300), 1.0)
        rows = self._rows([part.mean(u) for part in self.parts])
        if self.regions[label] is not None:
            return near * np.isfinite(rows[label])
        lowest = np.delete(rows, label, axis=0).min(axis=0, initial=np.inf)
        mean, sd = self.smooth[label].predict(u)
        others = self.smooth[label].warp(self.sign * np.clip(lowest, None, 1e100))
        return np.sqrt(near) * ndtr(self.sign * (others - mean) / np.maximum(sd, 1e-150))

    @property
    def is_sequential(self) -> bool:
        return any(map(self._lacks_slope, range(len(self.smooth))))

    def mode_hints(self) -> list[tuple[Array, Posterior | None]]:
        """Of each piece, its likeliest call past the limit, or else its nearest to the limit."""
        u, gaps = self.design[0], np.maximum(self.sign * self.values, 0.0)
        order = np.lexsort((np.linalg.norm(u, axis=1), gaps))
        return [
            (u[order[self.labels[order] == label][0]], process if self.sign > 0 else None)
            for label, process in enumerate(self.smooth)
        ]

    def finding_at(self, point: Array) -> Finding:
        label = int(self.labels[np.argmin(cdist(self.design[0], point[None]))])
        only_fails = self.sign > 0 and label >= 0 and self._only_fails(label)
        return Finding(label < 0, self._lacks_slope(label), only_fails)

    def advice(self, component: Component) -> str:
        return (
            f"The output {component.name} has kinks or jumps, like the "
            f"{'least' if self.sign * component.sign > 0 else 'largest'} of {len(self.smooth)} "
            "smooth outputs. If the model can return those apart, give them to a system event: "
            "that takes fewer calls, and no output hides another."
        )

    def kriging(self) -> GaussianProcess:
        return KrigingLearner(Kriging(), self.design[0].shape[1]).fit(*self.design)
