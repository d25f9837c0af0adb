"""What a run tells its user of the model's noise, and of the calls that it will take."""

import math

import openturns as ot

from otak.inference.estimator import Answer
from otak.inference.noise import noise_size

# The calls that a run takes, over the least that its noise allows: the shape of the mean response
# and that of the noise must be learnt from them too.
_OVERHEAD = 2.0
_ENOUGH_SEEN = 15  # calls that have shown the noise: with fewer, its size is too vague to warn
_UNSEEN_SHARE = 0.5  # of the target: from there on, an unseen tail is what holds the run back


def note_noise(answer: Answer, is_met: bool) -> None:
    """Put it in the status message; and warn at once if the budget is too small for the target."""
    study, system, effect = answer.view.study, answer.system, answer.noise
    if effect is None:
        return
    sizes = [
        f"{noise_size(system, index, answer.estimate.failures):.2g} on {read.name}"
        for index, read in enumerate(answer.view.problem.components)
        if any(part.noise_law for part in system.surrogates[index].parts)
    ]
    words = (
        f"The model has noise, with a standard deviation of about {', '.join(sizes)} near the "
        "limit state. The answer includes it."
    )
    if all(study.observations(index).echoes for index in range(len(study.problem.components))):
        words = (
            "The model was said to be stochastic, yet each replicate gave the same output again. "
            "If it draws nothing, leave out setStochasticModel; if it does, take away its fixed "
            "seed or its cache."
        )
    study.calls_needed = round(_OVERHEAD * effect.least_calls(study.settings.target))
    if not is_met and effect.unseen > _UNSEEN_SHARE * study.settings.target:
        words += (
            " Much of the probability lies in a tail of the noise that the calls have not seen."
        )
    if not is_met and (shortfall := _shortfall(answer)):
        words += shortfall
        if not study.has_warned_of_noise:
            study.has_warned_of_noise = True
            ot.Log.Warn(f"otak: {words}")
    study.notes["noise"] = words


def _shortfall(answer: Answer) -> str:
    """The error that noise leaves falls as the square root of the calls near the limit state."""
    study, target = answer.view.study, answer.view.study.settings.target
    fixed = study.settings.design_size * len(study.problem.models) + study.ledger.tests_made
    made, needed = len(study.ledger.calls) - fixed, float(study.calls_needed)
    if made > needed:  # by now, the run's own error says more
        needed = made * min(answer.estimate.surrogate_variation / target, _OVERHEAD) ** 2
    room = made + study.calls_left()
    if max(law.count for law in answer.system.noise_laws) < _ENOUGH_SEEN or not needed > room > 0:
        return ""
    return (
        f" A coefficient of variation of {100 * target:.2g}% would take about "
        f"{float(f'{needed + fixed:.2g}'):.0f} calls in all. The budget allows about "
        f"{math.ceil(100 * target * math.sqrt(needed / room))}%: raise setMaximumCallsNumber, or "
        "setMaximumCoefficientOfVariation."
    )
