"""The picture of the limit state, in physical units."""

from typing import Any

import numpy as np
import openturns as ot

from otak._types import Array
from otak.problem.space import StandardSpace
from otak.results import graphs
from otak.results.failure_domain import FailureDomain, band, margin_band
from otak.results.record import Record

_NODES = 121
_REACH = 1.96


def _axis(space: StandardSpace, column: int, radius: float, nodes: int) -> Array:
    """Values of one input, out to `radius` standard deviations of its normal score."""
    single = StandardSpace(space.distribution.getMarginal(column))
    x = single.to_physical(np.linspace(-radius, radius, nodes)[:, None])[:, 0]
    if single.has_atoms:
        return np.unique(x)
    # Quantiles alone would leave the middle of a bounded input bare.
    return np.unique(np.append(x[::3], np.linspace(x[0], x[-1], 2 * nodes // 3)))


def _standard(space: StandardSpace, anchor: Array, columns: list[int], values: Array) -> Array:
    x = np.tile(anchor, (len(values), 1))
    x[:, columns] = values
    return np.clip(np.nan_to_num(space.to_standard(x)), -40.0, 40.0)


def plane(domain: FailureDomain, columns: list[int], points: Array) -> ot.Graph:
    """Two inputs; the others are held at the first of the standard design `points`, if any."""
    record, space = domain.record, domain.problem.space
    names, is_slice = domain.problem.input_names, space.dimension > 2
    radius = max(np.linalg.norm(points, axis=1).max(initial=0.0) + 2.0, 4.0)
    stars = space.to_physical(points[: 1 if is_slice else None])
    anchor = stars[0] if len(stars) else space.to_physical(np.zeros((1, space.dimension)))[0]
    first, second = (_axis(space, column, radius, _NODES) for column in columns)
    grid = np.column_stack([values.ravel() for values in np.meshgrid(first, second)])
    u = _standard(space, anchor, columns, grid)
    margin, least, most = margin_band(record, domain.system, u, _REACH)
    title = "Limit state"
    if is_slice:
        title += f", other inputs at the {'design point' if len(stars) else 'median'}"
    corner = _emptiest_corner(first, second, margin <= 0)
    graph = graphs.new_graph(title, names[columns[0]], names[columns[1]], corner)
    graph.setLegendFontSize(7.0)
    for values, color, legend, filled in (
        (least, graphs.PALE_ORANGE, "uncertain (95 %)", True),
        (most, graphs.PALE_RED, "failure", True),
        (margin, graphs.RED, "limit state", False),
    ):
        if values.min() <= 0 and (filled or values.max() > 0):
            graph.add(contour(first, second, values, color, legend, filled))
    _add_calls(graph, record, columns, ", projected" if is_slice else "")
    graphs.add_cloud(
        graph, stars[:, columns[0]], stars[:, columns[1]], "black", "design point", "star"
    )
    graph.setBoundingBox(ot.Interval([first[0], second[0]], [first[-1], second[-1]]))
    return graph


def _emptiest_corner(x: Array, y: Array, failed: Array) -> str:
    """Where a legend hides the least of the limit state."""
    failed = failed.reshape(len(y), len(x))
    across, up = ((v - v[0]) / (np.ptp(v) or 1.0) for v in (x, y))
    hidden = {
        f"{row} {column}": failed[np.ix_(rows, columns)].std()
        for row, rows in (("upper", up >= 0.7), ("lower", up <= 0.3))
        for column, columns in (("left", across <= 0.3), ("right", across >= 0.7))
    }
    return min(hidden, key=lambda corner: hidden[corner])


def contour(x: Array, y: Array, values: Array, color: str, legend: str, filled: bool) -> Any:
    contour = ot.Contour(*(ot.Sample(column[:, None]) for column in (x, y, values)))
    contour.setLevels([values.min() - 1.0, 0.0] if filled else [0.0])
    contour.setIsFilled(filled)
    contour.setDrawLabels(False)
    contour.setColorBarPosition("")
    contour.setExtend("neither")
    contour.setColor(color)
    contour.setLineWidth(1.5)
    contour.setLegend(legend)
    return contour


def _add_calls(graph: Any, record: Record, columns: list[int], note: str) -> None:
    """A call of a system may not tell whether the system fails, and is not coloured by it."""
    problem = record.problem
    groups: dict[tuple[str, str, str], list[Array]] = {}
    for call in record.plain_calls:
        if call.lost:
            continue
        if call.y is None:
            kind = graphs.GREY, "no value", "times"
        elif problem.is_system:
            kind = graphs.BLUE, "calls", "bullet"
        elif problem.components[0].margin_of(call.y) <= 0:
            kind = graphs.RED, "failing calls", "bullet"
        else:
            kind = graphs.BLUE, "safe calls", "bullet"
        groups.setdefault(kind, []).append(call.x[columns])
    for (color, legend, style), positions in sorted(groups.items()):
        x, y = np.transpose(positions)
        graphs.add_cloud(graph, x, y, color, legend + note, style)


def line(record: Record, points: Array) -> ot.Graph:
    """The only random input, against every output."""
    problem, space = record.problem, record.problem.space
    column = int(space.random[0])
    x = _axis(space, column, max(np.abs(points).max(initial=0.0) + 1.0, 4.0), 4 * _NODES)
    u = _standard(space, space.constants, [column], x[:, None])
    outputs = ", ".join(read.name for read in problem.components)
    graph = graphs.new_graph("Limit state", problem.input_names[column], outputs, "upper left")
    for index, (read, surrogate) in enumerate(
        zip(problem.components, record.estimate.surrogates, strict=True)
    ):
        mean, sd = band(surrogate, u)
        y, low, high = (
            read.response(surrogate.unwarp(mean + k * sd)) for k in (0, -_REACH, _REACH)
        )
        ends = y.min() - np.ptp(y), y.max() + np.ptp(y)
        first = int(index == 0)  # one legend serves all
        low, high = np.clip(low, *ends), np.clip(high, *ends)
        graphs.add_band(graph, x, low, high, graphs.PALE_ORANGE, "95 % band" if first else "")
        graphs.add_curve(graph, x, y, graphs.ORANGE, "surrogate" if first else "")
        for limit in problem.limits:
            if limit.component == index:
                level = read.response(np.full(2, limit.offset))
                legend = "threshold" if limit is problem.limits[0] else ""
                graphs.add_curve(graph, x[[0, -1]], level, graphs.GREY, legend, "dashed", 1)
        calls = [call for call in record.plain_calls if call.model == read.model]
        known = [(call.x[column], read.value(call.y)) for call in calls if call.y is not None]
        at, values = np.reshape(known, (-1, 2)).T
        graphs.add_cloud(graph, at, values, graphs.BLUE, "calls" if first else "")
    return graph
