"""
A circuit with tolerances: ngspice
==================================

*How likely is a low-pass filter to peak by more than 3 dB, given the tolerances of its parts?*

The model is ``ngspice`` (Debian's package of that name) on the deck below, which the script finds
when it is run from the ``examples`` folder. :doc:`/solver` explains each step.

.. literalinclude:: ../../examples/decks/filter.cir
   :language: text
   :caption: decks/filter.cir
"""

import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import openturns as ot
from openturns import viewer

import otak

# The mean and the standard deviation of each part, in ohms and farads.
parts = dict.fromkeys(["R1", "R2", "Rf", "Rg"], (1e4, 100.0))
parts |= dict.fromkeys(["C1", "C2"], (1e-8, 2.5e-10))
inputs = ot.JointDistribution([ot.Normal(*law) for law in parts.values()])

model = otak.ExternalModel(
    ["ngspice", "-b", "filter.cir"],
    inputs=list(parts),
    templates=["decks/filter.cir"],
    outputs={"peak": (None, r"^peak\s*=\s*(\S+)")},
    timeout=60,
)
print(f"With nominal parts, the gain peaks by {model(inputs.getMean())[0]:.2f} dB.")

# %%
# ngspice ends with the exit code 0 even when a measurement fails. The pattern then has no match,
# and the call counts as failed. Each call has a folder of its own, so two can run side by side.

peak = ot.CompositeRandomVector(model, ot.RandomVector(inputs))
ot.RandomGenerator.SetSeed(0)
algo = otak.AdaptiveReliability(ot.ThresholdEvent(peak, ot.Greater(), 3.0))
algo.setBlockSize(2)
with ThreadPoolExecutor(2) as executor:
    algo.setExecutor(executor)
    algo.run()
result = algo.getResult()
print(result)

view = viewer.View(result.drawImportanceFactors())

# %%
# The two capacitors decide nearly everything: theirs is the tolerance to tighten. The formula of
# the ideal filter gives the reference, 1.24e-5.
#
# Last comes the :doc:`report </reports>` for whoever checks the study.

with tempfile.TemporaryDirectory() as folder:
    result.writeReport(report := Path(folder, "report.html"))
    print(f"The report is one file of {report.stat().st_size / 1000:.0f} kB.")
