"""Adjusted Viterbi training, VA1: the Viterbi training step plus the correction's delta."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from hmmvt.corrections.base import Limit
from hmmvt.estimation.constraints import Step
from hmmvt.estimation.moves import movable_entries, move_between, moved, precisions
from hmmvt.estimation.step import m_step
from hmmvt.model import HMM
from hmmvt.training.trainers.averaging import Trail
from hmmvt.training.trainers.base import State, Trainer

_DEFAULT_STEP = 0.003  # standard errors
_FEWEST_SIMULATED = 1 << 15
_FIRST_SHARE, _FULL_SHARE = 1 / 32, 1 / 5  # of the data's size, simulated for one step


@dataclass
class AdjustedState(State):
    """Whether the limit is `random`, its last size, and how often noise has turned a step round."""

    random: bool = False
    n_simulated: int = 0
    reversals: int = 0
    trail: Trail = field(default_factory=Trail)

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> Self:
        trail = Trail(**saved["trail"])
        trail.moves = list(map(np.array, trail.moves))
        return super().restored({**saved, "trail": trail})


class Adjusted(Trainer[AdjustedState]):
    """VA1. Subclasses replace `adjusted`, and share the stopping rules."""

    state_type = AdjustedState
    corrected = True

    def adjusted(self, model: HMM, plain: Step) -> Step:
        """Correct the Viterbi training step `plain`, which began at `model`."""
        limit = self.limit(model, None)
        move = move_between(plain.model, limit.model)
        return moved(model, move, self.problem.constraints, plain.empty)

    def limit(self, model: HMM, truth: HMM | None) -> Limit:
        """Find the limit, with fresh random numbers if it is simulated."""
        limit = self.problem.limit(model, truth, self._simulation_size(), len(self.history))
        self.state.unseen = np.flatnonzero(np.asarray(limit.share) == 0).tolist()
        self.state.random = limit.stderr is not None or limit.n_simulated > 0
        self.state.n_simulated = limit.n_simulated
        return limit

    def _full_size(self) -> int:
        n_steps = self.problem.n_steps
        # For modest data, more than their share is still quick, and leaves hardly any error.
        cheap = min(max(4 * n_steps // 3, 2 * _FEWEST_SIMULATED), 4 * _FEWEST_SIMULATED)
        return max(int(_FULL_SHARE * n_steps), cheap)

    def _simulation_size(self) -> int:
        """Begin cheaply, and double the size whenever noise has turned a step round."""
        n_steps = self.problem.n_steps
        if self.max_iter == 1:  # no later step will average this one's error away
            return max(2 * n_steps, 8 * _FEWEST_SIMULATED)
        first = max(int(_FIRST_SHARE * n_steps), _FEWEST_SIMULATED)
        return min(first << self.state.reversals, self._full_size())

    def step(self, model: HMM) -> tuple[Step, float]:
        statistics, objective = self.problem.statistics(model, viterbi=True)
        constraints = self.problem.constraints
        plain = m_step(model, statistics, constraints)
        step = self.adjusted(model, plain)
        self.entries, trail = movable_entries(model), self.state.trail
        self.units = precisions(model, statistics, constraints)[self.entries]
        self.weight = statistics.weight
        trail.add(move_between(step.model, model)[self.entries], self.state.n_simulated)
        if self.state.random and self._simulation_size() < self._full_size():
            self.state.reversals += trail.reversed(self.units)
            trail.restart()
        return step.after(plain), objective

    def check_convergence(self, step: Step) -> tuple[Step, str] | None:
        trail = self.state.trail
        # Half the squared length of a move, in standard errors, is its worth in log-likelihood.
        small = _DEFAULT_STEP if self.tol is None else np.sqrt(2 * self.tol * self.weight)
        if not self.state.random:
            if trail.last_length(self.units) < small:
                return step, f"a step was shorter than {small:.2g} standard errors"
            back = trail.cycle(self.units, small)
            reason = "the steps went round in a cycle, whose average is returned"
        else:
            settled = trail.settled(self.units, self.problem.n_steps) if small > 0 else None
            if settled is None:
                return None
            back, self.state.monte_carlo_error = settled
            reason = "the steps were down to Monte Carlo noise, and their average is returned"
        if back is None:
            return None
        move = np.zeros(step.model._layout.size)
        move[self.entries] = back
        return moved(step.model, move, self.problem.constraints, step.empty).after(step), reason
