"""The margin of a system, from those of its components."""

from collections.abc import Sequence

import numpy as np

from otak._types import Array
from otak.learning.functions import standardised
from otak.problem.problem import Gate, Problem
from otak.surrogates.surrogate import Surrogate


def limit_margins(
    problem: Problem, surrogates: Sequence[Surrogate], values: Sequence[Array]
) -> list[Array]:
    """One margin for each limit, from one predicted array for each component."""
    return [
        limit.sign
        * (values[limit.component] - surrogates[limit.component].warp(np.array(limit.offset)))
        for limit in problem.limits
    ]


def limit_scores(problem: Problem, surrogates: Sequence[Surrogate], u: Array) -> list[Array]:
    """Each limit's margin at `u` in standard deviations, which is free of units."""
    means, sds = zip(*(surrogate.predict(u) for surrogate in surrogates), strict=True)
    margins = limit_margins(problem, surrogates, means)
    return [
        standardised(margin, sds[limit.component])
        for margin, limit in zip(margins, problem.limits, strict=True)
    ]


def member_margins(gate: Gate, limits: Sequence[Array]) -> Array:
    """One row for each member of `gate`."""
    return np.array([m.margin(limits) if isinstance(m, Gate) else limits[m] for m in gate.members])


def failure_shares(problem: Problem, scores: Sequence[Array], weights: Array) -> Array:
    """Each component's part of the `weights` of failing points, from the `scores` of the limits.

    At every gate, a point is shared equally among the members that fail there. If none is
    predicted to, it goes to the nearest.
    """
    shares = np.zeros(len(problem.components))
    waiting: list[tuple[Gate | int, Array]] = [(problem.gate, weights)]
    while waiting:
        node, mass = waiting.pop()
        if isinstance(node, Gate):
            margins = member_margins(node, scores)
            failing = margins <= (np.maximum(margins.min(axis=0), 0.0) if node.union else np.inf)
            waiting += zip(node.members, mass * failing / failing.sum(axis=0), strict=True)
        else:
            shares[problem.limits[node].component] += mass.sum()
    return shares / shares.sum()
