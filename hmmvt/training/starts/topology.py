"""Which transitions a default start allows."""

from typing import Any

import numpy as np

_BANDS = {"left-right": (0, 1), "banded": (1, 1)}


def allowed_transitions(topology: Any, n_states: int, staying: bool = False) -> np.ndarray:
    """Turn `fit`'s argument `topology` into a boolean (K, K) matrix. `staying` may need no mark."""
    if topology is None:
        return np.ones((n_states, n_states), bool)
    band = _BANDS.get(topology) if isinstance(topology, str) else topology
    given = np.asarray(band.toarray() if hasattr(band, "toarray") else band)  # type: ignore[union-attr]
    if given.shape == (2,) and given.dtype.kind in "iu" and given.min() >= 0:
        jumps = np.arange(n_states) - np.arange(n_states)[:, None]
        return (-given[0] <= jumps) & (jumps <= given[1])
    if given.shape != (n_states, n_states) or given.dtype.kind not in "biuf":
        raise ValueError(
            f"topology must be one of {list(_BANDS)}, a pair (furthest back, furthest forward) or "
            f"a {n_states} by {n_states} matrix of allowed moves, not {topology!r}"
        )
    allowed = given > 0
    if not (staying or allowed.any(axis=1).all()):
        raise ValueError(f"topology allows no move out of state {allowed.any(axis=1).argmin()}")
    return allowed


def runs_left_to_right(allowed: np.ndarray) -> bool:
    """Tell whether the chain only ever moves to higher states, and can reach them from state 0."""
    reached = np.triu(allowed, 1)[:, 1:].any(axis=0).all()
    return len(allowed) > 1 and bool(reached) and not np.tril(allowed, -1).any()
