"""
Every element of a mesh: CalculiX
=================================

*How likely is a tapered bracket to yield anywhere, and where?*

The bracket has 240 solid elements, a random load, and a Young's modulus that is a random field.
An :class:`~otak.ExternalModel` runs ``ccx`` (Debian's ``calculix-ccx``), and returns the stress of
every element.
"""

import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import openturns as ot

import otak

ALONG, ACROSS = 30, 8
x, y = np.meshgrid(np.linspace(0, 0.6, ALONG + 1), np.linspace(-0.5, 0.5, ACROSS + 1))
face = np.column_stack([x.ravel(), (y * (0.15 - 0.2 * x)).ravel()])
corners = np.arange(len(face)).reshape(x.shape)[:-1, :-1].reshape(-1, 1)
quads = corners + np.array([0, 1, ALONG + 2, ALONG + 1])
nodes = np.vstack([np.column_stack([face, np.full(len(face), z)]) for z in (0.0, 0.01)])
bricks = np.hstack([quads, quads + len(face)]) + 1

# %%
# The logarithm of the modulus is a Gaussian field on the centres of the elements. Six terms of its
# Karhunen-Loeve expansion and the load are the inputs.

centres = ot.Sample(face[quads].mean(axis=1))
mesh = ot.IntervalMesher([ALONG - 1, ACROSS - 1]).build(ot.Interval(2))
mesh.setVertices(centres)
expansion = ot.KarhunenLoeveP1Algorithm(mesh, ot.SquaredExponential([0.15, 0.08], [0.15]))
expansion.setNbModes(6)
expansion.run()
terms = expansion.getResult()
inputs = ot.JointDistribution([ot.LogNormalMuSigma(1e4, 1e3).getDistribution()] + [ot.Normal()] * 6)
names = ["load", *(f"z{k}" for k in range(6))]

# %%
# The deck is a template, written once. In it, each element's modulus is an expression of the six
# terms, and each node of the tip takes its part of the load.

tip = np.flatnonzero(nodes[:, 0] == 0.6) + 1
modes = np.hstack([terms.liftAsSample(unit) for unit in np.eye(6)])
lines = ["*NODE", *(f"{i},{a:.6f},{b:.6f},{c}" for i, (a, b, c) in enumerate(nodes, 1))]
lines += ["*ELEMENT,TYPE=C3D8I,ELSET=ALL"]
lines += [",".join(map(str, [i, *brick])) for i, brick in enumerate(bricks, 1)]
for i, weights in enumerate(modes, 1):
    field = " ".join(f"{weight:+.9f} * z{k}" for k, weight in enumerate(weights))
    lines += [f"*ELSET,ELSET=E{i}", str(i), f"*MATERIAL,NAME=M{i}", "*ELASTIC"]
    lines += ["{{ 2.1e11 * exp(" + field + ") }},0.3", f"*SOLID SECTION,ELSET=E{i},MATERIAL=M{i}"]
lines += ["*BOUNDARY", *(f"{i},1,3" for i in np.flatnonzero(nodes[:, 0] == 0) + 1)]
lines += ["*STEP", "*STATIC", "*CLOAD", *(f"{i},2,{{{{ -load / {len(tip)} }}}}" for i in tip)]
lines += ["*EL PRINT,ELSET=ALL", "S", "*END STEP", ""]


def stresses(folder):
    table = np.loadtxt(folder / "bracket.dat", skiprows=3, usecols=range(2, 8))
    normal, shear = np.split(table.reshape(len(bricks), -1, 6).mean(axis=1), 2, axis=1)
    squares = (normal - np.roll(normal, 1, axis=1)) ** 2 / 2 + 3 * shear**2
    return np.sqrt(squares.sum(axis=1)) / 1e6  # von Mises, in MPa


with tempfile.TemporaryDirectory() as scratch:
    deck = Path(scratch, "bracket.inp")
    deck.write_text("\n".join(lines))
    model = otak.ExternalModel(
        ["ccx", "bracket"],
        inputs=names,
        templates=[deck],
        outputs={"stress": (stresses, len(bricks))},
        timeout=600,
    )

# %%
# The event takes all the stresses, not their maximum. Threads are enough to run solvers side by
# side, as each has its own process.

ot.RandomGenerator.SetSeed(0)
algo = otak.AdaptiveReliability(otak.WorstCaseEvent(model, inputs, upper=355.0))
algo.setBlockSize(2)
with ThreadPoolExecutor(2) as executor:
    algo.setExecutor(executor)
    algo.run()
    result = algo.getResult()
    verified = algo.verify(40)
print(result)
print(verified.getProbabilityConfidenceInterval(), verified.getStatusMessage())

figure, axes = plt.subplots(figsize=(7, 2.4), layout="constrained")
chances = np.reshape(result.getOutputProbabilities(), (ACROSS, ALONG))
cells = axes.pcolormesh(x, face[:, 1].reshape(x.shape), chances, cmap="Reds", ec="0.85", lw=0.2)
axes.set(title="Probability that each element yields", xlabel="x (m)", ylabel="y (m)", aspect=1)
bar = figure.colorbar(cells)

# %%
# The bracket yields on its top and bottom edges, about three quarters of the way to the tip,
# where the depth has fallen faster than the moment. Forty more calls, whose estimate does not rest
# on the surrogate, agree.
