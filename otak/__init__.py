"""Active-learning reliability analysis for OpenTURNS."""

from otak import usecases
from otak.algorithms.adaptive import AdaptiveReliability
from otak.algorithms.akis import AKIS
from otak.algorithms.akmcs import AKMCS
from otak.algorithms.akmis import AKMIS
from otak.algorithms.akss import AKSS
from otak.algorithms.aksys import AKSYS
from otak.algorithms.asvr import ASVR
from otak.algorithms.nested import NestedKriging
from otak.algorithms.vbagp import VbAGP
from otak.algorithms.vbagpis import VbAGPIS
from otak.evaluation.evaluator import FailedCallError
from otak.evaluation.journal import readJournal
from otak.evaluation.journal_format import JournalError
from otak.learning.functions import EFFunction, HFunction, UFunction
from otak.results.result import ReliabilityResult
from otak.surrogates.kriging import Kriging

__version__ = "0.1.0"

__all__ = [
    "AKIS",
    "AKMCS",
    "AKMIS",
    "AKSS",
    "AKSYS",
    "ASVR",
    "AdaptiveReliability",
    "EFFunction",
    "FailedCallError",
    "HFunction",
    "JournalError",
    "Kriging",
    "NestedKriging",
    "ReliabilityResult",
    "UFunction",
    "VbAGP",
    "VbAGPIS",
    "readJournal",
    "usecases",
]
