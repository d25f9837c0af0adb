"""Adaptive Kriging with importance sampling around design points."""

import math
from collections.abc import Generator
from dataclasses import replace
from typing import Any

import numpy as np
import openturns as ot

from otak._types import Array
from otak.algorithms.akis.form import run_form, search_design_point
from otak.algorithms.akmcs import classify, converged, echard_defaults
from otak.engine.algorithm import Algorithm
from otak.engine.kriging import estimate_on
from otak.engine.options import KrigingOptions, LearningOption
from otak.engine.population import design_from
from otak.engine.safeguards import Safeguards
from otak.evaluation.labels import framed
from otak.evaluation.tables import named_sample, read_table
from otak.inference.calibration import CalibratedLearner
from otak.inference.estimate import Estimate, Stop
from otak.inference.learners import kriging_learner
from otak.inference.request import Request, Steps
from otak.inference.study import Study
from otak.results.mixture import AKISResult
from otak.sampling.mixture import Mixture, density_ratio
from otak.sampling.particles import descend_particles
from otak.sampling.population import Population, largest_population, monte_carlo
from otak.surrogates.gp.process import GaussianProcess

_POINTS = 10_000  # this is the default size of the population
_MOST_POINTS = 1_000_000  # the population does not grow past this, unless the user has set it so
_SPREAD_POINTS = 8  # before FORM, so that the Kriging has seen more than one path
_SPARE = 1.2  # the population grows this much more than it needs to, so as not to fall just short
_MOST_GROWTH = 10.0  # it grows by this factor at most in one step
_OUT_OF_REACH = 200  # times as dense as the population: such failure is as good as never drawn
_PARTICLES = 2000
_OTHER_WAYS = (
    "Give design points to setDesignPoints, or use otak.AdaptiveReliability or otak.AKMIS."
)


class AKIS(KrigingOptions, LearningOption, Algorithm):
    """Adaptive Kriging with importance sampling around FORM's design point (Echard et al., 2013).

    ``ot.FORM`` finds the most likely failure point, then a Kriging learns the sign of the margin
    on a population around it. It suits a rare event with one smooth failure mode, or with modes
    whose design points you give. It cannot see every other mode: when its Kriging shows one, it
    does not claim to have converged.

    Parameters
    ----------
    event : :class:`openturns.ThresholdEvent`
        The failure event.

    Notes
    -----
    Defaults: :class:`UFunction`; 8 initial points (d + 2 above six inputs), before FORM's; a
    population of 1e4 that may grow to 1e6; a coefficient of variation of 5 %; at most 1000 calls,
    FORM's included. :meth:`ask` needs :meth:`setFORMResult` or :meth:`setDesignPoints`.

    Examples
    --------
    >>> import openturns as ot
    >>> import otak
    >>> ot.RandomGenerator.SetSeed(0)
    >>> algo = otak.AKIS(otak.usecases.oscillator(force=(0.6, 0.1)).event)
    >>> algo.run()
    >>> print(f"{algo.getResult().getReliabilityIndex():.1f}")
    4.3
    """

    _result_class = AKISResult

    def _defaults(self) -> dict[str, Any]:
        own = {"PopulationSize": _POINTS, "DesignPoints": ()}
        size = {"InitialDesignSize": max(_SPREAD_POINTS, self._dimension + 2)}
        return size | echard_defaults(self.getAsPublished()) | own

    def setDesignPoints(self, x: Any) -> None:
        """Sample around these physical points, one for each failure mode, and run no FORM.

        Parameters
        ----------
        x : 2-d sequence of float
        """
        names = self._problem.input_names
        points = read_table("x", framed("x", x, names, len(names)), names)
        if not len(points) or np.isnan(self._problem.space.to_standard(points)).any():
            raise ValueError(
                "x must hold one design point or more, each inside the support of the inputs. "
                "Give physical points, not those of the standard space."
            )
        self._set("DesignPoints", points)
        self._set("FORMResult", None)

    def getDesignPoints(self) -> ot.Sample:
        """Return the design points given; those that a run found are its result's centres."""
        return named_sample(self._settings["DesignPoints"], self._problem.input_names)

    def setFORMResult(self, result: Any) -> None:
        """Take the design points from a FORM analysis of the same event, and run none.

        Parameters
        ----------
        result : :class:`openturns.FORMResult`, a list of them, or ``MultiFORMResult``
        """
        many = (
            result.getFORMResultCollection() if isinstance(result, ot.MultiFORMResult) else result
        )
        results = list(many) if hasattr(many, "__len__") else [many]
        if not all(isinstance(one, ot.AnalyticalResult) for one in results):
            raise TypeError(
                f"result must be an ot.FORMResult or a list of them, got {type(result).__name__}. "
                "Points go to setDesignPoints."
            )
        self.setDesignPoints([list(one.getPhysicalSpaceDesignPoint()) for one in results])
        self._set("FORMResult", result)

    def getFORMResult(self) -> Any:
        """Return what :meth:`setFORMResult` was given, or None."""
        return self._settings["FORMResult"]

    def ask(self, n: int | None = None) -> ot.Sample:
        """Return the physical points at which the model is wanted; none at the end.

        It needs the design points: see :meth:`setFORMResult` and :meth:`setDesignPoints`.
        """
        if not len(self._settings["DesignPoints"]):
            raise RuntimeError(
                "AKIS.ask() needs the design points, as FORM cannot take rounded or missing "
                "answers. Call setFORMResult or setDesignPoints first, or use otak.AKMIS."
            )
        return super().ask(n)

    def _initial_calls(self) -> int:
        return 0 if self._starts_from_form() else super()._initial_calls()

    def _starts_from_form(self) -> bool:
        """As published, FORM's calls are the initial design, unless the user has said otherwise."""
        given = {"DesignPoints", "InitialDesign", "InitialDesignSize"} & set(self._settings.given)
        return self.getAsPublished() and not given and not self._problem.space.has_atoms

    def _learn(self, study: Study) -> Steps:
        safeguards, size = Safeguards(study), self.getPopulationSize()
        fit = CalibratedLearner(study, kriging_learner(study))
        centres = yield from self._centres(study, safeguards, fit)
        if isinstance(centres, str):
            return Stop(False, f"FORM failed: {centres}. {_OTHER_WAYS}")
        most = max(size, min(_MOST_POINTS, largest_population(study.dimension) // 2))
        while True:
            draws = math.ceil(size / len(centres))
            population = Mixture(study.seed, centres, draws).population()
            estimate = yield from classify(study, safeguards, fit, population)
            missed = _mass_out_of_reach(study, estimate, centres) if safeguards.active else 0.0
            details = {"centres": centres, "draws": draws}
            study.estimate = replace(estimate, above=missed, details=details)
            if missed > study.settings.target / 2 * estimate.probability:
                # That mode has not been learnt: its mass is as rough as any provisional one.
                study.report(safeguards.provisional(replace(study.estimate, above=2 * missed)))
                return Stop(
                    False,
                    f"The surrogate shows a failure probability of about {missed:.2g} away from "
                    f"the design point, which this estimate leaves out. {_OTHER_WAYS}",
                )
            if study.meets_target(estimate):
                return converged(len(population))
            if size >= most or not estimate.probability:
                return Stop(
                    False,
                    f"Too few of {size} points around the design point fail: the coefficient of "
                    f"variation is {estimate.variation:.1%}. {_OTHER_WAYS}",
                )
            growth = min(_SPARE * (estimate.variation / study.settings.target) ** 2, _MOST_GROWTH)
            size = min(math.ceil(size * growth), most)
            yield Request()

    def _centres(
        self, study: Study, safeguards: Safeguards, fit: CalibratedLearner[GaussianProcess]
    ) -> Generator[Request, None, Array | str]:
        """Pay for the design; return the standard design points, or why FORM found none."""
        crude = Population.plain(monte_carlo(study.seed, _POINTS, study.dimension))
        given = self._settings["DesignPoints"]
        centres = study.problem.space.to_standard(given)
        if not self._starts_from_form():
            # As published, the design is drawn where the population will be.
            shift = np.resize(centres, crude.u.shape) if len(given) and not safeguards.active else 0
            yield from study.fill_design(lambda size: design_from(study, crude.u + shift, size))
            rough = estimate_on(study, fit(), crude, *fit().predict(crude.u))
            study.report(safeguards.provisional(rough), populationSize=len(crude))
        if len(given):
            return centres
        if study.canonical is None:
            found: Array | str | None = yield from search_design_point(study)
        else:  # with discrete inputs the model is a staircase, and only the Kriging has a slope
            fit()
            found = run_form(fit.uncalibrated.in_own_coordinates().mean, study.dimension)
        return found[None] if isinstance(found, np.ndarray) else str(found)


def _mass_out_of_reach(study: Study, estimate: Estimate, centres: Array) -> float:
    """The surrogate's probability where the population is too thin to count it."""
    mean = estimate.surrogates[0].mean
    u, rough, reached = descend_particles(mean, study.dimension, study.rng, _PARTICLES)
    away = _OUT_OF_REACH * estimate.probability * density_ratio(u, centres) < len(centres)
    return reached * rough * float(away.mean())
