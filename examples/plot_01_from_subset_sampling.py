"""
One line changed in a subset-sampling script
============================================

*How many model calls does otak save on a script that already works?*

The model is the axially stressed beam of ``openturns.usecases``.
"""

import math

import openturns as ot
from openturns import viewer
from openturns.usecases import stressed_beam

import otak

beam = stressed_beam.AxialStressedBeam()
output = ot.CompositeRandomVector(beam.model, ot.RandomVector(beam.distribution))
event = ot.ThresholdEvent(output, ot.Less(), 0.0)

# %%
# The script as it stands:

ot.RandomGenerator.SetSeed(0)
algo = ot.SubsetSampling(event)
algo.run()
result = algo.getResult()
calls = result.getOuterSampling() * result.getBlockSize()
print(f"{result.getProbabilityEstimate():.4f} from {calls} calls")

# %%
# The same script, with its first line changed. The margin is a strength minus a stress, so the
# exact probability is that of a difference of two laws.

algo = otak.AdaptiveReliability(event)
algo.run()
result = algo.getResult()
print(result)

stress = beam.distribution_F / (math.pi * beam.D**2 / 4)
print(f"exact: {(beam.distribution_R - stress).computeCDF(0.0):.4f}")

view = viewer.View(result.drawConvergence(), figure_kw={"layout": "tight"})

# %%
# The estimate settles within a few calls. The interval stays wide until the last calls have
# looked for other ways to fail, and found none.
