"""The first release's surrogate of a jump. It is no longer fitted, but stored results hold it."""

import numpy as np

from otak._types import Array
from otak.evaluation.separator import Separator
from otak.surrogates.gp.forms import WarpedProcess
from otak.surrogates.kriging import Kriging, KrigingLearner
from otak.surrogates.wrappers import Wrapper


class SteppedProcess(Wrapper):
    """A process of the inputs and of their side of a `separator`, which is itself uncertain."""

    inner: WarpedProcess

    def __init__(self, inner: WarpedProcess, separator: Separator) -> None:
        super().__init__(inner)
        self.separator = separator

    def coordinates(self, u: Array) -> Array:
        return self.separator.with_side(u)

    def predict(self, u: Array) -> tuple[Array, Array]:
        """Where the other side would change the sign, that sign is as uncertain as the side."""
        points = self.coordinates(u)
        mean, sd = self.inner.predict(points)
        points[:, -1] *= -1
        matters = (self.inner.mean(points) <= 0) != (mean <= 0)
        score = np.maximum(np.abs(self.separator.score(u)), 1e-3)
        return mean, np.hypot(sd, 0.7 * mean * matters / score)

    def kriging(self) -> object:
        u, g = self.inner.design
        return KrigingLearner(Kriging(), u.shape[1] - 1).fit(u[:, :-1], g)
