"""The pieces of a margin, followed as the design grows, each with the form that suits it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from otak._geometry import slopes
from otak._types import Array
from otak.evaluation.lattice import dithered
from otak.surrogates.gp.bounds import bounded
from otak.surrogates.gp.form_selection import MANY_CALLS, SPARE_CALLS, FormSelection, some_of
from otak.surrogates.gp.forms import Features, WarpedProcess
from otak.surrogates.gp.process import GaussianProcess
from otak.surrogates.pieces.borders import Level
from otak.surrogates.pieces.partition import Partition
from otak.surrogates.pieces.piecewise import Piecewise, Region
from otak.surrogates.pieces.quick import Design, Piece
from otak.surrogates.schedule import is_due

SURPRISE = 3.0
"""Standard deviations: such a call brings a search forward."""

_ROUNDING = 1e-9  # no prediction is trusted to less than this share of the values' spread
_TAIL = 2.0  # this is the power of Student's law with 3 degrees of freedom
_SAME_PIECE = 0.5  # of a piece's calls: with so many in common, it starts from another's form
_TURN_COST = 15.0  # the charge on a border with no jump, which values place faster than signs do
_SLOPE_CALLS = 5  # a piece's slope is taken at so many of its calls, the nearest to the limit
_SLOPE_STEP = 0.25  # it is a finite difference with this step
# Only the least of the pieces is observed, so a piece's variance never shrinks where another is
# lower. Its standard deviation is capped at what moves its limit state by this, over the
# reliability index: a factor of e^2 on its probability. The search for hidden modes has the rest.
REACH = 2.0
# From this reliability index on, a piece's cap also depends on its margin at the origin.
_RARE = 2.0
_BULK = 0.25  # the cap is then at most this share of that margin
_MOST_MISSES = 8  # a new piece is capped too once so many calls, over the dimension, have missed it


@dataclass(frozen=True)
class _Fitted:
    """The `process` of a piece's own calls, and that process `held` above the others."""

    piece: Piece
    cost: float
    process: WarpedProcess
    held: WarpedProcess | None
    forms: FormSelection | None

    @property
    def has_jump(self) -> bool:
        return self.held is None

    @property
    def turns_back(self) -> bool:
        """Whether it is one side of a V: an exact plane that cannot bend above the other calls."""
        if self.forms is None or not self.piece.only_fails:
            return False
        return self.forms.cost + self.piece.border.cost + _TURN_COST < self.cost


class PieceFit:
    """The least of several pieces if `sign` is 1, the largest if it is -1.

    The quick model proposes partitions, and the pieces' own forms decide between them: alone, it
    would cut in two any piece that is too hard for it.
    """

    def __init__(
        self,
        sign: float,
        dimension: int,
        features: Sequence[Features | None],
        rng: np.random.Generator,
        is_noisy: bool = False,
    ) -> None:
        self._is_noisy = is_noisy
        self._sign, self._dimension, self._features, self._rng = sign, dimension, features, rng
        self._fitted: list[_Fitted] = []
        self._last: Partition | None = None
        self.searched_at = 0

    def propose(self, u: Array, g: Array, thorough: bool, beta: float) -> list[Partition]:
        """The last partition with the new calls; and others, if one of those was not foreseen."""
        before = self._last.design if self._last else None
        values, features = self._sign * dithered(g), self._features[-2:]
        design = Design(u, values, features, beta, before, self._sign > 0, self._is_noisy)
        known = self._last.labels[: len(g)] if self._last else np.zeros(0, dtype=int)
        new = np.arange(len(g)) >= len(known)
        foreseen = self._foreseen(u[new], g[new])
        labels = np.append(known, foreseen) if known.any() else 0 * new
        partition = Partition(design, labels)
        strange = labels < 0
        if strange.any():
            without = partition.labels[strange][0]
            partition = partition.settled(strange, without=without)
        is_time = is_due(len(g), self.searched_at, thorough)
        if known.any() and not (is_time or strange.any()):
            return [partition]
        if len(g) > MANY_CALLS:
            self.searched_at = len(g)
            return [partition, self._from_a_part(partition)]
        if wide := is_time or bool(np.any(np.abs(partition.outliers()[new]) > SURPRISE)):
            self.searched_at = len(g)
        found = [partition, partition.improved(self._rng, wide)]
        return found + list(self._mended(partition, g)) if is_time else found

    def _from_a_part(self, whole: Partition) -> Partition:
        """The search is made on some of the calls. Each of the others joins the likeliest piece."""
        old, rows = whole.design, some_of(whole.design.u, whole.design.g * self._sign)
        settings = old.features, old.beta, None, old.fails_below, old.is_noisy
        part = Partition(Design(old.u[rows], old.g[rows], *settings), whole.labels[rows])
        found = part.improved(self._rng, wide=True)
        if len(found.pieces) == len(whole.pieces) and np.array_equal(found.labels, part.labels):
            return whole
        claims = []
        for piece in found.pieces:
            own = np.zeros(len(old.g), dtype=bool)
            own[rows[piece.rows]] = True
            claims.append(old.piece(own).claims())
        return Partition(old, np.argmax(claims, axis=0))

    def _misfits(self, u: Array, g: Array, are_new: bool) -> tuple[Array, Array]:
        """For each piece and call, the error in standard deviations, and minus its log density."""
        errors, costs = np.empty((2, len(self._fitted), len(g)))
        for label, fitted in enumerate(self._fitted):
            process = (are_new and fitted.held) or fitted.process
            mean, sd = process.predict(u)
            sd = np.hypot(sd, process.noise)
            if not are_new:
                own, (centre, spread) = fitted.piece.rows, process.leave_one_out()
                mean[own], sd[own] = centre[process.bounds :], spread[process.bounds :]
            sd += _ROUNDING * np.std(process.values) + 1e-150
            errors[label] = z = np.minimum(np.abs(process.warp(g) - mean) / sd, 1e100)
            costs[label] = _TAIL * np.log1p(z**2) + np.log(sd) - process.warping.log_slope(g)
        return errors, costs

    def _foreseen(self, u: Array, g: Array) -> Array:
        """The likeliest piece of each call; -1 if that has no slope yet, or is surprised by it."""
        if not (len(g) and self._fitted):
            return np.full(len(g), -1)
        errors, costs = self._misfits(u, g, are_new=True)
        labels, has_slope = (
            costs.argmin(axis=0),
            np.array([f.piece.has_slope for f in self._fitted]),
        )
        return np.where(
            has_slope[labels] & (errors[labels, np.arange(len(g))] < SURPRISE), labels, -1
        )

    def _mended(self, partition: Partition, g: Array) -> Iterator[Partition]:
        """What the quick model cannot see: two pieces that are one, and calls in the wrong one."""
        design, labels, count = partition.design, partition.labels, len(partition.pieces)
        if count > 2:
            pairs = combinations(range(count), 2)
            merged = (Partition(design, np.where(labels == b, a, labels)) for a, b in pairs)
            yield min(merged, key=lambda other: other.floor)
        if count == len(self._fitted) and (old := len(self._fitted[0].piece.own)) <= len(g):
            errors, costs = self._misfits(design.u[:old], g[:old], are_new=False)
            own = labels[:old], np.arange(old)
            yield Partition(design, np.append(costs.argmin(axis=0), labels[old:]))
            has_slope = np.array([fitted.piece.has_slope for fitted in self._fitted])[own[0]]
            worst = np.argmax(errors[own] * has_slope)
            if errors[own][worst] > SURPRISE:
                costs[labels[worst], worst] = np.inf
                yield Partition(
                    design, np.where(np.arange(len(g)) == worst, costs[:, worst].argmin(), labels)
                )

    def __call__(
        self, partitions: Sequence[Partition], g: Array, thorough: bool
    ) -> tuple[float, Piecewise] | None:
        """The best of the `partitions` and its cost; None if the quick model wants one piece."""
        quick = min(partitions, key=lambda other: other.cost)
        if len(quick.pieces) == 1:
            self.pause(quick)
            return None
        done: dict[Piece, _Fitted] = {}

        def cost(partition: Partition) -> float:
            for piece in partition.pieces:
                if piece not in done:
                    done[piece] = self._fit(piece, g, thorough)
            return sum(done[piece].cost for piece in partition.pieces)

        self._last = best = min((other for other in partitions if len(other.pieces) > 1), key=cost)
        self._fitted = [done[piece] for piece in best.pieces]
        assembled = self._assembled(best, g)
        return None if self._is_noisy and assembled.splits_noise else (cost(best), assembled)

    def pause(self, partition: Partition) -> None:
        """Keep this one for the next step, without fitting it."""
        self._last, self._fitted = partition, []

    def _fit(self, piece: Piece, g: Array, thorough: bool) -> _Fitted:
        """With the best form, or with the quick model if that is better."""
        design, own, forms = piece.design, g[piece.own], None
        if len(own) >= self._dimension + SPARE_CALLS and np.ptp(own):
            forms = self._forms(piece)
            process = forms(design.u[piece.own], own, thorough, design.beta)
            found = self._held(piece, g, forms.cost, process, forms)
            if found.cost < piece.total:
                return found
        size = piece.size if piece.has_jump(piece.bounds[0]) else piece.bounds[1]
        process = design.process(piece.shape, piece.own, own, size, piece.warp.mirrored(self._sign))
        return self._held(piece, g, piece.cost_at(size), process, forms)

    def _held(
        self,
        piece: Piece,
        g: Array,
        cost: float,
        process: WarpedProcess,
        forms: FormSelection | None,
    ) -> _Fitted:
        u, limits = piece.design.u[piece.under], process.warp(g[piece.under])
        held, price = bounded(process, u, limits, np.full(len(u), self._sign))
        if piece.has_jump(price):
            return _Fitted(piece, cost + piece.border.cost, process, None, forms)
        return _Fitted(piece, cost + price, process, held, forms)

    def _forms(self, piece: Piece) -> FormSelection:
        """The search of the last piece that had most of these calls, or a new one."""
        for fitted in self._fitted:
            shared = np.isin(fitted.piece.rows, piece.rows)
            if fitted.forms and shared.sum() > _SAME_PIECE * len(piece.rows):
                return fitted.forms.continued(retune=not shared.all())
        return FormSelection(self._dimension, self._features, self._rng, is_noisy=self._is_noisy)

    def _assembled(self, partition: Partition, g: Array) -> Piecewise:
        """Failures inside the mode of a well-known piece, as past a pole, need no piece.

        A piece that turns back is only given its jump here. In the partition, the jump would keep
        out the calls on its other side, with which it should become one rough piece.
        """
        design, sign = partition.design, self._sign
        pieces = [replace(f, held=None) if f.turns_back else f for f in self._fitted]
        covered = np.zeros(len(g), dtype=bool)
        for fitted in pieces:
            if sign > 0 and fitted.piece.has_slope and fitted.held:
                covered |= (fitted.held.mean(design.u) <= 0) & (g <= 0)
        labels, smooth, regions = np.full(len(g), -1), list[WarpedProcess](), []
        for fitted in pieces:
            if (fitted.piece.has_slope and fitted.held) or not covered[fitted.piece.own].all():
                labels[fitted.piece.own] = len(smooth)
                process = fitted.held or fitted.process
                smooth.append(process)
                region = self._region(fitted) if fitted.has_jump else None
                regions.append(region)
                for part in filter(None, (process, region)):
                    part.ceiling = _ceiling(part, fitted.piece, fitted.has_jump)
        return Piecewise(smooth, regions, sign, (design.u, g), labels)

    def _region(self, fitted: _Fitted) -> Region:
        piece, process = fitted.piece, fitted.process
        (rows, signs), border, design = piece.labelled_calls, piece.border, piece.design
        read = design.features[piece.shape.features]
        if border.others < 1:
            centre = process.mean(design.u[rows[:1]])[0]
            read = Level(process, centre, _slope(process, piece) or 1.0, read, border.others)
        return border.region(design.u[rows], read, signs, self._sign)


def _ceiling(part: GaussianProcess, piece: Piece, jump: bool) -> float:
    design, misses = piece.design, len(piece.own) - piece.rows[-1]
    if not piece.is_followed(jump) and misses <= _MOST_MISSES + design.dimension:
        return np.inf
    ceiling = REACH / max(design.beta, 1.0) * _slope(part, piece)
    if piece.own[design.base] or design.beta < _RARE:
        return ceiling
    return min(ceiling, _BULK * abs(part.mean(design.u[[design.base]])[0]))


def _slope(process: GaussianProcess, piece: Piece) -> float:
    """The size of the gradient at the piece's calls that are the nearest to the limit."""
    rows = piece.rows[np.argsort(np.abs(piece.design.g[piece.rows]))[:_SLOPE_CALLS]]
    gradients = slopes(process.mean, piece.design.u[rows], _SLOPE_STEP)
    return float(np.median(np.linalg.norm(gradients, axis=1)))
