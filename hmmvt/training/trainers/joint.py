"""va2-joint: find the truth whose limit, under the present decoder, is what the data gave."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from hmmvt.corrections.base import Limit
from hmmvt.estimation.constraints import Step
from hmmvt.estimation.moves import precisions
from hmmvt.estimation.probing import fits_at_once
from hmmvt.estimation.step import m_step
from hmmvt.model import HMM
from hmmvt.parameters.domains import POSITIVE
from hmmvt.training.trainers.accelerated_adjusted import (
    AcceleratedAdjusted,
    AcceleratedAdjustedState,
)
from hmmvt.training.trainers.inversion import Inversion, Solution
from hmmvt.training.trainers.revival import kept_in_sight, revived, shut_out, unlikely

# Any fixed decoder gives a consistent estimate, and one this near (in units of one observation's
# standard error) gives as good an estimate as the truth would.
_NEAR_ENOUGH = 0.05
# More passes will follow a move beyond both of these, the second in standard errors.
_MAYBE_LAST, _FAR = 0.2, 4
_LEAST_SHARE = 0.2  # of a transition's frequency on the path, for the next decoder
_WITHIN_NOISE = 0.3  # standard errors per parameter
# Steps to simulate: a rough solution first, and then the real one, for 32 times the data's size.
_FEWEST_ROUGH, _MOST_ROUGH, _FEWEST_FINAL, _FINAL = 1 << 16, 1 << 20, 1 << 18, 32
_GROWTH = 16  # from one size to the next
_QUICK_RATE, _PROGRESS, _SLOWEST_RATE = 0.25, 0.9, 0.99  # a move's length over the one before
_SAME_WAY, _ASTRAY = 0.7, 0.3  # the cosine between them
# A solution is refused if a state is this much narrower than the data that it was given. Cutting
# out a state's data seldom widens them.
_NARROWEST = 0.25
_SCARCEST = 0.1  # or if it has this much of its share of the path
_MOST_REFUSALS = 20
_FEWEST_LIMITS, _STEPS_FOR_LIMIT = 64, 32  # that a fit may spend on solving; steps of data


@dataclass
class JointState(AcceleratedAdjustedState):
    """The last `move` in standard errors, the share of it taken, and how far is `left` to go.

    `rate` is its length over the one before. `length` is None after a step whose solution was
    refused, or was only rough. The solves have taken `n_limits`, and may no longer be `solving`.
    """

    solving: bool = True
    n_limits: int = 0
    refusals: int = 0
    move: np.ndarray | None = None
    gain: float = 1.0
    length: float | None = None
    left: float = 0.0
    rate: float = 1.0


class Joint(AcceleratedAdjusted):
    """Each step is one pass over the data, and then a solve that never touches them.

    A solve spends many limits to save passes, but on small data a pass costs less than a limit.
    So a fit that is slow to settle there goes on as VA1, which has the same fixed point.
    """

    state_type = JointState
    state: JointState

    @property
    def _limits_left(self) -> int:
        return max(_FEWEST_LIMITS, self.problem.n_steps // _STEPS_FOR_LIMIT) - self.state.n_limits

    def step(self, model: HMM) -> tuple[Step, float]:
        problem, state = self.problem, self.state
        state.solving = self._limits_left > 0
        if not state.solving:
            return super().step(model)
        statistics, objective = problem.statistics(model, viterbi=True)
        state.length, self.weight = None, statistics.weight
        if revival := revived(problem, model, statistics, state):
            state.move, state.gain = None, 1.0
            return revival, objective
        plain = m_step(model, statistics, problem.constraints)
        self.shut_out = shut_out(model, plain.model, statistics, problem.constraints)
        units = precisions(model, statistics, problem.constraints)
        limit = partial(self._limit, model)
        inversion = Inversion(model, plain, units, problem.constraints, problem.n_steps, limit)
        self.units = inversion.units
        size = min(max(problem.n_steps, _FEWEST_ROUGH), _MOST_ROUGH)
        solution = inversion.solve(plain._replace(model=model), size, self._limits_left)
        if state.refusals < _MOST_REFUSALS and not self._sound(solution, plain.model):
            # A poor decoder says too little about the truth, so VA1's step finds a better one.
            state.refusals += 1
            return inversion.towards(model, limit(model, size, 0)).after(plain), objective
        distance = np.linalg.norm(inversion.between(solution.step.model, model) * self.units)
        far = distance > max(_MAYBE_LAST * self.weight**0.5, _FAR * len(self.units) ** 0.5)
        final = len(self.history) + 1 >= self.max_iter or (bool(self.history) and not far)
        if solution.n_simulated:
            solution = self._refined(inversion, solution, size) if final else solution
            state.monte_carlo_error = math.sqrt(problem.n_steps / solution.n_simulated)
        step = solution.step
        if not final:
            step = kept_in_sight(step, plain.model, _LEAST_SHARE, problem.constraints)
        move = inversion.between(step.model, model)
        if (gain := self._gain(move * self.units)) < 1:
            step = inversion.moved(model, gain * move)
        state.length = state.length if final else None
        # A decoder goes by the logarithms of small probabilities, however little they have moved.
        self.doubled = (unlikely(model) & (step.model._vector > 2 * model._vector)).any()
        return step.after(plain), objective

    def _refined(self, inversion: Inversion, rough: Solution, size: int) -> Solution:
        """Solve on ever larger simulations, until their noise is well below the data's."""
        final, solution = max(_FINAL * self.problem.n_steps, _FEWEST_FINAL), rough
        if final == _FEWEST_FINAL:
            solution = inversion.solve(rough.step, final, self._limits_left)
        else:
            n_sizes = math.ceil(math.log(final / size, _GROWTH) - 1e-9)
            for left in range(n_sizes)[::-1]:
                solution = inversion.refine(solution.step, final // _GROWTH**left, _MOST_ROUGH)
        sound = solution.n_simulated and self._sound(solution, inversion.plain.model)
        return solution if sound else rough

    def _sound(self, solution: Solution, plain: HMM) -> bool:
        """Tell whether a solution was found, and is not on its way to collapsing a state."""
        emission, usual = solution.step.model.emission, plain.emission.scales()
        for name, scale in emission.scales().items():
            domain = emission.domains[name]
            if domain is POSITIVE and name not in self.problem.constraints.floors:
                # It cannot collapse itself, so only its relative error says how narrow a state is.
                scale = scale * plain.parameters[name] / emission.parameters[name]
            if not domain.has_zeros and (scale < _NARROWEST * usual[name]).any():
                return False
        return solution.found and (solution.step.model.weights >= _SCARCEST * plain.weights).all()

    def _gain(self, move: np.ndarray) -> float:
        """Choose the share of a move (in standard errors) to take, and note how far is left."""
        state = self.state
        # A transition that has underflowed to 0 no longer has an entry.
        before = np.asarray(state.move)
        before = before if before.shape == move.shape else 0 * move
        length, last = float(np.linalg.norm(move)), float(np.linalg.norm(before))
        rate, gain = length / last if last else 0.0, state.gain
        agreement = (move * before).sum()
        onward = agreement > _SAME_WAY * length * last
        # On small data the solution can swing from one decoder to the next; then go part way.
        if rate > _PROGRESS and agreement < _ASTRAY * length * last:
            gain /= 2
        to_come = 1 / (1 - min(rate, _SLOWEST_RATE)) if onward else 1.0
        state.move, state.gain, state.length = move, gain, gain * length
        state.rate = rate
        state.left = gain * length * to_come
        return gain

    def _limit(self, decoder: HMM, truth: HMM, size: int, stream: int) -> Limit:
        self.state.n_limits += 1
        limit = self.problem.limit(decoder, truth, size, stream)
        self.state.unseen = np.flatnonzero(np.asarray(limit.share) == 0).tolist()
        return limit

    def _at_rest(self, step: Step) -> tuple[Step, str] | None:
        if not self.state.solving:
            return super()._at_rest(step)
        if (length := self.state.length) is None:
            return None
        if self.tol is not None:
            done = length < np.sqrt(2 * self.tol * self.weight)
        else:
            done = self.state.left < _WITHIN_NOISE * np.sqrt(np.count_nonzero(self.units))
            drifting = self.doubled or self.state.left > length / (1 - _QUICK_RATE)
            if not (done or drifting) and length < _NEAR_ENOUGH * np.sqrt(self.weight):
                # If the family's update only improves, the solution may lean towards the decoder.
                quick = 0 < self.state.rate < _QUICK_RATE
                done = quick or fits_at_once(step.model.emission, self.problem.missing)
        reason = "decoding again with the new model would not change the estimate"
        return (step, reason) if done else None
