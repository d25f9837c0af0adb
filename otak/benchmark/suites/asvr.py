"""Adaptive support vector regression: the two examples of Bourinet, coverage, and the kernels."""

import os
import time
from importlib.util import find_spec
from typing import Any
from unittest import mock

import numpy as np

import otak
from otak import usecases
from otak._types import Array
from otak.benchmark.runner import Options, Row, best_time, table
from otak.surrogates.svr import SVR, ProductKernel
from otak.surrogates.threads import serial_blas


def _rough_azimuth(case: usecases.UseCase, result: Any) -> float:
    """The share of the steps of phases 2 and 3 in which the azimuth has smoothness 3/2."""
    history = result.getSmoothnessHistory()
    if "pp" not in history.getDescription():
        return np.nan
    late = np.array(result.getPhases()) > 1
    return float(np.mean(np.ravel(history.getMarginal(["pp"]))[late] == 1.5))


def _with_numpy(model: SVR, u: Array) -> Array:
    """The same product of Matern 5/2 kernels, in blocks that fit the cache."""
    design, values = model.kernel.scaled(model.u).T, []
    for block in np.array_split(model.kernel.scaled(u), len(u) // 64):
        factors, total = np.ones((len(block), len(model.u))), np.zeros((len(block), len(model.u)))
        for points, column in zip(block.T, design, strict=True):
            t = np.abs(points[:, None] - column)
            factors *= 1 + t * (1 + t / 3)
            total += t
        values.append(factors * np.exp(-total) @ model.weights)
    return model.bias + np.concatenate(values)


def _kernels() -> None:
    from sklearn import svm

    rng = np.random.default_rng(0)
    x, u = rng.standard_normal((300, 8)), rng.standard_normal((50_000, 8))
    g = np.sin(x[:, 0]) + x[:, 1] * x[:, 2] + x.sum(axis=1)
    kernel = ProductKernel(np.full(8, 0.1), np.full(8, 2.5))
    with serial_blas():
        model = SVR(x, g, kernel, 1e7, 1e-3)
        fit = best_time(lambda: SVR(x, g, kernel, 1e7, 1e-3))
        start = time.perf_counter()
        svm.SVR(kernel="precomputed", C=1e7, epsilon=1e-3, tol=1e-4).fit(kernel(x, x), g / g.std())
        libsvm = time.perf_counter() - start
        blocked, compiled = best_time(lambda: _with_numpy(model, u), 3), []
    for threads in ("1", "2"):
        with mock.patch.dict(os.environ, OMP_NUM_THREADS=threads):
            compiled.append(best_time(lambda: model.mean(u)))
    print(
        f"Prediction on 50000 points from 300, 8 inputs: blocked NumPy {1e3 * blocked:.0f} ms; "
        f"compiled {1e3 * compiled[0]:.0f} ms on one thread ({blocked / compiled[0]:.1f} times), "
        f"{1e3 * compiled[1]:.0f} ms on two. One fit with its leave-one-out errors: "
        f"{1e3 * fit:.0f} ms; libsvm's fit alone: {1e3 * libsvm:.0f} ms.\n"
    )


def main(options: Options) -> None:
    if options.wants("kernels") and not find_spec("sklearn"):
        print("Timing the kernels needs scikit-learn: install the extra named benchmark.\n")
    elif options.wants("kernels"):
        _kernels()
    small = [usecases.fourBranches(), usecases.oscillator(1.0), usecases.corner()]
    rows = [
        Row("ASVR", usecases.twoMassOscillator(), otak.ASVR, "575", 3),
        Row("ASVR", usecases.transmissionLine(), otak.ASVR, "730 (3.6 %)", 3, _rough_azimuth),
        *(Row("ASVR", case, otak.ASVR, seeds=5) for case in small),
    ]
    table(rows, options, extra="azimuth at 3/2")
