"""Limit states that break surrogates, each of one kind."""

import openturns as ot

from otak.usecases.case import UseCase, independent, lognormal, margin_case, standard


def _shape(name: str, inputs: int | ot.Distribution, formula: str, probability: float) -> UseCase:
    distribution = standard(inputs) if isinstance(inputs, int) else inputs
    return margin_case(name, distribution, formula, probability, "closed form or quadrature")


def _sum(term: str, first: int, last: int) -> str:
    return "(" + " + ".join(term.format(i=i) for i in range(first, last + 1)) + ")"


def wideRange() -> UseCase:
    """A margin that spans orders of magnitude."""
    return _shape("wide range", 2, "400 - exp(1.5 * u1 + 0.8 * u2)", 2.1223e-4)


def narrowTongue() -> UseCase:
    """A thin failure domain between steep walls."""
    return _shape("narrow tongue", 2, "2.2 - u1 + 60 * u2^2 * (1 + u2^2)", 7.5734e-4)


def jump() -> UseCase:
    """A discontinuity that carries most of the probability."""
    return _shape("jump", 2, "3.2 - u1 - 6 * (u2 > 2.8)", 3.2340e-3)


def decoy() -> UseCase:
    """The slope at the origin leads to the lesser of two modes."""
    return _shape("decoy", 2, "min(0.1 * (4.5 - u1), 5 * (3.8 - u2))", 7.5745e-5)


def islands() -> UseCase:
    """Many separate failure domains."""
    return _shape("islands", 2, "10 - " + _sum("u{i}^2 - 5 * cos(2 * pi_ * u{i})", 1, 2), 7.2978e-2)


def corner() -> UseCase:
    """The most likely failure point is a corner."""
    return _shape("corner", 3, "max(2 - u1, 2.5 - u2, 1 - u3)", 2.2413e-5)


def twins() -> UseCase:
    """Two opposite modes in six inputs."""
    return _shape("twins", 6, f"4 - abs{_sum('u{i}', 1, 6)} / sqrt(6)", 6.3342e-5)


def deep() -> UseCase:
    """A plane seven standard deviations out."""
    return _shape("deep", 3, "7 - (u1 + u2 + u3) / sqrt(3)", 1.2798e-12)


def rounded() -> UseCase:
    """An output that is rounded to two decimals."""
    return _shape("rounded", 2, "round(100 * (3 - u1)) / 100", 1.3722e-3)


def dependent() -> UseCase:
    """Resistance and load, lognormal and correlated."""
    copula = ot.NormalCopula(ot.CorrelationMatrix([[1.0, -0.4], [-0.4, 1.0]]))
    inputs = ot.JointDistribution([ot.LogNormal(1.0, 0.1), ot.LogNormal(0.0, 0.25)], copula)
    inputs.setDescription(["R", "S"])
    return _shape("dependent", inputs, "R - S", 5.0455e-4)


def longSum() -> UseCase:
    """A sum of 40 lognormal inputs."""
    inputs = independent(**{f"x{i}": lognormal(1.0, 0.2) for i in range(1, 41)})
    return _shape("long sum", inputs, f"40 + 0.6 * sqrt(40) - {_sum('x{i}', 1, 40)}", 1.9814e-3)


def longBowl() -> UseCase:
    """A paraboloid in 60 inputs."""
    return _shape("long bowl", 60, f"4.5 - u1 - 0.02 * {_sum('u{i}^2', 2, 60)}", 6.0118e-4)
