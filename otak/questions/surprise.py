"""Evidence that the prior law excludes, or all but excludes."""

from collections.abc import Sequence

import numpy as np

from otak.core.belief import EVERYWHERE
from otak.core.domain import Domain
from otak.core.evidence import Evidence
from otak.core.probability import exactly
from otak.inference.calibration import NOTHING
from otak.inference.estimate import Stop
from otak.problem.evidence import Fact

_SURPRISING = 1e-3  # a prior probability: so rare a reading is more often a slip than a fact
_REFUTING = 1e-6  # the answer then rests on a tail of the law that no data can have shown
_ADVICE = "Check the evidence and its units, then the laws of the inputs and the model."

IMPOSSIBLE = Stop(
    False, f"The prior law and the evidence disagree: no inputs give that evidence. {_ADVICE}"
)


def is_impossible(facts: Sequence[Fact], rng: np.random.Generator) -> bool:
    """Judged by those that are formulas, which needs no call."""
    if not (exact := [fact for fact in facts if fact.solver is None]):
        return False
    given = Evidence(exact, exact[0].problem.space).on(())
    return exactly(Domain(EVERYWHERE, given), rng) <= NOTHING


def judged(stop: Stop, odds: float) -> Stop:
    """`stop`, with a word on evidence whose prior probability, `odds`, is small."""
    if odds >= _SURPRISING:
        return stop
    words = (
        "The prior law and the evidence disagree: the prior all but excludes such evidence, with a "
        f"probability of {odds:.1g}. {_ADVICE}"
    )
    if odds < _REFUTING:
        return Stop(False, words)
    return Stop(stop.converged, f"{stop.message} {words}")
