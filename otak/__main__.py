"""``python -m otak`` is the ``otak`` command. With no argument, it checks an installation."""

import sys

import otak
from otak.cli import main


def _check_installation() -> None:
    import openturns as ot

    ot.RandomGenerator.SetSeed(0)
    truss = otak.usecases.truss()
    algorithm = otak.AdaptiveReliability(truss.event)
    algorithm.run()
    print(f"23-bar {truss.name}, reference {truss.probability}\n")
    print(algorithm.getResult())


if __name__ == "__main__":
    if sys.argv[1:]:
        sys.exit(main())
    _check_installation()
