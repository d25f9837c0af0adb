"""
Assessing a corroded bracket: CalculiX
======================================

*A steel bracket has been corroding for 30 years. Is it safe this year, and for how many more?*

One journal serves the whole assessment: the probability on paper, a proof load, a measured
deflection, and the remaining life. :doc:`/assessment` explains each step.
"""

import tempfile
from pathlib import Path

import numpy as np
import openturns as ot
from openturns.viewer import View

import otak

ALONG, ACROSS, TARGET = 12, 4, 7.2e-5
grid = np.meshgrid(np.linspace(0, 1, ALONG + 1), np.linspace(-0.5, 0.5, ACROSS + 1))
s, t = (values.ravel() for values in grid)
corners = np.arange(len(s)).reshape(ACROSS + 1, -1)[:-1, :-1].reshape(-1, 1)
quads = corners + np.array([0, 1, ALONG + 2, ALONG + 1])
bricks = np.hstack([quads, quads + len(s)]) + 1
s, t, side = np.tile(s, 2), np.tile(t, 2), np.repeat([0.0, 1.0], len(s))

# %%
# The solver knows nothing of age or strength. It takes the section that is left, in mm, the
# modulus in MPa and the load in N.

end = np.flatnonzero(s == 1) + 1
lines = ["*NODE"]
for i, (a, b, c) in enumerate(zip(s, t, side, strict=True), 1):
    y = f"{b} * ({150 - 90 * a} - loss)"
    lines.append(f"{i},{600 * a:.4f},{{{{ {y} }}}},{{{{ {c} * width }}}}")
lines += ["*ELEMENT,TYPE=C3D8I,ELSET=ALL"]
lines += [",".join(map(str, [i, *brick])) for i, brick in enumerate(bricks, 1)]
lines += ["*MATERIAL,NAME=STEEL", "*ELASTIC", "{{ modulus }},0.3"]
lines += ["*SOLID SECTION,ELSET=ALL,MATERIAL=STEEL", "*NSET,NSET=TIP", str(end[ACROSS // 2])]
lines += ["*BOUNDARY", *(f"{i},1,3" for i in np.flatnonzero(s == 0) + 1)]
lines += ["*STEP", "*STATIC", "*CLOAD", *(f"{i},2,{{{{ -load / {len(end)} }}}}" for i in end)]
lines += ["*NODE PRINT,NSET=TIP", "U", "*EL PRINT,ELSET=ALL", "S", "*END STEP", ""]


def rows(folder):
    listing = [line.split() for line in (folder / "bracket.dat").read_text().splitlines()]
    return [np.array(row[2:], float) for row in listing if row and row[0].isdigit()]


def top_stresses(folder):
    """Along the bracket, in the upper row of elements."""
    return np.reshape(rows(folder)[1:], (ACROSS, ALONG, -1, 6))[-1, :, :, 0].mean(axis=1)


scratch = tempfile.TemporaryDirectory()
deck, journal = Path(scratch.name, "bracket.inp"), Path(scratch.name, "calls.jsonl")
deck.write_text("\n".join(lines))
solver = otak.ExternalModel(
    ["ccx", "bracket"],
    inputs=["width", "loss", "modulus", "load"],
    templates=[deck],
    outputs={"sag": lambda folder: -rows(folder)[0][0], "stress": (top_stresses, ALONG)},
)

# %%
# All the questions share one random vector. ``Q`` is the largest load of a year, and the age is
# today's. Each load case is a model around the same solver.

laws = {
    "width0": ot.Normal(12.0, 0.25),
    "rate": ot.LogNormalMuSigma(0.05, 0.02).getDistribution(),
    "modulus": ot.LogNormalMuSigma(2.1e5, 4e3).getDistribution(),
    "fy": ot.LogNormalMuSigma(280.0, 20.0).getDistribution(),
    "Q": ot.GumbelMuSigma(1.15e4, 1.1e3).getDistribution(),
    "age": ot.Dirac(30.0),
}
law = ot.JointDistribution(list(laws.values()))
law.setDescription(list(laws))
inputs = ot.RandomVector(law)


def case(after, load=None):
    """Under this load, or else under that of the year."""

    def before(width0, rate, age, Q):
        loss = np.minimum(rate * age, 0.8 * width0)
        return {"width": width0 - loss, "loss": loss, "load": Q if load is None else load}

    return ot.CompositeRandomVector(otak.ComposedModel(solver, list(laws), before, after), inputs)


def usage(stress, fy):
    return {"usage": abs(stress).max(axis=1) / fy}


def answer(algo):
    algo.setJournal(journal)
    algo.run()
    print(algo.getResult(), end="\n\n")
    return algo.getResult()


failure = ot.ThresholdEvent(case(usage), ot.Greater(), 1.0)
ot.RandomGenerator.SetSeed(0)
on_paper = answer(otak.AdaptiveReliability(failure))

# %%
# That is twice the target of 7.2e-5 a year. The bracket then bears a proof load of 17 kN.

borne = ot.ThresholdEvent(case(usage, 17e3), ot.Less(), 1.0)
algo = otak.AdaptiveReliability(failure)
algo.addEvidence(borne)
tested = answer(algo)

# %%
# Under 10 kN, its tip sags by 2.29 mm, give or take 0.02. That tells how much steel is left. The
# count of calls includes those of the earlier questions.

reading = case(lambda sag: {"sag": sag}, 10e3), 2.29, ot.Normal(0.0, 0.02)
algo.addMeasurement(*reading)
measured = answer(algo)
view = View(measured.drawUpdatedLaw("rate"))

# %%
# In each year to come, the load is drawn anew, while the strength and the rate of corrosion last.

algo = otak.AdaptiveLifetime(failure, "age", ot.RegularGrid(31.0, 1.0, 40), ["Q"])
algo.addEvidence(borne)
algo.addMeasurement(*reading)
life = answer(algo)
print("the yearly target is first passed at the age of", life.computeLifetime(TARGET))
view = View(life.drawLifetime(target=TARGET))

life.writeReport(Path(scratch.name, "report.html"), title="Bracket 7", target=TARGET)
scratch.cleanup()
