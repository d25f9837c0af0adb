"""
Dependent inputs, and what drives failure
=========================================

*A resistance and a load are correlated. Which matters more, and what would a margin buy?*

Both are lognormal under a normal copula, so the exact probability is known: 5.0455e-4.
"""

import openturns as ot
from openturns import viewer

import otak

copula = ot.NormalCopula(ot.CorrelationMatrix([[1.0, -0.4], [-0.4, 1.0]]))
inputs = ot.JointDistribution([ot.LogNormal(1.0, 0.1), ot.LogNormal(0.0, 0.25)], copula)
inputs.setDescription(["resistance", "load"])
model = ot.SymbolicFunction(["R", "S"], ["R - S"])
model.setOutputDescription(["margin"])
event = ot.ThresholdEvent(ot.CompositeRandomVector(model, ot.RandomVector(inputs)), ot.Less(), 0.0)

ot.RandomGenerator.SetSeed(0)
algo = otak.AdaptiveReliability(event)
algo.run()
result = algo.getResult()
print(result)

# %%
# Nothing below calls the model again.

print(result.getDesignPoints())
for derivatives in result.getEventProbabilitySensitivity():
    print(derivatives.getName(), derivatives)

grid = ot.GridLayout(2, 2)
grid.setGraph(0, 0, result.drawLimitState())
grid.setGraph(0, 1, result.drawImportanceFactors())
grid.setGraph(1, 0, result.drawProbabilityAtThresholds())
grid.setGraph(1, 1, result.drawValidation())
view = viewer.View(grid, figure_kw={"figsize": (11, 9), "layout": "tight"})

# %%
# The load drives failure. Moving the threshold down by 0.4 would divide the probability by about
# ten. Each call near the threshold is well predicted from the others.
