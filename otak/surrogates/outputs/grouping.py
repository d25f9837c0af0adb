"""Which outputs share a Gaussian process: those that matter get their own, if that pays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from otak._geometry import farthest
from otak._types import Array
from otak.evaluation.dataset import Dataset
from otak.problem.envelope import Envelope
from otak.surrogates.gp.form_selection import FormSelection
from otak.surrogates.gp.forms import Features, WarpedProcess
from otak.surrogates.outputs.group import Group
from otak.surrogates.outputs.worst_case import WorstCase
from otak.surrogates.posterior import Learner
from otak.surrogates.schedule import is_due

_MOST_GROUPS = 32  # each costs a kernel at every point
_TUNED = 3  # so many groups are tuned in a step, which must stay short
_TRIED = 2  # so many new ones are tried in it
_LEADERS = 6  # a group is tuned on so many of its outputs
_LEADERS_AMONG = 60  # they are chosen out of so many, those that matter the most
_CHARGE = 2.0  # parameters that are tuned on one output gain this by chance
_CHARGE_PER_INPUT = 0.5  # they gain this much more for each input
_WORTH_A_TRIAL = 0.01  # of the uncertain probability: an output with less is not fitted alone
_LIKE = 0.98  # the correlation above which an output has been tried with its neighbour
_FADING = 0.5  # of each output's share of the uncertain probability, at each step
_WARPS = ("none", "safe side", "failure side")


@dataclass
class _Kernel:
    selection: FormSelection
    leaders: Array
    tuned_at: int


class Grouping(Learner[WorstCase]):
    """Learns every output of a model.

    All outputs start in one group, which has no warp and so can take any. At each step, a few of
    the most uncertain are fitted alone. If the evidence favours that fit, it becomes a group, and
    every output goes to the group under which it is the likeliest.
    """

    def __init__(
        self,
        envelope: Envelope,
        features: Sequence[Features | None],
        dimension: int,
        rng: np.random.Generator,
        is_noisy: bool = False,
    ) -> None:
        self._is_noisy = is_noisy
        self._envelope, count = envelope, len(envelope.limited)
        first = FormSelection(dimension, features, rng, ("none",), quick=True, is_noisy=is_noisy)
        self._kernels = [_Kernel(first, np.empty(0, dtype=int), 0)]
        self._labels = np.zeros(count, dtype=int)
        self._shares, self._tried_at = np.zeros((2, count))
        self._last: WorstCase | None = None

    def attend(self, u: Array, weights: Array) -> None:
        total = weights.sum()
        if self._last and self._last.gap.groups and total:
            gap = self._last.gap
            outputs = gap.outputs[gap.critical(u)[2]]
            shares = np.bincount(outputs, weights / total, len(self._shares))
            self._shares = _FADING * self._shares + (1 - _FADING) * shares

    def update(self, data: Dataset, beta: float = np.inf, thorough: bool = False) -> WorstCase:
        u, envelope, margins = data.u, self._envelope, self._envelope.margins(data.y)
        least, groups = envelope.least(margins), []
        self._design, spreads = (u, margins, beta), margins.std(axis=0)
        live = np.flatnonzero(np.ptp(margins, axis=0) > 0)
        if len(live):
            nearness = -least[:, live].min(axis=0) / spreads[live]
            self._ranked = live[np.lexsort([-nearness, -self._shares[live]])]
            has_news = self._last is None or len(u) != len(self._last.values)
            processes = self._tuned(has_news)
            self._regroup(processes, has_news)
            for label, process in enumerate(processes):
                own = live[self._labels[live] == label]
                if len(own):
                    group = Group.of(process, own, margins[:, own], envelope.two_sided[own])
                    groups.append(replace(group, is_noisy=self._is_noisy))
        self._last = WorstCase.of(groups, u, margins, least, envelope.limited)
        return self._last

    def _columns(self, kernel: _Kernel) -> Array:
        columns = self._design[1][:, kernel.leaders]
        # Outputs in unlike units meet in the first group, which has no warp to mind their size.
        return columns / columns.std(axis=0) if kernel is self._kernels[0] else columns

    def _tuned(self, has_news: bool) -> list[WarpedProcess]:
        """The process of each group; those with the most uncertainty are tuned again."""
        (u, margins, beta), kernels = self._design, self._kernels
        shares = np.bincount(self._labels, self._shares, len(kernels)) + _WORTH_A_TRIAL / 10
        growths = len(u) / np.maximum([kernel.tuned_at for kernel in kernels], 1)
        due = np.argsort(-shares * (growths - 1))[: _TUNED if has_news else 0]
        processes = []
        for label, kernel in enumerate(kernels):
            own = self._ranked[self._labels[self._ranked] == label]
            tune = label in due and len(own) and is_due(len(u), kernel.tuned_at, is_urgent=True)
            if tune or not len(kernel.leaders) or not np.ptp(margins[:, kernel.leaders], 0).all():
                own = (own if len(own) else self._ranked)[:_LEADERS_AMONG]
                shapes = _shapes(margins[:, own]).T
                others = farthest(shapes, shapes[:1], min(_LEADERS, len(own)) - 1)
                kernel.leaders, kernel.tuned_at = own[np.append(0, others).astype(int)], len(u)
                processes.append(kernel.selection(u, self._columns(kernel), False, beta))
            else:
                processes.append(kernel.selection.unchanged(u, self._columns(kernel), beta))
        return processes

    def _regroup(self, processes: list[WarpedProcess], has_news: bool) -> None:
        (u, margins, beta), live = self._design, self._ranked
        costs = np.array([process.costs(margins[:, live]) for process in processes])
        charge, shapes = _CHARGE + _CHARGE_PER_INPUT * u.shape[1], _shapes(margins[:, live])
        for _ in range(_TRIED if has_news and len(u) > u.shape[1] + _LEADERS else 0):
            labels = costs.argmin(axis=0)
            open_ = np.array([is_due(len(u), size) for size in self._tried_at[live].tolist()], bool)
            open_ &= (labels == 0) | (np.bincount(labels)[labels] > 1)
            if not open_.any() or len(processes) >= _MOST_GROUPS:
                break
            place = int(np.argmax(open_))
            likeness = np.abs(shapes[:, place] @ shapes) > _LIKE
            if self._shares[live[likeness]].sum() < _WORTH_A_TRIAL * self._shares.sum():
                break
            self._tried_at[live[likeness]] = len(u)
            selection = self._kernels[labels[place]].selection.forked(_WARPS)
            process = selection(u, margins[:, live[[place]]], False, beta)
            own = process.costs(margins[:, live])
            if own[place] + charge < costs[:, place].min():
                self._kernels.append(_Kernel(selection, live[[place]], len(u)))
                processes.append(process)
                costs = np.vstack([costs, own])
        labels = costs.argmin(axis=0)
        kept = np.union1d(0, labels)
        self._kernels = [self._kernels[label] for label in kept]
        processes[:] = [processes[label] for label in kept]
        self._labels[:] = 0
        self._labels[live] = np.searchsorted(kept, labels)


def _shapes(columns: Array) -> Array:
    """Centred and of unit length, so that their products are correlations."""
    centred = columns - columns.mean(axis=0)
    return centred / np.linalg.norm(centred, axis=0)
