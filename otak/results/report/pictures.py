"""The graphs of a report, as SVG pictures."""

import io
import re
import warnings
from collections.abc import Iterator
from typing import Any

import matplotlib.style
import openturns as ot
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter
from openturns.viewer import View

from otak.results.base import RunResult
from otak.results.report.page import Embedded, Section

_SIZE = 5.6, 4.2  # inches: the labels can still be read with two graphs across a printed page
# Left, bottom, right and top. A layout that fits itself to the labels draws everything three times.
_FRAME = 0.17, 0.12, 0.96, 0.92
_MOST_VALIDATED = 6  # components
_NOT_XML = re.compile(rb"[\x00-\x08\x0b\x0c\x0e-\x1f]")
_NO_METADATA = dict.fromkeys(["Creator", "Date", "Format", "Type"])
_OF_THE_PRIOR = ("drawLimitState", "drawImportanceFactors", "drawProbabilityAtThresholds")
_CAPTIONS = {
    "drawOptimalValueHistory": "The cost of the best design after each step. It should settle.",
    "drawFeasibleRegion": "Where the surrogates meet the targets. Away from the design, few calls "
    "bear this out.",
    "drawFragility": "The probability of failure against the swept input.",
    "drawLifetime": "The probability of failure by each age and in each period, with 95 % bands.",
    "drawUpdatedLaw": "The law of the input that the evidence has moved the most.",
    "drawQuantileConvergence": "The quantile after each step. It should settle within its band.",
    "drawConvergence": "The probability after each step. It should settle within its band.",
    "drawErrorSources": "The error that comes from sampling, and that from the surrogate.",
    "drawLimitState": "The surrogate's limit state, and the calls. With more than two random "
    "inputs, it is a slice through the first design point.",
    "drawImportanceFactors": "Each input's share in failure.",
    "drawComponents": "Each component's share of the failures, and of the cost.",
    "drawOutputs": "The probability that each output leaves its limits.",
    "drawProbabilityAtThresholds": "The probability with other thresholds, on the same surrogate. "
    "It cannot show a mode that only appears there.",
    "drawValidation": "Each call near the threshold, predicted from the others. It should lie "
    "near the diagonal, or its interval reach it.",
}


def graphs(result: RunResult, target: float | None) -> Section:
    """A run that stopped early has only some of its graphs, and the section says which it lacks."""
    pictures, missing = [], []
    for name, arguments in _wanted(result, target):
        try:
            graph = getattr(result, name)(*arguments)
        except (RuntimeError, TypeError, ValueError) as refusal:
            missing.append(str(refusal).replace(result.getStatusMessage(), "").strip())
        else:
            pictures.append(Embedded(_svg(graph), _CAPTIONS[name], graph.getTitle()))
    reasons = " ".join(dict.fromkeys(missing))
    excuse = f"Some graphs cannot be drawn. {reasons}"
    return Section("Graphs", [excuse] if missing else [], pictures)


def _wanted(result: RunResult, target: float | None) -> Iterator[tuple[str, tuple[Any, ...]]]:
    components = result._record.problem.components
    arguments: dict[str, list[tuple[Any, ...]]] = {
        "drawComponents": [()] if len(components) > 1 else [],
        "drawOutputs": [(i,) for i, read in enumerate(components) if read.envelope],
        "drawValidation": [(i,) for i in range(min(len(components), _MOST_VALIDATED))],
        "drawProbabilityAtThresholds": [()] if len(components) == 1 else [],
        "drawLifetime": [(0.95, target)],
    }
    has_evidence = "facts" in result._record.estimate.details
    arguments |= {name: [] for name in (_OF_THE_PRIOR if has_evidence else ["drawUpdatedLaw"])}
    for name in _CAPTIONS:
        if hasattr(result, name):
            yield from ((name, each) for each in arguments.get(name, [()]))


def _svg(graph: ot.Graph) -> bytes:
    """Drawn without pyplot and without the user's style, so no window opens and no TeX is run."""
    with matplotlib.style.context(["default", {"svg.fonttype": "none"}]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser draws the text, with its own fonts
        figure = Figure(figsize=_SIZE)
        axes = figure.add_subplot()
        View(graph, figure=figure, axes=[axes])
        figure.subplots_adjust(*_FRAME)
        for axis in (axes.xaxis, axes.yaxis):
            if axis.get_scale() == "log":  # to typeset powers of ten takes longer than to draw
                axis.set_major_formatter(LogFormatter())
                axis.set_minor_formatter(LogFormatter())
        picture = io.BytesIO()
        figure.savefig(picture, format="svg", metadata=_NO_METADATA)
    return _NOT_XML.sub(b" ", picture.getvalue())
