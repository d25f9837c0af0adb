"""Active-learning reliability analysis for OpenTURNS."""

from otak import usecases
from otak.algorithms.akmcs import AKMCS
from otak.evaluation.evaluator import FailedCallError
from otak.learning.functions import EFFunction, HFunction, UFunction
from otak.results.monte_carlo import AKMCSResult
from otak.results.result import ReliabilityResult
from otak.surrogates.kriging import Kriging

__version__ = "0.1.0"

__all__ = [
    "AKMCS",
    "AKMCSResult",
    "EFFunction",
    "FailedCallError",
    "HFunction",
    "Kriging",
    "ReliabilityResult",
    "UFunction",
    "usecases",
]
