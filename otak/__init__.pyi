# The public names. `__init__.py` reads this file, and imports each of them at its first use.
from . import usecases as usecases
from .algorithms.adaptive import AdaptiveReliability as AdaptiveReliability
from .algorithms.akis import AKIS as AKIS
from .algorithms.akmcs import AKMCS as AKMCS
from .algorithms.akmis import AKMIS as AKMIS
from .algorithms.akss import AKSS as AKSS
from .algorithms.aksys import AKSYS as AKSYS
from .algorithms.asvr import ASVR as ASVR
from .algorithms.design import AdaptiveDesign as AdaptiveDesign
from .algorithms.fragility import AdaptiveFragility as AdaptiveFragility
from .algorithms.lifetime import AdaptiveLifetime as AdaptiveLifetime
from .algorithms.nested import NestedKriging as NestedKriging
from .algorithms.quantile import AdaptiveQuantile as AdaptiveQuantile
from .algorithms.vbagp import VbAGP as VbAGP
from .algorithms.vbagpis import VbAGPIS as VbAGPIS
from .evaluation.evaluator import FailedCallError as FailedCallError
from .evaluation.external.model import ExternalModel as ExternalModel
from .evaluation.journal import readJournal as readJournal
from .evaluation.journal_rows import JournalError as JournalError
from .learning.functions import EFFunction as EFFunction
from .learning.functions import HFunction as HFunction
from .learning.functions import UFunction as UFunction
from .problem.composed import ComposedModel as ComposedModel
from .problem.worst_case import WorstCaseEvent as WorstCaseEvent
from .results.result import ReliabilityResult as ReliabilityResult
from .surrogates.kriging import Kriging as Kriging

__version__: str
