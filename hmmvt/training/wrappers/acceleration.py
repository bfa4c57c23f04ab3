"""Quasi-Newton acceleration: each step begins beyond the last one's end, if that proves better."""

import numpy as np

from hmmvt.estimation.parameters import Parameters
from hmmvt.training.trainers import memory as read
from hmmvt.training.trainers.base import DEFAULT_TOL, Ending, Iteration, Memory, Trainer, Wrapper
from hmmvt.training.trainers.plain import ROUNDING
from hmmvt.training.wrappers.extrapolation import Extrapolator

# The log-likelihood that a fit may leave to gain by default. A gain of g is sqrt(2 g) standard
# errors: 0.0014 here, and 0.14 on long data, where each further pass takes noticeable time.
_ACCURACY, _ACCURACY_ON_LONG_DATA, _LONG_DATA = 1e-6, 0.01, 1_000_000
# On few observations, or beside a search for starts, all the digits of a summary cost nothing.
_ACCURACY_ON_SMALL_DATA, _SMALL_DATA, _SMALL_AFTER_SEARCH = 1e-10, 200, 1000
_SAFETY_FACTOR = 30  # the predicted gain leaves out slow directions that no secant has met


class Accelerated(Wrapper):
    """Every step is one of the inner method, so it gives a model that the method could have.

    Attributes
    ----------
    proposal : ndarray or None
        The vector that the next step tries first. The method's `trial` accepts or rejects it.
    accuracy : float
        The gain in the objective that is too small to go on for.
    """

    saved_as = {
        "extrapolator": ("extrapolator", Extrapolator.restored),
        "proposal": ("proposal", read.optional(read.vector)),
        "accuracy": ("enough", read.number),
    }

    def __init__(self, inner: Trainer) -> None:
        super().__init__(inner)
        self.extrapolator: Extrapolator | None = None
        self.proposal: np.ndarray | None = None
        self.accuracy = 0.0

    def step(self, parameters: Parameters) -> Iteration:
        iteration = self._from_proposal(parameters) or self._from_last_step(parameters)
        self.accuracy = self.accuracy or self._accuracy_for(iteration)
        self.proposal = None
        if self.inner.extrapolates and not iteration.foreign:
            self._propose(iteration)
        return iteration

    def next_origin(self, parameters: Parameters) -> Parameters:
        if self.proposal is None:
            return parameters
        return self.problem.constraints.nearest(parameters, np.array(self.proposal))

    def _from_proposal(self, parameters: Parameters) -> Iteration | None:
        if self.proposal is None:
            return None
        try:
            iteration = self.inner.trial(self.next_origin(parameters))
        except ValueError:  # it cannot produce the data, or a user's family refuses it
            iteration = None
        self._judge(iteration is not None)
        return iteration

    def _from_last_step(self, parameters: Parameters) -> Iteration:
        iteration, history = self.inner.step(parameters), self.history
        fall = history[-1] - iteration.objective if history else 0.0
        if 0 < fall <= DEFAULT_TOL * abs(iteration.objective) and self.inner.ascends:
            iteration.objective = history[-1]  # mere rounding, which the history need not show
        return iteration

    def _judge(self, accepted: bool) -> None:
        assert self.extrapolator is not None
        self.extrapolator.judge(accepted)

    def _propose(self, iteration: Iteration) -> None:
        origin, constraints = iteration.origin, self.problem.constraints
        if self.extrapolator is None:
            self.extrapolator = Extrapolator.new(origin, constraints, self.inner.initial_rule)
        extrapolator = self.extrapolator
        extrapolator.linked &= iteration.gives_secant
        vector = extrapolator.propose(
            origin, iteration.step.parameters, iteration.statistics, constraints
        )
        self.proposal = self.inner.safeguarded(vector, iteration, extrapolator.n_secants)

    def _accuracy_for(self, iteration: Iteration) -> float:
        problem = self.problem
        if self.tol is not None:
            return self.tol * iteration.statistics.weight
        if problem.n_steps < (_SMALL_AFTER_SEARCH if problem.starts else _SMALL_DATA):
            return _ACCURACY_ON_SMALL_DATA
        return _ACCURACY if problem.n_steps <= _LONG_DATA else _ACCURACY_ON_LONG_DATA

    def ending(self, iteration: Iteration) -> Ending | None:
        if not self.inner.ascends:
            return self.inner.ending(iteration)
        assert self.extrapolator is not None
        gain, accuracy = self.history[-1] - self.history[-2], self.accuracy
        near = _SAFETY_FACTOR * self.extrapolator.left < accuracy and gain < 100 * accuracy
        stalled = -ROUNDING * abs(self.history[-1]) <= gain <= 0
        # Plain steps that fall would undo every proposal, so going on would lead nowhere.
        fell = gain < 0 and -gain > self.noticeable_fall() and len(self.history) > 2
        done = accuracy and (near or stalled or fell)
        return Ending(iteration.step, self._reason) if done else None

    @property
    def _reason(self) -> str:
        return f"{self.inner.objective} had less than {self.accuracy:.2g} left to gain"

    def restart(self) -> None:
        super().restart()
        self.extrapolator = self.proposal = None

    def restore(self, memory: Memory) -> None:
        super().restore(memory)
        if self.extrapolator is None:
            self.proposal = None
