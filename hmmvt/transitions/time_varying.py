"""The contract for a chain whose matrix depends on each step's covariates."""

from abc import abstractmethod
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.errors import NoStationaryLawError
from hmmvt.parameters.coefficients import Coefficients, Spread
from hmmvt.parameters.domains import SIMPLEX, as_parameter
from hmmvt.parameters.parametric import Arrays
from hmmvt.transitions import long_run
from hmmvt.transitions.base import Transitions
from hmmvt.transitions.operators.varying import VaryingOperator

NAME = "transition_coefs"  # the one parameter of a `LinearChain`


class TimeVarying(Transitions):
    """A Markov chain with a matrix for each step. Row t of the covariates leads into step t.

    A chain sets `domains` and `n_covariates`, and writes four methods in plain NumPy: `matrix_at`,
    `statistics_at`, `update` and `log_probability`. That gives it inference, forecasts, residuals,
    every trainer but "vb", standard errors and files.

    Its `transmat` is the mean of its matrices at the `typical_covariates`. A model's `weights` and
    `dwell_times`, and a stationary start, are those of that matrix.
    """

    varies = True
    n_covariates = 1

    @abstractmethod
    def matrix_at(self, covariates: np.ndarray) -> np.ndarray:
        """Give the transition matrix at each row of `covariates` (m, p), as (m, K, K)."""

    @abstractmethod
    def statistics_at(self, covariates: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        """Sum what `update` needs over steps with `covariates` (m, p), of which there may be none.

        `weights` (m, K, K) holds each step's weight on each transition. The sums must be linear
        in the weights, and may depend on the current parameters.
        """

    def log_probability(self, statistics: Arrays) -> float:
        """Compute the weighted log-probability of the transitions that `statistics` sum up.

        Priors and a stationary start need it, and so do standard errors if there is no `gradient`.
        """
        raise NotImplementedError(
            f"{type(self).__name__} needs a method log_probability for a prior, for a stationary "
            "start (which an HMM has unless it is given a startprob), or in place of gradient"
        )

    def typical_covariates(self) -> np.ndarray:
        """Give a few rows (m, p) that stand for all. The default is one row of zeros.

        A prior's imagined transitions are shared among these rows.
        """
        return np.zeros((1, self.n_covariates))

    def checked_covariates(self, covariates: ArrayLike) -> np.ndarray:
        """Turn a caller's covariates into rows (m, p)."""
        p, given = self.n_covariates, np.asarray(covariates, np.float64)
        rows = given[:, None] if given.ndim == 1 and p == 1 else np.atleast_2d(given)
        if rows.ndim != 2 or rows.shape[1] != p or not np.isfinite(rows).all():
            raise ValueError(f"covariates must be finite, of shape (m, {p}), not {given.shape}")
        return rows

    def _checked_matrices(self, covariates: np.ndarray) -> np.ndarray:
        name = f"{type(self).__name__}.matrix_at()"
        matrices = as_parameter(name, self.matrix_at(covariates))
        if matrices.shape != (len(covariates), *matrices.shape[-1:] * 2):
            raise ValueError(
                f"{name} must have shape ({len(covariates)}, K, K), not {matrices.shape}"
            )
        return SIMPLEX.checked(name, matrices)

    def _typical(self) -> tuple[np.ndarray, np.ndarray]:
        rows = self.checked_covariates(self.typical_covariates())
        return rows, self._checked_matrices(rows)

    def matrix(self) -> np.ndarray:
        return self._typical()[1].mean(axis=0)

    def statistics(self, moves: np.ndarray) -> dict[str, np.ndarray]:
        """Share transitions (K, K) without covariates among the typical rows that allow them."""
        return self._shared_out(moves, *self._typical())

    def starting_statistics(
        self, moves: np.ndarray, covariates: np.ndarray
    ) -> dict[str, np.ndarray]:
        if type(self).statistics is not TimeVarying.statistics:
            return self.statistics(moves)
        return self._shared_out(moves, covariates, self._checked_matrices(covariates))

    def _shared_out(
        self, moves: np.ndarray, rows: np.ndarray, matrices: np.ndarray
    ) -> dict[str, np.ndarray]:
        allowed = matrices > 0
        return self.statistics_at(rows, moves * allowed / np.maximum(allowed.sum(axis=0), 1))

    def start_statistics(self, first: np.ndarray) -> dict[str, np.ndarray]:
        rows, matrices = self._typical()
        slopes = long_run.start_gradient(self.transmat, self.stationary_law, first)
        return self.statistics_at(rows, matrices * slopes / len(rows))

    def stationary_at(self, covariates: ArrayLike) -> np.ndarray:
        """Give the stationary law of the matrix at each row of `covariates` (m, p), as (m, K)."""
        matrices = self._checked_matrices(self.checked_covariates(covariates))
        laws = [long_run.stationary_law(matrix) for matrix in matrices]
        if missing := [row for row, law in enumerate(laws) if law is None]:
            raise NoStationaryLawError(
                f"at row {missing[0]} of the covariates, the states cannot all reach each other"
            )
        return np.array(laws)

    def operator(self, startprob: np.ndarray) -> VaryingOperator:
        methods = self._checked_matrices, self.statistics_at
        return VaryingOperator(self.transmat, startprob, self.n_covariates, *methods)

    def stationary_operator(self) -> VaryingOperator:
        return self.operator(self.stationary_law)

    def sample_path(
        self,
        startprob: np.ndarray,
        offsets: np.ndarray,
        rng: np.random.Generator,
        after: int | None = None,
        age: int = 0,
    ) -> np.ndarray:
        """Refuse, unless the chain has no covariates."""
        if self.n_covariates:
            raise ValueError(
                f"a {type(self).__name__}'s path needs covariates: use sample_path_given"
            )
        return self.sample_path_given(startprob, offsets, np.empty((offsets[-1], 0)), rng, after)

    def sample_path_given(
        self,
        startprob: np.ndarray | None,
        offsets: np.ndarray,
        covariates: np.ndarray,
        rng: np.random.Generator,
        after: int | None = None,
        age: int = 0,
    ) -> np.ndarray:
        operator = self.stationary_operator() if startprob is None else self.operator(startprob)
        return operator.sample(offsets, np.asarray(covariates, np.float64), rng, after)

    def take(self, states: np.ndarray) -> Self:
        copy, (rows, matrices) = super().take(states), self._typical()
        if not np.allclose(copy.matrix_at(rows), matrices[:, states][:, :, states], 1e-9, 1e-300):
            raise ValueError(f"{type(self).__name__} needs a method take to renumber its states")
        return copy


class CompiledChain(TimeVarying):
    """A chain whose `operator` takes None for a stationary start, and sums its share in a pass."""

    def stationary_operator(self) -> VaryingOperator:
        return self.operator(None)  # type: ignore[arg-type]

    def start_statistics(self, first: np.ndarray) -> dict[str, np.ndarray]:
        return self.statistics(np.zeros((self.n_states,) * 2))

    def stationary_update(
        self, statistics: Arrays, first: np.ndarray, held: Arrays
    ) -> dict[str, np.ndarray]:
        return self.update(statistics, held)


class LinearChain(CompiledChain):
    """A chain with a linear predictor for each transition, which is fitted by Newton steps."""

    transition_coefs: np.ndarray

    def _set_coefs(self, coefs: np.ndarray, centre: ArrayLike | None, absent: np.ndarray) -> None:
        self.n_covariates = p = coefs.shape[2] - 1
        middle = np.zeros(p) if centre is None or not p else as_parameter("centre", centre)
        if middle.shape != (p,):
            raise ValueError(f"centre must have shape ({p},), but has shape {middle.shape}")
        self.domains = {NAME: Coefficients(Spread.standard(middle), absent=absent)}
        Transitions.__init__(self, transition_coefs=coefs)

    @property
    def coefficient_domain(self) -> Coefficients:
        return self.domains[NAME]  # type: ignore[return-value]

    @property
    def centre(self) -> np.ndarray:
        return self.coefficient_domain.spread.centre.copy()

    def typical_covariates(self) -> np.ndarray:
        return self.centre[None]

    def for_terms(self, spread: Spread) -> Self:
        """Make a copy for a fit to covariates with this `spread`."""
        copy = self.with_values(self.parameters)
        copy.domains = {NAME: Coefficients(spread, absent=self.coefficient_domain.absent)}
        return copy

    @abstractmethod
    def derivatives(self, statistics: Arrays) -> tuple[np.ndarray, np.ndarray]:
        """Give the slopes and curvatures as `Coefficients.newton_step` takes them."""

    def gradient(self, statistics: Arrays) -> dict[str, np.ndarray]:
        slopes = self.derivatives(statistics)[0].reshape(self.transition_coefs.shape)
        return {NAME: self.coefficient_domain.uncentred_gradient(slopes)}

    def curvatures(self, statistics: Arrays) -> dict[str, np.ndarray]:
        return {NAME: self.derivatives(statistics)[1]}
