"""The user's choice of Kriging, and its fit."""

import contextlib
import copy
from collections.abc import Callable

import numpy as np
import openturns as ot

from otak import _checks
from otak._callbacks import quiet_openturns
from otak._geometry import remoteness
from otak._types import Array
from otak.evaluation.dataset import Dataset
from otak.surrogates.compiled import MATERN_52
from otak.surrogates.gp import bridge
from otak.surrogates.gp.kernels import Kernel, RadialKernel, constant_trend
from otak.surrogates.gp.likelihood import fit_scales
from otak.surrogates.gp.process import JITTER, GaussianProcess
from otak.surrogates.posterior import Learner, contradictions

_FITTERS = ("otak", "GaussianProcessFitter", "KrigingAlgorithm")
_PRIOR_SPREAD = 2.0  # of the logarithms of the scales
_FRESH_SCALES = (0.5, 3.0)  # over the root of the dimension: a rough start and a smooth one
_MOST_HALVINGS = 3  # of the scales: each divides the effect of the jitter by five or more
_RESTART_GROWTH = 1.15  # of the design, between two searches from those
_OPENTURNS_NUGGET = 1e-10  # its fitters fail on near-duplicate points with less


class Kriging:
    """The Gaussian process that stands in for the model.

    It lives in the standard space, which has one variable for each input that is not constant.

    Parameters
    ----------
    covarianceModel : :class:`openturns.CovarianceModel`, optional
        Default: anisotropic Matern 5/2. ``MaternModel`` with smoothness 3/2 or 5/2 and
        ``SquaredExponential`` are fitted and evaluated by compiled code, and may be given in
        dimension 1 for any number of inputs. Any other model goes through OpenTURNS. The scales
        are the start of the search; the nugget factor is kept.
    basis : :class:`openturns.Basis`, optional
        The trend. Default: a constant.

    Examples
    --------
    >>> import openturns as ot
    >>> import otak
    >>> kriging = otak.Kriging(ot.SquaredExponential(2), ot.LinearBasisFactory(2).build())
    >>> kriging.setFitter("GaussianProcessFitter")
    """

    def __init__(
        self, covarianceModel: ot.CovarianceModel | None = None, basis: ot.Basis | None = None
    ) -> None:
        if covarianceModel is None:
            covarianceModel = ot.MaternModel([3.0], MATERN_52)
        if not isinstance(covarianceModel, ot.CovarianceModel | ot.CovarianceModelImplementation):
            raise TypeError(
                f"covarianceModel must be an ot.CovarianceModel, got {covarianceModel!r}."
            )
        if covarianceModel.getOutputDimension() != 1:
            raise ValueError("covarianceModel must have one output: a Kriging learns one margin.")
        if basis is not None and not isinstance(basis, ot.Basis):
            raise TypeError(
                f"basis must be an ot.Basis, such as ot.LinearBasisFactory(d).build(), got "
                f"{type(basis).__name__}."
            )
        self._model = ot.CovarianceModel(covarianceModel)
        self._basis = None if basis is None else ot.Basis(basis)
        self._fitter = "otak"

    def getCovarianceModel(self) -> ot.CovarianceModel:
        """Return the covariance model, before any fit."""
        return ot.CovarianceModel(self._model)

    def getBasis(self) -> ot.Basis | None:
        """Return the basis of the trend, or None for the default constant."""
        return self._basis

    def setFitter(self, fitter: str) -> None:
        """Choose what searches for the covariance parameters.

        Parameters
        ----------
        fitter : {"otak", "GaussianProcessFitter", "KrigingAlgorithm"}
            The default, ``"otak"``, hands models without a compiled kernel to
            ``ot.GaussianProcessFitter``.
        """
        self._fitter = _checks.choice("fitter", fitter, _FITTERS)

    def getFitter(self) -> str:
        """Return the name of what searches for the covariance parameters."""
        return self._fitter

    def __repr__(self) -> str:
        return f"Kriging({self._model}, fitter={self._fitter!r})"


class KrigingLearner(Learner[GaussianProcess]):
    """Fits a `Kriging` to a growing design, each time from the last parameters.

    Without `prior`, the scales are those of the likelihood alone. A fitter of OpenTURNS that fails
    is reported in `notes`.
    """

    def __init__(
        self,
        kriging: Kriging,
        dimension: int,
        features: Callable[[Array], Array] | None = None,
        prior: bool = True,
        notes: dict[str, str] | None = None,
    ) -> None:
        model, basis = kriging.getCovarianceModel(), kriging.getBasis()
        self._smoothness = bridge.compiled_smoothness(model)
        self._nugget = max(model.getNuggetFactor(), JITTER)
        if self._smoothness is not None and model.getInputDimension() == 1:
            kernel = RadialKernel(self._smoothness, np.full(dimension, model.getScale()[0]))
            model = bridge.to_model(kernel, 1.0, self._nugget)
        widths = {"covarianceModel": model.getInputDimension()}
        if basis is not None and basis.getSize():
            widths["basis"] = basis.build(0).getInputDimension()
        for name, width in widths.items():
            if width != dimension:
                raise ValueError(
                    f"The Kriging's {name} has {width} input(s), but the event has {dimension} "
                    f"that are not constant: build it in dimension {dimension}."
                )
        self._model, self._snap, self._fitter = model, features, kriging.getFitter()
        self._basis = ot.ConstantBasisFactory(dimension).build() if basis is None else basis
        self._trend = constant_trend if basis is None else bridge.OpenTURNSTrend(basis)
        self._scales = np.array(model.getScale())
        self._next_restart, self._spread = 0, _PRIOR_SPREAD if prior else np.inf
        self._notes, self._fits, self._failures = {} if notes is None else notes, 0, 0
        self.minimum_size: int = self._basis.getSize() + 1

    def update(
        self, data: Dataset, beta: float = np.inf, thorough: bool = False
    ) -> GaussianProcess:
        return self.fit(data.u, data.g, beta)

    def fit(
        self, u: Array, g: Array, beta: float = np.inf, longest: float = np.inf
    ) -> GaussianProcess:
        """The Kriging of the calls that are `near`. `longest` bounds the scales."""
        near = self.near(u, beta)
        u, g = u[near], g[near]
        if self._smoothness is None or self._fitter != "otak":
            return self._process(u, g, self._search_with_openturns(u, g))
        process = self._process(u, g, self._search(u, g, self._smoothness, longest))
        # At long scales the jitter acts as a noise, which the Kriging takes no account of.
        must_agree = np.isfinite(self._spread) and self._nugget == JITTER
        for halvings in range(1, _MOST_HALVINGS + 1):
            if not (must_agree and contradictions(process, u, g, np.inf).any()):
                break
            shorter = RadialKernel(self._smoothness, self._scales / 2**halvings)
            process = self._process(u, g, shorter)
        return process

    def _process(self, u: Array, g: Array, kernel: Kernel) -> GaussianProcess:
        return GaussianProcess(u, g, kernel, self._trend, self._nugget, features=self._snap)

    def near(self, u: Array, beta: float) -> Array:
        """Which standard points to fit: remote calls would spoil it, unless it needs them."""
        near = remoteness(u, beta) <= 1
        return near | (near.sum() <= self.minimum_size)

    def _search(self, u: Array, g: Array, smoothness: float, longest: float) -> Kernel:
        starts = [self._scales]
        if len(u) >= self._next_restart:
            # A warm start alone can stay in a local optimum that later points have outdated.
            starts += [np.full(u.shape[1], scale * np.sqrt(u.shape[1])) for scale in _FRESH_SCALES]
            self._next_restart = int(_RESTART_GROWTH * len(u)) + 1
        self._scales = fit_scales(
            u, g, smoothness, self._trend(u), self._nugget, starts, self._spread, longest
        )
        return RadialKernel(smoothness, self._scales)

    def _search_with_openturns(self, u: Array, g: Array) -> Kernel:
        if np.ptp(g) > 0 and len(u) >= self.minimum_size and np.ptp(u, axis=0).all():
            fitter = "GaussianProcessFitter" if self._fitter == "otak" else self._fitter
            start = copy.copy(self._model)
            start.setNuggetFactor(max(self._nugget, _OPENTURNS_NUGGET))
            self._fits += 1
            try:
                # KrigingAlgorithm logs its deprecation whenever it is built: once is enough.
                with quiet_openturns() if self._fits > 1 else contextlib.nullcontext():
                    self._model = bridge.fit_model(fitter, u, g / np.std(g), start, self._basis)
            except (RuntimeError, TypeError) as error:
                self._failures += 1
                self._notes["fitter"] = (
                    f"{fitter} failed in {self._failures} of its first {self._fits} fits, which "
                    f"kept earlier parameters: {str(error).strip()}"
                )
                if self._failures == 1:
                    ot.Log.Warn(f"otak: {self._notes['fitter']}")
        return bridge.to_kernel(self._model)
