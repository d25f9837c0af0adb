"""The logic of unions and intersections, on margins and on chances of failure."""

from collections.abc import Sequence

import numpy as np

from otak._types import Array
from otak.problem.problem import Gate, Problem


def member_margins(gate: Gate, limits: Sequence[Array]) -> Array:
    """One row for each member of `gate`."""
    return np.array([m.margin(limits) if isinstance(m, Gate) else limits[m] for m in gate.members])


def deciding(gate: Gate, values: Array) -> Array:
    """The limit whose value is the gate's, at each point; `values` has one row for each limit."""
    return np.argmin(np.abs(values - gate.margin(list(values))), axis=0)


def failing(gate: Gate, chances: Sequence[Array]) -> Array:
    """The probability that a gate fails, if its limits were independent."""
    members = [failing(m, chances) if isinstance(m, Gate) else chances[m] for m in gate.members]
    if not gate.union:
        return np.prod(members, axis=0)
    total = members[0]
    for member in members[1:]:
        total = total + member * (1 - total)
    return total


def pivots(gate: Gate, chances: Sequence[Array], out: list[Array], factor: Array) -> None:
    """Add to `out` the probability that each limit alone decides the gate."""
    members = np.array(
        [failing(m, chances) if isinstance(m, Gate) else chances[m] for m in gate.members]
    )
    passive = np.clip(1 - members if gate.union else members, 1e-30, 1.0)
    others = np.exp(np.log(passive).sum(axis=0) - np.log(passive))
    for member, share in zip(gate.members, others, strict=True):
        if isinstance(member, Gate):
            pivots(member, chances, out, factor * share)
        else:
            out[member] = out[member] + factor * share


def still_needed(gate: Gate, chances: Array, done: Array) -> Array:
    """For each limit, the probability that those `done` have not made it irrelevant."""
    needed = np.zeros(chances.shape)
    waiting: list[tuple[Gate | int, Array]] = [(gate, np.ones(chances.shape[1]))]
    while waiting:
        node, reached = waiting.pop()
        if not isinstance(node, Gate):
            needed[node] = np.maximum(needed[node], reached)
            continue
        # A limit that is still to come decides nothing.
        known = list(np.where(done[:, None], chances, float(not node.union)))
        fail = [failing(m, known) if isinstance(m, Gate) else known[m] for m in node.members]
        left = reached * np.prod([1 - chance if node.union else chance for chance in fail], axis=0)
        waiting += [(member, left) for member in node.members]
    return needed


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
