"""Gaussian processes of many outputs, read as the worst of them."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from otak._geometry import remoteness
from otak._pauses import checkpoint
from otak._types import Array
from otak.evaluation.dataset import Dataset
from otak.problem.envelope import Envelope
from otak.surrogates.outputs.group import RANK_TOLERANCE, TINY, Group
from otak.surrogates.posterior import Finding, Posterior, equivalent_sd

_BLOCK_NUMBERS = 400_000  # a block of so many margins stays in the cache
_BLOCK_ROWS = (64, 4096)  # the number of its rows stays between these
# Of more than so many points, those far from the limit are given one high standard deviation.
_FEW_POINTS = 500
_PROBES = 64  # that is found at so many of the points
_HIGH_QUANTILE = 0.8  # it is this quantile of their standard deviations
_FAR = 10.0  # far is so many times it; the sign is sure even at half of that
_FORESEEN = 3.0  # standard deviations of a leave-one-out error
_DONORS = 24  # uncertain points whose inputs a call may borrow
_MATTERS = 0.15  # a limit state needs an input that has this share of its slope
_DISTURBS = 0.05  # it feels one that has this share
_SLOPE_STEP = 0.5
_FARTHEST = 0.8  # in remoteness: a solver must still run there, and the fit must trust the call


class LeastGap(Posterior):
    """The least gap of all limit states. Its error is that of the likeliest to fail at each point.

    With no output that varies, or one that always fails, it is the `constant`.
    """

    common_error = 0.1  # many outputs of one form err to the same limit state
    is_centred = False

    def __init__(self, groups: Sequence[Group], constant: float, u: Array, values: Array) -> None:
        self.groups, self.constant, self.u, self.values = groups, constant, u, values
        if any(group.is_noisy for group in groups):
            self.noise = float(np.median(self._noises()))

    def _noises(self) -> Array:
        """At each call, that of the limit state with the least gap."""
        noises = np.concatenate([group.process.noise * group.scales for group in self.groups])
        return noises[self.gaps(self.u).argmin(axis=1)]

    def noise_shares(self) -> Array:
        return np.minimum((self._noises() / self.leave_one_out()[1]) ** 2, 1.0)

    @cached_property
    def _starts(self) -> Array:
        return np.cumsum([0, *(len(group.outputs) for group in self.groups)])

    @property
    def outputs(self) -> Array:
        """That of each limit state."""
        return np.concatenate([np.empty(0, dtype=int), *(g.outputs for g in self.groups)])

    def blocks(self, u: Array) -> Iterator[tuple[slice, int, Array]]:
        """Rows of `u`, a group's index, and its gaps there."""
        widest = max((len(group.outputs) for group in self.groups), default=1)
        size = int(np.clip(_BLOCK_NUMBERS // widest, *_BLOCK_ROWS))
        for start in range(0, len(u), size):
            rows, points = slice(start, start + size), {}
            for index, group in enumerate(self.groups):
                checkpoint()
                if (key := id(group.process.features)) not in points:
                    points[key] = group.process.coordinates(u[rows])
                yield rows, index, group.gaps_from(points[key])

    def gaps(self, u: Array, chosen: Array | None = None) -> Array:
        """At the points `u`, those of all limit states, or of one `chosen` for each point."""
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

    def critical(self, u: Array, factor: float = 1.0) -> tuple[Array, Array, Array]:
        """The least gap; the least in standard deviations times `factor`, and its limit state."""
        least = np.full(len(u), self.constant)
        scaled, states = np.empty((2, len(self.groups), len(u)))
        for rows, index, gaps in self.blocks(u):
            least[rows] = np.minimum(least[rows], gaps.min(axis=1))
            gaps /= self.groups[index].scales
            states[index, rows] = columns = gaps.argmin(axis=1)
            scaled[index, rows] = gaps[np.arange(len(gaps)), columns]
        if not self.groups:
            return least, least / TINY, np.zeros(len(u), dtype=int)
        # A variance costs more than a mean, so it is only computed near a group's limit.
        probes = u[:: len(u) // _PROBES + 1]
        for group, row in zip(self.groups, scaled, strict=True):
            sd, near = np.empty(len(u)), np.ones(len(u), dtype=bool)
            if len(u) > _FEW_POINTS:
                sd[:] = np.quantile(group.error(probes), _HIGH_QUANTILE)
                near = np.abs(row) <= _FAR * factor * sd
            sd[near] = group.error(u[near])
            row /= np.maximum(factor * sd, TINY)
        best = scaled.argmin(axis=0), np.arange(len(u))
        return least, scaled[best], self._starts[best[0]] + states[best].astype(int)

    def predict(self, u: Array) -> tuple[Array, Array]:
        return self.widened(u, 1.0)

    def widened(self, u: Array, factor: float) -> tuple[Array, Array]:
        least, score, _ = self.critical(u, factor) if len(u) else (np.empty(0),) * 3
        return least, equivalent_sd(least, score)

    def leave_one_out(self) -> tuple[Array, Array]:
        """Of the limit state that has the least gap at each call."""
        mean, sd = np.full(len(self.u), self.constant), np.zeros(len(self.u))
        for group in self.groups:
            gaps, sds = group.leave_one_out(self.u)
            own = np.arange(len(mean)), gaps.argmin(axis=1)
            mean, sd = np.minimum(mean, gaps[own]), np.where(gaps[own] < mean, sds[own], sd)
        return mean, sd

    def covariance(self, a: Array, b: Array | None = None) -> Array:
        """As if one output were critical everywhere: that is what a call tells, as it gives all."""
        u = a if b is None else np.vstack([a, b])
        least, score, states = self.critical(u)
        owners = np.searchsorted(self._starts, states, side="right") - 1
        matrix = np.zeros((len(u), len(u)))
        for index in np.unique(owners) if self.groups else ():
            own, group = owners == index, self.groups[index]
            sd = np.maximum(group.error(u), TINY)
            matrix[own] = group.process.covariance(u[own], u) / np.outer(sd[own], sd)
        matrix = (matrix + matrix.T) / 2
        np.fill_diagonal(matrix, 1.0)
        sd = equivalent_sd(least, score)
        matrix *= np.outer(sd, sd)
        return matrix if b is None else matrix[: len(a), len(a) :]

    def error_correlation(self, u: Array) -> Array:
        """Two limit states are wrong together as far as their leave-one-out errors have been."""
        errors = self._errors[:, self.critical(u)[2]]
        errors = errors / np.maximum(np.linalg.norm(errors, axis=0), TINY)
        return super().error_correlation(u) * (errors.T @ errors)

    @property
    def limit_states(self) -> Callable[..., Array]:
        return self.gaps

    @cached_property
    def _errors(self) -> Array:
        return np.hstack([group.errors for group in self.groups] or [np.zeros((len(self.u), 1))])


class WorstCase(Posterior):
    """The least margin of many outputs. It has the `values` at the calls.

    `errors` are the leave-one-out errors of the limit state that is the nearest to failure there.
    """

    def __init__(
        self, gap: LeastGap, constant: float, values: Array, errors: Array, broken: Array
    ) -> None:
        self.gap, self.constant, self.values, self.errors = gap, constant, values, errors
        self._part: Posterior = gap  # or that, calibrated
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
    def parts(self) -> list[Posterior]:
        return [self._part]

    def with_parts(self, parts: Sequence[Posterior]) -> "WorstCase":
        return self.restored(self.state() | {"_part": parts[0]})

    def mean(self, u: Array) -> Array:
        least = np.full(len(u), self.constant)
        for rows, index, gaps in self.gap.blocks(u):
            least[rows] = np.minimum(least[rows], self.gap.groups[index].least_margin(gaps))
        return least

    def predict(self, u: Array) -> tuple[Array, Array]:
        mean = self.mean(u)
        return mean, equivalent_sd(mean, self.gap.critical(u, self._part.widening)[1])

    def band(self, u: Array, deviations: float, harmless: float, failing: Array) -> Array:
        slack = harmless * np.abs(self.gap.mean(failing)).mean()
        ends = np.full((2, len(u)), self.constant)
        for group in self.gap.groups:
            reach = deviations * self._part.widening * np.outer(group.sd(u), group.scales)
            gaps, reach = group.gaps(u), np.maximum(reach, slack)
            ends = np.minimum(ends, [group.least_margin(gaps + k * reach) for k in (-1, 1)])
        return ends

    def noise_at(self, u: Array, mean: Array, z: Array, draw: int = 0) -> Array:
        """A margin and its gap are 0 together, and in proportion near there."""
        gap = self.gap.mean(u)
        ratio = np.divide(mean, gap, out=np.zeros(len(u)), where=gap != 0)
        return ratio * self._part.noise_at(u, gap, z, draw)

    def noise_sd(self, u: Array) -> Array:
        """That of the output with the least gap at each point."""
        sizes = np.concatenate([g.process.noise * g.scales * g.spreads for g in self.gap.groups])
        return np.abs(sizes[self.gap.critical(u)[2]])

    def residuals(self) -> list[Array | None]:
        return [self.errors]

    def surprises(self, new: Dataset) -> Array:
        """Of the limit state that is the nearest to failure."""
        u, groups, envelope = new.u, self.gap.groups, new.component.envelope
        if not groups or envelope is None:
            return np.zeros(len(u))
        margins = envelope.margins(new.y)
        true = np.hstack([group.gaps_of(margins) for group in groups])
        sds = np.hstack([np.outer(group.sd(u), group.scales) for group in groups])
        errors = np.abs(true - self.gap.gaps(u)) / (sds + RANK_TOLERANCE)
        return errors[np.arange(len(u)), true.argmin(axis=1)]

    def leave_one_out(self) -> tuple[Array, Array]:
        """At each call, of the output that has the least margin there."""
        mean, sd = np.full(len(self.values), self.constant), np.zeros(len(self.values))
        for group in self.gap.groups:
            gaps, sds = group.leave_one_out(self.gap.u)
            own, low = group.least_margin(gaps), group.least_margin(gaps - sds)
            mean, sd = np.minimum(mean, own), np.where(own < mean, own - low, sd)
        return mean, sd

    def candidates(self, part: int, point: Array, others: Callable[[], Array]) -> Array:
        """`point`, with the inputs that its own output ignores taken from the `others` in turn."""
        if self.gap.noise:  # its law is learnt from the calls, which must lie as the failures do
            return point[None]
        u, dimension = np.vstack([point, others()[:_DONORS]]), len(point)
        steps = _SLOPE_STEP * np.vstack([np.eye(dimension), -np.eye(dimension)])
        states = np.tile(self.gap.critical(u)[2], len(steps))
        values = self.gap.gaps((u + steps[:, None]).reshape(-1, dimension), states)
        slopes = np.abs(np.subtract(*values.reshape(2, dimension, len(u)))).T
        slopes /= np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300)
        taken, beta = slopes[0] > _DISTURBS, float(slopes[0] @ np.abs(point))
        for donor, slope in zip(u[1:], slopes[1:], strict=True):
            free = (slope > _MATTERS) & ~taken
            trial = np.where(free, donor, point)
            if remoteness(trial[None], beta)[0] <= _FARTHEST:
                point, taken = trial, taken | free
        return point[None]

    @property
    def is_sequential(self) -> bool:
        return not self.gap.noise  # two calls chosen together would borrow the same inputs

    def finding_at(self, point: Array) -> Finding:
        row = np.argmin(np.linalg.norm(self.gap.u - point, axis=1))
        return Finding(is_explained=bool(abs(self.errors[row]) < _FORESEEN))

    def failing_outputs(self, envelope: Envelope, u: Array) -> tuple[Array, Array]:
        if len(self.broken):
            return self.broken, np.ones((len(u), len(self.broken)), dtype=bool)
        gaps = self.gap.gaps(u)
        # Where a point only fails by its noise, the output that is nearest to its limit does.
        level = np.maximum(gaps.min(axis=1, keepdims=True), 0.0) if self.gap.noise else 0.0
        return envelope.limited[self.gap.outputs], gaps <= level
