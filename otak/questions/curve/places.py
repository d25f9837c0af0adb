"""Where a curve needs nodes, and where it needs calls. A place runs from -END to END."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise

import numpy as np
from scipy.special import ndtr

from otak._types import Array
from otak.inference.estimate import Estimate, Stop
from otak.problem.sweep import END
from otak.questions.floor import UNDER_FLOOR
from otak.results.curve import score

FIRST_PLACES = END * np.array([-1, 1, 0, -0.5, 0.5, -0.75, 0.75, -0.25, 0.25])
"""Ends first, then by halves: each node is then refined between known ones."""
FINEST = 2 * END / 400
"""A gap between nodes that is this narrow is not split again."""
MOST_NODES = 120
LIKELY = 0.1
"""A probability that no hidden mode could raise by far, and whose failures have no modes."""
SURE = 0.9
"""A probability above which no hidden mode matters."""

WHOLE_CURVE = "The coefficient of variation is met down to the floor, and the checks are passed."
EACH_CROSSING = "The coefficient of variation is met at each crossing, and the checks are passed."
NO_CROSSING = "The curve does not cross the target in this interval."

_UNCALLED = 2 * END / 16  # no longer stretch of a curve is left without a call
_OFF_NODE = 0.02  # of such a stretch: a call on a node would pass for one that the node needed
_SCAN_PLACES = 257  # about as fine as the narrowest gap
_SCAN_POINTS = 200  # at each place: enough to see a peak, though not to weigh it
_SCAN_SPREAD = 1.5  # standard deviations, so that those points reach rare failures
_PEAK = 2.0  # times the failures at the ends of a gap: less may be a mere slope
_PEAK_POINTS = 3  # more failures than that, since a few may be chance
_INTERPOLATION = 0.5  # of the target coefficient of variation: the error allowed between nodes
_LEAST_SHARE = 0.1  # of a gap, on each side of a new node: a curve may be far from straight


def apart(places: Iterable[float], nodes: Sequence[float]) -> list[float]:
    """Those of the `places` that can be added to the `nodes`."""
    kept = list(nodes)
    for place in places:
        if len(kept) < MOST_NODES and all(abs(place - other) > FINEST / 4 for other in kept):
            kept.append(place)
    return kept[len(nodes) :]


def uncalled(called: Array) -> Iterator[float]:
    """A place in each long stretch, since no variance hints at a peak that the fit lacks."""
    for a, b in pairwise(np.union1d(called, [-END, END])):
        count = math.ceil((b - a) / _UNCALLED - 1e-9)
        yield from (a + (b - a) * (step + _OFF_NODE) / count for step in range(1, count))


def peaks(
    nodes: Array,
    failing: Callable[[Array], Sequence[Array]],
    axis: int,
    dimension: int,
    rng: np.random.Generator,
) -> list[float]:
    """Places between `nodes` that fail far more than those, by any of the measures of `failing`."""
    places = np.union1d(np.linspace(-END, END, _SCAN_PLACES), nodes)
    u = np.tile(_SCAN_SPREAD * rng.standard_normal((_SCAN_POINTS, dimension)), (len(places), 1))
    u[:, axis] = np.repeat(places, _SCAN_POINTS)
    return [
        float(places[a + np.argmax(counts[a:b])])
        for counts in np.reshape(failing(u), (-1, len(places), _SCAN_POINTS)).sum(axis=2)
        for a, b in pairwise(np.searchsorted(places, nodes))
        if counts[a:b].max() > _PEAK * max(counts[a], counts[b]) + _PEAK_POINTS
    ]


def place_of(aim: float, ends: Sequence[float], scores: Array) -> float:
    """Where a straight line between the `scores` at the `ends` of a gap has the score `aim`."""
    share = np.clip((aim - scores[0]) / (scores[1] - scores[0]), _LEAST_SHARE, 1 - _LEAST_SHARE)
    return ends[0] + (ends[1] - ends[0]) * float(share)


def past_floor(floor: float, ends: Sequence[float], scores: Array) -> float:
    return place_of(float(score(floor / UNDER_FLOOR**0.5)), ends, scores)


def is_bent(scores: Array, slack: float, target: float) -> bool:
    """Whether the `slack` between two `scores` is too large for the `target` error."""
    middle = Estimate(float(ndtr(scores.mean())), 0.0, 0.0)
    error = (ndtr(scores.mean() + slack) - ndtr(scores.mean() - slack)) / (2 * middle.scale)
    return bool(error > _INTERPOLATION * target)


def search_note(values: str) -> str:
    return f"Hidden failure modes were searched for at {values}."


def verdict(nodes: int, values: str, reasons: Sequence[str], success: str) -> Stop:
    """The `reasons` are why the nodes at these `values` are not good enough."""
    if reasons:
        words = f"The target coefficient of variation is not met at {values}."
        return Stop(False, f"{words} {reasons[0]}")
    if nodes >= MOST_NODES:
        return Stop(
            False,
            f"The curve has more bends than {MOST_NODES} nodes can follow. Sweep a shorter "
            "interval.",
        )
    return Stop(True, success)
