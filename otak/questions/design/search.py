"""The search for the best design on one posterior, with tails that follow it as it moves."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from otak._geometry import farthest
from otak._types import Array
from otak.inference.tails import Margin, Tail, TailSampler
from otak.problem.design_inputs import DesignInputs
from otak.problem.design_map import DesignMap
from otak.questions.design.descent import Trial, descend, tried
from otak.questions.design.landscape import Landscape

_SAME_TAIL = 0.03  # of a range: a tail serves the designs that lie this near
_NEW_TAIL = 0.15  # of a range: up to there, it still guides the next tail
_MOST_ROUNDS = 4
_BORDERLINE = 0.25  # an integer design with so little slack is weighed on a larger sample
_LARGE_SAMPLE = 10  # times the usual one
_STARTS = 3  # of a global search
_PROMISING = 0.25  # the share of the candidates that they are taken from
_RESERVE = 0.7  # of the coefficient of variation: sizes aim this far under each target


class Search:
    """It keeps the importance densities of the last design, to start from them at the next step."""

    def __init__(
        self,
        inputs: DesignInputs,
        targets: Sequence[float],
        accuracy: float,
        rng: np.random.Generator,
    ) -> None:
        self._inputs, self._accuracy, self.aim = inputs, accuracy, _RESERVE * accuracy
        self.samplers = [TailSampler(target, rng) for target in targets]
        self._place = inputs.designs.candidates[0]

    def around(self, margins: Sequence[Margin], shares: Array, is_fresh: bool = False) -> Landscape:
        """With one tail for each constraint, taken at this design."""
        inputs = self._go_to(shares, is_fresh)
        tails = [self._tail(index, margin, inputs) for index, margin in enumerate(margins)]
        return Landscape(self._inputs, margins, tails, range(len(tails)), self._accuracy)

    def renewed(self, landscape: Landscape, shares: Array, index: int) -> Landscape:
        """The `landscape` that was taken around this design, with a new tail for one constraint."""
        tails = list(landscape.tails)
        tails[index] = self._tail(index, landscape.margins[index], self._go_to(shares))
        return replace(landscape, tails=tails)

    def _go_to(self, shares: Array, is_fresh: bool = False) -> DesignMap:
        if is_fresh or distance(shares, self._place) > _NEW_TAIL:
            for sampler in self.samplers:
                sampler.forget()
        self._place = shares
        return self._inputs.at(shares)

    def _tail(self, index: int, margin: Margin, inputs: DesignMap) -> Tail:
        tail = self.samplers[index].tail(margin, inputs)
        if not self._inputs.designs.is_integer.any():
            return tail
        is_close = abs(tail.slack(margin(margin.lifted(inputs, tail.z)))) < _BORDERLINE
        return self.samplers[index].tail(margin, inputs, _LARGE_SAMPLE) if is_close else tail

    def local(
        self, landscape: Landscape, start: Array, is_hopeful: bool = False
    ) -> tuple[Trial, Landscape]:
        """The best design near `start`, around which `landscape` was taken; and the last landscape.

        A tail knows nothing of a mode that only matters elsewhere. So new ones are taken wherever
        the design has moved to, and the old ones stay to keep it from coming back.
        """
        designs = self._inputs.designs
        for _ in range(_MOST_ROUNDS):
            best = descend(landscape.hopeful(start) if is_hopeful else landscape, start, self.aim)
            moved = np.abs(best.shares - start)
            if moved.max() <= _SAME_TAIL and not moved[designs.is_integer].any():
                return best, landscape
            start, landscape = best.shares, self._extended(landscape, best.shares)
        last = tried(landscape.hopeful(start) if is_hopeful else landscape, start)
        return replace(last, trouble=best.trouble), landscape

    def _extended(self, old: Landscape, shares: Array) -> Landscape:
        """An old tail is kept if it has missed something here, and so stands for another mode."""
        new = self.around(old.margins, shares)
        was, now = old.slacks(shares[None])[0], new.slacks(shares[None])[0][list(old.owners)]
        kept = np.flatnonzero(now < np.minimum(was - 2 * _BORDERLINE, 0.0)).tolist()
        tails, owners = [old.tails[i] for i in kept], [old.owners[i] for i in kept]
        return replace(new, tails=[*new.tails, *tails], owners=[*new.owners, *owners])

    def starts(self, landscape: Landscape, best: Trial) -> Array:
        """Designs that lie apart, among those that come the nearest to beating the `best`."""
        designs = self._inputs.designs
        lacks = np.maximum(-landscape.screened(designs.candidates), 0.0)
        costs = designs.costs if not best.lack else np.zeros(len(lacks))
        # A candidate is promising if few others are both cheaper and nearer to being feasible.
        beaten = np.sum((costs <= costs[:, None]) & (lacks <= lacks[:, None]), axis=1)
        is_far = lacks > np.median(lacks[lacks > 0]) if lacks.any() else lacks > 0
        order = np.lexsort((lacks, beaten, is_far))
        pool = designs.candidates[order[: max(int(_PROMISING * len(order)), _STARTS)]]
        first = designs.candidates[np.lexsort((costs, lacks))[:1]]
        return np.vstack(
            [first, pool[farthest(pool, np.vstack([best.shares, first]), _STARTS - 1)]]
        )


def distance(a: Array, b: Array) -> float:
    return float(np.abs(a - b).max())
