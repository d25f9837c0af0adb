"""Draws the manual's own figures again: ``python doc/figures.py``."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import openturns as ot

import otak

HERE = Path(__file__).parent
AXIS = np.linspace(-6, 6, 201)
GRID = np.column_stack([values.ravel() for values in np.meshgrid(AXIS, AXIS)])
BLUE, RED, PALE_RED, GREY = "#1f77b4", "#d62728", "#f6c9c9", "#555555"


def panels(count):
    figure, axes = plt.subplots(1, count, figsize=(3.2 * count, 3.5), layout="constrained")
    for panel in axes:
        panel.set(xlim=(-6, 6), ylim=(-6, 6), xlabel="$u_1$", ylabel="$u_2$", aspect="equal")
        panel.label_outer()
    return figure, axes


def on_grid(values):
    return np.reshape(values, (len(AXIS), len(AXIS)))


def steps():
    """The surrogate's failure domain at three stages of one run."""
    case, (figure, axes) = otak.usecases.fourBranches(), panels(3)
    ot.RandomGenerator.SetSeed(0)
    algo = otak.AdaptiveReliability(case.event)
    for panel, budget in zip(axes, (8, 18, 100), strict=True):
        algo.setMaximumCallsNumber(budget)
        algo.run()
        result = algo.getResult()
        margin = on_grid(result.getMetaModel()(GRID))
        panel.contourf(AXIS, AXIS, margin, [-np.inf, 0], colors=PALE_RED)
        panel.contour(AXIS, AXIS, on_grid(case.model(GRID)), [0], colors=GREY, linestyles="--")
        panel.plot(*np.transpose(result.getInputSample()), ".", color=BLUE)
        ratio = result.getProbabilityEstimate() / case.probability
        panel.set_title(f"{result.getCallsNumber()} calls: {ratio:.2f} of the truth", size=10)
    figure.savefig(HERE / "methods" / "steps.png", dpi=90)


def checks():
    """A sketch of the calls that three of the checks make."""
    figure, axes = panels(3)
    sketches = {
        "Challenges: one meets a hidden mode": [(-4.6, 4.6), (-4.6, -4.6), (1.8, -4.6)],
        "Trace: its slope, then a test": [(-4.6, 4.6), (-4.1, 4.6), (-4.6, 4.1), (-1.5, 3.6)],
        "Audit: calls on the limit state": [(3.0, -1.6), (3.0, 0.2), (3.0, 1.7)],
    }
    hidden = 3.3 - GRID @ [-0.38, 0.92]
    for panel, (title, calls) in zip(axes, sketches.items(), strict=True):
        panel.contourf(AXIS, AXIS, on_grid(3 - GRID[:, 0]), [-np.inf, 0], colors=PALE_RED)
        panel.contour(AXIS, AXIS, on_grid(hidden), [0], colors=GREY, linestyles="--")
        panel.text(4.5, -5.4, "known\nmode", ha="center", size=9)
        panel.text(-0.6, 5.1, "hidden mode", ha="center", size=9)
        panel.plot(0, 0, "+", color=GREY)
        for a, b in calls:
            fails = a >= 3 or 3.3 + 0.38 * a - 0.92 * b <= 0
            panel.plot(a, b, "o", color=RED if fails else BLUE, markersize=5)
        panel.set_title(title, size=10)
    figure.savefig(HERE / "checks.png", dpi=90)


if __name__ == "__main__":
    steps()
    checks()
