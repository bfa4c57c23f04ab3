"""Accelerated Baum-Welch on long data, where a sample does most of the iterating.

Write F for the step on all the data, and f for the step on the sample. One pass gives the
difference F - f at the current model. Solving theta = f(theta) + that difference needs only the
sample, and the solution is where the next pass begins. The fixed point is that of F.
"""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from hmmvt.errors import ImpossibleDataError
from hmmvt.estimation.constraints import Step
from hmmvt.estimation.moves import move_between, moved
from hmmvt.estimation.step import m_step
from hmmvt.model import HMM
from hmmvt.passes.job import Statistics
from hmmvt.training.extrapolation import Extrapolator
from hmmvt.training.loop import Run
from hmmvt.training.trainers.accelerated import Accelerated, AcceleratedState
from hmmvt.training.trainers.base import State, Trainer
from hmmvt.training.trainers.rare_events import settle_rare_events

_FEWEST_VISITS, _WORST_SHARE = 50, 2.0  # for the sample to stand for a state
_MOST_STEPS_ON_SAMPLE = 150
_MOST_FAILURES = 2
# Bounds on how much smaller a solution's gain is than the last one's.
_FASTEST, _SLOWEST = 3e-3, 0.3
_CAUTION = 10


@dataclass
class SampledState(AcceleratedState):
    """The sample's own secants, and the `gains` of the latest solutions in a row."""

    on_sample: Extrapolator | None = None
    gains: list[float] = field(default_factory=list)
    left_in_rare_events: float = 0.0
    failures: int = 0

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> Self:
        state = super().restored(saved)
        if saved.get("on_sample"):
            state.on_sample = Extrapolator(**saved["on_sample"])
        return state


class Sampled(Accelerated):
    """Where the sample is no guide to the data, the steps are those of `Accelerated`."""

    state_type = SampledState
    state: SampledState

    def _look_ahead(self, point: HMM, step: Step, statistics: Statistics) -> None:
        super()._look_ahead(point, step, statistics)
        state = self.state
        try:
            solution = state.failures < _MOST_FAILURES and self._solve(point, step, statistics)
        except ImpossibleDataError:  # where the sample's windows meet
            solution, state.failures = None, _MOST_FAILURES
        if not solution:
            state.gains.clear()
            return
        assert state.extrapolator is not None
        state.proposal = solution[0]._vector.copy()
        expected = (
            _SLOWEST * state.gains[-1] + 3 * state.left_in_rare_events if state.gains else np.inf
        )
        state.failures += solution[1] > expected
        state.left_in_rare_events = settle_rare_events(state.extrapolator, state.proposal)
        state.gains = [*state.gains[-1:], solution[1]]

    def _solve(self, point: HMM, step: Step, statistics: Statistics) -> tuple[HMM, float] | None:
        """Give the solution and its expected gain, if the sample has its share of every state."""
        state, sample = self.state, self.problem.sampled(point)
        own = sample.statistics(point, False)[0]
        factor = statistics.weight / own.weight
        shares = factor * own.observed / np.maximum(statistics.observed, 1e-300)
        typical = (shares > 1 / _WORST_SHARE) & (shares < _WORST_SHARE)
        if not (typical & (own.observed * sample.n_steps > _FEWEST_VISITS * own.weight)).all():
            return None
        if state.on_sample is None:
            state.on_sample = Extrapolator.beginning(point, sample.constraints, self._one_sequence)
        solver = _Solver(sample, state.enough, _MOST_STEPS_ON_SAMPLE)
        solver.begin(state.on_sample, point, step.model, own * factor, factor)
        run = Run(solver, step)
        run.advance(_MOST_STEPS_ON_SAMPLE)
        return None if run.degenerate else (run.step.model, abs(solver.gain))

    def _judge(self, accepted: bool) -> None:
        if not self.state.gains:
            super()._judge(accepted)
        elif not accepted:
            self.state.failures, self.state.on_sample = self.state.failures + 1, None
            self.state.gains.clear()

    def check_convergence(self, step: Step) -> tuple[Step, str] | None:
        state = self.state
        if not state.gains or state.stalled:
            return super().check_convergence(step)
        gain = state.gains[-1]
        rate = min(max(gain / state.gains[0], _FASTEST), 1.0) if gain else 0.0
        left = gain * min(_CAUTION * rate, 2.0) + state.left_in_rare_events
        if left >= state.enough:
            return None
        solution = self.problem.constraints.model_near(step.model, np.array(state.proposal))
        return step._replace(model=solution), self._reason


class _Solver(Trainer[State]):
    """Steps on the sample, shifted so that the first is the step on all the data.

    No likelihood goes with them, so `gain` integrates the steps as if they were its gradient.
    """

    state_type = State

    def begin(
        self, extrapolator: Extrapolator, point: HMM, target: HMM, own: Statistics, factor: float
    ) -> None:
        """Take the first step: from `point` to `target`, where the sample gave `own`."""
        constraints = self.problem.constraints
        plain = m_step(point, own, constraints).model
        self.offset, self.slope = move_between(target, plain), np.ones(point._layout.size)
        # What must stay positive is lowered in proportion, which can never take it below zero.
        lowered = extrapolator.bounded_entries()
        lowered = lowered[self.offset[lowered] < 0]
        self.slope[lowered] = target._vector[lowered] / plain._vector[lowered]
        self.offset[lowered] = 0.0
        self.extrapolator, self.factor, self.gain = extrapolator, factor, 0.0
        extrapolator.linked = False
        self.proposal = extrapolator.propose(point, target, own, constraints)

    def step(self, model: HMM) -> tuple[Step, float]:
        constraints, extrapolator = self.problem.constraints, self.extrapolator
        point = constraints.model_near(model, self.proposal)
        statistics = self.problem.statistics(point, False)[0] * self.factor
        plain = m_step(point, statistics, constraints)
        shift = self.offset + (self.slope - 1) * plain.model._vector
        step = moved(point, move_between(plain.model, point) + shift, constraints, plain.empty)
        self.proposal = extrapolator.propose(point, step.model, statistics, constraints)
        extrapolator.judge(extrapolator.gained >= 0)
        self.gain += extrapolator.gained
        return step.after(plain), self.gain

    def check_convergence(self, step: Step) -> tuple[Step, str] | None:
        assert self.tol is not None
        enough = max(self.tol / 100, min(1e-4 * self.gain, 0.1))
        return (step, "solved") if self.extrapolator.left < enough or step.collapsed.any() else None
