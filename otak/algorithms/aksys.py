"""AK-SYS."""

from collections.abc import Generator

import numpy as np

from otak._types import Array
from otak.algorithms.settings import LearningFunctionSetting
from otak.algorithms.study import Request, Study
from otak.algorithms.system_population import SystemKriging, SystemOnPopulation
from otak.learning.functions import Criterion
from otak.learning.systems import deciding


class AKSYS(SystemOnPopulation, LearningFunctionSetting):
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

    def _default_design_size(self) -> int:
        return self._problem.space.dimension + 5

    def _start(self, study: Study, design: Array) -> Generator[Request, None, None]:
        yield from study.fill_design(len(design), lambda size: design)

    def _choose(self, system: SystemKriging) -> tuple[Array, Array]:
        units, factors = system.units[system.owners], system.factors[system.owners]
        rules = [Criterion(self.getLearningFunction(), unit) for unit in units]

        def score(limit: int, among: Array, sd: Array) -> Array:
            return rules[limit].score(system.margins[limit, among], factors[limit] * sd)

        def is_met(limit: int, among: Array) -> bool:
            sd = factors[limit] * system.sds[limit, among]
            return rules[limit].is_met(system.margins[limit, among], sd)

        # Eq. 9 reads the means alone, and overlooks a component whose mean is far but unsure.
        for values in (system.margins / units[:, None], system.scores):
            limits = deciding(self._problem.gate, values)
            for limit in np.unique(limits).tolist():
                if is_met(limit, (own := limits == limit) & system.is_open(limit)):
                    limits[own] = -1
            if len((chosen := system.best(limits, score, self._block_size))[0]):
                return chosen
        limits = deciding(self._problem.gate, system.scores)
        is_precise = system.is_precise(self._maximum_variation / 2)
        return system.best(np.where(is_precise, -1, limits), score, self._block_size)

    def _call(
        self, study: Study, system: SystemKriging, rows: Array, limits: Array
    ) -> Generator[Request, None, None]:
        components = system.owners[limits]
        points = [system.take(p, c) for p, c in zip(system.rows[rows], components, strict=True)]
        yield Request(np.array(points), components)
