"""AK-SYS."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from otak._types import Array
from otak.algorithms.aksys.kriging import SystemKriging
from otak.algorithms.aksys.steps import Choice, learn_system
from otak.engine.options import GrowthOption, KrigingOptions, LearningOption
from otak.engine.system import SystemAlgorithm
from otak.inference.gates import deciding
from otak.inference.request import Request, Steps
from otak.inference.study import Study
from otak.learning.functions import Criterion, UFunction
from otak.results.admissible import AdmissibleResult
from otak.surrogates.kriging import Kriging

PERRIN_DESIGN = 16


class AKSYS(KrigingOptions, GrowthOption, LearningOption, SystemAlgorithm):
    """AK-MCS for systems (Fauriat and Gayton, 2014).

    Each component has its own Kriging. At the chosen point, only the component that decides the
    system there is evaluated. It suits probabilities down to about 1e-5.

    Parameters
    ----------
    event : :class:`openturns.RandomVector`
        A threshold event, a domain event on an interval, or unions and intersections of those.

    Notes
    -----
    Defaults: :class:`UFunction`, d + 5 initial points for each model, a population of 1e5 that may
    grow to 1e7, a coefficient of variation of 5 %, at most 1000 calls. Costs are reported and may
    be limited, but play no part in the choice of points.

    Examples
    --------
    >>> import openturns as ot
    >>> import otak
    >>> ot.RandomGenerator.SetSeed(0)
    >>> algo = otak.AKSYS(otak.usecases.seriesSystem().event)
    >>> algo.run()
    >>> print(f"{algo.getResult().getProbabilityEstimate():.3f}")
    0.003
    """

    _result_class = AdmissibleResult

    def _defaults(self) -> dict[str, Any]:
        return {
            "InitialDesignSize": PERRIN_DESIGN if self.getAsPublished() else self._dimension + 5,
            "LearningFunction": UFunction(),
            "PopulationSize": 100_000,
            "Surrogate": Kriging(),
        }

    def _learn(self, study: Study) -> Steps:
        def start(design: Array) -> Iterator[Request]:
            return study.fill_design(lambda size: design)

        sizes = self.getPopulationSize(), self.getMaximumPopulationSize()
        return learn_system(study, sizes, start, self._choose, _call)

    def _choose(self, system: SystemKriging) -> Choice:
        """Eq. 9 and 10."""
        units = system.units[system.owners]
        rules = [Criterion(self.getLearningFunction(), unit) for unit in units]

        def score(limit: int, among: Array, sd: Array) -> Array:
            return rules[limit].score(system.margins[limit, among], sd)

        def unmet(values: Array) -> Array:
            limits = deciding(self._problem.gate, values)
            for limit in np.unique(limits).tolist():
                among = (limits == limit) & system.is_open(limit)
                if rules[limit].is_met(system.margins[limit, among], system.sds[limit, among]):
                    limits[limits == limit] = -1
            return limits

        choice = system.best(unmet(system.margins / units[:, None]), score)
        if len(choice[0]) or self.getAsPublished():
            return choice
        # Eq. 9 reads the means alone, and overlooks a component whose mean is far but unsure.
        choice = system.best(unmet(system.scores), score)
        if len(choice[0]) or system.is_precise(self._settings.target / 2):
            return choice
        return system.best(deciding(self._problem.gate, system.scores), score)


def _call(system: SystemKriging, rows: Array, limits: Array) -> Iterator[Request]:
    components = system.owners[limits]
    points = [system.take(p, c) for p, c in zip(system.rows[rows], components, strict=True)]
    yield Request(np.array(points), components)
