"""The operator of a matrix for each step, which the step's covariates give."""

from collections.abc import Callable

import numpy as np

from hmmvt.kernels.recursions import varying
from hmmvt.kernels.recursions.counts import count_visits, indicate, weigh
from hmmvt.kernels.recursions.packing import Size, unrolled_size
from hmmvt.kernels.recursions.sweep import FAILED
from hmmvt.kernels.recursions.varying import LOGS, PATH, SCALED
from hmmvt.kernels.recursions.workspace import Workspace
from hmmvt.kernels.simd.vector import LANES
from hmmvt.transitions.operators.base import Counts, Mode, Recursion, log_of
from hmmvt.transitions.operators.forms import MatrixForms
from hmmvt.transitions.operators.recursions import LogSpace, Scaled, Viterbi

_MOST_UNROLLED = 6  # states; with more, a step's matrix no longer fits in registers


class VaryingOperator(MatrixForms):
    """A chain that gives its matrices and its statistics in NumPy, as `TimeVarying` describes.

    `matrix` (K, K) is a typical one, whose zeros are the transitions that are always forbidden.
    To compile a chain, override `fill_table`, `add_start_laws` and `transition_sums`.
    """

    def __init__(
        self,
        matrix: np.ndarray,
        startprob: np.ndarray,
        n_covariates: int,
        matrix_at: Callable[[np.ndarray], np.ndarray],
        statistics_at: Callable[[np.ndarray, np.ndarray], dict[str, np.ndarray]],
    ) -> None:
        self.matrix, self.startprob, self.n_covariates = matrix, startprob, n_covariates
        self.n_states = self.n_inner = len(matrix)
        self._matrix_at, self._statistics_at = matrix_at, statistics_at

    def matrices(self, covariates: np.ndarray, logs: bool = False) -> np.ndarray:
        matrices = self._matrix_at(covariates)
        return log_of(matrices) if logs else matrices

    def forward(self, space: Workspace, entering: np.ndarray | None, mode: Mode) -> Recursion:
        size = self.unrolled_size(mode.n_steps)
        self.add_start_laws(space)
        kind = _Viterbi if mode.viterbi else _LogSpace if mode.log_space else _Scaled
        recursion = kind(self, space, size, entering)
        return _LogSpace(self, space, size, entering) if recursion.memory == FAILED else recursion

    def unrolled_size(self, n_steps: int) -> Size:
        """Choose the kernels' argument `size`."""
        return unrolled_size(self.n_states, n_steps) if self.n_states <= _MOST_UNROLLED else ()

    def _covariates(self, space: Workspace) -> np.ndarray:
        return space.columns[len(space.columns) - self.n_covariates :]

    def add_start_laws(self, space: Workspace) -> None:
        """Add the initial law to the log-densities, where sequences start."""
        columns = start_columns(space.starts)
        for row, log_start in zip(space.log_density, self.log_start.tolist(), strict=True):
            row[columns] += log_start

    def table(self, space: Workspace, size: Size, starts: np.ndarray, logs: bool) -> np.ndarray:
        """Give the tile's matrices, or their logarithms, as `kernels.varying` takes them."""
        n_rows = self.n_states * (1 if self.independent else self.n_states)
        table = space.vector_rows(n_rows * starts.size)[: n_rows * starts.size].reshape(n_rows, -1)
        self.fill_table(size, self._covariates(space), starts, logs, table)
        return table

    def fill_table(
        self, size: Size, covariates: np.ndarray, starts: np.ndarray, logs: bool, table: np.ndarray
    ) -> None:
        """Fill `table` (K * K, N) for `covariates` (p, N). Into a start, every weight is 1."""
        later = np.flatnonzero(~_marked(starts)[LANES:]) + LANES
        table.fill(0.0 if logs else 1.0)
        if later.size:
            table[:, later] = self.matrices(covariates.T[later], logs).reshape(len(later), -1).T

    def transition_sums(
        self, space: Workspace, size: Size, kind: int, table: np.ndarray, starts: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Sum the chain's statistics, after a backward sweep of this `kind`."""
        K, steps = self.n_states, np.flatnonzero((space.mass[0] > 0) & ~_marked(starts))
        before, matrices = steps - LANES, table.T[steps].reshape(-1, K, K)
        if kind == PATH:
            weights, path = np.zeros(matrices.shape), space.path[0].astype(np.intp)
            weights[np.arange(len(steps)), path[before], path[steps]] = 1.0
        else:
            sources, targets = space.filtered.T[before, :, None], space.posterior.T[steps, None]
            if kind == SCALED:
                weights = sources * matrices * space.gains.T[steps, None] * targets
            else:
                with np.errstate(invalid="ignore"):  # a state that cannot be reached has no weight
                    shares = np.fmin(sources + matrices - space.predicted.T[steps, None], 0.0)
                weights = np.exp(shares) * targets
        weights *= space.mass[0, steps, None, None]
        return self._statistics_at(self._covariates(space).T[steps], weights)

    def counts(self, space: Workspace, sums: dict[str, np.ndarray]) -> Counts:
        """Finish the sums, once the workspace's `posterior` holds the steps' weights."""
        first = np.empty(self.n_states)
        count_visits(space.starts, space.posterior, first)
        return Counts(sums, first, space.posterior.sum(axis=1))


def start_columns(starts: np.ndarray) -> np.ndarray:
    """List the columns at which sequences start."""
    rows = np.flatnonzero(starts)
    places = np.flatnonzero(_marked(starts[rows]))
    return rows[places // LANES] * LANES + places % LANES


def _marked(starts: np.ndarray) -> np.ndarray:
    """Turn a bit for each column into a boolean (N,)."""
    return np.unpackbits(starts, bitorder="little").view(bool)


class _Scaled(Scaled):
    chain: VaryingOperator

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
        sums = self.chain.transition_sums(s, self.size, SCALED, self.table, s.starts)
        weigh(s.mass, self.posteriors())
        return self.chain.counts(s, sums)

    def _prediction(self, column: int) -> np.ndarray:
        matrix = self.table[:, column].reshape(self.chain.n_states, -1)
        return np.einsum("i,ij->j", self.space.filtered[:, column - LANES], matrix)


class _LogSpace(LogSpace):
    chain: VaryingOperator

    def forward(self, entering: np.ndarray | None) -> int:
        s = self.space
        self.table = self.chain.table(s, self.size, s.starts, True)
        self._begin(entering, -np.log(self.chain.n_states))
        arrays = self.table, s.log_density, s.predicted, s.evidence
        return varying.log_forward(False, arrays, s.filtered, s.state, s.scratch)

    def backward(self) -> None:
        s = self.space
        varying.log_backward((self.table, s.filtered, s.predicted), s.posterior, s.state, s.scratch)

    def counts(self) -> Counts:
        s = self.space
        sums = self.chain.transition_sums(s, self.size, LOGS, self.table, s.starts)
        weigh(s.mass, s.posterior)
        return self.chain.counts(s, sums)


class _Viterbi(Viterbi):
    chain: VaryingOperator

    def forward(self, entering: np.ndarray | None) -> int:
        s = self.space
        self.table = self.chain.table(s, self.size, s.starts, True)
        self._begin(entering, 0.0)
        arrays = self.table, s.log_density, s.predicted, s.evidence
        return varying.log_forward(True, arrays, s.filtered, s.state, s.scratch)

    def backward(self) -> None:
        varying.trace_back(self.table, self.space.filtered, self.space.path)

    def counts(self) -> Counts:
        s = self.space
        sums = self.chain.transition_sums(s, self.size, PATH, self.table, s.starts)
        indicate(s.path, s.mass, s.posterior)
        return self.chain.counts(s, sums)
