"""Decoding a few plain numbers, where cutting and joining would cost more than the recursion."""

import math

import numpy as np

from hmmvt.emissions.base import Emission
from hmmvt.kernels.recursions.workspace import borrow, give_back
from hmmvt.kernels.simd.lanes import as_lanes, rows_for
from hmmvt.transitions.operators.base import Operator

_MOST_DENSITIES = 8192


def decode_short(
    emission: Emission, operator: Operator, X: object
) -> tuple[float, np.ndarray] | None:
    """Decode one sequence, or give None if anything about it calls for the general pass."""
    if type(X) is not np.ndarray or operator.independent:
        return None
    n_states, n_features, shape = emission.n_states, emission.n_features, X.shape
    if not (shape[1:] == (n_features,) or len(shape) == n_features == 1):
        return None
    if not (0 < shape[0] * n_states <= _MOST_DENSITIES and emission.takes_as_is(X)):
        return None
    s, states = borrow(n_states, n_features, rows_for(shape[0])), np.empty(shape[0], np.int64)
    as_lanes(X, s.columns)
    emission.block_log_density(s.columns, s.log_density)
    best = operator.decode_at_once(s, states)
    give_back(s)
    return (best, states) if best is not None and best > -math.inf else None
