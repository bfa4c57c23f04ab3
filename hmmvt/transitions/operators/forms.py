"""A constant matrix in the layouts that the kernels take, each made when it is first needed."""

import numpy as np

from hmmvt.kernels.recursions.carry import Arrivals, arrivals_of
from hmmvt.kernels.recursions.packing import Packed, pack, unpack
from hmmvt.parameters.parametric import cached
from hmmvt.transitions.operators.base import log_of
from hmmvt.transitions.operators.stepwise import Stepwise


class MatrixForms(Stepwise):
    """What the recursions read of an operator that is one `matrix` (K, K)."""

    matrix: np.ndarray

    @cached
    def irreducible(self) -> bool:  # type: ignore[override]
        """Whether every state can be reached from every other."""
        if self.matrix.all():
            return True
        from scipy.sparse.csgraph import connected_components

        return connected_components(self.matrix > 0, connection="strong")[0] == 1

    @cached
    def forgets(self) -> bool:  # type: ignore[override]
        """Whether the chain is irreducible and aperiodic, so that it forgets where it began."""
        if not self.irreducible or self.matrix.diagonal().any():
            return self.irreducible
        from scipy.sparse.csgraph import shortest_path

        depth = shortest_path(self.matrix > 0, unweighted=True, indices=0).astype(int)
        sources, targets = np.nonzero(self.matrix)
        return bool(np.gcd.reduce(depth[sources] + 1 - depth[targets]) == 1)

    @cached
    def log_into(self) -> np.ndarray:
        """The log matrix as (target, source)."""
        return log_of(self.matrix.T)

    @cached
    def log_into_pairs(self) -> np.ndarray:
        """The same, padded to an even number of sources."""
        odd = self.n_states % 2
        return np.hstack([self.log_into, np.zeros((self.n_states, 1))]) if odd else self.log_into

    @cached
    def forwards(self) -> Packed:
        return pack(self.matrix)

    @cached
    def backwards(self) -> Packed:
        return pack(self.matrix.T)

    @cached
    def log_forwards(self) -> Packed:
        return self.forwards._replace(weights=log_of(self.forwards.weights))

    @cached
    def log_backwards(self) -> Packed:
        return self.backwards._replace(weights=log_of(self.backwards.weights))

    @cached
    def arrivals(self) -> Arrivals | None:
        return arrivals_of(self.matrix, self.startprob)

    @cached
    def slots(self) -> np.ndarray:
        """The flat index in `forwards.weights` of each (source, target)."""
        weights = self.forwards.weights
        numbers = np.arange(weights.size, dtype=np.uint32).reshape(weights.shape)
        return unpack(self.forwards, numbers, self.n_states)
