"""The graphs of a design."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import openturns as ot
from scipy.spatial.distance import cdist

from otak._types import Array
from otak.inference.system import SystemPosterior
from otak.inference.tails import Margin, TailSampler
from otak.problem.constraints import constraint
from otak.problem.design_inputs import DesignInputs
from otak.results import graphs
from otak.results.failure_domain import generator
from otak.results.limit_state import contour
from otak.results.record import Record
from otak.results.updated import updated_law
from otak.surrogates.threads import serial_blas

_NODES = (41, 21)  # of a graph's grid: along a line, or along each side of a plane
_ANCHORS = (9, 4)  # the same, for the designs at which a tail is drawn
_POINTS = 32  # of each such tail
_DECADES = 3  # to either side of the targets
_COST_LINES = 7


def history(rows: Sequence[Mapping[str, float]], final: float) -> ot.Graph:
    calls, costs = np.transpose(
        list({row["calls"]: (row["calls"], row["cost"]) for row in rows}.values())
    )
    graph = graphs.new_graph("Cost of the best design", "model calls", "cost")
    (graphs.add_curve if len(calls) > 1 else graphs.add_cloud)(
        graph, calls, costs, graphs.BLUE, "on the surrogates"
    )
    graphs.add_curve(graph, calls[[0, -1]], [final] * 2, graphs.GREY, "final", "dashed", 1)
    graph.setIntegerXTick(True)
    return graph


def _grid(
    inputs: DesignInputs, centre: Array, axes: list[int], size: int
) -> tuple[Array, list[Array]]:
    """Designs through `centre`, the first axis running the fastest; and the values of each axis."""
    designs = inputs.designs
    line = designs.rounded(np.tile(np.linspace(0, 1, size)[:, None], designs.dimension))
    lines = [np.unique(line[:, axis]) for axis in axes]
    grid = np.tile(centre, (math.prod(map(len, lines)), 1))
    grid[:, axes] = np.column_stack([own.ravel() for own in np.meshgrid(*lines)])
    return grid, [np.unique(designs.values(line)[:, axis]) for axis in axes]


def _slacks(record: Record, inputs: DesignInputs, grid: Array, anchors: Array) -> Array:
    """A row for each constraint, from tails at the `anchors`; NaN at a design that has no law."""
    maps = {s.tobytes(): own for s in (*grid, *anchors) if (own := inputs.if_defined(s))}
    anchors = anchors[[shares.tobytes() in maps for shares in anchors]]
    gaps, targets = cdist(grid, anchors), record.estimate.details["targets"]
    slacks = np.full((len(targets), len(grid)), np.nan)
    law = updated_law(record.estimate, record.problem.space)
    for index, target in enumerate(targets):
        problem, places = constraint(record.problem, index)
        system = SystemPosterior(problem, [record.estimate.surrogates[p] for p in places])
        margin = Margin(system, law=law)
        rng = generator(record, index)
        tails = [
            TailSampler(target, rng).tail(margin, maps[a.tobytes()])[:_POINTS] for a in anchors
        ]
        for row, shares in enumerate(grid):
            if (own := maps.get(shares.tobytes())) is not None:
                near = np.argsort(gaps[row])[:4]
                z = np.vstack([tails[i].z for i in near])
                values = margin(margin.lifted(own, z)).reshape(len(near), -1)
                each = [tails[i].slack(v) for i, v in zip(near, values, strict=True)]
                slacks[index, row] = np.average(each, weights=1 / (gaps[row, near] ** 4 + 1e-12))
    return slacks


def region(record: Record, inputs: DesignInputs, axes: list[int]) -> ot.Graph:
    if not axes:
        raise RuntimeError("The bounds allow only one design, so there is no region to draw.")
    details, designs, kind = record.estimate.details, inputs.designs, len(axes) - 1
    grid, values = _grid(inputs, details["shares"], axes, _NODES[kind])
    anchors = np.vstack(
        [details["shares"], _grid(inputs, details["shares"], axes, _ANCHORS[kind])[0]]
    )
    with serial_blas():
        slacks = _slacks(record, inputs, grid, anchors)
    names, colors = [designs.names[a] for a in axes], ot.Drawable.BuildDefaultPalette(len(slacks))
    if len(axes) == 1:
        return _line(values[0], slacks, names[0], colors, details["design"][axes[0]])
    (x, y), star = values, details["design"][axes]
    title = "Feasible region" + ", other variables at the design" * (designs.dimension > 2)
    graph, slacks = graphs.new_graph(title, *names), np.nan_to_num(slacks, nan=-1e3)
    graph.setLegendFontSize(7.0)
    cheap = designs.cheap(grid) / designs.units(details["shares"])
    cheap = cheap[:, ~designs.is_equality].min(axis=1, initial=1.0)
    if (lack := np.maximum(-slacks.min(axis=0), -100 * cheap)).min() <= 0:
        graph.add(contour(x, y, lack, graphs.PALE_BLUE, "feasible", True))
    costs = designs.sign * np.array(
        [designs.cost(s) if designs.allows(s) else np.nan for s in grid]
    )
    if np.isfinite(costs).any() and np.nanmin(costs) < np.nanmax(costs):
        lines = contour(x, y, costs, "#aaaaaa", "equal cost", False)
        shares = (np.arange(_COST_LINES) + 0.5) / _COST_LINES
        lines.setLevels(np.unique(np.nanquantile(costs, shares)).tolist())
        lines.setLineWidth(0.5)
        graph.add(lines)
    for index, (slack, color) in enumerate(zip(slacks, colors, strict=True)):
        if slack.min() < 0 < slack.max():
            graph.add(contour(x, y, slack, color, f"constraint {index}", False))
    graphs.add_cloud(graph, star[:1], star[1:], "black", "design", "star")
    graph.setBoundingBox(ot.Interval(designs.lower[axes], designs.upper[axes]))
    return graph


def _line(x: Array, slacks: Array, name: str, colors: Any, design: float) -> ot.Graph:
    graph = graphs.new_graph("Feasible region", name, "probability over its target", log=True)
    reach = _DECADES * np.log(10.0)
    for index, (slack, color) in enumerate(zip(slacks, colors, strict=True)):
        ratios = np.exp(-np.clip(slack, -2 * reach, 2 * reach)[known := ~np.isnan(slack)])
        graphs.add_curve(graph, x[known], ratios, color, f"constraint {index}")
    ends = np.exp([-reach, reach])
    graphs.add_curve(graph, x[[0, -1]], [1, 1], graphs.GREY, "feasible below", "dashed", 1)
    graphs.add_curve(graph, [design] * 2, ends, "black", "design", "dotted", 1)
    graph.setBoundingBox(ot.Interval([x[0], ends[0]], [x[-1], ends[1]]))
    return graph
