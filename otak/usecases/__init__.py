"""Reference problems, each with its event and its known probability."""

from otak.usecases.case import UseCase
from otak.usecases.literature import (
    fourBranches,
    oscillator,
    sine,
    transmissionLine,
    truss,
    twoMassOscillator,
)
from otak.usecases.noisy import noisyBowl, stormLoad
from otak.usecases.shapes import (
    corner,
    decoy,
    deep,
    dependent,
    islands,
    jump,
    longBowl,
    longSum,
    narrowTongue,
    rounded,
    twins,
    wideRange,
)
from otak.usecases.systems import fourBranchSystem, mixedSystem, seriesSystem, threeConstraints

__all__ = [
    "UseCase",
    "corner",
    "decoy",
    "deep",
    "dependent",
    "fourBranchSystem",
    "fourBranches",
    "islands",
    "jump",
    "longBowl",
    "longSum",
    "mixedSystem",
    "narrowTongue",
    "noisyBowl",
    "oscillator",
    "rounded",
    "seriesSystem",
    "sine",
    "stormLoad",
    "threeConstraints",
    "transmissionLine",
    "truss",
    "twins",
    "twoMassOscillator",
    "wideRange",
]
