"""Estimates at the edge of their range, which training approaches without ever arriving."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from hmmvt.estimation.by_cluster import from_clusters, share_of
from hmmvt.model import HMM
from hmmvt.parameters.domains import NON_NEGATIVE, PROBABILITY
from hmmvt.passes.job import Statistics
from hmmvt.transitions.long_run import absorbed_shares

# An event that is expected this few times in all the data did not occur in them.
_FEWEST_EVENTS = 0.02
_NEAR = 1e-3  # keeps out the states that have next to no data, in which no event is expected
MOST_STATES_SOLVED = 1000  # the stationary law takes K^3 operations


class Exposure(NamedTuple):
    """How many chances the data gave each kind of event, by state (K,) or for all states alike."""

    emissions: np.ndarray
    moves: np.ndarray
    starts: float

    @classmethod
    def of(cls, statistics: Statistics) -> "Exposure":
        moves = statistics.transitions.get("moves")
        leaving = statistics.visits if moves is None else moves.sum(axis=1)
        return cls(statistics.observed, leaving, float(statistics.first.sum()))

    @classmethod
    def at_most(cls, n_steps: float) -> "Exposure":
        """Bound the exposure without a pass over the data."""
        return cls(np.array([n_steps]), np.array([n_steps]), n_steps)

    def in_cluster(self, model: HMM, cluster: int) -> "Exposure":
        states = model.cluster_parts[cluster][1] if len(self.moves) > 1 else slice(None)
        starts = self.starts * model.cluster_weights[cluster]
        return Exposure(self.emissions[states], self.moves[states], starts)


def _vanishing(distance: np.ndarray, events: np.ndarray) -> np.ndarray:
    return (distance == 0) | ((distance < _NEAR) & (events < _FEWEST_EVENTS))


def _with_certainties(value: np.ndarray, zeros: np.ndarray) -> np.ndarray:
    """Also mark the entry of each row that is 1, because all the others are 0."""
    left = (value > 0) & ~zeros
    return zeros | (left & (left.sum(axis=-1, keepdims=True) == 1))


def on_boundary(
    model: HMM, estimated: Mapping[str, np.ndarray], exposure: Exposure
) -> dict[str, np.ndarray]:
    """Mark the `estimated` entries of the model's `quantities` that are really 0, 1 or infinite."""
    marks = {name: np.zeros(mask.shape, bool) for name, mask in estimated.items()}
    emission, observed = model.emission, exposure.emissions
    observed = emission.pooled(observed) if len(observed) > 1 else observed
    for name, scale in emission.scales().items():
        value, domain = emission.parameters[name], emission.domains[name]
        if domain.sums_to_one or domain in (PROBABILITY, NON_NEGATIVE):
            distance = np.minimum(value, 1 - value) if domain is PROBABILITY else value
            by_state = observed.reshape(-1, *[1] * (value.ndim - 1))
            steps = observed.sum() if name in emission.shared else by_state
            # A rare event's count is its squared mean over its variance, whatever a step's trials.
            with np.errstate(divide="ignore", invalid="ignore"):
                marks[name] = _vanishing(distance, steps * np.square(distance / scale))
            if domain.sums_to_one:
                marks[name] = _with_certainties(value, marks[name] & estimated[name])

    start, transmat = model.startprob, model.transitions.step_matrix()
    if "startprob" in model.parameters:
        zeros = _vanishing(start, start * exposure.starts) & estimated["startprob"]
        marks["startprob"], start = _with_certainties(start, zeros), np.where(zeros, 0, start)
    zeros = _vanishing(transmat, transmat * exposure.moves[:, None]) & estimated["transmat"]
    marks["transmat"] = _with_certainties(transmat, zeros)
    marks["dwell_times"] = marks["transmat"].diagonal()
    stays = exposure.moves / model.dwell_times
    for name, value in model.transitions.parameters.items():
        domain = model.transitions.domains[name]
        row_for_each_state = value.ndim > 1 and len(value) == model.n_states > 1
        if name != "transmat" and domain.has_zeros and row_for_each_state:
            absent = _vanishing(value, value * stays[:, None]) & estimated[name]
            marks[name] = _with_certainties(value, absent) if domain.sums_to_one else absent
    marks |= model.transitions.boundary_quantities(zeros)
    if zeros.any() and model.n_states <= MOST_STATES_SOLVED:
        kept = np.where(zeros, 0, transmat)
        shares = absorbed_shares(kept / kept.sum(axis=1, keepdims=True), start / start.sum())
        marks["weights"] = _with_certainties(shares, shares == 0)
        marks["weights"] &= np.abs(shares - model.weights) < 0.5
    if "cluster_weights" in model.parameters:
        weights = model.cluster_weights
        marks["cluster_weights"] = _with_certainties(
            weights, _vanishing(weights, weights * exposure.starts)
        )
    marks |= from_clusters(
        model,
        lambda c: on_boundary(
            model.clusters[c], share_of(model, c, estimated), exposure.in_cluster(model, c)
        ),
    )
    return {name: marks[name] & mask for name, mask in estimated.items()}


def boundary_value(name: str, value: np.ndarray, timed: bool = False) -> np.ndarray:
    """Give the edges at which marked entries of one of the `quantities` lie.

    The rates and stays of a `timed` chain have units, so their size says nothing.
    """
    if name.endswith("dwell_times"):
        return np.where((value > 2) | timed, np.inf, 1.0)
    return np.where((value > 0.5) & ("intensities" not in name), 1.0, 0.0)
