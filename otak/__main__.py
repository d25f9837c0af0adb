"""``python -m otak`` checks an installation on the 23-bar truss."""

import openturns as ot

import otak

if __name__ == "__main__":
    ot.RandomGenerator.SetSeed(0)
    truss = otak.usecases.truss()
    algorithm = otak.AdaptiveReliability(truss.event)
    algorithm.run()
    print(f"23-bar {truss.name}, reference {truss.probability}\n")
    print(algorithm.getResult())
