"""Fitting a model to guessed weights on its states, which is how every default start is made."""

import numpy as np

from hmmvt.data.sequences import Sequences
from hmmvt.emissions.base import Emission
from hmmvt.emissions.nested import seen_log_density, seen_statistics
from hmmvt.estimation.constraints import Constraints
from hmmvt.estimation.parameter_changes import change_between
from hmmvt.estimation.parameters import Parameters
from hmmvt.estimation.step import m_step
from hmmvt.kernels.simd.lanes import as_block
from hmmvt.kernels.simd.vector import LANES
from hmmvt.parameters.parametric import cached
from hmmvt.passes.design import steps_for
from hmmvt.passes.intervals import inputs_of_all
from hmmvt.passes.job import Statistics

_COVARIATE_ROWS = 256  # enough to determine a chain's slopes


class Observations:
    """Checked data in memory, on which a family's densities and sums are taken outside a pass.

    Weights and densities have a row for each state, (K, n).
    """

    def __init__(self, data: Sequences, emission: Emission) -> None:
        # One layout in memory, so that rounding breaks ties alike in every form of the data.
        self.data, self.steps = data, np.ascontiguousarray(steps_for(emission, data))
        self.n_features = emission.n_features
        self.seen = ~np.isnan(self.steps[:, : self.n_features])
        self._complete = bool(self.seen.all())
        self.weights = 1.0 if data.weights is None else data.weights.repeat(data.lengths)

    @cached
    def _columns(self) -> np.ndarray:
        """The steps as the compiled methods take them: padded, with copies, to whole vectors."""
        n = len(self.steps)
        return np.ascontiguousarray(self.steps[np.arange(n + -n % LANES) % n].T, np.float64)

    @cached
    def covariates(self) -> np.ndarray:
        """Some rows (m, p) of the chain's covariates, among them each column's extremes."""
        rows = inputs_of_all(self.data) if self.data.predictors else self.steps[:1, :0]
        spaced = np.arange(0, len(rows), -(-len(rows) // _COVARIATE_ROWS))
        return rows[np.concatenate([spaced, rows.argmin(axis=0), rows.argmax(axis=0)])]

    def log_densities(self, emission: Emission) -> np.ndarray:
        if not self._complete:
            return seen_log_density(emission, self.steps).T
        table = np.empty((emission.n_states, self._columns.shape[1]))
        emission.block_log_density(self._columns, table)
        return table[:, : len(self.steps)]

    def sums(self, emission: Emission, weights: np.ndarray, guessed: bool) -> dict[str, np.ndarray]:
        """Give the family's statistics. It may treat `guessed` weights in its own way."""
        special = guessed and type(emission).starting_statistics is not Emission.starting_statistics
        if special or not self._complete:
            summer = emission.starting_statistics if guessed else emission.statistics
            return seen_statistics(emission, summer, self.steps, weights.T)
        return emission.block_statistics(self._columns, as_block(weights.T))

    def transition_counts(self, weights: np.ndarray) -> np.ndarray:
        """Count transitions (K, K) as if the states of neighbouring steps were independent."""
        before, after = weights[:, :-1], weights[:, 1:]
        joints = self.data.offsets[1:-1] - 1
        # einsum, unlike a matrix product, wakes no BLAS threads to compete with the kernels.
        counts = np.einsum("in,jn->ij", before, after)
        return np.maximum(counts - np.einsum("in,jn->ij", before[:, joints], after[:, joints]), 0)


class WeightedFit:
    """Makes models like `rough`, which has no zeros but its structural ones, from weights."""

    def __init__(
        self, rough: Parameters, constraints: Constraints, observations: Observations
    ) -> None:
        self.rough, self.constraints, self.observations = rough, constraints, observations

    def with_emission_of(self, other: Parameters, states: np.ndarray) -> Parameters:
        """Give the states the emissions of these `states` (K,) of `other`, where not held."""
        rough, vector = self.rough, self.rough.vector.copy()
        for field in rough.layout.fields:
            if field.emits:
                value = other.named[field.name]
                vector[rough.layout.places[field.name]] = (
                    value[states] if field.by_state else value
                ).ravel()
        return rough.at(np.where(self.constraints.held_vector, rough.vector, vector))

    def __call__(
        self, origin: Parameters, weights: np.ndarray, counts: np.ndarray, guessed: bool = True
    ) -> Parameters:
        """Fit to `weights` (K, n) and transition `counts` (K, K), setting out from `origin`."""
        visits, allowed = weights.sum(axis=1), self.rough.transmat > 0
        counts = visits[None] if self.rough.transitions.independent else counts * allowed
        # A second round serves parts that centre their sums, or that take one improving step.
        for _ in range(2 if guessed else 1):
            emitted = self.observations.sums(origin.emission, weights, guessed)
            sums = origin.transitions.starting_statistics(counts, self.observations.covariates)
            statistics = Statistics(emitted, sums, np.zeros(len(visits)), visits, visits)
            origin = m_step(origin, statistics, self.constraints).parameters
        return self.without_zeros(origin)

    def without_zeros(self, parameters: Parameters) -> Parameters:
        """Give what was never seen a tenth of an observation, since a zero would be for good."""
        layout, change = parameters.layout, change_between(self.rough, parameters)
        for name, domain in layout.domains.items():
            change[layout.places[name]] *= 0.1 / len(self.observations.steps) * domain.has_zeros
        return self.constraints.nearest(parameters, parameters.vector + change)
