"""Problems from the literature."""

from typing import Any

import numpy as np
import openturns as ot

from otak._types import Array
from otak.usecases.case import UseCase, independent, lognormal, margin_case, standard, symbolic

_CONDITIONAL = "reference by conditional quasi-Monte Carlo"


def sine() -> UseCase:
    """``sin x <= 0`` with x normal of standard deviation 2."""
    inputs = independent(x=ot.Normal(0.0, 2.0))
    return margin_case("sine", inputs, "sin(x)", 0.5, "Lugo Rojas (2022); reference by symmetry")


def branch_formulas(k1: float, k2: float) -> list[str]:
    bowl, side = f"{k1} + 0.1 * (u1 - u2)^2", f"{k2} / sqrt(2)"
    return [
        f"{bowl} - (u1 + u2) / sqrt(2)",
        f"{bowl} + (u1 + u2) / sqrt(2)",
        f"u1 - u2 + {side}",
        f"u2 - u1 + {side}",
    ]


def fourBranches(k1: float = 3.0, k2: float = 6.0, threshold: float = 0.0) -> UseCase:
    """The least of four margins of two standard normal inputs, at most `threshold`.

    References exist for (3, 6), (3, 7), (3.5, 7), (4.5, 9) and (5.5, 11), and for (3, 6) with the
    threshold -1.5.
    """
    references: dict[Any, float] = {
        (3, 6, 0): 4.4573e-3,
        (3, 7, 0): 2.2228e-3,
        (3, 6, -1.5): 5.2910e-5,
        (3.5, 7, 0): 7.5694e-4,
        (4.5, 9, 0): 1.0772e-5,
        (5.5, 11, 0): 5.8875e-8,
    }
    return margin_case(
        f"four branches ({k1:g}, {k2:g})" + (f", g <= {threshold:g}" if threshold else ""),
        standard(2),
        f"min({', '.join(branch_formulas(k1, k2))})",
        references.get((k1, k2, threshold)),
        "Echard et al. (2011); reference by quadrature",
        threshold,
    )


def oscillator(k3: float = 0.0, force: tuple[float, float] = (1.0, 0.2)) -> UseCase:
    """An undamped oscillator under a pulse, with six normal inputs.

    `k3` is added to the margin; `force` is the mean and standard deviation of the pulse.
    References exist for `k3` of 0, 0.5 and 1, and for a force of (0.6, 0.1).
    """
    references: dict[Any, float] = {
        (0, 1, 0.2): 2.8596e-2,
        (0.5, 1, 0.2): 5.2332e-4,
        (1, 1, 0.2): 3.3327e-6,
        (0, 0.6, 0.1): 9.1310e-6,
    }
    inputs = independent(
        m=ot.Normal(1.0, 0.05),
        c1=ot.Normal(1.0, 0.1),
        c2=ot.Normal(0.1, 0.01),
        r=ot.Normal(0.5, 0.05),
        t1=ot.Normal(1.0, 0.2),
        F1=ot.Normal(*force),
    )
    return margin_case(
        f"oscillator, k3 = {k3:g}" + (f", F1 at {force[0]:g}" if force[0] != 1 else ""),
        inputs,
        f"var w := sqrt(abs((c1 + c2) / m)); "
        f"{k3} + 3 * r - abs(2 * F1 / (m * w^2) * sin(w * t1 / 2))",
        references.get((k3, *force)),
        f"Echard et al. (2011); {_CONDITIONAL}",
    )


def twoMassOscillator(capacity: float = 27.5) -> UseCase:
    """A damped oscillator of two masses under white noise, with eight lognormal inputs.

    `capacity` is the mean force that the secondary spring bears: 15, 21.5 and 27.5 have references.
    """
    inputs = independent(
        mp=lognormal(1.5, 0.1),
        ms=lognormal(0.01, 0.1),
        kp=lognormal(1.0, 0.2),
        ks=lognormal(0.01, 0.2),
        zp=lognormal(0.05, 0.4),
        zs=lognormal(0.02, 0.5),
        Fs=lognormal(capacity, 0.1),
        S0=lognormal(100.0, 0.1),
    )
    formula = """
        var wp := sqrt(kp / mp); var ws := sqrt(ks / ms);
        var wa := (wp + ws) / 2; var za := (zp + zs) / 2; var theta := (wp - ws) / wa;
        var v := pi_ * S0 * wp * (zp * wp^3 + zs * ws^3)
            / (16 * ws^3 * wa^4 * (zp * zs * (4 * za^2 + theta^2) + za^2 * ms / mp));
        Fs - 3 * ks * sqrt(v)"""
    return margin_case(
        "two-mass oscillator" + (f", Fs at {capacity:g}" if capacity != 27.5 else ""),
        inputs,
        formula,
        {15.0: 4.773e-3, 21.5: 4.414e-5, 27.5: 3.785e-7}.get(capacity),
        f"De Stefano and Der Kiureghian (1990); {_CONDITIONAL}",
    )


def _line_margin(x: Any) -> Array:
    length, h, d, zl, z0, ae, te, tp, pp, f, alpha = np.asarray(x).T
    zc = 60 * np.arccosh(2 * h / d)
    b = 2 * np.pi * f / 3e8
    y, k = alpha + 1j * b, b * np.sin(tp) * np.sin(pp)
    cosh, sinh = np.cosh(y * length), np.sinh(y * length)
    i1 = zc * (z0 + zl) * cosh + (zc**2 + z0 * zl) * sinh
    i2 = np.sinc(b * h * np.cos(tp) / np.pi)
    i3 = 1j * b * np.cos(tp) * (np.cos(te) * np.cos(pp) - np.sin(te) * np.cos(tp) * np.sin(pp))
    i4 = (zc + z0) / 2 * np.expm1((y + 1j * k) * length) / (y + 1j * k)
    i5 = (zc - z0) / 2 * np.expm1(-(y - 1j * k) * length) / (y - 1j * k)
    i6 = np.sin(te) * np.sin(tp) * (zc - (zc * cosh + z0 * sinh) * np.exp(1j * k * length))
    return 1.5e-4 - np.abs(2 * h * ae * i2 * (i3 * (i4 - i5) + i6) / i1)[:, None]


def transmissionLine() -> UseCase:
    """The current that a plane wave induces in a line exceeds 0.15 mA; eleven inputs."""
    inputs = independent(
        L=lognormal(4.2, 0.1),
        h=lognormal(0.02, 0.1),
        d=lognormal(0.001, 0.05),
        ZL=lognormal(1000.0, 0.2),
        Z0=lognormal(50.0, 0.05),
        ae=lognormal(1.0, 0.2),
        te=ot.Uniform(0.0, np.pi / 2),
        tp=ot.Uniform(0.0, np.pi / 2),
        pp=ot.Uniform(0.0, 2 * np.pi),
        f=ot.Uniform(25e6, 35e6),
        alpha=ot.Uniform(5e-4, 1.5e-3),
    )
    model = ot.PythonFunction(11, 1, func_sample=_line_margin)
    model.setDescription([*inputs.getDescription(), "g"])
    source = f"Kouassi et al. (2016); {_CONDITIONAL}"
    return margin_case("transmission line", inputs, model, 2.241e-4, source)


def truss(deflection: float = 0.12) -> UseCase:
    """The midspan of a 23-bar truss sinks by `deflection` metres; 0.12 and 0.14 have references.

    The span is 24 m and the height 2 m. The chords have modulus E1 and section A1, the diagonals
    E2 and A2, and six loads act on the upper nodes.
    """
    load = ot.GumbelMuSigma(5e4, 7.5e3).getDistribution()
    inputs = independent(
        E1=lognormal(2.1e11, 0.1),
        E2=lognormal(2.1e11, 0.1),
        A1=lognormal(2e-3, 0.1),
        A2=lognormal(1e-3, 0.1),
        **{f"P{i}": load for i in range(1, 7)},
    )
    formula = """(36 * (P1 + P6) + 100 * (P2 + P5) + 140 * (P3 + P4)) / (E1 * A1)
        + sqrt(8) * (P1 + P6 + 3 * (P2 + P5) + 5 * (P3 + P4)) / (E2 * A2)"""
    return margin_case(
        f"truss at {deflection:g} m",
        inputs,
        symbolic(inputs, formula, "w"),
        {0.12: 1.5176e-3, 0.14: 3.334e-5}.get(deflection),
        f"deflection by virtual work; {_CONDITIONAL}",
        deflection,
        above=True,
    )
