"""Design problems, with their optima on the true model."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import openturns as ot

import otak
from otak._types import Array
from otak.problem.space import StandardSpace
from otak.sampling.clusters import ClusterMixture
from otak.sampling.particles import descend_particles

_SAMPLE, _PARTICLES = 200_000, 3000


@dataclass(frozen=True)
class DesignCase:
    """`margins` takes the columns of the inputs, and returns those that fail at 0 and below.

    Each constraint is the union of the margins that `unions` lists, by default one each. `optimum`
    is the best design on the true model.
    """

    cost: str
    bounds: dict[str, tuple[float, float]]
    marginals: Callable[..., Sequence[ot.Distribution]]
    margins: Callable[..., Sequence[Array]]
    targets: Sequence[float]
    optimum: Sequence[float]
    unions: Sequence[Sequence[int]] = ()
    integers: Sequence[int] = ()
    cheap: str = ""

    def problem(self) -> ot.OptimizationProblem:
        problem = ot.OptimizationProblem(ot.SymbolicFunction([*self.bounds], [self.cost]))
        problem.setBounds(ot.Interval(*np.transpose([*self.bounds.values()]).tolist()))
        kinds = ot.OptimizationProblemImplementation
        problem.setVariablesType(
            [
                kinds.INTEGER if i in self.integers else kinds.CONTINUOUS
                for i in range(len(self.bounds))
            ]
        )
        if self.cheap:
            problem.setInequalityConstraint(ot.SymbolicFunction([*self.bounds], [self.cheap]))
        return problem

    def inputs_at(self, design: Iterable[float]) -> ot.Distribution:
        return ot.JointDistribution(list(self.marginals(*design)))

    def members(self, index: int) -> Sequence[int]:
        return self.unions[index] if self.unions else [index]

    def events(self, design: Sequence[float]) -> tuple[ot.Function, list[ot.RandomVector]]:
        """The one model, and the event of each constraint at `design`."""
        law = self.inputs_at(design)
        count = len(self.margins(*np.array([law.getMean()]).T))
        model = ot.PythonFunction(
            law.getDimension(),
            count,
            func_sample=lambda x: np.transpose(self.margins(*np.array(x).T)),
        )
        model.setOutputDescription([f"g{i}" for i in range(count)])
        inputs = ot.RandomVector(law)
        outputs = [ot.CompositeRandomVector(model.getMarginal(i), inputs) for i in range(count)]
        each = [ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0) for output in outputs]
        unions = [[each[i] for i in self.members(j)] for j in range(len(self.targets))]
        return model, [ot.UnionEvent(own) if len(own) > 1 else own[0] for own in unions]

    def algorithm(self) -> Any:
        algorithm = otak.AdaptiveDesign(self.problem(), self.inputs_at)
        model, events = self.events(self.optimum)
        for event, target in zip(events, self.targets, strict=True):
            algorithm.addConstraint(event, target)
        algorithm.setSharedModel(model)
        return algorithm

    def standard_margins(self, index: int, space: StandardSpace) -> list[Callable[[Array], Array]]:
        """Those of one constraint, as functions of the standard points."""

        def margin(member: int, u: Array) -> Array:
            return self.margins(*space.to_physical(u).T)[member]

        return [partial(margin, member) for member in self.members(index)]

    def probabilities(self, design: Sequence[float], size: int = _SAMPLE) -> Array:
        """On the true model, by importance sampling: to about 0.6 % with the usual `size`."""
        space, found = StandardSpace(self.inputs_at(design)), []
        for index in range(len(self.targets)):
            rng = np.random.default_rng(index)
            each = self.standard_margins(index, space)
            particles = [descend_particles(m, space.dimension, rng, _PARTICLES)[0] for m in each]
            kinds = np.repeat(range(len(each)), _PARTICLES)
            sample = ClusterMixture(np.vstack(particles), space.dimension, kinds).draw(size, rng)
            found.append(sample.weights @ (np.min([m(sample.u) for m in each], axis=0) <= 0))
        return np.array(found)


def _log(mean: float, variation: float) -> ot.Distribution:
    spread = float(np.sqrt(np.log1p(variation**2)))
    return ot.LogNormal(np.log(mean) - spread**2 / 2, spread)


def _gumbel(mean: float, variation: float) -> ot.Distribution:
    scale = mean * variation * np.sqrt(6) / np.pi
    return ot.Gumbel(scale, mean - np.euler_gamma * scale)


def _truss(chords: Array, diagonals: Array, e1: Array, e2: Array, *loads: Array) -> list[Array]:
    along, across = (np.dot(w, loads) for w in ([36, 100, 140, 140, 100, 36], [1, 3, 5, 5, 3, 1]))
    return [0.12 - along / (e1 * chords) - np.sqrt(8) * across / (e2 * diagonals)]


def _mast(
    radius: Array, wall: Array, wind: Array, weight: Array, strength: Array, modulus: Array
) -> list[Array]:
    area, inertia = 2 * np.pi * radius * wall, np.pi * radius**3 * wall
    stress = weight / area + 6.0 * (push := wind * (0.5 + 4 * radius)) * radius / inertia
    return [
        strength - stress,
        0.09 - 72 * push / (modulus * inertia),
        0.05 * modulus * wall / radius - stress,
    ]


def _mount(stiffness: Array, mass: Array, speed: Array, damping: Array) -> list[Array]:
    ratio = speed / np.sqrt(stiffness / mass)
    return [3.0 - 1 / np.hypot(1 - ratio**2, 2 * damping * ratio)]


def _shaft(d: Array, fillet: Array, moment: Array, torque: Array, limit: Array) -> list[Array]:
    notch = 1 + 0.3 * np.sqrt(d / fillet)
    return [
        limit - np.hypot(32 * notch * moment, 28 * torque) / (np.pi * d**3),
        0.2 * d - fillet - 0.002 * d**2,
    ]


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
            _log(a, 0.1),
            _log(b, 0.1),
            *[_log(2.1e11, 0.1)] * 2,
            *[_gumbel(5e4, 0.15)] * 6,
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
        lambda k, z: [_log(k, 0.04), _log(1.0, 0.03), ot.Normal(10.0, 0.25), ot.Dirac(z)],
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
            _gumbel(3e3, 0.2),
            ot.Normal(4e4, 4e3),
            _log(3.5e8, 0.07),
            _log(2.1e11, 0.04),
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
            _gumbel(4e3, 0.2),
            _log(3e8, 0.07),
            _log(2.1e11, 0.03),
        ],
        _floor,
        [1e-5, 2e-2],
        (7.0, 4.31144),
        integers=[0],
    ),
}
"""These served to develop the method."""

HELD_OUT = {
    "shaft": DesignCase(
        "d^2 / 1000 + 0.02 * fillet",
        {"d": (20.0, 60.0), "fillet": (1.0, 8.0)},
        lambda d, r: [
            ot.Normal(d, 0.15),
            ot.Normal(r, 0.08),
            _log(4e5, 0.15),
            ot.WeibullMin(3e5, 5.0),
            _log(320.0, 0.08),
        ],
        _shaft,
        [1e-7, 1e-3],
        (38.7574, 4.49901),
    ),
    "heat sink": DesignCase(
        "fins * height * 0.04 + 0.3 * flow^2",
        {"fins": (6, 30), "height": (1.0, 6.0), "flow": (0.5, 4.0)},
        lambda n, h, v: [
            ot.Dirac(n),
            ot.Dirac(h),
            _log(v, 0.1),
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
            _log(b, 0.08),
            _log(c, 0.08),
            _log(c, 0.08),
            _gumbel(30.0, 0.25),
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
    "bolts": DesignCase(
        "count * (1 + (0.5 + size / 4)^3) + 1.7 * plate",
        {"count": (2, 12), "size": (0, 7), "plate": (4, 20)},
        lambda n, i, t: [
            ot.Dirac(n),
            ot.Dirac(8 + 2 * i),
            ot.Dirac(t),
            _gumbel(1e5, 0.15),
            _log(480.0, 0.06),
            _log(400.0, 0.08),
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
        lambda *s: [*map(ot.Dirac, s), _gumbel(1.0, 0.2), _log(1.0, 0.08), _log(3.2, 0.1)],
        _tower,
        [1e-3, 1e-5, 1e-5, 1e-5],
        (3.18863, 3.04597, 2.87946, 2.6796, 2.42331, 2.03619),
    ),
}
"""These served no tuning of calls or accuracy."""
