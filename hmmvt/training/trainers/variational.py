"""Variational Bayes: Baum-Welch's pass under expected log-parameters, and a posterior for a step.

Its objective is a lower bound on the log evidence. Its model is the posterior mean.
"""

from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from hmmvt.errors import ImpossibleDataError
from hmmvt.estimation.constraints import Step
from hmmvt.model import HMM
from hmmvt.passes.job import Statistics, Want
from hmmvt.training.problem import Problem
from hmmvt.training.trainers.accelerated import Accelerated, AcceleratedState
from hmmvt.training.trainers.base import Trainer
from hmmvt.training.trainers.plain import AscentState, BaumWelch

if TYPE_CHECKING:  # they need SciPy's special functions, which other fits need not wait for
    from hmmvt.estimation.variational.posterior import Posterior

FEWEST_STEPS_IN_USE = 0.5  # expected; a state with less is empty
_SLOW_GAIN, _WORTH_MERGING = 0.5, 1e-3  # in the bound
_MOST_TRIAL_STEPS, _HOPEFUL_STEPS = 20, 8


@dataclass
class VariationalState(AscentState, AcceleratedState):
    """The `posterior` whose mean is the latest model, and any `merged` one to go on from.

    `patient` says that merges have failed, and are not tried again before the end.
    """

    posterior: Any = None
    merged: Any = None
    patient: bool = False


def bound_and_statistics(
    problem: Problem, posterior: "Posterior", like: HMM
) -> tuple[float, Statistics, Any]:
    """Pass over the data; also give the family that gathered the statistics."""
    problem.n_passes += 1
    emission, operator = posterior.expected(like)
    outcome = problem.source.possible(problem.plan.run(emission, operator, Want.STATISTICS))
    statistics: Any = outcome.statistics
    if like.stationary:  # a mixture's first steps count towards its weights
        statistics.transitions = {"moves": statistics.transitions["moves"] + statistics.first}
    prior: Any = problem.constraints.prior
    return outcome.log_probability - posterior.divergence(prior.law), statistics, emission.emission


class _Variational(Trainer[VariationalState]):
    """When the bound stops rising, it tries to merge pairs of states."""

    state_type = VariationalState
    maximises_likelihood, bayesian = False, True
    objective = "the lower bound"
    merges_early = False

    @staticmethod
    def prepared(structure: HMM, prior: Any, fixed: Any, startprob: Any) -> tuple[HMM, Any]:
        from hmmvt.estimation.variational.prior import ProperPrior, check_conjugate

        check_conjugate(structure)
        if structure.stationary and startprob is None and not structure.transitions.independent:
            structure = structure.replace(startprob=structure.startprob)
        return structure, partial(ProperPrior, prior, fixed=fixed)

    @property
    def may_leap(self) -> bool:  # type: ignore[override]
        return not self.state.patient

    @property
    def prior(self) -> "Posterior":
        return self.problem.constraints.prior.law  # type: ignore[union-attr]

    def posterior_at(self, model: HMM) -> "Posterior":
        """Give the posterior that goes with the run's latest `model`, or with its start."""
        state, data = self.state, self.problem.source.data
        if state.posterior is None:
            weights = np.ones(len(data.lengths)) if data.weights is None else data.weights
            state.posterior = self.prior.near(model, weights @ data.lengths, weights.sum())
        for name in "posterior", "merged":
            if isinstance(saved := getattr(state, name), dict):
                setattr(state, name, self.prior.restored(saved))
        return state.posterior

    def step(self, model: HMM) -> tuple[Step, float]:
        state, current = self.state, self.posterior_at(model)
        self._current, self._given = state.merged or current, model
        self._like = vars(self).get("_like", model)
        found = super().step(model)  # type: ignore[safe-super]
        state.posterior, state.merged = self._next, None
        return found

    def _plain_step(self, model: HMM) -> tuple[Step, float, Statistics]:
        posterior = self._current if model is self._given else self._current.centred_on(model)
        bound, statistics, family = bound_and_statistics(self.problem, posterior, self._like)
        self._next, self._gathered = self._updated(family, statistics), (family, statistics)
        nowhere = np.zeros(model.n_states, bool)
        return Step(self._model(), nowhere, nowhere), bound, statistics

    def _model(self) -> HMM:
        return self._next.mean(self._like)

    def _updated(self, family: Any, statistics: Statistics) -> "Posterior":
        return self.prior.updated(family, statistics)

    def check_convergence(self, step: Step) -> tuple[Step, str] | None:
        state, gain = self.state, self.history[-1] - self.history[-2]
        outcome = super().check_convergence(step)  # type: ignore[safe-super]
        if outcome or (self.merges_early and gain < _SLOW_GAIN and not state.patient):
            target = self.history[-1] + 2 * abs(gain) + _WORTH_MERGING
            trials = (self._merge(pair, target) for pair in self._pairs(step.model))
            state.merged = next(filter(None, trials), None)
            state.patient = state.merged is None
        if state.merged is None:
            return outcome
        state.extrapolator, state.proposal, state.stalled = None, None, False
        return None

    def _pairs(self, model: HMM) -> list[tuple[int, int]]:
        """List the likeliest merges as (kept, emptied), by Ward's criterion on the emissions."""
        emission, counts = model.emission, self._gathered[1].visits
        if self.problem.constraints.held_vector[: -model.n_states].any():
            return []
        used = np.flatnonzero(counts >= FEWEST_STEPS_IN_USE)
        values, scales = (
            np.hstack([own[n].reshape(len(counts), -1) for n in own if n not in emission.shared])
            for own in (emission.parameters, emission.scales())
        )

        def cost(pair: tuple[int, int]) -> float:
            a, b = pair
            variances = np.maximum(np.square(scales[a]) + np.square(scales[b]), 1e-300)
            return np.sum(np.square(values[a] - values[b]) / variances) / (
                1 / counts[a] + 1 / counts[b]
            )

        largest_first = used[np.argsort(-counts[used])].tolist()
        return sorted(combinations(largest_first, 2), key=cost)[: 2 * len(used)]

    def _merge(self, pair: tuple[int, int], target: float) -> "Posterior | None":
        """Climb from a merge for as long as there is hope of a bound above `target`."""
        posterior, before = self.prior.merged(*self._gathered, *pair), -np.inf
        for _ in range(_MOST_TRIAL_STEPS):
            try:
                bound, statistics, family = bound_and_statistics(
                    self.problem, posterior, self._like
                )
            except ImpossibleDataError:
                return None
            posterior = self._updated(family, statistics)
            revived = statistics.visits[pair[1]] >= FEWEST_STEPS_IN_USE
            if bound > target:
                return posterior
            if revived or bound + _HOPEFUL_STEPS * (bound - before) < target:
                return None
            before = bound
        return None


class Variational(_Variational, BaumWelch):  # type: ignore[misc]
    """Plain steps."""


class AcceleratedVariational(_Variational, Accelerated):  # type: ignore[misc]
    """It looks ahead along the posterior means, with the strengths that the last step gave."""

    merges_early = True
    _one_sequence = False  # under a prior, the best start law is no corner
