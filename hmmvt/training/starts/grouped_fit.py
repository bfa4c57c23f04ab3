"""Fitting a model with clusters to a guess at each sequence's cluster."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from hmmvt.data.labels import possible_states
from hmmvt.estimation.by_cluster import share_of
from hmmvt.estimation.parameters import Parameters
from hmmvt.model import HMM
from hmmvt.passes.ends import last_filters
from hmmvt.passes.job import Job, Want
from hmmvt.passes.source import Source
from hmmvt.training.problem import Problem
from hmmvt.training.starts.default import Starts
from hmmvt.training.starts.tied import TiedStarts
from hmmvt.training.starts.weighted_fit import Observations, WeightedFit

SEARCHED = 2  # starts for one cluster; its split-and-merge test does the rest
_STEPS_IN_CLUSTER = 8192  # a search on more would only be slower, since EM goes on from it
_ITERATIONS_IN_GROUPS = 3  # enough to make the groups likely, so that EM does not at once undo them


class GroupedFit:
    """Makes starts like `model` for a `problem` in memory. Groups (S,) name a cluster each.

    Attributes
    ----------
    apart : bool
        Whether each cluster has an emission of its own.
    """

    def __init__(self, model: HMM, problem: Problem, rng: np.random.Generator) -> None:
        self.problem, self.rough, self._model = problem, Parameters.of(model), model
        self._data, self._rng = (data := problem.source.data), rng
        self.observations = Observations(data, model.emission)
        self._weighted = WeightedFit(self.rough, problem.constraints, self.observations)
        self._inside = model.transitions.cluster_of_state == np.arange(len(model.clusters))[:, None]
        self._possible = np.ones((data.n_steps, model.n_states), bool)
        if data.labels is not None:
            self._possible = possible_states(data.labels, model.n_states)
        self._allowed = np.logical_and.reduceat(self._possible @ self._inside.T, data.offsets[:-1])
        self.apart = bool(((model.emission.pooled(self._inside.T) > 0).sum(axis=1) == 1).all())
        self._pooled: dict[HMM, Parameters] = {}

    def without_zeros(self, parameters: Parameters) -> Parameters:
        return self._weighted.without_zeros(parameters)

    def memberships(self, model: Parameters) -> np.ndarray:
        """Give each sequence's probabilities, (S, C)."""
        job = Job(model.emission, model.operator, Want.FILTER, n_jobs=self.problem.plan.n_jobs)
        return np.einsum("sk,ck->sc", last_filters(self.problem.source, job), self._inside)

    def scores(self, model: Parameters) -> np.ndarray:
        """Give each sequence's log-likelihood, (S,)."""
        job = Job(model.emission, model.operator, Want.STEPS, n_jobs=self.problem.plan.n_jobs)
        return np.add.reduceat(self.problem.source.per_step(job)[1], self._data.offsets[:-1])

    def _seen_by(self, cluster: int) -> Source:
        """Give the data with the labels that say something of one cluster's states."""
        labels = self._possible[:, self._inside[cluster]]
        labels = labels | ~labels.any(axis=1, keepdims=True)
        return Source(replace(self._data, labels=None if labels.all() else labels))

    def _searched(self, cluster: int, members: np.ndarray, n_init: int | None) -> Parameters:
        """Fit one cluster's model to some of the sequences."""
        model, order = self._model.clusters[cluster], self._rng.permutation(members)
        enough = self._data.lengths[order].cumsum().searchsorted(_STEPS_IN_CLUSTER) + 1
        data = self._seen_by(cluster).data.subset(np.sort(order[:enough]))
        held = share_of(self._model, cluster, self.problem.constraints.held)
        problem = replace(self.problem.for_model(model, held), seed=int(self._rng.integers(2**63)))
        starts = (TiedStarts if model.emission.has_ties else Starts)(model, data, problem)
        best = Parameters.of(starts.finished(starts.best(n_init)))
        starts.release()
        return best

    def pooled(self, cluster: int) -> Parameters:
        """Fit one cluster's model to all the sequences."""
        if (model := self._model.clusters[cluster]) not in self._pooled:
            everyone, n_init = np.arange(len(self._allowed)), SEARCHED if self.apart else None
            self._pooled[model] = self._searched(cluster, everyone, n_init)
        return self._pooled[model]

    def pooled_posteriors(self, cluster: int) -> np.ndarray:
        """Give that fit's posteriors, (n, K), with zeros where it cannot explain a sequence."""
        pooled = self.pooled(cluster)
        job = Job(pooled.emission, pooled.operator, Want.STATES, n_jobs=self.problem.plan.n_jobs)
        return np.nan_to_num(self._seen_by(cluster).per_step(job)[1], posinf=0.0)

    def with_clusters(self, origin: Parameters, fits: dict[int, Parameters]) -> Parameters:
        """Give some clusters of `origin` the values of these `fits`."""
        vector, emission = origin.vector.copy(), origin.emission
        values = origin.layout.named(vector)
        for cluster, fit in fits.items():
            prefix, states, *_ = origin.cluster_parts[cluster]
            for name, value in fit.named.items():
                if name not in emission.domains:
                    values[prefix + name][...] = value
                elif name in emission.shared:
                    values[name][...] = value
                else:
                    values[name][emission.of_state[states]] = value[fit.emission.of_state]
        return self.problem.constraints.nearest(self.rough, vector)

    def blurred(
        self,
        parameters: Parameters,
        emission_share: float,
        chain_share: float,
        rng: np.random.Generator | None = None,
    ) -> Parameters:
        """Replace a share of every distribution by the rough one, or with `rng` by a random one."""
        layout, vector = parameters.layout, parameters.vector.copy()
        noise = self.rough.vector * (rng.exponential(size=layout.size) if rng else 1.0)
        for name, domain in layout.domains.items():
            if domain.sums_to_one:
                share = emission_share if name in parameters.emission.domains else chain_share
                place, shape = layout.places[name], parameters.named[name].shape
                mixed = ((1 - share) * vector[place] + share * noise[place]).reshape(shape)
                vector[place] = domain.shortened(mixed, self.rough.named[name]).ravel()
        return self.problem.constraints.nearest(parameters, vector)

    def with_copies(self, origin: Parameters, states: list[int], of: list[int]) -> Parameters:
        """Give some `states` the emissions `of` others."""
        vector, rows = origin.vector.copy(), origin.emission.of_state
        values = origin.layout.named(vector)
        for name in origin.emission.domains.keys() - origin.emission.shared:
            values[name][rows[states]] = values[name][rows[of]]
        return self.problem.constraints.nearest(origin, vector)

    def in_groups(self, origin: Parameters, groups: np.ndarray) -> Parameters:
        """Take a few steps from `origin` in which each sequence is held in its group's cluster."""
        allowed = self._allowed[np.arange(len(groups)), groups]
        groups = np.where(allowed, groups, self._allowed.argmax(axis=1))
        inside = self._inside[groups].repeat(self._data.lengths, axis=0)
        held = self.problem.on(replace(self._data, labels=self._possible & inside))
        for _ in range(_ITERATIONS_IN_GROUPS):
            origin = held.step(self.without_zeros(origin), False)[0].parameters
        self.problem.n_passes += held.n_passes
        held.release()
        return self.without_zeros(origin)

    def refitted(
        self, origin: Parameters, groups: np.ndarray, clusters: Iterable[int], n_init: int
    ) -> Parameters:
        """Do as `in_groups` does, once some `clusters` have been fitted anew to their groups.

        With an `n_init` of 0 they set out from the `pooled` fit. A shared emission that has been
        fitted already stays as it is.
        """
        fits = {}
        for c in clusters if self.apart or origin is self.rough else ():
            members = np.flatnonzero(groups == c)
            alone = self.apart and n_init and members.size
            fits[c] = self._searched(c, members, n_init) if alone else self.pooled(c)
        return self.in_groups(self.with_clusters(origin, fits), groups)
