"""
Ask and tell
============

*The solver runs on another machine, and answers come back days later. Can otak wait?*

Each pass of the loop below stands for new processes, which share nothing but the journal.
"""

import tempfile
from pathlib import Path

import numpy as np
import openturns as ot
from openturns import viewer

import otak

case = otak.usecases.oscillator(k3=0.5)
folder = tempfile.TemporaryDirectory()


def come_back():
    ot.RandomGenerator.SetSeed(0)
    algo = otak.AdaptiveReliability(case.event)
    algo.setBlockSize(4)
    algo.setJournal(Path(folder.name, "calls.jsonl"))
    return algo


def solver(x):
    """Its input file keeps six digits, and its jobs end in any order."""
    rounded = np.random.default_rng(0).permutation(np.char.mod("%.5e", x).astype(float))
    return rounded, case.model(rounded)


while len(x := come_back().ask()):
    come_back().tell(*solver(x))

algo = come_back()
algo.ask()
result = algo.getResult()
print(result)
print(f"reference: {case.probability:.4g}")
view = viewer.View(result.drawConvergence(), figure_kw={"layout": "tight"})
folder.cleanup()

# %%
# The estimate moves once for each batch of four jobs. A handful of trips is enough.
