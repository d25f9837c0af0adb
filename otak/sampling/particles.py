"""Particles that walk down to the failure domain of a cheap function."""

from collections.abc import Callable

import numpy as np

from otak._types import Array

_KEPT = 0.15  # of the particles, at each level: about that of subset simulation
SMALLEST_PROBABILITY = 1e-17  # the descent gives up there, at 8.5 standard deviations


def descend_particles(
    margin: Callable[[Array], Array],
    dimension: int,
    rng: np.random.Generator,
    size: int = 1000,
    moves: int = 4,
    floor: float = 0.0,
    rarest: float = SMALLEST_PROBABILITY,
) -> tuple[Array, float, bool]:
    """Subset simulation (Au and Beck, 2001) with Crank-Nicolson moves.

    Returns standard normal points given ``margin <= level``, a rough probability of that set, and
    whether the level came down to `floor`. A plateau keeps it above, and so does a probability
    under the `rarest`.
    """
    u = rng.standard_normal((size, dimension))
    values, probability, step = margin(u), 1.0, 0.6
    while True:
        level = max(float(np.quantile(values, _KEPT, method="lower")), floor)
        inside = np.flatnonzero(values <= level)
        if level > floor and len(inside) > size / 2:  # a plateau: go on with what lies under it
            inside = np.flatnonzero(values < level)
            if not len(inside):
                return u, probability, False
            level = max(float(values[inside].max()), floor)
        probability *= len(inside) / size
        rows = np.resize(rng.permutation(inside), size)
        u, values = u[rows], values[rows]
        for _ in range(moves):
            steps = np.minimum(step * np.exp(0.5 * rng.standard_normal((size, 1))), 1.0)
            proposal = np.sqrt(1 - steps**2) * u + steps * rng.standard_normal(u.shape)
            proposed = margin(proposal)
            accept = proposed <= level
            u[accept], values[accept] = proposal[accept], proposed[accept]
            step = min(step * np.exp(accept.mean() - 0.4), 1.0)
        if level == floor or probability < rarest:
            return u, probability, level == floor
