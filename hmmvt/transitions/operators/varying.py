"""The operator of a matrix for each step, which a tile's covariates give."""

from functools import lru_cache
from typing import Any

import numpy as np

from hmmvt.kernels.recursions import logit, varying
from hmmvt.kernels.recursions.counts import count_visits, indicate, weigh
from hmmvt.kernels.recursions.packing import unrolled_size
from hmmvt.kernels.recursions.sweep import FAILED
from hmmvt.kernels.recursions.workspace import Workspace, aligned
from hmmvt.kernels.simd.products import STRIP, n_pairs, pair_index
from hmmvt.kernels.simd.vector import LANES
from hmmvt.parameters.parametric import Arrays, cached
from hmmvt.transitions.operators.base import Counts, Recursion
from hmmvt.transitions.operators.forms import MatrixForms
from hmmvt.transitions.operators.independent import IndependentOperator
from hmmvt.transitions.operators.recursions import LogSpace, Scaled, Viterbi

_MOST_UNROLLED = 6
_DEARER_UNROLLING = 8  # these kernels take longer to compile, and gain less by knowing K


class LogitOperator(MatrixForms):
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
        """The moves that are allowed."""
        return np.resize(1.0 * (self.coefs[..., 0] > -np.inf), (self.n_states,) * 2)

    def forward(
        self,
        space: Workspace,
        entering: np.ndarray | None,
        viterbi: bool,
        log_space: bool,
        n_steps: int,
    ) -> Recursion:
        size = self._size(n_steps)
        self._add_start_laws(space)
        kind = _Viterbi if viterbi else _LogSpace if log_space else _Scaled
        recursion = kind(self, space, size, entering)
        return _LogSpace(self, space, size, entering) if recursion.memory == FAILED else recursion

    def _size(self, n_steps: int) -> tuple[int, ...]:
        if self.n_states > _MOST_UNROLLED:
            return ()
        return unrolled_size(self.n_states, n_steps // _DEARER_UNROLLING)

    def _terms(self, space: Workspace) -> np.ndarray:
        return space.columns[len(space.columns) - self.n_covariates :]

    def _work(self) -> np.ndarray:
        return np.empty((2 * self.n_states * (self.n_states + 1), LANES))

    def _add_start_laws(self, space: Workspace) -> None:
        own = self.coefs, self._terms(space), space.starts, self.log_start
        logit.add_start_laws(*own, self._work(), space.log_density)

    def table(self, space: Workspace, size: Any, starts: np.ndarray, logs: bool) -> np.ndarray:
        """Work out the tile's matrices, or their logarithms."""
        n_rows = len(self.coefs) * self.n_states
        count = n_rows * starts.size
        table = space.vector_rows(count)[:count].reshape(n_rows, -1)
        logit.fill_table(size, self.coefs, self._terms(space), starts, logs, space.state, table)
        return table

    def move_sums(
        self, space: Workspace, size: Any, kind: int, table: np.ndarray, starts: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Give all the sums in lanes, and views of the moves, slopes and curvatures among them."""
        S, K, T = self.coefs.shape
        lanes = np.zeros((S * (K + K * T + n_pairs(K - 1) * n_pairs(T)) + 1, LANES))
        parts = lanes[: S * K], lanes[S * K : S * K * (1 + T)], lanes[S * K * (1 + T) :]
        strips = aligned(n_pairs(K) + n_pairs(T), STRIP)
        arrays = space.filtered, space.predicted, space.posterior, space.path
        steps = starts, space.mass, self._terms(space), self.centre
        logit.add_move_sums(size, kind, table, arrays, *steps, strips, *parts)
        return lanes, *parts

    def counts(self, space: Workspace, sums: tuple[np.ndarray, ...]) -> Counts:
        """Finish the sums, once the workspace's `posterior` holds the steps' weights."""
        (S, K, T), first = self.coefs.shape, np.empty(self.n_states)
        count_visits(space.starts, space.posterior, first)
        if self.stationary and not self.independent:
            steps = self._terms(space), self.centre, space.starts, space.posterior
            scratch = self._work(), np.empty((n_pairs(T), LANES))
            logit.add_start_sums(self.coefs, *steps, *scratch, *sums[2:])
        totals = sums[0].sum(axis=1)
        visits = totals[: S * K].reshape(S, K).sum(axis=0)
        among_moves = self.stationary and self.independent
        return Counts({"totals": totals}, first, visits if among_moves else visits + first)

    def statistics(self, sums: Arrays) -> dict[str, np.ndarray]:
        (S, K, T), totals = self.coefs.shape, sums["totals"]
        return {
            "moves": totals[: S * K].reshape(S, K),
            "slopes": totals[S * K : S * K * (1 + T)].reshape(S, K * T),
            "curvatures": totals[S * K * (1 + T) :].take(_curvature_index(S, K, T)),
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


class _Scaled(Scaled):
    chain: LogitOperator

    def forward(self, entering: np.ndarray | None) -> int:
        s = self.space
        self.table = self.chain.table(s, self.size, s.starts, False)
        self._begin(None if entering is None else np.exp(entering), 1 / self.chain.n_states)
        arrays = self.table, s.log_density, s.gains, s.evidence, s.totals
        return varying.scaled_forward(self.size, arrays, s.filtered, s.state, s.scratch)

    def backward(self) -> None:
        s = self.space
        varying.scaled_backward(self.size, self.table, s.gains, s.posterior, s.state, s.scratch)

    def counts(self) -> Counts:
        s = self.space
        sums = self.chain.move_sums(s, self.size, logit.SCALED, self.table, s.starts)
        weigh(s.mass, self.posteriors())
        return self.chain.counts(s, sums)

    def _prediction(self, column: int) -> np.ndarray:
        matrix = self.table[:, column].reshape(self.chain.n_states, -1)
        return np.einsum("i,ij->j", self.space.filtered[:, column - LANES], matrix)


class _LogSpace(LogSpace):
    chain: LogitOperator

    def forward(self, entering: np.ndarray | None) -> int:
        return _forward_in_logs(self, entering, False)

    def backward(self) -> None:
        s = self.space
        varying.log_backward((self.table, s.filtered, s.predicted), s.posterior, s.state, s.scratch)

    def counts(self) -> Counts:
        s = self.space
        sums = self.chain.move_sums(s, self.size, logit.LOGS, self.table, s.starts)
        weigh(s.mass, s.posterior)
        return self.chain.counts(s, sums)

    table: np.ndarray


class _Viterbi(Viterbi):
    chain: LogitOperator
    table: np.ndarray

    def forward(self, entering: np.ndarray | None) -> int:
        return _forward_in_logs(self, entering, True)

    def backward(self) -> None:
        varying.trace_back(self.table, self.space.filtered, self.space.path)

    def counts(self) -> Counts:
        s = self.space
        sums = self.chain.move_sums(s, self.size, logit.PATH, self.table, s.starts)
        indicate(s.path, s.mass, s.posterior)
        return self.chain.counts(s, sums)


def _forward_in_logs(own: _LogSpace | _Viterbi, entering: np.ndarray | None, best: bool) -> int:
    s = own.space
    own.table = own.chain.table(s, own.size, s.starts, True)
    own._begin(entering, 0.0 if best else -np.log(own.chain.n_states))
    arrays = own.table, s.log_density, s.predicted, s.evidence
    return varying.log_forward(best, arrays, s.filtered, s.state, s.scratch)


class LogitMixtureOperator(LogitOperator):
    """One row of log-odds. The weights join the densities, which leaves a mixture with none."""

    independent = True

    def forward(
        self,
        space: Workspace,
        entering: np.ndarray | None,
        viterbi: bool,
        log_space: bool,
        n_steps: int,
    ) -> Recursion:
        starts, size = space.starts * np.uint8(not self.stationary), self._size(n_steps)
        table = self.table(space, size, starts, True)
        space.log_density += table
        if not self.stationary:
            self._add_start_laws(space)
        ones = np.ones((self.n_states,) * 2)
        steps = IndependentOperator(ones, ones[0], dict).forward(
            space, None, viterbi, False, n_steps
        )
        return _Weighted(self, steps, viterbi, (size, logit.INDEPENDENT, table, starts))


class _Weighted(Recursion):
    def __init__(self, chain: LogitOperator, steps: Recursion, viterbi: bool, how: Any) -> None:
        self.chain, self.space, self.viterbi, self.how = chain, steps.space, viterbi, how

    def backward(self) -> None:
        pass

    def counts(self) -> Counts:
        s = self.space
        if self.viterbi:
            indicate(s.path, np.ones_like(s.mass), s.posterior)
        sums = self.chain.move_sums(s, *self.how)
        weigh(s.mass, s.posterior)
        return self.chain.counts(s, sums)

    def filters(self) -> np.ndarray:
        return self.space.posterior
