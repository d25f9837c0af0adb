"""The design problems that served no tuning, with their true optima."""

import numpy as np
import openturns as ot

from otak._types import Array
from otak.benchmark.design_case import DesignCase, gumbel
from otak.usecases.case import lognormal


def _shaft(d: Array, fillet: Array, moment: Array, torque: Array, limit: Array) -> list[Array]:
    notch = 1 + 0.3 * np.sqrt(d / fillet)
    return [
        limit - np.hypot(32 * notch * moment, 28 * torque) / (np.pi * d**3),
        0.2 * d - fillet - 0.002 * d**2,
    ]


def _footing(
    width: Array, depth: Array, friction: Array, soil: Array, weight: Array, thrust: Array
) -> list[Array]:
    angle = np.radians(friction)
    slope, load = np.tan(angle), weight + 24 * width**2 * depth
    passive = np.tan(np.pi / 4 + angle / 2) ** 2
    surcharge = passive * np.exp(np.pi * slope)
    bearing = soil * (depth * surcharge + 0.7 * width * (surcharge - 1) * slope)
    return [
        bearing * width**2 * np.exp(-2 * thrust / load) - load,
        0.6 * load * slope + 0.25 * soil * passive * depth**2 * width - thrust,
    ]


def _lap_joint(
    overlap: Array, glue: Array, modulus: Array, load: Array, strength: Array
) -> list[Array]:
    decay = np.sqrt(modulus / glue / 7e4)
    peak = load * decay / 2 / np.tanh(decay * overlap / 2)
    return [strength * (1 - 0.2 * glue) - peak, 0.22 * strength - load / overlap]


def _filter(resistance: Array, capacitance: Array, heat: Array) -> list[Array]:
    cutoff = 1e3 / (resistance * capacitance * (1 + 4e-4 * heat))
    return [cutoff - 9.2, 11.0 - cutoff]


def _flywheel(
    radius: Array, width: Array, speed: Array, density: Array, limit: Array
) -> list[Array]:
    rim = density * (speed * radius) ** 2
    return [np.pi / 4 * rim * radius**2 * width - 2e6, limit - 0.41 * rim * (1 + width / radius)]


def _buffer(stiffness: Array, stroke: Array, mass: Array, speed: Array, stop: Array) -> list[Array]:
    """Past its stroke, the buffer meets a stiff stop."""
    energy = mass * speed**2 / 2
    left = np.maximum(energy - stiffness * stroke**2 / 2, 0.0)
    return [6e4 - np.sqrt(2 * stiffness * energy + 2 * stop * left)]


HELD_OUT = {
    "shaft": DesignCase(
        "d^2 / 1000 + 0.02 * fillet",
        {"d": (20.0, 60.0), "fillet": (1.0, 8.0)},
        lambda d, r: [
            ot.Normal(d, 0.15),
            ot.Normal(r, 0.08),
            lognormal(4e5, 0.15),
            ot.WeibullMin(3e5, 5.0),
            lognormal(320.0, 0.08),
        ],
        _shaft,
        [1e-7, 1e-3],
        (38.7574, 4.49901),
    ),
    "two modes in one output": DesignCase(
        "a + 1.5 * b",
        {"a": (2.0, 9.0), "b": (2.0, 9.0)},
        lambda a, b: [ot.Dirac(a), ot.Dirac(b), ot.Normal(), ot.Normal(), ot.Normal()],
        lambda a, b, u, v, w: [
            np.minimum(a + 0.2 * b - 2 - u - 0.1 * v**2, b - 0.5 + 0.8 * v + 0.6 * w)
        ],
        [1e-4],
        (5.21854, 4.36407),
    ),
    "frame, as a system": DesignCase(
        "8 * beam + 10 * column",
        {"beam": (80.0, 300.0), "column": (80.0, 300.0)},
        lambda b, c: [
            lognormal(b, 0.08),
            lognormal(c, 0.08),
            lognormal(c, 0.08),
            gumbel(30.0, 0.25),
            ot.Normal(60.0, 8.0),
        ],
        lambda b, c1, c2, h, v: [
            2 * c1 + 2 * c2 - 5 * h,
            2 * b + c1 + c2 - 5 * v,
            2 * b + c1 + 3 * c2 - 5 * h - 4 * v,
        ],
        [1e-5],
        (111.506, 139.145),
        unions=[[0, 1, 2]],
        cheap="column - 0.8 * beam",
    ),
    "footing": DesignCase(
        "width^2 * (1 + 0.8 * depth) + 1.5 * depth^2",
        {"width": (1.0, 4.0), "depth": (0.5, 3.0)},
        lambda b, d: [
            ot.Dirac(b),
            ot.Dirac(d),
            lognormal(32.0, 0.06),
            ot.Normal(19.0, 1.0),
            lognormal(800.0, 0.1),
            gumbel(140.0, 0.25),
        ],
        _footing,
        [1e-5, 1e-4],
        (1.9827, 1.34931),
    ),
    "corroding pipe": DesignCase(
        "wall + 2.2 * coating",
        {"wall": (6.0, 25.0), "coating": (0.2, 4.0)},
        lambda t, c: [
            lognormal(t, 0.03),
            ot.Dirac(c),
            lognormal(0.15, 0.35),
            gumbel(8.0, 0.08),
            lognormal(450.0, 0.06),
        ],
        lambda t, c, rate, pressure, strength: [
            strength * (t - 30 * rate * np.exp(-0.6 * c)) / 280 - pressure
        ],
        [1e-6],
        (11.6019, 2.21673),
    ),
    "lap joint": DesignCase(
        "overlap + 25 * glue",
        {"overlap": (15.0, 90.0), "glue": (0.1, 1.5)},
        lambda n, h: [
            ot.Normal(n, 0.5),
            lognormal(h, 0.1),
            lognormal(800.0, 0.15),
            gumbel(170.0, 0.12),
            ot.WeibullMin(20.0, 4.0, 22.0),
        ],
        _lap_joint,
        [1e-4, 1e-3],
        (35.989, 0.303667),
    ),
    "filter": DesignCase(
        "1 + 0.004 / resistor + 0.02 / capacitor",
        {"ohms": (9.0, 11.0), "resistor": (0.002, 0.04), "capacitor": (0.005, 0.06)},
        lambda r, s, t: [ot.Normal(r, r * s), lognormal(10.0, t), ot.Uniform(-30.0, 60.0)],
        _filter,
        [1e-4],
        (9.88701, 0.0105444, 0.01814),
        unions=[[0, 1]],
    ),
    "flywheel": DesignCase(
        "100 * radius^2 * width + 2 * width",
        {"radius": (0.15, 0.5), "width": (0.03, 0.3)},
        lambda r, w: [
            ot.Dirac(r),
            ot.Dirac(w),
            ot.Normal(800.0, 20.0),
            ot.Normal(7850.0, 60.0),
            lognormal(5e8, 0.08),
        ],
        _flywheel,
        [1e-2, 1e-7],
        (0.370829, 0.0302567),
    ),
    "buffer with a stop": DesignCase(
        "stiffness / 2e5 + 8 * stroke",
        {"stiffness": (3e4, 6e5), "stroke": (0.05, 0.5)},
        lambda k, s: [
            lognormal(k, 0.05),
            ot.Dirac(s),
            ot.Normal(1500.0, 120.0),
            lognormal(1.5, 0.12),
            lognormal(3e6, 0.1),
        ],
        _buffer,
        [1e-4],
        (164440.0, 0.218131),
    ),
}
