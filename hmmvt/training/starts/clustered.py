"""Default starts for clusters of sequences.

Guesses at the clusters are compared first. Iterated local search then perturbs the maxima that
they reach, and moves states between their clusters, for as long as that leads anywhere. The best
is also tested at both levels: each cluster is searched anew on its own sequences, two share out
their sequences anew, and one is dropped for another to be split in two.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, count, cycle, islice

import numpy as np

from hmmvt.data.sequences import Sequences
from hmmvt.estimation.constraints import Constraints
from hmmvt.estimation.parameters import Parameters
from hmmvt.model import HMM
from hmmvt.parameters.parametric import cached
from hmmvt.passes.repeats import without_repeats
from hmmvt.training.problem import Problem
from hmmvt.training.starts.default import MOST_FITS, interchangeable
from hmmvt.training.starts.descriptions import Descriptions
from hmmvt.training.starts.features import Features
from hmmvt.training.starts.grouped_fit import SEARCHED, GroupedFit
from hmmvt.training.starts.maxima import Maxima
from hmmvt.training.starts.relocation import relocations
from hmmvt.transitions.initial import ClusterWeights

_SHORT_RUN_ITERATIONS = 30  # enough to rank the guesses; only the best is then finished
_PROGRESS = 1.0  # in log-likelihood; a smaller gain is kept, but prolongs no search
_PATIENCE = 10  # perturbations without progress that end a local search
# The local searches' iterations, on up to so many observations: a few seconds.
_BUDGET, _OBSERVATIONS_IN_BUDGET = 1200, 10_000
_BLUR = 0.2, 0.7  # less returns to the same maximum, and more is no better than a fresh guess
_MOVED = 0.02, 0.5  # of the sequences, in one perturbation
_MISFITS = 8  # sequences; each costs a run
_PAIRS_FOR_CLUSTER = 2  # in one round, so that its time grows only as the clusters do
_MOST_ROUNDS = 8  # bounds the time, since each round searches every cluster anew


def _informative(sample: Sequences, n_clusters: int) -> Sequences:
    """Leave out the sequences that cannot tell clusters apart: empty ones, and repeats."""
    seen = np.logical_or.reduceat(~np.isnan(sample.values).all(axis=1), sample.offsets[:-1])
    seen &= True if sample.weights is None else sample.weights > 0
    if not seen.all() and seen.sum() >= n_clusters and sample.labels is None:
        sample = sample.subset(np.flatnonzero(seen))
    distinct = without_repeats(sample)
    return sample if distinct is None or len(distinct.lengths) < n_clusters else distinct


class ClusterStarts:
    """Does as `Starts` does, for a `model` with clusters."""

    def __init__(self, model: HMM, sample: Sequences, problem: Problem) -> None:
        self._model, self._n_clusters, self._whole = model, len(model.clusters), problem
        self.problem = problem.on(_informative(sample, self._n_clusters))
        self.problem.constraints = problem.constraints.with_faint_transitions(Parameters.of(model))
        self._rng, self._attempts = np.random.default_rng(problem.seed), count()
        self.fit = GroupedFit(model, self.problem, self._rng)
        self.maxima = Maxima(self.problem)
        self._relocated: list[float] = []  # the objectives of the maxima whose states were moved

    @cached
    def _descriptions(self) -> Descriptions:
        largest = int(np.bincount(self._model.transitions.cluster_of_state).argmax())
        emission = self.fit.pooled(largest).emission
        features = Features(self.fit.observations, emission, self._rng)
        steps = features.of_state(emission, 0, slice(None)), self.fit.pooled_posteriors(largest)
        sizes = self._n_clusters, 2 * self._model.n_states
        return Descriptions(*steps, self.problem.source.data.offsets, *sizes, self._rng)

    def best(self, n_init: int | None) -> Parameters:
        """Search, and give the best maximum. With `n_init`, so many guesses are compared."""
        maxima = self.maxima
        if self._model.initial.n_covariates:
            tried = self._without_covariates(n_init)
        else:
            for attempt in islice(self._attempts, n_init or 2 * len(self._descriptions.views)):
                maxima.train(self._guess(attempt), _SHORT_RUN_ITERATIONS)
            maxima.finish_best()
            tried = list(maxima.objectives)
            if n_init != 1:
                self._improve(n_init or 0)
        if n_init != 1:
            self._move_misfits()
        if n_init is not None:
            tried[int(np.argmax(tried))] = maxima.ranked()[0].history[-1]
            maxima.objectives[:] = tried
        return maxima.best_parameters

    def _without_covariates(self, n_init: int | None) -> list[float]:
        """Search with constant weights, which is quicker, and go on from what that finds."""
        model, data, limits = self._model, self.problem.source.data, self._whole.constraints
        weights = ClusterWeights(cluster_weights=model.cluster_weights)
        plain = model.replace(startprob=model.initial.with_membership(weights))
        held = {name: mask for name, mask in limits.held.items() if name != "start_coefs"}
        constraints = Constraints(plain, held, limits.floors, limits.prior, limits.ceilings)
        given = data.predictors and data.predictors.without("start_covariates")
        problem = replace(self._whole, constraints=constraints)
        easier = ClusterStarts(plain, replace(data, predictors=given), problem)
        easier.best(n_init)
        easier.release()
        rough = self.fit.rough
        for run in easier.maxima.ranked()[:MOST_FITS]:
            found, coefs = run.step.parameters.named, np.zeros(rough.named["start_coefs"].shape)
            logs = np.log(np.maximum(found["cluster_weights"], 1 / len(data.lengths)))
            coefs[..., 0] = logs - logs[0]
            vector = rough.layout.flat({**found, "start_coefs": coefs})
            self.maxima.train(self.fit.without_zeros(limits.nearest(rough, vector)))
        return easier.maxima.objectives

    def _guess(self, attempt: int) -> Parameters:
        """Group the sequences by k-means. Every view is tried with and without the pooled fit."""
        clusters, everyone = range(self._n_clusters), np.arange(len(self.problem.lengths))
        groups = self._descriptions.partition(everyone, len(clusters), attempt, self._rng)
        n_init = 1 - attempt // len(self._descriptions.views) % 2
        groups = self._rng.permutation(clusters)[groups]
        return self.fit.refitted(self.fit.rough, groups, clusters, n_init)

    def _improve(self, n_init: int) -> None:
        """Test the best guess, and search around the good ones unless they agree and resist."""
        problem, maxima = self.problem, self.maxima
        agreed = sum(reached > maxima.best - _PROGRESS for reached in maxima.objectives) > 1
        guesses, first_best = maxima.ranked()[:MOST_FITS], maxima.best
        self._test_best()
        budget = _BUDGET * min(_OBSERVATIONS_IN_BUDGET / problem.n_steps, 1) * max(n_init / 8, 1)
        limit, tested = problem.n_passes + budget, maxima.best
        # Searches from one maximum end in different places, so the best so far has most turns.
        for guess in cycle([turn for run in guesses for turn in (None, None, run)]):
            self._search_locally((guess or maxima.ranked()[0]).step.parameters, limit)
            if problem.n_passes > limit or (agreed and maxima.best < first_best + _PROGRESS):
                break
        while (searched := maxima.best) > tested + _PROGRESS:
            self._test_best()
            if (tested := maxima.best) > searched + _PROGRESS:
                self._search_locally(maxima.best_parameters, problem.n_passes + budget)

    def _search_locally(self, start: Parameters, limit: float) -> None:
        local, failures = Maxima(self.problem), 0
        local.train(start)
        while failures < _PATIENCE and self.problem.n_passes <= limit:
            before = local.best
            local.train(self._perturbed(local.best_parameters, bool(failures % 2)))
            failures = 0 if local.best > before + _PROGRESS else failures + 1
        self._relocate_states(local)
        self._train(local.best_parameters)

    def _perturbed(self, maximum: Parameters, regrouped: bool) -> Parameters:
        """Blur a maximum, and perhaps move some similar sequences to another cluster."""
        rng, blur = self._rng, self._rng.uniform(*_BLUR)
        start = self.fit.blurred(maximum, blur, blur, rng)
        if not regrouped:
            return start
        groups = self.fit.memberships(maximum).argmax(axis=1)
        chosen, share = rng.integers(len(groups)), np.exp(rng.uniform(*np.log(_MOVED)))
        groups[self._descriptions.near(int(chosen), share, rng)] = self._another(groups[chosen])
        return self.fit.in_groups(start, groups)

    def _relocate_states(self, maxima: Maxima) -> None:
        """Move states between the clusters of the best maximum, until that is one already tried."""
        while self.fit.apart and not np.isclose(self._relocated, maxima.best, 0, _PROGRESS).any():
            self._relocated.append(maxima.best)
            for start in relocations(self.fit, maxima.best_parameters, self._rng):
                maxima.train(start)

    def _train(self, start: Parameters) -> None:
        """Train from a start, and refit any cluster whose empty state spoils a new best."""
        self.maxima.train(start)
        step, reached = self.maxima.latest.step, self.maxima.objectives[-1]
        if step.empty.any() and reached > self.maxima.best:
            groups = self.fit.memberships(step.parameters).argmax(axis=1)
            clusters = np.unique(self._model.transitions.cluster_of_state[step.empty]).tolist()
            self.maxima.train(self.fit.refitted(step.parameters, groups, clusters, 1))

    def _test_best(self) -> None:
        for _ in range(_MOST_ROUNDS):
            before = self.maxima.best
            for start in self._changes():
                self._train(start)
            if not self.maxima.best > before + _PROGRESS:
                return

    def _move_misfits(self) -> None:
        """Try each of the least likely sequences in another cluster.

        One may be all that shows some rare event, and then EM can never move it.
        """
        scores = self.fit.scores(self._best_so_far()[0]) / self.problem.lengths
        for sequence in np.argsort(scores)[:_MISFITS]:
            best, shares = self._best_so_far()
            groups = shares.argmax(axis=1)
            groups[sequence] = self._another(groups[sequence])
            blurred = self.fit.blurred(best, _BLUR[0], _BLUR[0], self._rng)
            self._train(self.fit.in_groups(blurred, groups))

    def _another(self, cluster: int) -> int:
        return int(cluster + self._rng.integers(1, self._n_clusters)) % self._n_clusters

    def _best_so_far(self) -> tuple[Parameters, np.ndarray]:
        """Give the best maximum, and each sequence's probabilities (S, C) under it."""
        best = self.maxima.best_parameters
        return best, self.fit.memberships(best)

    def _changes(self) -> Iterator[Parameters]:
        """Give starts that each change one thing about the best maximum so far."""
        sizes, C = np.bincount(self._model.transitions.cluster_of_state), self._n_clusters
        for c in range(C) if self.fit.apart else ():
            best, shares = self._best_so_far()
            yield self.fit.refitted(best, shares.argmax(axis=1), [c], SEARCHED)
        pairs = self._rng.permutation(list(combinations(range(C), 2)))[: _PAIRS_FOR_CLUSTER * C]
        for a, b in pairs.tolist():
            if sizes[a] != sizes[b]:  # each may need the other's number of states
                best, shares = self._best_so_far()
                shares[:, [a, b]] = shares[:, [b, a]]
                yield self.fit.refitted(best, shares.argmax(axis=1), (a, b), SEARCHED)
            best, shares = self._best_so_far()
            groups = shares.argmax(axis=1)
            yield from self._split(best, np.where(groups == b, a, groups), a, b)
        for c in range(C) if C > 2 else ():
            best, shares = self._best_so_far()
            # Without a cluster, a sequence keeps the part of its likelihood that the others gave.
            losses = -np.log(np.maximum(1 - shares, 1e-300)).sum(axis=0)
            dropped = int(np.where(np.arange(C) == c, np.inf, losses).argmin())
            shares[:, dropped] = -1.0
            yield from self._split(best, shares.argmax(axis=1), c, dropped)

    def _split(
        self, best: Parameters, groups: np.ndarray, old: int, new: int
    ) -> Iterator[Parameters]:
        if len(members := np.flatnonzero(groups == old)) > 1:
            halves = self._descriptions.partition(members, 2, next(self._attempts), self._rng)
            groups[members[halves == 1]] = new
            yield self.fit.refitted(best, groups, (old, new), SEARCHED)

    def finished(self, parameters: Parameters) -> HMM:
        """Make a maximum a start for all the data, in order if nothing refers to the numbers."""
        start, models = self.fit.without_zeros(parameters).model, self._model.clusters
        constraints = self._whole.constraints
        if constraints.held_vector.any() or constraints.prior or self._whole.labelled is not None:
            return start
        if not start.emission.has_ties and all(interchangeable(m, self._whole) for m in models):
            start = start.reorder()
        # The heaviest cluster comes first, among those that have the same structure.
        order = np.arange(len(models))
        for model in set(models):
            places = np.flatnonzero([other == model for other in models])
            order[places] = places[np.argsort(-start.cluster_weights[places], kind="stable")]
        ranks = np.argsort(order)[start.transitions.cluster_of_state]
        return start.reorder(np.argsort(ranks, kind="stable"))

    def release(self) -> None:
        self.problem.release()
