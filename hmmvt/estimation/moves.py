"""Differences between models, and moving a model by one without leaving the parameter space."""

from typing import Any

import numpy as np

from hmmvt.estimation.constraints import Constraints, Step
from hmmvt.model import HMM
from hmmvt.parameters.coefficients import Coefficients
from hmmvt.parameters.domains import ANGLE
from hmmvt.passes.job import Statistics


def move_between(model: HMM, origin: HMM) -> np.ndarray:
    """Find the move from `origin` to `model`, as a vector in the layout of `origin`."""
    layout = origin._layout
    if model._layout is layout:
        move = model._vector - origin._vector
    else:
        values = {"startprob": model.startprob, "transmat": model.transmat, **model.parameters}
        move = layout.flat(values) - origin._vector
    for name, domain in layout.domains.items():
        if domain is ANGLE:
            place = layout.places[name]
            move[place] = ANGLE.difference(move[place], np.zeros(1))
    return move


def difference(model: HMM, origin: HMM) -> dict[str, np.ndarray]:
    """Find the move from `origin` to `model`, for each of `origin`'s parameters."""
    return origin._layout.named(move_between(model, origin))


def decorrelated(model: HMM, move: np.ndarray, undo: bool = False) -> np.ndarray:
    """Restate a `move` in place, so that `precisions` measure it whatever the terms' origins.

    Far from its origin a term's slope and the intercept are so correlated that their own errors
    would hide any change of level.
    """
    for name, shape, domain, *_ in model._layout.coupled:
        if isinstance(domain, Coefficients):
            own = move[model._layout.places[name]].reshape(shape)
            own[...] = domain.decorrelated(own, undo)
    return move


def decorrelated_move(model: HMM, origin: HMM) -> np.ndarray:
    """Find the move from `origin` to `model`, in the form that `precisions` measure."""
    return decorrelated(origin, move_between(model, origin))


def moved(model: HMM, move: np.ndarray, constraints: Constraints, empty: np.ndarray) -> Step:
    """Add `move` to `model`. What would leave its domain, or become a new zero, moves less.

    The `empty` (K,) states keep their emissions.
    """
    layout, vector = model._layout, model._vector + move
    proposed, current = layout.named(vector), model.parameters
    for name, domain in layout.domains.items():
        if name not in constraints.wholly_held:
            proposed[name][...] = domain.shortened(proposed[name], current[name])
    return constraints.admit(model, vector, 1.0 - empty)


def movable_entries(model: HMM, among: np.ndarray | None = None) -> np.ndarray:
    """Index the vector's entries, less the forbidden transitions, of which there may be many."""
    marks = np.ones(model._layout.size, bool) if among is None else among
    for field in model._layout.fields:
        if not field.emits and field.domain.sums_to_one and len(field.shape) > 1:
            place = model._layout.places[field.name]
            marks[place] &= model._vector[place] > 0
    return marks.nonzero()[0]


def scales_of(model: HMM) -> dict[str, np.ndarray]:
    """Give, for each parameter, roughly the standard error of a fit to one observation."""
    start = {} if model.stationary else {"startprob": np.sqrt(model.startprob)}
    return {**model.emission.scales(), **model.transitions.scales(), **start}


def sample_sizes(model: HMM, statistics: Statistics) -> dict[str, Any]:
    """Count the observations that bear on each parameter, in a shape that broadcasts over it."""
    observed = statistics.observed
    sizes = model.transitions.sample_sizes(statistics.transitions, statistics.weight)
    for name, shape, _, emits, by_state in model._layout.fields:
        if by_state:
            sizes[name] = observed.reshape(-1, *[1] * (len(shape) - 1))
        elif emits or name == "startprob":
            sizes[name] = sum((observed if emits else statistics.first).tolist())
    return sizes


def precisions(model: HMM, statistics: Statistics, constraints: Constraints) -> np.ndarray:
    """Give 1 / the standard error that each entry of the vector would have if states were known.

    Multiplying a move by these frees it from the data's units. Held entries and zeros get 0.
    """
    layout, sizes, scales = model._layout, sample_sizes(model, statistics), scales_of(model)
    vector = np.empty((2, layout.size))
    for name, shape, *_ in layout.fields:
        both = vector[:, layout.places[name]].reshape(2, *shape)
        both[0], both[1] = sizes[name], scales[name]
    vector[1, constraints.held_vector | (vector[1] <= 0)] = np.inf
    return np.sqrt(vector[0]) / vector[1]
