"""The three ways through a tile under a constant matrix."""

from abc import abstractmethod

import numpy as np

from hmmvt.kernels.recursions import log_space, scaled, viterbi
from hmmvt.kernels.recursions.carry import carry
from hmmvt.kernels.recursions.counts import (
    count_few_path_moves,
    count_path_moves,
    count_visits,
    indicate,
    weigh,
)
from hmmvt.kernels.recursions.packing import GROUP
from hmmvt.kernels.recursions.serial import SAFE_PREDICTION
from hmmvt.kernels.recursions.workspace import Workspace
from hmmvt.kernels.simd.lanes import add_logs, scaled_total
from hmmvt.kernels.simd.vector import LANES
from hmmvt.transitions.operators.base import Counts, Recursion, log_of
from hmmvt.transitions.operators.forms import MatrixForms

_FEW_SLOTS = 1024  # up to here, a table of counts for each lane still fits in cache
_MANY_STATES = 32
_WORTH_CARRYING = 1 << 14  # densities in a tile


class _Sweeps(Recursion):
    """Creating one runs its forward sweep. `filtered` holds logarithms by default."""

    def __init__(
        self,
        chain: MatrixForms,
        space: Workspace,
        size: tuple[int, ...],
        entering: np.ndarray | None,
    ) -> None:
        self.chain, self.space, self.size = chain, space, size
        self.memory = self.forward(entering)

    @abstractmethod
    def forward(self, entering: np.ndarray | None) -> int:
        """Filter from the log message `entering`, or a flat guess; give the rows rerun."""

    @abstractmethod
    def transition_counts(self) -> np.ndarray:
        """Count transitions in the packed layout; leave the steps' weights in `posterior`."""

    def counts(self) -> Counts:
        counts, first = self.transition_counts(), np.empty(self.chain.n_states)
        count_visits(self.space.starts, self.space.posterior, first)
        later = np.add.reduceat(counts, self.chain.forwards.bounds[:-1]).ravel()[: first.size]
        return Counts(self.chain.tile_sums(counts), first, first + later)

    def forward_message(self, column: int) -> np.ndarray:
        return self.space.filtered[:, column].copy()

    def backward_message(self, column: int) -> np.ndarray:
        return self.space.posterior[:, column].copy()

    def close(self, column: int, closing: np.ndarray) -> None:
        filtered = self.space.filtered
        filtered[:, column] = log_of(closing)
        if (lane := column + LANES - filtered.shape[1]) in range(LANES - 1):
            filtered[:, lane + 1] = filtered[:, column]  # the next stretch's copy of this step

    def filters(self) -> np.ndarray:
        return np.exp(self.space.filtered, self.space.filtered)

    def log_filters(self) -> np.ndarray:
        return self.space.filtered

    def _begin(self, entering: np.ndarray | None, flat: float) -> None:
        self.space.first_row.fill(flat)
        if entering is not None:
            self.space.first_row[:, 0] = entering

    def _begin_in_logs(self, entering: np.ndarray | None, best_only: bool) -> None:
        """Where no guess would ever be right, work out where each stretch begins."""
        self._begin(entering, 0.0)
        chain, s = self.chain, self.space
        if s.log_density.size < _WORTH_CARRYING:
            return
        # A lane in which a sequence starts ends right, whatever it began from.
        few_starts = int(np.bitwise_or.reduce(s.starts)).bit_count() < LANES - 2
        if few_starts and not chain.forgets and chain.arrivals is not None:
            rows = np.zeros((2, chain.arrivals.sources.shape[1]))
            carry(
                *chain.arrivals,
                best_only,
                s.starts,
                s.log_density,
                s.by_step,
                s.filtered,
                rows,
                rows[0, :, None],
            )


class Viterbi(_Sweeps):
    """The best path."""

    def forward(self, entering: np.ndarray | None) -> int:
        chain, s = self.chain, self.space
        self._begin_in_logs(entering, best_only=True)
        arrays = s.starts, s.log_density, s.filtered, s.evidence, s.state, s.scratch
        return viterbi.score_paths((self.size, *chain.log_forwards), chain.log_start, *arrays)

    def backward(self) -> None:
        chain, s = self.chain, self.space
        if chain.n_states >= _MANY_STATES and chain.few_arcs:
            viterbi.trace_back_sparse(chain.arcs_by_target, s.starts, s.filtered, s.path)
        else:
            viterbi.trace_back(self.size, chain.log_into_pairs, s.starts, s.filtered, s.path)

    def transition_counts(self) -> np.ndarray:
        s, weights = self.space, self.chain.forwards.weights
        indicate(s.path, s.mass, s.posterior)
        if 0 < len(self.size) <= GROUP:
            counts = np.zeros(weights.shape)
            count_few_path_moves(self.size, s.starts, s.path, s.posterior, counts)
            return counts
        tables = np.zeros((LANES if weights.size <= _FEW_SLOTS else 1, weights.size))
        count_path_moves(self.chain.slots, s.starts, s.path, s.mass, tables)
        return np.add.reduce(tables).reshape(weights.shape)

    def backward_message(self, column: int) -> np.ndarray:
        return self.space.path[:, column].copy()

    def close(self, column: int, closing: np.ndarray) -> None:
        super().close(column, 1.0 * (np.arange(self.chain.n_states) == closing[0]))


class LogSpace(_Sweeps):
    """Forward-backward in log space. Its exponentials dominate, so it is never unrolled."""

    def forward(self, entering: np.ndarray | None) -> int:
        chain, s = self.chain, self.space
        self._begin_in_logs(entering, best_only=False)
        arrays = s.starts, s.log_density, s.filtered, s.predicted, s.evidence, s.state, s.scratch
        return log_space.forward(((), *chain.log_forwards), chain.log_start, *arrays)

    def backward(self) -> None:
        s = self.space
        arrays = s.starts, s.filtered, s.predicted, s.posterior, s.state, s.scratch
        log_space.backward(((), *self.chain.log_backwards), *arrays)

    def transition_counts(self) -> np.ndarray:
        s, packed = self.space, self.chain.log_forwards
        counts = np.zeros(packed.weights.shape)
        weigh(s.mass, s.posterior)
        arrays = s.starts, s.filtered, s.predicted, s.posterior
        log_space.count_moves(((), *packed), *arrays, counts)
        return counts


class Scaled(_Sweeps):
    """Forward-backward with scaled probabilities. Its `memory` may be `FAILED`."""

    floored = False

    def forward(self, entering: np.ndarray | None) -> int:
        chain, s = self.chain, self.space
        self._begin(None if entering is None else np.exp(entering), 1 / chain.n_states)
        arrays = s.log_density, s.filtered, s.gains, s.evidence, s.totals, s.state, s.scratch
        matrix = self.size, *chain.forwards
        return scaled.forward(matrix, chain.log_start, s.starts, *arrays, self.floored)

    def backward(self) -> None:
        s = self.space
        arrays = s.starts, s.gains, s.posterior, s.state, s.scratch
        scaled.backward((self.size, *self.chain.backwards), *arrays, self.floored)

    def transition_counts(self) -> np.ndarray:
        s, packed = self.space, self.chain.forwards
        counts = np.zeros(packed.weights.shape)
        arrays = s.starts, s.mass, s.filtered, s.gains, s.posterior, s.ratios
        scaled.count_moves((self.size, *packed), *arrays, counts)
        return counts * packed.weights

    def itemise(self) -> None:
        add_logs(self.space.totals, 1.0, self.space.evidence)
        self.space.totals.fill(1.0)

    def log_probability(self) -> float:
        return scaled_total(self.space.evidence, self.space.totals, self.space.mass)

    def _prediction(self, column: int) -> np.ndarray | None:
        """Redo the prediction of a step, unless it is the first of a sequence."""
        if self.space.starts[column // LANES] >> column % LANES & 1:
            return None
        return self.space.filtered[:, column - LANES] @ self.chain.graph

    def forward_message(self, column: int) -> np.ndarray:
        if min((filtered := self.space.filtered[:, column]).tolist()) > SAFE_PREDICTION:
            return np.log(filtered)
        # Rebuilt from its factors: the next piece may need what underflowed here.
        s, prediction = self.space, self._prediction(column)
        log_prediction = self.chain.log_start if prediction is None else np.log(prediction)
        evidence = s.evidence[0, column] + np.log(s.totals[0, column])
        return log_prediction + (s.log_density[:, column] - evidence)

    def backward_message(self, column: int) -> np.ndarray:
        return self.space.posterior[:, column] * self.space.filtered[:, column]

    def close(self, column: int, closing: np.ndarray) -> None:
        self.space.filtered[:, column] = closing
        if (prediction := self._prediction(column)) is not None:
            self.space.gains[:, column] = closing / prediction

    def filters(self) -> np.ndarray:
        return self.space.filtered

    def posteriors(self) -> np.ndarray:
        return np.multiply(self.space.posterior, self.space.filtered, self.space.posterior)
