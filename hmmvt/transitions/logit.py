"""Transitions, or a mixture's weights, that depend on covariates through a multinomial logit."""

from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.errors import NoStationaryLawError
from hmmvt.parameters.coefficients import safe_share
from hmmvt.parameters.domains import as_parameter, as_real, frozen
from hmmvt.parameters.parametric import Arrays, added, brief, cached
from hmmvt.transitions.base import Effects
from hmmvt.transitions.operators.logit import LogitMixtureOperator, LogitOperator
from hmmvt.transitions.time_varying import NAME, LinearChain

_LEAST_PROBABILITY = 1e-150  # so that an allowed transition never looks forbidden
_LEAST_INFORMATION = 0.01  # in one transition, for the purpose of scales


class Logit(LinearChain):
    """A Markov chain whose log-odds are linear in covariates. Row t leads into step t.

    A stationary start is the stationary law of the matrix at each sequence's first row.

    Parameters
    ----------
    coefs : array_like of shape (K, K, 1 + p)
        The log-odds of moving i -> j against staying, with the intercept first, so the diagonal
        is 0. An intercept of -inf forbids the transition.
    centre : array_like of shape (p,), optional
        Typical covariates, at which a model's `transmat`, `weights` and `dwell_times` are given.
        A fit sets them to the data's means. The default is 0.
    forbidden : list of (i, j), optional
        Further transitions to forbid.

    Attributes
    ----------
    coefs, centre : ndarray
    transition_coefs : ndarray
        The parameter that fits, `fixed` and standard errors speak of: `coefs`, with 0 for -inf.

    Examples
    --------
    >>> chain = Logit([[[0, 0], [-2.0, 1.0]], [[-2.0, 0], [0, 0]]])
    >>> chain.matrix_at([[2.0]]).round(2).tolist()
    [[[0.5, 0.5], [0.12, 0.88]]]
    """

    def __init__(
        self,
        coefs: ArrayLike,
        centre: ArrayLike | None = None,
        forbidden: Iterable[Sequence[int]] = (),
    ) -> None:
        array = as_real("coefs", coefs)
        if array.ndim != 3 or len(array) != array.shape[1] or not array.size:
            raise ValueError(f"coefs must have shape (K, K, 1 + p), but has shape {array.shape}")
        closed, staying = array[..., 0] == -np.inf, np.eye(len(array), dtype=bool)
        for i, j in forbidden:
            closed[int(i), int(j)] = True
        if array[staying].any() or closed[staying].any():
            raise ValueError(
                "coefs are log-odds against staying, so coefs[i, i] must be 0: subtract it from "
                "all of coefs[i]"
            )
        array = self._stored(as_parameter("coefs", np.where(closed[..., None], 0.0, array)), closed)
        self._closed = frozen(closed[: len(array)])
        self._set_coefs(array, centre, (closed | staying)[: len(array)])

    def _stored(self, coefs: np.ndarray, closed: np.ndarray) -> np.ndarray:
        return coefs

    @staticmethod
    def from_plain(transmat: np.ndarray, n_covariates: int, independent: bool) -> "Logit":
        """Make the chain with zero slopes that has this matrix."""
        if not transmat.diagonal().all():
            raise ValueError(
                "covariates act on the log-odds against staying, so every state must be allowed "
                "to stay"
            )
        coefs = np.zeros((*transmat.shape, 1 + n_covariates))
        with np.errstate(divide="ignore"):
            coefs[..., 0] = np.log(transmat) - np.log(transmat.diagonal())[:, None]
        return LogitMixture(coefs) if independent else Logit(coefs)

    @cached
    def _odds(self) -> np.ndarray:
        """The coefficients as the kernels take them."""
        odds = self.transition_coefs.copy()
        odds[self._closed, 0] = -np.inf
        return odds

    @property
    def coefs(self) -> np.ndarray:
        return frozen(self._full(self._odds.copy()))

    def _full(self, stored: np.ndarray) -> np.ndarray:
        return stored

    @property
    def n_states(self) -> int:
        return self.transition_coefs.shape[1]

    @property
    def arguments(self) -> dict[str, np.ndarray]:
        return {"coefs": self.coefs, "centre": self.centre}

    def replace(self, **parameters: Any) -> Self:
        if NAME in parameters:
            given = as_real(NAME, parameters.pop(NAME))
            if given.ndim == 3 and given.shape[:2] == self._closed.shape:
                given[self._closed] = 0.0  # so that `coefs`, with its -inf, serves too
            parameters["coefs"] = self._full(as_parameter(NAME, given))
            parameters["forbidden"] = np.argwhere(self._closed)
        coefs = parameters.setdefault("coefs", self.coefs)
        alike = "centre" not in parameters and np.shape(coefs)[-1:] == self._odds.shape[-1:]
        copy = type(self)(**parameters)
        return copy.for_terms(self.coefficient_domain.spread) if alike else copy

    def take(self, states: np.ndarray) -> Self:
        return self.replace(coefs=self.coefs[np.ix_(states, states)])

    def log_matrix_at(self, covariates: ArrayLike) -> np.ndarray:
        """Give the logarithms of the matrix at each row of `covariates` (m, p), as (m, K, K)."""
        return self.log_rows_at(covariates).repeat(self.n_states // len(self._odds), axis=1)

    def log_rows_at(self, covariates: ArrayLike) -> np.ndarray:
        """Do as `log_matrix_at` does, with only one row for a mixture."""
        odds, rows = self._odds, self.checked_covariates(covariates)
        eta = np.einsum("ma,ija->mij", rows, odds[..., 1:]) + odds[..., 0]
        eta -= eta.max(axis=2, keepdims=True)
        return eta - np.log(np.exp(eta).sum(axis=2, keepdims=True))

    def matrix_at(self, covariates: ArrayLike) -> np.ndarray:
        """Give the transition matrix at each row of `covariates` (m, p), as (m, K, K)."""
        return np.exp(self.log_matrix_at(covariates))

    def stationary_at(self, covariates: ArrayLike) -> np.ndarray:
        """Give the stationary law of the matrix at each row of `covariates` (m, p), as (m, K)."""
        rows = self.checked_covariates(covariates)
        if self._law is None:
            raise NoStationaryLawError(
                "this chain's states cannot all reach each other, so it has no single stationary "
                "law at any covariates. Use transmat_at, or forecast the states under given ones"
            )
        return self.stationary_operator().start_laws(rows)

    def matrix(self) -> np.ndarray:
        return np.maximum(self.matrix_at(self.centre[None])[0], _LEAST_PROBABILITY * ~self._closed)

    @cached
    def transmat(self) -> np.ndarray:
        return frozen(self.matrix())

    def operator(self, startprob: np.ndarray | None) -> LogitOperator:
        """Give the chain for the kernels. None asks for a stationary start."""
        kind = LogitMixtureOperator if self.independent else LogitOperator
        return kind(self._odds, self.coefficient_domain.spread.centre, startprob)

    def statistics(self, moves: np.ndarray) -> dict[str, np.ndarray]:
        """Take `moves` that come without covariates as imagined ones, spread like the data's."""
        S, K, T = self.transition_coefs.shape
        return {
            "moves": np.zeros((S, K)),
            "slopes": np.zeros((S, K * T)),
            "curvatures": np.zeros((S, K * T, K * T)),
            "imagined": moves[:S],
        }

    def statistics_at(self, covariates: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        """Sum the slopes and curvatures for a Newton step, as the compiled pass does."""
        (S, K, T), rows = self.transition_coefs.shape, self.checked_covariates(covariates)
        terms = np.column_stack([np.ones(len(rows)), rows - self.centre])
        weights = weights.sum(axis=1, keepdims=True) if self.independent else weights
        probs = np.exp(self.log_rows_at(rows))
        expected = weights.sum(axis=2, keepdims=True) * probs
        # For a nearly certain outcome both would cancel to rounding, so take it from the others.
        likeliest = np.arange(K) == probs.argmax(axis=2)[..., None]
        residuals, contrasts = weights - expected, np.eye(K) - probs[..., None, :]
        residuals[likeliest] = -(residuals * ~likeliest).sum(axis=2).ravel()
        contrasts[likeliest[..., None] & np.eye(K, dtype=bool)] = (
            (probs * ~likeliest).sum(axis=2).ravel()
        )
        covariances = expected[..., None] * contrasts
        products = terms[:, :, None] * terms[:, None]
        curvatures = np.einsum("mijl,mab->ijlab", covariances, products).swapaxes(2, 3)
        return {
            "moves": weights.sum(axis=0),
            "slopes": np.einsum("mij,ma->ija", residuals, terms).reshape(S, K * T),
            "curvatures": curvatures.reshape(S, K * T, K * T),
            "imagined": np.zeros((S, K)),
        }

    def _imagined_rows(self) -> np.ndarray:
        """Give covariates (m, p) with the data's mean and covariance."""
        spread = self.coefficient_domain.spread
        arms = np.sqrt(self.n_covariates) * spread.root
        return spread.centre + (np.vstack([arms, -arms]) if self.n_covariates else np.zeros((1, 0)))

    def log_probability(self, statistics: Arrays) -> float:
        """Compute the weighted log-probability of imagined transitions. Refuse those of data."""
        if statistics["moves"].any():
            raise ValueError(
                "no sums over the data determine a logit's log-probability; use gradient, or a "
                "model's score"
            )
        counts = statistics["imagined"]
        logs = self.log_matrix_at(self._imagined_rows()).mean(axis=0)[: len(counts)]
        return float(counts[counts > 0] @ logs[counts > 0])

    def derivatives(self, statistics: Arrays) -> tuple[np.ndarray, np.ndarray]:
        if (counts := statistics["imagined"]).any():
            rows = self._imagined_rows()
            shared = np.tile(counts / len(rows), (len(rows), 1, 1))
            statistics = added(statistics, self.statistics_at(rows, shared))
        return statistics["slopes"], statistics["curvatures"]

    def reported_effects(self) -> Effects:
        return Effects(NAME, "log-odds", np.argwhere(~self.coefficient_domain.absent).tolist())

    def update(self, statistics: Arrays, held: Arrays) -> dict[str, np.ndarray]:
        """Take a Newton step, shortened so that the objective rises."""
        domain, counts = self.coefficient_domain, statistics["imagined"]
        if not statistics["moves"].any() and counts.any() and not held[NAME].any():
            coefs = np.zeros(self.transition_coefs.shape)
            coefs[..., 0] = np.where(
                domain.absent, 0.0, np.log(counts / counts.diagonal()[:, None])
            )
            return {NAME: coefs}
        step = domain.newton_step(*self.derivatives(statistics), held[NAME])
        change = domain.spread.reach(step).max(axis=1) * min(self.n_states - 1, 2)
        return {NAME: self.transition_coefs + step * safe_share(change)[:, None, None]}

    def scales(self) -> dict[str, np.ndarray]:
        chances, domain = self.transmat[: len(self._odds)], self.coefficient_domain
        unit = np.maximum(chances * (1 - chances), _LEAST_INFORMATION) ** -0.5 * ~domain.absent
        return {NAME: unit[..., None] * domain.errors}

    def sample_sizes(self, statistics: Arrays, n_moves: float) -> dict[str, np.ndarray | float]:
        return {NAME: statistics["moves"].sum(axis=1)[:, None, None]}

    def influenced_quantities(self, marks: Arrays) -> dict[str, np.ndarray]:
        K = self.n_states
        moving = (marks[NAME].sum(axis=(1, 2)) > 0)[:, None] & ~self._closed
        moving = np.resize(moving, (K, K))
        weights = np.full(K, moving.any())
        return {"transmat": moving, "weights": weights, "dwell_times": moving.diagonal()}

    def document(self) -> dict[str, object]:
        settings = {"centre": self.centre.tolist(), "forbidden": np.argwhere(self._closed).tolist()}
        parameters = {"coefs": self._full(self.transition_coefs).tolist()}
        return {"transitions": {"family": "Logit", "parameters": parameters, "settings": settings}}

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and np.array_equal(self.coefs, other.coefs)

    def __hash__(self) -> int:
        return hash(self._odds.shape)

    def __repr__(self) -> str:
        return f"Logit(coefs={brief(self.coefs)})"


class LogitMixture(Logit):
    """What a `Logit` becomes with ``chain="iid"``: every row gives the same weights.

    Its parameter is the first row (1, K, 1 + p), the log-odds of each state against state 0.
    """

    independent = True

    def _stored(self, coefs: np.ndarray, closed: np.ndarray) -> np.ndarray:
        size = np.abs(coefs).max(axis=(0, 1))
        if closed.any() or (np.abs(self._full(coefs[:1]) - coefs) > 1e-9 * size).any():
            raise ValueError(
                "chain='iid' needs the same weights from every state, so coefs[i, j] must be "
                "coefs[0, j] - coefs[0, i], and no move can be forbidden"
            )
        return coefs[:1]

    def _full(self, stored: np.ndarray) -> np.ndarray:
        return stored[0] - stored[0, :, None]
