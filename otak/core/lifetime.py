"""The probability of a first failure in each period of a service life."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from otak._storable import Storable
from otak._types import Array
from otak.core.belief import Margin
from otak.core.domain import Domain
from otak.core.evidence import Evidence, Given
from otak.core.limit_state import LimitState
from otak.core.probability import Probability
from otak.core.span import Span
from otak.inference.estimate import Estimate

FLOOR = 1e-10
"""Of a rarer failure, a life only says that it is."""
_ENDS = (0.0, 0.2, 0.5, 1.0)  # of the periods to come: each stretch is near enough one density
_HAZARD_SLACK = 4.0  # one period's hazard may have so many times the sampling error of the whole
_LEAST_HAZARD = 0.1  # of the mean one so far: a smaller one is only known to be small


@dataclass(frozen=True)
class Periods(Storable):
    """A row for each period: a probability, and the variances of sampling and of the surrogates.

    `cumulative` is that of failing by its end, and `hazards` that of failing in it, given survival
    until then. Both are 0 in the periods that are known to have been survived.
    """

    cumulative: Array
    hazards: Array


class Lifetime(Probability):
    """The input that the `limit_state` sweeps is the age, with one of `ages` in each period.

    The first `survived` periods are known to have passed without failure. The periods are weighed
    in a few stretches, each on a sample of its own, as failure moves with age.
    """

    def __init__(
        self,
        limit_state: LimitState,
        evidence: Evidence,
        rng: np.random.Generator,
        ages: Array,
        renewed: Array,
        survived: int,
    ) -> None:
        space, sweep = limit_state.problem.space, limit_state.problem.sweep
        assert sweep is not None
        ends = survived + np.maximum(np.ceil(np.multiply(_ENDS, len(ages) - survived)), 1)
        self._stretches = list(pairwise(np.unique([0, survived, *ends]).astype(int).tolist()))
        self._age, self._places, self._survived = sweep.axis(space), sweep.places(ages), survived
        self._renewed = np.flatnonzero(np.isin(space.random, renewed))
        super().__init__(limit_state, evidence, rng, len(self._stretches))

    def _domains(self, failure: Margin, given: Given) -> list[Domain]:
        return [
            Span(failure, given, self._age, self._renewed, self._places[:end], start)
            for start, end in self._stretches
        ]

    def _estimate(self, errors: Array) -> Estimate:
        """A stretch adds the difference of two probabilities, and has the errors of both."""
        hazards, cumulative = np.zeros((2, len(self._places), 3))
        before, standing = np.zeros(3), np.array([1.0, 0.0, 0.0])
        sizes = np.sqrt(errors + np.append(0.0, errors[:-1]))
        for (start, end), own, size in zip(self._stretches, self._integrals, sizes, strict=True):
            firsts, sums = np.split(np.maximum(own.masses, 0.0) / self.total, 2)
            variances = np.split(own.variances / self.total**2, 2)
            if end <= self._survived:
                standing = np.array([1 - sums[-1], variances[1][-1], size**2])
                continue
            shares = (firsts + FLOOR / len(firsts)) / (firsts.sum() + FLOOR)
            hazards[start:end] = np.column_stack([firsts, variances[0], (size * shares) ** 2])
            added = [np.cumsum(firsts), variances[1], (size * np.cumsum(shares)) ** 2]
            cumulative[start:end] = before + np.column_stack(added)
            before = cumulative[end - 1]
        for table in (cumulative, hazards):
            table[:, 1] += (table[:, 0] * self._evidence_variation) ** 2
        left = standing + np.vstack([np.zeros(3), cumulative[:-1]]) * [-1, 1, 1]
        tables = _ratios(cumulative, standing[None]), _ratios(hazards, left)
        return replace(Estimate(*tables[0][-1].tolist()), details={"periods": Periods(*tables)})

    def _ends(self, estimate: Estimate) -> Array:
        """The rows of the cumulative probability at the end of each stretch."""
        table = estimate.details["periods"].cumulative
        return table[[max(end - 1, self._survived) for _, end in self._stretches]]

    def _variations(self, estimate: Estimate, errors: Array) -> Array:
        """The error of a stretch is put down to the one so far that has the largest variance."""
        if not self.odds:
            return np.full(len(errors), math.inf)
        ends, variations = self._ends(estimate), np.zeros(len(errors))
        for k, (probability, _, variance) in enumerate(ends):
            worst = int(np.argmax(errors[: k + 1]))
            own = math.sqrt(variance) / max(probability, FLOOR)
            variations[worst] = max(variations[worst], own)
        return variations

    def _rarest(self, estimate: Estimate) -> float:
        if not self.odds:
            return estimate.scale
        table = estimate.details["periods"].cumulative[self._survived :, 0]
        return max(float(np.min(table / np.arange(1, len(table) + 1))), FLOOR)

    def _sampling_variations(self) -> list[float]:
        variations, before, count = [], 0.0, 0
        for (start, end), own in zip(self._stretches, self._integrals, strict=True):
            (firsts, sums), (each, whole) = np.split(own.masses, 2), np.split(own.variances, 2)
            sums, count = np.maximum(before + sums, FLOOR * self.total), count + end - start
            hazards = np.maximum(firsts, _LEAST_HAZARD * sums[-1] / count) * _HAZARD_SLACK
            if end <= self._survived:
                variations.append(math.sqrt(whole[-1]) / max(self.total - sums[-1], FLOOR))
                count = 0
            else:
                variations.append(float(np.max([np.sqrt(whole) / sums, np.sqrt(each) / hazards])))
                before = sums[-1]
        return variations


def _ratios(rows: Array, totals: Array) -> Array:
    """Each row is a probability and its two variances. Few survivors are known badly."""
    sizes = np.maximum(totals[:, :1], FLOOR)
    ratios = np.minimum(rows[:, :1] / sizes, 1.0)
    return np.hstack([ratios, (rows[:, 1:] + ratios**2 * totals[:, 1:]) / sizes**2])


def with_errors(periods: Periods, factor: float, least: float) -> Periods:
    """The surrogates' errors times a `factor`, and at least a share `least` of each probability."""

    def widened(table: Array) -> Array:
        variances = np.maximum(factor**2 * table[:, 2], (least * table[:, 0]) ** 2)
        return np.column_stack([table[:, :2], variances])

    return replace(
        periods, cumulative=widened(periods.cumulative), hazards=widened(periods.hazards)
    )
