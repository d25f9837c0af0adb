"""A quick model of one piece of a margin: a plane, a Matern process and a noise, of any size.

A piece gives its own calls their values, and must lie above the values of the others. If it begins
at a jump, it only counts inside a region that holds its own calls. Costs are minus log evidences.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import cdist
from scipy.special import gammaln, stdtr

from otak._geometry import remoteness
from otak._types import Array
from otak.surrogates.compiled import MATERN_52
from otak.surrogates.gp.bounds import binding, positive
from otak.surrogates.gp.form_selection import SCALE_COST
from otak.surrogates.gp.forms import Features, WarpedProcess
from otak.surrogates.gp.kernels import RadialKernel, linear_trend
from otak.surrogates.gp.warps import Warp, warped
from otak.surrogates.pieces.borders import Border

# Variances, over that of the plane's slope.
_OFFSET = 16.0  # a limit state lies about four deviations out
_SHAPES = ((1e-4, 1e-11), (3e-2, 1e-10), (1.0, 1e-9), (30.0, 1e-8), (1e3, 1e-6), (3e-2, 1e-5))
"""Of the Matern process and of the noise: from a plane to no plane at all, and a rounded output."""
_NOISY_SHAPES = tuple((bend, noise) for bend in (1e-2, 1.0) for noise in (2e-4, 3e-3, 2e-2, 0.1))
"""The same for a model that is known to be noisy, from 1.5 % of its slope to 30 %."""
_NOISE_REACH = 6.0  # standard deviations: a smaller rise between two noisy calls is no jump
_BEND_SPREAD = 5.0  # of the logarithm of the process's variance, around that of a mildly bent plane
_JUMP_COST = 3.0  # most pieces have no jump, so one is charged this
_LEAST_JUMP_CALLS = 3  # fewer calls cannot show one
_STEEPER = 2.0  # times a piece's slope: a poor fit alone must not be taken for a jump
_NEAR_CALLS = 3  # near the likely inputs: fewer leave a piece's slope there to its far calls
# Tried on a piece's variance. The largest lets an exact plane bend back above the other calls.
_SIZE_FACTORS = 20.0 ** np.arange(5)
# The knee of a warp is tried at these distances, in typical values.
_GAPS = (0.01, 0.04, 0.15, 0.4, 1.0, 3.0, 10.0)
_WARP_COST = 3.0  # a warp is charged this for what it gains by chance
_LENGTH = 3.0  # of the Matern process, over the root of the dimension
_KEPT_NUMBERS = 2_000_000  # in the matrices of the pieces that were used last
OUTLIER = 2.0  # standard deviations under its piece: a call that may start another


@dataclass(frozen=True)
class Shape:
    """The coordinates of a piece, and its variances."""

    features: int
    bend: float
    noise: float


class _Fit(NamedTuple):
    cost: float
    shape: Shape
    warp: Warp
    white: Array


class Design:
    """The calls, with the covariances of the quick model in each of the coordinates `features`.

    The fits of the design `before` are kept: most pieces are the same as at the last step.
    """

    def __init__(
        self,
        u: Array,
        g: Array,
        features: Sequence[Features | None],
        beta: float,
        before: "Design | None",
        fails_below: bool,
        is_noisy: bool = False,
    ) -> None:
        self.u, self.g, self.features, self.beta = u, g, features, beta
        self.fails_below, self.is_noisy = fails_below, is_noisy
        self.dimension = d = u.shape[1]
        self._kernel = RadialKernel(MATERN_52, np.full(d, _LENGTH * math.sqrt(d)))
        self.x = [u if feature is None else feature(u) for feature in features]
        self.grams = [(_OFFSET + x @ x.T / d, self._kernel.against(x)(x)) for x in self.x]
        self.base = np.argmin(np.linalg.norm(u, axis=1))
        """The call nearest to the origin: its piece is the one that any jump interrupts."""
        self._pieces: dict[bytes, Piece] = {}
        self._fits: dict[bytes, _Fit] = {}
        self._before = before._fits if before and before.g.max() == g.max() else {}

    @cached_property
    def crosses(self) -> Callable[["Piece"], tuple[Array, Array]]:
        """A search tries hundreds of pieces, each with a matrix as large as the design's."""
        return lru_cache(max(_KEPT_NUMBERS // len(self.u) ** 2, 2))(_crosses)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "crosses"}

    def covariance(self, shape: Shape, rows: Array, columns: Array) -> Array:
        plane, bent = (gram[rows][:, columns] for gram in self.grams[shape.features])
        return plane + shape.bend * bent

    def piece(self, own: Array) -> "Piece":
        if (key := own.tobytes()) not in self._pieces:
            self._pieces[key] = Piece(self, own)
        return self._pieces[key]

    def fit(self, rows: Array) -> "_Fit":
        key = rows.tobytes() + self.g[rows].tobytes()
        self._fits[key] = self._before.get(key) or self._likeliest(rows)
        return self._fits[key]

    def _likeliest(self, rows: Array) -> "_Fit":
        size, warps, found = len(rows), self.warps(self.g[rows]), []
        values, charges = warped(warps, self.g[rows])
        charges = _WARP_COST * (np.arange(len(warps)) > 0) - charges
        charges += size / 2 * math.log(math.pi) + SCALE_COST - math.lgamma(size / 2)
        for features, grams in enumerate(self.grams):
            plane, bent = (gram[rows][:, rows] for gram in grams)
            before = math.inf
            for bend, noise in _NOISY_SHAPES if self.is_noisy else _SHAPES:
                if before == -math.inf and noise < _SHAPES[-1][1]:
                    continue  # past the best, rougher shapes only cost more
                matrix = plane + bend * bent
                matrix.flat[:: size + 1] += noise
                factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
                if failed:
                    continue
                white = lapack.dtrtrs(factor, values, lower=True)[0]
                costs = size / 2 * np.log((white * white).sum(axis=0) + 1e-200) + charges
                best = costs.argmin()
                cost = costs[best] + np.log(factor.diagonal()).sum()
                cost += (math.log(bend) / _BEND_SPREAD) ** 2 / 2
                shape = Shape(features, bend, noise)
                found.append(_Fit(cost, shape, warps[best], white[:, best].copy()))
                before = cost if cost < before else -math.inf
        return min(found, key=lambda fit: fit.cost)

    def process(
        self, shape: Shape, rows: Array, g: Array, size: float, warp: Warp
    ) -> WarpedProcess:
        """The quick model of `g` at some calls, of variance `size`."""
        ridge = np.sqrt(shape.bend * np.repeat([1 / _OFFSET, self.dimension], [1, self.dimension]))
        x, features = self.x[shape.features][rows], self.features[shape.features]
        model = (
            self._kernel,
            linear_trend,
            shape.noise / shape.bend,
            size * shape.bend,
            features,
            ridge,
        )
        process = WarpedProcess(x, warp(g), *model)
        process.warping, process.design = warp, (self.u[rows], g)
        process.noise = math.sqrt(size * shape.noise) if self.is_noisy else 0.0
        return process

    def warps(self, g: Array) -> list[Warp]:
        """Those worth trying on the values `g` of a piece, which lies above all the others too."""
        if len(g) <= self.dimension + 1:
            return [Warp()]
        top, low, unit = max(self.g.max(), 0.0), max(-g.min(), 0.0), np.median(np.abs(g)) or 1.0
        edges = {"failure side": top, "pole": top, "peak": top, "safe side": low}
        return [
            Warp(),
            *(Warp(kind, edge + gap * unit) for kind, edge in edges.items() for gap in _GAPS),
        ]


def _crosses(piece: "Piece") -> tuple[Array, Array]:
    """The matrix that whitens the piece's own values, and its product with all the covariances."""
    design, rows = piece.design, piece.rows
    covariance = design.covariance(piece.shape, rows, np.arange(len(piece.own)))
    matrix = np.ascontiguousarray(covariance[:, rows])
    matrix.flat[:: len(rows) + 1] += piece.shape.noise
    inverse = lapack.dtrtri(lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)[0], lower=True)[0]
    return inverse, inverse @ covariance


class Piece:
    """The quick model of the calls marked `own`. Costs are minus log probabilities."""

    def __init__(self, design: Design, own: Array) -> None:
        self.design, self.own, self.rows = design, own, np.flatnonzero(own)
        self.cost, self.shape, self.warp, self._white = design.fit(self.rows)
        self._square = self._white @ self._white + 1e-200
        self.size = self._square / len(self.rows)

    def cost_at(self, size: float) -> float:
        """The cost of the own calls, if the variance is not the likeliest one."""
        return self.cost + len(self.rows) / 2 * (math.log(size / self.size) + self.size / size - 1)

    @cached_property
    def _prediction(self) -> tuple[Array, Array, Array]:
        """At each call, from the other own ones: the gap to the value, its scale, the freedom."""
        design, rows = self.design, self.rows
        inverse, cross = design.crosses(self)
        prior = np.diagonal(design.grams[self.shape.features][0]) + self.shape.bend
        gaps = self._white @ cross - self.warp(design.g)
        variances = np.maximum(prior - np.sum(cross**2, axis=0), 0.0) + self.shape.noise
        weights, precisions = self._white @ inverse, np.sum(inverse**2, axis=0)
        gaps[rows], variances[rows] = -weights / precisions, 1 / precisions
        squares, freedom = np.full(len(gaps), self._square), np.maximum(len(rows) - self.own, 1)
        squares[rows] = np.maximum(self._square - weights**2 / precisions, 1e-12 * self._square)
        return gaps, np.sqrt(variances * squares / freedom), freedom

    @property
    def scores(self) -> Array:
        """How far each call lies under the piece, in standard deviations."""
        return self._prediction[0] / self._prediction[1]

    def claims(self) -> Array:
        """The log odds of each call being this piece's, against lying under it; for any piece."""
        z, (_, scale, freedom) = self.scores, self._prediction
        density = gammaln((freedom + 1) / 2) - gammaln(freedom / 2) - np.log(np.pi * freedom) / 2
        density -= (freedom + 1) / 2 * np.log1p(z**2 / freedom) + np.log(scale)
        density += self.warp.log_slope(self.design.g)
        claims = density - np.log(np.maximum(stdtr(freedom, z), 1e-300))
        if len(self.rows) == 1:
            claims[self.rows] = -self.cost
        return np.where(z < -OUTLIER, np.minimum(claims, density + OUTLIER**2), claims)

    @cached_property
    def under(self) -> Array:
        """The calls that it must lie above. Deeper in failure than its own, it may do anything."""
        g = self.design.g
        return np.flatnonzero(
            ~self.own & ~(self.design.fails_below & (g < min(g[self.own].min(), 0)))
        )

    @cached_property
    def bounds(self) -> tuple[float, float]:
        """The cost of lying above the other calls, and the variance at which it is the least.

        A few calls near 0 say little of the size of their piece.
        """
        gaps, scale, _ = self._prediction
        rows = self.under[binding(gaps[self.under], scale[self.under])]
        cross = self.design.crosses(self)[1]
        covariance = self.design.covariance(self.shape, rows, rows)
        covariance += self.shape.noise * np.eye(len(rows)) - cross[:, rows].T @ cross[:, rows]
        best = math.inf, self.size
        for factor in _SIZE_FACTORS:
            if (cost := self.cost_at(factor * self.size) - self.cost) < best[0]:
                cost -= positive(gaps[rows], factor * self.size * covariance)[0]
                best = min(best, (cost, factor * self.size))
        return best

    @cached_property
    def labelled_calls(self) -> tuple[Array, Array]:
        """The base call and the calls that tell their side of a jump; then the latter's signs.

        Signs are negative inside. Where another piece is lower, a call tells nothing.
        """
        told = self.own | (self.design.g > np.median(self.design.g[self.own]))
        told[self.design.base] = False
        return np.append(self.design.base, np.flatnonzero(told)), np.where(self.own[told], -1, 1.0)

    @cached_property
    def border(self) -> Border:
        """Of a region that holds the own calls and no other."""
        design, (rows, signs) = self.design, self.labelled_calls
        nearest = np.min(np.sum(design.u[self.own] ** 2, axis=1))
        distance = max(min(math.sqrt(nearest), design.beta), 1.0)
        x, levels = design.x[self.shape.features][rows], None
        if self.is_followed(jump=True):
            means = (self._prediction[0] + self.warp(design.g))[rows]
            slope = np.linalg.norm(np.linalg.lstsq(linear_trend(x), means, rcond=None)[0][1:])
            levels = (means - means[0]) / slope if slope > 1e-9 * abs(means[0]) else None
        border = Border.best(x, levels, signs, distance)
        return replace(border, cost=border.cost + _JUMP_COST)

    @property
    def has_slope(self) -> bool:
        """Whether it has calls enough to fix a plane."""
        return len(self.rows) > self.design.dimension + 1

    @property
    def only_fails(self) -> bool:
        """Whether it has only shown where it fails."""
        design = self.design
        return design.fails_below and design.g[self.own].max() <= 0 and not self.own[design.base]

    def is_followed(self, jump: bool) -> bool:
        """Whether it has calls enough near the likely inputs for its slope there to be known.

        With a `jump` it needs twice the calls, as values do not place its border.
        """
        near = remoteness(self.design.u[self.rows], self.design.beta) <= 1
        return near.sum() >= _NEAR_CALLS and len(near) >= (1 + jump) * (self.design.dimension + 2)

    def has_jump(self, bounds_cost: float) -> bool:
        """Whether a region explains the other calls at less than this cost."""
        possible = len(self.rows) >= _LEAST_JUMP_CALLS and not self.own[self.design.base]
        possible = possible and bounds_cost > 2 * _JUMP_COST and self._leaps
        return possible and self.border.cost < bounds_cost

    @cached_property
    def _leaps(self) -> bool:
        """Whether another call lies above an own one by more than the piece could rise between."""
        design, values = self.design, self.warp(self.design.g)
        x = design.x[self.shape.features]
        slope = math.sqrt(self.size * (1 + self.shape.bend / _LENGTH**2))
        if self.has_slope:  # on an exact plane, that estimate shrinks with each call
            plane = np.linalg.lstsq(linear_trend(x[self.rows]), values[self.rows], rcond=None)[0]
            slope = max(slope, float(np.linalg.norm(plane[1:])))
        rises = values[self.under, None] - values[self.rows]
        if design.is_noisy:
            rises -= _NOISE_REACH * math.sqrt(self.size * self.shape.noise)
        return bool(np.any(rises > _STEEPER * slope * cdist(x[self.under], x[self.rows])))

    @property
    def total(self) -> float:
        return self.cost + (self.border.cost if self.has_jump(self.bounds[0]) else self.bounds[0])
