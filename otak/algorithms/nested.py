"""Nested Kriging with costs."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import openturns as ot

from otak import _checks
from otak._types import Array
from otak.algorithms.aksys import PERRIN_DESIGN
from otak.algorithms.aksys.kriging import SystemKriging
from otak.algorithms.aksys.steps import Choice, learn_system
from otak.engine.options import GrowthOption, KrigingOptions
from otak.engine.system import SystemAlgorithm
from otak.inference.gates import still_needed
from otak.inference.request import Request, Steps
from otak.inference.study import Study
from otak.results.admissible import AdmissibleResult
from otak.surrogates.kriging import Kriging

_BOUNDARY = 0.25  # as published, a candidate has at least this chance of either outcome
_NEAR = 0.02  # the same for ours, whose candidates are then weighted by that chance
_NEARNESS = 2.0  # the power of that chance: the deviation alone leads far from the boundary
_SURE = 1e-6  # the chance that stands in for P* when that leaves no candidate


class NestedKriging(KrigingOptions, GrowthOption, SystemAlgorithm):
    """Nested Kriging for systems whose components differ in cost (Perrin, 2016).

    Components are taken from the cheapest to the dearest, and each is only called where those
    before it leave the outcome open. The next point is the most uncertain for its expected cost.
    It maps the admissible domain, and suits probabilities down to about 1e-5.

    Parameters
    ----------
    event : :class:`openturns.RandomVector`
        The failure event: a union of violated constraints, or any other system.
    costs : sequence of float, optional
        What one call of each component costs. By default it is measured, in seconds.

    Notes
    -----
    Defaults: the cost-aware criterion, thresholds of 0.95, 16 initial points (d + 5 above eleven
    inputs), a population of 1e5 that may grow to 1e7, a coefficient of variation of 5 %, at most
    1000 calls.

    Examples
    --------
    >>> import openturns as ot
    >>> import otak
    >>> ot.RandomGenerator.SetSeed(0)
    >>> algo = otak.NestedKriging(otak.usecases.threeConstraints().event, [1.0, 5.0, 30.0])
    >>> algo.run()
    >>> print(f"{algo.getResult().getAdmissibleVolume(0.95):.2f}")
    0.06
    """

    _result_class = AdmissibleResult

    def __init__(self, event: ot.RandomVector, costs: Sequence[float] | None = None) -> None:
        super().__init__(event)
        self.setCosts(costs)

    def setSelectionCriterion(self, criterion: str) -> None:
        """Set how the next point is picked.

        Parameters
        ----------
        criterion : {"cost", "deviation"}
            The largest standard deviation over the expected cost (the default), or the largest.
        """
        criterion = _checks.choice("criterion", criterion, ("cost", "deviation"))
        self._set("SelectionCriterion", criterion)

    def getSelectionCriterion(self) -> str:
        """Return how the next point is picked."""
        return self._settings["SelectionCriterion"]

    def setOrder(self, order: Sequence[int] | None) -> None:
        """Set the indices of the components, the first to be called first; None goes by cost."""
        given = None
        if order is not None:
            given = tuple(
                _checks.integer("order", i, 0) for i in self._each_component("order", order)
            )
            if sorted(given) != list(range(len(given))):
                raise ValueError(f"order must hold each index below {len(given)} once: {given}.")
        self._set("Order", given)

    def getOrder(self) -> ot.Indices:
        """Return the indices of the components in the order of their calls."""
        return ot.Indices(self._loop.study.order())

    def setProbabilityThresholds(self, thresholds: Any) -> None:
        """Set the confidence P* beyond which a component is not called: one, or one for each."""
        if np.ndim(thresholds) == 0:
            thresholds = [thresholds] * len(self._problem.components)
        each = self._each_component("thresholds", thresholds)
        values = tuple(_checks.positive("thresholds", p, 1.0) for p in each)
        if min(values) <= 0.5:
            raise ValueError(f"thresholds must be between 0.5 and 1, got {values}.")
        self._set("ProbabilityThresholds", values)

    def getProbabilityThresholds(self) -> ot.Point:
        """Return the confidence P* of each component."""
        return ot.Point(
            self._settings["ProbabilityThresholds"] or [0.95] * len(self._problem.components)
        )

    def _defaults(self) -> dict[str, Any]:
        return {
            "InitialDesignSize": max(PERRIN_DESIGN, self._dimension + 5),
            "PopulationSize": 100_000,
            "Surrogate": Kriging(),
            "SelectionCriterion": "cost",
        }

    def _initial_calls(self) -> int:
        known = self._loop.study.data(self.getOrder()[0]).g
        return max(self._loop.study.least_design() - len(known), 0)

    def _learn(self, study: Study) -> Steps:
        sizes = self.getPopulationSize(), self.getMaximumPopulationSize()
        return learn_system(study, sizes, self._start, self._choose, self._call)

    def _stages(self) -> list[tuple[int, Array]]:
        """For each model in turn, one of its components and a mask of its limits."""
        components = self._problem.components
        models = np.array([components[limit.component].model for limit in self._problem.limits])
        first = {components[c].model: c for c in self.getOrder()}
        return [(component, models == model) for model, component in first.items()]

    def _start(self, design: Array) -> Iterator[Request]:
        """Algorithm 1."""
        study = self._loop.study
        design = np.vstack([study.given_design(), design])[: len(design)]
        if not self._initial_calls() and study.is_new(design, self.getOrder()[0]).all():
            return  # a journal of another run stands in for it
        if self._problem.costs is None and self._settings["Order"] is None:
            yield Request(design[:1], wait=True)  # times every model
        yield from self._cascade(design, np.ones((len(self._stages()), len(design)), bool))

    def _cascade(self, u: Array, wanted: Array, chances: Array | None = None) -> Iterator[Request]:
        """Call each stage where it is `wanted`, unless those before it have decided the system."""
        gate = self._problem.gate
        chances = np.full((len(self._problem.limits), len(u)), 0.5) if chances is None else chances
        done = np.zeros(len(chances), dtype=bool)
        for (component, own), mask in zip(self._stages(), wanted, strict=True):
            needed = mask & (still_needed(gate, chances, done)[own].max(axis=0) > 0)
            if needed.any():
                yield Request(u[needed], component, wait=True)
            gaps = self._loop.study.gaps(u)
            chances = np.where(own[:, None] & ~np.isnan(gaps), gaps <= 0, chances)
            done |= own

    def _plan(self, system: SystemKriging, rows: Array, strict: bool) -> tuple[Array, Array]:
        """Eq. 15 for each stage, and Eq. 14 for each limit, at some of the system's rows."""
        chances, costs = system.chances[:, rows], self._loop.study.costs()
        levels = np.array(self.getProbabilityThresholds())[system.owners, None]
        unsure = np.minimum(chances, 1 - chances) >= (_SURE if strict else 1 - levels)
        wanted, expected = [], np.full(chances.shape, np.inf)
        done, total = np.zeros(len(chances), dtype=bool), np.zeros(len(rows))
        for component, own in self._stages():
            reached = still_needed(self._problem.gate, chances, done)[own].max(axis=0)
            wanted.append(unsure[own].any(axis=0))
            total = total + costs[self._problem.components[component].model] * wanted[-1] * reached
            # A call that would not be made, or never be reached, is no candidate.
            expected[own] = np.where(unsure[own] & (reached > 0), total, np.inf)
            done |= own
        return np.array(wanted), expected

    def _choose(self, system: SystemKriging) -> Choice:
        """Eq. 22 or 23, near the boundary of Eq. 13."""
        wrong = np.minimum(system.chance, 1 - system.chance)
        if self.getAsPublished():
            worth = self._worth(system, np.flatnonzero(wrong >= _BOUNDARY), 1.0, strict=False)
        else:
            worth = self._weighted_worth(system, wrong)
        limits = np.where(worth.any(axis=0), np.argmax(worth * system.sds, axis=0), -1)
        return system.best(limits, lambda limit, among, sd: worth[limit, among] * sd)

    def _worth(self, system: SystemKriging, rows: Array, weights: Any, strict: bool) -> Array:
        """The factor on the standard deviation of each limit, at each of the system's rows."""
        expected = self._plan(system, rows, strict)[1]
        if self.getSelectionCriterion() == "deviation":
            expected = np.where(np.isfinite(expected), 1.0, np.inf)
        worth = np.zeros(system.sds.shape)
        worth[:, rows] = weights / expected
        return worth * [system.is_open(limit) for limit in range(len(worth))]

    def _weighted_worth(self, system: SystemKriging, wrong: Array) -> Array:
        rare = max(min(system.known_volume(), 1 - system.known_volume()), 1 / len(system.u))
        tolerance = self._settings.target / 2
        if system.misclassified() <= tolerance * rare and system.is_precise(tolerance):
            return np.zeros(system.sds.shape)
        near = np.flatnonzero(wrong >= min(_NEAR, wrong.max(initial=0.0) / 2))
        own = np.sqrt(np.minimum(system.chances, 1 - system.chances)[:, near])
        weights = own * wrong[near] ** _NEARNESS / system.units[system.owners, None]
        worth = self._worth(system, near, weights, strict=False)
        if worth.any() or system.is_precise(tolerance):
            return worth
        return self._worth(system, near, weights, strict=True)

    def _call(self, system: SystemKriging, rows: Array, limits: Array) -> Iterator[Request]:
        """Algorithm 2."""
        wanted, places = self._plan(system, rows, False)[0], system.rows[rows]
        before = np.ones(len(rows), dtype=bool)
        for stage, (component, own) in enumerate(self._stages()):
            wanted[stage] = before & (wanted[stage] | own[limits])
            before &= ~own[limits]
            system.take(places[wanted[stage]], component)
        chances = np.clip(system.chances[:, rows], _SURE, 1 - _SURE)
        yield from self._cascade(system.u[places], wanted, chances)
