"""
Sixty inputs with an adjoint
============================

*How likely is the middle of a wall to overheat, if its conductivity is a random field?*

The wall has 60 layers, each with its own conductivity, and heat is released all through it. One
more linear solve gives the derivatives of the temperature by all 60: that is the adjoint method.
"""

import numpy as np
import openturns as ot
from openturns.viewer import View

import otak

LAYERS = 60
depths = (np.arange(LAYERS) + 0.5) / LAYERS
gaps = np.abs(depths[:, None] - depths)
copula = ot.NormalCopula(ot.CorrelationMatrix(np.exp(-gaps / 0.3).tolist()))
inputs = ot.JointDistribution([ot.LogNormal(0.0, 0.2)] * LAYERS, copula)

# %%
# Both faces are held at 0. The matrix is symmetric, so the adjoint problem is the same one with a
# unit source at the sensor.

steps = np.diff(np.eye(LAYERS + 1)[:, 1:-1], axis=0)
sources = np.column_stack([np.full(LAYERS - 1, 800 / LAYERS), np.eye(LAYERS - 1)[LAYERS // 2 - 1]])


def solve(conductivities):
    matrix = LAYERS * steps.T @ (np.array(conductivities)[:, None] * steps)
    return np.linalg.solve(matrix, sources).T


def temperature(conductivities):
    return [solve(conductivities)[0, LAYERS // 2 - 1]]


def gradient(conductivities):
    direct, adjoint = solve(conductivities)
    return (-LAYERS * (steps @ direct) * (steps @ adjoint))[:, None]


model = ot.PythonFunction(LAYERS, 1, temperature, gradient=gradient)
output = ot.CompositeRandomVector(model, ot.RandomVector(inputs))
event = ot.ThresholdEvent(output, ot.Greater(), 145.0)

# %%
# With the gradient, the first estimate comes after four calls in place of 63.

ot.RandomGenerator.SetSeed(0)
algo = otak.AdaptiveReliability(event)
algo.setUseGradient(True)
algo.run()
result = algo.getResult()
print(result)
view = View(result.drawConvergence())

# %%
# This model is cheap, and has a closed form for each sample, so plain Monte Carlo can check it.

resistances = 1 / np.array(inputs.getSample(200_000)) / LAYERS
peak = resistances @ depths / resistances.sum(axis=1)
middles = 800 * np.sum((resistances * (peak[:, None] - depths))[:, : LAYERS // 2], axis=1)
count = np.sum(middles > 145.0)
print(f"Monte Carlo: {count / len(middles):.3g}, with a standard error of {count**-0.5:.0%}")
