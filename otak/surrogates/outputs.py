"""Gaussian processes of many outputs, read as the worst of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from otak._pauses import checkpoint
from otak._types import Array
from otak.problem.envelope import WIDTH
from otak.surrogates.forms import WarpedProcess
from otak.surrogates.surrogate import Surrogate

_RANK_TOLERANCE = 1e-7  # of the first singular value: no solver writes more digits
_BLOCK_NUMBERS, _BLOCK_ROWS = 400_000, (64, 4096)  # a block of margins stays in the cache
_FEW_POINTS, _PROBES, _HIGH_DOUBT = 500, 64, 0.8  # a quantile over probes, out of more points
_DOUBT_REACH = 10.0  # times that doubt: even at twice as much, the sign is settled
_TINY = 1e-150


@dataclass(frozen=True)
class Group:
    """Outputs that share the kernel, the warp and the factorisation of one `process`.

    A *side* is one limit of one output. Its gap is its warped margin over the `spread` of that:
    at most 0 where it fails, and free of units. The gaps are ``basis @ loadings + offsets``,
    where the basis is predicted by `weights` and `coefficients`. The error of each is the
    process's own, times its `doubt`.
    """

    process: WarpedProcess
    outputs: Array
    weights: Array
    coefficients: Array
    loadings: Array
    offsets: Array
    spreads: Array
    """Negative for the second limit of an output."""
    doubts: Array
    errors: Array
    """Of leaving each call out, in standard deviations."""

    @classmethod
    def of(cls, process: WarpedProcess, outputs: Array, margins: Array, both: Array) -> "Group":
        """From the `margins` of the `outputs` at the calls; those with `both` limits fail twice."""
        values = process.warp(margins)
        centres, spreads = values.mean(axis=0), values.std(axis=0) + _TINY
        basis, loadings = _reduced((values - centres) / spreads)
        weights, coefficients, residuals = process.solve(basis)
        sds = np.sqrt(np.sum((residuals @ loadings) ** 2, axis=0) / max(len(values) - 1, 1)) + _TINY
        errors = (weights * process.leave_one_out()[1][:, None]) @ loadings / sds
        root = np.sqrt(process.variance)
        sides = np.append(np.arange(len(outputs)), np.flatnonzero(both))
        signs = np.where(np.arange(len(sides)) < len(outputs), 1.0, -1.0)
        levels = np.where(signs > 0, 0.0, process.warp(np.array(WIDTH)))
        return cls(
            process,
            outputs[sides],
            weights,
            coefficients,
            loadings[:, sides] * signs,
            (centres[sides] - levels) / (signs * spreads[sides]),
            signs * spreads[sides],
            sds[sides] / root,
            errors[:, sides] * signs / root,
        )

    def gaps(self, u: Array) -> Array:
        return self.gaps_from(self.process.read_at(u))

    def gaps_from(self, points: Array) -> Array:
        """`gaps`, in the coordinates of the process."""
        gaps = self.process.read(points, self.weights, self.coefficients) @ self.loadings
        gaps += self.offsets
        return gaps

    def paired_gaps(self, u: Array, sides: Array) -> Array:
        basis = self.process.read(self.process.read_at(u), self.weights, self.coefficients)
        return np.einsum("ij,ji->i", basis, self.loadings[:, sides]) + self.offsets[sides]

    def sd(self, u: Array) -> Array:
        """For a `doubt` of 1. Noise counts: many outputs pass their limits by it."""
        return np.hypot(self.process.predict(u)[1], self.process.noise)

    def gaps_of(self, margins: Array) -> Array:
        """The true gaps, from the margins of all outputs."""
        levels = np.where(self.spreads > 0, 0.0, self.process.warp(np.array(WIDTH)))
        return (self.process.warp(margins[:, self.outputs]) - levels) / self.spreads

    def least_margin(self, gaps: Array) -> Array:
        """A warp keeps the order, so it is undone once for each kind of limit."""
        first, values = np.sum(self.spreads > 0), gaps * self.spreads
        least = self.process.unwarp(values[:, :first].min(axis=1))
        if first == len(self.spreads):
            return least
        most = values[:, first:].max(axis=1) + self.process.warp(np.array(WIDTH))
        return np.minimum(least, WIDTH - self.process.unwarp(most))


def _reduced(values: Array) -> tuple[Array, Array]:
    """Few columns, and the loadings that give `values` from them: a field has a low rank."""
    if values.shape[1] <= len(values):
        left, sizes, _ = np.linalg.svd(values, full_matrices=False)
    else:
        left, sizes, _ = np.linalg.svd(np.transpose(np.linalg.qr(values.T, mode="r")))
    basis = np.ascontiguousarray(left[:, sizes >= _RANK_TOLERANCE * sizes[0]])
    return basis, basis.T @ values


class LeastGap(Surrogate):
    """The least gap of all sides, as one process: the error at a point is that of the side that is
    the likeliest to fail there.

    With no output that varies, or one that always fails, it is the `constant`.
    """

    has_sides = True
    signs_only = False
    widening, blind = 1.0, None

    def __init__(self, groups: Sequence[Group], constant: float, u: Array, values: Array) -> None:
        self.groups, self.constant, self.u, self.values = groups, constant, u, values

    @cached_property
    def _starts(self) -> Array:
        return np.cumsum([0, *(len(group.outputs) for group in self.groups)])

    @property
    def outputs(self) -> Array:
        """That of each side."""
        return np.concatenate([np.empty(0, dtype=int), *(g.outputs for g in self.groups)])

    def blocks(self, u: Array) -> Iterator[tuple[slice, int, Array]]:
        """Rows of `u`, a group's index, and its gaps there."""
        widest = max((len(group.outputs) for group in self.groups), default=1)
        size = int(np.clip(_BLOCK_NUMBERS // widest, *_BLOCK_ROWS))
        for start in range(0, len(u), size):
            rows, points = slice(start, start + size), {}
            for index, group in enumerate(self.groups):
                checkpoint()
                if (key := id(group.process.snap)) not in points:
                    points[key] = group.process.read_at(u[rows])
                yield rows, index, group.gaps_from(points[key])

    def sides(self, u: Array, chosen: Array | None = None) -> Array:
        """The gaps at the points `u`: a column for each side, or of one `chosen` for each point."""
        if chosen is None:
            return np.hstack([np.empty((len(u), 0)), *(group.gaps(u) for group in self.groups)])
        gaps, owners = np.empty(len(u)), np.searchsorted(self._starts, chosen, side="right") - 1
        for index in np.unique(owners):
            checkpoint()
            own, group = owners == index, self.groups[index]
            gaps[own] = group.paired_gaps(u[own], chosen[own] - self._starts[index])
        return gaps

    def mean(self, u: Array) -> Array:
        least = np.full(len(u), self.constant)
        for rows, _, gaps in self.blocks(u):
            least[rows] = np.minimum(least[rows], gaps.min(axis=1))
        return least

    def critical(self, u: Array) -> tuple[Array, Array, Array]:
        """The least gap, the least in standard deviations, and the side of the latter."""
        least = np.full(len(u), self.constant)
        scaled, sides = np.empty((2, len(self.groups), len(u)))
        for rows, index, gaps in self.blocks(u):
            least[rows] = np.minimum(least[rows], gaps.min(axis=1))
            gaps /= self.groups[index].doubts
            sides[index, rows] = columns = gaps.argmin(axis=1)
            scaled[index, rows] = gaps[np.arange(len(gaps)), columns]
        if not self.groups:
            return least, least / _TINY, np.zeros(len(u), dtype=int)
        # Far from its limit, a high doubt will do for a group: a variance costs more than a mean.
        probes = u[:: len(u) // _PROBES + 1]
        for group, row in zip(self.groups, scaled, strict=True):
            sd, near = np.empty(len(u)), np.ones(len(u), dtype=bool)
            if len(u) > _FEW_POINTS:
                sd[:] = np.quantile(group.sd(probes), _HIGH_DOUBT)
                near = np.abs(row) <= _DOUBT_REACH * self.widening * sd
            sd[near] = group.sd(u[near])
            row /= np.maximum(self.widening * sd, _TINY)
        best = scaled.argmin(axis=0), np.arange(len(u))
        return least, scaled[best], self._starts[best[0]] + sides[best].astype(int)

    def predict(self, u: Array) -> tuple[Array, Array]:
        least, score, _ = self.critical(u) if len(u) else (np.empty(0),) * 3
        sd = np.abs(least) / np.maximum(np.abs(score), 1e-9)
        return least, sd if self.blind is None else sd * ~self.blind(u)

    def covariance(self, u: Array) -> Array:
        """As if one output were critical everywhere: that is what a call tells, as it gives all."""
        least, score, sides = self.critical(u)
        owners = np.searchsorted(self._starts, sides, side="right") - 1
        matrix = np.zeros((len(u), len(u)))
        for index in np.unique(owners) if self.groups else ():
            own, group = owners == index, self.groups[index]
            sd = np.maximum(group.sd(u), _TINY)
            matrix[own] = group.process.covariance(u[own], u) / np.outer(sd[own], sd)
        matrix = (matrix + matrix.T) / 2
        np.fill_diagonal(matrix, 1.0)
        sd = np.abs(least) / np.maximum(np.abs(score), 1e-9)
        return matrix * np.outer(sd, sd)

    def likeness(self, u: Array) -> Array:
        """How far the sides that are critical at the points `u` have been wrong together."""
        errors = self._errors[:, self.critical(u)[2]]
        errors = errors / np.maximum(np.linalg.norm(errors, axis=0), _TINY)
        return errors.T @ errors

    @cached_property
    def _errors(self) -> Array:
        return np.hstack([group.errors for group in self.groups] or [np.zeros((len(self.u), 1))])


class WorstCase(Surrogate):
    """The least margin of many outputs. At the calls, it has the `values`, and the side that is
    the nearest to failure has the leave-one-out `errors`."""

    def __init__(
        self, gap: LeastGap, constant: float, values: Array, errors: Array, broken: Array
    ) -> None:
        self.gap, self.constant, self.values, self.errors = gap, constant, values, errors
        self.broken = broken
        """The model's outputs that have had one value at every call, and fail."""

    @classmethod
    def of(
        cls, groups: Sequence[Group], u: Array, margins: Array, least: Array, limited: Array
    ) -> "WorstCase":
        """From each output's `margins` at the calls `u`, and the `least` to either limit."""
        fixed = np.ptp(margins, axis=0) == 0
        constant, broken = (
            float(least[0, fixed].min(initial=np.inf)),
            limited[fixed & (least[0] <= 0)],
        )
        values, groups = least.min(axis=1), [] if len(broken) else groups
        if not groups:
            return cls(LeastGap([], constant, u, values), constant, values, 0 * values, broken)
        gaps = np.hstack([group.gaps_of(margins) for group in groups])
        critical = np.arange(len(u)), gaps.argmin(axis=1)
        gap = LeastGap(groups, np.inf, u, gaps[critical])
        return cls(gap, constant, values, gap._errors[critical], broken)

    @property
    def parts(self) -> list[LeastGap]:
        return [self.gap]

    def mean(self, u: Array) -> Array:
        least = np.full(len(u), self.constant)
        for rows, index, gaps in self.gap.blocks(u):
            least[rows] = np.minimum(least[rows], self.gap.groups[index].least_margin(gaps))
        return least

    def predict(self, u: Array) -> tuple[Array, Array]:
        """The deviation is the one that gives the right chance of failure."""
        mean = self.mean(u)
        return mean, np.abs(mean) / np.maximum(np.abs(self.gap.critical(u)[1]), 1e-9)

    def band(self, u: Array, deviations: float, harmless: float, failing: Array) -> Array:
        slack = harmless * np.abs(self.gap.mean(failing)).mean()
        ends = np.full((2, len(u)), self.constant)
        for group in self.gap.groups:
            reach = deviations * self.gap.widening * np.outer(group.sd(u), group.doubts)
            gaps, reach = group.gaps(u), np.maximum(reach, slack)
            ends = np.minimum(ends, [group.least_margin(gaps + k * reach) for k in (-1, 1)])
        return ends

    def surprises(self, u: Array, margins: Array) -> Array:
        """At new calls, the error of the side that is the nearest to failure, in deviations."""
        if not (groups := self.gap.groups):
            return np.zeros(len(u))
        true = np.hstack([group.gaps_of(margins) for group in groups])
        sds = np.hstack([np.outer(group.sd(u), group.doubts) for group in groups])
        errors = np.abs(true - self.gap.sides(u)) / (sds + _RANK_TOLERANCE)
        return errors[np.arange(len(u)), true.argmin(axis=1)]

    def leave_one_out(self) -> tuple[Array, Array]:
        """At each call, of the output that has the least margin there."""
        mean, sd = np.full(len(self.values), self.constant), np.zeros(len(self.values))
        for group in self.gap.groups:
            sds = np.outer(group.process.leave_one_out()[1], group.doubts)
            gaps = group.gaps(self.gap.u) - group.errors * sds
            own, low = group.least_margin(gaps), group.least_margin(gaps - sds)
            mean, sd = np.minimum(mean, own), np.where(own < mean, own - low, sd)
        return mean, sd
