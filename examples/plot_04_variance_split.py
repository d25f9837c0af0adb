"""
Which error is the larger?
==========================

*Should the next effort go to more sample points, which are free, or to a model call?*

:class:`~otak.VbAGP` splits the variance of its estimate, and lowers the larger part.
"""

import openturns as ot
from openturns import viewer

import otak

case = otak.usecases.fourBranches()
ot.RandomGenerator.SetSeed(0)
algo = otak.VbAGP(case.event)
algo.run()
result = algo.getResult()
print(result)
print(f"reference: {case.probability:.4g}")

view = viewer.View(result.drawErrorSources(), figure_kw={"layout": "tight"})

# %%
# The surrogate's error leads at first, and calls bring it down. Where it meets the sampling error,
# the population grows and the blue curve drops with no call spent. The run ends when the two
# together are under 3 %.
