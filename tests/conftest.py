import openturns as ot
import pytest


@pytest.fixture(autouse=True)
def seed():
    ot.RandomGenerator.SetSeed(0)
