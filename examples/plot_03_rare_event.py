"""
A rare event with four modes
============================

*Can a probability of 6e-8 be had from a few dozen calls?*

Monte Carlo would need 2e10 calls for a 3 % error.
"""

import openturns as ot
from openturns import viewer

import otak

case = otak.usecases.fourBranches(5.5, 11)
print(f"reference: {case.probability:.3e}")
for method in (otak.AdaptiveReliability, otak.AKSS, otak.AKMIS):
    ot.RandomGenerator.SetSeed(0)
    algo = method(case.event)
    algo.run()
    result = algo.getResult()
    print(
        f"{method.__name__:<20} {result.getProbabilityEstimate():.3e} "
        f"+/- {result.getConfidenceLength() / 2:.1e} from {result.getCallsNumber()} calls"
    )

view = viewer.View(result.drawCentres())

# %%
# The centres of the mixture of AKMIS gather at the four most likely failure points, and so do the
# calls. The corners stay uncertain, at no cost: they hold no probability.
