"""The result of adaptive support vector regression."""

import numpy as np
import openturns as ot

from otak.evaluation.tables import named_sample
from otak.results import graphs
from otak.results.result import ReliabilityResult

_SHADES = {1.5: ("3/2", "#b2182b"), 2.5: ("5/2", "#f4a582"), 3.5: ("7/2", "#d1e5f0")}


class ASVRResult(ReliabilityResult):
    """The result of :class:`ASVR`: a :class:`ReliabilityResult` with the story of its kernel.

    Its :meth:`getMetaModel` is the weighted average of the last five regressions.
    """

    def getPhases(self) -> ot.Indices:
        """Return the phase of each row of :meth:`getHistory`.

        In phase 1 the level falls, in 2 the models settle on the limit state, in 3 they refine it.
        """
        return ot.Indices([int(row.get("phase", 1)) for row in self._record.history])

    def getSmoothnessHistory(self) -> ot.Sample:
        """Return the smoothness of each random input, for each row of :meth:`getHistory`.

        It is 1.5, 2.5 or 3.5; with a Gaussian kernel, infinite. It is a tuned parameter and no
        diagnosis of the model: a smooth input that varies fast may be given 1.5 for a whole run.
        """
        problem = self._record.problem
        names = [problem.input_names[i] for i in problem.space.random]
        keys = [f"smoothness{i}" for i in range(len(names))]
        rows = [[row.get(key, np.nan) for key in keys] for row in self._record.history]
        return named_sample(rows, names)

    def drawSmoothness(self) -> ot.Graph:
        """Draw :meth:`getSmoothnessHistory` against the calls: a band for each input."""
        history = self.getSmoothnessHistory()
        smoothness = np.array(history) if len(history) else np.empty(0)
        if not np.isfinite(smoothness).any():
            raise RuntimeError(
                "No smoothness has been tuned: that takes the kernel 'matern', and one step at "
                f"least. {self.getStatusMessage()}"
            )
        calls = [row["calls"] for row in self._record.history]
        edges = np.append(calls, calls[-1] + 5.0)
        count, width = smoothness.shape[1], edges[-1] - edges[0]
        graph = graphs.new_graph("Smoothness by input", "model calls", "input", "center right")
        for nu, (label, colour) in _SHADES.items():
            corners = [
                [edges[step + right], count - i + height]
                for step, i in np.argwhere(smoothness == nu)
                for right, height in ((0, -0.4), (1, -0.4), (1, 0.4), (0, 0.4))
            ]
            if corners:
                graph.add(ot.PolygonArray(corners, 4, [colour] * (len(corners) // 4)))
            key = ot.Cloud([[edges[0], -count - 1.0]], colour, "fsquare")  # only for the legend
            key.setLegend(label)
            graph.add(key)
        phases = np.array(self.getPhases())
        for step in np.flatnonzero(np.diff(phases)) + 1:
            line = ot.Curve([[edges[step], 0.5], [edges[step], count + 0.5]])
            line.setColor("black")
            line.setLineStyle("dashed" if phases[step] == 2 else "dotted")
            line.setLegend(f"phase {phases[step]} starts")
            graph.add(line)
        places = [[edges[0] - 0.01 * width, count - i] for i in range(count)]
        names = ot.Text(places, list(map(graphs.literal, history.getDescription())), "left")
        names.setColor("black")
        names.setTextSize(1.0)
        names.setRotation(0.0)
        graph.add(names)
        box = ot.Interval([edges[0] - 0.15 * width, 0.4], [edges[-1] + 0.6 * width, count + 0.6])
        graph.setBoundingBox(box)
        graph.setTickLocation(ot.GraphImplementation.TICKX)
        return graph
