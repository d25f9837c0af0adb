"""The service life of a structure that ages, under loads that come anew in each period."""

import math
import numbers
from dataclasses import replace
from typing import Any, cast

import numpy as np
import openturns as ot

from otak.algorithms.adaptive import AdaptiveAlgorithm
from otak.engine.evidence import EvidenceSettings
from otak.problem.problem import Problem
from otak.problem.sweep import Sweep
from otak.questions.lifetime import LifetimeByResponses
from otak.results.lifetime import LifetimeResult
from otak.results.record import Record

_TARGET = 0.05  # it holds in every period, so the last ones come out finer
_MOST_PERIODS = 1000  # each is simulated, and a sample through more would take many minutes
_TRIAL_POINTS = 20  # at which the renewed inputs must not move the others


class AdaptiveLifetime(AdaptiveAlgorithm, EvidenceSettings):
    """The probability of failing in each period of a service life, and by its end.

    Most inputs last: a structure keeps its strengths and its rate of corrosion. The `renewed` ones,
    such as the year's largest load, are drawn anew in each period, and one input is the age. A
    structure fails in the first period whose `event` happens. :doc:`/assessment` is a tutorial.

    Parameters
    ----------
    event : :class:`openturns.RandomVector`
        Failure in one period.
    age : str or int
        The name or the index of the input that is the age. Only the evidence reads its law, so
        give it an ``ot.Dirac`` at the age of the inspection.
    grid : :class:`openturns.RegularGrid` or sequence of float
        The age in each period, rising; from 2 to 1000 of them.
    renewed : list of str or int
        The inputs that are drawn anew. They may depend on each other, but not on the others.

    Notes
    -----
    Defaults: a coefficient of variation of 5 % on the cumulative probability of every period, down
    to 1e-10, and at most 1000 calls.

    Examples
    --------
    >>> import openturns as ot
    >>> import otak
    >>> ot.RandomGenerator.SetSeed(0)
    >>> model = ot.SymbolicFunction(["R", "S", "age"], ["R - 0.04 * age - S"])
    >>> law = ot.JointDistribution([ot.Normal(10.0, 1.0), ot.Normal(3.0, 1.0), ot.Dirac(0.0)])
    >>> output = ot.CompositeRandomVector(model, ot.RandomVector(law))
    >>> event = ot.ThresholdEvent(output, ot.Less(), 0.0)
    >>> algo = otak.AdaptiveLifetime(event, "age", ot.RegularGrid(1.0, 1.0, 50), ["S"])
    >>> algo.run()
    >>> round(algo.getResult().computeLifetime(1e-5)[0] / 5) * 5
    25
    """

    _result_class: Any = LifetimeResult
    _by_responses = LifetimeByResponses
    _takes_systems = True
    _verifies = False

    def __init__(self, event: ot.RandomVector, age: str | int, grid: Any, renewed: Any) -> None:
        super().__init__(event)
        problem, ages = self._problem, _ages(grid)
        column, columns = problem.column("age", age), _renewed(problem, renewed)
        if column in columns:
            raise ValueError(f"renewed must not hold the age, {problem.input_names[column]!r}.")
        given = {"Input": column, "Ages": ages, "Renewed": columns}
        space = _sweep(given).joint(problem.space, problem.input_names[column])
        self._assemble(replace(problem, space=space), given)

    def _assemble(self, problem: Problem, given: dict[str, Any]) -> None:
        super()._assemble(replace(problem, sweep=_sweep(given) if given else None), given)

    def _defaults(self) -> dict[str, Any]:
        own = {"MaximumCoefficientOfVariation": _TARGET, "SurvivedAge": -math.inf}
        return super()._defaults() | own

    def _completed(self, record: Record) -> Record:
        life = {name: self._settings[name] for name in ("Input", "Ages", "Renewed", "SurvivedAge")}
        return replace(record, context={**record.context, "life": life})

    def getResult(self) -> LifetimeResult:  # type: ignore[override]
        """Return the best answer so far, as a :class:`~otak.results.lifetime.LifetimeResult`."""
        return cast(LifetimeResult, super().getResult())

    def getAge(self) -> int:
        """Return the index of the input that is the age."""
        return self._settings["Input"]

    def getAges(self) -> ot.Point:
        """Return the age in each period."""
        return ot.Point(self._settings["Ages"])

    def getRenewed(self) -> ot.Indices:
        """Return the indices of the inputs that are drawn anew in each period."""
        return ot.Indices(self._settings["Renewed"])

    def setSurvivedAge(self, age: float) -> None:
        """State that the structure has not failed in any period up to this `age`.

        The probabilities are then 0 in those periods, and conditional on that survival in the rest.
        """
        first, *_, last = self._settings["Ages"]
        if isinstance(age, bool) or not isinstance(age, numbers.Real):
            raise TypeError(f"age must be a number, got {age!r}.")
        if not (first <= float(age) < last or age == -math.inf):
            raise ValueError(
                f"age must lie in the grid, from {first:g} to under {last:g}; got {age!r}. Start "
                "the grid at the first period that was survived."
            )
        self._set("SurvivedAge", float(age))

    def getSurvivedAge(self) -> float:
        """Return the age that the structure is known to have survived, or minus infinity."""
        return self._settings["SurvivedAge"]


def _sweep(given: dict[str, Any]) -> Sweep:
    return Sweep(given["Input"], given["Ages"][0], given["Ages"][-1], is_linear=True)


def _ages(grid: Any) -> tuple[float, ...]:
    expected = "grid must hold the age in each period, as ot.RegularGrid(1.0, 1.0, 50) does"
    try:
        ages = np.array(grid.getVertices() if isinstance(grid, ot.Mesh) else grid, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{expected}; got {grid!r}.") from None
    if ages.shape[1:] not in ((), (1,)) or not 2 <= ages.size <= _MOST_PERIODS:
        raise ValueError(
            f"{expected}, for 2 to {_MOST_PERIODS} periods; got {ages.size} number(s)."
        )
    if not (np.isfinite(ages).all() and np.all(np.diff(ages.ravel()) > 0)):
        raise ValueError(f"{expected}, and those must be finite and rise.")
    return tuple(ages.ravel().tolist())


def _renewed(problem: Problem, renewed: Any) -> tuple[int, ...]:
    if isinstance(renewed, str) or not hasattr(renewed, "__iter__"):
        raise TypeError(f'renewed must be a list of names such as ["Q"], got {renewed!r}.')
    columns, space = sorted({problem.column("renewed", own) for own in renewed}), problem.space
    u, other = np.random.default_rng(0).standard_normal((2, _TRIAL_POINTS, space.dimension))
    is_renewed = np.isin(np.arange(space.physical_dimension), columns)
    for is_drawn in (is_renewed, ~is_renewed):
        moved = space.to_physical(np.where(is_drawn[space.random], other, u))
        if (
            is_tied := ~np.isclose(moved, space.to_physical(u), 1e-9, 0).all(axis=0) & ~is_drawn
        ).any():
            raise ValueError(
                f"The input {problem.input_names[np.argmax(is_tied)]!r} is tied by the copula to "
                "another, of which only one is renewed. Make them independent, and write the "
                "dependence in the model: a load may be a lasting mean plus a renewed deviation."
            )
    return tuple(columns)
