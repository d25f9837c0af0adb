"""From one design to the best one nearby: SLSQP for sizes, and a linear programme for integers."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult, minimize

from otak._types import Array
from otak.problem.designs import Designs
from otak.questions.design.landscape import Landscape
from otak.questions.design.quiet import milp
from otak.questions.design.slopes import SlackSlopes, moves

_SLACK_UNIT = 10.0  # slacks are divided by it, which gives them the size of the other quantities
_PENALTY = 30.0  # times the whole cost, for a lack of one such unit: no design could save as much
_MOST_ITERATIONS = 30  # of one descent
_MOST_STARTS = 4  # of a descent, each from where the last one ended
_RESCALED = 3.0  # a cost that falls by this factor was sought with too little precision
_LEAST_SIZE = 0.05  # of the spread of the costs, for a start that is not feasible
# SLSQP's failed line search and last iteration. If it gained nothing, it started on a kink's floor.
_STALLED = (8, 9)
_LARGEST_CHANGE = 1e6  # in the linear programme, whose solver refuses a table of too many decades
_PRECISIONS = (3e-5, 3e-4)  # of the cost: for the best design, and for a rival
_ROUNDING = 0.02  # of a slack, so 2 % of the target: the optimiser stops about that near to its aim
_WINDOW = 8  # values of an integer that are all tried, to either side
_TRUST = 0.25  # of a size's range: the longest move of one descent
_LENIENCY = 0.1  # of each change of a slack: integers interact, so near misses are tried too
_LEAST_GAIN = 1e-4  # of the cost: two integer designs must not take turns on rounding errors
_MOST_TRIES = 12  # proposals in a row that prove no better
_MIXED_TRIES = 2  # proposals of integers: with sizes too, each takes a descent
_NEARLY = 0.005  # of the cost: such a proposal is dropped if it seems dearer by more


@dataclass(frozen=True, eq=False)
class Trial:
    """A design, with its cost and the slack of each constraint."""

    shares: Array
    cost: float
    slacks: Array
    is_allowed: bool = True
    trouble: str = ""
    """Why the search that led to it may have ended short of an optimum."""

    @property
    def lack(self) -> float:
        """How far it is from being feasible; 0 if it is."""
        return max(-float(self.slacks.min()) - _ROUNDING, 0.0) if self.is_allowed else np.inf

    def beats(self, other: "Trial", saving: float = 0.0) -> bool:
        """Feasible designs go by their cost, which must be lower by over `saving`."""
        if self.lack or other.lack:
            return self.lack < (1 - _ROUNDING) * other.lack
        return self.cost < other.cost - saving


def tried(landscape: Landscape, shares: Array) -> Trial:
    designs, slacks = landscape.inputs.designs, landscape.slacks(shares[None])[0]
    return Trial(
        shares, designs.cost(shares), landscape.by_constraint(slacks), designs.allows(shares)
    )


def descend(landscape: Landscape, start: Array, aim: float, box: Array | None = None) -> Trial:
    """Sizes are given the slack `aim`. Within a `box`, which is two rows, integers stay."""
    best = _sized(landscape, start, aim, box)
    while box is None and landscape.inputs.designs.is_integer.any():
        if (better := _with_other_integers(landscape, best, aim)) is None:
            break
        best = better
    return best


def _sized(landscape: Landscape, start: Array, aim: float, box: Array | None) -> Trial:
    """SLSQP starts again from where it ended, until it succeeds on the scales of that place."""
    designs, best = landscape.inputs.designs, tried(landscape, start)
    if not designs.is_free.any():
        return best
    # From a design that is far too cheap, the way to a feasible one must still seem worth its cost.
    size = max(designs.size_of(best.cost), _LEAST_SIZE * designs.cost_spread * bool(best.lack))
    for _ in range(_MOST_STARTS):
        last, found = _slsqp(landscape, best, aim, box, size)
        trouble = "" if found.success else str(found.message)
        if last is None:
            return replace(best, trouble=trouble or "It ended outside the cheap constraints")
        # The start may have less slack than is aimed at, and must not win by that.
        if best.beats(last, 0.01 * size):
            return replace(best, trouble=trouble)
        has_gained = last.beats(best, _PRECISIONS[landscape.is_hopeful] * size)
        was, size, best = size, designs.size_of(last.cost), last
        if was < _RESCALED * size and (found.success or not has_gained):
            return replace(best, trouble="" if found.status in _STALLED else trouble)
    return replace(best, trouble=trouble)


def _slsqp(
    landscape: Landscape, first: Trial, aim: float, box: Array | None, size: float
) -> tuple[Trial | None, OptimizeResult]:
    """The last variable is what the slacks lack, so a design is found even if none fits."""
    designs, start, known = landscape.inputs.designs, first.shares, dict[bytes, Array]()
    free = np.flatnonzero(designs.is_free)
    slack_slopes = SlackSlopes(landscape, free)

    def whole(v: Array) -> Array:
        (shares := start.copy())[free] = np.clip(v[:-1], 0.0, 1.0)
        return shares

    def slacks(v: Array) -> Array:
        if (key := v[:-1].tobytes()) not in known:
            known[key] = landscape.slacks(whole(v)[None])[0]
        return (known[key] - aim) / _SLACK_UNIT + v[-1]

    def slopes(v: Array) -> Array:
        slacks(v)
        rises = slack_slopes(whole(v), known[v[:-1].tobytes()]) / _SLACK_UNIT
        return np.column_stack([rises, np.ones(len(rises))])

    low, high = (np.zeros(len(start)), np.ones(len(start))) if box is None else box
    cheap = designs.conditions(start, whole)
    found = minimize(
        lambda v: designs.cost(whole(v)) / size + _PENALTY * v[-1],
        np.append(start[free], max(aim - first.slacks.min(), 0.0) / _SLACK_UNIT),
        method="SLSQP",
        bounds=[*zip(low[free], high[free], strict=True), (0.0, None)],
        constraints=[{"type": "ineq", "fun": slacks, "jac": slopes}, *cheap],
        options={"ftol": _PRECISIONS[landscape.is_hopeful], "maxiter": _MOST_ITERATIONS},
    )
    shares = designs.repaired(whole(found.x)) if np.isfinite(found.x).all() else None
    return None if shares is None else tried(landscape, shares), found


def _slopes(function: Callable[[Array], Array], at: Array, values: Array, axes: Array) -> Array:
    """Of a `function` of rows, which gives `values` at `at`: a column for each of the `axes`."""
    rows, steps = moves(at, axes)
    return (function(at + rows) - values).T / steps if len(axes) else np.empty((len(values), 0))


def _integer_moves(designs: Designs, at: Array) -> tuple[list[int], list[float]]:
    """The axis and the new share of each: all the values nearby, and ever fewer of the far ones."""
    axes, places = list[int](), list[float]()
    for axis in np.flatnonzero(designs.is_integer & (designs.lower < designs.upper)).tolist():
        value = round(at[axis] * (steps := round(designs.upper[axis] - designs.lower[axis])))
        leaps = [*range(_WINDOW + 1), *(2**k * _WINDOW for k in range(1, steps.bit_length()))]
        own = sorted({v for leap in leaps for v in (value - leap, value + leap) if 0 <= v <= steps})
        axes, places = axes + [axis] * len(own), places + [v / steps for v in own]
    return axes, places


def _with_other_integers(landscape: Landscape, best: Trial, aim: float) -> Trial | None:
    """Each integer is moved alone, and a linear programme proposes the best sums of such moves."""
    designs, at = landscape.inputs.designs, best.shares
    free, size = np.flatnonzero(designs.is_free), designs.size_of(best.cost)
    units = designs.units(at)

    def figures(rows: Array) -> Array:
        """The cost, the slacks, and then the cheap constraints, an equality twice."""
        cheap = designs.cheap(rows) / units
        costs = [designs.cost(shares) / size for shares in rows]
        slacks = landscape.slacks(rows) / _SLACK_UNIT
        return np.column_stack([costs, slacks, cheap, -cheap[:, designs.is_equality]])

    axes, places = _integer_moves(designs, at)
    if not (count := len(axes)):
        return None
    moved = np.where(np.eye(len(at))[axes] > 0, np.array(places)[:, None], at)
    here, tails = figures(at[None])[0], len(landscape.tails)
    changes = np.clip(figures(moved) - here, -_LARGEST_CHANGE, _LARGEST_CHANGE).T
    changes[1 : 1 + tails] += _LENIENCY * (not len(free)) * np.abs(changes[1 : 1 + tails])
    lacks = np.repeat([_PENALTY, 1.0, 0.0], [1, tails, len(here) - 1 - tails])
    table = np.column_stack([changes, _slopes(figures, at, here, free), lacks])
    others = np.zeros(len(free) + 1)
    rules = [LinearConstraint(table[1:], -here[1:] - 1e-9)]
    rules += [LinearConstraint(np.append(np.equal(axes, a), others), 1, 1) for a in sorted({*axes})]
    bounds = Bounds(
        np.concatenate([np.zeros(count), -np.minimum(at[free], _TRUST), [0.0]]),
        np.concatenate([np.ones(count), np.minimum(1 - at[free], _TRUST), [np.inf]]),
    )
    chosen, is_whole = np.all(np.isclose(moved, at), axis=1), np.arange(table.shape[1]) < count
    for _ in range(_MIXED_TRIES if len(free) else _MOST_TRIES):
        rules.append(LinearConstraint(np.append(chosen, others), ub=chosen.sum() - 1))
        found = milp(table[0], constraints=rules, integrality=is_whole, bounds=bounds)
        if found.x is None or (not best.lack and found.fun > _NEARLY * bool(len(free))):
            return None
        chosen, shares = found.x[:count] > 0.5, at.copy()
        shares[np.array(axes)[chosen]] = np.array(places)[chosen]
        shares[free] += found.x[count:-1]
        trial = _sized(landscape, designs.rounded(shares), aim, None)
        if trial.beats(best, _LEAST_GAIN * size):
            return trial
    return None
