"""The two sweeps of a semi-Markov chain over a table of log-densities, and their messages."""

import numpy as np

from hmmvt.kernels.simd.vector import LANES
from hmmvt.kernels.stays import cohorts
from hmmvt.kernels.stays.backward import BEST, backward
from hmmvt.kernels.stays.cohorts import Chain
from hmmvt.kernels.stays.forward import forward

# What a forward message holds for each state, before its cohorts' log weights from old to young.
_SENT = [cohorts.AGE, cohorts.OPENING, cohorts.ENDING, cohorts.COHORTS_ENDING]


def oldest_age(message: np.ndarray, n_states: int) -> int:
    """Find the age of the oldest stay in a forward message."""
    rows = message.reshape(n_states, -1)
    return max(rows.shape[1] - len(_SENT), int(rows[:, 0].max()))


def memory_for(n_states: int, n_steps: int, entering: np.ndarray | None) -> int:
    """Count the numbers that `Sweeps` needs room for."""
    places = n_steps + LANES + (0 if entering is None else len(entering) // n_states)
    return n_states * (3 * places + cohorts.FIELDS * (n_steps + 1))


class Sweeps:
    """The working arrays, in `room`, for `table` (n, K) and the kernels' `chain`.

    `opens` (n + 1,) marks the first steps of sequences, and ends with True unless the last step is
    given a backward message. `entering` is the forward message from before the first step.
    """

    def __init__(
        self,
        chain: Chain,
        mode: int,
        table: np.ndarray,
        opens: np.ndarray,
        entering: np.ndarray | None,
        room: np.ndarray,
    ) -> None:
        self.chain, self.mode, self.table, self.opens = chain, mode, table, opens
        n_steps, K = table.shape
        if entering is None:  # as if a stay in any state had just ended
            entering = np.tile([0.0, -np.inf, 0.0, -np.inf], K)
        given = entering.reshape(K, -1)
        self.history = given.shape[1] - len(_SENT)
        size = 3 * K * (self.history + n_steps + LANES)
        room[:size] = 0.0
        self.scores, self.weights, self.shares = room[:size].reshape(3, K, -1)
        self.records = room[size:][: (n_steps + 1) * K * cohorts.FIELDS].reshape(n_steps + 1, K, -1)
        self.evidence, (self.opening, self.ending) = np.empty(n_steps), np.zeros((2, K))

        first, earlier = self.records[0], given[:, len(_SENT) :]
        first[:, _SENT] = given[:, : len(_SENT)]
        first[:, cohorts.HAZARD] = np.exp(first[:, cohorts.ENDING])
        offsets = earlier.max(axis=1, initial=-1e300)
        first[:, cohorts.OFFSET] = offsets = np.where(offsets > -1e300, offsets, 0.0)
        first[:, cohorts.OLDEST] = (np.cumsum(earlier > -np.inf, axis=1) == 0).sum(axis=1)
        self.scores[:, : self.history] = earlier - offsets[:, None]
        self.weights[:, : self.history] = np.exp(self.scores[:, : self.history])

    def forward(self, first: int, stop: int) -> bool:
        """Sweep forwards over some steps; tell whether the tables were long enough."""
        arrays = self.scores, self.weights, self.records, self.evidence
        return forward(self.chain, self.mode == BEST, self.opens, self.table, first, stop, *arrays)

    def backward(
        self,
        first: int,
        stop: int,
        mass: np.ndarray,
        sums: tuple[np.ndarray, np.ndarray],
        out: np.ndarray,
        uniforms: np.ndarray,
    ) -> None:
        """Sweep back over some steps, filling the posterior `out` (n, K) and adding to `sums`."""
        swept = self.scores, self.weights, self.records
        carried, steps = (self.shares, self.opening, self.ending), (self.opens, mass, uniforms)
        backward(self.chain, self.mode, *steps, first, stop, swept, carried, sums, out)

    def _window(self, n_done: int) -> tuple[np.ndarray, slice]:
        """Give each state's oldest cohort after so many steps, and the places of all of them."""
        oldest = self.records[n_done, :, cohorts.OLDEST].astype(int)
        return oldest, slice(oldest.min(), self.history + n_done)

    def forward_message(self, n_done: int) -> np.ndarray:
        """Describe the stays in progress, just after the forward sweep has done so many steps."""
        record, (oldest, places) = self.records[n_done], self._window(n_done)
        logs = self.scores[:, places] + record[:, cohorts.OFFSET, None]
        logs[np.arange(places.start, places.stop) < oldest[:, None]] = -np.inf
        return np.hstack([record[:, _SENT], logs]).ravel()

    def backward_message(self, n_left: int) -> np.ndarray:
        """Give what later steps say of the stays in progress, with so many steps left to sweep."""
        shares = self.shares[:, self._window(n_left)[1]]
        return np.column_stack([self.opening, self.ending, shares]).ravel()

    def close(self, closing: np.ndarray) -> None:
        """Take the backward message for the last step."""
        given, stop = closing.reshape(len(self.opening), -1), self.history + len(self.table)
        width = min(given.shape[1] - 2, stop)
        self.opening[:], self.ending[:], self.opens[-1] = given[:, 0], given[:, 1], False
        self.shares[:, stop - width : stop] = given[:, given.shape[1] - width :]
