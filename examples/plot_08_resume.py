"""
Resuming from a journal
=======================

*The job hit its wall-time limit. Are the calls lost?*
"""

import tempfile
from pathlib import Path

import openturns as ot
from openturns import viewer

import otak

truss = otak.usecases.truss(0.12)
folder = tempfile.TemporaryDirectory()
journal = Path(folder.name, "truss.jsonl")


def script(event, budget=1000):
    ot.RandomGenerator.SetSeed(0)
    algo = otak.AdaptiveReliability(event)
    algo.setJournal(journal)
    algo.setMaximumCallsNumber(budget)
    algo.run()
    result = algo.getResult()
    calls = len(otak.readJournal(journal)[0])
    print(f"{result.getProbabilityEstimate():.3e}, converged: {result.getHasConverged()}, {calls=}")
    return result


# %%
# A budget stands in for the wall time. The second job goes on from the calls of the first, and a
# third pays for nothing. The reference is 1.5176e-3.

script(truss.event, budget=20)
script(truss.event)
result = script(truss.event)
view = viewer.View(result.drawConvergence(), figure_kw={"layout": "tight"})

# %%
# The curve is that of one unbroken run: nothing marks the stop at 20 calls.
#
# The journal holds raw outputs, so it also serves a stricter threshold (reference 3.334e-5).

script(otak.usecases.truss(0.14).event)
folder.cleanup()
