"""The operator of one constant matrix."""

from collections.abc import Callable

import numpy as np

from hmmvt.kernels.recursions.packing import unpack, unrolled_size
from hmmvt.kernels.recursions.sweep import FAILED
from hmmvt.kernels.recursions.tracing import Arcs
from hmmvt.kernels.recursions.viterbi import whole_path
from hmmvt.kernels.recursions.whole import kernel_for
from hmmvt.kernels.recursions.workspace import Workspace
from hmmvt.kernels.simd.vector import LANES
from hmmvt.parameters.parametric import Arrays
from hmmvt.transitions.operators.base import Counts, Mode, Recursion
from hmmvt.transitions.operators.forms import MatrixForms
from hmmvt.transitions.operators.recursions import LogSpace, Scaled, Viterbi


class MatrixOperator(MatrixForms):
    """A read-only `matrix` (K, K) of weights for each transition.

    `reduce` turns the weight that a pass found on each transition into the chain's statistics.
    """

    constant = True

    def __init__(
        self,
        matrix: np.ndarray,
        startprob: np.ndarray,
        reduce: Callable[[np.ndarray], dict[str, np.ndarray]],
    ) -> None:
        self.matrix, self.startprob, self._reduce = matrix, startprob, reduce
        self.n_states = self.n_inner = len(matrix)

    def forward(self, space: Workspace, entering: np.ndarray | None, mode: Mode) -> Recursion:
        kind = Viterbi if mode.viterbi else LogSpace if mode.log_space else Scaled
        recursion = kind(self, space, unrolled_size(self.n_states, mode.n_steps), entering)
        return LogSpace(self, space, (), entering) if recursion.memory == FAILED else recursion

    def statistics(self, sums: Arrays) -> dict[str, np.ndarray]:
        if "moves" in sums:
            return self._reduce(sums["moves"])
        return self._reduce(unpack(self.forwards, sums["packed"], self.n_states))

    def matrices(self, covariates: np.ndarray, logs: bool = False) -> np.ndarray:
        matrix = self.log_into.T if logs else self.matrix
        return np.broadcast_to(matrix, (len(covariates), *matrix.shape))

    def arcs(self, covariates: np.ndarray) -> Arcs:
        return self.arcs_by_target

    def _advance(self, laws: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        return laws @ self.graph

    def later_visits(self, lengths: np.ndarray, weights: np.ndarray) -> np.ndarray:
        distinct, which = np.unique(lengths, return_inverse=True)
        law, visits, later = self.startprob, np.zeros(self.n_states), np.zeros(self.n_states)
        gaps = np.diff(distinct, prepend=1).tolist()
        for gap, weight in zip(gaps, np.bincount(which, weights), strict=True):
            # By doubling: `power` is P^m, and `total` is P + ... + P^m.
            power = total = self.matrix
            while gap:
                if gap & 1:
                    law, visits = law @ power, visits + law @ total
                if gap := gap >> 1:
                    power, total = power @ power, total + power @ total
            later += weight * visits
        return later

    def count_at_once(
        self, space: Workspace, backward: bool, weighted: bool
    ) -> tuple[float, Counts | None] | None:
        if (chosen := kernel_for(space, weighted)) is None:
            return None
        K, (kernel, arrays) = self.n_states, chosen
        counts = np.empty((K + 2 if backward else 0, LANES))
        total = kernel(self.matrix, self.startprob, *arrays, counts)
        if total != total:
            return None
        if not backward:
            return total, None
        return total, Counts({"moves": counts[:K, :K]}, counts[K, :K], counts[K + 1, :K])

    def decode_at_once(self, space: Workspace, states: np.ndarray) -> float | None:
        chain = ((), *self.log_forwards), self.log_start, self.log_into_pairs
        arrays = space.starts, space.log_density, space.filtered, space.per_step, space.vectors
        return whole_path(*chain, *arrays, states[None])
