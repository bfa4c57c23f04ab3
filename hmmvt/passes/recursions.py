"""The four ways through a tile's log-densities, behind one interface."""

import numpy as np

from hmmvt.chain import Chain, log_of
from hmmvt.kernels import backward, counts, forward, mixture, viterbi
from hmmvt.kernels.sweep import FAILED
from hmmvt.kernels.vector import LANES
from hmmvt.passes.job import Job
from hmmvt.passes.workspace import Workspace

_FEW_SLOTS = 1024  # up to here, a table of counts for each lane still fits in cache


class Recursion:
    """A forward and a backward sweep over a workspace. `filtered` holds logarithms by default."""

    def __init__(self, chain: Chain, space: Workspace) -> None:
        self.chain, self.space = chain, space

    def forward(self, entering: np.ndarray | None) -> int:
        """Filter from the log message `entering`, or a flat guess; give the rows rerun."""
        raise NotImplementedError

    def backward(self) -> None:
        """Fill the workspace's `posterior`, or its `path`."""
        raise NotImplementedError

    def moves(self) -> np.ndarray | None:
        """Count the transitions, once `posterior` holds each step's weights."""
        raise NotImplementedError

    def log_filter(self, column: int) -> np.ndarray:
        """Read the forward message at a step."""
        return self.space.filtered[:, column].copy()

    def posterior(self, column: int) -> np.ndarray:
        """Read the backward message at a step."""
        return self.space.posterior[:, column].copy()

    def close(self, column: int, closing: np.ndarray) -> None:
        """Make a step at which the backward sweep begins take the message `closing`."""
        self.space.filtered[:, column] = log_of(closing)

    def filters(self) -> np.ndarray:
        """Give the filter as probabilities, (K, N)."""
        return np.exp(self.space.filtered, self.space.filtered)

    def _begin(self, entering: np.ndarray | None, flat: float) -> None:
        self.space.filtered[:, :LANES] = flat
        if entering is not None:
            self.space.filtered[:, 0] = entering


class Viterbi(Recursion):
    """The best path."""

    def forward(self, entering: np.ndarray | None) -> int:
        chain, s = self.chain, self.space
        self._begin(entering, 0.0)
        arrays = s.starts, s.log_density, s.filtered, s.evidence, s.state, s.scratch
        return viterbi.score_paths(*chain.log_forwards, chain.log_start, *arrays)

    def backward(self) -> None:
        s = self.space
        viterbi.trace_back(self.chain.log_into, s.starts, s.filtered, s.path, s.state)

    def moves(self) -> np.ndarray:
        s, shape = self.space, self.chain.forwards.weights
        tables = np.zeros((LANES if shape.size <= _FEW_SLOTS else 1, shape.size))
        counts.count_path_moves(self.chain.slots, s.starts, s.path, s.mass, tables)
        return tables.sum(axis=0).reshape(shape.shape)

    def posterior(self, column: int) -> np.ndarray:
        return self.space.path[:, column].copy()

    def close(self, column: int, closing: np.ndarray) -> None:
        super().close(column, 1.0 * (np.arange(self.chain.n_states) == closing[0]))


class LogSpace(Recursion):
    """Forward-backward in log space."""

    def forward(self, entering: np.ndarray | None) -> int:
        self._begin(entering, 0.0)
        return forward.log_forward(*self.chain.log_forwards, *self._forward_arrays())

    def backward(self) -> None:
        backward.log_backward(*self.chain.log_backwards, *self._backward_arrays())

    def moves(self) -> np.ndarray:
        s, packed = self.space, self.chain.log_forwards
        moves = np.zeros(packed.weights.shape)
        counts.count_log_moves(*packed, s.starts, s.filtered, s.predicted, s.posterior, moves)
        return moves

    def _forward_arrays(self) -> tuple[np.ndarray, ...]:
        s = self.space
        inputs = self.chain.log_start, s.starts, s.log_density
        return *inputs, s.filtered, s.predicted, s.evidence, s.state, s.scratch

    def _backward_arrays(self) -> tuple[np.ndarray, ...]:
        s = self.space
        return s.starts, s.filtered, s.predicted, s.posterior, s.state, s.scratch


class Scaled(LogSpace):
    """Forward-backward with scaled probabilities. Its `forward` may give `FAILED`."""

    def forward(self, entering: np.ndarray | None) -> int:
        self._begin(None if entering is None else np.exp(entering), 1 / self.chain.n_states)
        return forward.scaled_forward(*self.chain.forwards, *self._forward_arrays())

    def backward(self) -> None:
        backward.scaled_backward(*self.chain.backwards, *self._backward_arrays())

    def moves(self) -> np.ndarray:
        s, (bounds, sources, weights) = self.space, self.chain.forwards
        moves = np.zeros(weights.shape)
        arrays = s.starts, s.filtered, s.predicted, s.posterior, s.ratios
        counts.count_scaled_moves(bounds, sources, *arrays, moves)
        return moves * weights

    def log_filter(self, column: int) -> np.ndarray:
        # Rebuilt from its factors: the next piece may need what underflowed here.
        s, (row, lane) = self.space, divmod(column, LANES)
        first = s.starts[row] >> lane & 1
        prior = self.chain.log_start if first else np.log(s.predicted[:, column])
        return prior + s.log_density[:, column] - s.evidence[0, column]

    def close(self, column: int, closing: np.ndarray) -> None:
        self.space.filtered[:, column] = closing

    def filters(self) -> np.ndarray:
        return self.space.filtered


class Independent(Recursion):
    """An i.i.d. chain, for which the filter is the posterior, and there are no messages."""

    def __init__(self, chain: Chain, space: Workspace, best_only: bool) -> None:
        super().__init__(chain, space)
        self.best_only = best_only

    def forward(self, entering: np.ndarray | None) -> int:
        chain, s = self.chain, self.space
        kernel, out = (
            (mixture.classify, s.path) if self.best_only else (mixture.apportion, s.posterior)
        )
        kernel(
            chain.log_weights, chain.log_start, s.starts, s.log_density, out, s.evidence, s.state
        )
        return 0

    def backward(self) -> None:
        pass

    def moves(self) -> None:
        return None

    def filters(self) -> np.ndarray:
        return self.space.posterior


def run_forward(job: Job, space: Workspace, entering: np.ndarray | None) -> tuple[Recursion, int]:
    """Filter by the fastest recursion that is exact here; give it and the rows that it reran."""
    recursion: Recursion
    if job.independent:
        recursion = Independent(job.chain, space, job.viterbi)
    elif job.viterbi:
        recursion = Viterbi(job.chain, space)
    else:
        recursion = (LogSpace if job.log_space else Scaled)(job.chain, space)
    rerun = recursion.forward(entering)
    if rerun == FAILED:
        recursion = LogSpace(job.chain, space)
        rerun = recursion.forward(entering)
    return recursion, rerun
