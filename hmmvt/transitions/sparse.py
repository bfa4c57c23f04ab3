"""The Markov chain of many states with a few arcs each, at a cost in proportion to those arcs."""

from functools import partial
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.kernels.updates.constraints import NO_WEIGHT
from hmmvt.parameters.domains import SIMPLEX, as_parameter, frozen
from hmmvt.parameters.parametric import Arrays, cached
from hmmvt.transitions.base import Transitions, stationary_objective
from hmmvt.transitions.markov import LEAST_TRANSITION, Markov
from hmmvt.transitions.operators.base import Operator, is_irreducible
from hmmvt.transitions.operators.sparse import SparseOperator

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from hmmvt.transitions.sparse_long_run import LongRun

_FEWEST_STATES = 512  # with fewer, the dense matrix takes at most two megabytes
_MOST_FILLED = 1 / 4  # of a row
_MOST_TRIALS = 8  # for a stationary start; each solves for the law, and later steps go on from it
_LEAST_GAIN = 1e-10  # in log-likelihood


def _dense(targets: np.ndarray, values: np.ndarray) -> np.ndarray:
    matrix, (sources, slots) = np.zeros((len(targets),) * 2, values.dtype), np.nonzero(values)
    matrix[sources, targets[sources, slots]] = values[sources, slots]
    return matrix


class _WithDenseMatrix(dict[str, np.ndarray]):
    """Values by name, which build the dense "transmat" from "arc_probs" if it is asked for."""

    targets: np.ndarray

    def __missing__(self, name: str) -> np.ndarray:
        if name != "transmat":
            raise KeyError(name)
        return _dense(self.targets, self["arc_probs"])


class SparseMarkov(Markov):
    """State i moves to `targets[i, w]` with the probability `arc_probs[i, w]`; both are (K, W).

    `HMM` makes one from a large SciPy matrix. A row's targets ascend, and it is padded with arcs
    of probability 0. Its statistics, "moves", are (K, W) too.
    """

    domains = {"arc_probs": SIMPLEX}
    format_version = 3
    arc_probs: np.ndarray
    _lasting = frozenset()
    _probs_name = "arc_probs"

    def __init__(self, arc_probs: ArrayLike, targets: ArrayLike) -> None:
        Transitions.__init__(self, arc_probs=arc_probs)
        probs, given = self.arc_probs, np.asarray(targets)
        if given.shape != probs.shape or given.dtype.kind not in "iu":
            raise ValueError(f"targets must be whole numbers in the shape {probs.shape}")
        self.targets, K = frozen(np.array(given, np.int64, order="C")), len(probs)
        if given.min() < 0 or given.max() >= K:
            raise ValueError(f"targets must be states from 0 to {K - 1}")
        if (np.diff((self.targets + K * np.arange(K)[:, None])[probs > 0]) <= 0).any():
            raise ValueError("the targets of each state must ascend")

    def _shaped(self, name: str, array: np.ndarray) -> np.ndarray:
        if array.ndim != 2 or array.shape[1] >= len(array):
            raise ValueError(f"arc_probs must have shape (K, W) with W < K, not {array.shape}")
        return array

    @classmethod
    def of(cls, matrix: "csr_array") -> Self | None:
        """Make one from a SciPy `matrix` (K, K), if it is large and sparse enough to gain."""
        if (n_states := matrix.shape[0]) < _FEWEST_STATES:
            return None
        rows = matrix.tocsr(copy=True)
        rows.sum_duplicates()
        rows.eliminate_zeros()
        counts = np.diff(rows.indptr)
        if counts.max() > _MOST_FILLED * n_states:
            return None
        used = np.arange(max(counts.max(), 1)) < counts[:, None]
        probs, targets = np.zeros(used.shape, rows.dtype), np.zeros(used.shape, np.int64)
        probs[used], targets[used] = rows.data, rows.indices
        if (bad := ~(np.isfinite(probs) & (probs.real >= 0))).any():
            source, slot = np.argwhere(bad)[0]
            entry = f"transmat[{source}, {targets[source, slot]}] is {probs[source, slot]}"
            raise ValueError(f"transmat must be probabilities, but {entry}")
        probs = SIMPLEX.checked("transmat", as_parameter("transmat", probs))
        mixture = (probs == probs[0]).all() and (targets == targets[0]).all()
        return None if mixture else cls(probs, targets)

    @property
    def settings(self) -> dict[str, np.ndarray]:
        return {"targets": self.targets}

    @property
    def n_states(self) -> int:
        return len(self.targets)

    @property
    def n_entries(self) -> int:
        return self.targets.size

    @cached
    def transmat(self) -> np.ndarray:
        return frozen(_dense(self.targets, self.arc_probs))

    @property
    def graph(self) -> "csr_array":
        """The matrix as a `scipy.sparse.csr_array`. It is a copy, which the caller may change."""
        return self._graph.copy()

    @cached
    def _graph(self) -> "csr_array":
        from scipy.sparse import csr_array

        used = self.arc_probs > 0
        arcs = self.arc_probs[used], self.targets[used], np.append(0, used.sum(axis=1).cumsum())
        return csr_array(arcs, shape=(self.n_states,) * 2)

    def stored_densely(self) -> Transitions:
        return Markov(self.transmat)

    def with_aliases(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        values = _WithDenseMatrix(values)
        values.targets = self.targets
        return values

    def on_allowed(self, values: np.ndarray) -> np.ndarray:
        return np.take_along_axis(values, self.targets, axis=1) * (self.arc_probs > 0)

    def held_transitions(self, marks: np.ndarray) -> dict[str, np.ndarray]:
        return {"arc_probs": self.on_allowed(marks)}

    def statistics(self, moves: np.ndarray) -> dict[str, np.ndarray]:
        return {"moves": moves if moves.shape == self.targets.shape else self.on_allowed(moves)}

    @cached
    def _long_run(self) -> "LongRun | None":
        from hmmvt.transitions.sparse_long_run import LongRun  # which loads SciPy

        return LongRun(self._graph) if is_irreducible(self._graph) else None

    @cached
    def _law(self) -> np.ndarray | None:
        return None if self._long_run is None else self._long_run.law()

    def start_statistics(self, first: np.ndarray) -> dict[str, np.ndarray]:
        """Any constant may be taken from a row's slopes; these counts are all at least 0."""
        law = self.stationary_law
        assert self._long_run is not None
        slopes = self._long_run.potential(law, first)[self.targets]
        least = np.where(self.arc_probs > 0, slopes, np.inf).min(axis=1, keepdims=True)
        return {"moves": law[:, None] * self.arc_probs * (slopes - least)}

    def stationary_update(
        self, statistics: Arrays, first: np.ndarray, held: Arrays
    ) -> dict[str, np.ndarray]:
        """Refit to the counts plus those that stand for the first states, while that gains."""
        moves, current = statistics["moves"], self.arc_probs
        leaving = moves.sum(axis=1, keepdims=True)
        kept = held["arc_probs"] | (leaving <= NO_WEIGHT * leaving.sum())

        def chain_for(weights: np.ndarray) -> SparseMarkov:
            # A stationary start needs every state to stay within reach.
            least = np.minimum(current, LEAST_TRANSITION)
            probs = np.maximum(SIMPLEX.hold(weights, current, kept), least)
            return self.with_values({"arc_probs": frozen(SIMPLEX.hold(probs, current, kept))})

        objective = partial(stationary_objective, statistics, first)
        best, share = max(chain_for(moves), self, key=objective), 1.0
        for _ in range(_MOST_TRIALS * bool(first.any())):
            if share == 1:
                goal = SIMPLEX.hold(moves + best.start_statistics(first)["moves"], current, kept)
            trial = chain_for(share * goal + (1 - share) * best.arc_probs)
            if abs(gain := objective(trial) - objective(best)) < _LEAST_GAIN:
                break
            best, share = (trial, 1.0) if gain > 0 else (best, share / 4)
        return best.parameters

    def _stored_rows(self) -> tuple[np.ndarray, np.ndarray]:
        return self.arc_probs, self.targets

    def operator(self, startprob: np.ndarray) -> Operator:
        return SparseOperator(self.targets, self.arc_probs, self._graph, startprob)

    def take(self, states: np.ndarray) -> Self:
        targets = np.argsort(states)[self.targets[states]]
        order = targets.argsort(axis=1)
        return type(self)(
            *(np.take_along_axis(a, order, 1) for a in (self.arc_probs[states], targets))
        )

    def _diagonal(self) -> np.ndarray:
        return self._graph.diagonal()

    def influenced_quantities(self, marks: Arrays) -> dict[str, np.ndarray]:
        free = _dense(self.targets, marks["arc_probs"] & (self.arc_probs > 0))
        return super().influenced_quantities({"transmat": free}) | {"transmat": free}

    def __getstate__(self) -> dict[str, object]:
        return self.arguments

    def __eq__(self, other: object) -> bool:
        if isinstance(other, SparseMarkov):
            return self.n_states == other.n_states and not (self._graph != other.graph).nnz
        return type(other) is Markov and np.array_equal(self.transmat, other.transmat)

    def __hash__(self) -> int:
        return hash((Markov, (self.n_states,) * 2))

    def __repr__(self) -> str:
        return f"<Markov chain of {self.n_states:,} states and {self._graph.nnz:,} arcs>"
