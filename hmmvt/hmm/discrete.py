"""The estimators for symbols and counts."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.data.sequences import Lengths
from hmmvt.emissions.categorical import Categorical, Frequencies
from hmmvt.emissions.multinomial import Multinomial
from hmmvt.emissions.poisson import Poisson
from hmmvt.emissions.support import Support
from hmmvt.estimation.conjugate import Dirichlet, GammaRates
from hmmvt.hmm.base import CHAIN_LETTERS, Estimator, width_of
from hmmvt.hmm.training import Training
from hmmvt.model import HMM
from hmmvt.runtime.arguments import RandomState, whole_number


class _Probabilities(Estimator):
    param_letters = CHAIN_LETTERS | {"e": ("emissionprob_", "probs")}
    _fit_starts_draws = True
    emissionprob_: np.ndarray

    def _n_emission_parameters(self, emission: Frequencies) -> int:
        return emission.probs.size - emission.n_states


class CategoricalHMM(_Probabilities):
    """A hidden Markov model that emits the symbols 0, 1, ..., with hmmlearn's interface.

    The other arguments and attributes are those of `GaussianHMM`; the letter "e" is
    `emissionprob_`.

    Parameters
    ----------
    emissionprob_prior : float or array_like
        Dirichlet parameters, which broadcast to (K, n_features).
    n_features : int, optional
        The number of symbols. By default it is taken from `emissionprob_`, or from the data.

    Attributes
    ----------
    emissionprob_ : ndarray of shape (K, n_features)
    """

    _settings = ("n_features",)

    def __init__(
        self,
        n_components: int = 1,
        startprob_prior: ArrayLike = 1.0,
        transmat_prior: ArrayLike = 1.0,
        *,
        emissionprob_prior: ArrayLike = 1.0,
        n_features: int | None = None,
        algorithm: str = "viterbi",
        random_state: RandomState = None,
        n_iter: int = 10,
        tol: float = 1e-2,
        verbose: bool = False,
        params: str = "ste",
        init_params: str = "ste",
        implementation: str = "log",
        method: str = "em",
    ) -> None:
        self._configure(locals())

    def _data(self, X: ArrayLike, lengths: Lengths) -> tuple[np.ndarray, Lengths]:
        X, lengths = super()._data(X, lengths)
        return (X.T if X.ndim == 2 and len(X) == 1 else X), lengths

    def _emission(self) -> Categorical:
        emission = Categorical(self.emissionprob_)
        if self.n_features not in (None, width_of(emission)):
            raise ValueError(
                f"n_features is {self.n_features}, but emissionprob_ has shape "
                f"{emission.probs.shape}"
            )
        return emission

    def _count_symbols(self, X: np.ndarray) -> None:
        if self.n_features is None:
            codes = Support(low=0, integer=True).checked(X)
            self.n_features = int(np.nanmax(codes, initial=0)) + 1

    def _initialise(self, X: np.ndarray, training: Training) -> None:
        if "e" in self.init_params or "emissionprob_" not in vars(self):
            self._count_symbols(X)
        super()._initialise(X, training)

    def _guess(self, X: np.ndarray, n_states: int) -> Categorical:
        n_symbols = whole_number("n_features", self.n_features)
        return Categorical(np.full((n_states, n_symbols), 1 / n_symbols))

    def _emission_prior(self, emission: Categorical) -> Dirichlet:
        return Dirichlet(self._dirichlet_counts("emissionprob_prior", emission.probs.shape))


class MultinomialHMM(_Probabilities):
    """A hidden Markov model that emits a row of counts a step, with hmmlearn's interface.

    The other arguments and attributes are those of `GaussianHMM`; the letter "e" is
    `emissionprob_`.

    Parameters
    ----------
    n_trials : int or array_like of int, optional
        Used only to sample: the rows' sum, or equally likely sums. If it is None, `fit` sets it to
        the data's.

    Attributes
    ----------
    emissionprob_ : ndarray of shape (K, n_features)
    """

    n_trials: Any

    def __init__(
        self,
        n_components: int = 1,
        n_trials: ArrayLike | None = None,
        startprob_prior: ArrayLike = 1.0,
        transmat_prior: ArrayLike = 1.0,
        algorithm: str = "viterbi",
        random_state: RandomState = None,
        n_iter: int = 10,
        tol: float = 1e-2,
        verbose: bool = False,
        params: str = "ste",
        init_params: str = "ste",
        implementation: str = "log",
        *,
        method: str = "em",
    ) -> None:
        self._configure(locals())

    def fit(self, X: ArrayLike, lengths: Lengths = None) -> Self:
        super().fit(X, lengths)
        if self.n_trials is None:
            totals = np.einsum("nd->n", np.asarray(self._data(X, None)[0], np.float64))
            self.n_trials = totals[~np.isnan(totals)].astype(np.int64)
        return self

    def _emission(self) -> Multinomial:
        return Multinomial(self.emissionprob_)

    def _sampler(self) -> HMM:
        model = self._model()
        if self.n_trials is None:
            raise ValueError("to sample, set n_trials")
        return model.replace(emission=model.emission.replace(trials=self.n_trials))

    def _guess(self, X: np.ndarray, n_states: int) -> Multinomial:
        if X.shape[1] < 2:
            raise ValueError(
                "MultinomialHMM needs a column of counts for each category; for one symbol a "
                "step, use CategoricalHMM"
            )
        return Multinomial.guess(X, n_states)


class PoissonHMM(Estimator):
    """A hidden Markov model with Poisson emissions, and hmmlearn's interface.

    The other arguments and attributes are those of `GaussianHMM`; the letter "l" is `lambdas_`.

    Parameters
    ----------
    lambdas_prior, lambdas_weight : float or array_like
        An imagined total of events, and the number of steps that they took.

    Attributes
    ----------
    lambdas_ : ndarray of shape (K, d)
    """

    param_letters = CHAIN_LETTERS | {"l": ("lambdas_", "rates")}
    _fit_starts_draws = True
    lambdas_: np.ndarray

    def __init__(
        self,
        n_components: int = 1,
        startprob_prior: ArrayLike = 1.0,
        transmat_prior: ArrayLike = 1.0,
        lambdas_prior: ArrayLike = 0.0,
        lambdas_weight: ArrayLike = 0.0,
        algorithm: str = "viterbi",
        random_state: RandomState = None,
        n_iter: int = 10,
        tol: float = 1e-2,
        verbose: bool = False,
        params: str = "stl",
        init_params: str = "stl",
        implementation: str = "log",
        *,
        method: str = "em",
    ) -> None:
        self._configure(locals())

    def _emission(self) -> Poisson:
        return Poisson(self.lambdas_)

    def _guess(self, X: np.ndarray, n_states: int) -> Poisson:
        return Poisson.guess(X, n_states)

    def _n_emission_parameters(self, emission: Poisson) -> int:
        return emission.rates.size

    def _emission_prior(self, emission: Poisson) -> GammaRates:
        return GammaRates(
            self._not_negative("lambdas_prior", emission.rates.shape),
            self._not_negative("lambdas_weight", emission.rates.shape),
            shared=self.method == "em",
        )
