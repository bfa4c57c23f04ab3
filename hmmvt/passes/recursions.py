"""The four ways through a tile's log-densities, behind one interface."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from hmmvt.chain import Chain, log_of
from hmmvt.kernels.recursions import log_space, mixture, scaled, viterbi
from hmmvt.kernels.recursions.carry import carry
from hmmvt.kernels.recursions.counts import count_few_path_moves, count_path_moves, indicate, weigh
from hmmvt.kernels.recursions.packing import GROUP, MOST_UNROLLED
from hmmvt.kernels.recursions.sweep import FAILED
from hmmvt.kernels.recursions.workspace import Workspace
from hmmvt.kernels.simd.lanes import log_of_product, weighted_total
from hmmvt.kernels.simd.vector import LANES
from hmmvt.passes.job import Job

_FEW_SLOTS = 1024  # up to here, a table of counts for each lane still fits in cache
_MANY_STATES = 32
_WORTH_CARRYING = 1 << 14  # densities in a tile
_WORTH_UNROLLING = 1 << 16  # steps; for fewer, compiling for each K would never pay


class Recursion(ABC):
    """A forward and a backward sweep over a workspace. `filtered` holds logarithms by default."""

    __slots__ = ("chain", "size", "space")

    def __init__(self, chain: Chain, space: Workspace, size: tuple[int, ...]) -> None:
        self.chain, self.space, self.size = chain, space, size

    @abstractmethod
    def forward(self, entering: np.ndarray | None) -> int:
        """Filter from the log message `entering`, or a flat guess; give the rows rerun."""

    @abstractmethod
    def backward(self) -> None:
        """Sweep back, after which the posterior or the `path` can be read."""

    @abstractmethod
    def moves(self) -> np.ndarray | None:
        """Count the transitions, and leave each step's weights on the states in `posterior`."""

    def itemise(self) -> None:  # noqa: B027 (most recursions have nothing to do)
        """Make `evidence` hold each step's whole share of the log-probability."""

    def log_probability(self) -> float:
        return weighted_total(self.space.evidence, self.space.mass)

    def log_filter(self, column: int) -> np.ndarray:
        """Read the forward message at a step."""
        return self.space.filtered[:, column].copy()

    def posterior(self, column: int) -> np.ndarray:
        """Read the backward message at a step."""
        return self.space.posterior[:, column].copy()

    def close(self, column: int, closing: np.ndarray) -> None:
        """Make the tile's last step take the backward message `closing`."""
        filtered = self.space.filtered
        filtered[:, column] = log_of(closing)
        if (lane := column + LANES - filtered.shape[1]) in range(LANES - 1):
            filtered[:, lane + 1] = filtered[:, column]  # the next stretch's copy of this step

    def filters(self) -> np.ndarray:
        """Give the filter as probabilities, (K, N)."""
        return np.exp(self.space.filtered, self.space.filtered)

    def posteriors(self) -> np.ndarray:
        """Give the posterior, (K, N)."""
        return self.space.posterior

    def _begin(self, entering: np.ndarray | None, flat: float) -> None:
        self.space.first_row.fill(flat)
        if entering is not None:
            self.space.first_row[:, 0] = entering

    def _begin_in_logs(self, entering: np.ndarray | None, best_only: bool) -> None:
        """Where no guess would ever be right, work out where each stretch begins."""
        self._begin(entering, 0.0)
        chain, s = self.chain, self.space
        if s.log_density.size < _WORTH_CARRYING or chain.forgets or chain.arrivals is None:
            return
        # A lane in which a sequence starts ends right, whatever it began from.
        if int(np.bitwise_or.reduce(s.starts)).bit_count() < LANES - 2:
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


class Viterbi(Recursion):
    """The best path."""

    __slots__ = ()

    def forward(self, entering: np.ndarray | None) -> int:
        chain, s = self.chain, self.space
        self._begin_in_logs(entering, best_only=True)
        arrays = s.starts, s.log_density, s.filtered, s.evidence, s.state, s.scratch
        return viterbi.score_paths((self.size, *chain.log_forwards), chain.log_start, *arrays)

    def backward(self) -> None:
        chain, s = self.chain, self.space
        if chain.n_states >= _MANY_STATES and chain.arrivals is not None:
            viterbi.trace_back_sparse(*chain.arrivals, s.starts, s.filtered, s.path)
        else:
            viterbi.trace_back(self.size, chain.log_into_pairs, s.starts, s.filtered, s.path)

    def moves(self) -> np.ndarray:
        s, weights = self.space, self.chain.forwards.weights
        indicate(s.path, s.mass, s.posterior)
        if 0 < len(self.size) <= GROUP:
            moves = np.zeros(weights.shape)
            count_few_path_moves(self.size, s.starts, s.path, s.posterior, moves)
            return moves
        tables = np.zeros((LANES if weights.size <= _FEW_SLOTS else 1, weights.size))
        count_path_moves(self.chain.slots, s.starts, s.path, s.mass, tables)
        return tables.sum(axis=0).reshape(weights.shape)

    def posterior(self, column: int) -> np.ndarray:
        return self.space.path[:, column].copy()

    def close(self, column: int, closing: np.ndarray) -> None:
        super().close(column, 1.0 * (np.arange(self.chain.n_states) == closing[0]))


class LogSpace(Recursion):
    """Forward-backward in log space. Its exponentials dominate, so it is never unrolled."""

    __slots__ = ()

    def forward(self, entering: np.ndarray | None) -> int:
        chain, s = self.chain, self.space
        self._begin_in_logs(entering, best_only=False)
        arrays = s.starts, s.log_density, s.filtered, s.predicted, s.evidence, s.state, s.scratch
        return log_space.forward(((), *chain.log_forwards), chain.log_start, *arrays)

    def backward(self) -> None:
        s = self.space
        arrays = s.starts, s.filtered, s.predicted, s.posterior, s.state, s.scratch
        log_space.backward(((), *self.chain.log_backwards), *arrays)

    def moves(self) -> np.ndarray:
        s, packed = self.space, self.chain.log_forwards
        moves = np.zeros(packed.weights.shape)
        weigh(s.mass, s.posterior)
        arrays = s.starts, s.filtered, s.predicted, s.posterior
        log_space.count_moves(((), *packed), *arrays, moves)
        return moves


class Scaled(Recursion):
    """Forward-backward with scaled probabilities. Its `forward` may give `FAILED`."""

    __slots__ = ()

    def forward(self, entering: np.ndarray | None) -> int:
        chain, s = self.chain, self.space
        self._begin(None if entering is None else np.exp(entering), 1 / chain.n_states)
        arrays = s.log_density, s.filtered, s.gains, s.evidence, s.totals, s.state, s.scratch
        return scaled.forward((self.size, *chain.forwards), chain.log_start, s.starts, *arrays)

    def backward(self) -> None:
        s = self.space
        arrays = s.starts, s.gains, s.posterior, s.state, s.scratch
        scaled.backward((self.size, *self.chain.backwards), *arrays)

    def moves(self) -> np.ndarray:
        s, packed = self.space, self.chain.forwards
        moves = np.zeros(packed.weights.shape)
        arrays = s.starts, s.mass, s.filtered, s.gains, s.posterior, s.ratios
        scaled.count_moves((self.size, *packed), *arrays, moves)
        return moves * packed.weights

    def itemise(self) -> None:
        self.space.evidence[:, LANES:] += np.log(self.space.totals[:, LANES:])
        self.space.totals.fill(1.0)

    def log_probability(self) -> float:
        return super().log_probability() + log_of_product(self.space.totals, self.space.mass)

    def _prediction(self, column: int) -> np.ndarray | None:
        """Redo the prediction of a step, unless it is the first of a sequence."""
        if self.space.starts[column // LANES] >> column % LANES & 1:
            return None
        return np.einsum("i,ij->j", self.space.filtered[:, column - LANES], self.chain.transmat)

    def log_filter(self, column: int) -> np.ndarray:
        # Rebuilt from its factors: the next piece may need what underflowed here.
        s, prediction = self.space, self._prediction(column)
        log_prediction = self.chain.log_start if prediction is None else np.log(prediction)
        evidence = s.evidence[0, column] + np.log(s.totals[0, column])
        return log_prediction + (s.log_density[:, column] - evidence)

    def posterior(self, column: int) -> np.ndarray:
        return self.space.posterior[:, column] * self.space.filtered[:, column]

    def close(self, column: int, closing: np.ndarray) -> None:
        self.space.filtered[:, column] = closing
        if (prediction := self._prediction(column)) is not None:
            self.space.gains[:, column] = closing / prediction

    def filters(self) -> np.ndarray:
        return self.space.filtered

    def posteriors(self) -> np.ndarray:
        return np.multiply(self.space.posterior, self.space.filtered, self.space.posterior)


class Mixture(Recursion):
    """An i.i.d. chain, for which the filter is the posterior, and there are no messages."""

    __slots__ = ()

    def _run(self, kernel: Callable[..., None], out: np.ndarray) -> int:
        chain, s = self.chain, self.space
        arrays = s.starts, s.log_density, out, s.evidence, s.state
        kernel(self.size, chain.log_weights, chain.log_start, *arrays)
        return 0

    def forward(self, entering: np.ndarray | None) -> int:
        return self._run(mixture.apportion, self.space.posterior)

    def backward(self) -> None:
        pass

    def moves(self) -> None:
        weigh(self.space.mass, self.space.posterior)

    def filters(self) -> np.ndarray:
        return self.space.posterior


class BestComponent(Mixture):
    """The best path of an i.i.d. chain."""

    __slots__ = ()

    def forward(self, entering: np.ndarray | None) -> int:
        return self._run(mixture.classify, self.space.path)

    def moves(self) -> None:
        indicate(self.space.path, self.space.mass, self.space.posterior)


def run_forward(
    job: Job, space: Workspace, entering: np.ndarray | None, n_steps: int
) -> tuple[Recursion, int]:
    """Filter by the fastest recursion that is exact here; give it and the rows that it reran."""
    kind: type[Recursion]
    if job.independent:
        kind = BestComponent if job.viterbi else Mixture
    else:
        kind = Viterbi if job.viterbi else LogSpace if job.log_space else Scaled
    unrolled = n_steps >= _WORTH_UNROLLING and 1 < job.chain.n_states <= MOST_UNROLLED
    recursion = kind(job.chain, space, (0,) * job.chain.n_states if unrolled else ())
    rerun = recursion.forward(entering)
    if rerun == FAILED:
        recursion = LogSpace(job.chain, space, ())
        rerun = recursion.forward(entering)
    return recursion, rerun
