"""
A coarse mesh saves calls of a fine one: CalculiX
=================================================

*How likely is a cast bracket, whose depth varies along it, to sag by more than 3.7 mm?*

The fine mesh has 384 elements. The coarse one has 16, and is a little too stiff. It shows how the
twelve inputs act, and a few calls of the fine mesh then correct it.
"""

import tempfile
from pathlib import Path

import numpy as np
import openturns as ot
from openturns.viewer import View

import otak

TERMS = 10
names = ["load", "modulus", *(f"z{k}" for k in range(TERMS))]
laws = [ot.LogNormalMuSigma(*pair).getDistribution() for pair in [(1e4, 800.0), (2.1e11, 1e10)]]
inputs = ot.JointDistribution(laws + [ot.Normal()] * TERMS)

# %%
# One function writes the deck for any mesh. The depth has a random waviness, which is a sum of ten
# cosines along the bracket.


def solver(along, across):
    grid = np.meshgrid(np.linspace(0, 1, along + 1), np.linspace(-0.5, 0.5, across + 1))
    s, t = (values.ravel() for values in grid)
    corners = np.arange(len(s)).reshape(across + 1, -1)[:-1, :-1].reshape(-1, 1)
    quads = corners + np.array([0, 1, along + 2, along + 1])
    bricks = np.hstack([quads, quads + len(s)]) + 1
    s, t, z = np.tile(s, 2), np.tile(t, 2), np.repeat([0.0, 0.01], len(s))
    lines, end = ["*NODE"], np.flatnonzero(s == 1) + 1
    for i, (a, b, c) in enumerate(zip(s, t, z, strict=True), 1):
        waves = (f"{0.05 * np.cos(np.pi * k * a) / (k + 2):+.6f} * z{k}" for k in range(TERMS))
        height = f"{b * (0.15 - 0.1 * a):.8f} * exp({' '.join(waves)})"
        lines.append(f"{i},{0.6 * a:.6f},{{{{ '%.9f' % ({height}) }}}},{c}")
    lines += ["*ELEMENT,TYPE=C3D8I,ELSET=ALL"]
    lines += [",".join(map(str, [i, *brick])) for i, brick in enumerate(bricks, 1)]
    lines += ["*MATERIAL,NAME=STEEL", "*ELASTIC", "{{ modulus }},0.3"]
    lines += ["*SOLID SECTION,ELSET=ALL,MATERIAL=STEEL", "*NSET,NSET=TIP", str(end[across // 2])]
    lines += ["*BOUNDARY", *(f"{i},1,3" for i in np.flatnonzero(s == 0) + 1)]
    lines += ["*STEP", "*STATIC", "*CLOAD", *(f"{i},2,{{{{ load / {len(end)} }}}}" for i in end)]
    lines += ["*NODE PRINT,NSET=TIP", "U", "*END STEP", ""]
    with tempfile.TemporaryDirectory() as scratch:
        deck = Path(scratch, "bracket.inp")
        deck.write_text("\n".join(lines))
        sag = {"sag": ("bracket.dat", r"^ +\d+ +\S+ +(\S+) +\S+$")}
        return otak.ExternalModel(["ccx", "bracket"], inputs=names, templates=[deck], outputs=sag)


fine, coarse = solver(48, 8), solver(8, 2)
print("sag in m, on each mesh:", fine(inputs.getMean()), coarse(inputs.getMean()))

# %%
# The cost of a coarse call is given in calls of the fine model. The answer is the fine model's.

output = ot.CompositeRandomVector(fine, ot.RandomVector(inputs))
event = ot.ThresholdEvent(output, ot.Greater(), 3.7e-3)
ot.RandomGenerator.SetSeed(0)
algo = otak.AdaptiveReliability(event)
algo.setCoarseModel(coarse, 0.05)
algo.run()
result = algo.getResult()
print(result)
view = View(result.drawConvergence())

# %%
# For comparison, here is the fine model alone. In both runs, about half of its calls or more search
# for hidden failure modes, which a coarse model cannot be trusted to have.

alone = otak.AdaptiveReliability(event)
alone.run()
print(alone.getResult())
