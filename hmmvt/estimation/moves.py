"""Differences between models, and moving a model by one without leaving the parameter space."""

from collections.abc import Mapping

import numpy as np

from hmmvt.estimation.step import Constraints, Step, admissible, by_state
from hmmvt.model import HMM, domains_of
from hmmvt.passes.job import Statistics

Move = dict[str, np.ndarray]


def difference(model: HMM, origin: HMM) -> Move:
    """Find the move from `origin` to `model`, for each of `origin`'s parameters."""
    values = {**model.parameters, "startprob": model.startprob}
    domains = domains_of(origin)
    return {n: domains[n].difference(values[n], start) for n, start in origin.parameters.items()}


def moved(
    model: HMM, move: Mapping[str, np.ndarray], constraints: Constraints, empty: np.ndarray
) -> Step:
    """Add `move` to `model`. What would leave its domain, or become a new zero, moves less.

    The `empty` (K,) states keep their emissions.
    """
    proposed, domains, emission = {}, domains_of(model), model.emission
    for name, current in model.parameters.items():
        own = move[name]
        if empty.any() and name in emission.domains and name not in emission.shared:
            own = np.where(by_state(empty, own), 0.0, own)
        proposed[name] = domains[name].shortened(current + own, current)
    if model.chain == "iid":
        proposed["transmat"] = np.broadcast_to(proposed["transmat"][0], model.transmat.shape)
    return admissible(model, proposed, constraints, empty)


class Layout:
    """Moves as flat vectors. Forbidden transitions never move, so they are left out."""

    def __init__(self, model: HMM) -> None:
        self.shapes = {name: value.shape for name, value in model.parameters.items()}
        self.entries = {name: np.arange(value.size) for name, value in model.parameters.items()}
        self.entries["transmat"] = np.flatnonzero(model.transmat)

    def flat(self, move: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.concatenate([move[name].take(own) for name, own in self.entries.items()])

    def named(self, vector: np.ndarray) -> Move:
        move, used = {}, 0
        for name, own in self.entries.items():
            move[name] = np.zeros(self.shapes[name])
            move[name].put(own, vector[used : used + len(own)])
            used += len(own)
        return move


def precisions(model: HMM, statistics: Statistics, held: Mapping[str, np.ndarray]) -> Move:
    """Give 1 / the standard error that each free entry would have if the states were known.

    Multiplying a move by these frees it from the data's units. Other entries get 0.
    """
    emission, K = model.emission, model.n_states
    scales = {**emission.scales(), "transmat": np.sqrt(model.transmat)}
    scales["startprob"] = np.sqrt(model.startprob)
    # The K copies of a mixture's one row share its information.
    leaving = np.full(K, statistics.visits.sum() / K)
    counts = {
        "transmat": leaving if statistics.moves is None else statistics.moves.sum(axis=1),
        "startprob": np.full(K, statistics.first.sum()),
    }
    result = {}
    for name, value in model.parameters.items():
        count = counts.get(name, statistics.observed)
        root = np.sqrt(count.sum() if name in emission.shared else by_state(count, value))
        usable = ~held[name] & (scales[name] > 0)
        result[name] = np.divide(root, scales[name], np.zeros(value.shape), where=usable)
    return result
