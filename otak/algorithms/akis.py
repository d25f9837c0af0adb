"""Adaptive Kriging with importance sampling around design points."""

import copy
import math
from collections.abc import Generator
from dataclasses import replace
from typing import Any

import numpy as np
import openturns as ot

from otak._types import Array
from otak.algorithms.base import Algorithm
from otak.algorithms.form import run_form, search_design_point
from otak.algorithms.monte_carlo import spread_design
from otak.algorithms.rare_event import Lookout, fitter, widened
from otak.algorithms.refinement import refine
from otak.algorithms.settings import LearningFunctionSetting, PopulationSetting, SurrogateSetting
from otak.algorithms.study import Request, Steps, Study
from otak.evaluation.tables import named_sample, read_table
from otak.learning.errors import surrogate_variance
from otak.results.estimate import Estimate, Stop
from otak.results.mixture import AKISResult
from otak.sampling.mixture import Mixture, density_ratio
from otak.sampling.particles import descend_particles
from otak.sampling.population import Population, largest_population, monte_carlo
from otak.surrogates.gaussian_process import GaussianProcess

_MOST_POINTS = 1_000_000
_MOST_CHECKS = 10
_OTHER_WAYS = (
    "Give design points to setDesignPoints, or use otak.AdaptiveReliability or otak.AKMIS."
)


class AKIS(Algorithm, SurrogateSetting, PopulationSetting, LearningFunctionSetting):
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
    _population_size = 10_000
    _design_points: Array | None = None
    _form_result: Any = None

    def setDesignPoints(self, x: Any) -> None:
        """Sample around these physical points, one for each failure mode, and run no FORM.

        Parameters
        ----------
        x : 2-d sequence of float
        """
        points = read_table("x", x, self._problem.input_names)
        if not len(points) or np.isnan(self._problem.space.to_standard(points)).any():
            raise ValueError(
                "x must hold one design point or more, each inside the support of the inputs. "
                "Give physical points, not those of the standard space."
            )
        self._design_points, self._form_result = points, None
        self._restart()

    def getDesignPoints(self) -> ot.Sample:
        """Return the design points given; those that a run found are its result's centres."""
        given: Any = [] if self._design_points is None else self._design_points
        return named_sample(given, self._problem.input_names)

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
        self._form_result = result

    def getFORMResult(self) -> Any:
        """Return what :meth:`setFORMResult` was given, or None."""
        return self._form_result

    def ask(self) -> ot.Sample:
        """Return the physical points at which the model is wanted; none at the end.

        It needs the design points: see :meth:`setFORMResult` and :meth:`setDesignPoints`.
        """
        if self._design_points is None:
            raise RuntimeError(
                "AKIS.ask() needs the design points, as FORM cannot take rounded or missing "
                "answers. Call setFORMResult or setDesignPoints first, or use otak.AKMIS."
            )
        return super().ask()

    def _default_design_size(self) -> int:
        return max(8, self._problem.space.dimension + 2)

    def _learn(self, study: Study) -> Steps:
        fit, target = fitter(study, self.getSurrogate()), self._maximum_variation
        first, size = self.getInitialDesignSize(), self.getPopulationSize()
        crude = Population.plain(monte_carlo(study.seed, max(10_000, first), study.dimension))
        yield from study.fill_design(first, lambda n: spread_design(crude.u, n))
        _report_rough(study, fit(), crude)
        centres = yield from self._centres(study, fit())
        if isinstance(centres, str):
            _report_rough(study, fit(), crude)
            return Stop(False, f"FORM failed: {centres}. {_OTHER_WAYS}")
        most = max(size, min(_MOST_POINTS, largest_population(study.dimension) // 2))
        lookout, checks = Lookout(study), 0
        while True:
            draws = math.ceil(size / len(centres))
            population = Mixture(study.seed, centres, draws).population()
            estimate = yield from refine(
                study,
                population,
                lambda u, g: fit(),
                self.getLearningFunction(),
                self._block_size,
                tolerance=target / 2,
            )
            estimate = replace(estimate, details={"centres": centres, "draws": draws})
            mass, u = _mass_out_of_reach(study, fit(), centres, estimate.probability)
            study.estimate = estimate = replace(estimate, above=mass)
            if mass > target / 2 * estimate.probability:
                # One call tells another mode from a fancy of the Kriging.
                design, g = study.data()
                seen = _out_of_reach(design[g <= 0], centres, estimate.probability).any()
                if seen or checks >= _MOST_CHECKS:
                    study.report(replace(estimate, above=3 * mass), populationSize=len(population))
                    return Stop(
                        False,
                        f"The surrogate shows a failure probability of about {mass:.2g} away from "
                        f"the design point, which this estimate leaves out. {_OTHER_WAYS}",
                    )
                checks += 1
                yield Request(u[study.is_new(u)][:1])
            elif len(points := lookout.last_check(fit(), estimate)):
                yield Request(points)
            elif estimate.variation <= target:
                study.report(estimate, populationSize=len(population))
                return Stop(
                    True,
                    f"The learning rule and the coefficient of variation hold on {len(population)} "
                    f"points around {len(centres)} design point(s).",
                )
            elif size >= most or not estimate.probability:
                return Stop(
                    False,
                    f"Too few of {size} points around the design point fail: the coefficient of "
                    f"variation is {estimate.variation:.1%}. {_OTHER_WAYS}",
                )
            else:
                size = min(
                    math.ceil(size * min(1.2 * (estimate.variation / target) ** 2, 10)), most
                )
                yield Request()

    def _centres(
        self, study: Study, process: GaussianProcess
    ) -> Generator[Request, None, Array | str]:
        """The design points in the standard space, or why FORM found none."""
        if self._design_points is not None:
            return study.problem.space.to_standard(self._design_points)
        if study.snap is None:
            found: Array | str | None = yield from search_design_point(study)
        else:  # with discrete inputs the model is a staircase, and only the Kriging has a slope
            smooth = copy.copy(process)
            smooth.snap = None
            found = run_form(smooth.mean, study.dimension)
        return found[None] if isinstance(found, np.ndarray) else str(found)


def _report_rough(study: Study, process: GaussianProcess, crude: Population) -> None:
    """An estimate for a run that ends before it has a design point."""
    mean, sd = process.predict(crude.u)
    error = surrogate_variance(process, crude.u, crude.weights, mean, sd, study.rng)
    estimate = widened(Estimate.on(crude, mean <= 0, error, [process]), crude, mean, sd)
    study.report(estimate, populationSize=len(crude))


def _out_of_reach(u: Array, centres: Array, probability: float) -> Array:
    """Where failure is over 200 times as dense as the population."""
    return 200 * probability * density_ratio(u, centres) < len(centres)


def _mass_out_of_reach(
    study: Study, process: GaussianProcess, centres: Array, probability: float
) -> tuple[float, Array]:
    """The surrogate's probability where the population is too thin, and its likeliest points."""
    u, rough, reached = descend_particles(process.mean, study.dimension, study.rng, 2000)
    away = u[_out_of_reach(u, centres, probability)]
    return reached * rough * len(away) / len(u), away[np.argsort(np.sum(away**2, axis=1))[:100]]
