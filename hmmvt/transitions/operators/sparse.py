"""The operator of a constant matrix with a few arcs from each state, which is never made dense."""

import copy
from typing import TYPE_CHECKING

import numpy as np

from hmmvt.kernels.recursions.counts import indicate
from hmmvt.kernels.recursions.floored import DOUBTFUL, FLOOR
from hmmvt.kernels.recursions.packing import Packed, pack_arcs
from hmmvt.kernels.recursions.serial import SAFE_PREDICTION
from hmmvt.kernels.recursions.tracing import Arcs
from hmmvt.kernels.recursions.workspace import Workspace
from hmmvt.kernels.simd.vector import LANES
from hmmvt.parameters.parametric import Arrays, cached
from hmmvt.transitions.operators.base import Counts, Mode, Operator, Recursion, log_of
from hmmvt.transitions.operators.matrix import MatrixOperator
from hmmvt.transitions.operators.recursions import Scaled, Viterbi

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A tile holds so many densities, which bounds the memory; but a shorter one would be all overlap.
_TILE_DENSITIES, _SHORTEST_TILE = 3 << 19, 384


class SparseOperator(MatrixOperator):
    """Each state's `targets` and their `weights`, both (K, W); and the same as a SciPy `graph`."""

    graph: "csr_array"
    few_arcs = True
    floored = False  # whether it is the `speculative` one

    def __init__(
        self, targets: np.ndarray, weights: np.ndarray, graph: "csr_array", startprob: np.ndarray
    ) -> None:
        self.targets, self.weights, self.graph, self.startprob = targets, weights, graph, startprob
        self.n_states = self.n_inner = len(targets)
        self.tile_length = max(_TILE_DENSITIES // self.n_states, _SHORTEST_TILE)
        self._used = weights > 0
        sources, ends, probs = np.nonzero(self._used)[0], targets[self._used], weights[self._used]
        self.forwards, places = pack_arcs(sources, ends, probs, self.n_states)
        self.places = np.zeros(targets.shape, np.intp)  # of each arc, in the packed weights
        self.places[self._used] = places

    @cached
    def matrix(self) -> np.ndarray:  # type: ignore[override]
        """The dense matrix, for the few questions that need it."""
        return self.graph.toarray()

    @cached
    def backwards(self) -> Packed:
        arcs = self.graph.tocoo()
        return pack_arcs(arcs.col, arcs.row, arcs.data, self.n_states)[0]

    @cached
    def arcs_by_target(self) -> Arcs:
        arcs = self.graph.tocsc()
        return arcs.indptr.astype(np.int64), arcs.indices.astype(np.int64), np.log(arcs.data)[None]

    @property
    def speculative(self) -> Operator:  # type: ignore[override]
        other = copy.copy(self)
        other.floored = True
        return other

    def forward(self, space: Workspace, entering: np.ndarray | None, mode: Mode) -> Recursion:
        if mode.viterbi or self.floored:
            return (_Viterbi if mode.viterbi else _Floored)(self, space, (), entering)
        return super().forward(space, entering, mode)

    def statistics(self, sums: Arrays) -> dict[str, np.ndarray]:
        return dict(sums)

    def tile_sums(self, counts: np.ndarray) -> dict[str, np.ndarray]:
        return {"moves": counts.take(self.places) * self._used}


class _Viterbi(Viterbi):
    chain: SparseOperator

    def transition_counts(self) -> np.ndarray:
        s, chain = self.space, self.chain
        indicate(s.path, s.mass, s.posterior)
        path, later = s.path[0].astype(np.intp), np.unpackbits(~s.starts[1:], bitorder="little")
        sources, shape = path[:-LANES], chain.forwards.weights.shape
        taken = (chain.targets[sources] == path[LANES:, None]) & (chain.weights[sources] > 0)
        places = chain.places[sources, taken.argmax(axis=1)]
        return np.bincount(places, s.mass[0, LANES:] * later, shape[0] * shape[1]).reshape(shape)


class _Floored(Scaled):
    """Its counts are NaN if the floor on its probabilities may have mattered."""

    floored = True

    def forward(self, entering: np.ndarray | None) -> int:
        rerun = super().forward(entering)
        self.sound = self.space.totals[0, LANES:].min() > SAFE_PREDICTION
        return rerun

    def backward(self) -> None:
        super().backward()
        self.sound &= self.space.posterior.max() < DOUBTFUL

    def counts(self) -> Counts:
        sums, first, visits = super().counts()
        return Counts(sums, first, visits if self.sound else visits * np.nan)

    def forward_message(self, column: int) -> np.ndarray:
        return log_of(self.space.filtered[:, column])

    def close(self, column: int, closing: np.ndarray) -> None:
        s, prediction = self.space, self._prediction(column)
        s.filtered[:, column] = closing
        if prediction is not None:
            s.gains[:, column] = closing / np.maximum(prediction, FLOOR)
