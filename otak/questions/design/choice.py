"""The best design so far, and the calls that its rivals want, whatever has learnt the margins."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from otak._types import Array
from otak.inference.estimate import Estimate, Stop
from otak.inference.request import Request
from otak.inference.study import Study
from otak.inference.tails import CLEARANCE, Margin
from otak.problem.design_inputs import DesignInputs
from otak.questions.design.descent import Trial, descend, tried
from otak.questions.design.landscape import Landscape
from otak.questions.design.rivals import SAVING, Rivals
from otak.questions.design.search import Search, distance

HINTS = 150
"""Failing points of an estimate, which keep its modes in the next tail."""
POLISHES = 3
"""Last corrections of the sizes; one is usually enough."""
MOST_ROUNDS = 3
"""Of the whole search, while a large sample still finds a target missed."""

_ANCHORED = 0.02  # of each range: checks count while the design stays so near to where they began
_WORTH_A_MOVE = 0.3 * SAVING  # of the cost, to leave that: a flat optimum would wander for ever
_NARROWED = 3.0  # the factor by which a costly clearance shrinks: a few steps reach any size
_LEAST_CLEARANCE = 1e-9  # rounding allows no less
_ON_AIM = 0.5  # of the reserve that a design keeps under its targets


class Choice:
    """Once its question has set `is_anchored`, that holds until the design moves far."""

    landscape: Landscape

    def __init__(self, study: Study, inputs: DesignInputs, targets: Sequence[float]) -> None:
        self._inputs, self._designs, self.targets = inputs, inputs.designs, targets
        settings = inputs, targets, study.settings.target, study.rng
        self.search, self._rivals = Search(*settings), Rivals(study, inputs, Search(*settings))
        self._anchor, self.is_anchored = self._designs.candidates[0], False
        self.best = Trial(self._anchor, math.inf, np.zeros(len(targets)))
        self.rival_calls = Request()
        self._clearance, self._trouble = CLEARANCE, ""

    def seek(self, margins_at: Callable[[float], Sequence[Margin]], thorough: bool) -> None:
        """`margins_at` gives the margin of each constraint, with a clearance."""
        start = self.best.shares
        while True:
            margins = margins_at(self._clearance)
            best, landscape = self._nearby(self.search.around(margins, start, thorough), start)
            if self._clearance < _LEAST_CLEARANCE or not self._is_held_back(best, landscape):
                break
            self._clearance /= _NARROWED
        self.rival_calls = Request()
        while rival := self._rivals.find(best, landscape, thorough):
            found = self.search.local(rival[1], rival[0].shares) if self._may_win(*rival) else None
            if found and found[0].beats(best, self._worth(best)):
                best, landscape = found
            self.rival_calls = self._rivals.calls(rival[0].shares, rival[1])
            if self.rival_calls or not (found and found[0] is best):
                break
        self.rival_calls = self.rival_calls or self._rivals.probe(best, margins)
        self._move(best, landscape)
        self._trouble = best.trouble

    def _is_held_back(self, best: Trial, landscape: Landscape) -> bool:
        """By the clearance, which wide bounds make large beside the margins near the optimum."""
        tails = landscape.tails
        if not any(tail.spare for tail in tails):
            return False
        without = replace(landscape, tails=[tail.raised(tail.spare) for tail in tails])
        found = descend(without, best.shares, self.search.aim)
        return not found.lack and found.beats(best, self._worth(best))

    def _may_win(self, rival: Trial, landscape: Landscape) -> bool:
        """Near the best design, a descent from a rival would only lead back to it."""
        moved = np.abs(rival.shares - self.best.shares)
        is_apart = moved.max() > 5 * _ANCHORED or moved[self._designs.is_integer].any()
        return bool(is_apart) or not tried(landscape, rival.shares).lack

    def _worth(self, best: Trial) -> float:
        return _WORTH_A_MOVE * self._designs.size_of(best.cost)

    def _box(self) -> Array:
        return np.clip(self._anchor + _ANCHORED * np.array([[-1.0], [1.0]]), 0.0, 1.0)

    def _nearby(self, landscape: Landscape, start: Array) -> tuple[Trial, Landscape]:
        """The local optimum; or the best design near the anchor, if that is about as good."""
        free, moved = self.search.local(landscape, start)
        if not self.is_anchored or self._is_near(free.shares):
            return free, moved
        held = descend(landscape, start, self.search.aim, self._box())
        # An integer design on the very border would otherwise come and go with the sampling.
        lenient = replace(held, slacks=held.slacks + self.search.aim, trouble=free.trouble)
        return (free, moved) if free.beats(lenient, self._worth(held)) else (lenient, landscape)

    def _is_near(self, shares: Array) -> bool:
        is_same = np.array_equal(*(s[self._designs.is_integer] for s in (shares, self._anchor)))
        return is_same and distance(shares, self._anchor) <= _ANCHORED * (1 + 1e-6)

    def _move(self, best: Trial, landscape: Landscape) -> None:
        sizes = {self._inputs.space_at(own.shares).dimension for own in (best, self.best)}
        self.best, self.landscape = best, landscape
        if not (self.is_anchored and self._is_near(best.shares) and len(sizes) == 1):
            self._anchor, self.is_anchored = best.shares, False

    def polish(self, probabilities: Sequence[float]) -> bool:
        """Move the design by the `probabilities` of large samples, as tails rest on small ones.

        That of a constraint which lies well under its target is given as 0.
        """
        best, landscape, aim = self.best, self.landscape, self.search.aim
        rows = zip(self.targets, probabilities, best.slacks, strict=True)
        slacks = np.array([math.log(target / p) if p else slack for target, p, slack in rows])
        if best.lack or not self._designs.is_free.any():
            return False
        errors = slacks - tried(landscape, best.shares).slacks
        pairs = zip(landscape.tails, landscape.owners, strict=True)
        landscape = replace(landscape, tails=[tail.raised(errors[j]) for tail, j in pairs])
        found = descend(landscape, best.shares, aim, self._box())
        gains = np.abs(np.minimum(found.slacks, 2 * aim) - np.minimum(slacks, 2 * aim))
        if found.lack or gains.max() < _ON_AIM * aim:
            return False
        self._move(found, landscape)
        return True

    def details(self) -> dict[str, object]:
        """Enough for a result to weigh every constraint, if a limit ends the run here."""
        return {
            "shares": self.best.shares,
            "slacks": self.best.slacks,
            "clearance": self._clearance,
        }

    def columns(self) -> dict[str, float]:
        """Those of the history."""
        designs = self._designs
        sizes = zip(designs.names, designs.values(self.best.shares).tolist(), strict=True)
        return {"cost": designs.sign * self.best.cost} | {f"design {name}": x for name, x in sizes}

    def verdict(self, finals: Sequence[Estimate], stops: Sequence[Stop]) -> tuple[Stop, bool]:
        """From the last word on each constraint; and whether another search may do better."""
        targets = self.targets
        missed = [j for j, final in enumerate(finals) if final.interval()[0] > targets[j]]
        worst = max(missed, key=lambda j: finals[j].probability / targets[j], default=0)
        figures = (
            f"its probability is {finals[worst].probability:.3g}, against a target of "
            f"{targets[worst]:g}"
        )
        if missed and self.best.lack:
            words = (
                f"No feasible design was found. The nearest is given, and constraint {worst} "
                f"blocks it: {figures}. Widen the bounds, or loosen that target or the problem's "
                "own constraints."
            )
            return Stop(False, words), False
        for index, stop in enumerate(stops):
            if not stop.converged:
                words = f"Constraint {index} is not known well enough. {stop.message}"
                return Stop(False, words), False
        if missed:
            words = (
                f"On a large sample, the design misses constraint {worst}: {figures}. run() "
                "searches again from the calls made."
            )
            return Stop(False, words), True
        if doubt := self._doubt():
            words = f"The design meets every target, but may not be the best. {doubt}"
            return Stop(False, words), bool(self._trouble)
        words = (
            "Every constraint meets its target and has passed the checks, and no design that is "
            f"better by over {100 * SAVING:g} % is likely to be feasible."
        )
        return Stop(True, words), False

    def _doubt(self) -> str:
        """Why the search cannot vouch for its optimum, if it cannot."""
        if name := self._designs.stepped:
            return (
                f"The cost or one of the problem's own constraints changes by steps with {name!r}, "
                "so it has no slope to follow. Make that variable an integer, or the function "
                "smooth."
            )
        return self._trouble and (
            f"The search for its sizes failed (SLSQP: {self._trouble}). Write the cost and the "
            "problem's own constraints as smooth functions, or narrow the bounds."
        )
