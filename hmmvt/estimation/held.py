"""The argument `fixed`, turned into one boolean array per parameter."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from hmmvt.model import HMM, domains_of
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


def held_entries(model: HMM, fixed: Fixed | None) -> dict[str, np.ndarray]:
    """Mark the entries of each of the model's `parameters` that `fixed` holds."""
    held = {name: np.zeros(value.shape, bool) for name, value in model.parameters.items()}
    if not isinstance(fixed, Mapping):
        fixed = dict.fromkeys([fixed] if isinstance(fixed, str) else fixed or (), True)
    emission, iid = model.emission, model.chain == "iid"
    for name, entries in fixed.items():
        if name in held:
            held[name] |= _mask(name, held[name].shape, entries)
        elif name == "emission":
            for own in emission.domains:
                if entries is True or own not in emission.shared:
                    held[own] |= _mask(name, held[own].shape, entries)
        elif name == "weights" and iid:
            held["transmat"] |= _mask(name, (model.n_states,), entries)
        elif name != "startprob":  # a stationary start has nothing of its own to hold
            names = [*held, "emission", *["weights"] * iid]
            raise ValueError(f"fixed names {name!r}, but this model has only {names}")
    if iid:
        held["transmat"][:] = held["transmat"].any(axis=0)
    for name, domain in domains_of(model).items():
        if domain is COVARIANCE and (held[name] != held[name][..., :1, :1]).any():
            raise ValueError(f"{name} can be held only as whole matrices, not as single entries")
    return held


def as_fixed(held: Mapping[str, np.ndarray]) -> Fixed:
    """Give the plainest `fixed` that holds these entries: names, if none is held in part."""
    used = {name: mask for name, mask in held.items() if mask.any()}
    return tuple(used) if all(mask.all() for mask in used.values()) else used
