"""Whether noise may be what keeps a method that makes no close pairs from converging."""

import numpy as np

from otak._types import Array
from otak.checks.check import Claim
from otak.surrogates.compiled import MATERN_32, MATERN_52
from otak.surrogates.gp.kernels import RadialKernel, linear_trend
from otak.surrogates.gp.process import JITTER, GaussianProcess
from otak.surrogates.threads import serial_blas

_LEAST_CALLS = 20  # fewer cannot tell noise from shape
_CALLS_PER_INPUT = 4  # in many inputs, it takes so many for each
_FIRST = 20  # so many of the first calls are read, since they give the shape
_LAST = 100  # so many of the last are read, since they crowd the limit
# Over the root of the dimension. The short ones follow ripples, which must not pass for noise.
_SCALES = (0.06, 0.12, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0)
_NUGGETS = np.append(JITTER, np.logspace(-8, 1, 28))  # from no noise to nothing else
_EVIDENCE = 4.0  # the log likelihood that noise must add: odds of fifty to one
# Of the outputs' spread: so much scatter is as likely a shape that is not learnt yet.
_LOUDEST = 0.4
_FAILURES = 2000  # points, which give their mean depth to about 2 %


def _noisy_fit(x: Array, g: Array) -> GaussianProcess | None:
    """The likeliest smooth surface plus noise, if no smooth surface alone comes near it."""
    contrasts = np.linalg.svd(linear_trend(x))[0][:, x.shape[1] + 1 :]
    scales = np.outer(_SCALES, np.full(x.shape[1], np.sqrt(x.shape[1])))
    kernels = [RadialKernel(nu, row) for nu in (MATERN_32, MATERN_52) for row in scales]
    costs = np.empty((len(kernels), len(_NUGGETS)))
    for row, kernel in zip(costs, kernels, strict=True):
        spectrum, axes = np.linalg.eigh(contrasts.T @ kernel.against(x)(x) @ contrasts)
        variances = np.abs(spectrum) + _NUGGETS[:, None]
        squares = np.mean((g @ contrasts @ axes) ** 2 / variances, axis=1) + np.finfo(float).tiny
        row[:] = (len(spectrum) * np.log(squares) + np.log(variances).sum(axis=1)) / 2
    if costs[:, 0].min() - costs.min() < _EVIDENCE:
        return None
    best, nugget = np.unravel_index(costs.argmin(), costs.shape)
    return GaussianProcess(x, g, kernels[best], linear_trend, _NUGGETS[nugget])


def noise_note(claim: Claim) -> str:
    """A sentence for each output whose noise blurs more of the failures than the target allows."""
    study, problem, failures, words = (
        claim.view.study,
        claim.view.problem,
        claim.estimate.failures,
        "",
    )
    if not failures:
        return words
    failing = failures.resample(_FAILURES, np.random.default_rng([*study.seed, 4]))
    for component, read in enumerate(problem.components):
        data = claim.view.data(component)
        u, g = data.u, data.g
        rows = np.delete(np.arange(len(g)), slice(_FIRST, -_LAST))
        if len(rows) < max(_LEAST_CALLS, _CALLS_PER_INPUT * claim.view.dimension):
            continue
        with serial_blas():
            process = _noisy_fit(problem.space.unfolded(u[rows]), g[rows])
        if process is None:
            continue
        if (size := np.sqrt(process.nugget * process.variance)) > _LOUDEST * np.std(g[rows]):
            continue
        offsets = [limit.offset for limit in problem.limits if limit.component == component]
        gaps = np.abs(process.mean(problem.space.unfolded(failing))[:, None] - offsets)
        if (blurred := np.mean(gaps.min(axis=1) < size)) > study.settings.target:
            words += (
                f" The output {read.name} varies faster than the calls can follow, which leaves "
                f"{blurred:.0%} of the failures uncertain. That may be fine detail or noise, with "
                f"a standard deviation of about {size:.2g}. otak.AdaptiveReliability, with its own "
                "surrogate, tells them apart."
            )
    return words
