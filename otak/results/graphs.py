"""The graphs that every result has, and the pieces that graphs are made of."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import openturns as ot

from otak._types import Array
from otak.problem.problem import Component

BLUE = "#1f77b4"
ORANGE = "#ff7f0e"
RED = "#d62728"
GREEN = "#2ca02c"
GREY = "#555555"
PALE_BLUE = "#c6dbef"
PALE_ORANGE = "#fdd9a8"
PALE_RED = "#f6c9c9"
_MOST_BARS = 15


def literal(text: str) -> str:
    """Matplotlib would read a user's dollar signs as mathematics."""
    return text.replace("$", r"\$")


def new_graph(title: str, x: str, y: str, legend: str = "upper right", log: bool = False) -> Any:
    """An empty graph with axes; if `log`, the vertical one is logarithmic."""
    graph = ot.Graph()
    graph.setTitle(literal(title))
    graph.setXTitle(literal(x))
    graph.setYTitle(literal(y))
    graph.setAxes(True)
    graph.setGrid(False)
    graph.setLegendPosition(legend)
    if log:
        graph.setLogScale(ot.GraphImplementation.LOGY)
    return graph


def _add(graph: Any, drawable: Any, color: str, legend: str) -> None:
    drawable.setColor(color)
    drawable.setLegend(literal(legend))
    graph.add(drawable)


def add_curve(
    graph: Any, x: Any, y: Any, color: str, legend: str = "", style: str = "solid", width: float = 2
) -> None:
    curve = ot.Curve(ot.Sample(np.column_stack([x, y]).astype(float)))
    curve.setLineStyle(style)
    curve.setLineWidth(width)
    _add(graph, curve, color, legend)


def add_cloud(
    graph: Any, x: Any, y: Any, color: str, legend: str = "", style: str = "fcircle"
) -> None:
    if len(x):
        cloud = ot.Cloud(ot.Sample(np.column_stack([x, y]).astype(float)))
        cloud.setPointStyle(style)
        _add(graph, cloud, color, legend)


def add_band(graph: Any, x: Any, low: Any, high: Any, color: str, legend: str = "") -> None:
    outline = np.column_stack([np.append(x, x[::-1]), np.append(low, high[::-1])])
    polygon = ot.Polygon(ot.Sample(outline.astype(float)))
    polygon.setEdgeColor(color)
    _add(graph, polygon, color, legend)


def _add_estimates(graph: Any, x: Array, estimates: Array, level: float, decades: float) -> None:
    """A probability and its bounds on a logarithmic axis, cut `decades` beyond the estimates."""
    probability, low, high = estimates.T
    seen = probability[probability > 0] if probability.any() else np.maximum(high, 1e-20)
    floor, ceiling = seen.min() / 10**decades, max(seen.max() * 10**decades, high[-1])
    legend = f"{100 * level:g} % interval"
    low, high = np.clip(low, floor, ceiling), np.clip(high, floor, ceiling)
    if len(x) > 1:
        add_band(graph, x, low, high, PALE_BLUE, legend)
        add_curve(graph, x, np.maximum(probability, floor), BLUE, "estimate")
    else:
        add_curve(graph, [x[0], x[0]], [low[0], high[0]], PALE_BLUE, legend, width=6)
        add_cloud(graph, x, np.maximum(probability, floor), BLUE, "estimate")


def _by_calls(history: Sequence[Mapping[str, float]], *names: str) -> Array:
    """The last row at each number of calls."""
    rows = {row["calls"]: [row[name] for name in ("calls", *names)] for row in history}
    return np.array(list(rows.values()), dtype=float)


def convergence(history: Sequence[Mapping[str, float]], level: float) -> ot.Graph:
    rows = _by_calls(history, "probability", "lower", "upper")
    graph = new_graph("Convergence", "model calls", "probability", "upper right", log=True)
    # The first guesses can be wrong by many decades, which would flatten the rest.
    last = rows[-1, 1] or rows[-1, 3]
    rows[:, 1] = np.where(rows[:, 1] > 0, np.clip(rows[:, 1], last / 100, last * 100), 0.0)
    _add_estimates(graph, rows[:, 0], rows[:, 1:], level, 0.7)
    graph.setIntegerXTick(True)
    return graph


def variances(history: Sequence[Mapping[str, float]]) -> ot.Graph:
    rows = _by_calls(history, "probability", "samplingVariance", "surrogateVariance")
    graph = new_graph("Sources of error", "model calls", "coefficient of variation", log=True)
    rows = rows[rows[:, 1] > 0]
    for column, color, name in ((2, BLUE, "sampling"), (3, ORANGE, "surrogate")):
        variation = np.clip(np.sqrt(rows[:, column]) / rows[:, 1], 1e-4, 100.0)
        add = add_curve if len(rows) > 1 else add_cloud
        add(graph, rows[:, 0], variation, color, name)
    graph.setIntegerXTick(True)
    return graph


def thresholds(table: Array, read: Component, level: float) -> ot.Graph:
    """`table` has the columns threshold, probability, lower and upper."""
    table = table[np.argsort(table[:, 0])]
    corner = "upper left" if read.sign > 0 else "upper right"
    graph = new_graph("Nearby thresholds", f"threshold on {read.name}", "probability", corner, True)
    _add_estimates(graph, table[:, 0], table[:, 1:], level, 1.0)
    shown = np.array(graph.getDrawable(0).getData())[:, 1]
    ends = [shown.min(), shown.max()]
    add_curve(graph, [read.threshold] * 2, ends, GREY, "the event's threshold", "dashed", 1)
    return graph


def validation(true: Array, predicted: Array, low: Array, high: Array, read: Component) -> ot.Graph:
    """All four are margins; the half of the points that is nearest to the threshold is drawn."""
    rows = np.argsort(np.abs(true))[: max(10, len(true) // 2)]
    x, y, low, high = (read.response(g[rows]) for g in (true, predicted, low, high))
    graph = new_graph(
        "Leave-one-out validation near the threshold",
        f"{read.name}, from the model",
        f"{read.name}, predicted from the other calls",
        "upper left",
    )
    values = np.concatenate([x, np.quantile(y, [0.1, 0.9]), [read.threshold]])
    gap = 0.2 * (np.ptp(values) or 1.0)
    ends = np.array([values.min() - gap, values.max() + gap])
    add_curve(graph, ends, ends, GREY, width=1)
    add_curve(graph, ends, [read.threshold] * 2, GREY, "threshold", "dashed", 1)
    add_curve(graph, [read.threshold] * 2, ends, GREY, style="dashed", width=1)
    for i in np.flatnonzero(low != high):
        bar = np.clip([low[i], high[i]], *ends)
        add_curve(graph, [x[i], x[i]], bar, PALE_BLUE, "" if i else "95 % interval")
    wrong, y = (true[rows] <= 0) != (predicted[rows] <= 0), np.clip(y, *ends)
    add_cloud(graph, x[~wrong], y[~wrong], BLUE, "right side")
    add_cloud(graph, x[wrong], y[wrong], RED, "wrong side")
    return graph


def shares(values: Array, names: Sequence[str], title: str) -> ot.Graph:
    return bars(100 * values, names, title, "share (%)", "{:.1f} %")


def bars(values: Array, names: Sequence[str], title: str, axis: str, pattern: str) -> ot.Graph:
    """From the largest down; many small ones are joined."""
    order = np.argsort(-values, kind="stable")
    bars = [(names[i], values[i]) for i in order]
    if len(bars) > _MOST_BARS:
        rest = order[_MOST_BARS - 1 :]
        bars[_MOST_BARS - 1 :] = [(f"{len(rest)} others", values[rest].sum())]
    graph = new_graph(title, axis, "", "")
    widths = np.array([value for _, value in bars])
    for row, width in enumerate(widths):
        add_band(graph, np.array([0, width]), [-row - 0.35] * 2, [-row + 0.35] * 2, BLUE)
    gap = "\N{NO-BREAK SPACE}"  # a browser drops a plain one
    labels = [f"{gap}{literal(name)}: {pattern.format(value)}" for name, value in bars]
    text = ot.Text(ot.Sample(np.column_stack([widths, -np.arange(len(bars))])), labels, "right")
    text.setTextSize(1.0)
    _add(graph, text, "black", "")
    graph.setTickLocation(ot.GraphImplementation.TICKX)
    room = 1.05 + 0.025 * max(map(len, labels))
    graph.setBoundingBox(ot.Interval([0.0, 0.4 - len(bars)], [room * (widths.max() or 1.0), 0.6]))
    return graph
