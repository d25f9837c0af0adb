"""What successive surrogates disagree on: where to call, when to stop, how wrong they may be."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr

from otak._types import Array
from otak.sampling.population import Population
from otak.surrogates.svr.regression import SVR, AveragedSVR

Ratios = tuple[float, float, float]
"""Model against the one before, average against the one before, model against average."""

# The last phase starts once the three ratios are under these, as in the paper.
_AGREED = (0.2, 0.03, 0.2)
_STEADY = 0.01  # it ends once the second ratio is under this, as in the paper
_UNSTEADY = 0.3  # the paper takes a third ratio over this for an unsteady model
_LAST_CALLS = 100  # the paper's last phase has so many calls at most
_NEIGHBOURS = 3  # high calls that vouch for the point between them
_FAR_ABOVE = 0.7  # of the ceiling: a prediction that high is surely safe


class Comparison:
    """The last six `models` on one weighted population, against a level.

    With discrete inputs, `canonical` gives the point that stands for each; where that is one of the
    calls `u`, its margin `g` replaces the predictions. No call can settle a disagreement at the
    `avoided` points, so none is counted there.
    """

    def __init__(
        self,
        models: Sequence[SVR],
        population: Population,
        level: float,
        u: Array,
        g: Array,
        canonical: Callable[[Array], Array] | None,
        avoided: Array,
    ) -> None:
        self.population, self.level, self._known = population, level, (u, g)
        self.points = population.u if canonical is None else canonical(population.u)
        values = np.array([model.mean(self.points) for model in models])
        self.unknown = np.ones(len(population), dtype=bool)
        if canonical is not None:
            gaps, nearest = KDTree(u).query(self.points, distance_upper_bound=1e-6)
            self.unknown = np.isinf(gaps)
            values[:, ~self.unknown] = g[nearest[~self.unknown]]
        values[:, avoided] = values[:, avoided].mean(axis=0)
        self.unknown &= ~avoided

        def averaged(rows: Array) -> Array:
            weights = AveragedSVR(models[: len(rows)]).weights
            return weights @ rows[-len(weights) :]

        earlier = values[:-1] if len(values) > 1 else values
        self.average = averaged(values)
        self.under = self.average <= level
        self.probability = self._mass(self.under)
        self._singles = values[-AveragedSVR.MEMBERS :] <= level
        self._new, self._old = values[-1] <= level, earlier[-1] <= level
        self._under_before = averaged(earlier) <= level
        self._wrong = self._sd = np.empty(0)

    def _mass(self, share: Array) -> float:
        return float(share @ self.population.weights)

    def _ratio(self, first: Array, second: Array) -> float:
        """The mean share of each set that lies outside the other."""
        common, masses = self._mass(first & second), (self._mass(first), self._mass(second))
        return max(1 - sum(common / mass for mass in masses if mass) / 2, 0.0)

    def ratios(self) -> Ratios:
        return (
            self._ratio(self._new, self._old),
            self._ratio(self.under, self._under_before),
            self._ratio(self._new, self.under),
        )

    def candidates(self) -> Array:
        """Bourinet's sets: B0 and B1 while the level falls, then B1 and B2."""
        return self.unknown & (self._new if self.level > 0 else self._new != self._old)

    def scatter(self) -> float:
        """The root mean square gap between each model's probability and the average's."""
        gaps = [self._mass(single) - self.probability for single in self._singles]
        return float(np.sqrt(np.mean(np.square(gaps))))

    def weigh(self, error_at: Callable[[Array], Array], most: int, ceiling: float) -> None:
        """Find what each of the first `most` points may have on the wrong side of 0."""
        self._sd, weights = error_at(self.points[:most]), self.population.weights[:most]
        chance = self.unknown[:most] * ndtr(-np.abs(self.average[:most]) / self._sd)
        # A local model is not trained on the high calls, which still vouch for their surroundings.
        u, g = self._known
        around = g[KDTree(u).query(self.points[:most], _NEIGHBOURS)[1].clip(max=len(g) - 1)]
        chance *= (around.min(axis=1) <= ceiling) | self.under[:most]
        chance *= self.average[:most] < _FAR_ABOVE * ceiling
        self._wrong = chance * weights * (len(self.population) / len(weights))

    def misjudged(self) -> tuple[float, float]:
        """The expected masses of the failures that the average misses, and that it invents."""
        under = self.under[: len(self._wrong)]
        return float(self._wrong[~under].sum()), float(self._wrong[under].sum())

    def gains(self) -> Array:
        """What a call may bring at each weighed point: a larger error reaches farther."""
        return self._wrong * self._sd


class Phases:
    """Bourinet's three phases, by the medians of the last five ratios; `step` is in calls."""

    def __init__(self, step: int) -> None:
        self.current, self.ended, self.unsteady = 1, False, False
        self._ratios: list[Ratios] = []
        self._settling, self._left = 0, max(_LAST_CALLS // step, AveragedSVR.MEMBERS)

    @property
    def is_tested(self) -> bool:
        """A hidden mode is best found as the threshold is reached, before the first is refined."""
        return self.current == 3 or 0 < self._settling <= AveragedSVR.MEMBERS

    def advance(self, ratios: Ratios, level: float) -> None:
        self._ratios.append(ratios)
        medians = np.median(self._ratios[-AveragedSVR.MEMBERS :], axis=0)
        self.unsteady = medians[2] > _UNSTEADY
        self._settling += level == 0
        if self.current == 3:
            self._left -= 1
            self.ended = self._left <= 0 or medians[1] < _STEADY
        elif self._settling:
            agreed = (medians < _AGREED).all() and self._settling > AveragedSVR.MEMBERS
            self.current = 3 if agreed else 2

    def columns(self) -> dict[str, float]:
        """What the history keeps of the step."""
        names = ("modelRatio", "averageRatio", "modelToAverageRatio")
        return {"phase": self.current, **dict(zip(names, self._ratios[-1], strict=True))}
