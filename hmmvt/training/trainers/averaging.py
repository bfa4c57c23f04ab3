"""Telling drift from noise and cycles, in the recent steps of a fit.

At a fixed point the steps average to zero. If their mean over a window is as small as the noise
in the data's own statistics, the window's average is as near the fixed point as that is to the
truth, however slowly the iteration contracts: both errors are magnified by the same factor.
"""

from dataclasses import dataclass, field

import numpy as np

SHORTEST_WINDOW = 12
_LONGEST_WINDOW = 96
_SIMULATED_IN_WINDOW = 14  # times the data's size
_ONWARD = 1.5  # standard errors of the mean move, along the way that the fit came
_NEGLIGIBLE = 1e-3  # standard errors: noise, however steadily it drifts
_CYCLE_DRIFT = 0.02  # of the distance travelled


@dataclass
class Trail:
    """The latest `moves` as flat vectors, how many are `usable`, and the last simulation's size."""

    moves: list[np.ndarray] = field(default_factory=list)
    usable: int = 0
    n_simulated: int = 0

    def add(self, move: np.ndarray, n_simulated: int) -> None:
        """Record a move, and the size of the simulation behind it."""
        if self.moves and len(move) != len(self.moves[-1]):  # a transition has underflowed to 0
            self.moves, self.usable = [], 0
        self.moves.append(move)
        del self.moves[: -2 * _LONGEST_WINDOW]
        self.usable += 1
        self.n_simulated = n_simulated

    def restart(self, after: int = 0) -> None:
        """Keep the moves so far out of every average, and so many `after` them."""
        self.usable = min(self.usable, -after)

    def last_length(self, units: np.ndarray) -> float:
        return float(np.abs(self.moves[-1] * units).max())

    def reversed(self, units: np.ndarray) -> bool:
        """Tell whether the last move went against the one before."""
        return len(self.moves) > 1 and bool(
            (self.moves[-1] * units * self.moves[-2] * units).sum() <= 0
        )

    def _back_to_average(self, n_moves: int) -> np.ndarray:
        """Find the move from the latest model to the average of the last `n_moves` models."""
        shares = np.arange(n_moves)[:, None] / n_moves
        return -(shares * np.array(self.moves[-n_moves:])).sum(axis=0)

    def cycle(self, units: np.ndarray, small: float) -> np.ndarray | None:
        """Give the move to the centre, if a deterministic fit has stopped getting anywhere.

        Viterbi paths change in jumps, so such a fit can circle a point that it never reaches.
        """
        if self.usable < 2 * SHORTEST_WINDOW or small <= 0:
            return None
        recent = np.array(self.moves[: -min(self.usable, _LONGEST_WINDOW) - 1 : -1]) * units
        lengths = np.abs(recent).max(axis=1)
        net = np.abs(recent.cumsum(axis=0)).max(axis=1)
        # A zigzag that is still shrinking will converge by itself.
        steady = lengths[:4].sum() > 0.9 * lengths[4:8].sum()
        closed = np.flatnonzero(net < _CYCLE_DRIFT * lengths.cumsum())
        return self._back_to_average(int(closed[-1]) + 1) if steady and closed.size else None

    def settled(
        self, units: np.ndarray, n_steps: int, fewest: int
    ) -> tuple[np.ndarray, float] | None:
        """Give the move to the window's average and its error, once the moves are only noise.

        The error is a fraction of the sampling error of a fit to `n_steps` observations.
        """
        size = self.n_simulated or n_steps
        needed = max(fewest, -(-_SIMULATED_IN_WINDOW * n_steps // size))
        n_moves = min(max(needed, self.usable // 2), _LONGEST_WINDOW)
        # The first usable moves still carry the last of the approach.
        if self.usable < n_moves + fewest // 3:
            return None
        window = np.array(self.moves[-n_moves:]) * units
        drift = _drift(window)
        # Slow drift can hide in every coordinate's noise, but not along the way that we came.
        heading = np.sum(self.moves[-n_moves - fewest :], axis=0) * units
        onward = _drift((window * heading).sum(axis=1, keepdims=True))
        if drift > 1 or onward > _ONWARD:
            return None
        return self._back_to_average(n_moves), float(np.sqrt(n_steps / (size * n_moves)))


def _drift(window: np.ndarray) -> float:
    """Compare the columns' means with their noise: about 1 for a random walk, less at rest."""
    # Differences see the noise but not the drift.
    noise = np.square(np.diff(window, axis=0)).mean(axis=0).sum() / 2
    signal = np.square(window.mean(axis=0)).sum() * len(window)
    return float(np.sqrt(signal / (noise + _NEGLIGIBLE**2 * len(window))))
