"""
Learn the solver once, and ask it again
=======================================

*How likely is a corroded truss to yield or sag? And with a better steel, or a stricter limit?*

The solver gives the force in each of seven bars, and the sag. The sections, their corrosion and the
strengths only enter cheap formulas, so they cost no call, and changing them loses none.
"""

import tempfile
from pathlib import Path

import numpy as np
import openturns as ot
from openturns.viewer import View

import otak

NODES = np.array([[0, 0], [4, 0], [8, 0], [2, 2], [6, 2]])
BARS = np.array([[0, 1], [1, 2], [3, 4], [0, 3], [3, 1], [1, 4], [4, 2]])
FREE = [2, 3, 4, 6, 7, 8, 9]


def truss(x):
    """A small finite element model, which stands for a costly one."""
    left, right, wind, modulus, chords, webs = x
    spans = NODES[BARS[:, 1]] - NODES[BARS[:, 0]]
    lengths = np.linalg.norm(spans, axis=1)
    stretch = np.zeros((len(BARS), len(NODES), 2))
    for bar, (start, end) in enumerate(BARS):
        stretch[bar, end], stretch[bar, start] = np.outer([1, -1], spans[bar] / lengths[bar])
    stretch = stretch.reshape(len(BARS), -1)[:, FREE]
    areas = np.repeat([chords, webs], [3, 4])
    stiffness = (modulus * areas / lengths)[:, None] * stretch
    moves = np.linalg.solve(stretch.T @ stiffness, [0, 0, 0, wind, -left, 0, -right])
    return [*(stiffness @ moves / areas), -moves[1]]


solver = ot.PythonFunction(6, 8, truss)
solver.setInputDescription(["left", "right", "wind", "E", "chords", "webs"])
solver.setOutputDescription([*(f"stress_{bar}" for bar in range(7)), "sag"])

# %%
# Formulas read their arguments by name. ``stress`` and ``fy`` each come as a matrix, with a column
# for each bar.


def sections(chords0, webs0, loss):
    return {"chords": chords0 * (1 - loss), "webs": webs0 * (1 - loss)}


def event(strength, allowed_sag):
    def margin(stress, fy, sag):
        return np.minimum((fy - abs(stress)).min(axis=1), allowed_sag - sag)

    def lognormal(mean, variation):
        return ot.LogNormalMuSigma(mean, variation * mean).getDistribution()

    laws = {
        "left": ot.GumbelMuSigma(1e5, 1.5e4).getDistribution(),
        "right": ot.GumbelMuSigma(1e5, 1.5e4).getDistribution(),
        "wind": ot.Normal(0.0, 1e4),
        "E": lognormal(2.1e11, 0.04),
        "chords0": lognormal(8e-4, 0.03),
        "webs0": lognormal(1.1e-3, 0.03),
        "loss": ot.Uniform(0.0, 0.15),
    } | {f"fy_{bar}": lognormal(strength, 0.07) for bar in range(7)}
    model = otak.ComposedModel(solver, list(laws), before=sections, after=margin)
    inputs = ot.RandomVector(ot.JointDistribution(list(laws.values())))
    return ot.ThresholdEvent(ot.CompositeRandomVector(model, inputs), ot.Less(), 0.0)


# %%
# Three questions share one journal. It holds the solver's calls, and nothing of the formulas.

ot.RandomGenerator.SetSeed(0)
paid, results = 0, []
with tempfile.TemporaryDirectory() as folder:
    for strength, allowed_sag in [(2.8e8, 0.018), (3.1e8, 0.018), (3.1e8, 0.015)]:
        algo = otak.AdaptiveReliability(event(strength, allowed_sag))
        algo.setJournal(Path(folder, "truss.jsonl"))
        algo.run()
        results.append(result := algo.getResult())
        print(
            f"fy = {strength / 1e6:.0f} MPa, sag under {allowed_sag * 1e3:.0f} mm: "
            f"{result.getProbabilityEstimate():.2e}, for {result.getCallsNumber() - paid} new calls"
        )
        paid = result.getCallsNumber()

# %%
# The result speaks of all fourteen inputs, though the solver has only six.

view = View(results[0].drawImportanceFactors())
