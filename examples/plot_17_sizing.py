"""
The lightest bracket that is safe enough: CalculiX
==================================================

*Which depths make a tapered bracket the lightest, if it may yield once in 100,000 and sag too far
once in 100?*

The two depths are the design variables. The load and Young's modulus are random, and the depth at
the root has a tolerance. :class:`~otak.AdaptiveDesign` learns the stress of every element over all
of them at once.
"""

import tempfile
from pathlib import Path

import numpy as np
import openturns as ot
from openturns.viewer import View

import otak

ALONG, ACROSS, LENGTH, WIDTH = 16, 4, 0.6, 0.01
s, t = (v.ravel() for v in np.meshgrid(np.linspace(0, 1, ALONG + 1), np.linspace(-0.5, 0.5, 5)))
corners = np.arange(len(s)).reshape(ACROSS + 1, -1)[:-1, :-1].reshape(-1, 1)
quads = corners + np.array([0, 1, ALONG + 2, ALONG + 1])
bricks = np.hstack([quads, quads + len(s)]) + 1
s, t, z = np.tile(s, 2), np.tile(t, 2), np.repeat([0.0, WIDTH], len(s))

# %%
# In the deck, the height of each node is an expression of the two depths, so the mesh follows the
# design.

end = np.flatnonzero(s == 1) + 1
lines = ["*NODE"]
for i, (a, b, c) in enumerate(zip(s, t, z, strict=True), 1):
    lines.append(f"{i},{LENGTH * a:.6f},{{{{ {b} * (base + (tip - base) * {a}) }}}},{c}")
lines += ["*ELEMENT,TYPE=C3D8I,ELSET=ALL"]
lines += [",".join(map(str, [i, *brick])) for i, brick in enumerate(bricks, 1)]
lines += ["*MATERIAL,NAME=STEEL", "*ELASTIC", "{{ modulus }},0.3"]
lines += ["*SOLID SECTION,ELSET=ALL,MATERIAL=STEEL", "*NSET,NSET=TIP", str(end[ACROSS // 2])]
lines += ["*BOUNDARY", *(f"{i},1,3" for i in np.flatnonzero(s == 0) + 1)]
lines += ["*STEP", "*STATIC", "*CLOAD", *(f"{i},2,{{{{ -load / {len(end)} }}}}" for i in end)]
lines += ["*NODE PRINT,NSET=TIP", "U", "*EL PRINT,ELSET=ALL", "S", "*END STEP", ""]


def responses(folder):
    """The sag of the tip in mm, then the von Mises stress of each element in MPa."""
    rows = [line.split() for line in (folder / "bracket.dat").read_text().splitlines()]
    sag, *table = (np.array(row[2:], float) for row in rows if row and row[0].isdigit())
    normal, shear = np.split(np.reshape(table, (len(bricks), -1, 6)).mean(axis=1), 2, axis=1)
    squares = (normal - np.roll(normal, 1, axis=1)) ** 2 / 2 + 3 * shear**2
    return [-1e3 * sag[0], *np.sqrt(squares.sum(axis=1)) / 1e6]


with tempfile.TemporaryDirectory() as scratch:
    deck = Path(scratch, "bracket.inp")
    deck.write_text("\n".join(lines))
    model = otak.ExternalModel(
        ["ccx", "bracket"],
        inputs=["base", "tip", "load", "modulus"],
        templates=[deck],
        outputs={"response": (responses, 1 + len(bricks))},
        timeout=600,
    )

# %%
# The cost is the mass in kg. ``inputs_at`` gives the law of the model's inputs for any design.

mass = ot.SymbolicFunction(["base", "tip"], [f"7850 * {WIDTH} * {LENGTH} * (base + tip) / 2"])
problem = ot.OptimizationProblem(mass)
problem.setBounds(ot.Interval([0.08, 0.02], [0.20, 0.10]))


def inputs_at(design):
    base, tip = design
    load = ot.LogNormalMuSigma(1e4, 1e3).getDistribution()
    modulus = ot.LogNormalMuSigma(2.1e11, 1e10).getDistribution()
    return ot.JointDistribution([ot.Normal(base, 5e-4), ot.Dirac(tip), load, modulus])


# %%
# Both constraints are limits on outputs of the one model, so each call serves them both. The law
# that an event is built on is set aside.

any_law, free = inputs_at([0.15, 0.05]), [np.inf] * len(bricks)
yielding = otak.WorstCaseEvent(model, any_law, upper=[np.inf] + [270.0] * len(bricks))
sagging = otak.WorstCaseEvent(model, any_law, upper=[5.0, *free])

ot.RandomGenerator.SetSeed(0)
algo = otak.AdaptiveDesign(problem, inputs_at)
algo.addConstraint(yielding, 1e-5)
algo.addConstraint(sagging, 1e-2)
algo.run()
result = algo.getResult()
print(result)
print("mass with each target ten times safer:", result.getSaferCosts())

view = View(result.drawFeasibleRegion())

# %%
# Each constraint has the usual result at the optimum. Yielding depends almost only on the load, so
# a tighter tolerance would buy little.

view = View(result.getConstraintResult(0).drawImportanceFactors())
