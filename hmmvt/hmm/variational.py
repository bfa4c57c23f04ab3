"""The estimators that are trained by variational Bayes."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.emissions.categorical import Categorical
from hmmvt.emissions.gaussian import Gaussian
from hmmvt.estimation.variational.normal import NormalWishart
from hmmvt.estimation.variational.shares import Shares
from hmmvt.hmm.discrete import CategoricalHMM
from hmmvt.hmm.gaussian import GaussianHMM
from hmmvt.hmm.posteriors import CHAIN_STEMS, VariationalEstimator
from hmmvt.parameters.domains import COVARIANCE
from hmmvt.parameters.parametric import Arrays
from hmmvt.runtime.arguments import RandomState, whole_number

_SCALE_PRIOR = 1e-3


class VariationalCategoricalHMM(VariationalEstimator, CategoricalHMM):
    """A hidden Markov model of symbols, trained by variational Bayes, with hmmlearn's interface.

    The other arguments and attributes are those of `VariationalGaussianHMM`; the letter "e" is the
    emission's.

    Parameters
    ----------
    emissionprob_prior : float or array_like, optional
        Dirichlet parameters, which broadcast to (K, n_features). The default is 1 / n_features.
    n_features : int, optional
        The number of symbols. By default it is taken from the posterior, or from the data.

    Attributes
    ----------
    emissionprob_prior_, emissionprob_posterior_ : ndarray of shape (K, n_features)
    emissionprob_ : ndarray of shape (K, n_features)
        The posterior mean.
    """

    _stems = CHAIN_STEMS | {"e": ("emissionprob",)}
    _fit_starts_draws = False
    emissionprob_posterior_: np.ndarray

    def __init__(
        self,
        n_components: int = 1,
        startprob_prior: ArrayLike | None = None,
        transmat_prior: ArrayLike | None = None,
        emissionprob_prior: ArrayLike | None = None,
        n_features: int | None = None,
        algorithm: str = "viterbi",
        random_state: RandomState = None,
        n_iter: int = 100,
        tol: float = 1e-6,
        verbose: bool = False,
        params: str = "ste",
        init_params: str = "ste",
        implementation: str = "log",
    ) -> None:
        self._configure(locals())

    def _default_priors(self, X: np.ndarray) -> dict[str, np.ndarray]:
        if self.n_features is None and "emissionprob" not in self._unset("_posterior_"):
            self.n_features = np.shape(self.emissionprob_posterior_)[-1]
        self._count_symbols(X)
        shape = self.n_components, whole_number("n_features", self.n_features)
        return {"emissionprob": self._prior_array("emissionprob_prior", shape, 1 / shape[1])}

    def _emission_law(self, suffix: str, priors: Arrays) -> Shares:
        return Shares(self._read("emissionprob" + suffix, priors["emissionprob"]))

    def _by_stem(self, law: Shares, family: Categorical) -> dict[str, ArrayLike]:
        return {"emissionprob": law.counts}

    def _point(self, law: Shares, family: Categorical) -> dict[str, np.ndarray]:
        return law.mean()

    @property
    def emissionprob_log_subnorm_(self) -> np.ndarray:
        """The symbols' expected log-probabilities."""
        return np.log(Shares(self.emissionprob_posterior_).weights())


class VariationalGaussianHMM(VariationalEstimator, GaussianHMM):
    """A Gaussian hidden Markov model, trained by variational Bayes, with hmmlearn's interface.

    The other arguments are those of `GaussianHMM`.

    Parameters
    ----------
    startprob_prior, transmat_prior : float or array_like, optional
        Dirichlet parameters. The default is 1 / K.
    means_prior, beta_prior : float or array_like, optional
        Where the means are drawn to, (K, d), and how many observations that is worth, (K,). The
        defaults are the data's mean, and 1.
    dof_prior, scale_prior : float or array_like, optional
        The Wishart law's degrees of freedom, and the inverse of its scale matrix in the shape of
        `covariance_type`. The defaults are d, and 0.001 times the identity.

    Attributes
    ----------
    startprob_prior_, transmat_prior_, means_prior_, beta_prior_, dof_prior_, scale_prior_ : ndarray
        Each has a twin that ends in "_posterior_". Set both, and leave their letter out of
        `init_params`, to choose where a fit begins.
    startprob_, transmat_, means_, covars_ : ndarray
        What the other methods use: the posterior means, and the inverse of the mean precision.
    lower_bound_ : float
        The bound on the log evidence before the last step.
    monitor_ : ConvergenceMonitor
        As in hmmlearn, its history is above that bound by log(2 pi) / 2 for each value in `X`.

    Examples
    --------
    >>> X = [[0.1], [-0.2], [0.0], [5.1], [4.8], [5.0]]
    >>> VariationalGaussianHMM(2, random_state=0).fit(X).predict(X)
    array([0, 0, 0, 1, 1, 1])
    """

    _stems = CHAIN_STEMS | {"m": ("means", "beta"), "c": ("dof", "scale")}
    param_letters = GaussianHMM.param_letters | {"m": ("means_posterior_", "means")}
    means_posterior_: np.ndarray
    scale_prior: Any

    def __init__(
        self,
        n_components: int = 1,
        covariance_type: str = "full",
        startprob_prior: ArrayLike | None = None,
        transmat_prior: ArrayLike | None = None,
        means_prior: ArrayLike | None = None,
        beta_prior: ArrayLike | None = None,
        dof_prior: ArrayLike | None = None,
        scale_prior: ArrayLike | None = None,
        algorithm: str = "viterbi",
        random_state: RandomState = None,
        n_iter: int = 100,
        tol: float = 1e-6,
        verbose: bool = False,
        params: str = "stmc",
        init_params: str = "stmc",
        implementation: str = "log",
    ) -> None:
        self._configure(locals())

    @property
    def means_(self) -> np.ndarray:  # type: ignore[override]
        """The posterior means, (K, d)."""
        return self.means_posterior_

    def _default_priors(self, X: np.ndarray) -> dict[str, np.ndarray]:
        K, d, axes = self.n_components, X.shape[1], self._axes
        X = Gaussian.support.checked(X)
        if axes < 2 and d > 1 and np.isnan(X.sum()) and np.ptp(np.isnan(X) * 1, axis=1).any():
            raise ValueError("steps that lack some features need 'full' or 'tied', or hmmvt.fit")
        states = () if self.covariance_type == "tied" else (K,)
        scale = self._prior_array("scale_prior", (*states, *[d] * axes), _SCALE_PRIOR)
        centre = X.mean(axis=0, dtype=np.float64)
        centre = np.nanmean(X, axis=0, dtype=np.float64) if np.isnan(centre).any() else centre
        return {
            "means": self._prior_array("means_prior", (K, d), centre),
            "beta": self._prior_array("beta_prior", (K,), 1.0),
            "dof": self._prior_array("dof_prior", states or (1,), d).reshape(states)[()],
            "scale": scale * np.eye(d) if axes == 2 and not np.ndim(self.scale_prior) else scale,
        }

    def _emission_law(self, suffix: str, priors: Arrays) -> NormalWishart:
        means = self._read("means" + suffix, priors["means"], False)
        weights, degrees = (self._read(n + suffix, priors[n])[:, None] for n in ("beta", "dof"))
        d, scale = means.shape[1], self._read("scale" + suffix, priors["scale"], self._axes < 2)
        if degrees.min() <= d - 1:
            raise ValueError(
                f"dof{suffix} must exceed {d - 1}, one less than the number of features"
            )
        if self._axes < 2:
            return NormalWishart(
                means, weights, degrees, scale.reshape(len(scale), -1, 1) * np.eye(d)
            )
        scatter = COVARIANCE.checked("scale" + suffix, scale).reshape(-1, d, d)
        return NormalWishart(means, weights, degrees, scatter)

    def _by_stem(self, law: NormalWishart, family: Gaussian) -> dict[str, ArrayLike]:
        variances = law.scatter.diagonal(0, 1, 2)
        scale = (variances[:, 0], variances, law.scatter)[self._axes].reshape(family.covars.shape)
        degrees = law.degrees.item() if family.shared else law.degrees[:, 0]
        return {
            "means": law.means,
            "beta": law.weights[:, 0],
            "dof": degrees,
            "scale": scale.copy(),
        }

    def _point(self, law: NormalWishart, family: Gaussian) -> dict[str, np.ndarray]:
        return law.typical(family).values

    def _left_out(self, X: np.ndarray) -> float:
        return 0.5 * float(np.log(2 * np.pi) * np.count_nonzero(X == X))
