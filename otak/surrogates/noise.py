"""The law of a model's noise, learnt from the errors with which a surrogate predicts each call.

The noise is ``size(u) * shape(z)``, where z is one more standard normal variable. The logarithm of
the size is linear in the inputs and in the mean margin. The shape has a mean of 0, a variance of 1
and the slope ``exp(skew * z + weight * (sqrt(1 + z^2) - 1))``. That family holds the normal and the
lognormal laws, and comes close to Gumbel's and Student's.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import gaussian_filter1d
from scipy.special import log_ndtr, ndtr, ndtri, softmax

from otak._storable import Storable
from otak._types import Array

DRAWS = 24
"""Laws that the calls leave possible, beside the likeliest; they give its error to about 15 %."""
# Two more laws only differ from the likeliest where the calls say next to nothing.
SHORT_TAILS = DRAWS + 1
LONG_TAILS = DRAWS + 2
NORMAL = DRAWS + 3  # this is the normal law of the same size
LOUD = DRAWS + 4  # this is the likeliest law, if all of each error at a call were noise
UNMEASURED = DRAWS + 5
"""The law with long tails, and as loud at each point as the calls allow there."""
SCORES = np.linspace(-9.0, 9.0, 181)
"""The values of z at which a shape is tabulated."""

# These skews are tried. Gumbel's law has one of 0.35.
_SKEWS = np.linspace(-0.8, 0.8, 33)
# Their prior has this spread. All priors are centred on a normal noise of one size.
_SKEW_SPREAD = 0.3
_WEIGHTS = np.linspace(-0.1, 0.6, 8)  # these weights of the tails are tried
_WEIGHT_SPREAD = 0.22  # their prior has this spread
_LEAST_LOG_SLOPE = -1.5  # the short tail goes on as a normal one, so that no error is impossible
_SIZE_SPREAD = 1.0  # the logarithm of the size has this spread around the surrogate's own
_MARGIN_SPREAD = 0.4  # it changes by about this from the limit state to the bulk of the calls
_INPUT_SPREAD = 0.17  # it changes by about this over one standard deviation of an input
_LOUDEST = 2.0  # standard deviations of the error on that logarithm: one noise in forty is louder
_SCORING_STEPS = 8  # the size is fitted in so many steps of Fisher's scoring
_LONGEST_STEP = 0.5  # no step changes its logarithm by more than this at any call
_LEAST_SHARE = 0.1  # under this, the errors are clearly the surrogate's
_NOISY = 0.5  # the share of noise in an error from which it tells of the shape
_BLURS = np.array([0.07, 0.15, 0.25, 0.35, 0.5, 0.65])  # the roots of the rest, as tabulated
_ERRORS, _STEP = np.linspace(-12.0, 12.0, 481, retstep=True)
_TAIL_CALLS = 6  # so few calls fix no shape of a tail
_WIDEST_TAIL = 0.16  # of few calls in all, the tail is only this share
_OUTLIER = 1e-9  # the probability of any error, so that one alone does not choose the shape
_MASSES = softmax(-(SCORES**2) / 2)


@cache
def _shapes() -> tuple[Array, Array]:
    """For each shape, its values at the `SCORES` and its log prior."""
    skews, weights = (grid.reshape(-1, 1) for grid in np.meshgrid(_SKEWS, _WEIGHTS))
    slopes = np.maximum(skews * SCORES + weights * (np.hypot(1, SCORES) - 1), _LEAST_LOG_SLOPE)
    values = cumulative_trapezoid(np.exp(slopes), SCORES, initial=0.0)
    values -= (values @ _MASSES)[:, None]
    priors = -((skews / _SKEW_SPREAD) ** 2 + (weights / _WEIGHT_SPREAD) ** 2) / 2
    return values / np.sqrt(values**2 @ _MASSES)[:, None], priors.ravel()


@cache
def _densities() -> Array:
    """For each of the `_BLURS` and each shape, the log density at the `_ERRORS`.

    An error at a call is the noise plus the surrogate's own, which would hide some of the skew.
    """
    edges, tables = np.append(_ERRORS, _ERRORS[-1] + _STEP) - _STEP / 2, []
    for blur in _BLURS:
        scores = np.array(
            [np.interp(edges, np.sqrt(1 - blur**2) * v, SCORES) for v in _shapes()[0]]
        )
        masses = np.abs(np.where(scores[:, 1:] < 0, np.diff(ndtr(scores)), np.diff(ndtr(-scores))))
        tables.append(np.log(gaussian_filter1d(masses, blur / _STEP) + _OUTLIER))
    return np.array(tables)


@dataclass(frozen=True)
class NoiseLaw(Storable):
    """In the warped units of one part. The first row of each table is the likeliest law."""

    coefficients: Array
    """Of the logarithm of the size, on `_terms`."""
    shapes: Array
    centre: Array
    unit: float
    """A margin that is far from the limit state."""
    ends: tuple[float, float]
    """The least and the largest logarithm of the size at the calls; it is not extrapolated."""
    offset: float
    """Its mean, which is not 0 for the least of many noisy outputs."""
    scores: Array
    """The z of each call of the dataset; 0 for those that it was not learnt from."""
    count: float
    """The calls that have shown it, each counted by the share of noise in its error."""
    share: float
    """That share, at the median call."""
    skew_link: float
    """The correlation between the errors on its mean and on its size, which skew brings."""

    def without_doubt(self) -> "NoiseLaw":
        rows = np.zeros(len(self.shapes), dtype=int)
        return replace(self, coefficients=self.coefficients[rows], shapes=self.shapes[rows])

    def size(self, u: Array, mean: Array, draw: int = 0) -> Array:
        """Its standard deviation at the points `u`, where the margin has this `mean`."""
        terms = _terms(u, mean, self.centre, self.unit)
        own, change = self.coefficients[0], self.coefficients[draw] - self.coefficients[0]
        logs = np.clip(terms @ own, *self.ends) + terms @ change
        if draw == UNMEASURED:
            errors = terms @ (self.coefficients[1 : DRAWS + 1] - own).T
            logs += _LOUDEST * np.sqrt(np.mean(errors**2, axis=1))
        return np.exp(logs)

    def values(self, u: Array, mean: Array, z: Array, draw: int = 0) -> Array:
        return self.offset + self.size(u, mean, draw) * np.interp(z, SCORES, self.shapes[draw])

    @classmethod
    def fit(
        cls,
        u: Array,
        values: Array,
        left_out: tuple[Array, Array],
        shares: Array,
        rows: Array,
        is_centred: bool,
    ) -> "NoiseLaw":
        """From the calls marked in `rows`, and the predictions of their `values` by the others.

        `shares` of the variances of those predictions are noise; the rest is the surrogate's error.
        """
        mean, sd = left_out
        offset = 0.0 if is_centred else float(np.average(values - mean, weights=shares / sd**2))
        errors, typical = (values - mean - offset) / sd, np.median(sd * np.sqrt(shares))
        centre, unit = u[np.argsort(np.abs(mean))[: len(u) // 2 + 1]].mean(axis=0), np.ptp(mean) / 2
        unit = float(unit) + typical
        terms = _terms(u, mean, centre, unit)
        coefficients, root, own = _size(terms, errors**2, 1 - shares, np.log(typical / sd))
        noises = np.exp(2 * (terms @ coefficients - own)) * (typical / sd) ** 2
        errors, shares = errors / np.sqrt(1 - shares + noises), noises / (1 - shares + noises)
        coefficients[0] += np.log(typical)
        tables, odds = _shapes()[0], _odds(errors[shares > _NOISY], shares[shares > _NOISY])
        rng = np.random.default_rng(len(u))  # the same calls always give the same law
        normal = rng.standard_normal((DRAWS // 2, len(coefficients))) @ root.T
        marks = (rng.permutation(DRAWS) + 0.5) / DRAWS
        drawn = np.minimum(np.searchsorted(np.cumsum(odds), marks), len(odds) - 1)
        likeliest, count = odds @ tables, float(shares.sum())
        short, long = _other_tails(likeliest, count)
        shapes = np.vstack([likeliest, tables[drawn], short, long, SCORES, likeliest, long])
        scores, sizes = np.zeros(len(rows)), terms @ coefficients
        scores[rows] = np.interp(errors, shapes[0], SCORES)
        skew, kurtosis = (shapes[0] ** power @ _MASSES for power in (3, 4))
        changes = np.vstack([0 * normal[:1], normal, -normal, 0 * normal[:5]])
        changes[LOUD, 0] = -np.log(max(np.median(shares), _LEAST_SHARE)) / 2
        return cls(
            coefficients + changes,
            shapes,
            centre,
            unit,
            (float(sizes.min()), float(sizes.max())),
            offset,
            scores,
            count,
            float(np.median(shares)),
            float(abs(skew) / np.sqrt(kurtosis - 1)),
        )


def _other_tails(shape: Array, count: float) -> tuple[Array, Array]:
    """`shape`, cut off where `count` calls end; and with exponential tails past the last few.

    A family that suits the bulk of the calls can be sure of a tail that none of them has shown.
    """
    last, start = (-ndtri(min(k / (count + 1), _WIDEST_TAIL)) for k in (1, _TAIL_CALLS))
    ends = np.interp([-last, last], SCORES, shape)
    inner = np.clip(SCORES, -start, start)
    slopes = np.interp(inner, SCORES, np.gradient(shape, SCORES))
    rate = np.exp(-(start**2) / 2) / np.sqrt(2 * np.pi) / ndtr(-start)
    beyond = np.sign(SCORES) * (log_ndtr(-np.abs(inner)) - log_ndtr(-np.abs(SCORES)))
    longer = np.interp(inner, SCORES, shape) + slopes / rate * beyond
    return np.clip(shape, *ends), np.where(np.abs(longer) > np.abs(shape), longer, shape)


def _terms(u: Array, mean: Array, centre: Array, unit: float) -> Array:
    return np.column_stack([np.ones(len(u)), np.tanh(mean / unit), u - centre])


def _size(
    terms: Array, squares: Array, others: Array, offsets: Array
) -> tuple[Array, Array, Array]:
    """The coefficients c for which `squares` have the mean ``others + exp(2 (terms c + offsets))``.

    They come from Fisher's scoring on the quasi-likelihood, with a root of their covariance. Heavy
    tails make each square say less, which the dispersion allows for. Last comes what each call has
    added to its own fit: left in, that would pass a long tail off as a larger size there.
    """
    spreads = np.append([_SIZE_SPREAD, _MARGIN_SPREAD], np.full(terms.shape[1] - 2, _INPUT_SPREAD))
    coefficients, prior = np.zeros(len(spreads)), np.diag(spreads**-2)
    for _ in range(_SCORING_STEPS):
        noises = np.exp(2 * (terms @ coefficients + offsets))
        shares, excess = noises / (others + noises), squares / (others + noises) - 1
        dispersion = max(np.var(excess) / (np.mean(excess + 1) ** 2 + 1e-12) / 2, 1.0)
        information = prior + 2 * (terms.T * shares**2) @ terms / dispersion
        pull = terms.T @ (shares * excess) / dispersion - prior @ coefficients
        step = np.linalg.solve(information, pull)
        coefficients = coefficients + step / max(np.abs(terms @ step).max() / _LONGEST_STEP, 1.0)
    root = np.linalg.cholesky(np.linalg.inv(information))
    reach = np.sum((terms @ root) ** 2, axis=1) * shares / dispersion
    own = reach * excess / (1 - np.minimum(2 * reach * shares * (excess + 1), 0.5))
    return coefficients, root, np.clip(own, -_LONGEST_STEP, _LONGEST_STEP)


def _odds(errors: Array, shares: Array) -> Array:
    """The posterior probability of each shape, if these `shares` of the `errors` are noise."""
    if len(errors) > 2:
        errors = (errors - errors.mean()) / (errors.std() or 1.0)
    levels = np.argmin(np.abs(np.sqrt(1 - shares)[:, None] - _BLURS), axis=1)
    places = np.searchsorted(_ERRORS[1:] - _STEP / 2, errors)
    return softmax(_shapes()[1] + _densities()[levels, :, places].sum(axis=0))
