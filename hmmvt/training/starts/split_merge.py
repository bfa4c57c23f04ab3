"""Testing whether splitting one state of a maximum gains more than merging two others loses.

Starts that agree prove nothing when they share a blind spot. A poor maximum has a state that
covers two true ones, and two that share one, and this finds both (Ueda, Nakano, Ghahramani and
Hinton, "SMEM algorithm for mixture models", 2000). All the states are split at once, by a few
iterations on a model with twice as many.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hmmvt.estimation.constraints import Constraints
from hmmvt.estimation.parameters import Parameters
from hmmvt.model import HMM
from hmmvt.parameters.parametric import cached
from hmmvt.passes.job import Job, Want
from hmmvt.passes.plan import Plan
from hmmvt.passes.source import Source
from hmmvt.training.loop import Run
from hmmvt.training.methods import trainer_for
from hmmvt.training.problem import Problem
from hmmvt.training.starts.cuts import Cut, Members
from hmmvt.training.starts.features import Features
from hmmvt.training.starts.weighted_fit import Observations, WeightedFit

_FEWEST_TO_CUT = 4  # observations, so that each half can have a spread
_LEAK = 0.02  # of an observation's weight, to the other half, so that neither rules it out
_DEEPEST = 600.0  # a difference of log-densities beyond which exponentials would overflow


class States(NamedTuple):
    """A model, and its states' posterior `weights` and `log_densities` at each step, (K, n)."""

    parameters: Parameters
    weights: np.ndarray
    log_densities: np.ndarray


class Merge(NamedTuple):
    """Two states, and an estimate of the log-likelihood that merging them loses."""

    loss: float
    pair: tuple[int, int]


class Splits(NamedTuple):
    """The `halves` 2k and 2k + 1 of each state k, and an estimate (K,) of what each split gains."""

    halves: States
    gains: np.ndarray


class SplitMerge:
    """Splits and merges the states of models like those that `fit` makes, on one problem."""

    def __init__(
        self, problem: Problem, fit: WeightedFit, features: Features, rng: np.random.Generator
    ) -> None:
        self._problem, self._fit, self._features, self._rng = problem, fit, features, rng
        self._observations: Observations = fit.observations
        self.n_features = fit.observations.steps.shape[1]

    def states(self, parameters: Parameters, source: Source | None = None) -> States:
        """Pass over the data."""
        self._problem.n_passes += 1
        n_jobs = self._problem.plan.n_jobs
        job = Job(parameters.emission, parameters.operator, Want.STATES, n_jobs=n_jobs)
        posteriors = (source or self._problem.source).per_step(job)[1]
        densities = self._observations.log_densities(parameters.emission)
        return States(parameters, np.ascontiguousarray(posteriors.T), np.maximum(densities, -1e300))

    def _lost(self, states: States, pairs: np.ndarray, merged: np.ndarray) -> np.ndarray:
        """Estimate what is lost if each of the `pairs` (m, 2) has the `merged` log-densities.

        Each step is judged with all the others held as they are (Petrov, Barrett, Thibaux and
        Klein, "Learning accurate, compact, and interpretable tree annotation", 2006).
        """
        ratios = np.ones(merged.shape)
        for members in pairs.T:
            change = (merged - states.log_densities[members]).clip(-_DEEPEST, _DEEPEST)
            ratios += states.weights[members] * (np.exp(change, change) - 1)  # expm1 is much slower
        return -(np.log(np.maximum(ratios, 1e-16)) * self._observations.weights).sum(axis=1)

    def merges(self, states: States) -> list[Merge]:
        """List the likeliest merges, the cheapest first."""
        weights, K = states.weights * self._observations.weights, len(states.weights)
        densities = np.maximum(states.log_densities - states.log_densities.max(axis=0), -_DEEPEST)
        crossed = np.einsum("in,jn->ij", weights, densities)
        # What state i's observations lose under state j. A merged state lies between the two.
        moved = np.maximum(crossed.diagonal()[:, None] - crossed, 1e-9)
        linked, exact = self._fit.rough.transmat > 0, list(self._fit.rough.transitions.exact)
        linked[exact], linked[:, exact] = False, False  # they have no emission to merge
        first, second = np.nonzero(np.triu(linked | linked.T if linked.any() else ~linked, 1))
        if not first.size:
            first, second = np.triu_indices(K, 1)
        # Merging two states that overlap also frees the uncertainty between them.
        shared = 4 * np.log(2) * np.einsum("in,jn->ij", weights, states.weights)
        rough = (1 / (1 / moved + 1 / moved.T) - shared)[first, second]
        likeliest = np.resize(np.argsort(rough, kind="stable")[:K], K)
        pairs = np.column_stack([first[likeliest], second[likeliest]])
        wider = np.where(moved[*pairs.T] < moved.T[*pairs.T], pairs[:, 1], pairs[:, 0])
        origin = self._fit.with_emission_of(states.parameters, wider)
        joint = weights[pairs[:, 0]] + weights[pairs[:, 1]]
        merged = self._fit(origin, joint, self._fit.rough.transmat, guessed=False).emission
        losses = self._lost(states, pairs, self._observations.log_densities(merged))
        return sorted(
            {Merge(loss, (i, j)) for loss, (i, j) in zip(losses, pairs.tolist(), strict=True)}
        )

    @cached
    def _doubled(self) -> tuple[Problem, WeightedFit]:
        """Pose the problem for twice the states, with a plain chain and nothing held or known."""
        problem, rough = self._problem, self._fit.rough
        parents = np.arange(rough.n_states).repeat(2)
        even, allowed = np.full(len(parents), 1 / len(parents)), rough.transmat > 0
        emission, allowed = rough.emission.take(parents), allowed[np.ix_(parents, parents)]
        if rough.transitions.independent:
            model = HMM.mixture(emission, even)
        else:
            model = HMM(emission, allowed / allowed.sum(axis=1, keepdims=True), even, "markov")
        limits = problem.constraints.floors, None, emission.parameter_ceilings()
        flat = Parameters.of(model)
        constraints = Constraints(flat, (), *limits).with_faint_transitions(flat)
        source = Source(replace(problem.source.data, labels=None))
        plan = Plan(source, problem.plan.log_space, problem.plan.n_jobs)
        doubled = replace(problem, plan=plan, constraints=constraints)
        return doubled, WeightedFit(flat, constraints, self._observations)

    def release(self) -> None:
        if "_doubled" in vars(self):
            self._doubled[0].release()

    def cut(self, states: States, cut: Cut, chosen: Sequence[int]) -> np.ndarray:
        """Give the weights (2K, n) of the halves. Only the `chosen` states' halves differ."""
        K, likeliest = len(states.weights), states.weights.argmax(axis=0)
        counted = self._observations.seen.any(axis=1) & (self._observations.weights > 0)
        shares = np.full(states.weights.shape, 0.5)
        for k in chosen:
            rows = np.flatnonzero((likeliest == k) & counted)
            if len(rows) >= _FEWEST_TO_CUT:
                features = self._features.of_state(states.parameters.emission, k, rows)
                part = cut(
                    Members(features, states.log_densities[k, rows], rows, likeliest), self._rng
                )
                # The leak is in proportion to the smaller part, which it would otherwise swamp.
                shares[k] = share = np.count_nonzero(part) / len(part)
                shares[k, rows] = np.where(part, 1 - _LEAK * (1 - share), _LEAK * share)
        halves = np.stack([states.weights * shares, states.weights * (1 - shares)], axis=1)
        return halves.reshape(2 * K, -1)

    def splits(self, states: States, cut: Cut, n_iterations: int) -> Splits:
        """Cut every state in two, and train the halves briefly."""
        (problem, fit), K = self._doubled, len(states.weights)
        parents, weights = np.arange(K).repeat(2), self.cut(states, cut, range(K))
        origin = fit.with_emission_of(states.parameters, parents)
        start = fit(origin, weights, self._counts(states, parents, weights))
        run = Run(trainer_for("em", problem, 0.0), start)
        run.advance(n_iterations)
        self._problem.n_passes += 2 * run.n_passes
        halves = self.states(run.step.parameters, problem.source)
        gains = self._lost(halves, np.arange(2 * K).reshape(K, 2), states.log_densities)
        # A collapsed half can gain as much as it likes.
        return Splits(
            halves, np.where(run.step.collapsed.reshape(K, 2).any(axis=1), -np.inf, gains)
        )

    def _counts(self, states: States, parents: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Count the transitions of new states with these `weights`, each cut from a parent.

        Counts from weights understate how long states last, so they only share out the parents'.
        """
        if self._fit.rough.transitions.independent:
            return np.ones((len(weights),) * 2)
        visits = weights.sum(axis=1) + 1e-9
        counts = self._observations.transition_counts(weights) + visits / visits.sum()
        same = 1.0 * (parents[:, None] == parents)
        matrix = states.parameters.transitions.step_matrix()
        within = counts / np.einsum("il,lj->ij", counts, same)
        return visits[:, None] * matrix[np.ix_(parents, parents)] * within

    def regrouped(self, source: States, groups: Sequence[Sequence[int]]) -> Parameters:
        """Make a start whose every state is one of these `groups` of the states of `source`."""
        members = np.zeros((len(groups), len(source.weights)))
        for row, group in zip(members, groups, strict=True):
            row[list(group)] = 1.0
        visits = source.weights.sum(axis=1)
        weights = np.einsum("kj,jn->kn", members, source.weights)
        counts = (
            members @ (visits[:, None] * source.parameters.transitions.step_matrix()) @ members.T
        )
        origin = self._fit.with_emission_of(
            source.parameters, (members * (1 + visits)).argmax(axis=1)
        )
        return self._started(origin, weights, counts)

    def rearranged(self, states: States, cut: Cut, split: int, pair: tuple[int, int]) -> Parameters:
        """Make a start by cutting one state and merging a pair, with no trial of the halves."""
        weights, K = self.cut(states, cut, [split]), len(states.weights)
        parents = np.arange(K).repeat(2)
        members = np.zeros((K, 2 * K))
        for row, group in zip(members, self.groups(K, [split], [pair]), strict=True):
            row[group] = 1.0
        counts = members @ self._counts(states, parents, weights) @ members.T
        heaviest = (members * (1 + weights.sum(axis=1))).argmax(axis=1)
        origin = self._fit.with_emission_of(states.parameters, parents[heaviest])
        return self._started(origin, np.einsum("kj,jn->kn", members, weights), counts)

    def _started(self, origin: Parameters, weights: np.ndarray, counts: np.ndarray) -> Parameters:
        # Each row gets one more transition, so that none that the fit had ruled out stays so.
        return self._fit(origin, weights * self._observations.weights, counts + 1 / len(counts))

    def groups(
        self, n_states: int, splits: Sequence[int], pairs: Sequence[tuple[int, int]]
    ) -> list[list[int]]:
        """Group the halves of `n_states` states, so that some are split and some `pairs` merged.

        A state in a pair can be split too: its larger half is then the one that merges.
        """
        groups = [[2 * k, 2 * k + 1] for k in range(n_states)]
        new = {k: [groups[k].pop(0)] for k in splits}
        for kept, freed in pairs:
            groups[kept], groups[freed] = groups[kept] + groups[freed], []
        if not (self._fit.rough.transmat > 0).all():  # a topology gives the order a meaning
            return [g for k, group in enumerate(groups) for g in (new.get(k), group) if g]
        spare = list(new.values())
        groups = [group or (spare.pop() if spare else []) for group in groups]
        return [group for group in groups + spare if group]
