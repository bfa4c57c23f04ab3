"""A multinomial logit in each state: symbols whose log-odds are linear in regressors."""

from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.emissions.base import Arrays, Emission, Needs
from hmmvt.emissions.categorical import Categorical
from hmmvt.emissions.regression import Regression
from hmmvt.parameters.coefficients import Coefficients, Spread, safe_share
from hmmvt.parameters.domains import as_parameter, frozen
from hmmvt.parameters.parametric import cached

_LEAST_PROBABILITY = 1e-8  # from which a finite intercept is made
_LEAST_INFORMATION = 1e-3  # in one observation, for the purpose of scales


class CategoricalRegression(Regression):
    """A multinomial logit in each state, for choices among M symbols.

    Parameters
    ----------
    coefs : array_like of shape (K, M - 1, 1 + p)
        The log-odds of each later symbol against the first: the intercept, and then p slopes.
    symbols : iterable, optional
        As for `Categorical`.

    Examples
    --------
    >>> CategoricalRegression([[[0, 1], [0, -1]]], symbols=["bus", "car", "bike"]).coefs.shape
    (1, 2, 2)
    """

    family, lags, offset = "categorical", 0, False
    n_features, enumerated_columns = 1, (0,)
    _template: Categorical

    def __init__(self, coefs: ArrayLike, symbols: Iterable[object] | None = None) -> None:
        array = as_parameter("coefs", coefs)
        if array.ndim != 3:
            raise ValueError(
                f"coefs must have shape (K, n_symbols - 1, 1 + p), but has shape {array.shape}"
            )
        K, n_odds, size = array.shape
        symbols = None if symbols is None else tuple(symbols)
        if symbols is not None and len(symbols) != n_odds + 1:
            raise ValueError(
                f"coefs has shape {array.shape}, but {len(symbols)} symbols need "
                f"{len(symbols) - 1} rows in each state: one for each after the first"
            )
        self._template = Categorical(np.full((K, n_odds + 1), 1 / (n_odds + 1)), symbols)
        self.domains = {"coefs": Coefficients(Spread.standard(np.zeros(size - 1)))}
        self.support, self.needs = self._template.support, Needs(size - 1, False, (((0,), 0),))
        vars(self)["coefs"] = frozen(array)

    @classmethod
    def from_plain(
        cls, family: Emission, n_regressors: int, lags: int = 0, offset: bool = False
    ) -> Self:
        assert isinstance(family, Categorical)
        if len(family.symbols) < 2:
            raise ValueError(f"a regression needs two symbols or more, not {list(family.symbols)}")
        logs = np.log(np.maximum(family.probs, _LEAST_PROBABILITY))
        intercepts = cls((logs[:, 1:] - logs[:, :1])[..., None], family.symbols)
        return intercepts.widened(range(0), n_regressors, lags, offset)

    @classmethod
    def guess(cls, X: np.ndarray, n_states: int, symbols: Sequence[object] | None = None) -> Self:
        return cls.from_plain(Categorical.guess(X, n_states, symbols), 0)

    def widened(self, places: Sequence[int], n_regressors: int, lags: int, offset: bool) -> Self:
        if lags or offset:
            raise ValueError(
                "a categorical regression takes no lags and no offset; for the previous symbol, "
                "add a shifted copy of its column to the regressors"
            )
        return self.replace(coefs=self._widened_coefs(places, n_regressors, 0))

    @property
    def symbols(self) -> tuple[object, ...]:
        """The symbols, of which the first is the reference."""
        return self._template.symbols

    @property
    def settings(self) -> dict[str, object]:
        return self._template.settings

    def row_names(self, features: Sequence[object]) -> Sequence[object]:
        return self.symbols[1:]

    @cached
    def _centred(self) -> np.ndarray:
        """The coefficients (K, M, terms) of centred terms, with zeros for the first symbol."""
        return np.pad(self.coefficient_domain.centred(self.coefs), ((0, 0), (1, 0), (0, 0)))

    def _terms(self, columns: np.ndarray) -> np.ndarray:
        """Give ones and the centred regressors (terms, N), from a block (1 + p, N)."""
        centre = self.coefficient_domain.spread.centre
        return np.vstack([np.ones(columns.shape[1]), columns[1:] - centre[:, None]])

    def _log_probabilities(self, state: int, terms: np.ndarray) -> np.ndarray:
        eta = self._centred[state] @ terms
        eta -= eta.max(axis=0)
        return eta - np.log(np.exp(eta).sum(axis=0))

    def probabilities_at(self, X: np.ndarray) -> np.ndarray:
        """Give each symbol's probability in each state, (n, K, M), at the terms of steps `X`."""
        terms = self._terms(X.T)
        logs = [self._log_probabilities(state, terms) for state in range(self.n_states)]
        return np.exp(logs).transpose(2, 0, 1)

    def block_log_density(self, columns: np.ndarray, out: np.ndarray, gaps: bool = False) -> None:
        terms, codes = self._terms(columns), np.nan_to_num(columns[:1]).astype(np.intp)
        for state, row in enumerate(out):
            row[:] = np.take_along_axis(self._log_probabilities(state, terms), codes, 0)[0]
        out[:, np.isnan(columns[0])] = 0.0

    def block_statistics(
        self, columns: np.ndarray, weights: np.ndarray, gaps: bool = False
    ) -> dict[str, np.ndarray]:
        (K, n_odds, size), terms = self.coefs.shape, self._terms(columns)
        chosen = columns[0] == np.arange(1, n_odds + 1)[:, None]
        slopes, curvatures = np.empty((K, n_odds, size)), np.empty((K, n_odds, size, n_odds, size))
        for state, weight in enumerate(weights * ~np.isnan(columns[0])):
            probs = np.exp(self._log_probabilities(state, terms)[1:])
            slopes[state] = ((chosen - probs) * weight) @ terms.T
            for i, j in zip(*np.triu_indices(n_odds), strict=True):
                block = (terms * (weight * probs[i] * ((i == j) - probs[j]))) @ terms.T
                curvatures[state, i, :, j] = curvatures[state, j, :, i] = block
        return {"slopes": slopes, "curvatures": curvatures.reshape(K, 1, n_odds * size, -1)}

    def update(self, statistics: Arrays, held: Arrays) -> dict[str, np.ndarray]:
        """Take a Newton step, shortened so that it climbs."""
        domain, slopes = self.coefficient_domain, statistics["slopes"].reshape(self.n_states, -1)
        step = domain.newton_step(slopes, statistics["curvatures"][:, 0], held["coefs"])
        # The odds of two symbols can move twice as far as either does against the first.
        change = domain.spread.reach(step).max(axis=1) * min(self.coefs.shape[1], 2)
        share = safe_share(change.max(keepdims=True) if domain.has_common else change)
        return {"coefs": self.coefs + step * share[:, None, None]}

    def gradient(self, statistics: Arrays) -> dict[str, np.ndarray]:
        return {"coefs": self.coefficient_domain.uncentred_gradient(statistics["slopes"])}

    def floors(self, X: np.ndarray) -> dict[str, np.ndarray]:
        return {}

    def scales(self) -> dict[str, np.ndarray]:
        probs = self._typical.probs[:, 1:]
        unit = np.maximum(probs * (1 - probs), _LEAST_INFORMATION) ** -0.5
        return {"coefs": unit[..., None] * self.coefficient_domain.errors}

    @cached
    def _typical(self) -> Categorical:
        """The plain family at the centre of the fitted data's terms."""
        centre = np.append(0.0, self.coefficient_domain.spread.centre)
        return self._template.replace(probs=self.probabilities_at(centre[None])[0])

    def decode(self, X: np.ndarray) -> np.ndarray:
        return self._template.decode(X)

    def expectations_at(self, X: np.ndarray) -> np.ndarray:
        return np.full((len(X), self.n_states, 1), np.nan)

    def cdf(self, X: np.ndarray) -> np.ndarray:
        below = np.arange(len(self.symbols)) <= X[:, :1]
        return np.einsum("nkm,nm->nk", self.probabilities_at(X), below)[..., None]

    def sample(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self._typical.sample(states, rng)

    def sample_given(
        self,
        states: np.ndarray,
        rng: np.random.Generator,
        given: Arrays,
        offsets: np.ndarray,
        before: np.ndarray | None = None,
    ) -> np.ndarray:
        steps = np.zeros((len(states), self.coefs.shape[2]))
        if self.needs.n_regressors:
            steps[:, 1:] = given["regressors"]
        terms, uniforms = self._terms(steps.T), rng.random(len(states))
        codes = np.empty(len(states), np.int64)
        for state in range(self.n_states):
            rows = states == state
            cumulative = np.exp(self._log_probabilities(state, terms[:, rows])).cumsum(axis=0)
            codes[rows] = (cumulative[:-1] <= uniforms[rows]).sum(axis=0)
        return codes[:, None]
