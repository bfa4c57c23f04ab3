"""The argument `fixed`, turned into one boolean array per parameter."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from hmmvt.errors import ArgumentError
from hmmvt.model import HMM
from hmmvt.parameters.domains import COVARIANCE

Fixed = str | Iterable[str] | Mapping[str, Any]


def _mask(name: str, shape: tuple[int, ...], entries: Any) -> np.ndarray:
    mask = np.zeros(shape, bool)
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


def held_vector(model: HMM, fixed: Fixed | None) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Mark the entries that `fixed` holds: in the model's vector, and as views of that by name."""
    layout, emission = model._layout, model.emission
    vector = np.zeros(layout.size, bool)
    held = layout.named(vector)
    if not isinstance(fixed, Mapping):
        fixed = dict.fromkeys([fixed] if isinstance(fixed, str) else fixed or (), True)
    for name, states in model.transitions.unused_states().items():
        held[name][states] = True
    if not fixed:
        return vector, held
    aliases = model.transitions.parameter_aliases
    for name, entries in fixed.items():
        if name in held:
            held[name] |= _mask(name, held[name].shape, entries)
        elif name == "emission":
            for own in emission.domains:
                if entries is True or own not in emission.shared:
                    held[own] |= _mask(name, held[own].shape, entries)
        elif parts := [own for own in model.transitions.domains if own.startswith(f"{name}.")]:
            for own in parts:
                held[own] |= _mask(name, held[own].shape, entries)
        elif name in aliases:
            held[aliases[name]] |= _mask(name, (model.n_states,), entries)
        elif name == "transmat" and entries is True:
            for own in model.transitions.domains:
                held[own][...] = True
        elif name != "startprob":  # a stationary start has nothing of its own to hold
            names = [*held, "emission", *aliases]
            raise ArgumentError("fixed", f"names {name!r}, but this model has only {names}")
    for name, domain in layout.domains.items():
        held[name][...] = domain.tied(held[name])
        if domain is COVARIANCE and (held[name] != held[name][..., :1, :1]).any():
            raise ValueError(f"{name} can be held only as whole matrices, not as single entries")
    return vector, held


def held_entries(model: HMM, fixed: Fixed | None) -> dict[str, np.ndarray]:
    """Mark the entries of each of the model's `parameters` that `fixed` holds."""
    return held_vector(model, fixed)[1]


def as_fixed(held: Mapping[str, np.ndarray]) -> Fixed:
    """Give the plainest `fixed` that holds these entries: names, if none is held in part."""
    used = {name: mask for name, mask in held.items() if mask.any()}
    return tuple(used) if all(mask.all() for mask in used.values()) else used
