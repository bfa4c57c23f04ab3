"""Variational Bayes: Baum-Welch's pass under expected log-parameters, and a posterior for a step.

Its objective is a lower bound on the log evidence. Its parameters are the posterior mean.
"""

from functools import partial
from itertools import combinations
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from hmmvt.emissions.base import Emission
from hmmvt.errors import ImpossibleDataError
from hmmvt.estimation.constraints import Step
from hmmvt.estimation.held import Fixed
from hmmvt.estimation.parameters import Parameters
from hmmvt.estimation.priors import Prior
from hmmvt.model import HMM
from hmmvt.passes.job import Statistics, Want
from hmmvt.passes.model import Model
from hmmvt.training.problem import AnyPrior, Problem
from hmmvt.training.trainers import memory as read
from hmmvt.training.trainers.base import InitialRule, Iteration, Memory
from hmmvt.training.trainers.plain import BaumWelch

if TYPE_CHECKING:  # they need SciPy's special functions, which other fits need not wait for
    from hmmvt.estimation.variational.posterior import Posterior
    from hmmvt.estimation.variational.prior import ProperPrior

FEWEST_VISITS_IN_USE = 0.5  # expected; a state with fewer is more likely empty than not
# In the bound. A spare state empties itself only slowly, so a merge is tried once the gains are
# this small; and it must win by more than the bound could still gain without it.
_SLOW_GAIN, _WORTH_MERGING = 0.5, 1e-3
# A merge is given up after so many iterations, or if so many more like its last would fall short.
_MOST_TRIAL_ITERATIONS, _HORIZON = 20, 8


class Expectations(NamedTuple):
    """A pass under a posterior: the lower `bound`, and the `statistics` that `family` gathered."""

    bound: float
    statistics: Statistics
    family: Emission


def _prior_law(problem: Problem) -> "Posterior":
    return cast("ProperPrior", problem.constraints.prior).law


def expectations(problem: Problem, posterior: "Posterior", structure: Model) -> Expectations:
    """Pass over the data. The `structure` supplies whatever is held."""
    problem.n_passes += 1
    emission, operator = posterior.expected(structure)
    outcome = problem.source.possible(problem.plan.run(emission, operator, Want.STATISTICS))
    statistics = outcome.statistics
    assert statistics is not None
    if structure.stationary:  # a mixture's first observations count towards its weights
        statistics.transitions = {"moves": statistics.transitions["moves"] + statistics.first}
    bound = outcome.log_probability - posterior.divergence(_prior_law(problem))
    return Expectations(bound, statistics, emission.emission)


class Variational(BaumWelch):
    """When the bound stops rising, or if `merges_early` when it slows, it tries merging states.

    Attributes
    ----------
    posterior, merged : Posterior or None
        The one whose mean the last step gave, and any better one that the next is to begin from.
    merges_failed : bool
        Whether they did, so that they are not tried again before the end.
    """

    objective = "the lower bound"
    maximises_likelihood, bayesian = False, True
    saved_as = {"merges_failed": ("patient", read.flag)}

    def __init__(
        self, problem: Problem, tol: float | None = None, merges_early: bool = False
    ) -> None:
        super().__init__(problem, tol)
        self.prior, self.merges_early, self.merges_failed = _prior_law(problem), merges_early, False
        self.posterior: Posterior | None = None
        self.merged: Posterior | None = None
        self._structure: Parameters | None = None

    @staticmethod
    def prepared(
        structure: HMM, prior: Prior | None, fixed: Fixed, start_given: bool
    ) -> tuple[HMM, AnyPrior]:
        from hmmvt.estimation.variational.prior import ProperPrior, check_conjugate

        if (chain := structure.transitions.stored_densely()) is not structure.transitions:
            structure = structure.replace(transmat=chain)
        check_conjugate(structure)
        if structure.stationary and not (start_given or structure.transitions.independent):
            structure = structure.replace(startprob=structure.startprob)
        return structure, partial(ProperPrior, prior, fixed=fixed)

    def posterior_at(self, model: Model) -> "Posterior":
        """Give the posterior that goes with the run's latest `model`, or with its start."""
        if self.posterior is None:
            data = self.problem.source.data
            weights = np.ones(len(data.lengths)) if data.weights is None else data.weights
            self.posterior = self.prior.near(model, weights @ data.lengths, weights.sum())
        return self.posterior

    def step(self, parameters: Parameters) -> Iteration:
        self._structure = self._structure or parameters
        current = self.merged or self.posterior_at(parameters)
        return self._take(parameters, expectations(self.problem, current, self._structure))

    def trial(self, proposal: Parameters) -> Iteration | None:
        """Try the proposed mean, with the strengths that the last step gave."""
        self._structure = self._structure or proposal
        centred = self.posterior_at(proposal).centred_on(proposal)
        found = expectations(self.problem, centred, self._structure)
        return self._take(proposal, found) if found.bound > self.history[-1] else None

    def _take(self, origin: Parameters, found: Expectations) -> Iteration:
        self.posterior, self.merged, self._last_pass = self._updated(found), None, found
        step = Step.to(self._mean(self.posterior, origin))
        return Iteration(origin, step, found.bound, found.statistics)

    def _updated(self, found: Expectations) -> "Posterior":
        return self.prior.updated(found.family, found.statistics)

    def _mean(self, posterior: "Posterior", origin: Parameters) -> Parameters:
        return posterior.mean(self._structure or origin)

    @property
    def initial_rule(self) -> InitialRule:
        return "extrapolate"  # under a prior, the best initial law is no corner

    @property
    def may_escape(self) -> bool:
        return not self.merges_failed

    def escapes(self, iteration: Iteration, stopping: bool) -> bool:
        gain = self.history[-1] - self.history[-2]
        if stopping or (self.merges_early and gain < _SLOW_GAIN and not self.merges_failed):
            target = self.history[-1] + 2 * abs(gain) + _WORTH_MERGING
            trials = (self._merge(pair, target) for pair in self._pairs(iteration.step.parameters))
            self.merged = next(filter(None, trials), None)
            self.merges_failed = self.merged is None
        return self.merged is not None

    def _pairs(self, model: Parameters) -> list[tuple[int, int]]:
        """List the likeliest merges as (kept, emptied), by Ward's criterion on the emissions."""
        emission, counts = model.emission, self._last_pass.statistics.visits
        if self.problem.constraints.held_vector[: -model.n_states].any():
            return []
        used = np.flatnonzero(counts >= FEWEST_VISITS_IN_USE)
        names = [name for name in emission.domains if name not in emission.shared]
        values, scales = (
            np.hstack([arrays[name].reshape(len(counts), -1) for name in names])
            for arrays in (emission.parameters, emission.scales())
        )

        def cost(pair: tuple[int, int]) -> float:
            a, b = pair
            variances = np.maximum(np.square(scales[a]) + np.square(scales[b]), 1e-300)
            distance = np.sum(np.square(values[a] - values[b]) / variances)
            return distance / (1 / counts[a] + 1 / counts[b])

        largest_first = used[np.argsort(-counts[used])].tolist()
        return sorted(combinations(largest_first, 2), key=cost)[: 2 * len(used)]

    def _merge(self, pair: tuple[int, int], target: float) -> "Posterior | None":
        """Iterate from a merge for as long as it may reach a bound above `target`."""
        assert self._structure is not None
        found, before = self._last_pass, -np.inf
        posterior = self.prior.merged(found.family, found.statistics, *pair)
        for _ in range(_MOST_TRIAL_ITERATIONS):
            try:
                found = expectations(self.problem, posterior, self._structure)
            except ImpossibleDataError:
                return None
            posterior = self._updated(found)
            if found.bound > target:
                return posterior
            refilled = found.statistics.visits[pair[1]] >= FEWEST_VISITS_IN_USE
            if refilled or found.bound + _HORIZON * (found.bound - before) < target:
                return None
            before = found.bound
        return None

    def saved(self) -> Memory:
        return {"posterior": self.posterior, "merged": self.merged} | super().saved()

    def restore(self, memory: Memory) -> None:
        super().restore(memory)
        self.posterior = self.prior.restored(memory["posterior"])
        self.merged = None if memory["merged"] is None else self.prior.restored(memory["merged"])
