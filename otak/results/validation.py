"""Each call's margin, beside what the other calls foresee for it."""

import numpy as np
from scipy.spatial.distance import cdist

from otak._types import Array
from otak.core.margin import ComposedMargin
from otak.results.record import Record
from otak.surrogates.posterior import Posterior


def held_out_margins(record: Record, surrogate: Posterior) -> list[Array]:
    """The true margins, the foreseen ones, and the 95 % bounds of the latter."""
    if type(surrogate) is ComposedMargin:
        foreseen = _through_formulas(record, surrogate)
        return [surrogate.values, foreseen, foreseen, foreseen]
    mean, sd = surrogate.leave_one_out()
    values = surrogate.values, mean, mean - 1.96 * sd, mean + 1.96 * sd
    return list(map(surrogate.unwarp, values))


def _through_formulas(record: Record, margin: ComposedMargin) -> Array:
    """It is the solver's responses that are learnt, and so those that are left out."""
    responses = margin.surrogate.held_out()[0]
    called = np.array([call.x for call in record.calls if call.y is not None])
    if len(called) != len(responses):
        raise RuntimeError(
            "Some of the solver's calls were learnt apart from the others, or not at all, so they "
            "cannot be left out in turn. Test the answer with the algorithm's verify()."
        )
    x, wiring = record.problem.space.to_physical(margin.design[0]), margin.wiring
    units = np.ptp(called, axis=0) + np.finfo(float).tiny ** 0.25
    nearest = cdist(record.problem.sent(x) / units, called / units).argmin(axis=1)
    outputs = wiring.answered(wiring.table(x), responses[nearest]) if wiring else responses[nearest]
    return margin.component.margin_of(outputs)
