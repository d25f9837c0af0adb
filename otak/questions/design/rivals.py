"""Rivals: designs that are cheaper than the best one, and that the calls have not ruled out."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from otak._types import Array
from otak.inference.request import Request
from otak.inference.study import Study
from otak.inference.tails import Margin
from otak.problem.constraints import constraint
from otak.problem.design_inputs import DesignInputs
from otak.questions.design.descent import Trial, tried
from otak.questions.design.landscape import Landscape
from otak.questions.design.search import Search, distance
from otak.surrogates.schedule import is_due, stride

SAVING = 0.005
"""The share of the cost that a rival must save."""

_PURSUED = 0.7  # of that saving: the search itself has an error, for which this leaves room
_SAME_START = 0.1  # share of a range
# A stretch of cheaper designs is probed if no call lies within this distance, of a range of 4.
_PROBED = 0.5
_LEAST_PROBES = 2  # calls among the cheaper designs; each variable adds two
_MOST_PROBES = 8  # however many variables there are


class Rivals:
    """Finds the cheapest design that may be feasible, and the calls that would tell."""

    def __init__(self, study: Study, inputs: DesignInputs, search: Search) -> None:
        self._study, self._inputs, self._search = study, inputs, search
        self._last: Array | None = None
        self._searched_at = 0
        self._probed: list[Array] = []

    def find(
        self, best: Trial, landscape: Landscape, thorough: bool
    ) -> tuple[Trial, Landscape] | None:
        """The best rival of `best`, which `landscape` was taken around, with its own landscape."""
        calls, margins = len(self._study.ledger.calls), landscape.margins
        saving = _PURSUED * SAVING * self._inputs.designs.size_of(best.cost)
        had_rival, found = self._last is not None, []
        if self._last is not None:
            found.append(self._from(margins, self._last))
        is_time = thorough or is_due(calls, self._searched_at)
        is_lost = had_rival and not found[0][0].beats(best, saving)
        if is_time or is_lost:
            found.append(self._search.local(landscape, best.shares, is_hopeful=True))
        if is_time:
            self._searched_at = calls
            for start in self._search.starts(landscape, best):
                if all(distance(start, own.shares) > _SAME_START for own, _ in found):
                    found.append(self._from(margins, start))
        # While no design is feasible, one that only comes nearer is no rival.
        found = [pair for pair in found if not pair[0].lack and pair[0].beats(best, saving)]
        rival = min(found, key=lambda pair: pair[0].cost, default=None)
        self._last = rival and rival[0].shares
        return rival

    def _from(self, margins: Sequence[Margin], start: Array) -> tuple[Trial, Landscape]:
        return self._search.local(self._search.around(margins, start), start, is_hopeful=True)

    def calls(self, shares: Array, landscape: Landscape, optional: bool = False) -> Request:
        """For each model, the call that is the likeliest to rule this design out."""
        study, request = self._study, Request()
        study.hold(self._inputs.at(shares).middle())
        slacks = landscape.slacks(shares[None])[0]
        ranked = [landscape.best_calls(shares, column) for column in range(len(slacks))]
        scores = slacks / np.array([sd + 1e-300 for *_, sd in ranked])
        most = 1 if optional else max(stride(len(study.ledger.calls)), study.batch_size)
        models: list[int] = []
        for column in np.argsort(scores).tolist():
            points, components, sd = ranked[column]
            if slacks[column] > 0 or (sd <= landscape.accuracy and not optional):
                continue
            places = constraint(study.problem, landscape.owners[column])[1]
            for point, component in zip(points, np.array(places)[components].tolist(), strict=True):
                if models.count(model := study.problem.components[component].model) >= most:
                    break
                if study.is_new(point[None], component)[0]:
                    request += Request(point[None], component, optional=optional)
                    models.append(model)
                    break
            if optional and request:
                break
        return request

    def probe(self, best: Trial, margins: Sequence[Margin]) -> Request:
        """A call among cheaper designs that lie far from all calls.

        No variance hints at a feasible region that the surrogate has not even begun to see.
        """
        study, inputs, designs = self._study, self._inputs, self._inputs.designs
        saving = SAVING * designs.size_of(best.cost)
        is_cheaper = (designs.costs < best.cost - saving) | bool(best.lack)
        cheaper = designs.candidates[is_cheaper]
        most = min(_LEAST_PROBES + 2 * designs.dimension, _MOST_PROBES)
        if not len(cheaper) or len(self._probed) >= most or not len(inputs.varying):
            return Request()
        middles = inputs.middles[is_cheaper]
        called = np.vstack(
            [*(study.data(c).u for c in study.problem.one_component_per_model), *self._probed]
        )
        gaps = cdist(middles[:, inputs.varying], called[:, inputs.varying]).min(axis=1)
        if gaps[row := int(np.argmax(gaps))] < _PROBED:
            return Request()
        self._probed.append(middles[row])
        landscape = self._search.around(margins, cheaper[row])
        if not tried(landscape, cheaper[row]).lack:
            self._last = cheaper[row]
        return self.calls(cheaper[row], landscape, optional=True)
