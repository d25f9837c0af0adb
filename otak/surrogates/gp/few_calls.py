"""The Kriging of one component of a system, which may have next to no calls."""

from collections.abc import Callable

import numpy as np

from otak._types import Array
from otak.evaluation.dataset import Dataset
from otak.surrogates.compiled import MATERN_52
from otak.surrogates.gp.kernels import RadialKernel, no_trend
from otak.surrogates.gp.process import JITTER, GaussianProcess
from otak.surrogates.kriging import Kriging, KrigingLearner
from otak.surrogates.posterior import Learner

_CAP_GROWTH = 1.6  # the power of the calls by which the longest scale allowed grows
_NOWHERE = 1e3  # a call this far out stands in for none
_VAGUE = 2.0  # a standard deviation of this many times the largest margin seen


class FeatureProcess(GaussianProcess):
    """A process in other coordinates; `design` has the standard points and their margins."""

    design: tuple[Array, Array]

    def kriging(self) -> GaussianProcess:
        u, g = self.design
        if len(g) < 2:
            raise RuntimeError(f"This component has {len(g)} call(s), too few for a Kriging.")
        return KrigingLearner(Kriging(), u.shape[1]).fit(u, g)


class FewCallsLearner(Learner[GaussianProcess]):
    """A Kriging in the coordinates `features`, or the standard ones if None.

    If `capped`, its length scales only grow with the calls: a few that happen to line up must not
    vouch for the whole space.
    """

    def __init__(
        self, fit: KrigingLearner, features: Callable[[Array], Array] | None, capped: bool
    ) -> None:
        self._fit, self._features, self._capped = fit, features, capped

    def update(
        self, data: Dataset, beta: float = np.inf, thorough: bool = False
    ) -> GaussianProcess:
        u, g, (size, dimension) = data.u, data.g, data.u.shape
        x = u if self._features is None else self._features(u)
        if size >= max(dimension + 2, self._fit.minimum_size):
            cap = np.sqrt(dimension) * (size / (dimension + 2)) ** _CAP_GROWTH
            near = self._fit.near(u, beta)  # other coordinates do not tell what is remote
            fit = self._fit.fit(x[near], g[near], np.inf, cap if self._capped else np.inf)
            if self._features is None:
                return fit
            process = FeatureProcess(
                fit.u, fit.values, fit.kernel, fit.trend, fit.nugget, None, self._features
            )
        else:
            # Too few calls for any parameter: away from them, either sign is as likely.
            values = g
            if not size:
                x, values = np.full((1, dimension), _NOWHERE), np.ones(1)
            kernel = RadialKernel(MATERN_52, np.full(dimension, np.sqrt(dimension)))
            variance = float(np.max((_VAGUE * values) ** 2))
            process = FeatureProcess(x, values, kernel, no_trend, JITTER, variance, self._features)
        process.design = u, g
        return process
