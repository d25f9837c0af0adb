"""
A real solver: CalculiX
=======================

*How likely is a two-bar bracket, computed by finite elements, to sag by more than 3 mm?*

The model writes an input deck, runs ``ccx`` (Debian's ``calculix-ccx``) in a scratch folder of its
own, and reads the displacement back, through ``openturns.coupling_tools``. Four solvers run
side by side, and a journal keeps every call.
"""

import math
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import openturns as ot
from openturns import coupling_tools, viewer

import otak

DECK = """*NODE, NSET=ALL
1, -2., 0., 0.
2, 2., 0., 0.
3, 0., -1.5, 0.
*NSET, NSET=TIP
3
*ELEMENT, TYPE=T3D2, ELSET=BARS
1, 1, 3
2, 2, 3
*MATERIAL, NAME=STEEL
*ELASTIC
@E, 0.3
*SOLID SECTION, ELSET=BARS, MATERIAL=STEEL
@A
*BOUNDARY
1, 1, 3
2, 1, 3
3, 3, 3
*STEP
*STATIC
*CLOAD
3, 2, -@P
*NODE PRINT, NSET=TIP
U
*END STEP
"""
work = tempfile.TemporaryDirectory()
template = Path(work.name, "bracket.template")
template.write_text(DECK)


def sag(x):
    with tempfile.TemporaryDirectory(dir=work.name) as scratch:
        deck = f"{scratch}/bracket.inp"
        # CalculiX reads 20 characters of a number at most.
        coupling_tools.replace(str(template), deck, ["@E", "@A", "@P"], x, ["{:.10e}"] * 3)
        subprocess.run(["ccx", "bracket"], cwd=scratch, capture_output=True, check=True)
        found = coupling_tools.get_value(
            f"{scratch}/bracket.dat", token=" displacements", skip_line=2, skip_col=2
        )
    return [-found]


# %%
# Threads are enough here, as the work is done by the solver's own process.

E, A, P = ot.LogNormal(26.07, 0.05), ot.LogNormal(-7.6, 0.08), ot.LogNormal(10.4, 0.25)
inputs = ot.JointDistribution([E, A, P])
inputs.setDescription(["E (Pa)", "A (m2)", "P (N)"])
model = ot.PythonFunction(3, 1, sag)
model.setOutputDescription(["sag (m)"])
output = ot.CompositeRandomVector(model, ot.RandomVector(inputs))
event = ot.ThresholdEvent(output, ot.Greater(), 0.003)

ot.RandomGenerator.SetSeed(0)
algo = otak.AdaptiveReliability(event)
algo.setJournal(Path(work.name, "bracket.jsonl"))
algo.setBlockSize(4)
with ThreadPoolExecutor(4) as executor:
    algo.setExecutor(executor)
    algo.run()
result = algo.getResult()
print(result)

# %%
# The sag of this bracket is :math:`P L / (2 E A \sin^2\theta)`, which is lognormal: the exact
# probability is known.

median = math.exp(10.4 - 26.07 + 7.6) * 2.5 / (2 * 0.6**2)
reference = ot.LogNormal(math.log(median), math.hypot(0.05, 0.08, 0.25)).computeSurvivalFunction(
    0.003
)
print(f"exact: {reference:.4g}")

view = viewer.View(result.drawLimitState())
work.cleanup()

# %%
# The load and the section matter the most. The solver was run near the limit state, and a few
# times far out to look for other ways to fail.
