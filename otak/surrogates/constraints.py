"""The Kriging of one component of a system, which may have next to no calls."""

from collections.abc import Callable

import numpy as np

from otak._types import Array
from otak.surrogates.compiled import MATERN_52
from otak.surrogates.gaussian_process import GaussianProcess
from otak.surrogates.kernels import RadialKernel
from otak.surrogates.kriging import Kriging, KrigingFit


def _no_trend(u: Array) -> Array:
    return u[:, :0]


class MappedProcess(GaussianProcess):
    """A process in other coordinates; `design` has the standard points and their margins."""

    design: tuple[Array, Array]

    def plain(self) -> GaussianProcess:
        u, g = self.design
        if len(g) < 2:
            raise RuntimeError(f"This component has {len(g)} call(s), too few for a Kriging.")
        return KrigingFit(Kriging(), u.shape[1])(u, g)


class ConstraintFit:
    """Fits `kriging` in the coordinates `features`, or the standard ones if None."""

    def __init__(
        self, kriging: Kriging, dimension: int, features: Callable[[Array], Array] | None
    ) -> None:
        self._fit, self._features = KrigingFit(kriging, dimension), features

    def __call__(self, u: Array, g: Array) -> GaussianProcess:
        size, dimension = u.shape
        x = u if self._features is None else self._features(u)
        if size >= max(dimension + 2, self._fit.minimum_size):
            # A few calls that happen to line up must not vouch for the whole space.
            fit = self._fit(x, g, np.sqrt(dimension) * (size / (dimension + 2)) ** 1.6)
            if self._features is None:
                return fit
            process = MappedProcess(x, g, fit.kernel, fit.trend, fit.nugget, None, self._features)
        else:
            # Too few calls for any parameter: away from them, either sign is as likely.
            values = g
            if not size:
                x, values = np.full((1, dimension), 1e3), np.ones(1)
            kernel = RadialKernel(MATERN_52, np.full(dimension, np.sqrt(dimension)))
            variance = 4 * float(np.max(values**2))
            process = MappedProcess(x, values, kernel, _no_trend, 1e-10, variance, self._features)
        process.design = u, g
        return process
