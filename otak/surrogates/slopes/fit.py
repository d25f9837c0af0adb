"""Choosing the coordinates, the warp and the pieces of a margin whose gradients are known."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import cdist, pdist

from otak._geometry import remoteness
from otak._pauses import checkpoint
from otak._types import Array
from otak.evaluation.dataset import Dataset
from otak.surrogates.contest import is_good, misfit
from otak.surrogates.gp.bounds import bounded
from otak.surrogates.gp.forms import Features
from otak.surrogates.gp.warps import WARPS, Warp
from otak.surrogates.pieces.fit import REACH
from otak.surrogates.pieces.partition import MOST_PIECES
from otak.surrogates.pieces.piecewise import Piecewise
from otak.surrogates.posterior import Learner, Posterior
from otak.surrogates.schedule import is_due
from otak.surrogates.slopes.process import CHANGES, Rows, Shape, SlopedProcess

_GAPS = (0.03, 0.1, 0.2, 0.35, 0.6, 1.0, 1.7, 3.0, 6.0, 15.0)  # knees, in ranges of the margins
_STEP = 5e-3  # wider than the cells of the tables that features are read from
_FLAT = 1e-4  # a feature that moves less than this with its input says nothing of the slope
_MOST_MOVES = 8  # of one parameter in one search
# Gradients are compared by their gap over the sum of their sizes. Pieces are tried where groups of
# them lie this far apart.
_APART = 0.15
_CLEAR = 1.3  # the groups must also lie so many times farther apart than any two within one
_PIECE_COST = 3.0  # in `misfit`, which is a sum of logarithms of errors

Form = tuple[int, str, float, bool]
"""The coordinates, the warp and its gap, and whether each input has a bend of its own."""


class SlopedPieces(Piecewise):
    """One call gives the slope of its piece."""

    def _lacks_slope(self, label: int) -> bool:
        return False


class _Smooth:
    """The search for one smooth process, spread over the steps of a run."""

    def __init__(self, features: Sequence[Features | None], slopes: "_Slopes") -> None:
        self._features, self._slopes = features, slopes
        self._form, self._shape, self._searched_at = (0, "none", 1.0, False), Shape(), 0
        self._turn = 0

    def __call__(self, data: Dataset, beta: float, thorough: bool) -> SlopedProcess:
        is_recent = not is_due(len(data), self._searched_at)
        if is_recent and not thorough and self._slopes.usable(self._form[0], data, beta).any():
            self._turn += 1
            kind = ("length", "noise")[self._turn % 2]
            return self._tuned(self._rows(data, beta, self._form), self._shape, [kind])
        self._searched_at, start, found = len(data), self._shape, []
        for form in dict.fromkeys(self._forms(data, beta)):
            fitted = self._tuned(self._rows(data, beta, form), start, [*CHANGES, "length"])
            found.append((misfit(fitted, data, beta), form, self._shape, fitted))
        _, self._form, self._shape, best = min(found, key=lambda entry: entry[0])
        return best

    def _warp(self, g: Array, kind: str, gap: float) -> Warp:
        return Warp.around(kind, gap * (float(np.ptp(g)) or 1.0), g)

    def _rows(self, data: Dataset, beta: float, form: Form) -> Rows:
        near = remoteness(data.u, beta) <= 1
        warp = self._warp(data.g[near | ~near.any()], *form[1:3])
        slopes = self._slopes.by(form[0], data)
        return Rows(data.u, data.g, slopes, self._features[form[0]], warp, beta, form[3])

    def _forms(self, data: Dataset, beta: float) -> Iterator[Form]:
        """With no warp and with one, the form in which the margin is the nearest to a plane."""
        near, bends = remoteness(data.u, beta) <= 1, {}
        near |= not near.any()
        for index in range(len(self._features)):
            slopes = self._slopes.by(index, data)
            rows = self._slopes.usable(index, data, beta)
            if not rows.any():
                continue
            for kind in WARPS if rows.sum() > 2 else WARPS[:1]:
                for gap in _GAPS if kind != "none" else _GAPS[:1]:
                    factors = np.exp(self._warp(data.g[near], kind, gap).log_slope(data.g[rows]))
                    rises = slopes[rows] * factors[:, None]
                    bends[index, kind, gap] = rises.var(axis=0).sum() / (np.sum(rises**2) + 1e-300)
        plain = min((form for form in bends if form[1] == "none"), key=bends.__getitem__)
        for form in (plain, min(bends, key=bends.__getitem__)):
            yield from ((*form, is_bent) for is_bent in (True, False)[int(near.sum() < 3) :])

    def _tuned(self, rows: Rows, shape: Shape, kinds: Sequence[str]) -> SlopedProcess:
        """After each of these `kinds` of change, for as long as it raises the likelihood."""
        best = rows.fitted(shape)
        for kind in kinds if len(rows.told) > 2 else ():
            start = shape
            for change in CHANGES[kind]:
                for _ in range(_MOST_MOVES if len(CHANGES[kind]) > 1 else 1):
                    checkpoint()
                    if (other := change(shape)) == shape:
                        break
                    fitted = rows.fitted(other)
                    if not fitted.cost < best.cost:
                        break
                    best, shape = fitted, other
                if shape != start:
                    break
        self._shape = shape
        return rows.validated(shape, best)


class _Slopes:
    """The gradients by each kind of coordinates. They are kept, as each takes a Jacobian."""

    def __init__(self, features: Sequence[Features | None]) -> None:
        self._features, self._known = features, dict[tuple[int, bytes], Array]()

    def usable(self, index: int, data: Dataset, beta: float) -> Array:
        """Which calls have a gradient by these coordinates, and are not remote."""
        return np.isfinite(self.by(index, data)).all(axis=1) & (remoteness(data.u, beta) <= 1)

    def by(self, index: int, data: Dataset) -> Array:
        assert data.slopes is not None
        if (features := self._features[index]) is None:
            return data.slopes
        steps = _STEP * np.eye(data.u.shape[1])
        for u, slope in zip(data.u, data.slopes, strict=True):
            if (key := (index, u.tobytes())) not in self._known:
                ahead, behind = np.split(features(np.vstack([u + steps, u - steps])), 2)
                rates = (ahead - behind) / (2 * _STEP)
                is_flat = np.linalg.svd(rates, compute_uv=False)[-1] < _FLAT
                self._known[key] = slope * np.nan if is_flat else np.linalg.solve(rates, slope)
        return np.array([self._known[index, u.tobytes()] for u in data.u])


class SlopeLearner(Learner[Posterior]):
    """One smooth process; or the least or largest of several, if the gradients fall in groups."""

    def __init__(self, features: Sequence[Features | None]) -> None:
        self._features, self._slopes = features, _Slopes(features)
        self._whole, self._pieces = _Smooth(features, self._slopes), dict[bytes, _Smooth]()

    def suits(self, data: Dataset, beta: float) -> bool:
        """Calls from an earlier run may have no gradient."""
        return data.slopes is not None and bool(self._slopes.usable(0, data, beta).any())

    def update(self, data: Dataset, beta: float = np.inf, thorough: bool = False) -> Posterior:
        whole = self._whole(data, beta, thorough)
        found: list[tuple[float, Posterior]] = [(misfit(whole, data, beta), whole)]
        rows = np.flatnonzero(self._slopes.usable(0, data, beta))
        for labels in () if is_good(whole, data, beta) else _groups(data, rows):
            found.append(self._in_pieces(data, labels, whole, beta))
        return min(found, key=lambda pair: pair[0])[1]

    def _in_pieces(
        self, data: Dataset, labels: Array, whole: Posterior, beta: float
    ) -> tuple[float, Posterior]:
        fitted, near = [], remoteness(data.u, beta) <= 1
        for label in range(labels.max() + 1):
            own = data[labels == label]
            search = self._pieces.setdefault(
                own.u[0].tobytes(), _Smooth(self._features, self._slopes)
            )
            fitted.append(search(own, beta, False))
        options = []
        for sign in (1.0, -1.0):
            others = [near & (labels != label) for label in range(len(fitted))]
            held = [
                bounded(piece, data.u[rows], piece.warp(data.g[rows]), np.full(rows.sum(), sign))
                for piece, rows in zip(fitted, others, strict=True)
            ]
            options.append((sum(price for _, price in held), sign, [piece for piece, _ in held]))
        price, sign, pieces = min(options, key=lambda option: option[0])
        assert data.slopes is not None
        for label, piece in enumerate(pieces):
            rows = near & (labels == label)
            sizes = np.linalg.norm(data.slopes[rows], axis=1)
            stretch = (
                np.abs(piece.warp(data.g[rows] + 1e-6 * sizes) - piece.warp(data.g[rows])) * 1e6
            )
            piece.ceiling = REACH / max(beta, 1.0) * float(np.nanmedian(stretch))
        result = SlopedPieces(pieces, [None] * len(pieces), sign, (data.u, data.g), labels)
        # A piece's only call cannot be left out, so it counts as it does for the whole.
        is_alone = np.bincount(labels[near], minlength=len(pieces))[labels] == 1
        cost = misfit(result, data, beta, ~is_alone) + misfit(whole, data, beta, is_alone)
        return cost + price + _PIECE_COST * (len(pieces) - 1), result


def _groups(data: Dataset, rows: Array) -> Iterator[Array]:
    """Labels for the one or two clearest ways to sort the calls by the gradients of `rows`."""
    assert data.slopes is not None
    is_known = np.isfinite(data.slopes).all(axis=1)
    if len(rows) < 3:
        return
    slopes = data.slopes[rows]
    sizes = np.linalg.norm(slopes, axis=1) + 1e-300
    first, second = np.triu_indices(len(rows), 1)
    tree = linkage(pdist(slopes) / (sizes[first] + sizes[second]), "single")
    heights = np.append(0.0, tree[:, 2])[::-1][:MOST_PIECES]
    ratios = np.where(heights[:-1] > _APART, heights[:-1] / (heights[1:] + _APART / 3), 0.0)
    for cut in np.argsort(-ratios, kind="stable")[: min(2, np.sum(ratios > _CLEAR))]:
        own = fcluster(tree, cut + 2, "maxclust") - 1
        by_slope = cdist(np.nan_to_num(data.slopes), slopes).argmin(axis=1)
        labels = own[np.where(is_known, by_slope, cdist(data.u, data.u[rows]).argmin(axis=1))]
        labels[rows] = own
        if own.max() > 0:
            yield labels
