"""Systems of several components."""

import openturns as ot

from otak.usecases.case import UseCase, component_events, independent, standard
from otak.usecases.literature import branch_formulas, fourBranches


def fourBranchSystem(k1: float = 3.0, k2: float = 6.0) -> UseCase:
    """:func:`fourBranches` as a union of four events."""
    single = fourBranches(k1, k2)
    events, model = component_events(single.distribution, branch_formulas(k1, k2), ot.LessOrEqual())
    name, event = f"{single.name} as four events", ot.UnionEvent(events)
    return UseCase(name, event, single.distribution, model, single.probability, single.source)


def seriesSystem() -> UseCase:
    """``u1 > 3 or u2 > 3``."""
    inputs = standard(2)
    events, model = component_events(inputs, ["u1 - 3", "u2 - 3"], ot.Greater())
    return UseCase("series system", ot.UnionEvent(events), inputs, model, 2.6980e-3, "closed form")


def mixedSystem() -> UseCase:
    """``u1 > 3.5 or (u2 > 2 and u3 > 2)``."""
    inputs = standard(3)
    events, model = component_events(inputs, ["u1 - 3.5", "u2 - 2", "u3 - 2"], ot.Greater())
    event = ot.UnionEvent([events[0], ot.IntersectionEvent(events[1:])])
    return UseCase("mixed system", event, inputs, model, 7.5008e-4, "closed form")


def threeConstraints() -> UseCase:
    """Three constraints on the unit square, of which an area of 0.06409 is admissible.

    The event is failure: some constraint is above 0.
    """
    inputs = independent(x1=ot.Uniform(0.0, 1.0), x2=ot.Uniform(0.0, 1.0))
    formulas = [
        """((x1 - 0.6)^2 / 0.1^2 - (x2 - 0.5)^2 / 0.15^2)
            * ((x1 - 0.3)^2 / 0.45^2 + (x2 - 0.5)^2 / 0.4^2) - 1""",
        "(x1 - 0.55)^2 / 0.35^2 + (x2 - 0.5)^2 / 0.2^2 + (x1 - 0.55) * (x2 - 0.5) / 0.3^2 - 1",
        """var a := x1 - 0.7; var b := x2 - 0.7; var c := x1 - 0.2; var d := x2 - 0.4;
            if(a^2 + b^2 <= c^2 + d^2,
               a^2 / 0.2^2 + b^2 / 0.15^2 - a * b / 0.2^2, c^2 / 0.2^2 + d^2 / 0.25^2) - 1""",
    ]
    events, model = component_events(inputs, formulas, ot.Greater())
    source = "Perrin (2016); reference by quadrature"
    return UseCase("three constraints", ot.UnionEvent(events), inputs, model, 1 - 0.06409, source)
