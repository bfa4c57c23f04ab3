"""The stationary law of a large sparse chain, and its gradient, at a cost near that of its arcs.

Elimination is quick for a chain that is nearly a line or a ring, and fills in all the matrix of one
that mixes well. That kind is iterated, or else solved by GMRES on an incomplete factor.
"""

import warnings

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, MatrixRankWarning, gmres, spilu, spsolve

from hmmvt.parameters.domains import frozen

_NARROW = 128  # a bandwidth up to which elimination is quick
_MOST_ROUNDS, _STEPS_IN_ROUND = 20, 20
_SETTLED, _SLOPE_ERROR = 1e-13, 1e-8
_STAYING = 0.1  # added to the chain of jumps, which may be periodic


class LongRun:
    """The equations of an irreducible chain, given as a SciPy `graph` of probabilities."""

    def __init__(self, graph: sparse.csr_array) -> None:
        # Built from the off-diagonal entries alone, so that very sticky states lose no accuracy.
        moves = sparse.csr_array(sparse.triu(graph, 1) + sparse.tril(graph, -1))
        self.leaving = moves.sum(axis=1)
        self.jumps = sparse.csr_array(moves.multiply(1 / self.leaving[:, None]))
        places, arcs = reverse_cuthill_mckee(moves).argsort(), moves.tocoo()
        self.narrow = bool(np.abs(places[arcs.row] - places[arcs.col]).max() <= _NARROW)

    def law(self) -> np.ndarray | None:
        """Find the stationary law, unless some state's share is too small for a float."""
        arrivals, visits, settled = self.jumps.T.tocsr(), np.ones(len(self.leaving)), False
        if not self.narrow:
            visits, settled = _iterated(arrivals, visits)
        # Without a guess, the first solution shows which state is safe to pin.
        for _ in range(0 if settled else 1 + self.narrow):
            pinned = int(np.nan_to_num(np.abs(visits)).argmax())
            visits = self._solved(arrivals, self.jumps[[pinned]].toarray()[0], pinned, _SETTLED)
            visits[pinned] = 1.0
        if not (settled or self.narrow):  # iteration mends the smallest shares
            visits = _iterated(arrivals, np.abs(visits))[0]
        with np.errstate(all="ignore"):
            law = visits / self.leaving / (visits / self.leaving).sum()
        return frozen(law) if (law > 0).all() else None

    def potential(self, law: np.ndarray, first: np.ndarray) -> np.ndarray:
        """Find h (K,): sum(first * log(law)) has the slope law[i] * h[j] in the entry (i, j)."""
        source = (first / law - first.sum()) / self.leaving
        return self._solved(self.jumps, source, int((law * self.leaving).argmax()), _SLOPE_ERROR)

    def _solved(
        self, matrix: sparse.csr_array, source: np.ndarray, pinned: int, error: float
    ) -> np.ndarray:
        """Solve x = matrix @ x + source in all states but one, where x is 0."""
        others, x = np.arange(len(source)) != pinned, np.zeros(len(source))
        system = sparse.csc_array(sparse.identity(len(x) - 1) - matrix[others][:, others])
        found = None if self.narrow else _by_gmres(system, source[others], error)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MatrixRankWarning)  # its NaNs say as much
            x[others] = spsolve(system, source[others]) if found is None else found
        return x


def _by_gmres(system: sparse.csc_array, source: np.ndarray, error: float) -> np.ndarray | None:
    """Solve to a relative backward `error`, or give None."""
    try:
        factor = spilu(system, 0.1, 3, permc_spec="NATURAL", diag_pivot_thresh=0)
    except RuntimeError:  # it is singular
        return None
    rough, x = LinearOperator(system.shape, factor.solve), np.zeros(len(source))
    for _ in range(_MOST_ROUNDS):
        x = gmres(system, source, x, M=rough, rtol=error, restart=2 * _STEPS_IN_ROUND, maxiter=1)[0]
        if np.linalg.norm(system @ x - source) <= error * np.linalg.norm([x, source]):
            return x
    return None


def _iterated(arrivals: sparse.csr_array, visits: np.ndarray) -> tuple[np.ndarray, bool]:
    """Let the chain run from `visits`, and tell whether each state's share has settled."""
    for _ in range(_MOST_ROUNDS):
        for _ in range(_STEPS_IN_ROUND):
            change = arrivals @ visits - visits
            visits = visits + (1 - _STAYING) * change
        if (np.abs(change) <= _SETTLED * visits).all():
            return visits, True
    return visits, False
