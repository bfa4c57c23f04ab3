"""The estimators with Gaussian emissions."""

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.emissions.gaussian import Gaussian
from hmmvt.emissions.gaussian_mixture import GaussianMixture
from hmmvt.estimation.conjugate import NormalInverseWishart
from hmmvt.hmm.base import CHAIN_LETTERS, Estimator
from hmmvt.model import HMM
from hmmvt.parameters.domains import COVARIANCE, POSITIVE, as_parameter
from hmmvt.runtime.arguments import RandomState, check_choice, whole_number

_AXES = {"spherical": 0, "diag": 1, "full": 2, "tied": 2}  # of one Gaussian's covariance
COVARIANCE_TYPES = frozenset(_AXES)


def _symmetrised(covars: np.ndarray) -> np.ndarray:
    """Average matrices with their transposes, if hmmlearn would take them for symmetric."""
    if covars.ndim < 2 or covars.shape[-1] != covars.shape[-2]:
        return covars
    spreads = np.sqrt(np.abs(covars.diagonal(0, -2, -1)))
    allowed = 1e-8 + 1e-5 * spreads[..., None] * spreads[..., None, :]
    return (covars + covars.mT) / 2 if (np.abs(covars - covars.mT) <= allowed).all() else covars


class _Normal(Estimator):
    covariance_type: str
    min_covar: float
    means_: np.ndarray

    @property
    def _axes(self) -> int:
        check_choice("covariance_type", self.covariance_type, _AXES)
        return _AXES[self.covariance_type]

    def _needs_floors(self, prior: NormalInverseWishart) -> bool:
        added = prior.scatter if prior.scatter.ndim == 2 else prior.scatter.diagonal(0, 1, 2)
        return not (added > 0).all()

    def _first_values(self, X: np.ndarray, drawn: HMM | None) -> dict[str, np.ndarray]:
        values, margin = super()._first_values(X, drawn), self.min_covar * np.eye(X.shape[1])
        if drawn is not None:
            added = margin if self._axes == 2 else self.min_covar
            return values | {"covars": values["covars"] + added}
        # The caller's means say nothing about spread, so every Gaussian gets the data's.
        rough = self._guess(X, self.n_components).parameters
        whole = np.cov(X[~np.isnan(X).any(axis=1)].T) + margin
        # For "spherical", hmmlearn averages in the covariances too.
        overall = (whole.mean(), whole.diagonal(), whole)[self._axes]
        return values | rough | {"covars": np.full(rough["covars"].shape, overall)}

    def _n_emission_parameters(self, emission: Gaussian) -> int:
        d, entries = emission.n_features, emission.covars.size
        return emission.means.size + (entries // d * (d + 1) // 2 if self._axes == 2 else entries)


class GaussianHMM(_Normal):
    """A hidden Markov model with Gaussian emissions, and hmmlearn's interface.

    Parameters
    ----------
    n_components : int
        The number of states, K.
    covariance_type : {"diag", "spherical", "full", "tied"}
    min_covar : float
        Added to the variances that a fit starts from.
    startprob_prior, transmat_prior : float or array_like
        Dirichlet parameters, which broadcast to (K,) and (K, K). 1 is no prior.
    means_prior, means_weight : float or array_like
        Where the means are drawn to, and how many observations that is worth.
    covars_prior, covars_weight : float or array_like
        `covars_prior` is added to the sums of squares. What `covars_weight` has above 1 (above d,
        for "full" and "tied") is added to their divisor.
    algorithm : {"viterbi", "map"}
        How `predict` decodes.
    random_state : int, numpy.random.RandomState or numpy.random.Generator, optional
    n_iter : int
        The most steps.
    tol : float
        Stop once a step gains less than this, in the log-likelihood of all the data.
    verbose : bool
        Report each step on standard error.
    params, init_params : str
        What `fit` trains, and what it first overwrites: "s" is `startprob_`, "t" `transmat_`,
        "m" `means_` and "c" `covars_`.
    implementation : {"log", "scaling"}
        Either gives scaled sums, redone in log space wherever they would lose accuracy.
    method : {"em", "vt", "va1", "va2", "va2-joint", "mle"}
        The trainer, as in `hmmvt.fit`.

    Attributes
    ----------
    startprob_ : ndarray of shape (K,)
    transmat_ : ndarray of shape (K, K)
    means_ : ndarray of shape (K, d)
    n_features : int
    monitor_ : ConvergenceMonitor

    Examples
    --------
    >>> X = [[0.1], [-0.2], [0.0], [5.1], [4.8], [5.0]]
    >>> GaussianHMM(2, random_state=0).fit(X).predict(X)
    array([0, 0, 0, 1, 1, 1])
    """

    param_letters = CHAIN_LETTERS | {"m": ("means_", "means"), "c": ("_covars_", "covars")}
    _settings = ("covariance_type",)
    _covars_: np.ndarray

    def __init__(
        self,
        n_components: int = 1,
        covariance_type: str = "diag",
        min_covar: float = 1e-3,
        startprob_prior: ArrayLike = 1.0,
        transmat_prior: ArrayLike = 1.0,
        means_prior: ArrayLike = 0,
        means_weight: ArrayLike = 0,
        covars_prior: ArrayLike = 1e-2,
        covars_weight: ArrayLike = 1,
        algorithm: str = "viterbi",
        random_state: RandomState = None,
        n_iter: int = 10,
        tol: float = 1e-2,
        verbose: bool = False,
        params: str = "stmc",
        init_params: str = "stmc",
        implementation: str = "log",
        *,
        method: str = "em",
    ) -> None:
        self._configure(locals())

    @property
    def covars_(self) -> np.ndarray:
        """Each state's matrix, (K, d, d). Set it in the shape that `Gaussian` takes."""
        if "_covars_" not in vars(self):
            raise AttributeError("covars_ has been neither set nor fitted")
        covars = self._covars_
        if self.covariance_type == "full":
            return covars
        if self.covariance_type == "tied":
            return np.tile(covars, (self.n_components, 1, 1))
        d = np.shape(self.means_)[-1] if self.covariance_type == "spherical" else covars.shape[1]
        return covars.reshape(len(covars), -1, 1) * np.eye(d)

    @covars_.setter
    def covars_(self, value: object) -> None:
        covars, kind = as_parameter("covars_", value), self.covariance_type
        axes = self._axes + (kind != "tied")
        square = self._axes < 2 or covars.shape[-1:] == covars.shape[-2:-1]
        if not (square and (covars.ndim == axes or (kind, covars.ndim) == ("spherical", 2))):
            shapes = {"spherical": "(K,)", "diag": "(K, d)", "full": "(K, d, d)", "tied": "(d, d)"}
            raise ValueError(
                f"{kind!r} covars_ must be set in the shape {shapes[kind]}, not {covars.shape}"
            )
        covars = _symmetrised(covars) if self._axes == 2 else covars
        self._covars_ = (COVARIANCE if self._axes == 2 else POSITIVE).checked("covars_", covars)

    def _emission(self) -> Gaussian:
        covars = self._covars_
        if self.covariance_type == "spherical" and covars.ndim == 2:
            if (covars != covars[:, :1]).any():
                raise ValueError("'spherical' covars_ must have one variance for each state")
            covars = covars[:, 0]
        return Gaussian(self.means_, covars, self.covariance_type)

    def _guess(self, X: np.ndarray, n_states: int) -> Gaussian:
        return Gaussian.guess(X, n_states, self.covariance_type)

    def _emission_prior(self, emission: Gaussian) -> NormalInverseWishart:
        K, d = emission.means.shape
        correlated, n_rows = self._axes == 2, 1 if self.covariance_type == "tied" else K
        width = 1 if correlated else d
        weight = self._prior_array("covars_weight", (n_rows, width))
        return NormalInverseWishart(
            self._prior_array("means_prior", (K, d)),
            self._not_negative("means_weight", (K, width)),
            self._prior_array("covars_prior", (n_rows, d, d) if correlated else (K, d)),
            np.maximum(weight - (d if correlated else 1), 0),
        )


class GMMHMM(_Normal):
    """A hidden Markov model with a mixture of Gaussians in each state, and hmmlearn's interface.

    The other arguments and attributes are those of `GaussianHMM`; the letter "w" is `weights_`.

    Parameters
    ----------
    n_mix : int
        The number of Gaussians in each state, M.
    weights_prior : float or array_like
        Dirichlet parameters, which broadcast to (K, M).
    covars_prior, covars_weight : float or array_like, optional
        For "full" and "tied", an inverse Wishart prior's scale and degrees of freedom. Otherwise,
        an inverse gamma prior's shape and scale.

    Attributes
    ----------
    weights_ : ndarray of shape (K, M)
    means_ : ndarray of shape (K, M, d)
    covars_ : ndarray
        In the shape that `GaussianMixture` takes.
    """

    param_letters = CHAIN_LETTERS | {
        "m": ("means_", "means"),
        "c": ("covars_", "covars"),
        "w": ("weights_", "mixing"),
    }
    _settings = "covariance_type", "n_mix"
    n_mix: int
    covars_: np.ndarray
    weights_: np.ndarray

    def __init__(
        self,
        n_components: int = 1,
        n_mix: int = 1,
        min_covar: float = 1e-3,
        startprob_prior: ArrayLike = 1.0,
        transmat_prior: ArrayLike = 1.0,
        weights_prior: ArrayLike = 1.0,
        means_prior: ArrayLike = 0.0,
        means_weight: ArrayLike = 0.0,
        covars_prior: ArrayLike | None = None,
        covars_weight: ArrayLike | None = None,
        algorithm: str = "viterbi",
        covariance_type: str = "diag",
        random_state: RandomState = None,
        n_iter: int = 10,
        tol: float = 1e-2,
        verbose: bool = False,
        params: str = "stmcw",
        init_params: str = "stmcw",
        implementation: str = "log",
        *,
        method: str = "em",
    ) -> None:
        self._configure(locals())

    def _emission(self) -> GaussianMixture:
        covars = _symmetrised(self.covars_) if self._axes == 2 else self.covars_
        emission = GaussianMixture(self.means_, covars, self.weights_, self.covariance_type)
        if emission.mixing.shape[1] != self.n_mix:
            raise ValueError(f"n_mix is {self.n_mix}, but weights_ has shape {self.weights_.shape}")
        return emission

    def _guess(self, X: np.ndarray, n_states: int) -> GaussianMixture:
        n_mix = whole_number("n_mix", self.n_mix)
        return GaussianMixture.guess(X, n_states, n_mix, self.covariance_type)

    def _n_emission_parameters(self, emission: Gaussian) -> int:
        return super()._n_emission_parameters(emission) + self.n_mix - 1  # one state's weights

    def _emission_prior(self, emission: GaussianMixture) -> NormalInverseWishart:
        (K, M, d), shape = emission.means.shape, emission.covars.shape
        if self._axes == 2:
            offset = d + 1 + (M if self.covariance_type == "tied" else 1)
            scatter = self._prior_array("covars_prior", shape).reshape(-1, d, d)
            degrees = offset + self._prior_array("covars_weight", shape[:-2], -offset)
        else:
            spherical = self.covariance_type == "spherical"
            pooled, default = (d, -1 - M / 2) if spherical else (1, -1.5)
            scatter = 2 * self._prior_array("covars_weight", shape).reshape(K * M, -1) / pooled
            degrees = 1 + 2 * (self._prior_array("covars_prior", shape, default) + 1) / pooled
        return NormalInverseWishart(
            self._prior_array("means_prior", (K, M, d)).reshape(-1, d),
            self._not_negative("means_weight", (K, M)).reshape(-1, 1),
            scatter,
            degrees.reshape(len(scatter), -1),
            self._dirichlet_counts("weights_prior", (K, M)),
            lagging=self.method == "em" and "m" in self.params,
        )
