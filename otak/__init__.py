"""Active-learning reliability analysis for OpenTURNS."""

import typing
from importlib import import_module as _import

if typing.TYPE_CHECKING:
    from otak import usecases
    from otak.algorithms.adaptive import AdaptiveReliability
    from otak.algorithms.akis import AKIS
    from otak.algorithms.akmcs import AKMCS
    from otak.algorithms.akmis import AKMIS
    from otak.algorithms.akss import AKSS
    from otak.algorithms.aksys import AKSYS
    from otak.algorithms.asvr import ASVR
    from otak.algorithms.design import AdaptiveDesign
    from otak.algorithms.fragility import AdaptiveFragility
    from otak.algorithms.nested import NestedKriging
    from otak.algorithms.quantile import AdaptiveQuantile
    from otak.algorithms.vbagp import VbAGP
    from otak.algorithms.vbagpis import VbAGPIS
    from otak.evaluation.evaluator import FailedCallError
    from otak.evaluation.external.model import ExternalModel
    from otak.evaluation.journal import readJournal
    from otak.evaluation.journal_rows import JournalError
    from otak.learning.functions import EFFunction, HFunction, UFunction
    from otak.problem.composed import ComposedModel
    from otak.problem.worst_case import WorstCaseEvent
    from otak.results.result import ReliabilityResult
    from otak.surrogates.kriging import Kriging

__version__ = "0.4.0"

__all__ = [
    "AKIS",
    "AKMCS",
    "AKMIS",
    "AKSS",
    "AKSYS",
    "ASVR",
    "AdaptiveDesign",
    "AdaptiveFragility",
    "AdaptiveQuantile",
    "AdaptiveReliability",
    "ComposedModel",
    "EFFunction",
    "ExternalModel",
    "FailedCallError",
    "HFunction",
    "JournalError",
    "Kriging",
    "NestedKriging",
    "ReliabilityResult",
    "UFunction",
    "VbAGP",
    "VbAGPIS",
    "WorstCaseEvent",
    "readJournal",
    "usecases",
]

# Names load at first use: SciPy and numba take a second, and a worker never needs them.
_HOMES = {
    "AKIS": "algorithms.akis",
    "AKMCS": "algorithms.akmcs",
    "AKMIS": "algorithms.akmis",
    "AKSS": "algorithms.akss",
    "AKSYS": "algorithms.aksys",
    "ASVR": "algorithms.asvr",
    "AdaptiveDesign": "algorithms.design",
    "AdaptiveFragility": "algorithms.fragility",
    "AdaptiveQuantile": "algorithms.quantile",
    "AdaptiveReliability": "algorithms.adaptive",
    "ComposedModel": "problem.composed",
    "EFFunction": "learning.functions",
    "ExternalModel": "evaluation.external.model",
    "FailedCallError": "evaluation.evaluator",
    "HFunction": "learning.functions",
    "JournalError": "evaluation.journal_rows",
    "Kriging": "surrogates.kriging",
    "NestedKriging": "algorithms.nested",
    "ReliabilityResult": "results.result",
    "UFunction": "learning.functions",
    "VbAGP": "algorithms.vbagp",
    "VbAGPIS": "algorithms.vbagpis",
    "WorstCaseEvent": "problem.worst_case",
    "readJournal": "evaluation.journal",
}


def __getattr__(name: str) -> typing.Any:
    if name == "usecases":
        return _import("otak.usecases")
    if name not in _HOMES:
        raise AttributeError(f"module 'otak' has no attribute {name!r}")
    return getattr(_import(f"otak.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
