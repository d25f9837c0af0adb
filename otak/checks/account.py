"""The answer that the user gets: a method's last estimate, with all that it could not see."""

from dataclasses import replace

from otak.checks.agreement import contradicted
from otak.checks.check import Claim
from otak.checks.failed_calls import crashes_accounted
from otak.checks.levels import levels_left
from otak.checks.noise import noise_note
from otak.checks.suspects import repeats, suspects_note
from otak.inference.estimate import Estimate, Stop

_NEGLIGIBLE = 0.1  # of the error that the target allows


def accounted(claim: Claim, stop: Stop, ended: bool) -> tuple[Estimate, Stop]:
    """`ended` tells that the method has had its last word, and was not cut short."""
    view, study, target = claim.view, claim.view.study, claim.view.study.settings.target
    estimate, converged, words = crashes_accounted(claim, stop.converged, ended)
    unchecked = view.problem.space.unchecked
    if unchecked > _NEGLIGIBLE * target * estimate.probability > 0:
        estimate, small = estimate.widened(unchecked, unchecked, target)
        converged &= small
        words += (
            f" The law of the inputs is not reliable in its far tails, whose probability of "
            f"{unchecked:.2g} widens the interval."
        )
        if not small:
            words += " Write those inputs as a function of normal ones, inside the model."
    # An estimate from true calls rests on no surrogate.
    is_learnt = estimate.surrogates and not {"verified", "sampled"} & set(estimate.details)
    if is_learnt and not (study.settings.as_published or view.problem.is_family):
        count, below, above = contradicted(claim)
        if count:
            estimate, converged = estimate.widened(below, above, target)[0], False
            words += (
                f" The surrogate puts {count} call(s) on the wrong side of the threshold, which "
                "widens the interval."
            )
            if ended:
                words += " Look at those outputs; otak.AdaptiveReliability follows the most shapes."
        left, sentence = levels_left(claim)
        estimate, words = estimate.widened(0.0, left, target)[0], words + sentence
    suspects = study.suspect_inputs()
    if len(suspects):
        estimate = replace(estimate, details={**estimate.details, "suspects": list(suspects)})
    is_stale, sentence = repeats(study)
    if is_stale and not study.settings.as_published:
        # A repeated call may have failed or been safe, so no verdict or check can be believed.
        sentence += " Such outputs bound nothing, so the interval is as wide as it can be."
        words = ("" if ended else stop.message) + sentence + study.losses() + suspects_note(study)
        return estimate.widened(1.0, 1.0, target)[0], Stop(False, words.strip())
    opening = [] if stop.converged > converged else [stop.message]
    words = " ".join([*opening, *view.notes.values()]) + study.losses() + words
    words += suspects_note(study) + sentence
    if not stop.converged and not study.seeks_noise:
        words += noise_note(claim)
    return estimate, Stop(converged, words.strip())
