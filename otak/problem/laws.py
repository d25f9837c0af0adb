"""Reading an OpenTURNS distribution as constants and independent blocks."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import openturns as ot

from otak._types import Array
from otak.problem import trial
from otak.problem.blocks import Block, Comonotone, CopulaScores, Coupled, Gaussian
from otak.problem.conditionals import Differences, Joint, Quantiles
from otak.problem.kernels import Humps, Kernels
from otak.problem.marginals import LEAST_REACH, Continuous, Discrete, Marginal, family
from otak.problem.rows import Rows

_SAMPLES = ("FiniteDiscreteDistribution", "UserDefined")  # the name of OpenTURNS 1.27
_MOST_ATOMS = 2e6  # in the box around a discrete law, whose support has to be listed
_SAMPLED = 300  # points of a marginal written in Python, whose sampler may be slow
# A trial of these would take OpenTURNS up to minutes, in calls that cannot be interrupted.
_STALLING = (
    *("Wishart", "InverseWishart", "TruncatedOverMesh", "PushForwardOverMesh"),
    "MaximumEntropyOrderStatisticsDistribution",
)
# OpenTURNS would integrate a density that it differentiates from the CDF, and stall.
_CDF_ONLY = ("PythonDistribution", "CumulativeDistributionNetwork")
_REMEDY = (
    "Write these inputs as a function of simpler ones, inside the model; or give a sample as the "
    "law, ot.UserDefined(law.getSample(100000)), which holds no event rarer than its rows."
)
_MARGINAL_REMEDY = "Its CDF must rise from 0 to 1 over getRange(), and agree with its samples."

Piece = float | Marginal | Block
"""A constant, one input, or several that depend on each other."""


class _Refusal(ValueError):
    """A law that cannot be mapped, with the remedy."""


def pieces(law: ot.Distribution, columns: Array) -> Iterator[tuple[Array, Piece]]:
    """The independent pieces of a `law` of the inputs `columns`, each with its own columns."""
    kind, name = law.getImplementation(), family(law)
    try:
        if len(columns) == 1:
            yield columns, _marginal(law)
        elif name in ("BlockIndependentDistribution", "BlockIndependentCopula"):
            is_copula = name.endswith("Copula")
            parts = kind.getCopulaCollection() if is_copula else kind.getDistributionCollection()
            for part, own in _shared_out(parts, columns):
                yield from pieces(part, own)
        elif name in _STALLING:
            raise ValueError("OpenTURNS has no usable conditional quantile for it")
        elif (copula := _copula(law)) is not None:
            marginals = [law.getMarginal(i) for i in range(len(columns))]
            yield from _coupled(marginals, copula, columns)
        elif law.isDiscrete():
            yield from _tabled(law, columns)
        else:
            yield from _whole(law, columns)
    except _Refusal:
        raise
    except (RuntimeError, TypeError, ValueError) as error:
        remedy = _MARGINAL_REMEDY if len(columns) == 1 else _REMEDY
        raise _refusal(law, columns, error, remedy) from error


def _refusal(law: ot.Distribution, columns: Array, error: Exception, remedy: str) -> _Refusal:
    return _Refusal(
        f"The {family(law)} of the event's input(s) {columns.tolist()} cannot be used: "
        f"{str(error).strip().rstrip('.')}. {remedy}"
    )


def _shared_out(
    parts: Sequence[ot.Distribution], columns: Array
) -> Iterator[tuple[ot.Distribution, Array]]:
    ends = np.cumsum([part.getDimension() for part in parts])
    return zip(parts, np.split(columns, ends[:-1]), strict=True)


def _marginal(law: ot.Distribution) -> float | Marginal:
    if family(law) == "Dirac":  # a design reads thousands of these
        return law.getMean()[0]
    marginal = Discrete(law) if law.isDiscrete() else Continuous(law)
    if not marginal.reach >= LEAST_REACH:
        raise ValueError("its CDF does not run from 0 to 1, or cannot be inverted")
    if isinstance(marginal, Discrete) and len(marginal.atoms) == 1:
        return float(marginal.atoms[0])
    if family(law) == "PythonDistribution":
        z = np.random.default_rng(0).standard_normal(_SAMPLED)
        trial.hold_against_sample(marginal.to_physical(z)[:, None], law)
    return marginal


def _copula(law: ot.Distribution) -> ot.Distribution | None:
    """The copula of a law that is best read as marginals and a copula."""
    name = family(law)
    if name in (*_SAMPLES, "PythonDistribution"):
        return law if law.isCopula() else None
    if law.hasIndependentCopula():
        return ot.Distribution(ot.IndependentCopula(law.getDimension()))
    if law.isCopula():
        return law
    if name == "JointDistribution":
        core = law.getImplementation().getCore()
        return core if core.isCopula() else None
    # A copula that is only defined through its distribution is far slower than it.
    copula = law.getCopula()
    return None if family(copula) == "SklarCopula" else copula


def _coupled(
    laws: Sequence[ot.Distribution], copula: ot.Distribution, columns: Array
) -> Iterator[tuple[Array, Piece]]:
    if family(copula) == "BlockIndependentCopula":
        parts = copula.getImplementation().getCopulaCollection()
        for part, own in _shared_out(parts, np.arange(len(laws))):
            yield from _coupled([laws[i] for i in own], part, columns[own])
        return
    singles = [next(pieces(law, columns[[i]])) for i, law in enumerate(laws)]
    random = {i: one for i, (_, one) in enumerate(singles) if isinstance(one, Marginal)}
    if len(random) < 2 or (
        family(copula) != "PythonDistribution" and copula.hasIndependentCopula()
    ):
        yield from singles
        return
    yield from (single for i, single in enumerate(singles) if i not in random)
    kept = list(random)
    copula = copula.getMarginal(kept) if len(kept) < len(laws) else copula
    scores: Block
    if family(copula) == "NormalCopula":
        scores = Gaussian(len(kept), np.array(copula.getShapeMatrix()))
    elif family(copula) == "MinCopula" and all(isinstance(m, Continuous) for m in random.values()):
        scores = Comonotone(len(kept))
    else:
        scores = CopulaScores(_conditioned(copula, columns[kept]))
    yield columns[kept], Coupled(list(random.values()), scores, copula)


def _tabled(law: ot.Distribution, columns: Array) -> Iterator[tuple[Array, Piece]]:
    if family(law) not in _SAMPLES:
        sizes = (len(law.getMarginal(i).getSupport()) for i in range(len(columns)))
        if math.prod(sizes) > _MOST_ATOMS:
            raise ValueError("it has too many points to list")
    support = law.getSupport()
    rows = np.array(support)
    weights = np.ravel(
        law.getProbabilities() if family(law) in _SAMPLES else law.computePDF(support)
    )
    if not math.isclose(weights.sum(), 1.0) or not np.isfinite(rows).all():
        raise ValueError("its points must be finite, and their probabilities add up to 1")
    rows, weights = rows[weights > 0], weights[weights > 0]
    varies = np.ptp(rows, axis=0) > 0
    yield from ((columns[[i]], float(rows[0, i])) for i in np.flatnonzero(~varies))
    if varies.any():
        yield columns[varies], Rows(rows[:, varies], weights)


def _whole(law: ot.Distribution, columns: Array) -> Iterator[tuple[Array, Piece]]:
    low, high = np.array(law.getRange().getLowerBound()), np.array(law.getRange().getUpperBound())
    varies = low < high
    if varies.all():
        yield columns, _conditioned(law, columns)
        return
    yield from ((columns[[i]], float(low[i])) for i in np.flatnonzero(~varies))
    if varies.any():
        yield from pieces(law.getMarginal(np.flatnonzero(varies).tolist()), columns[varies])


def _conditioned(law: ot.Distribution, columns: Array) -> Block:
    """The first map that stands its trial; else the last that could be built, with its refusal."""
    name, ways = family(law), list[type[Joint]]()
    if name in ("Mixture", "KernelMixture"):
        ways += [Kernels, Humps]
    if name not in _CDF_ONLY:
        ways.append(Quantiles)
    if law.isContinuous() or not ways:  # differences would smear a singular part
        ways.append(Differences)
    block = None
    for way in ways:
        try:
            block = way(law)
            trial.hold(block, law)
            return block
        except (RuntimeError, TypeError, ValueError) as error:
            refusal = _refusal(law, columns, error, _REMEDY)
    if block is None:
        raise refusal
    block.refusal = str(refusal)
    return block
