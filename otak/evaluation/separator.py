"""A surface between two sets of points, and how far it could move."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

from otak._storable import Storable
from otak._types import Array

_CURVED_UP_TO = 6  # inputs


def _terms(u: Array, curved: bool) -> Array:
    first, second = np.triu_indices(u.shape[1] if curved else 0)
    return np.column_stack([np.ones(len(u)), u / 3, u[:, first] * u[:, second] / 30])


@dataclass(frozen=True)
class Separator(Storable):
    """A plane or a quadric between the sides, and the spread of all those that would do."""

    curved: bool
    centre: Array
    root: Array

    @classmethod
    def between(cls, u: Array, sides: Array) -> "Separator | None":
        """The analytic centre of the surfaces that separate the sides, with Dikin's ellipsoid."""
        for curved in (False, True)[: 1 + (u.shape[1] <= _CURVED_UP_TO)]:
            rows = _terms(u, curved) * sides[:, None]
            size, count = rows.shape
            found = linprog(
                np.append(np.zeros(count), -1.0),
                np.column_stack([-rows, np.ones(size)]),
                np.zeros(size),
                bounds=(-1, 1),
            )
            if found.x is None or np.min(rows @ found.x[:-1]) < 1e-7:
                continue
            centre = found.x[:-1] / np.linalg.norm(found.x[:-1])
            for _ in range(200):  # damped Newton steps on the logarithmic barrier
                scaled = rows / (rows @ centre)[:, None]
                hessian = scaled.T @ scaled + size * np.eye(count)
                gradient = size * centre - scaled.sum(axis=0)
                step = np.linalg.solve(hessian, gradient)
                decrement = np.sqrt(max(step @ gradient, 0.0))
                centre = centre - step / (1 + decrement)
                if decrement < 1e-3:
                    break
            values, vectors = np.linalg.eigh(hessian)
            root = vectors / np.sqrt(np.maximum(values, size))
            # Stretching the coefficients does not move the surface.
            return cls(curved, centre, root - np.outer(centre, centre @ root) / (centre @ centre))
        return None

    def with_side(self, u: Array) -> Array:
        return np.column_stack([u, np.where(_terms(u, self.curved) @ self.centre > 0, 1.0, -1.0)])

    def score(self, u: Array) -> Array:
        """How far each point is on the upper side, in standard deviations of the surface."""
        terms = _terms(u, self.curved)
        return terms @ self.centre / (np.linalg.norm(terms @ self.root, axis=1) + 1e-300)
