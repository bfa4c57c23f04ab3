"""Polyak-Ruppert averaging, for steps that are noisy or that go round in a cycle.

At a fixed point the steps average to zero. If their mean over a window is as small as the noise
in the data's own statistics, the window's average is as near the fixed point as that is to the
truth, however slowly the iteration contracts: both errors are magnified by the same factor.
"""

import numpy as np

from hmmvt.estimation.parameter_changes import (
    apply_change,
    decorrelated,
    decorrelated_change,
)
from hmmvt.estimation.parameters import Parameters
from hmmvt.training.trainers import memory as read
from hmmvt.training.trainers.base import Ending, Iteration, Memory, Trainer, Wrapper

# Iterations: enough to tell drift from noise, and few enough that an early error is forgotten.
_SHORTEST_WINDOW, _LONGEST_WINDOW = 12, 96
_SIMULATED_IN_WINDOW = 14  # times the data's size, so that the noise widens errors by under 4%
_MOST_DRIFT = 1.5  # standard errors of the mean change, along the way that the fit came
_NEGLIGIBLE = 0.003  # standard errors: a change this short is worth 5e-6 in log-likelihood
_CYCLE_GAP = 0.02  # of the distance travelled: a path that comes back this near is a cycle


class Averaged(Wrapper):
    """Stops when the parameters no longer get anywhere, and then gives their recent average.

    Attributes
    ----------
    changes : list of ndarray
        From each origin to the next, in the entries that can vary.
    n_usable : int
        How many of the latest may enter an average. If negative, so many more are left out too.
    """

    def __init__(self, inner: Trainer) -> None:
        super().__init__(inner)
        self.changes: list[np.ndarray] = []
        self.n_usable = 0

    def step(self, parameters: Parameters) -> Iteration:
        before = self.inner.next_origin(parameters)
        iteration = self.inner.step(parameters)
        if iteration.foreign:
            return iteration
        self._latest = self.inner.next_origin(iteration.step.parameters)
        self._entries = iteration.origin.variable_entries
        self._units = self.precisions(iteration)[self._entries]
        if iteration.transient:
            self.n_usable = min(self.n_usable, -1)
        change, changes = decorrelated_change(self._latest, before)[self._entries], self.changes
        if changes and len(change) != len(changes[-1]):  # a transition has underflowed to 0
            changes.clear()
            self.n_usable = 0
        if iteration.random:
            reversed_course = bool(changes) and (change * self._units**2) @ changes[-1] <= 0
            if self.method.reduces_noise(bool(reversed_course)):
                self.n_usable = min(self.n_usable, -1)
        changes.append(change)
        del changes[: -2 * _LONGEST_WINDOW]
        self.n_usable += 1
        return iteration

    def ending(self, iteration: Iteration) -> Ending | None:
        # Half the squared length of a change, in standard errors, is its worth in log-likelihood.
        weight, step = iteration.statistics.weight, iteration.step
        small = _NEGLIGIBLE if self.tol is None else np.sqrt(2 * self.tol * weight)
        if iteration.random:
            size = iteration.n_simulated or self.problem.n_steps
            if not (small and (length := self._stationary_window(size))):
                return None
            self.method.monte_carlo_error = float(np.sqrt(self.problem.n_steps / (size * length)))
            reason = "the steps were down to Monte Carlo noise, and their average is returned"
        elif ending := self.inner.ending(iteration):
            return ending
        elif np.abs(self.changes[-1] * self._units).max() < small:
            return Ending(step, f"a step was shorter than {small:.2g} standard errors")
        elif small and (length := self._cycle_length()):
            reason = "the steps went round in a cycle, whose average is returned"
        else:
            return None
        shares, back = np.arange(length) / length, np.zeros(self._latest.layout.size)
        back[self._entries] = -(shares[:, None] * np.array(self.changes[-length:])).sum(axis=0)
        back = decorrelated(self._latest, back, undo=True)
        average = apply_change(self._latest, back, self.problem.constraints, step.empty)
        return Ending(average.after(step), reason)

    def _cycle_length(self) -> int:
        """Count the iterations that lead back to the same point, or give 0.

        Viterbi paths change in jumps, so a fit can circle a point that it never reaches.
        """
        if self.n_usable < 2 * _SHORTEST_WINDOW:
            return 0
        latest_first = self.changes[: -min(self.n_usable, _LONGEST_WINDOW) - 1 : -1]
        recent = np.array(latest_first) * self._units
        lengths = np.abs(recent).max(axis=1)
        net = np.abs(recent.cumsum(axis=0)).max(axis=1)
        # A zigzag that is still shrinking will converge by itself.
        steady = lengths[:4].sum() > 0.9 * lengths[4:8].sum()
        closed = np.flatnonzero(net < _CYCLE_GAP * lengths.cumsum())
        return int(closed[-1]) + 1 if steady and closed.size else 0

    def _stationary_window(self, n_simulated: int) -> int:
        """Count the latest iterations, if there are enough in which nothing but noise shows."""
        extrapolated = self.inner is not self.method and self.method.extrapolates
        fewest = shortest_window(extrapolated)
        needed = max(fewest, -(-_SIMULATED_IN_WINDOW * self.problem.n_steps // n_simulated))
        length = min(max(needed, self.n_usable // 2), _LONGEST_WINDOW)
        # The first usable changes still carry the last of the approach.
        if self.n_usable < length + fewest // 3:
            return 0
        window = np.array(self.changes[-length:]) * self._units
        # Slow drift can hide in every coordinate's noise, but not along the way that we came.
        heading = np.sum(self.changes[-length - fewest :], axis=0) * self._units
        onward = (window * heading).sum(axis=1, keepdims=True)
        return length if _drift(window) <= 1 and _drift(onward) <= _MOST_DRIFT else 0

    def restart(self) -> None:
        super().restart()
        self.changes, self.n_usable = [], 0

    def saved(self) -> Memory:
        return super().saved() | {"trail": {"moves": self.changes, "usable": self.n_usable}}

    def restore(self, memory: Memory) -> None:
        super().restore(memory)
        saved, size = memory.get("trail", {}), self.problem.constraints.layout.size
        self.changes = [read.entries(change, size) for change in saved.get("moves", ())]
        self.n_usable = min(int(read.number(saved.get("usable", 0))), len(self.changes))


def shortest_window(extrapolated: bool) -> int:
    """Count the fewest iterations to average. Extrapolated ones forget their start sooner."""
    return _SHORTEST_WINDOW // (1 + extrapolated)


def _drift(window: np.ndarray) -> float:
    """Compare the columns' means with their noise: about 1 for a random walk, less at rest."""
    # Differences see the noise but not the drift.
    noise = np.square(np.diff(window, axis=0)).mean(axis=0).sum() / 2
    signal = np.square(window.mean(axis=0)).sum() * len(window)
    return float(np.sqrt(signal / (noise + (_NEGLIGIBLE / 3) ** 2 * len(window))))
