"""Outputs that are predicted by one Gaussian process."""

from dataclasses import dataclass

import numpy as np

from otak._storable import Storable
from otak._types import Array
from otak.problem.envelope import WIDTH
from otak.surrogates.gp.forms import WarpedProcess

RANK_TOLERANCE = 1e-7  # of the first singular value: no solver writes more digits
TINY = 1e-150


@dataclass(frozen=True)
class Group(Storable):
    """Outputs that share the kernel, the warp and the factorisation of one `process`.

    An output has a *limit state* for each of its limits. The *gap* of a limit state is its warped
    margin over the standard deviation of that, in `spreads`: it is at most 0 where it fails, and
    free of units. The gaps are ``basis @ loadings + offsets``, where the basis is predicted by
    `weights` and `coefficients`. The error of each is the process's own, times one of `scales`.
    """

    process: WarpedProcess
    outputs: Array
    weights: Array
    coefficients: Array
    loadings: Array
    offsets: Array
    spreads: Array
    """Negative for the second limit of an output."""
    scales: Array
    errors: Array
    """Of leaving each call out, in standard deviations."""
    is_noisy: bool = False
    """Whether the model is known to have noise, which then has a law of its own."""

    @classmethod
    def of(cls, process: WarpedProcess, outputs: Array, margins: Array, both: Array) -> "Group":
        """From the `margins` of the `outputs` at the calls; those with `both` limits fail twice."""
        values = process.warp(margins)
        centres, spreads = values.mean(axis=0), values.std(axis=0) + TINY
        basis, loadings = _reduced((values - centres) / spreads)
        weights, coefficients, residuals = process.solve(basis)
        sds = np.sqrt(np.sum((residuals @ loadings) ** 2, axis=0) / max(len(values) - 1, 1)) + TINY
        errors = (weights * process.leave_one_out()[1][:, None]) @ loadings / sds
        root = np.sqrt(process.variance)
        states = np.append(np.arange(len(outputs)), np.flatnonzero(both))
        signs = np.where(np.arange(len(states)) < len(outputs), 1.0, -1.0)
        levels = np.where(signs > 0, 0.0, process.warp(np.array(WIDTH)))
        return cls(
            process,
            outputs[states],
            weights,
            coefficients,
            loadings[:, states] * signs,
            (centres[states] - levels) / (signs * spreads[states]),
            signs * spreads[states],
            sds[states] / root,
            errors[:, states] * signs / root,
        )

    def gaps(self, u: Array) -> Array:
        return self.gaps_from(self.process.coordinates(u))

    def gaps_from(self, points: Array) -> Array:
        """`gaps`, in the coordinates of the process."""
        gaps = self.process.read(points, self.weights, self.coefficients) @ self.loadings
        gaps += self.offsets
        return gaps

    def paired_gaps(self, u: Array, states: Array) -> Array:
        basis = self.process.read(self.process.coordinates(u), self.weights, self.coefficients)
        return np.einsum("ij,ji->i", basis, self.loadings[:, states]) + self.offsets[states]

    def sd(self, u: Array) -> Array:
        """For a scale of 1. Noise counts: many outputs pass their limits by it."""
        return np.hypot(self.process.predict(u)[1], self.process.noise)

    def error(self, u: Array) -> Array:
        """`sd`, without any noise that is counted apart."""
        return self.process.predict(u)[1] if self.is_noisy else self.sd(u)

    def leave_one_out(self, u: Array) -> tuple[Array, Array]:
        """The gaps at each of the calls `u` given the others, and their standard deviations."""
        process, own = self.process, self.process.leave_one_out()[1]
        sds = np.outer(own, self.scales)
        # The mean does not follow a call's noise, so leaving the call out moves it by the rest.
        followed = 1 - np.minimum(process.nugget * process.variance / own**2, 1.0)
        return self.gaps(u) - followed[:, None] * self.errors * sds, sds

    def gaps_of(self, margins: Array) -> Array:
        """The true gaps, from the margins of all outputs."""
        levels = np.where(self.spreads > 0, 0.0, self.process.warp(np.array(WIDTH)))
        return (self.process.warp(margins[:, self.outputs]) - levels) / self.spreads

    def least_margin(self, gaps: Array) -> Array:
        """A warp keeps the order, so it is undone once for each kind of limit."""
        first, values = np.sum(self.spreads > 0), gaps * self.spreads
        least = self.process.unwarp(values[:, :first].min(axis=1))
        if first == len(self.spreads):
            return least
        most = values[:, first:].max(axis=1) + self.process.warp(np.array(WIDTH))
        return np.minimum(least, WIDTH - self.process.unwarp(most))


def _reduced(values: Array) -> tuple[Array, Array]:
    """Few columns, and the loadings that give `values` from them: a field has a low rank."""
    if values.shape[1] <= len(values):
        left, sizes, _ = np.linalg.svd(values, full_matrices=False)
    else:
        left, sizes, _ = np.linalg.svd(np.transpose(np.linalg.qr(values.T, mode="r")))
    basis = np.ascontiguousarray(left[:, sizes >= RANK_TOLERANCE * sizes[0]])
    return basis, basis.T @ values
