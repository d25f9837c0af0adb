"""How much each input, and each parameter of its law, weighs on the probability."""

import math
from collections.abc import Callable

import numpy as np
import openturns as ot
from scipy.special import ndtr

from otak._types import Array
from otak.problem.blocks import Coupled
from otak.problem.marginals import EDGE
from otak.problem.space import StandardSpace
from otak.results.failure_domain import FailureDomain, generator
from otak.sampling.population import Population

_EVALUATIONS = 400_000  # points times inputs
_SHIFT = 0.1  # how far a step of a parameter moves the points, in the standard space
_MOST_PARAMETERS = 8  # of a marginal; more are data, as in a smoothed law
_MOST_CORRELATIONS = 45  # the parameters of a copula: those of ten inputs
_NUDGE = 1e-4  # of a copula's parameter, to differentiate its density
_SINGULAR = 1e4  # the condition number of inputs that only move together


def importance_factors(domain: FailureDomain) -> Array:
    """How far failure moves each input's normal score t: ``mean(t)^2 + |var(t) - 1|``, normalised.

    For a flat limit state these are FORM's factors. The variance keeps opposite modes from
    cancelling. Each moment is compared with that of a fresh draw of the input; pairs that both
    fail add nothing on average and are left out, so an idle input gets no noise either.
    """
    space, rng = domain.problem.space, generator(domain.record, 4)
    size = min(_EVALUATIONS // space.dimension, 30_000 if space.has_normal_copula else 8000)
    points, shares = domain.failing_points.resample(size, rng), np.zeros(space.physical_dimension)
    u = points[:, : domain.inputs]
    axes, shift = _normal_moves(space, u) if space.has_normal_copula else _fitted_moves(space, u)
    for index, (column, axis) in enumerate(zip(space.random, axes, strict=True)):
        length = np.linalg.norm(axis)
        t, fresh = u @ axis / length, rng.standard_normal(len(u))
        leaves = domain.moved(points, shift(index, (fresh - t) / length)) > 0
        mean, square = np.mean((t - fresh) * leaves), np.mean((t**2 - fresh**2) * leaves)
        shares[column] = length**2 * (mean**2 + abs(square - mean**2))
    if not shares.any():
        raise RuntimeError("Failure is sure on the surrogate: no input has a share in it.")
    return shares / shares.sum()


def _normal_moves(space: StandardSpace, u: Array) -> tuple[Array, Callable[[int, Array], Array]]:
    """For each input, the direction that moves its normal score alone; and the move of `u`."""
    axes = np.linalg.inv(space.correlated(np.eye(space.dimension)))
    return axes, lambda index, by: u + np.outer(by, axes[index])


def _fitted_moves(space: StandardSpace, u: Array) -> tuple[Array, Callable[[int, Array], Array]]:
    """The same for any copula: the move is exact, and its direction is fitted around `u`."""
    x, columns = space.to_physical(u), space.random.tolist()
    singles = [StandardSpace(space.distribution.getMarginal(column)) for column in columns]
    scores = np.hstack([s.to_standard(x[:, [c]]) for s, c in zip(singles, columns, strict=True)])
    slopes = np.linalg.lstsq(u - u.mean(axis=0), scores, rcond=None)[0]
    slopes += 1e-6 * np.eye(space.dimension)  # a discrete input may not vary among the failures
    slopes = slopes / np.linalg.norm(slopes, axis=0)
    if np.linalg.cond(slopes) > _SINGULAR:
        raise RuntimeError("Some inputs only move together, so none has a share of its own.")
    axes = np.linalg.inv(slopes)

    def shift(index: int, by: Array) -> Array:
        moved = x.copy()
        moved[:, [columns[index]]] = singles[index].to_physical((scores[:, index] + by)[:, None])
        # The law may not hold the point with that input alone moved, as a sample never does.
        exact = space.to_standard(moved)
        return np.where(np.isnan(exact), u + np.outer(by, axes[index]), exact)

    return axes, shift


def log_derivatives(domain: FailureDomain) -> list[Array]:
    """For each input, the derivatives of log P by the parameters of its marginal; NaN if none.

    Central differences on one importance sample, whose points follow the quantiles of the changed
    law. Unlike the score function, that holds for parameters that move the support.
    """
    space = domain.problem.space
    points = domain.sample[: max(_EVALUATIONS // space.dimension, 5000)]
    sample = points.of_inputs(domain.inputs)
    x = space.to_physical(sample.u)
    mass = sample.weights * (domain.margin(points.u) <= 0)
    rng = generator(domain.record, 5)
    # Likely points bound the step of a parameter that moves no failure, as another hump's does.
    failing = sample.u[rng.choice(len(mass), 270, p=mass / mass.sum())]
    pilot = np.vstack([failing, rng.standard_normal((30, space.dimension))])
    pairs = (pilot, space.to_physical(pilot)), (sample.u, x)
    tied = [c for axes, b in space.blocks if not b.fills_a_grid for c in space.random[axes]]
    derivatives = []
    for column in range(space.physical_dimension):
        law = space.distribution.getMarginal(column)
        count = len(_parameters(law))
        values = np.full(count if count <= _MOST_PARAMETERS else 0, math.nan)
        derivatives.append(values)
        if column not in space.random or column in tied or not len(values):
            continue
        if law.isDiscrete() and not space.has_normal_copula:
            continue
        near, whole = (_mover(space, column, *pair) for pair in pairs)
        for index in range(len(values)):
            if step := _step(law, index, near):
                moved = (whole(_changed(law, index, h)) for h in (step, -step))
                up, down = (_mass(domain, points, u) for u in moved)
                values[index] = math.log(up / down) / (2 * step) if up and down else math.nan
    return derivatives


def copula_log_derivatives(domain: FailureDomain) -> tuple[list[str], Array]:
    """The names of the copula's parameters, and the derivatives of log P by them; NaN if none.

    Each is the mean, given failure, of the derivative of the copula's log density.
    """
    names, derivatives, failures = [], [], domain.failures
    for axes, block in domain.problem.space.blocks:
        if not isinstance(block, Coupled) or (copula := block.law) is None:
            continue
        values = _parameters(copula)
        if not 0 < len(values) <= _MOST_CORRELATIONS:
            continue
        names += list(copula.getParameterDescription())
        if not copula.isContinuous():
            derivatives += [math.nan] * len(values)
            continue
        levels = ot.Sample(np.clip(ndtr(block.scores(failures.u[:, axes])), EDGE, 1 - EDGE))
        for index, value in enumerate(values):
            step = _NUDGE * max(abs(value), 1.0)
            try:
                up, down = (_changed(copula, index, h).computeLogPDF(levels) for h in (step, -step))
                slope = np.average(np.ravel(up - down), weights=failures.weights) / (2 * step)
            except (RuntimeError, TypeError, ValueError):  # at the end of the parameter's range
                slope = math.nan
            derivatives.append(slope)
    return names, np.array(derivatives)


def _parameters(law: ot.Distribution) -> list[float]:
    try:
        return list(law.getParameter())
    except RuntimeError:
        return []


def _mass(domain: FailureDomain, points: Population, u: Array) -> float:
    return 0.0 if np.isnan(u).any() else float(points.weights @ (domain.moved(points.u, u) <= 0))


def _changed(law: ot.Distribution, index: int, step: float) -> ot.Distribution:
    parameters, changed = _parameters(law), ot.Distribution(law)
    parameters[index] += step
    changed.setParameter(parameters)
    if not math.isclose(changed.getParameter()[index], parameters[index], rel_tol=1e-12):
        raise ValueError("The parameter is rounded, or tied to others.")
    return changed


def _mover(
    space: StandardSpace, column: int, u: Array, x: Array
) -> Callable[[ot.Distribution], Array]:
    """From another law of one input, to where the surrogate sees the same quantiles of it."""
    law, axis = space.distribution.getMarginal(column), space.random.tolist().index(column)
    single = StandardSpace(law)
    if space.has_normal_copula:
        scores = space.correlated(u)[:, [axis]]
        direction = _normal_moves(space, u)[0][axis]
    else:
        scores = single.to_standard(x[:, [column]])
    before, ends = single.canonical(scores), (x[:, column].min(), x[:, column].max())

    def move(changed: ot.Distribution) -> Array:
        values = StandardSpace(changed).to_physical(scores)
        after = single.to_standard(values)
        # The edge of the support stands for what a wider one adds beyond it. Atoms that have
        # moved off the law's own are another matter: the surrogate knows nothing of them.
        above, below = values > ends[1], values < ends[0]
        edges = single.canonical(np.where(above, scores.max(), scores.min()))
        after = np.where(np.isnan(after) & (above | below), edges, after)
        if space.has_normal_copula:
            return space.canonical(u) + (after - before) * direction
        moved = x.copy()
        moved[:, [column]] = single.to_physical(after)
        return space.to_standard(moved)

    return move


def _step(law: ot.Distribution, index: int, move: Callable[[ot.Distribution], Array]) -> float:
    """A step that moves the points enough to be counted, and little enough to be linear; or 0."""
    base, largest, best = move(law), math.inf, 0.0
    step = 0.01 * (abs(_parameters(law)[index]) or 1.0)
    for _ in range(30):
        try:
            gaps = [move(_changed(law, index, h)) - base for h in (step, -step)]
            shift = float(np.mean(np.minimum(np.linalg.norm(gaps, axis=2), 2.0)))
        except (RuntimeError, TypeError, ValueError):  # outside the parameter's range
            shift = math.nan
        if not shift <= 1.3 * _SHIFT:
            largest = step
            step *= max(_SHIFT / shift, 0.05) if shift < 1 else 0.1
            continue
        best = step if shift else best
        if shift > 0.7 * _SHIFT or step > 0.45 * largest:
            break
        step = min(step * min(_SHIFT / (shift or 1e-9), 100.0), largest / 2)
    return best
