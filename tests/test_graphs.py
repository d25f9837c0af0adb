"""Every graph renders, with the user's names and in physical units."""

import functools

import matplotlib
import numpy as np
import openturns as ot
import pytest
from helpers import make_event, set_seed, solve
from openturns.viewer import View

import otak

matplotlib.use("Agg")

GRAPHS = [name for name in dir(otak.ReliabilityResult) if name.startswith("draw")]
NAMES = ["idle", "<b>load</b>", "strength & co $_$"]


@functools.cache
def result(kind):
    set_seed()
    inputs = ot.Normal([0.0, 100.0, 160.0], [1.0, 16.0, 12.0])
    inputs.setDescription(NAMES)
    model = ot.SymbolicFunction(["a", "b", "c"], ["b - c"])
    model.setOutputDescription(["<i>excess</i>"])
    discrete = ot.JointDistribution([ot.Poisson(2.0), ot.Uniform(0.0, 1.0)])
    events = {
        "named": make_event(model, inputs, ot.Greater()),
        "one input": make_event("2.5 - abs(u1)", 1),
        "discrete": make_event("5.5 - u1 - u2", discrete),
        "system": otak.usecases.seriesSystem().event,
    }
    return solve(otak.AdaptiveReliability, events[kind])


def drawn(graph, legend):
    return next(np.array(d.getData()) for d in graph.getDrawables() if d.getLegend() == legend)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize("kind", ["named", "one input", "discrete", "system"])
def test_graphs_render_in_silence(kind, name, capfd):
    arguments = [[-0.1, 0.1]] if "Thresholds" in name else []
    view = View(getattr(result(kind), name)(*arguments))
    view.getFigure().canvas.draw()
    assert view.getAxes()[0].has_data()
    view.close()
    assert capfd.readouterr() == ("", "")


def test_the_slice_is_physical_and_on_the_inputs_that_matter():
    graph = result("named").drawLimitState()
    assert [graph.getXTitle(), graph.getYTitle()] == [NAMES[1], r"strength & co \$_\$"]
    assert drawn(graph, "design point")[0] == pytest.approx([138.4, 138.4], abs=0.5)
    line = next(d for d in graph.getDrawables() if d.getLegend() == "limit state")
    load, strength = (np.ravel(v) for v in np.meshgrid(line.getX(), line.getY()))
    clear = np.abs(load - strength) > 2
    assert np.array_equal((np.ravel(line.getData()) <= 0)[clear], (load > strength)[clear])
    assert result("named").drawLimitState(second="idle").getYTitle() == "idle"


def test_curves_end_at_the_result():
    named = result("named")
    last = [named.getCallsNumber(), named.getProbabilityEstimate()]
    assert drawn(named.drawConvergence(), "estimate")[-1] == pytest.approx(last)
    sampling = drawn(named.drawErrorSources(), "sampling")[-1, 1]
    assert sampling == pytest.approx(named.getSamplingVariance() ** 0.5 / last[1])
    outputs = np.ravel(named.getOutputSample())
    for true in drawn(named.drawValidation(), "right side")[:, 0]:
        assert np.abs(outputs - true).min() < 1e-6


def test_names_are_escaped_in_notebooks():
    page = result("named")._repr_html_()
    assert "&lt;b&gt;load&lt;/b&gt;, strength &amp; co" in page
    assert "&lt;i&gt;excess&lt;/i&gt; &gt; 0" in page
    assert "<i>" not in page and "<b>load" not in page


@pytest.mark.parametrize("name", [*GRAPHS, "getDesignPoints", "getEventProbabilitySensitivity"])
def test_a_run_without_an_estimate_says_why(name):
    stopped = solve(otak.AKMCS, make_event("3 - u1"), StopCallback=lambda: True)
    with pytest.raises(RuntimeError, match="stop callback"):
        getattr(stopped, name)()


def test_a_run_without_failure_still_shows_its_calls():
    safe = solve(otak.AKMCS, make_event("20 - u1"), PopulationSize=1000)
    assert len(drawn(safe.drawLimitState(), "safe calls")) == safe.getCallsNumber()
    assert drawn(safe.drawConvergence(), "95 % interval")[:, 1].min() > 0
    with pytest.raises(RuntimeError, match="no failing point"):
        safe.getImportanceFactors()
