"""
A solver that draws its own earthquake
======================================

*How likely is an oscillator to pass its capacity under a random ground motion?*

Each call draws a new motion, so two calls at one point differ. With ``setStochasticModel(True)``,
otak learns that noise with the mean response, and answers as plain Monte Carlo would.
"""

import numpy as np
import openturns as ot
from openturns import viewer

import otak

STEP, STEPS = 0.02, 2000  # 40 s of shaking
rng = np.random.default_rng(0)


def safety(points):
    """The logarithm of the capacity over the largest displacement under a white noise."""
    frequency, damping, intensity, capacity = np.array(points).T
    displacement, velocity, peak = np.zeros((3, len(frequency)))
    for _ in range(STEPS):
        ground = intensity * rng.standard_normal(len(frequency)) / np.sqrt(STEP)
        velocity += STEP * (
            ground - 2 * damping * frequency * velocity - frequency**2 * displacement
        )
        displacement += STEP * velocity
        peak = np.maximum(peak, np.abs(displacement))
    return np.log(capacity / peak)[:, None]


moments = {
    "frequency": (10.0, 1.5),
    "damping": (0.05, 0.015),
    "intensity": (0.3, 0.15),
    "capacity": (0.25, 0.05),
}
inputs = ot.JointDistribution([ot.LogNormalMuSigma(*m).getDistribution() for m in moments.values()])
inputs.setDescription(list(moments))
model = ot.PythonFunction(4, 1, func_sample=safety)
model.setOutputDescription(["safety"])
event = ot.ThresholdEvent(ot.CompositeRandomVector(model, ot.RandomVector(inputs)), ot.Less(), 0.0)

ot.RandomGenerator.SetSeed(0)
algo = otak.AdaptiveReliability(event)
algo.setStochasticModel(True)
algo.setMaximumCoefficientOfVariation(0.1)  # under noise, half the error takes four times the calls
algo.run()
result = algo.getResult()
print(result)

# %%
# The same calls give the size of the noise, and the probability that the mean response fails.

print(f"noise: {result.getNoiseStandardDeviation():.3f}")
print(result.computeNoiseFreeProbability())

# %%
# This model is cheap, so plain Monte Carlo can check the answer.

sampling = ot.ProbabilitySimulationAlgorithm(event, ot.MonteCarloExperiment())
sampling.setMaximumOuterSampling(10)
sampling.setBlockSize(10_000)
sampling.setMaximumCoefficientOfVariation(0.0)
sampling.run()
sampled = sampling.getResult()
estimate, variation = sampled.getProbabilityEstimate(), sampled.getCoefficientOfVariation()
print(f"100,000 calls: {estimate:.3g}, with a coefficient of variation of {variation:.0%}")

view = viewer.View(result.drawConvergence())
