"""
U, EFF or H?
============

*Where does each learning function of AK-MCS spend its calls?*

The problem has four failure modes, and a probability of 2.2228e-3.
"""

import openturns as ot
from openturns import viewer

import otak

case = otak.usecases.fourBranches(3, 7)
grid = ot.GridLayout(1, 3)
for column, function in enumerate([otak.UFunction(), otak.EFFunction(), otak.HFunction()]):
    ot.RandomGenerator.SetSeed(0)
    algo = otak.AKMCS(case.event)
    algo.setLearningFunction(function)
    algo.run()
    result = algo.getResult()
    error = result.getProbabilityEstimate() / case.probability - 1
    graph = result.drawLimitState()
    graph.setTitle(f"{function}: {result.getCallsNumber()} calls, {error:+.1%}")
    graph.setLegendPosition("")
    grid.setGraph(0, column, graph)
    print(graph.getTitle())

view = viewer.View(grid, figure_kw={"figsize": (12, 4), "layout": "tight"})

# %%
# Dots are calls, the red line is the limit state, and orange is uncertain. U and EFF both follow
# the four branches, and are left with the error of the population, which they share. The threshold
# of H is looser: it stops a few calls sooner, with a larger error.
