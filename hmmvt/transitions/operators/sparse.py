"""The operator of a constant matrix with a few arcs from each state, which is never made dense."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from hmmvt.kernels.recursions import floored
from hmmvt.kernels.recursions.counts import indicate
from hmmvt.kernels.recursions.packing import Packed, pack_arcs
from hmmvt.kernels.recursions.serial import SAFE_PREDICTION
from hmmvt.kernels.recursions.tracing import Arcs
from hmmvt.kernels.recursions.workspace import Workspace
from hmmvt.kernels.simd.vector import LANES
from hmmvt.parameters.parametric import Arrays, cached
from hmmvt.transitions.operators.base import Counts, Operator, Recursion, log_of
from hmmvt.transitions.operators.matrix import MatrixOperator
from hmmvt.transitions.operators.recursions import Scaled, Viterbi

# A tile holds so many densities, which bounds the memory; but a shorter one would be all overlap.
_TILE_DENSITIES, _SHORTEST_TILE = 3 << 19, 384


class SparseOperator(MatrixOperator):
    """Each state's `targets` and their `weights`, both (K, W); and the same as a SciPy `graph`.

    `dense` gives the matrix, for the few questions that need it.
    """

    few_arcs = True
    _floored = False

    def __init__(
        self,
        targets: np.ndarray,
        weights: np.ndarray,
        graph: Any,
        startprob: np.ndarray,
        dense: Callable[[], np.ndarray],
    ) -> None:
        self.targets, self.weights, self.graph, self.startprob = targets, weights, graph, startprob
        self.n_states = self.n_inner = len(targets)
        self.tile_length = max(_TILE_DENSITIES // self.n_states, _SHORTEST_TILE)
        self._dense, self._used = dense, weights > 0
        sources, ends, own = np.nonzero(self._used)[0], targets[self._used], weights[self._used]
        self.forwards, places = pack_arcs(sources, ends, own, self.n_states)
        self.places = np.zeros(targets.shape, np.intp)  # of each arc, in the packed weights
        self.places[self._used] = places

    @cached
    def matrix(self) -> np.ndarray:  # type: ignore[override]
        return self._dense()

    @cached
    def backwards(self) -> Packed:
        arcs = self.graph.tocoo()
        return pack_arcs(arcs.col, arcs.row, arcs.data, self.n_states)[0]

    @cached
    def arcs_by_target(self) -> Arcs:
        arcs = self.graph.tocsc()
        return arcs.indptr.astype(np.int64), arcs.indices.astype(np.int64), np.log(arcs.data)[None]

    def prediction(self, law: np.ndarray) -> np.ndarray:
        return law @ self.graph

    def _advance(self, laws: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        return laws @ self.graph

    def speculative(self) -> Operator:
        other = copy.copy(self)
        other._floored = True
        return other

    def forward(
        self,
        space: Workspace,
        entering: np.ndarray | None,
        viterbi: bool,
        log_space: bool,
        n_steps: int,
    ) -> Recursion:
        if viterbi or self._floored:
            return (_Viterbi if viterbi else _Floored)(self, space, (), entering)
        return super().forward(space, entering, viterbi, log_space, n_steps)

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

    def forward(self, entering: np.ndarray | None) -> int:
        chain, s = self.chain, self.space
        self._begin(None if entering is None else np.exp(entering), 1 / chain.n_states)
        floored.exponentiate(chain.log_start, s.starts, s.log_density, s.evidence, s.gains)
        arrays = s.starts, s.gains, s.filtered, s.totals, s.state, s.scratch
        rerun = floored.forward(((), *chain.forwards), *arrays)
        self.sound = s.totals[0, LANES:].min() > SAFE_PREDICTION
        return rerun

    def backward(self) -> None:
        s = self.space
        arrays = s.starts, s.gains, s.posterior, s.state, s.scratch
        floored.backward(((), *self.chain.backwards), *arrays)
        self.sound &= s.posterior.max() < floored.DOUBTFUL

    def counts(self) -> Counts:
        sums, first, visits = super().counts()
        return Counts(sums, first, visits if self.sound else visits * np.nan)

    def forward_message(self, column: int) -> np.ndarray:
        return log_of(self.space.filtered[:, column])

    def close(self, column: int, closing: np.ndarray) -> None:
        s, prediction = self.space, self._prediction(column)
        s.filtered[:, column] = closing
        if prediction is not None:
            s.gains[:, column] = closing / np.maximum(prediction, floored.FLOOR)
