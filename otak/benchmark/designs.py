"""The design problems that served to develop the method, with their true optima."""

import numpy as np
import openturns as ot

from otak._types import Array
from otak.benchmark.design_case import DesignCase, gumbel
from otak.usecases.case import lognormal


def _truss(chords: Array, diagonals: Array, e1: Array, e2: Array, *loads: Array) -> list[Array]:
    along, across = (np.dot(w, loads) for w in ([36, 100, 140, 140, 100, 36], [1, 3, 5, 5, 3, 1]))
    return [0.12 - along / (e1 * chords) - np.sqrt(8) * across / (e2 * diagonals)]


def _mast(
    radius: Array, wall: Array, wind: Array, weight: Array, strength: Array, modulus: Array
) -> list[Array]:
    area, inertia = 2 * np.pi * radius * wall, np.pi * radius**3 * wall
    push = wind * (0.5 + 4 * radius)
    stress = weight / area + 6.0 * push * radius / inertia
    return [
        strength - stress,
        0.09 - 72 * push / (modulus * inertia),
        0.05 * modulus * wall / radius - stress,
    ]


def _mount(stiffness: Array, mass: Array, speed: Array, damping: Array) -> list[Array]:
    ratio = speed / np.sqrt(stiffness / mass)
    return [3.0 - 1 / np.hypot(1 - ratio**2, 2 * damping * ratio)]


def _floor(
    area: Array,
    modulus: Array,
    inertia: Array,
    spacing: Array,
    load: Array,
    strength: Array,
    e: Array,
) -> list[Array]:
    line = load * spacing + 78e3 * area
    return [strength - line * 36 / 8 / modulus, 0.024 - 5 * line * 6**4 / (384 * e * inertia)]


def _section(index: float) -> list[ot.Distribution]:
    depth = 0.14 + 0.02 * index + 0.0012 * index**2
    return [ot.Dirac(v) for v in (0.045 * depth**1.7, 0.013 * depth**2.65, 0.0065 * depth**3.65)]


def _tower(*columns: Array) -> list[Array]:
    sizes, (wind, modulus, strength) = np.array(columns[:-3]), columns[-3:]
    shears = np.arange(len(sizes), 0, -1)[:, None] * wind
    drifts = shears / (modulus * sizes**2)
    return [0.9 * len(sizes) - drifts.sum(axis=0), *(strength - shears / sizes**1.5)[::2]]


TUNING = {
    "truss": DesignCase(
        "44 * chords + 34 * diagonals",
        {"chords": (1e-3, 5e-3), "diagonals": (3e-4, 3e-3)},
        lambda a, b: [
            lognormal(a, 0.1),
            lognormal(b, 0.1),
            *[lognormal(2.1e11, 0.1)] * 2,
            *[gumbel(5e4, 0.15)] * 6,
        ],
        _truss,
        [1e-4],
        (2.41626e-3, 7.20408e-4),
    ),
    "priced tolerances": DesignCase(
        "2 + 0.02 / pin + 0.05 / bore + 8 * gap",
        {"pin": (0.004, 0.05), "bore": (0.004, 0.05), "gap": (0.02, 0.4)},
        lambda s, t, gap: [ot.Normal(20.0, s), ot.Normal(20.0 + gap, t), ot.Normal(40.0, 12.0)],
        lambda pin, bore, heat: [
            bore - pin * (1 + 2e-5 * heat),
            0.34 - (bore - pin) * (1 + heat / 400),
        ],
        [1e-5, 1e-3],
        (0.02331, 0.0316844, 0.185004),
    ),
    "two regions": DesignCase(
        "1 + (log(stiffness / 115))^2 + 0.5 / damping^0.3",
        {"stiffness": (10.0, 400.0), "damping": (0.02, 0.1)},
        lambda k, z: [lognormal(k, 0.04), lognormal(1.0, 0.03), ot.Normal(10.0, 0.25), ot.Dirac(z)],
        _mount,
        [1e-3],
        (174.124, 0.1),
    ),
    "mast": DesignCase(
        "1000 * radius * wall",
        {"radius": (0.05, 0.3), "wall": (1e-3, 0.01)},
        lambda r, t: [
            ot.Dirac(r),
            ot.Dirac(t),
            gumbel(3e3, 0.2),
            ot.Normal(4e4, 4e3),
            lognormal(3.5e8, 0.07),
            lognormal(2.1e11, 0.04),
        ],
        _mast,
        [1e-6, 1e-2, 1e-6],
        (0.118428, 0.00381929),
    ),
    "at a bound": DesignCase(
        "3 * a + b + 2 * c",
        {"a": (1.0, 4.0), "b": (1.0, 2.5), "c": (0.5, 4.0)},
        lambda a, b, c: [
            ot.Normal(a, 0.1),
            ot.Normal(b, 0.1),
            ot.Dirac(c),
            ot.Normal(),
            ot.Uniform(-1.0, 1.0),
        ],
        lambda a, b, c, u, v: [
            a + 1.2 * b + np.sqrt(c) * 3 - 8 - 0.4 * u - 0.05 * u**2 - 0.5 * v * b / c
        ],
        [1e-8],
        (2.97407, 2.5, 4.0),
    ),
    "catalogue": DesignCase(
        "(351 * (0.14 + 0.02 * section + 0.0012 * section^2)^1.7 + 10) / spacing + 1.5 * spacing",
        {"section": (0, 11), "spacing": (1.0, 4.5)},
        lambda i, s: [
            *_section(i),
            ot.Dirac(s),
            gumbel(4e3, 0.2),
            lognormal(3e8, 0.07),
            lognormal(2.1e11, 0.03),
        ],
        _floor,
        [1e-5, 2e-2],
        (7.0, 4.31144),
        integers=[0],
    ),
    "heat sink": DesignCase(
        "fins * height * 0.04 + 0.3 * flow^2",
        {"fins": (6, 30), "height": (1.0, 6.0), "flow": (0.5, 4.0)},
        lambda n, h, v: [
            ot.Dirac(n),
            ot.Dirac(h),
            lognormal(v, 0.1),
            ot.Normal(60.0, 5.0),
            ot.Beta(2.0, 3.0, 15.0, 45.0),
        ],
        lambda n, h, v, power, air: [
            95 - air - power * (0.15 + 14 / (n * np.tanh(h / 3) * 3 * v**0.6 * (1 - n / 45)))
        ],
        [1e-4],
        (13.0, 2.6898, 1.5091),
        integers=[0],
    ),
    "bolts": DesignCase(
        "count * (1 + (0.5 + size / 4)^3) + 1.7 * plate",
        {"count": (2, 12), "size": (0, 7), "plate": (4, 20)},
        lambda n, i, t: [
            ot.Dirac(n),
            ot.Dirac(8 + 2 * i),
            ot.Dirac(t),
            gumbel(1e5, 0.15),
            lognormal(480.0, 0.06),
            lognormal(400.0, 0.08),
        ],
        lambda n, d, t, force, shear, bearing: [
            shear * 0.6 * d**2 * n**0.9 - force,
            1.8 * bearing * d * t * n**0.9 - 1.5 * force,
        ],
        [1e-6, 1e-5],
        (12.0, 1.0, 6.0),
        integers=[0, 1, 2],
    ),
    "tower": DesignCase(
        " + ".join(f"s{i}^2" for i in range(6)),
        {f"s{i}": (1.0, 6.0) for i in range(6)},
        lambda *s: [*map(ot.Dirac, s), gumbel(1.0, 0.2), lognormal(1.0, 0.08), lognormal(3.2, 0.1)],
        _tower,
        [1e-3, 1e-5, 1e-5, 1e-5],
        (3.18863, 3.04597, 2.87946, 2.6796, 2.42331, 2.03619),
    ),
}
