"""Baum-Welch that begins each step beyond the last one's end, if the likelihood allows it."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from hmmvt.estimation.constraints import Step
from hmmvt.model import HMM
from hmmvt.passes.job import Statistics
from hmmvt.training.extrapolation import Extrapolator
from hmmvt.training.trainers.base import State, Trainer

# How near the maximum a fit ends by default, in log-likelihood; on long data, less near.
_NEAR, _NEAR_ON_LONG_DATA, _LONG_DATA = 1e-6, 0.01, 1_000_000
# On very few steps, or beside a search for starts, the digits that tables print cost nothing.
_NEAR_ON_SMALL_DATA, _SMALL_DATA, _SMALL_AFTER_SEARCH = 1e-10, 200, 1000
_CAUTION = 30  # what seems to be left leaves out slow directions that no secant has met
_ROUNDING = 1e-12  # of the objective


@dataclass
class AcceleratedState(State):
    """The `proposal` from which the next step begins, unless it proves worse than the last point.

    `enough` is the gain that is too small to go on for, and `stalled` says that a plain step
    gained nothing but rounding.
    """

    extrapolator: Extrapolator | None = None
    proposal: np.ndarray | None = None
    enough: float = 0.0
    stalled: bool = False

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> Self:
        state = super().restored(saved)
        if saved.get("extrapolator"):
            state.extrapolator = Extrapolator(**saved["extrapolator"])
        return state


class Accelerated(Trainer[AcceleratedState]):
    """Each step is a plain one, so its model is one that Baum-Welch could have given."""

    state_type = AcceleratedState
    ascends = maximises_likelihood = True
    objective = "the log-likelihood"

    def step(self, model: HMM) -> tuple[Step, float]:
        state, problem = self.state, self.problem
        point, (step, objective, statistics) = self._from_better_point(model)
        if state.extrapolator is None:
            state.extrapolator = Extrapolator.beginning(
                model, problem.constraints, self._one_sequence
            )
        if not state.enough:
            near = _NEAR if problem.n_steps <= _LONG_DATA else _NEAR_ON_LONG_DATA
            if problem.n_steps < (_SMALL_AFTER_SEARCH if problem.starts else _SMALL_DATA):
                near = _NEAR_ON_SMALL_DATA
            state.enough = near if self.tol is None else self.tol * statistics.weight
        self._look_ahead(point, step, statistics)
        return step, objective

    def _look_ahead(self, point: HMM, step: Step, statistics: Statistics) -> None:
        """Set the proposal for the next step."""
        extrapolator, constraints = self.state.extrapolator, self.problem.constraints
        assert extrapolator is not None
        self.state.proposal = extrapolator.propose(point, step.model, statistics, constraints)

    def _from_better_point(self, model: HMM) -> tuple[HMM, tuple[Step, float, Statistics]]:
        """Take the step from the proposal; if that lies lower than the last point, from `model`."""
        state, problem, history = self.state, self.problem, self.history
        if state.proposal is not None:
            try:
                point = problem.constraints.model_near(model, np.array(state.proposal))
                found = self._plain_step(point)
                accepted = found[1] > history[-1]
            except ValueError:  # it cannot produce the data, or a user's family refuses it
                accepted = False
            self._judge(accepted)
            if accepted:
                return point, found
        step, objective, statistics = self._plain_step(model)
        if history and 0 <= history[-1] - objective <= _ROUNDING * abs(objective):
            state.stalled, objective = True, history[-1]
        return model, (step, objective, statistics)

    def _judge(self, accepted: bool) -> None:
        assert self.state.extrapolator is not None
        self.state.extrapolator.judge(accepted)

    def check_convergence(self, step: Step) -> tuple[Step, str] | None:
        state, gain = self.state, self.history[-1] - self.history[-2]
        assert state.extrapolator is not None
        near = _CAUTION * state.extrapolator.left < state.enough and gain < 100 * state.enough
        # Only a family that is at fault, or a floor, makes a plain step fall.
        if state.enough and (near or state.stalled or (gain < 0 and len(self.history) > 2)):
            return step, self._reason
        return None

    @property
    def _reason(self) -> str:
        return f"{self.objective} had less than {self.state.enough:.2g} left to gain"

    @property
    def _one_sequence(self) -> bool:
        return len(self.problem.source.data.offsets) == 2
