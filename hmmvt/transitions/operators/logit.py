"""The compiled operator of a multinomial logit."""

from functools import lru_cache

import numpy as np

from hmmvt.kernels.recursions import logit
from hmmvt.kernels.recursions.counts import count_visits, indicate, weigh
from hmmvt.kernels.recursions.packing import Size
from hmmvt.kernels.recursions.varying import INDEPENDENT
from hmmvt.kernels.recursions.workspace import Workspace, aligned
from hmmvt.kernels.simd.lanes import as_block
from hmmvt.kernels.simd.products import STRIP, n_pairs, pair_index
from hmmvt.kernels.simd.vector import LANES
from hmmvt.parameters.parametric import Arrays, cached
from hmmvt.transitions.operators.base import Counts, Mode, Recursion
from hmmvt.transitions.operators.independent import IndependentOperator, Steps
from hmmvt.transitions.operators.varying import VaryingOperator


class LogitOperator(VaryingOperator):
    """Log-odds `coefs` (S, K, 1 + p), whose derivatives are summed about a `centre` (p,).

    Without a `startprob`, each sequence begins from the stationary law at its first step.
    """

    def __init__(self, coefs: np.ndarray, centre: np.ndarray, startprob: np.ndarray | None) -> None:
        self.coefs, self.centre, self.stationary = coefs, centre, startprob is None
        self.n_states = self.n_inner = coefs.shape[1]
        self.n_covariates = len(centre)
        self.startprob = np.zeros(0) if startprob is None else startprob

    @cached
    def matrix(self) -> np.ndarray:  # type: ignore[override]
        """The transitions that are allowed."""
        return np.resize(1.0 * (self.coefs[..., 0] > -np.inf), (self.n_states,) * 2)

    def matrices(self, covariates: np.ndarray, logs: bool = False) -> np.ndarray:
        (S, K, _), m, columns = self.coefs.shape, len(covariates), as_block(covariates)
        table, nowhere = np.empty((S * K, columns.shape[1])), np.zeros(-(-m // LANES), np.uint8)
        self.fill_table((), columns, nowhere, logs, table)
        return np.broadcast_to(table.T[:m].reshape(m, S, K), (m, K, K))

    def start_laws(self, covariates: np.ndarray) -> np.ndarray:
        if not self.stationary:
            return super().start_laws(covariates)
        if self.independent:
            return self.matrices(covariates)[:, 0].copy()
        columns = as_block(covariates)
        logs = np.zeros((self.n_states, columns.shape[1]))
        everywhere = np.full(columns.shape[1] // LANES, 255, np.uint8)
        logit.add_start_laws(self.coefs, columns, everywhere, self.log_start, self._work(), logs)
        return np.exp(logs.T[: len(covariates)])

    def _work(self) -> np.ndarray:
        return np.empty((2 * self.n_states * (self.n_states + 1), LANES))

    def add_start_laws(self, space: Workspace) -> None:
        chain = self.coefs, self._covariates(space), space.starts, self.log_start
        logit.add_start_laws(*chain, self._work(), space.log_density)

    def fill_table(
        self, size: Size, covariates: np.ndarray, starts: np.ndarray, logs: bool, table: np.ndarray
    ) -> None:
        row = np.empty((self.n_states, LANES))
        logit.fill_table(size, self.coefs, covariates, starts, logs, row, table)

    def _parts(self, lanes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """View the counts of transitions, the slopes and the curvatures among the kernels' sums."""
        S, K, T = self.coefs.shape
        return lanes[: S * K], lanes[S * K : S * K * (1 + T)], lanes[S * K * (1 + T) :]

    def transition_sums(
        self, space: Workspace, size: Size, kind: int, table: np.ndarray, starts: np.ndarray
    ) -> dict[str, np.ndarray]:
        S, K, T = self.coefs.shape
        lanes = np.zeros((S * (K + K * T + n_pairs(K - 1) * n_pairs(T)) + 1, LANES))
        strips = aligned(n_pairs(K) + n_pairs(T), STRIP)
        arrays = space.filtered, space.predicted, space.posterior, space.path
        steps = starts, space.mass, self._covariates(space), self.centre
        logit.add_move_sums(size, kind, table, arrays, *steps, strips, *self._parts(lanes))
        return {"lanes": lanes}

    def counts(self, space: Workspace, sums: dict[str, np.ndarray]) -> Counts:
        (S, K, T), first = self.coefs.shape, np.empty(self.n_states)
        count_visits(space.starts, space.posterior, first)
        if self.stationary and not self.independent:
            steps = self._covariates(space), self.centre, space.starts, space.posterior
            scratch = self._work(), np.empty((n_pairs(T), LANES))
            logit.add_start_sums(self.coefs, *steps, *scratch, *self._parts(sums["lanes"])[1:])
        totals = np.add.reduce(sums["lanes"], 1)
        visits = np.add.reduce(totals[: S * K].reshape(S, K))
        first_counted = self.stationary and self.independent
        return Counts({"totals": totals}, first, visits if first_counted else visits + first)

    def statistics(self, sums: Arrays) -> dict[str, np.ndarray]:
        (S, K, T), (counts, slopes, curvatures) = self.coefs.shape, self._parts(sums["totals"])
        return {
            "moves": counts.reshape(S, K),
            "slopes": slopes.reshape(S, K * T),
            "curvatures": curvatures.take(_curvature_index(S, K, T)),
            "imagined": np.zeros((S, K)),
        }


@lru_cache(maxsize=16)
def _curvature_index(S: int, K: int, T: int) -> np.ndarray:
    """Find each entry of the blocks (S, K * T, K * T) in the kernel's sums, whose last is 0."""
    index = np.full((S, K, K, T, T), -1)
    for i in range(S):
        others, pairs = np.delete(np.arange(K), i), i * n_pairs(K - 1) + pair_index(K - 1)
        index[i][np.ix_(others, others)] = pairs[..., None, None] * n_pairs(T) + pair_index(T)
    return index.swapaxes(2, 3).reshape(S, K * T, K * T)


class LogitMixtureOperator(LogitOperator):
    """One row of log-odds. The weights join the densities, which leaves a mixture with none."""

    independent = True

    def forward(self, space: Workspace, entering: np.ndarray | None, mode: Mode) -> Recursion:
        return _WeightedSteps(self, space, mode)


class _WeightedSteps(Steps):
    def __init__(self, operator: LogitOperator, space: Workspace, mode: Mode) -> None:
        self.operator, self.size = operator, operator.unrolled_size(mode.n_steps)
        self.starts = space.starts * np.uint8(not operator.stationary)
        self.table = operator.table(space, self.size, self.starts, True)
        space.log_density += self.table
        if not operator.stationary:
            operator.add_start_laws(space)
        ones = np.ones((operator.n_states,) * 2)
        super().__init__(IndependentOperator(ones, ones[0], dict), space, mode)

    def counts(self) -> Counts:
        s = self.space
        if self.viterbi:
            indicate(s.path, np.ones_like(s.mass), s.posterior)
        sums = self.operator.transition_sums(s, self.size, INDEPENDENT, self.table, self.starts)
        weigh(s.mass, s.posterior)
        return self.operator.counts(s, sums)
