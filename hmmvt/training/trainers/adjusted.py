"""Adjusted Viterbi training, VA1: the Viterbi training step plus the correction's delta."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from hmmvt.corrections.base import Limit
from hmmvt.estimation.constraints import Step
from hmmvt.estimation.moves import (
    decorrelated,
    decorrelated_move,
    movable_entries,
    move_between,
    moved,
    precisions,
)
from hmmvt.estimation.step import m_step
from hmmvt.model import HMM
from hmmvt.passes.job import Statistics
from hmmvt.training.trainers.averaging import SHORTEST_WINDOW, Trail
from hmmvt.training.trainers.base import Trainer
from hmmvt.training.trainers.revival import RevivingState, needs_raising, revived, shut_out

_DEFAULT_STEP = 0.003  # standard errors
_FEWEST_SIMULATED = 1 << 15
_FIRST_SHARE = 1 / 32  # of the data's size, simulated for one step
_IN_ALL = 18  # times the data's size, simulated for the steps that are averaged


@dataclass
class AdjustedState(RevivingState):
    """Whether the limit is `random`, and how often noise has turned a step round.

    The last limit was `asked` for so many steps, and was worth `n_simulated`.
    """

    random: bool = False
    asked: int = 0
    n_simulated: int = 0
    reversals: int = 0
    trail: Trail = field(default_factory=Trail)

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> Self:
        trail = Trail(**saved.get("trail", {}))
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
        self.state.asked = self._simulation_size()
        limit = self.problem.limit(model, truth, self.state.asked, len(self.history))
        self.state.unseen = np.flatnonzero(np.asarray(limit.share) == 0).tolist()
        self.state.random = limit.stderr is not None or limit.n_simulated > 0
        self.state.n_simulated = limit.n_simulated
        if limit.n_simulated:
            self.state.monte_carlo_error = float(np.sqrt(self.problem.n_steps / limit.n_simulated))
        return limit

    @property
    def _window(self) -> int:
        """The fewest steps to average."""
        return SHORTEST_WINDOW

    def _full_size(self) -> int:
        n_steps = self.problem.n_steps
        # For modest data, more than their share is still quick, and leaves hardly any error.
        cheap = min(max(4 * n_steps // 3, 2 * _FEWEST_SIMULATED), 4 * _FEWEST_SIMULATED)
        return max(_IN_ALL * n_steps // self._window, cheap)

    def _growing_size(self) -> int:
        """Begin cheaply, and take four times as many whenever noise has turned a step round."""
        first = max(int(_FIRST_SHARE * self.problem.n_steps), _FEWEST_SIMULATED)
        return first << 2 * self.state.reversals

    def _simulation_size(self) -> int:
        if self.max_iter == 1:  # no later step will average this one's error away
            return max(_IN_ALL * self.problem.n_steps, 8 * _FEWEST_SIMULATED)
        return min(self._growing_size(), self._full_size())

    def step(self, model: HMM) -> tuple[Step, float]:
        statistics, objective = self.problem.statistics(model, viterbi=True)
        state, constraints = self.state, self.problem.constraints
        if revival := revived(self.problem, model, statistics, state):
            self._begin_afresh()
            return revival, objective
        plain = m_step(model, statistics, constraints)
        self.shut_out = shut_out(model, plain.model, statistics, constraints)
        step = self.adjusted(model, plain)
        self.entries, self.weight = movable_entries(model), statistics.weight
        self.units = precisions(model, statistics, constraints)[self.entries]
        step = self._onward(model, step, statistics)
        move = decorrelated_move(step.model, model)
        state.trail.add(move[self.entries], state.n_simulated)
        if state.random and state.asked < self._full_size():
            state.reversals += state.trail.reversed(self.units)
            state.trail.restart()
        return step.after(plain), objective

    def _begin_afresh(self) -> None:
        """Forget the earlier steps, which say nothing of where Baum-Welch has gone since."""
        self.state.trail = Trail()

    def _onward(self, model: HMM, step: Step, statistics: Statistics) -> Step:
        """Choose where the next step begins, after the adjusted `step` from `model`."""
        return step

    def check_convergence(self, step: Step) -> tuple[Step, str] | None:
        outcome = self._at_rest(step)
        if outcome and needs_raising(self.problem, outcome[0].model, self.shut_out, self.state):
            return None
        return outcome

    def _at_rest(self, step: Step) -> tuple[Step, str] | None:
        trail = self.state.trail
        if not trail.moves:
            return None
        # Half the squared length of a move, in standard errors, is its worth in log-likelihood.
        small = _DEFAULT_STEP if self.tol is None else np.sqrt(2 * self.tol * self.weight)
        if not self.state.random:
            if trail.last_length(self.units) < small:
                return step, f"a step was shorter than {small:.2g} standard errors"
            back = trail.cycle(self.units, small)
            reason = "the steps went round in a cycle, whose average is returned"
        else:
            settled = trail.settled(self.units, self.problem.n_steps, self._window)
            if settled is None or small <= 0:
                return None
            back, self.state.monte_carlo_error = settled
            reason = "the steps were down to Monte Carlo noise, and their average is returned"
        if back is None:
            return None
        move = np.zeros(step.model._layout.size)
        move[self.entries] = back
        move = decorrelated(step.model, move, undo=True)
        return moved(step.model, move, self.problem.constraints, step.empty).after(step), reason
