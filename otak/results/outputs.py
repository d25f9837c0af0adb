"""Which outputs of a worst case fail, and how often."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import openturns as ot

from otak._types import Array
from otak.inference.estimate import Estimate
from otak.problem.envelope import Envelope
from otak.results import graphs
from otak.sampling.population import Population
from otak.surrogates.posterior import Posterior

_POINTS = 4000  # they give a share to about 1 % of the whole
_OUTPUTS_A_BLOCK = 100
_MOST_NAMED = 30  # outputs; more are drawn along their index
_SHADES = 8
_COLOURS = np.array([[235, 235, 235], [214, 39, 40]])


def tally(
    envelope: Envelope, outputs: Array, blocks: Iterable[tuple[Array, Array]]
) -> tuple[Array, Array]:
    """Given failure, the chance that each output fails, and its share: those that fail together
    share equally. A block has the weights of failing points, and which `outputs` fail at each."""
    chances, shares = np.zeros((2, len(envelope.lower)))
    total = 0.0
    for fails, weights in blocks:
        np.add.at(chances, outputs, weights @ fails)
        np.add.at(shares, outputs, weights / np.maximum(fails.sum(axis=1), 1) @ fails)
        total += weights.sum()
    return chances / (total or 1.0), shares / (shares.sum() or 1.0)


def failing_outputs(
    estimate: Estimate, surrogate: Posterior, envelope: Envelope | None, failures: Population
) -> tuple[Array, Array] | None:
    """`tally`, from true calls if the estimate is of those; None if outputs were not learnt."""
    if envelope is None or not (first := surrogate.failing_outputs(envelope, failures.u[:1])):
        return estimate.details.get("outputs")
    sample, read = failures.thinned(failures.weights > 0, _POINTS), surrogate.failing_outputs
    parts = np.array_split(np.arange(len(sample)), len(first[0]) // _OUTPUTS_A_BLOCK + 1)
    blocks = (
        ((read(envelope, sample.u[rows]) or first)[1], sample.weights[rows]) for rows in parts
    )
    return tally(envelope, first[0], blocks)


def draw(probabilities: Array, names: list[str], mesh: Any) -> ot.Graph:
    """Over the mesh or the time grid of a field; else by name, or by index."""
    title = "Probability that each output fails"
    if mesh is None and len(names) <= _MOST_NAMED:
        return graphs.bars(probabilities, names, title, "probability", "{:.2g}")
    if mesh is None:
        graph = graphs.new_graph(title, "output", "probability", "")
        graphs.add_curve(graph, np.arange(len(names)), probabilities, graphs.RED)
        return graph
    vertices, axes = np.array(mesh.getVertices()), list(mesh.getVertices().getDescription())
    values = probabilities.reshape(len(vertices), -1)
    if vertices.shape[1] > 1:
        return _map(vertices, axes, values.max(axis=1), title)
    order, graph = np.argsort(vertices[:, 0]), graphs.new_graph(title, axes[0], "probability")
    colours = ot.Drawable.BuildDefaultPalette(values.shape[1])
    for column, name, colour in zip(values.T, names, colours, strict=False):
        graphs.add_curve(graph, vertices[order, 0], column[order], colour, name.removesuffix("_0"))
    return graph


def _map(vertices: Array, axes: list[str], values: Array, title: str) -> ot.Graph:
    """A solid is seen along its thinnest axis, with the likeliest failures in front."""
    x, y = np.sort(np.argsort(-np.ptp(vertices, axis=0), kind="stable")[:2])
    graph = graphs.new_graph(title, axes[x], axes[y], "upper left")
    graph.setLegendCorner([1.0, 1.0])
    top = values.max() or 1.0
    shades = np.ceil(_SHADES * values / top)
    for shade in range(_SHADES + 1):
        mix = _COLOURS[0] + np.sqrt(shade / _SHADES) * (_COLOURS[1] - _COLOURS[0])
        colour, own = "#" + bytes(mix.astype(int).tolist()).hex(), vertices[shades == shade]
        legend = f"up to {top * shade / _SHADES:.1e}" if shade else "none seen"
        graphs.add_cloud(graph, own[:, x], own[:, y], colour, legend, "fsquare")
    return graph
