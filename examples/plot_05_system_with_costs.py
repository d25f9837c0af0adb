"""
A system whose constraints differ in cost
=========================================

*Which designs meet three constraints, when one code costs thirty times another?*

The admissible area of this example of Perrin (2016) is 0.06409, in two pieces.
"""

import openturns as ot
from openturns import viewer

import otak

case = otak.usecases.threeConstraints()
costs = [5.0, 30.0, 1.0]
for method in (otak.AKSYS, otak.NestedKriging):
    ot.RandomGenerator.SetSeed(0)
    algo = method(case.event)
    algo.setCosts(costs)
    algo.run()
    result = algo.getResult()
    print(
        f"{method.__name__:<14} area {1 - result.getProbabilityEstimate():.4f}, "
        f"calls {result.getComponentCallsNumbers()}, cost {result.getTotalCost():.0f}"
    )

# %%
# The result gives the probability that a design is admissible, as an ``ot.Function``.

print(result.getAdmissibleProbability()([[0.3, 0.5], [0.45, 0.5]]))

grid = ot.GridLayout(1, 3)
graphs = [result.drawLimitState(), result.drawAdmissibleVolume(), result.drawComponents()]
for column, graph in enumerate(graphs):
    grid.setGraph(0, column, graph)
view = viewer.View(grid, figure_kw={"figsize": (14, 4.5), "layout": "tight"})

# %%
# Nested Kriging calls the cheap ``g3`` all over the square, and the dear ``g2`` only where the
# other two hold. The known area rises as each piece is found, then levels off.
