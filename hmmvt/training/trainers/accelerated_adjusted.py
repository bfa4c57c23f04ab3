"""VA1 that begins each step beyond the last one's end, while that brings the fixed point nearer."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from hmmvt.estimation.constraints import Step
from hmmvt.estimation.moves import decorrelated_move, moved
from hmmvt.model import HMM
from hmmvt.passes.job import Statistics
from hmmvt.training.extrapolation import Extrapolator
from hmmvt.training.trainers.adjusted import Adjusted, AdjustedState
from hmmvt.training.trainers.revival import kept_in_sight

_FARTHEST = 0.05  # a residual, in one observation's standard errors, beyond which steps stay plain
_NOISE_SHARE = 0.05  # of the residual, that a simulation aims for
_CLEAR = 4  # times the noise: a change in the residual that makes a secant
_WORSE = 2  # times the shortest residual since a plain step, so that no spiral leads outwards
_MOST_SETBACKS = 3
_LEAST_SHARE = 0.7  # of a transition's probability after the plain step
# A residual of r standard errors leaves about r sampling errors, however slow the iteration.
# Viterbi paths change in jumps, which can keep it from getting any smaller than the second.
_SOLVED, _SOLVED_IF_STALLED = 0.01, 0.1
_RESTLESS, _PATIENCE = 1.0, 100  # standard errors, which tiny data can jump by for ever; steps
_PROGRESS = 0.7  # a residual over the one before


@dataclass
class AcceleratedAdjustedState(AdjustedState):
    """The last `residual` in standard errors, and the plain step's vector if it was gone beyond.

    `stalled` says that the residual has hardly shrunk. After many `setbacks`, steps stay plain.
    `shortest` is the least residual since the last plain step.
    """

    extrapolator: Extrapolator | None = None
    residual: np.ndarray | None = None
    fallback: np.ndarray | None = None
    stalled: bool = False
    setbacks: int = 0
    shortest: float = 0.0

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> Self:
        # A fit that began with plain steps goes on with them.
        state = super().restored({"setbacks": _MOST_SETBACKS, **saved})
        if saved.get("extrapolator"):
            state.extrapolator = Extrapolator(**saved["extrapolator"])
        return state


class AcceleratedAdjusted(Adjusted):
    """VA1 has no objective, so a proposal is judged by the length of the next plain step."""

    state_type = AcceleratedAdjustedState
    state: AcceleratedAdjustedState

    @property
    def _plain(self) -> bool:
        return self.state.setbacks >= _MOST_SETBACKS

    @property
    def _window(self) -> int:
        # Extrapolated steps forget their start at once, so fewer of them make an average.
        return super()._window // (1 if self._plain else 2)

    def _growing_size(self) -> int:
        size = super()._growing_size()
        if self.state.residual is None or self._plain:
            return size
        noise = max(_NOISE_SHARE * _typical(self.state.residual), 1e-3)
        return max(size, self.state.asked, math.ceil(self.problem.n_steps / noise**2))

    def _begin_afresh(self) -> None:
        super()._begin_afresh()
        self.state.extrapolator = self.state.residual = self.state.fallback = None

    def _onward(self, model: HMM, step: Step, statistics: Statistics) -> Step:
        state, constraints = self.state, self.problem.constraints
        if self._plain and state.extrapolator is None:
            return step
        if state.extrapolator is None:
            # Like a lone sequence's start law, any start law is left to the plain step.
            beginning = Extrapolator.beginning(model, constraints, one_sequence=True)
            state.extrapolator = replace(beginning, n_corners=0)
        extrapolator, before = state.extrapolator, state.residual
        move = decorrelated_move(step.model, model)
        state.residual = residual = move[self.entries] * self.units
        noise = math.sqrt(self.problem.n_steps / state.n_simulated) if state.n_simulated else 0.0
        fallback, state.fallback = state.fallback, None
        if before is None or len(before) != len(residual):
            before, extrapolator.linked = residual, False
        length, last = _typical(residual), _typical(before)
        state.stalled = length > _PROGRESS * last
        restless = length > _RESTLESS + _CLEAR * noise / 2 and len(self.history) < _PATIENCE
        if restless or (length > _WORSE * noise > 0 and not state.stalled):
            state.trail.restart(after=1)  # this step still stands out from the noise
        if self._plain:
            return step
        state.shortest = length if fallback is None else min(state.shortest, length)
        if fallback is not None:
            extrapolator.judge(accepted := length < _WORSE * (state.shortest + noise))
            if not accepted:
                state.setbacks, extrapolator.linked = state.setbacks + 1, False
                return step._replace(model=model._with_vector(np.array(fallback)))
        extrapolator.linked &= _typical(residual - before) > _CLEAR * noise
        proposal = extrapolator.propose(model, step.model, statistics, constraints)
        if not extrapolator.n_secants or length > _FARTHEST * math.sqrt(self.weight):
            return step
        state.fallback = step.model._vector
        beyond = moved(step.model, proposal - state.fallback, constraints, step.empty).after(step)
        return kept_in_sight(beyond, step.model, _LEAST_SHARE, constraints)

    def _at_rest(self, step: Step) -> tuple[Step, str] | None:
        state = self.state
        if (
            self.tol is None
            and not state.random
            and state.residual is not None
            and state.trail.moves
        ):
            small = _SOLVED_IF_STALLED if state.stalled else _SOLVED
            if _typical(state.residual) < small:
                if state.fallback is not None:
                    step = step._replace(model=step.model._with_vector(np.array(state.fallback)))
                return step, f"a plain step was shorter than {small:.2g} standard errors"
        return super()._at_rest(step)


def _typical(residual: np.ndarray) -> float:
    return float(np.linalg.norm(residual)) / math.sqrt(np.count_nonzero(residual) or 1)
