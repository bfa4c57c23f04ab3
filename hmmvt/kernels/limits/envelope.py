"""Which Gaussian wins where along a line, and a standard normal's moments on each one's cell.

Along a line, state k scores peaks[k] - ((t - centres[k]) * factors[k]) ** 2.
"""

import math

import numpy as np

from hmmvt.kernels.compiling import inlined, kernel
from hmmvt.kernels.recursions.viterbi import TIE_MARGIN

_REACH = 10.0  # standard deviations, beyond which lies a mass of 1e-23
_NARROW = 1e-3  # on shorter intervals a series is more accurate than differences are


@inlined
def winner(peaks: np.ndarray, centres: np.ndarray, factors: np.ndarray, t: float) -> int:
    """Find the state with the highest score at `t`, with the decoder's rule for ties."""
    best, chosen = -math.inf, 0
    for k in range(peaks.size):
        z = (t - centres[k]) * factors[k]
        score = peaks[k] - z * z
        if score > best + TIE_MARGIN:
            chosen = k
        best = max(best, score)
    return chosen


@inlined
def _crossings(
    peaks: np.ndarray, centres: np.ndarray, factors: np.ndarray, low: int, high: int
) -> tuple[float, float]:
    """Find where two states' scores cross. A root that does not exist is NaN or infinite."""
    # Solved in the narrower state's own units, so that neither offset nor scale matters.
    narrow, wide = (low, high) if factors[low] >= factors[high] else (high, low)
    lead = peaks[narrow] - peaks[wide] + (TIE_MARGIN if narrow == low else -TIE_MARGIN)
    ratio = factors[wide] / factors[narrow]
    offset = (centres[narrow] - centres[wide]) * factors[wide]
    square = (1 - ratio) * (1 + ratio)
    discriminant = offset * offset + square * lead
    if not discriminant >= 0:
        return math.nan, math.nan
    q = ratio * offset + math.copysign(math.sqrt(discriminant), offset)
    near, far = -(offset * offset + lead) / q, q / square
    return centres[narrow] + near / factors[narrow], centres[narrow] + far / factors[narrow]


@kernel
def next_piece(
    peaks: np.ndarray, centres: np.ndarray, factors: np.ndarray, start: float, end: float
) -> tuple[int, float]:
    """Find the state that wins just after `start`, and where before `end` it stops winning."""
    widest = 0.0
    for k in range(peaks.size):
        widest = max(widest, 1 / factors[k])
    # The winner is read off inside the piece, so rounding where three states meet does no harm.
    while True:
        probe = start + min((end - start) / 2, widest)
        state = winner(peaks, centres, factors, probe)
        before = end
        for rival in range(peaks.size):
            if rival != state:
                low, high = min(state, rival), max(state, rival)
                for root in _crossings(peaks, centres, factors, low, high):
                    if start < root < end:
                        end = root
        if end > probe or end == before:
            return state, end


@inlined
def _truncated(low: float, high: float) -> tuple[float, float, float]:
    """Give a standard normal's mass on an interval, and its mean and variance there."""
    middle, half, peak = (low + high) / 2, (high - low) / 2, 1 / math.sqrt(2 * math.pi)
    if half < _NARROW:
        bend = 1 + (middle * middle - 1) * half * half / 6
        mass = 2 * half * peak * math.exp(-middle * middle / 2) * bend
        return mass, middle * (1 - half * half / 3), half * half / 3
    side = math.copysign(math.sqrt(0.5), middle)  # the nearer tail keeps its relative accuracy
    mass = abs(math.erfc(side * low) - math.erfc(side * high)) / 2
    left, right = peak * math.exp(-low * low / 2), peak * math.exp(-high * high / 2)
    mean = (left - right) / mass
    return mass, mean, 1 + ((low - mean) * left - (high - mean) * right) / mass


@inlined
def _add_piece(low: float, high: float, out: np.ndarray, line: int, k: int) -> None:
    mass, mean, variance = _truncated(low, high)
    if mass > 0:
        earlier, gap = out[0, line, k], mean - out[1, line, k]
        share = mass / (earlier + mass)
        out[0, line, k] += mass
        out[1, line, k] += gap * share
        out[2, line, k] += mass * variance + gap * gap * earlier * share


@kernel
def cell_moments(
    peaks: np.ndarray, centres: np.ndarray, factors: np.ndarray, out: np.ndarray
) -> None:
    """Fill the zeros `out` (3, N, K) for N lines, on each of which t is standard normal.

    They get each cell's mass, its mean, and its sum of squares about that mean.
    """
    for line in range(peaks.shape[0]):
        start = -_REACH
        while start < _REACH:
            k, end = next_piece(peaks[line], centres[line], factors[line], start, _REACH)
            _add_piece(start, end, out, line, k)
            start = end


@kernel
def shared_cell_moments(
    peaks: np.ndarray,
    centres: np.ndarray,
    factors: np.ndarray,
    means: np.ndarray,
    spreads: np.ndarray,
    out: np.ndarray,
) -> None:
    """Do the same for N normal laws on one line, which is cut once. Each has its standard units."""
    start, stop = math.inf, -math.inf
    for law in range(means.size):
        start = min(start, means[law] - _REACH * spreads[law])
        stop = max(stop, means[law] + _REACH * spreads[law])
    while start < stop:
        k, end = next_piece(peaks, centres, factors, start, stop)
        for law in range(means.size):
            low = max((start - means[law]) / spreads[law], -_REACH)
            high = min((end - means[law]) / spreads[law], _REACH)
            if low < high:
                _add_piece(low, high, out, law, k)
        start = end
