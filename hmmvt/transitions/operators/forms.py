"""A constant matrix in the layouts that the kernels take, each made when it is first needed."""

from typing import TYPE_CHECKING

import numpy as np

from hmmvt.kernels.recursions.carry import MOST_SOURCES, Arrivals, arrivals_of
from hmmvt.kernels.recursions.packing import Packed, pack, unpack
from hmmvt.kernels.recursions.tracing import Arcs
from hmmvt.parameters.parametric import cached
from hmmvt.transitions.operators.base import is_irreducible, log_of
from hmmvt.transitions.operators.stepwise import Stepwise

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class MatrixForms(Stepwise):
    """What the recursions read of an operator that is one `matrix` (K, K)."""

    matrix: np.ndarray

    @cached
    def graph(self) -> "np.ndarray | csr_array":
        """The matrix, in whichever of NumPy's and SciPy's forms is at hand."""
        return self.matrix

    def tile_sums(self, counts: np.ndarray) -> dict[str, np.ndarray]:
        """Give a tile's packed `counts` in the form that is kept until the pass ends."""
        return {"packed": counts}

    @cached
    def irreducible(self) -> bool:  # type: ignore[override]
        return is_irreducible(self.graph)

    @cached
    def forgets(self) -> bool:  # type: ignore[override]
        """Whether the chain is irreducible and aperiodic, so that it forgets where it began."""
        if not self.irreducible or self.graph.diagonal().any():
            return self.irreducible
        from scipy.sparse.csgraph import shortest_path

        depth = shortest_path(self.graph > 0, unweighted=True, indices=0).astype(int)
        sources, targets = self.graph.nonzero()
        return bool(np.gcd.reduce(depth[sources] + 1 - depth[targets]) == 1)

    @cached
    def log_into(self) -> np.ndarray:
        """The log matrix as (target, source)."""
        return log_of(self.matrix.T)

    @cached
    def log_into_pairs(self) -> np.ndarray:
        """The same, padded to an even number of sources."""
        logs = self.log_into
        return np.concatenate((logs, logs[:, :1]), axis=1) if self.n_states % 2 else logs

    @cached
    def forwards(self) -> Packed:
        return pack(self.matrix)

    @cached
    def backwards(self) -> Packed:
        return pack(self.matrix.T)

    @cached
    def log_forwards(self) -> Packed:
        return Packed(*self.forwards[:2], log_of(self.forwards.weights))

    @cached
    def log_backwards(self) -> Packed:
        return Packed(*self.backwards[:2], log_of(self.backwards.weights))

    @cached
    def few_arcs(self) -> bool:
        """Whether so few arcs lead into each state that they are best read by index."""
        return bool(np.count_nonzero(self.matrix, axis=0).max() <= MOST_SOURCES)

    @cached
    def arcs_by_target(self) -> Arcs:
        targets, sources = np.nonzero(self.matrix.T)
        bounds = targets.searchsorted(np.arange(self.n_states + 1))
        return bounds, sources.copy(), np.log(self.matrix[sources, targets])[None]

    @cached
    def arrivals(self) -> Arrivals | None:
        return arrivals_of(self.arcs_by_target, self.log_start) if self.few_arcs else None

    @cached
    def slots(self) -> np.ndarray:
        """The flat index in `forwards.weights` of each (source, target)."""
        weights = self.forwards.weights
        numbers = np.arange(weights.size, dtype=np.uint32).reshape(weights.shape)
        return unpack(self.forwards, numbers, self.n_states)
