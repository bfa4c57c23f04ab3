"""Adjusted Viterbi training, VA1: the Viterbi training step plus the correction's delta.

It is a fixed-point iteration that maximises nothing. So progress is judged by the *residual*:
the step itself, in standard errors. With a simulated correction it is a stochastic approximation,
whose simulations begin small and grow as the residual shrinks.
"""

import math

import numpy as np

from hmmvt.corrections.base import Limit
from hmmvt.estimation.constraints import Step
from hmmvt.estimation.parameter_changes import (
    apply_change,
    change_between,
    decorrelated_change,
)
from hmmvt.estimation.parameters import Parameters
from hmmvt.training.problem import Problem
from hmmvt.training.trainers import memory as read
from hmmvt.training.trainers.base import Ending, InitialRule, Iteration, Memory
from hmmvt.training.trainers.recovery import MANY_STATES, Recovering, bounded_below
from hmmvt.training.wrappers.averaging import shortest_window

# Observations to simulate. Fewer take no less time, because of a limit's fixed costs.
_FEWEST_SIMULATED = 1 << 15
_FIRST_SHARE = 1 / 32  # of the data's size: far from the fixed point, a rough limit is enough
_TOTAL_SIZE = 18  # times the data's size, over the averaged steps: errors then widen by 3%
_COSTLY_SIZE = 2  # the most for one step with many states, which averages more steps instead
_NOISE_SHARE = 0.05  # of the residual, since extrapolation magnifies the noise in a secant
_SIGNIFICANT = 4  # times the noise: a change in the residual that is surely more than noise

_LINEAR_RANGE = 0.05  # of one observation's standard error: secants mislead at longer residuals
_WORSE = 2  # times the shortest residual since a plain step, so that no spiral leads outwards
_MOST_REJECTIONS = 3  # each wastes a pass and a limit
_LEAST_SHARE = 0.7  # of a transition's probability after the plain step; see `bounded_below`

# A residual of r standard errors leaves about r sampling errors, however slow the iteration.
# Viterbi paths change in jumps, which can keep it from getting any smaller than the second.
_SOLVED, _SOLVED_IF_STALLED = 0.01, 0.1
_PROGRESS = 0.7  # a residual over the one before; acceleration does better unless it has stalled
# On very few observations the residual can stay long for ever, so after this it is averaged anyway.
_LONGEST_TRANSIENT = 100


class Adjusted(Recovering):
    """VA1. It keeps track of the residual only if it is to be `accelerated`.

    Attributes
    ----------
    n_requested : int
        The observations that the last limit was asked to simulate.
    n_reversals : int
        How often noise has turned a step round.
    residual : ndarray or None
        The last one, over the entries that can vary.
    shortest : float
        The least length of a residual since the last step that was not extrapolated.
    """

    saved_as = Recovering.saved_as | {
        "n_requested": ("asked", read.count),
        "n_reversals": ("reversals", read.count),
        "residual": ("residual", read.optional(read.entries)),
        "shortest": ("shortest", read.number),
        "n_rejections": ("setbacks", read.count),
    }

    def __init__(
        self, problem: Problem, tol: float | None = None, accelerated: bool = False
    ) -> None:
        super().__init__(problem, tol)
        self.n_requested = self.n_reversals = 0
        self.residual: np.ndarray | None = None
        self.shortest, self.n_rejections = 0.0, 0 if accelerated else _MOST_REJECTIONS
        self._length, self._stalled, self._rejected = 0.0, False, False

    def step(self, parameters: Parameters) -> Iteration:
        iteration = self._adjusted_iteration(parameters)
        self.shortest = self._length
        return iteration

    def _adjusted_iteration(self, parameters: Parameters) -> Iteration:
        iteration = self.viterbi_iteration(parameters)
        if iteration.foreign:
            return iteration
        self.n_requested = self._simulation_size()
        limit = self.limit(parameters, None, self.n_requested, len(self.history))
        iteration.random = limit.stderr is not None or limit.n_simulated > 0
        iteration.n_simulated = limit.n_simulated
        if limit.n_simulated:
            self.monte_carlo_error = self._noise(iteration)
        iteration.step = self.adjusted(parameters, iteration.step, limit).after(iteration.step)
        if self.extrapolates or self.residual is not None:
            self._measure_residual(iteration)
        return iteration

    def adjusted(self, parameters: Parameters, plain: Step, limit: Limit) -> Step:
        """Correct the Viterbi training step `plain`, which began at `parameters`."""
        change = -change_between(limit.model, plain.parameters)
        return apply_change(parameters, change, self.problem.constraints, plain.empty)

    def limit(self, decoder: Parameters, truth: Parameters | None, size: int, stream: int) -> Limit:
        """Find a limit, as `Problem.limit` does, and note the states that it did not reach."""
        limit = self.problem.limit(
            decoder.model, None if truth is None else truth.model, size, stream
        )
        self.unreached = (np.asarray(limit.share) == 0).nonzero()[0].tolist()
        return limit

    def _noise(self, iteration: Iteration) -> float:
        """Give the Monte Carlo error of a step, in standard errors."""
        n_simulated = iteration.n_simulated
        return math.sqrt(self.problem.n_steps / n_simulated) if n_simulated else 0.0

    def _measure_residual(self, iteration: Iteration) -> None:
        change = decorrelated_change(iteration.step.parameters, iteration.origin)
        residual = (change * self.precisions(iteration))[iteration.origin.variable_entries]
        before, self.residual = self.residual, residual
        if before is None or len(before) != len(residual):
            before, self._length = residual, 0.0
        length, noise = _rms(residual), self._noise(iteration)
        self._stalled, self._length = length > _PROGRESS * self._length, length
        far = length > 1 + _WORSE * noise and len(self.history) < _LONGEST_TRANSIENT
        iteration.transient = far or (length > _WORSE * noise > 0 and not self._stalled)
        changed = _rms(residual - before) > _SIGNIFICANT * noise
        iteration.gives_secant, self._rejected = changed and not self._rejected, False

    def _simulation_size(self) -> int:
        """Begin cheaply, and take four times as many whenever noise has turned a step round."""
        n_steps = self.problem.n_steps
        if self.problem.max_iter == 1 and not self._costly:  # no later step averages its error
            return max(_TOTAL_SIZE * n_steps, 8 * _FEWEST_SIMULATED)
        size = max(int(_FIRST_SHARE * n_steps), _FEWEST_SIMULATED) << 2 * min(self.n_reversals, 32)
        if self.residual is not None and self.extrapolates:
            noise = max(_NOISE_SHARE * self._length, 1e-3)
            size = max(size, self.n_requested, math.ceil(n_steps / noise**2))
        return min(size, self._full_size())

    @property
    def _costly(self) -> bool:
        return self.problem.constraints.structure.n_states >= MANY_STATES

    def _full_size(self) -> int:
        n_steps = self.problem.n_steps
        if self._costly:
            return max(_COSTLY_SIZE * n_steps, _FEWEST_SIMULATED)
        # For modest data, more than their share is still quick, and leaves hardly any error.
        cheap = min(max(4 * n_steps // 3, 2 * _FEWEST_SIMULATED), 4 * _FEWEST_SIMULATED)
        return max(_TOTAL_SIZE * n_steps // shortest_window(self.extrapolates), cheap)

    def reduces_noise(self, reversed_course: bool) -> bool:
        growing = self.n_requested < self._full_size()
        self.n_reversals += growing and reversed_course
        return growing

    @property
    def extrapolates(self) -> bool:
        return self.n_rejections < _MOST_REJECTIONS

    @property
    def initial_rule(self) -> InitialRule:
        return "leave"

    def trial(self, proposal: Parameters) -> Iteration | None:
        iteration = self._adjusted_iteration(proposal)
        if iteration.foreign or self.residual is None:
            return iteration
        self.shortest = min(self.shortest, self._length)
        self._rejected = not self._length < _WORSE * (self.shortest + self._noise(iteration))
        self.n_rejections += self._rejected
        return None if self._rejected else iteration

    def safeguarded(
        self, proposal: np.ndarray, iteration: Iteration, n_secants: int
    ) -> np.ndarray | None:
        reach = _LINEAR_RANGE * math.sqrt(iteration.statistics.weight)
        if not n_secants or self._length > reach:
            return None
        plain, constraints = iteration.step.parameters, self.problem.constraints
        beyond = apply_change(plain, proposal - plain.vector, constraints, iteration.step.empty)
        return bounded_below(beyond.parameters, plain, _LEAST_SHARE, constraints).vector

    def ending(self, iteration: Iteration) -> Ending | None:
        small = _SOLVED_IF_STALLED if self._stalled else _SOLVED
        if self.tol is not None or self.residual is None or self._length >= small:
            return None
        return Ending(iteration.step, f"a plain step was shorter than {small:.2g} standard errors")

    def restart(self) -> None:
        self.residual = None

    def restore(self, memory: Memory) -> None:
        # A fit goes on with plain steps if it began with them, or if they are now asked for.
        plain = {"setbacks": _MOST_REJECTIONS, "residual": None}
        super().restore(plain | memory if self.extrapolates else memory | plain)
        if self.residual is not None:
            self._length = _rms(self.residual)


def _rms(residual: np.ndarray) -> float:
    """Give the root mean square of the entries that are not held."""
    return math.sqrt(residual @ residual / (np.count_nonzero(residual) or 1))
