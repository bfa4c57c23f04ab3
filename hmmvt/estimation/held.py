"""The argument `fixed`, turned into one boolean array per parameter."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from hmmvt.emissions.product import leaves
from hmmvt.errors import ArgumentError
from hmmvt.estimation.parameters import Parameters
from hmmvt.model import HMM
from hmmvt.parameters.domains import COVARIANCE, PROBABILITY

Fixed = str | Iterable[str] | Mapping[str, object]


def _mask(name: str, shape: tuple[int, ...], entries: Any) -> np.ndarray:
    mask = np.zeros(shape, bool)
    entries = entries.astype(bool).toarray() if hasattr(entries, "toarray") else entries
    # A list of tuples is a list of entries, where NumPy would read it as a table of rows.
    listed = isinstance(entries, list) and all(isinstance(entry, tuple) for entry in entries)
    try:
        for index in entries if listed else [entries]:
            mask[index] = True
    except (IndexError, TypeError, ValueError) as error:
        raise ValueError(
            f"fixed[{name!r}] must be True, states, (state, column) entries or a boolean array; "
            f"{entries!r} does not fit the shape {shape}: {error}"
        ) from None
    return mask


def exact_state_rows(model: Parameters) -> list[int]:
    """List the rows of the emission's parameters that belong only to exact states."""
    if not (exact := model.transitions.exact):
        return []
    rows = model.emission.of_state
    return np.setdiff1d(rows, np.delete(rows, exact)).tolist()


def held_vector(model: Parameters, fixed: Fixed | None) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Mark the entries that `fixed` holds: in the model's vector, and as views of that by name."""
    layout = model.layout
    vector = np.zeros(layout.size, bool)
    held = layout.named(vector)
    if not isinstance(fixed, Mapping):
        fixed = dict.fromkeys([fixed] if isinstance(fixed, str) else fixed or (), True)
    for name, states in model.transitions.unused_states().items():
        held[name][states] = True
    for field in layout.fields if (unused := exact_state_rows(model)) else ():
        if field.by_state:  # coefficients that all states share are learned from the others
            held[field.name][unused] = ~getattr(field.domain, "common", np.False_)
    for field in layout.fields if model.transitions.timed else ():
        if field.emits and field.domain.sums_to_one:  # default starts must not add misreadings
            held[field.name] |= model.named[field.name] == 0
    if not fixed:
        return vector, held
    emission, aliases = model.emission, model.transitions.parameter_aliases
    drawn = "cluster_weights" if model.initial.n_clusters > 1 else "startprob"
    for name, entries in fixed.items():
        if name in held and entries is True:
            held[name][...] = True
        elif name in held:
            held[name] |= _mask(name, held[name].shape, entries)
        elif name == "emission":
            for part in emission.domains:
                if entries is True or part not in emission.shared:
                    held[part] |= _mask(name, held[part].shape, entries)
        elif parts := [
            part for part in held if part not in emission.domains and part.startswith(f"{name}.")
        ]:
            for part in parts:
                held[part] |= _mask(name, held[part].shape, entries)
        elif name in (pieces := model.transitions.parameter_parts):
            piece = held[pieces[name][0]][pieces[name][1]]
            piece |= _mask(name, piece.shape, entries)
        elif name in aliases:
            held[aliases[name]] |= _mask(name, (model.n_states,), entries)
        elif in_clusters := [p + name for p, *_ in model.cluster_parts if p + name in held]:
            if entries is not True:
                raise ArgumentError("fixed", f"must name entries by cluster, as {in_clusters[0]!r}")
            for part in in_clusters:
                held[part][...] = True
        elif name == drawn and entries is True and "start_coefs" in held:
            held["start_coefs"][...] = True
        elif name == "transmat" and entries is True:
            for part in model.transitions.domains:
                held[part][...] = True
        elif name == "transmat" and (
            arcs := model.transitions.held_transitions(_mask(name, (model.n_states,) * 2, entries))
        ):
            for part, marks in arcs.items():
                held[part] |= marks
        elif name != "startprob":  # a stationary start has nothing of its own to hold
            names = [*held, "emission", *aliases, *pieces]
            raise ArgumentError("fixed", f"names {name!r}, but this model has only {names}")
    if all(entries is True for entries in fixed.values()):  # whole parameters
        return vector, held
    for name, domain in layout.domains.items():
        held[name][...] = domain.tied(held[name])
        if domain is COVARIANCE and (held[name] != held[name][..., :1, :1]).any():
            raise ValueError(f"{name} can be held only as whole matrices, not as single entries")
    return vector, held


def held_entries(model: HMM, fixed: Fixed | None) -> dict[str, np.ndarray]:
    """Mark the entries of each of the model's `parameters` that `fixed` holds."""
    return held_vector(Parameters.of(model), fixed)[1]


def without_free_zeros(model: HMM, fixed: Fixed | None) -> HMM:
    """Move the emission's entries that are not held off 0, where they would pass for structure."""
    if model.emission.shows_states:
        return model
    held, changes = held_entries(model, fixed), {}
    seen = [prefix + "probs" for prefix, part, _ in leaves(model.emission) if part.shows_states]
    for name, domain in model.emission.domains.items():
        value = model.parameters[name]
        edge = ~held[name] & ((value == 0) | ((value == 1) & (domain is PROBABILITY)))
        if domain.has_zeros and edge.any() and name not in seen:
            inside = np.where(edge, 0.5, value)
            changes[name] = domain.hold(inside, value, held[name]) if domain.sums_to_one else inside
    return model.replace(**changes) if changes else model


def as_fixed(held: Mapping[str, np.ndarray]) -> Fixed:
    """Give the plainest `fixed` that holds these entries: names, if none is held in part."""
    used = {name: mask for name, mask in held.items() if mask.any()}
    return tuple(used) if all(mask.all() for mask in used.values()) else used
