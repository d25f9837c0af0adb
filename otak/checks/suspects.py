"""Questioning a call that stands alone against the others, as a corrupt output does."""

from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import stdtr

from otak._geometry import remoteness
from otak._types import Array
from otak.evaluation.corruption import BESIDE, is_absurd
from otak.evaluation.dataset import Dataset
from otak.evaluation.lattice import lattice_step
from otak.inference.calibration import reliability_index
from otak.inference.request import Request, Steps
from otak.inference.study import Study
from otak.surrogates.compiled import MATERN_52
from otak.surrogates.gp.kernels import RadialKernel, linear_trend
from otak.surrogates.schedule import is_due

_SCALES = (0.7, 2.0, 6.0)  # of the smooth processes that judge, over the root of the dimension
_NUGGETS = (1e-8, 1e-3)  # of those processes: an exact output, and a rounded one
_SPARE_CALLS = 4  # over those that fix a plane: fewer cannot outvote one
_MOST_LONE = 3  # calls that are left out together, as two corrupt ones would hide each other
_CHANCE = 1e-5  # that a smooth model has so lone a call; true ones are rougher than their fit
_MATERIAL = 0.3  # of the median margin: a smaller error costs a few calls, and misleads nobody
_AGREES = 0.25  # of a lone call's error: a neighbour that is nearer to its value confirms it
_NEAR = 0.05  # standard deviations, within which a call counts as such a neighbour
_GRACE = 2  # later rounds, which often bear a surprise out at no extra cost
_MOST_JUDGED = 600  # the latest calls
_LEAST_REPEATS = 2  # an output is only named if it repeats so often
_STALE_VALUES = 3  # so many values must repeat to spoil a run


def with_lone_calls_questioned(study: Study, learn: Callable[[], Steps]) -> Steps:
    """Run a method, and call beside each lone call. It starts again once one is set aside."""
    if study.settings.as_published:
        return (yield from learn())
    while True:
        steps, known = learn(), len(study.suspects())
        while len(study.suspects()) == known:
            try:
                request = next(steps)
            except StopIteration as end:
                yield from _questions(study, 0)
                if len(study.suspects()) == known:
                    return end.value
                break
            # A method that asks for calls has reported on those before, in case the budget ends.
            if len(request.u) and is_due(len(study.ledger.calls), study.questioned_at):
                study.questioned_at = len(study.ledger.calls)
                yield from _questions(study, _GRACE * study.batch_size)
            if len(study.suspects()) == known:
                yield request
        study.bookmark = None


def _questions(study: Study, grace: int) -> Iterator[Request]:
    """One call beside each lone one; and one on its other side, if that has not confirmed it."""
    beta = reliability_index(study.estimate.probability)
    step = study.movable() * (BESIDE / np.sqrt(study.movable().sum()))
    for component in range(len(study.problem.components)):
        data = study.data(component)[-_MOST_JUDGED:]
        data = data[remoteness(data.u, beta) <= 1]
        for row, error in lone_calls(study.problem.space.unfolded(data.u), data.g):
            may_be_true = study.settings.is_stochastic and not is_absurd(data.g, row)
            if may_be_true or row >= len(data) - grace:
                continue
            for point in (data.u[row] + step, data.u[row] - step):
                if _is_confirmed(study.data(component), data.u[row], data.g[row], error):
                    break
                if study.is_new(point[None], component)[0]:
                    yield Request(point[None], component, wait=True, optional=True)


def _is_confirmed(data: Dataset, point: Array, value: float, error: float) -> bool:
    gaps = np.linalg.norm(data.u - point, axis=1)
    near = (gaps > 0) & (gaps < _NEAR)
    return bool(np.any(np.abs(data.g[near] - value) < _AGREES * abs(error)))


def lone_calls(x: Array, g: Array) -> list[tuple[int, float]]:
    """The rows that a smooth surface through all the others misses by far, each with that error.

    This is Rosner's (1983) test for several outliers, on leave-one-out errors.
    """
    size, trend = len(g), linear_trend(x)
    if (freedom := size - trend.shape[1]) < _SPARE_CALLS or not np.ptp(g):
        return []
    count, best, found = min(_MOST_LONE, freedom - _SPARE_CALLS + 1), np.inf, []
    contrasts = np.linalg.svd(trend)[0][:, trend.shape[1] :]
    for scale in _SCALES:
        kernel = RadialKernel(MATERN_52, np.full(x.shape[1], scale * np.sqrt(x.shape[1])))
        spectrum, axes = np.linalg.eigh(contrasts.T @ kernel.against(x)(x) @ contrasts)
        for nugget in _NUGGETS:
            variances, basis = np.abs(spectrum) + nugget, contrasts @ axes
            cost, lone = _leave_out(basis / variances @ basis.T, g, freedom, count)
            if (cost := cost + np.log(variances).sum()) < best:
                best, found = cost, lone
    return [pair for pair in found if abs(pair[1]) > _MATERIAL * np.median(np.abs(g))]


def _leave_out(
    precision: Array, g: Array, freedom: int, count: int
) -> tuple[float, list[tuple[int, float]]]:
    """Leave out the worst call, `count` times. Give the misfit of the rest, and the lone calls."""
    g, rows, lone, cost = g - np.median(g), list[tuple[int, float]](), 0, 0.0
    for left in range(freedom - 1, freedom - 1 - count, -1):
        pulls, weights = precision @ g, np.maximum(np.diagonal(precision), 1e-300)
        usable = weights > 1e-9 * weights.max()
        row = int(np.argmax(np.where(usable, pulls**2 / weights, 0.0)))
        rows.append((row, pulls[row] / weights[row]))
        precision = precision - np.outer(precision[row], precision[row]) / weights[row]
        precision[row] = precision[:, row] = g[row] = 0.0
        rest, cost = max(g @ precision @ g, 1e-300), cost + np.log(weights[row])
        score = abs(pulls[row]) / np.sqrt(weights[row]) / np.sqrt(rest / left)
        lone = len(rows) if 2 * len(g) * stdtr(left, -score) < _CHANCE else lone
    return cost + left * np.log(rest), rows[:lone]


def suspects_note(study: Study) -> str:
    if not (points := study.suspects()):
        return ""
    first = ", ".join(
        f"{n} = {v:.6g}" for n, v in zip(study.problem.input_names[:6], points[0], strict=False)
    )
    return (
        f" {len(points)} output(s) were set aside as corrupt, because calls just beside them gave "
        f"quite another value. The first is at {first}; getSuspectInputSample() lists them."
    )


def repeats(study: Study) -> tuple[bool, str]:
    """Whether outputs repeat the call before so often that none can be trusted; and a sentence.

    A true model also repeats a value: on a plateau, when it rounds, or if it ignores the inputs
    that have changed. So a repeat only counts if all inputs have changed, and values must repeat
    the call before more often than they come back later.
    """
    count, values = 0, 0
    for component in study.problem.one_component_per_model:
        model = study.problem.components[component].model
        calls = [call for call in study.ledger.calls if call.model == model and call.y is not None]
        keys = np.array([hash(np.array(c.y).tobytes()) for c in calls])
        x = np.reshape([call.x for call in calls], (-1, len(study.problem.solver_inputs)))
        x = x[:, np.any(x != x[:1], axis=0)]
        same = keys[1:] == keys[:-1]
        starts = Counter(np.delete(keys, np.flatnonzero(same) + 1).tolist())
        stale = keys[1:][same & np.all(x[1:] != x[:-1], axis=1)].tolist()
        stale = [key for key in stale if starts[key] == 1]
        is_plateau = len(starts) < 2 or len(stale) <= starts.total() - len(starts)
        if not (is_plateau or lattice_step(study.data(component).g)):
            count, values = count + len(stale), values + len(set(stale))
    if count < _LEAST_REPEATS:
        return False, ""
    return values >= _STALE_VALUES, (
        f" {count} calls repeat the output of the call before them exactly, at other inputs. "
        "Unless the model has a plateau there, check that the solver did not leave a stale file."
    )
