"""What every surrogate offers. Code outside this package uses nothing else of one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from otak._geometry import remoteness
from otak._storable import Storable
from otak._types import Array
from otak.evaluation.dataset import Dataset
from otak.evaluation.lattice import lattice_step
from otak.problem.envelope import Envelope
from otak.problem.problem import Component, Gate
from otak.surrogates.noise import UNMEASURED, NoiseLaw

_NOISE_REACH = 3.0  # a call may be misplaced by so many standard deviations of the noise
# A model that is known to be noisy has hundreds of calls, and maybe a long tail.
_KNOWN_NOISE_REACH = 10.0
_NUDGE = 1e-3  # of a noise: a step over which a warp is straight
_TIE = 0.01  # of the median margin: a call that near the limit state may fall on either side
_ROUNDING = 1e-9  # of the values' spread: a smaller error is no surprise


@dataclass(frozen=True)
class Finding:
    """What a posterior makes of the call nearest to a point."""

    is_explained: bool = False
    """The other calls had foreseen it, so its failure is no sign of a new mode."""
    lacks_slope: bool = False
    """Its piece has too few calls to fix a plane."""
    only_fails: bool = False
    """Its piece has only been seen where it fails, so it may be a thin band."""


class Posterior(Storable, ABC):
    """What is believed of one component's margin g over the standard space. It never changes.

    It predicts ``warp(g)``, an increasing function of g that is 0 at 0; most predict g itself. A
    new kind only has to give `values`, `predict` and `leave_one_out`.
    """

    values: Array
    """The warped margins that it was fitted to."""
    noise = 0.0
    """The standard deviation of the model around the mean, in warped units."""
    noise_law: NoiseLaw | None = None
    """Its size and shape, once the model is known to have noise. Until then it is normal."""
    is_centred = True
    """Whether the noise has a mean of 0."""
    widening = 1.0
    """The factor that calibration has put on its standard deviation."""
    common_error = 0.01
    """The share of its variance that all points have in common. A form that is slightly wrong errs
    to one side everywhere, while the errors that it predicts would average out. With no such share,
    intervals are too narrow in many inputs; with twice as much, they are wider than need be."""
    has_kinks = False
    harmless = 0.0
    """The share of a margin by which it may miss a call, and not be widened at the limit state."""
    is_held_out = False
    """Whether `leave_one_out` fits all its parameters without the call, and so flatters none."""

    @abstractmethod
    def predict(self, u: Array) -> tuple[Array, Array]:
        """Mean and standard deviation at the rows of `u`."""

    @abstractmethod
    def leave_one_out(self) -> tuple[Array, Array]:
        """Mean and standard deviation of each of its `values`, given the others."""

    def fitted_rows(self, count: int) -> Array:
        """Of its `count` calls, those that the last of its `values` are of."""
        return np.arange(count)

    def mean(self, u: Array) -> Array:
        return self.predict(u)[0]

    def covariance(self, a: Array, b: Array | None = None) -> Array:
        """Between the rows of `a` and of `b` (default `a`); at worst, all errors go together."""
        return np.outer(self.predict(a)[1], self.predict(a if b is None else b)[1])

    def error_correlation(self, u: Array) -> Array:
        """The correlation with which sample paths are drawn."""
        return correlation(self, u)[0]

    def warp(self, g: Array) -> Array:
        return g

    def unwarp(self, value: Array) -> Array:
        return value

    def coordinates(self, u: Array) -> Array:
        """The points `u`, in the coordinates in which it measures distances."""
        return u

    # A margin with kinks is the least or the largest of several smooth parts.

    @property
    def parts(self) -> Sequence["Posterior"]:
        """Most posteriors are their own only part."""
        return [self]

    def with_parts(self, parts: Sequence["Posterior"]) -> "Posterior":
        """The same combination of other `parts`."""
        return parts[0]

    def gate(self, first: int, fails_below: bool) -> Gate | int:
        """When a limit on it fails, from the same on its parts, which are numbered from `first`."""
        return first

    def combine(self, values: Sequence[Array]) -> Array:
        """The margin, from a prediction of each part."""
        return self.unwarp(values[0])

    def part_of(self, rows: Array) -> Array:
        """The part that gave the value of each of these rows of its dataset."""
        return np.zeros(len(rows), dtype=int)

    # For a noisy model.

    def noise_at(self, u: Array, mean: Array, z: Array, draw: int = 0) -> Array:
        """The noise of the normal scores `z` at the points `u`, under one `draw` of its law."""
        if self.noise_law is None:
            return self.noise * z
        noise = self.noise_law.values(u, mean, z, draw)
        if draw != UNMEASURED:
            return noise
        # A warp may only have been chosen to even out the noise, and would then tame its far tail.
        centre = self.unwarp(mean)
        plain = self.warp(centre + (self.unwarp(mean + _NUDGE * noise) - centre) / _NUDGE) - mean
        return np.where(np.abs(plain) > np.abs(noise), plain, noise)

    def noise_size(self, u: Array, mean: Array) -> Array:
        """The standard deviation of one part's noise at the points `u`, in warped units."""
        return (
            np.full(len(u), self.noise) if self.noise_law is None else self.noise_law.size(u, mean)
        )

    def noise_centres(self) -> list[Array]:
        """The middle of the calls that have shown the noise, for each part that has any."""
        return [part.noise_law.centre for part in self.parts if part.noise_law]

    def noise_sd(self, u: Array) -> Array:
        """The standard deviation of the noise at the points `u`, in the margin's own units."""
        ends = []
        for part in self.parts:
            mean = part.mean(u)
            size = part.noise_size(u, mean)
            ends.append(np.append(mean - size, mean + size))
        return np.ptp(self.combine(ends).reshape(2, -1), axis=0) / 2

    def noise_shares(self) -> Array:
        """The share of each variance of `leave_one_out` that is noise."""
        return np.minimum((self.noise / self.leave_one_out()[1]) ** 2, 1.0)

    # For calibration.

    def widened(self, u: Array, factor: float) -> tuple[Array, Array]:
        """`predict`, if its errors were larger by this `factor`."""
        mean, sd = self.predict(u)
        return mean, factor * sd

    def residuals(self) -> list[Array | None]:
        """Each part's leave-one-out errors, in standard deviations; None if it has none."""
        mean, sd = self.leave_one_out()
        return [np.where(sd > 0, standardised(self.values - mean, sd), 0.0)]

    def surprises(self, new: Dataset) -> Array:
        """The size of its errors at `new` calls, in standard deviations before calibration."""
        mean, sd = self.predict(new.u)
        floor = _ROUNDING * np.std(self.values) + np.finfo(float).tiny ** 0.25
        floor += self.harmless * np.abs(self.warp(new.g))
        return np.abs(self.warp(new.g) - mean) / (np.hypot(sd / self.widening, self.noise) + floor)

    # For choosing calls.

    def candidates(self, part: int, point: Array, others: Callable[[], Array]) -> Array:
        """Where to call in order to learn a `part` at `point`, the best place first.

        `others` returns more points whose sign is uncertain, which the same call may serve.
        """
        return point[None]

    @property
    def is_sequential(self) -> bool:
        """Whether each call must be known before the next one can be placed well."""
        return False

    # For the checks.

    def band(self, u: Array, deviations: float, harmless: float, failing: Array) -> Array:
        """Two rows of margins, with every part off by so many `deviations` to either side.

        It is off by the `harmless` share of its depth at the `failing` points at least.
        """
        ends = []
        for part in self.parts:
            (mean, sd), depths = part.predict(u), -part.mean(failing)
            slack = harmless * np.abs(depths[depths > 0] if np.any(depths > 0) else depths).mean()
            reach = np.maximum(deviations * np.hypot(sd, part.noise), slack)
            ends.append(np.append(mean - reach, mean + reach))
        return self.combine(ends).reshape(2, -1)

    def mode_hints(self) -> list[tuple[Array, "Posterior | None"]]:
        """Calls that may lead to a mode of their own; with their part, if that can fail alone."""
        return []

    def finding_at(self, point: Array) -> Finding:
        return Finding()

    # For sampling, and for results.

    @property
    def limit_states(self) -> Callable[..., Array] | None:
        """If it is the least of many smooth margins, the function that gives each of them."""
        return None

    def failing_outputs(self, envelope: Envelope, u: Array) -> tuple[Array, Array] | None:
        """If it has learnt the outputs apart: their indices, and which fail at each row of `u`."""
        return None

    def advice(self, component: Component) -> str:
        """What the status message should tell the user of the shape that it has found."""
        return ""

    def kriging(self) -> Any:
        """The nearest Gaussian process that OpenTURNS can hold, or None."""
        return None


Fitted = TypeVar("Fitted", bound=Posterior, covariant=True)


class Learner(ABC, Generic[Fitted]):
    """Fits one component as its calls come in; it may start each fit from the last."""

    @abstractmethod
    def update(self, data: Dataset, beta: float = np.inf, thorough: bool = False) -> Fitted:
        """The posterior given `data`.

        `beta` is the reliability index so far, which tells the calls that are too far out to
        matter. A `thorough` fit comes before a stop, and must not rely on an old search.
        """

    def suits(self, data: Dataset, beta: float) -> bool:
        """Whether `data` has all that it needs."""
        return True

    def attend(self, u: Array, weights: Array) -> None:
        """Hear how much probability is uncertain at the points `u`, to spend more effort there."""


def contradictions(
    posterior: Posterior,
    u: Array,
    g: Array,
    beta: float,
    deviations: float = 0.0,
    is_noisy: bool = False,
) -> Array:
    """Which margins `g` at `u` it puts on the wrong side of 0, beyond their rounding and its noise.

    It may also be off by so many `deviations` of its own. Calls that are remote at the reliability
    index `beta` do not count, as no surrogate is asked to follow them.
    """
    ends = []
    for part in posterior.parts:
        mean, sd = part.predict(u) if deviations else (part.mean(u), 0.0)
        noise = part.noise_size(u, mean)
        is_known = is_noisy or part.noise_law is not None
        reach = deviations * sd + (_KNOWN_NOISE_REACH if is_known else _NOISE_REACH) * noise
        ends.append(np.append(mean - reach, mean + reach))
    low, high = posterior.combine(ends).reshape(2, -1)
    slack = max(lattice_step(g), _TIE * float(np.median(np.abs(g))))
    wrong = ((g > slack) & (high <= 0)) | ((g < -slack) & (low > 0))
    return wrong & (remoteness(u, beta) <= 1)


def standardised(mean: Array, sd: Array) -> Array:
    """``mean / sd``, held within 40; with no uncertainty, a mean of 0 has failed."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.asarray(mean / sd)
    return np.clip(np.nan_to_num(ratio, nan=-40.0), -40.0, 40.0)


def correlation(posterior: Posterior, u: Array) -> tuple[Array, Array]:
    """The conditional correlations between the rows of `u`, and the standard deviations."""
    covariance = posterior.covariance(u)
    sd = np.sqrt(np.maximum(np.diagonal(covariance), 1e-300))
    matrix = np.clip(covariance / np.outer(sd, sd), -1.0, 1.0)
    np.fill_diagonal(matrix, 1.0)
    return matrix, sd


def equivalent_sd(mean: Array, score: Array) -> Array:
    """For a margin that is not normal: the deviation that gives it the right chance of failure."""
    return np.abs(mean) / np.maximum(np.abs(score), 1e-9)
