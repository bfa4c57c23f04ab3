"""The operator of a semi-Markov chain."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from hmmvt.kernels.recursions.counts import count_visits, weigh
from hmmvt.kernels.recursions.workspace import Workspace
from hmmvt.kernels.simd.lanes import as_lanes, column_of, deinterleave
from hmmvt.kernels.simd.vector import LANES
from hmmvt.kernels.stays import cohorts
from hmmvt.kernels.stays.backward import BEST, DRAW, SUM
from hmmvt.kernels.stays.cohorts import Chain
from hmmvt.parameters.parametric import cached
from hmmvt.transitions.operators.base import (
    Counts,
    Evidence,
    Mode,
    Operator,
    Recursion,
    is_irreducible,
    log_of,
    openings,
)
from hmmvt.transitions.stays.sweeps import Sweeps, memory_for, oldest_age
from hmmvt.transitions.stays.tables import LONGEST_STAY, Dwell, StayTables, StayTooLong, reach

_GROWTH = 8  # of the tables, when a stay outgrows them
_NO_UNIFORMS = np.zeros((1, 3))
_LEAST_DENSITY = 500.0  # below a step's largest, in logarithms: as good as 0, but a divisor


class StayOperator(Operator):
    """`jumps` (K, K), with a zero row for an absorbing state, and the law of the stays."""

    def __init__(
        self, jumps: np.ndarray, dwell: Dwell, startprob: np.ndarray, equilibrium: bool
    ) -> None:
        self.dwell, self.startprob, self.equilibrium = dwell, startprob, equilibrium
        self.used = jumps.sum(axis=1) > 0
        closed = jumps + np.diag(~self.used)
        self.jumps, self.n_states = np.array([closed, log_of(closed)]), len(jumps)
        self.n_inner = 5 * self.n_states  # what a step's records are worth, for sizing tiles
        self._tables: dict[int, StayTables] = {}

    @cached
    def irreducible(self) -> bool:  # type: ignore[override]
        return is_irreducible(self.jumps[0])

    @property
    def forgets(self) -> bool:  # type: ignore[override]
        return self.irreducible

    def swept(
        self, entering: np.ndarray | None, n_steps: int, begin: Callable[[Chain], Sweeps | None]
    ) -> tuple[Sweeps, StayTables]:
        """Run `begin(chain)`, a forward sweep, on ever longer tables until they suffice."""
        least_age = 0 if entering is None else oldest_age(entering, self.n_states)
        enough = 1 << (least_age + n_steps).bit_length()  # rounded, so that tiles share tables
        longest = min(reach(self.dwell, self.used), enough, LONGEST_STAY)
        while True:
            if longest >= least_age:
                if longest not in self._tables:
                    self._tables[longest] = StayTables(
                        self.dwell, self.used, self.equilibrium, longest
                    )
                tables = self._tables[longest]
                if sweeps := begin((self.jumps, self.log_start, longest, *tables.packed)):
                    return sweeps, tables
            if longest == LONGEST_STAY:
                raise StayTooLong("the data may hold a longer stay than that")
            longest = min(_GROWTH * longest, LONGEST_STAY)

    def forward(self, space: Workspace, entering: np.ndarray | None, mode: Mode) -> Recursion:
        return _Stays(self, space, entering, BEST if mode.viterbi else SUM)

    def _over(
        self, table: np.ndarray, offsets: np.ndarray, mode: int, entering: np.ndarray | None
    ) -> tuple[Sweeps, StayTables]:
        """Sweep forwards over sequences in memory. With `entering`, the first has a past."""
        opens, K = openings(offsets), self.n_states
        opens[0] = entering is None
        room = np.empty(memory_for(K, len(table), entering))

        def begin(chain: Chain) -> Sweeps | None:
            sweeps = Sweeps(chain, mode, table, opens, entering, room)
            return sweeps if sweeps.forward(0, len(table)) else None

        return self.swept(entering, len(table), begin)

    def _laws_ahead(self, entering: np.ndarray | None, n_steps: int) -> np.ndarray:
        """Give the states' laws (n_steps, K) after a forward message, or from the start."""
        unseen, ends = np.zeros((n_steps, self.n_states)), np.array([0, n_steps])
        return np.exp(self._over(unseen, ends, SUM, entering)[0].records[1:, :, cohorts.FILTER])

    def predict(self, messages: Sequence[np.ndarray], covariates: np.ndarray) -> np.ndarray:
        return np.array([self._laws_ahead(message, covariates.shape[1]) for message in messages])

    def later_visits(self, lengths: np.ndarray, weights: np.ndarray) -> np.ndarray:
        lasting = np.bincount(lengths, weights)[::-1].cumsum()[::-1][2:]
        return lasting @ self._laws_ahead(None, int(lengths.max()))[1:]

    def leave_one_out(self, evidence: Evidence, both_sides: bool) -> np.ndarray:
        """Find the filter or the posterior, and divide each step's own density out again."""
        table, labels = evidence.log_densities()
        table = np.maximum(table, (table + labels).max(axis=1, keepdims=True) - _LEAST_DENSITY)
        (sweeps, tables), n = self._over(table + labels, evidence.offsets, SUM, None), len(table)
        if not both_sides:
            return sweeps.records[1:, :, cohorts.FILTER] - table
        posterior = np.empty(table.shape)
        sweeps.backward(0, n, np.zeros(n), _zero_sums(tables), posterior, _NO_UNIFORMS)
        return log_of(posterior) - table

    def sample_posterior(
        self, evidence: Evidence, n_paths: int, rng: np.random.Generator
    ) -> np.ndarray:
        return self._draw_paths(np.add(*evidence.log_densities()), evidence.offsets, n_paths, rng)

    def sample_ahead(
        self, message: np.ndarray, covariates: np.ndarray, n_paths: int, rng: np.random.Generator
    ) -> np.ndarray:
        unseen = np.zeros((len(covariates), self.n_states))
        return self._draw_paths(unseen, np.array([0, len(unseen)]), n_paths, rng, message)

    def _draw_paths(
        self,
        table: np.ndarray,
        offsets: np.ndarray,
        n_paths: int,
        rng: np.random.Generator,
        entering: np.ndarray | None = None,
    ) -> np.ndarray:
        """Draw paths (n_paths, n) from the posterior, given the log-densities `table` (n, K)."""
        (sweeps, tables), n_steps = self._over(table, offsets, DRAW, entering), len(table)
        scores, sums, chosen = sweeps.scores.copy(), _zero_sums(tables), np.empty(table.shape)
        paths, mass = np.empty((n_paths, n_steps), np.int64), np.zeros(n_steps)
        for path in paths:
            sweeps.scores[:], sweeps.shares[:], sweeps.opening[:] = scores, 0.0, 0.0
            sweeps.backward(0, n_steps, mass, sums, chosen, rng.random((n_steps, 3)))
            path[:] = chosen.argmax(axis=1)
        return paths


def _zero_sums(tables: StayTables) -> tuple[np.ndarray, np.ndarray]:
    K = len(tables.used)
    return np.zeros((4 * K, tables.packed[1].shape[1])), np.zeros((K, K))


class _Stays(Recursion):
    """Takes a tile's steps in turn. It stops at the ends of the core, to note the messages."""

    def __init__(
        self, operator: StayOperator, space: Workspace, entering: np.ndarray | None, mode: int
    ) -> None:
        self.space, self.mode, K = space, mode, operator.n_states
        start, stop, n_steps = space.core
        rows = space.starts.size - 1
        self.cuts = sorted({0, start, stop, n_steps})
        self.sent: dict[int, np.ndarray] = {}
        self.cut_at = {column_of(cut - 1, rows): cut for cut in (start, stop)}
        table, self.mass = np.empty((n_steps, K)), np.empty((n_steps, 1))
        deinterleave(space.log_density, 0, table)
        deinterleave(space.mass, 0, self.mass)
        opens = np.unpackbits(space.starts[None, 1:], axis=0, bitorder="little").ravel()
        opens = np.append(opens[:n_steps], 1).astype(bool)
        room = space.vector_rows(memory_for(K, n_steps, entering) // LANES + 1).ravel()

        def begin(chain: Chain) -> Sweeps | None:
            sweeps = Sweeps(chain, mode, table, opens, entering, room)
            for low, high in pairwise(self.cuts):
                if not sweeps.forward(low, high):
                    return None
                self.sent[high] = sweeps.forward_message(high)
            return sweeps

        self.sweeps, self.tables = operator.swept(entering, n_steps, begin)
        as_lanes(self.sweeps.evidence[:, None], space.evidence)

    def backward(self) -> None:
        self.sums, posterior, self.handed = _zero_sums(self.tables), self.sweeps.table, {}
        for high, low in pairwise(self.cuts[::-1]):
            self.handed[high] = self.sweeps.backward_message(high)
            self.sweeps.backward(low, high, self.mass[:, 0], self.sums, posterior, _NO_UNIFORMS)
        self.handed[0] = self.sweeps.backward_message(0)
        as_lanes(posterior, self.space.posterior)
        if self.mode == BEST:
            as_lanes(posterior.argmax(axis=1)[:, None], self.space.path)

    def counts(self) -> Counts:
        space, (stays, jumps), first = self.space, self.sums, np.empty(len(self.sums[1]))
        weigh(space.mass, space.posterior)
        count_visits(space.starts, space.posterior, first)
        np.fill_diagonal(jumps, 0.0)
        sums = {"jumps": jumps, **self.tables.statistics(self.tables.whole_stays(stays))}
        return Counts(sums, first, space.posterior.sum(axis=1))

    def filters(self) -> np.ndarray:
        as_lanes(np.exp(self.sweeps.records[1:, :, cohorts.FILTER]), self.space.filtered)
        return self.space.filtered

    def forward_message(self, column: int) -> np.ndarray:
        return self.sent[self.cut_at[column]]

    def backward_message(self, column: int) -> np.ndarray:
        return self.handed[self.cut_at[column]]

    def close(self, column: int, closing: np.ndarray) -> None:
        self.sweeps.close(closing)
