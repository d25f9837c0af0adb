"""Setting aside the law of one input, which is swept over an interval."""

from dataclasses import dataclass, replace

import numpy as np
import openturns as ot

from otak._storable import Storable
from otak._types import Array
from otak.problem.laws import _copula, _shared_out
from otak.problem.marginals import family
from otak.problem.space import StandardSpace

END = 2.0
"""The interval is [-END, END] in the standard space: as wide as the bulk of any other input."""

_ON_SLICE = 1e-6  # a distance
_DECADES = 100.0  # an interval whose ends are this factor apart is swept on a logarithmic scale


@dataclass(frozen=True)
class Sweep:
    """The input `column` runs from `low` to `high`. Its standard coordinate is called a place."""

    column: int
    low: float
    high: float
    is_linear: bool = False
    """Whether it keeps its own scale, however many decades it runs over."""

    @property
    def is_geometric(self) -> bool:
        return not self.is_linear and 0 < _DECADES * self.low <= self.high

    def values(self, places: Array) -> Array:
        share = (places + END) / (2 * END)
        inner = self.low + share * (self.high - self.low)
        if self.is_geometric:
            inner = self.low * (self.high / self.low) ** share
        return np.where(share >= 1, self.high, inner)

    def places(self, values: Array) -> Array:
        scale = np.log if self.is_geometric else np.asarray
        return np.interp(scale(values), scale([self.low, self.high]), [-END, END])

    def axis(self, space: StandardSpace) -> int:
        return int(np.searchsorted(space.random, self.column))

    def joint(self, space: StandardSpace, name: str) -> StandardSpace:
        """`space`, with the swept input, called `name`, as one of its axes."""
        ends = np.array([self.low, self.high])
        kind, ends = (ot.LogNormal, np.log(ends)) if self.is_geometric else (ot.Normal, ends)
        return self._with(space, name, kind(float(ends.mean()), float(np.ptp(ends)) / (2 * END)))

    def section(self, space: StandardSpace, name: str) -> StandardSpace:
        """`space`, with the other inputs alone as axes."""
        return self._with(space, name, ot.Dirac(self.low))

    def _with(self, space: StandardSpace, name: str, marginal: ot.Distribution) -> StandardSpace:
        if space.random.tolist() == [self.column]:
            raise ValueError(
                f"The input {name!r} is the only random one: once it is swept, there is no "
                "probability left. Give another input a distribution."
            )
        if (law := _replaced(space.distribution, self.column, marginal)) is None:
            raise ValueError(
                f"The input {name!r} depends on others through the copula, so its law cannot be "
                "set aside. Make it independent of them, or add an input to the model that shifts "
                "or scales it, and sweep that one."
            )
        return StandardSpace(law)


@dataclass(frozen=True)
class Slice(Storable):
    """The part of the standard space where some `axes` are held at given `places`.

    Calls within `reach` of it count as its own. With no axes, it is the whole space.
    """

    axes: tuple[int, ...] = ()
    places: tuple[float, ...] = ()
    reach: float = 0.0

    @property
    def is_whole(self) -> bool:
        return not self.axes

    def exact(self) -> "Slice":
        """With only the calls that lie on it."""
        return replace(self, reach=_ON_SLICE)

    def ask(self, u: Array) -> Array:
        return self.lift(u)

    def lift(self, u: Array) -> Array:
        """Points of the slice, as points of the whole space."""
        for axis, place in sorted(zip(self.axes, self.places, strict=True)):
            u = np.insert(u, axis, place, axis=-1)
        return u

    def project(self, u: Array) -> Array:
        """Points of the whole space, without the axes that are held."""
        return np.delete(u, self.axes, axis=-1) if self.axes else u

    def near(self, u: Array) -> Array:
        """The rows of `u` that lie within reach, the nearest first."""
        gaps = np.linalg.norm(u[:, list(self.axes)] - self.places, axis=1)
        return np.argsort(gaps, kind="stable")[: np.sum(gaps <= self.reach)]


def _replaced(
    law: ot.Distribution, column: int, marginal: ot.Distribution
) -> ot.Distribution | None:
    """`law` with another `marginal`; None if that input is not independent of the others."""
    columns = np.arange(law.getDimension())
    if len(columns) == 1:
        return ot.Distribution(marginal)
    if family(law) == "BlockIndependentDistribution":
        parts = [
            _replaced(part, column - int(own[0]), marginal) if column in own else part
            for part, own in _shared_out(
                law.getImplementation().getDistributionCollection(), columns
            )
        ]
        whole = all(part is not None for part in parts)
        return ot.Distribution(ot.BlockIndependentDistribution(parts)) if whole else None
    if (copula := _copula(law)) is None or not _is_free(copula, column):
        return None
    marginals = [marginal if i == column else law.getMarginal(i) for i in columns.tolist()]
    return ot.Distribution(ot.JointDistribution(marginals, copula))


def _is_free(copula: ot.Distribution, column: int) -> bool:
    if family(copula) == "BlockIndependentCopula":
        parts = copula.getImplementation().getCopulaCollection()
        return all(
            _is_free(part, column - int(own[0]))
            for part, own in _shared_out(parts, np.arange(copula.getDimension()))
            if column in own
        )
    if family(copula) == "NormalCopula":
        return np.count_nonzero(np.array(copula.getShapeMatrix())[column]) == 1
    return family(copula) != "PythonDistribution" and copula.hasIndependentCopula()
