"""The section of a report with the factors of the standards, and the Sobol' indices."""

import math
from functools import partial

from scipy.special import ndtri

from otak.results.analysis import Analysis
from otak.results.base import RunResult
from otak.results.report.findings import MOST_MODES
from otak.results.report.page import Section, Table


def sections(result: RunResult, target: float | None) -> list[Section]:
    if not (isinstance(result, Analysis) and result._has_failures()):
        return []
    parts: list[str | Table] = []
    for build in (partial(_standards, target=target), _sobol):
        try:
            parts += build(result)
        except (RuntimeError, ValueError) as error:
            parts.append(f"Some cannot be computed. {error}")
    return [Section("Sensitivity factors, design values and Sobol' indices", parts)]


def _standards(result: Analysis, target: float | None) -> list[str | Table]:
    """One table for each mode; its design values need a target index above zero."""
    beta = -float(ndtri(target)) if target else 0.0
    parts: list[str | Table] = [
        "As in EN 1990 and ISO 2394, a sensitivity factor is positive for a resistance and "
        "negative for a load. It is minus the input's normal score at a design point, over that "
        "point's reliability index. A design value is the input's value at the score of minus "
        "that factor times the target index, so it needs a target."
    ]
    for mode in range(min(len(result.getDesignPointShares()), MOST_MODES)):
        header = [f"input, for design point {mode + 1}", "sensitivity factor"]
        columns = [[_signed(alpha) for alpha in result.getSensitivityFactors(mode)]]
        if beta > 0:
            header.append(f"design value at an index of {beta:.2f}")
            columns.append([f"{value:.4g}" for value in result.getDesignValues(beta, mode)])
        rows = list(zip(result._record.problem.input_names, *columns, strict=True))
        parts.append(Table(rows, header, 1))
    return parts


def _sobol(result: Analysis) -> list[str | Table]:
    columns = [map(_index, indices) for indices in result.getFailureSobolIndices()]
    rows = list(zip(result._record.problem.input_names, *columns, strict=True))
    return [
        "The Sobol' indices are shares of the variance of failure, over all the modes. The first "
        "order is what knowing the input would remove, and the total what would remain if all the "
        "others were known. The two lie far apart where failure needs several inputs at once.",
        Table(rows, ("input", "first-order index", "total index"), 1),
    ]


def _signed(value: float) -> str:
    return f"{value:+.2f}" if round(value, 2) else "0"


def _index(value: float) -> str:
    return "not defined" if math.isnan(value) else f"{value:.3f}"
