"""The settings for what a solver offers besides its values: a gradient, and a coarse model."""

import openturns as ot

from otak import _checks
from otak.engine.base import Configurable
from otak.evaluation.gradients import refuse_finite_differences
from otak.problem.composed import Wired
from otak.problem.problem import Problem


def _wired_like(problem: Problem, coarse: ot.Function) -> ot.Function:
    """A coarse solver is put between the formulas of a composed model."""
    if (wiring := problem.wiring) is None or Wired.behind(coarse):
        return coarse
    sizes = coarse.getInputDimension(), coarse.getOutputDimension()
    if sizes != (len(wiring.solver_inputs), len(wiring.responses)):
        raise ValueError(
            f"coarse must be an otak.ComposedModel, or have the solver's "
            f"{len(wiring.solver_inputs)} inputs and {len(wiring.responses)} outputs; it has "
            f"{sizes[0]} and {sizes[1]}."
        )
    return ot.Function(Wired(coarse, coarse, wiring))


class GradientAndCoarseSettings(Configurable):
    """Only the default method takes them; the others refuse them by name."""

    def _refuse_if_published(self, setter: str) -> None:
        if not self._is_default:
            raise ValueError(
                f"{type(self).__name__} follows its paper, which has no use for {setter}. Use "
                "otak.AdaptiveReliability."
            )

    def setUseGradient(self, useGradient: bool) -> None:
        """Have each call also take ``model.gradient(x)``, as from an adjoint solver.

        The gradient must be the solver's own: :meth:`run` refuses a finite difference. One that
        disagrees with the values is dropped, and named in the status. :doc:`/gradients` has more.
        """
        if _checks.flag("useGradient", useGradient):
            self._refuse_if_published("setUseGradient")
        self._set("UseGradient", bool(useGradient))

    def getUseGradient(self) -> bool:
        """Return whether each call also takes the gradient; False by default."""
        return bool(self._settings["UseGradient"])

    def setCoarseModel(self, coarse: ot.Function | None, cost: float | None = None) -> None:
        """Give a cheaper and rougher version of the model, such as a coarser mesh.

        It saves calls of the model, whose probability the answer still is. The budget only counts
        the model's calls. :doc:`/gradients` has more.

        Parameters
        ----------
        coarse : :class:`openturns.Function` or None
            With the model's inputs and outputs. None takes it away. The calls of an earlier one
            still count, and serve again if it is given again.
        cost : float
            Of one of its calls, in calls of the model: between 0 and 1.
        """
        if coarse is not None:
            self._refuse_if_published("setCoarseModel")
            if not isinstance(coarse, ot.Function | ot.FunctionImplementation):
                raise TypeError(f"coarse must be an ot.Function, got {type(coarse).__name__}.")
            coarse, cost = ot.Function(coarse), _checks.positive("cost", cost, 1.0)
            coarse, inputs = _wired_like(self._problem, coarse), len(self._problem.input_names)
            if (size := coarse.getInputDimension()) != inputs:
                raise ValueError(f"coarse must have the model's {inputs} inputs, got {size}.")
        self._loop.sides.change_coarse(coarse)
        self._set("CoarseModel", coarse)
        self._set("CoarseCost", None if coarse is None else cost)

    def getCoarseModel(self) -> ot.Function | None:
        """Return the coarse model, or None."""
        return self._settings["CoarseModel"]

    def getCoarseCost(self) -> float | None:
        """Return the cost of a call of the coarse model, in calls of the model; or None."""
        return self._settings["CoarseCost"]

    def _check_combinations(self, asking: bool) -> None:
        """These wait for the run, as a shared model may be set after them."""
        problem, settings, coarse = self._problem, self._settings, self.getCoarseModel()
        has_gradient = self.getUseGradient()
        if not has_gradient and coarse is None:
            return
        setter = "setUseGradient(True)" if has_gradient else "setCoarseModel"
        conflicts = {
            "setCoarseModel": has_gradient and coarse is not None,
            "setStochasticModel(True)": settings.is_stochastic,
            "setSurrogate": settings["Surrogate"] is not None,
            "a WorstCaseEvent, whose outputs share one surrogate": any(
                read.envelope for read in problem.components
            ),
            "discrete inputs, which have no slope": has_gradient and problem.space.has_atoms,
        }
        for what in (what for what, holds in conflicts.items() if holds):
            raise ValueError(f"{setter} does not go with {what}. Leave it out.")
        for model in problem.solvers if has_gradient and not asking else ():
            refuse_finite_differences(model)
        outputs = [model.getOutputDimension() for model in problem.models]
        if coarse is not None and outputs != [coarse.getOutputDimension()]:
            raise ValueError(
                f"setCoarseModel needs one model with the {coarse.getOutputDimension()} output(s) "
                f"of the coarse one, and the event has {len(outputs)} with {outputs}. If they are "
                "outputs of one solver, call setSharedModel."
            )
