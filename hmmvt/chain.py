"""The hidden chain: its checks, its long-run behaviour, and the forms that the kernels take."""

from functools import cached_property
from typing import Any

import numpy as np

from hmmvt.kernels.recursions.carry import Arrivals, arrivals_of
from hmmvt.kernels.recursions.packing import Packed, pack, unpack
from hmmvt.kernels.recursions.walk import cumulate, walk
from hmmvt.kernels.updates.stationary import eliminate
from hmmvt.parameters.domains import SIMPLEX, as_parameter, frozen


def log_of(probabilities: np.ndarray) -> np.ndarray:
    """Take logarithms into a new C-contiguous array, with -inf for 0."""
    logs = np.full(probabilities.shape, -np.inf)
    return np.log(probabilities, logs, where=probabilities > 0)


def stationary_law(transmat: np.ndarray) -> np.ndarray | None:
    """Find the stationary law if it is unique and reaches every state."""
    law = np.empty(len(transmat))
    return law if eliminate(np.array(transmat, order="C"), law) else None


class Chain:
    """A checked transition matrix and start law. See `HMM` for the arguments."""

    def __init__(self, transmat: Any, startprob: Any, kind: str | None, n_states: int) -> None:
        dense = transmat.toarray() if hasattr(transmat, "toarray") else transmat
        matrix = as_parameter("transmat", dense)
        if matrix.shape != (n_states, n_states):
            raise ValueError(
                f"the emission has {n_states} states, so transmat must have shape "
                f"{(n_states, n_states)}, but it has shape {matrix.shape}"
            )
        self.transmat = frozen(SIMPLEX.checked("transmat", matrix))
        if kind not in (None, "iid", "markov"):
            raise ValueError(f"chain must be 'iid', 'markov' or None, not {kind!r}")
        self.iid = kind != "markov" and bool((self.transmat == self.transmat[0]).all())
        if kind == "iid" and not self.iid:
            raise ValueError("chain='iid' needs identical rows in transmat; use chain='markov'")
        self.inferred = kind is None
        self.stationary = isinstance(startprob, str)
        self.startprob = frozen(self._checked_start(startprob))

    def _checked_start(self, startprob: Any) -> np.ndarray:
        if not self.stationary:
            vector = as_parameter("startprob", startprob)
            if vector.shape != self.transmat.shape[1:]:
                raise ValueError(
                    f"transmat has shape {self.transmat.shape}, so startprob must have shape "
                    f"{self.transmat.shape[1:]}, but it has shape {vector.shape}"
                )
            return SIMPLEX.checked("startprob", vector)
        if startprob != "stationary":
            raise ValueError(f"startprob must be a vector or 'stationary', not {startprob!r}")
        if self._law is None:
            raise ValueError(
                "this chain has no unique stationary law that reaches every state (some state "
                "cannot be reached from another), so give startprob as a vector"
            )
        return self._law

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        frozen(self.transmat), frozen(self.startprob)

    @property
    def n_states(self) -> int:
        return len(self.transmat)

    @cached_property
    def _law(self) -> np.ndarray | None:
        if self.iid:
            return self.transmat[0].copy() if self.transmat[0].all() else None
        return stationary_law(self.transmat)

    @cached_property
    def long_run_shares(self) -> np.ndarray:
        """The stationary law; if there are several, the one that the start law leads to."""
        if self.iid:
            return self.transmat[0]
        if self._law is not None:
            return frozen(self._law)
        from scipy.sparse.csgraph import connected_components

        allowed = self.transmat > 0
        n_classes, classes = connected_components(allowed, connection="strong")
        leaks = (allowed & (classes[:, None] != classes)).any(axis=1)
        passing = np.isin(classes, classes[leaks])
        staying = np.eye(passing.sum()) - self.transmat[np.ix_(passing, passing)]
        np.fill_diagonal(staying, (self.transmat * (1 - np.eye(self.n_states))).sum(1)[passing])
        visits = np.linalg.solve(staying.T, self.startprob[passing])
        arrivals = self.startprob + visits @ self.transmat[passing]
        shares = np.zeros(self.n_states)
        for closed in np.setdiff1d(np.arange(n_classes), classes[leaks]):
            members = classes == closed
            within: Any = stationary_law(self.transmat[np.ix_(members, members)])
            shares[members] = arrivals[members].sum() * within
        return frozen(shares / shares.sum())

    @cached_property
    def irreducible(self) -> bool:
        """Whether every state can be reached from every other."""
        if self.transmat.all():
            return True
        from scipy.sparse.csgraph import connected_components

        return connected_components(self.transmat > 0, connection="strong")[0] == 1

    @cached_property
    def forgets(self) -> bool:
        """Whether the chain is irreducible and aperiodic, so that it forgets where it began."""
        if not self.irreducible or self.transmat.diagonal().any():
            return self.irreducible
        from scipy.sparse.csgraph import shortest_path

        depth = shortest_path(self.transmat > 0, unweighted=True, indices=0).astype(int)
        sources, targets = np.nonzero(self.transmat)
        return bool(np.gcd.reduce(depth[sources] + 1 - depth[targets]) == 1)

    @cached_property
    def log_start(self) -> np.ndarray:
        return log_of(self.startprob)

    @cached_property
    def log_weights(self) -> np.ndarray:
        """The logarithms of an i.i.d. chain's one row."""
        return log_of(self.transmat[0])

    @cached_property
    def log_into(self) -> np.ndarray:
        """The log matrix as (target, source)."""
        return log_of(self.transmat.T)

    @cached_property
    def log_into_pairs(self) -> np.ndarray:
        """The same, padded to an even number of sources."""
        odd = self.n_states % 2
        return np.hstack([self.log_into, np.zeros((self.n_states, 1))]) if odd else self.log_into

    @cached_property
    def forwards(self) -> Packed:
        return pack(self.transmat)

    @cached_property
    def backwards(self) -> Packed:
        return pack(self.transmat.T)

    @cached_property
    def log_forwards(self) -> Packed:
        return self.forwards._replace(weights=log_of(self.forwards.weights))

    @cached_property
    def log_backwards(self) -> Packed:
        return self.backwards._replace(weights=log_of(self.backwards.weights))

    @cached_property
    def arrivals(self) -> Arrivals | None:
        return arrivals_of(self.transmat, self.startprob)

    @cached_property
    def slots(self) -> np.ndarray:
        """The flat index in `forwards.weights` of each (source, target)."""
        weights = self.forwards.weights
        numbers = np.arange(weights.size, dtype=np.uint32).reshape(weights.shape)
        return unpack(self.forwards, numbers, self.n_states)

    @cached_property
    def _cumulative(self) -> np.ndarray:
        return cumulate(
            np.vstack([self.transmat[:1] if self.iid else self.transmat, self.startprob])
        )

    def walk(
        self, offsets: np.ndarray, rng: np.random.Generator, after: int | None = None
    ) -> np.ndarray:
        """Draw the sequences that `offsets` bound; the first may go on `after` a state."""
        start_row = len(self._cumulative) - 1
        first = start_row if after is None else min(after, start_row - 1)
        path = np.empty(offsets[-1], np.int64)
        walk(self._cumulative, first, offsets, rng.random(len(path)), path)
        return path
