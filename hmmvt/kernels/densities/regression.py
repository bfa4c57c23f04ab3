"""Log-densities and sums of one feature `y` (1, N), whose law depends on a linear predictor.

`coefs` (K, 1 + p) go with `terms` (p, N), and `offset` has one row or none. `shapes` (2, K) holds
what else each state's law needs, as listed with the kinds. A `y` that is NaN counts for nothing.
"""

import math

import numpy as np

from hmmvt.kernels.compiling import inlined, kernel
from hmmvt.kernels.densities.special import digamma_series, stirling_series
from hmmvt.kernels.simd.elementary import exp, log
from hmmvt.kernels.simd.lanes import accumulate
from hmmvt.kernels.simd.products import STRIP, add_products, fill_predictor, fill_products
from hmmvt.kernels.simd.vector import LANES, Vector, broadcast, load, maximum, store, where

NORMAL = 0  # 1 / variance
STUDENT = 1  # 1 / spread**2, degrees of freedom
POISSON = 2
NEGATIVE_BINOMIAL = 3  # size
GAMMA = 4  # shape
BINOMIAL = 5  # trials

N_EXTRAS = 3
SIZE_CHANGE = 0.05  # in the logarithm, for the secant of a negative binomial's score
_LARGEST_PREDICTOR = 300.0
_SHIFT = 12.0  # from here on, Stirling's series is exact to rounding


@inlined
def _exp(x: Vector) -> Vector:
    return exp(where(x > _LARGEST_PREDICTOR, _LARGEST_PREDICTOR, x))


@inlined
def _log1p(x: Vector) -> Vector:
    total = x + 1.0
    return log(total) + (x - (total - 1.0)) / total


@inlined
def _log_rising(base: float, y: Vector) -> Vector:
    """Compute log Gamma(base + y) - log Gamma(base), with no cancellation at a large base."""
    above, below = broadcast(1.0), 1.0
    for i in range(int(_SHIFT)):
        above, below = above * (y + (base + i)), below * (base + i)
    low = base + _SHIFT
    main = (low - 0.5) * _log1p(y * (1 / low)) + y * (log(y + low) - 1.0)
    return main + stirling_series(y + low) - stirling_series(broadcast(low)) - log(above / below)


@inlined
def _size_score(size: float, y: Vector, mean: Vector) -> Vector:
    """Differentiate a negative binomial's log-density by the logarithm of its size."""
    low = size + _SHIFT
    total = _log1p(y * (1 / low)) - digamma_series(y + low) + digamma_series(broadcast(low))
    for i in range(int(_SHIFT)):
        total += y / ((y + (size + i)) * (size + i))
    return size * (total - _log1p(mean * (1 / size)) + (mean - y) / (mean + size))


@inlined
def _log_density(kind: int, y: Vector, eta: Vector, first: float, second: float) -> Vector:
    """Leave out what `_of_data_alone` gives, and each state's constant."""
    if kind == NORMAL:
        return (y - eta) * (y - eta) * (-0.5 * first)
    if kind == STUDENT:
        return _log1p((y - eta) * (y - eta) * (first / second)) * (-0.5 * (second + 1))
    if kind == POISSON:
        return y * eta - _exp(eta)
    if kind == NEGATIVE_BINOMIAL:
        odds = eta - math.log(first)
        softened = maximum(odds, 0.0) + _log1p(exp(0.0 - maximum(odds, 0.0 - odds)))
        return _log_rising(first, y) + y * odds - (y + first) * softened
    if kind == GAMMA:
        excess = log(y) - eta
        return (excess + 1.0 - _exp(excess)) * first
    return y * eta - (maximum(eta, 0.0) + _log1p(exp(0.0 - maximum(eta, 0.0 - eta)))) * first


@inlined
def _of_data_alone(kind: int, y: Vector, trials: float) -> Vector:
    if kind in (POISSON, NEGATIVE_BINOMIAL):
        return 0.0 - _log_rising(1.0, y)
    if kind == GAMMA:
        return 0.0 - log(y)
    if kind == BINOMIAL and trials > 1:
        return 0.0 - _log_rising(1.0, y) - _log_rising(1.0, trials - y)
    return broadcast(0.0)


@kernel
def log_density(
    kind: int,
    y: np.ndarray,
    terms: np.ndarray,
    offset: np.ndarray,
    coefs: np.ndarray,
    shapes: np.ndarray,
    adding: bool,
    strips: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out` (K, N), or add to it. A third row of `shapes` has each state's constant."""
    for left in range(0, y.shape[1], STRIP):
        width = min(STRIP, y.shape[1] - left)
        for at in range(0, width, LANES):
            store(strips, 1, at, _of_data_alone(kind, load(y, 0, left + at), shapes[0, 0]))
        for k in range(len(out)):
            first, second, constant = shapes[0, k], shapes[1, k], shapes[2, k]
            fill_predictor(coefs[k], terms, left, width, strips, 0, 0)
            for at in range(0, width, LANES):
                value, eta = load(y, 0, left + at), load(strips, 0, at)
                if len(offset):
                    eta += load(offset, 0, left + at)
                logs = _log_density(kind, value, eta, first, second) + load(strips, 1, at)
                logs = where(value == value, logs + constant, 0.0)
                store(out, k, left + at, logs + load(out, k, left + at) if adding else logs)


@inlined
def _derivatives(
    kind: int, y: Vector, eta: Vector, first: float, second: float
) -> tuple[Vector, Vector, Vector, Vector]:
    """Give the slope and the curvature in `eta`, and two more terms for the other parameters."""
    zero = broadcast(0.0)
    if kind == NORMAL:
        return y - eta, broadcast(1.0), (y - eta) * (y - eta), zero
    if kind == STUDENT:
        square = (y - eta) * (y - eta) * first
        trust = (second + 1) / (square + second)
        return trust * (y - eta) * first, trust * first, trust * square, trust - 1.0 - log(trust)
    if kind == POISSON:
        return y - _exp(eta), _exp(eta), zero, zero
    if kind == NEGATIVE_BINOMIAL:
        mean = _exp(eta)
        share = first / (mean + first)
        curvature = (y + first) * share * (mean / (mean + first))
        further = _size_score(first * math.exp(SIZE_CHANGE), y, mean)
        return (y - mean) * share, curvature, _size_score(first, y, mean), further
    if kind == GAMMA:
        excess = log(y) - eta
        ratio = _exp(excess)
        return (ratio - 1.0) * first, ratio * first, ratio - 1.0 - excess, zero
    odds = exp(0.0 - maximum(eta, 0.0 - eta))
    likelier = 1.0 / (odds + 1.0)
    rarer = odds * likelier * first
    return where(eta > 0.0, y - first + rarer, y - rarer), rarer * likelier, zero, zero


@kernel
def weighted_sums(
    kind: int,
    y: np.ndarray,
    terms: np.ndarray,
    offset: np.ndarray,
    coefs: np.ndarray,
    shapes: np.ndarray,
    centre: np.ndarray,
    weights: np.ndarray,
    strips: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add to `sums` (K * M, LANES), for each state: the weight, two extras, slopes, curvatures.

    They are by the coefficients of centred terms. `strips` (2 + pairs, STRIP) is scratch.
    """
    products, size, per_state = strips[2:], len(terms) + 1, len(sums) // len(weights)
    for left in range(0, y.shape[1], STRIP):
        width = min(STRIP, y.shape[1] - left)
        fill_products(terms, centre, left, width, products)
        for k in range(len(weights)):
            first, second, row = shapes[0, k], shapes[1, k], k * per_state
            fill_predictor(coefs[k], terms, left, width, strips, 0, 0)
            count = first_extra = second_extra = broadcast(0.0)
            for at in range(0, width, LANES):
                value, eta = load(y, 0, left + at), load(strips, 0, at)
                if len(offset):
                    eta += load(offset, 0, left + at)
                weight = where(value == value, load(weights, k, left + at), 0.0)
                value = where(value == value, value, 1.0)
                slope, curvature, a, b = _derivatives(kind, value, eta, first, second)
                store(strips, 0, at, weight * slope)
                store(strips, 1, at, weight * curvature)
                count += weight
                first_extra += weight * a
                second_extra += weight * b
            accumulate(sums, row, 0, count)
            accumulate(sums, row + 1, 0, first_extra)
            accumulate(sums, row + 2, 0, second_extra)
            add_products(strips, 0, products, size, width, sums, row + N_EXTRAS)
            add_products(strips, 1, products, len(products), width, sums, row + N_EXTRAS + size)


@kernel
def residuals(y: np.ndarray, terms: np.ndarray, coefs: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` (d, N) with all the features `y` (d, N), less one state's predictors."""
    for left in range(0, y.shape[1], STRIP):
        width = min(STRIP, y.shape[1] - left)
        for j in range(len(y)):
            fill_predictor(coefs[j], terms, left, width, out, j, left)
            for column in range(left, left + width, LANES):
                store(out, j, column, load(y, j, column) - load(out, j, column))
