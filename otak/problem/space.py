"""The map between the physical inputs and independent standard normal variables."""

import numpy as np
import openturns as ot
from scipy.linalg import solve_triangular
from scipy.special import ndtr, ndtri

from otak._types import Array

# A probability held in a double cannot come closer to 1; general copulas only take those.
_COPULA_EDGE = 1e-15
_TINY = 1e-300


class _Continuous:
    """One continuous marginal, against a standard normal variable."""

    def __init__(self, marginal: ot.Distribution) -> None:
        self.marginal = marginal
        support = marginal.getRange()
        self.low, self.high = support.getLowerBound()[0], support.getUpperBound()[0]
        self.bounded = (support.getFiniteLowerBound()[0], support.getFiniteUpperBound()[0])
        self.family = marginal.getImplementation().getClassName()
        self.parameter = list(marginal.getParameter()) if "Normal" in self.family else []

    def to_physical(self, z: Array) -> Array:
        # OpenTURNS's quantiles stick at its numerical range, 7.65 standard deviations out.
        if self.family == "Normal":
            return self.parameter[0] + self.parameter[1] * z
        if self.family == "LogNormal":
            return self.parameter[2] + np.exp(self.parameter[0] + self.parameter[1] * z)
        x = np.empty(len(z))
        for upper in (False, True):
            side = (z > 0) == upper
            if side.any():
                tail = ot.Point(np.maximum(ndtr(-np.abs(z[side])), _TINY))
                x[side] = np.ravel(self.marginal.computeQuantile(tail, upper))
        x = np.where(np.isfinite(x), x, np.where(z > 0, self.high, self.low))
        low = np.nextafter(self.low, self.high) if self.bounded[0] else -np.inf
        high = np.nextafter(self.high, self.low) if self.bounded[1] else np.inf
        return np.clip(x, low, high)

    def to_standard(self, x: Array) -> Array:
        if self.family == "Normal":
            return (x - self.parameter[0]) / self.parameter[1]
        if self.family == "LogNormal":
            logarithm = np.log(np.where(x > self.parameter[2], x - self.parameter[2], np.nan))
            return (logarithm - self.parameter[0]) / self.parameter[1]
        sample = ot.Sample(x[:, None])
        below = np.ravel(self.marginal.computeCDF(sample))
        above = np.ravel(self.marginal.computeComplementaryCDF(sample))
        tail = np.minimum(below, above)
        z = ndtri(np.where(tail > 0, tail, _COPULA_EDGE)) * np.where(below < above, 1, -1)
        outside = (self.bounded[0] & (x < self.low)) | (self.bounded[1] & (x > self.high))
        return np.where(outside, np.nan, z)


class _Discrete:
    """One discrete marginal: an atom owns a slice of the normal line, and sits at its median."""

    def __init__(self, marginal: ot.Distribution) -> None:
        atoms = np.unique(np.ravel(marginal.getSupport()))
        mass = np.ravel(marginal.computePDF(ot.Sample(atoms[:, None])))
        self.atoms, mass = atoms[mass > 0], mass[mass > 0]
        below = np.cumsum(mass) - mass
        above = np.cumsum(mass[::-1])[::-1] - mass
        self.edges = self._normal(below + mass, above)[:-1]
        self.centres = self._normal(below + mass / 2, above + mass / 2)

    @staticmethod
    def _normal(below: Array, above: Array) -> Array:
        return ndtri(np.minimum(below, above)) * np.where(below < above, 1, -1)

    def to_physical(self, z: Array) -> Array:
        return self.atoms[np.searchsorted(self.edges, z)]

    def to_standard(self, x: Array) -> Array:
        nearest = np.searchsorted((self.atoms[1:] + self.atoms[:-1]) / 2, x)
        on_atom = np.isclose(x, self.atoms[nearest], rtol=1e-5, atol=0.0)
        return np.where(on_atom, self.centres[nearest], np.nan)


class StandardSpace:
    """Rosenblatt's transform of a distribution, without its constant inputs.

    OpenTURNS's own transform is not used: it leads to a Student space for Student copulas,
    and loses the tails that rare events live in.
    """

    def __init__(self, distribution: ot.Distribution) -> None:
        self.distribution = ot.Distribution(distribution)
        self.physical_dimension: int = distribution.getDimension()
        self.constants = np.full(self.physical_dimension, np.nan)
        self._marginals: list[_Continuous | _Discrete] = []
        for i in range(self.physical_dimension):
            marginal = distribution.getMarginal(i)
            mapped = _Discrete(marginal) if marginal.isDiscrete() else _Continuous(marginal)
            if isinstance(mapped, _Discrete) and len(mapped.atoms) == 1:
                self.constants[i] = mapped.atoms[0]
            else:
                self._marginals.append(mapped)
        self.random = np.flatnonzero(np.isnan(self.constants))
        self.dimension = len(self.random)
        if self.dimension == 0:
            raise ValueError("Every input of the event is constant: give one a distribution.")
        self.has_atoms = any(isinstance(m, _Discrete) for m in self._marginals)
        self._cholesky: Array | None = None
        self._joint: ot.Distribution | None = None
        self._read_dependence()

    def _read_dependence(self) -> None:
        joint = self.distribution
        if self.dimension < self.physical_dimension:
            joint = joint.getMarginal(self.random.tolist())
        if self.dimension == 1 or joint.hasIndependentCopula():
            return
        copula = joint.getCopula()
        family = copula.getImplementation().getClassName()
        if family == "NormalCopula":
            self._cholesky = np.linalg.cholesky(np.array(copula.getShapeMatrix()))
        else:
            # A copula that is only defined through its distribution is far slower than it.
            self._joint = joint if family == "SklarCopula" else copula

    def to_physical(self, u: Array) -> Array:
        """Physical points, finite and inside the support, of shape (n, physical_dimension)."""
        z = self.correlated(u)
        if self._joint is not None:
            levels = np.clip(ndtr(u), _COPULA_EDGE, 1 - _COPULA_EDGE)
            v = np.array([self._joint.computeSequentialConditionalQuantile(p) for p in levels])
            v = v.reshape(u.shape)
            if self._joint.isCopula():
                z = ndtri(np.clip(np.where(np.isnan(v), levels, v), _COPULA_EDGE, 1 - _COPULA_EDGE))
            else:
                z = np.nan_to_num(self._marginal_scores(v))
        x = np.tile(self.constants, (len(u), 1))
        x[:, self.random] = self.marginal_values(z)
        return x

    @property
    def has_normal_copula(self) -> bool:
        return self._joint is None

    def correlated(self, u: Array) -> Array:
        """Under a normal copula, the normal scores of the marginals."""
        return u if self._cholesky is None else u @ self._cholesky.T

    def marginal_values(self, z: Array) -> Array:
        """The inputs that are not constant, from their normal scores."""
        return np.column_stack(
            [m.to_physical(values) for m, values in zip(self._marginals, z.T, strict=True)]
        )

    def to_standard(self, x: Array) -> Array:
        """Standard points; a row of NaN for a point that the distribution cannot take."""
        if len(x) == 0:
            return np.empty((0, self.dimension))
        z = self._marginal_scores(x[:, self.random])
        moved = ~np.isclose(x, self.constants, rtol=1e-5, atol=0.0) & ~np.isnan(self.constants)
        inside = ~(moved.any(axis=1) | np.isnan(z).any(axis=1))
        u = np.full(z.shape, np.nan)
        u[inside] = z[inside]
        if self._cholesky is not None:
            u[inside] = solve_triangular(self._cholesky, z[inside].T, lower=True).T
        elif self._joint is not None and inside.any():
            v = x[inside][:, self.random]
            if self._joint.isCopula():
                v = np.clip(ndtr(z[inside]), _COPULA_EDGE, 1 - _COPULA_EDGE)
            levels = np.array([self._joint.computeSequentialConditionalCDF(p) for p in v])
            u[inside] = ndtri(np.clip(levels, _COPULA_EDGE, 1 - _COPULA_EDGE))
        return u

    def _marginal_scores(self, x: Array) -> Array:
        return np.column_stack(
            [m.to_standard(values) for m, values in zip(self._marginals, x.T, strict=True)]
        )

    def snap(self, u: Array) -> Array:
        """One standard point for all those that share a physical point.

        With discrete inputs the model is a staircase in `u`, but smooth over these points.
        """
        if not self.has_atoms:
            return u
        if self._joint is not None:
            return self.to_standard(self.to_physical(u))
        z = np.array(self.correlated(u))
        for i, marginal in enumerate(self._marginals):
            if isinstance(marginal, _Discrete):
                z[:, i] = marginal.centres[np.searchsorted(marginal.edges, z[:, i])]
        if self._cholesky is None:
            return z
        return solve_triangular(self._cholesky, z.T, lower=True).T
