"""The matrices exp(Q t) of a chain in continuous time, and its expected jumps and stays.

With r the fastest rate of leaving, Q + r I has no negative entry. So its exponential series needs
no subtraction, and even the smallest probability keeps its relative accuracy (uniformisation).
A long interval is halved until the series is short, and the matrix is then squared. Each row is
scaled to sum to 1 after every stage, which stops rounding errors from doubling. The expected jumps
come from passing each transition's weight back through the same stages.

`inputs` (p + 1, N) holds the covariates and then the interval. Tables are laid out as in `varying`.
A matrix for each of a strip's columns takes K * K rows of a `Work` array.
"""

import threading
from typing import NamedTuple

import numpy as np

from hmmvt.kernels.compiling import inlined, kernel
from hmmvt.kernels.recursions.packing import Arrays
from hmmvt.kernels.recursions.sweep import starts_at
from hmmvt.kernels.recursions.varying import SCALED, pair_weight
from hmmvt.kernels.recursions.workspace import aligned
from hmmvt.kernels.simd.elementary import exp, log
from hmmvt.kernels.simd.lanes import accumulate
from hmmvt.kernels.simd.vector import (
    LANES,
    Vector,
    any_lane,
    broadcast,
    lane_max,
    lane_sum,
    lanes_of,
    load,
    maximum,
    store,
    where,
)

STRIP = 4 * LANES
# The largest r t for a series. One whose powers of Q serve all the steps is cheap to lengthen.
_LONGEST_SHARED, _LONGEST_SEPARATE = 24.0, 0.5
_SHARED_TERMS, _SEPARATE_TERMS = 80, 18  # enough for those, with one more for each state
_MOST_SQUARINGS = 100  # an interval of more mean stays than they cover is shortened
_MOST_STAYS = 2.0**46  # in one interval; under covariates, a state with more is slowed to this
_SAFE_STAYS = 256.0  # over fewer, no chance of staying is near underflow
LARGEST_LOG = 300.0  # of a rate
_LEAST_DIVISOR, _LEAST_PROBABILITY = 1e-290, 1e-200


class Generator(NamedTuple):
    """A chain as the kernels take it.

    Attributes
    ----------
    rates : ndarray of shape (K, K)
        With a zero diagonal. Under covariates, only its zeros count.
    coefs : ndarray of shape (K, K, 1 + p)
        Under covariates, the log rates at the `centre` (p,), and their slopes.
    exact : ndarray of shape (K,)
        1 for a state whose entry is weighted by its density. It is empty if there is none.
    reach : ndarray of bool, shape (K, K)
        The states that each can lead to, itself included.
    """

    rates: np.ndarray
    coefs: np.ndarray
    centre: np.ndarray
    exact: np.ndarray
    reach: np.ndarray


class Work(NamedTuple):
    """Scratch. All but the first two have `STRIP` columns."""

    powers: np.ndarray  # (terms, K * K): those of I + Q / r, without covariates
    taylor: np.ndarray  # the same, each over its factorial
    terms: np.ndarray  # 1, the centred covariates, then r t and t for the series
    rates: np.ndarray  # one matrix
    step: np.ndarray  # one matrix: (Q + r I) t, under covariates
    series: np.ndarray  # a weight for each term; under covariates, a matrix for each
    stages: np.ndarray  # the matrix after each squaring, and two more for exact states
    flows: np.ndarray  # four matrices: two of weights, the expected jumps, and a derivative


Rows = tuple[int, int, int]
_kept = threading.local()


def work_for(n_states: int, n_covariates: int) -> Work:
    """Give this thread's scratch. Most is for extreme intervals, and otherwise never touched."""
    if getattr(_kept, "sizes", None) != (n_states, n_covariates):
        _kept.work, _kept.sizes = _new_work(n_states, n_covariates), (n_states, n_covariates)
    return _kept.work


def _new_work(n_states: int, n_covariates: int) -> Work:
    size, n_terms = n_states**2, n_states + (_SEPARATE_TERMS if n_covariates else _SHARED_TERMS)
    series = n_terms * (size if n_covariates else 1)
    heights = n_covariates + 3, size, size, series, (_MOST_SQUARINGS + 4) * size, 4 * size
    arrays = np.split(aligned(sum(heights), STRIP), np.cumsum(heights[:-1]))
    return Work(np.empty((n_terms, size)), np.empty((n_terms, size)), *arrays)


@inlined
def _clear(array: np.ndarray, first: int, count: int) -> None:
    for row in range(first, first + count):
        for c in range(0, STRIP, LANES):
            store(array, row, c, 0.0)


@inlined
def _first_powers(rates: np.ndarray, powers: np.ndarray) -> float:
    """Fill the first two `powers`, and give r."""
    K, fastest = len(rates), 1e-300
    for i in range(K):
        powers[0, i] = 0.0
        for j in range(K):
            powers[0, i] += rates[i, j]
        fastest = max(fastest, powers[0, i])
    for i in range(K):
        for j in range(K):
            powers[1, i * K + j] = (fastest - powers[0, i] if i == j else rates[i, j]) / fastest
    for entry in range(K * K):
        powers[0, entry] = entry % (K + 1) == 0
    return fastest


@inlined
def _more_powers(work: Work, K: int, n_known: int, n_terms: int) -> int:
    """Go on with `powers` and `taylor`, and give the number of terms that they then have."""
    powers, factor = work.powers, 1.0
    for n in range(n_terms if n_terms > n_known else 0):
        for i in range(K if n >= n_known else 0):
            for j in range(K):
                if n > 1:
                    total = 0.0
                    for k in range(K):
                        total += powers[n - 1, i * K + k] * powers[1, k * K + j]
                    powers[n, i * K + j] = total
                work.taylor[n, i * K + j] = powers[n, i * K + j] * factor
        factor /= n + 1
    return max(n_known, n_terms)


@inlined
def _fill_rates(chain: Generator, work: Work, c: int, interval: Vector) -> Vector:
    """Fill one vector of `rates` from the covariates, with the rates of leaving; give r."""
    K, fastest = len(chain.rates), broadcast(1e-300)
    for i in range(K):
        leaving = broadcast(0.0)
        for j in range(K):
            rate = broadcast(0.0)
            if chain.rates[i, j] > 0.0:
                for a in range(chain.coefs.shape[2]):
                    rate += load(work.terms, a, c) * chain.coefs[i, j, a]
                rate = exp(0.0 - maximum(0.0 - maximum(rate, -LARGEST_LOG), -LARGEST_LOG))
            store(work.rates, i * K + j, c, rate)
            leaving += rate
        store(work.rates, i * K + i, c, leaving)
        excess = maximum(leaving * interval * (1 / _MOST_STAYS), 1.0)
        for j in range(K if any_lane(excess > 1.0) else 0):
            store(work.rates, i * K + j, c, load(work.rates, i * K + j, c) / excess)
        fastest = maximum(load(work.rates, i * K + i, c), fastest)
    return fastest


@inlined
def _plan(
    chain: Generator, work: Work, inputs: np.ndarray, left: int, fastest: float
) -> tuple[int, int, bool]:
    """Read a strip. Give its numbers of terms and squarings, and whether they may underflow."""
    K, p, terms, peak = len(chain.rates), len(chain.centre), work.terms, broadcast(0.0)
    for c in range(0, STRIP, LANES):
        column = min(left + c, inputs.shape[1] - LANES)
        store(terms, 0, c, 1.0)
        for a in range(p):
            store(terms, a + 1, c, load(inputs, a, column) - chain.centre[a])
        interval = load(inputs, p, column)
        rate = _fill_rates(chain, work, c, interval) if p else broadcast(fastest)
        length = interval * rate
        length = where(length < 2.0 ** (_MOST_SQUARINGS - 1), length, 2.0 ** (_MOST_SQUARINGS - 1))
        store(terms, p + 1, c, length)
        store(terms, p + 2, c, rate)
        peak = maximum(length, peak)
    longest, share, squarings = lane_max(peak), 1.0, 0
    while longest * share > (_LONGEST_SEPARATE if p else _LONGEST_SHARED):
        share, squarings = share / 2, squarings + 1
    for c in range(0, STRIP, LANES):
        length, rate = load(terms, p + 1, c) * share, load(terms, p + 2, c)
        interval = length / rate
        store(terms, p + 1, c, length)
        store(terms, p + 2, c, interval)
        for i in range(K if p else 0):
            for j in range(K):
                entry = load(work.rates, i * K + j, c)
                store(work.step, i * K + j, c, (rate - entry if i == j else entry) * interval)
    # An entry's first term may be the K-th. From there on, the terms fall like Poisson's.
    n_terms, term, total = 1, 1.0, 1.0
    while term > 1e-16 * total:
        term *= longest * share * (1.0 / n_terms)
        n_terms, total = n_terms + 1, total + term
    return n_terms + K - 1, squarings, longest > _SAFE_STAYS


@inlined
def _poisson_weights(work: Work, n_terms: int) -> None:
    for c in range(0, STRIP, LANES):
        store(work.series, 0, c, 1.0)
    for n in range(1, n_terms):
        inverse = 1.0 / n
        for c in range(0, STRIP, LANES):
            ratio = load(work.terms, 1, c) * inverse
            store(work.series, n, c, load(work.series, n - 1, c) * ratio)


@inlined
def _shared_series(work: Work, n_terms: int) -> None:
    """Sum by Horner's rule, for two entries and two vectors at once, which fills the registers."""
    taylor, size = work.taylor, work.taylor.shape[1]
    for left in range(0, STRIP, 2 * LANES):
        x, y = load(work.terms, 1, left), load(work.terms, 1, left + LANES)
        for entry in range(0, size, 2):
            other = min(entry + 1, size - 1)
            a = b = c = d = broadcast(0.0)
            for n in range(n_terms - 1, -1, -1):
                a, b = a * x + taylor[n, entry], b * y + taylor[n, entry]
                c, d = c * x + taylor[n, other], d * y + taylor[n, other]
            store(work.stages, entry, left, a)
            store(work.stages, entry, left + LANES, b)
            store(work.stages, other, left, c)
            store(work.stages, other, left + LANES, d)


@inlined
def _separate_series(chain: Generator, work: Work, n_terms: int) -> None:
    """Sum by Horner's rule, and keep the partial sums: S[n] = I + step S[n + 1] / (n + 1)."""
    K, series = len(chain.rates), work.series
    for n in range(n_terms - 1, -1, -1):
        inverse = 1.0 / (n + 1)
        for i in range(K):
            for j in range(K):
                for c in range(0, STRIP, LANES):
                    total = broadcast(0.0)
                    for k in range(K if n < n_terms - 1 and chain.reach[i, j] else 0):
                        later = load(series, ((n + 1) * K + k) * K + j, c)
                        total += load(work.step, i * K + k, c) * later
                    total = total * inverse + (1.0 if i == j else 0.0)
                    store(series, (n * K + i) * K + j, c, total)
                    store(work.stages, i * K + j, c, total)


@inlined
def _normalise(stages: np.ndarray, at: int, K: int, logs: bool) -> None:
    for row in range(at, at + K * K, K):
        for c in range(0, STRIP, LANES):
            total = broadcast(0.0)
            for j in range(K):
                total += exp(load(stages, row + j, c)) if logs else load(stages, row + j, c)
            total = log(total) if logs else 1.0 / total
            for j in range(K):
                entry = load(stages, row + j, c)
                store(stages, row + j, c, entry - total if logs else entry * total)


@inlined
def _multiply(
    stages: np.ndarray, first: int, second: int, out: int, reach: np.ndarray, logs: bool
) -> None:
    K = len(reach)
    for i in range(K):
        for j in range(K):
            for c in range(0, STRIP, LANES):
                peak, total = broadcast(-np.inf), broadcast(0.0)
                for k in range(K if logs else 0):
                    term = load(stages, first + i * K + k, c) + load(stages, second + k * K + j, c)
                    peak = maximum(term, peak)
                for k in range(K):
                    if reach[i, k] and reach[k, j]:
                        a = load(stages, first + i * K + k, c)
                        b = load(stages, second + k * K + j, c)
                        total += exp(a + b - peak) if logs else a * b
                if logs:
                    total = peak + log(total) if reach[i, j] else peak
                store(stages, out + i * K + j, c, total)


@inlined
def _underflows(chain: Generator, work: Work, at: int) -> bool:
    K = len(chain.rates)
    for c in range(0, STRIP, LANES):
        passing = load(work.terms, len(chain.centre) + 1, c) > 0.0
        for entry in range(K * K):
            faint = passing & (load(work.stages, at + entry, c) < _LEAST_PROBABILITY)
            if chain.reach[entry // K, entry % K] and any_lane(faint):
                return True
    return False


@inlined
def _exponentials(
    chain: Generator, work: Work, n_terms: int, squarings: int, risky: bool
) -> tuple[int, bool]:
    """Fill the `stages`. Give the first row of the last, and whether they had to be logarithms."""
    K, stages, logs = len(chain.rates), work.stages, False
    size, top = K * K, squarings * K * K
    if len(chain.centre):
        _separate_series(chain, work, n_terms)
    else:
        _shared_series(work, n_terms)
    _normalise(stages, 0, K, False)
    while True:
        for at in range(0, top, size):
            _multiply(stages, at, at, at + size, chain.reach, logs)
            _normalise(stages, at + size, K, logs)
        if logs or not (risky and _underflows(chain, work, top)):
            break
        logs = True
        for entry in range(size):
            for c in range(0, STRIP, LANES):
                store(stages, entry, c, log(load(stages, entry, c)))
    if not len(chain.exact):
        return top, logs
    # An interval ends with a stay in a state that is not exact, or with a jump out of one.
    for i in range(K):
        for j in range(K):
            for c in range(0, STRIP, LANES):
                ending = broadcast(1.0 if i == j and not chain.exact[i] else 0.0)
                if chain.exact[j] and chain.rates[i, j] > 0.0:
                    ending = broadcast(chain.rates[i, j])
                    ending = load(work.rates, i * K + j, c) if len(chain.centre) else ending
                store(stages, top + size + i * K + j, c, log(ending) if logs else ending)
    _multiply(stages, top, top + size, top + 2 * size, chain.reach, logs)
    for i in range(K):
        for c in range(0, STRIP if chain.exact[i] else 0, LANES):
            store(stages, top + 2 * size + i * K + i, c, 0.0 if logs else 1.0)
    return top + 2 * size, logs


@kernel
def fill_table(
    chain: Generator,
    work: Work,
    inputs: np.ndarray,
    starts: np.ndarray,
    logs: bool,
    table: np.ndarray,
) -> None:
    """Fill `table`, with the weight 1 for every transition into a step that `starts` marks."""
    fastest, n_powers = _first_powers(chain.rates, work.powers), 0
    for left in range(0, table.shape[1], STRIP):
        n_terms, squarings, risky = _plan(chain, work, inputs, left, fastest)
        if not len(chain.centre):
            n_powers = _more_powers(work, len(chain.rates), n_powers, n_terms)
        last, in_logs = _exponentials(chain, work, n_terms, squarings, risky)
        for column in range(left, min(left + STRIP, table.shape[1]), LANES):
            opening = lanes_of(starts_at(starts, column))
            for entry in range(len(table)):
                value = load(work.stages, last + entry, column - left)
                if logs != in_logs:
                    value = log(value) if logs else exp(value)
                store(table, entry, column, where(opening, 0.0 if logs else 1.0, value))


@inlined
def _transition_weights(
    kind: int, K: int, table: np.ndarray, arrays: Arrays, left: int, flows: np.ndarray
) -> None:
    """Fill the first matrix of `flows` with each step's weight on each transition."""
    starts, mass = arrays[4:]
    _clear(flows, 0, K * K if left + STRIP > table.shape[1] else 0)
    for column in range(left, min(left + STRIP, table.shape[1]), LANES):
        weight = where(lanes_of(starts_at(starts, column)), 0.0, load(mass, 0, column))
        for i in range(K):
            for j in range(K):
                pair = pair_weight(kind, i, j, column, load(table, i * K + j, column), arrays)
                store(flows, i * K + j, column - left, where(weight > 0.0, pair * weight, 0.0))


@inlined
def _share_out(work: Work, matrices: Rows, places: Rows, reach: np.ndarray, logs: bool) -> None:
    """Pass the weights on a product's entries to the entries of its two factors.

    `matrices` are the rows of the factors and the product in `stages`, and `places` are those of
    their weights in `flows`.
    """
    (first, second, product), (to_first, to_second, source) = matrices, places
    K, stages, flows = len(reach), work.stages, work.flows
    for i in range(K):
        for j in range(K):
            for c in range(0, STRIP if reach[i, j] else 0, LANES):
                whole = load(stages, product + i * K + j, c)
                weight = load(flows, source + i * K + j, c)
                if not logs:
                    weight = where(whole > _LEAST_DIVISOR, weight / whole, 0.0)
                for k in range(K):
                    if reach[i, k] and reach[k, j]:
                        a = load(stages, first + i * K + k, c)
                        b = load(stages, second + k * K + j, c)
                        share = weight * (exp(a + b - whole) if logs else a * b)
                        accumulate(flows, to_first + i * K + k, c, share)
                        accumulate(flows, to_second + k * K + j, c, share)


@inlined
def _back_to_series(chain: Generator, work: Work, squarings: int, logs: bool) -> int:
    """Turn the weights into the derivative by the series' sum, and give its first row in `flows`.

    Jumps into exact states are counted on the way.
    """
    K, p, flows = len(chain.rates), len(chain.centre), work.flows
    size, top, at = K * K, squarings * K * K, 0
    if len(chain.exact):
        _clear(flows, size, 2 * size)
        _share_out(work, (top, top + size, top + 2 * size), (size, 2 * size, 0), chain.reach, logs)
        at = size
    for level in range(top - size, -1, -size):
        _clear(flows, size - at, size)
        _share_out(
            work, (level, level, level + size), (size - at, size - at, at), chain.reach, logs
        )
        at = size - at
    for c in range(0, STRIP, LANES):
        scale = exp(0.0 - load(work.terms, p + 1, c))
        for entry in range(size):
            value = exp(load(work.stages, entry, c)) if logs else load(work.stages, entry, c)
            ratio = load(flows, at + entry, c) * scale / value
            store(flows, at + entry, c, where(value > _LEAST_DIVISOR, ratio, 0.0))
    return at


@inlined
def _add_by_power(work: Work, at: int, n_terms: int, sums: np.ndarray) -> None:
    weights, flows, size = work.series, work.flows, work.powers.shape[1]
    for entry in range(size):
        a, b = load(flows, at + entry, 0), load(flows, at + entry, LANES)
        c, d = load(flows, at + entry, 2 * LANES), load(flows, at + entry, 3 * LANES)
        for n in range(1, n_terms):
            total = load(sums, n * size + entry, 0) + a * load(weights, n, 0)
            total += b * load(weights, n, LANES)
            total += c * load(weights, n, 2 * LANES)
            store(sums, n * size + entry, 0, total + d * load(weights, n, 3 * LANES))


@inlined
def _finish_by_power(
    powers: np.ndarray,
    K: int,
    fastest: float,
    sums: np.ndarray,
    jumps: np.ndarray,
    stays: np.ndarray,
) -> None:
    """Add the jumps and stays, from the derivatives by each power. This uses `sums` up."""
    size = K * K
    for n in range(len(powers) - 1, 0, -1):
        for i in range(K):
            for j in range(K):
                derivative = lane_sum(load(sums, n * size + i * K + j, 0))
                for k in range(K):  # power n is power n - 1 times the first
                    sums[(n - 1) * size + i * K + k, 0] += derivative * powers[1, k * K + j]
                    slope = derivative * powers[n - 1, i * K + k]
                    if k == j:
                        stays[j, 0] += slope / fastest
                    else:
                        jumps[k * K + j, 0] += slope * powers[1, k * K + j]


@inlined
def _back_through_separate_series(K: int, work: Work, at: int, n_terms: int) -> None:
    """Fill the last matrix of `flows` with the derivative by the `step`."""
    size, flows = K * K, work.flows
    _clear(flows, 3 * size, size)
    for n in range(1, n_terms):
        inverse = 1.0 / n
        for i in range(K):
            for j in range(K):
                for c in range(0, STRIP, LANES):
                    slope = onward = broadcast(0.0)
                    for k in range(K):
                        later = load(work.series, (n * K + j) * K + k, c)
                        slope += load(flows, at + i * K + k, c) * later
                        onward += load(work.step, k * K + i, c) * load(flows, at + k * K + j, c)
                    accumulate(flows, 3 * size + i * K + j, c, slope * inverse)
                    store(flows, size - at + i * K + j, c, onward * inverse)
        at = size - at


@inlined
def _add_by_term(
    chain: Generator, work: Work, jumps: np.ndarray, stays: np.ndarray, sums: np.ndarray
) -> None:
    K, T, flows, terms = len(chain.rates), chain.coefs.shape[2], work.flows, work.terms
    for c in range(0, STRIP, LANES):
        for i in range(K):
            stay = load(flows, (3 * K + i) * K + i, c) * load(terms, T + 1, c)
            accumulate(stays, i, 0, stay)
            for entry in range(i * K, i * K + K):
                if chain.rates[i, entry - i * K] > 0.0:
                    count = load(flows, 3 * K * K + entry, c) * load(work.step, entry, c)
                    expected = stay * load(work.rates, entry, c)
                    for a in range(T):
                        accumulate(jumps, entry * T + a, 0, count * load(terms, a, c))
                        for b in range(T):
                            pair = load(terms, a, c) * load(terms, b, c)
                            accumulate(sums, (entry * T + a) * T + b, 0, expected * pair)


@kernel
def add_sums(
    chain: Generator,
    work: Work,
    inputs: np.ndarray,
    kind: int,
    table: np.ndarray,
    arrays: Arrays,
    jumps: np.ndarray,
    stays: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add up what the chain did between the steps, with a vector for each sum.

    `arrays` is (filtered, predicted, posterior, path, starts, mass), after a sweep of this `kind`.
    `jumps` (K * K * T) gets the expected jumps times each of the T terms, and `stays` (K) the time
    in each state. Under covariates, `sums` (K * K * T * T) gets each rate times that time, times
    each pair of terms; otherwise it is scratch, with a row for each entry of the powers.
    """
    K, p = len(chain.rates), len(chain.centre)
    fastest, n_powers = _first_powers(chain.rates, work.powers), 0
    for left in range(LANES, table.shape[1], STRIP):
        n_terms, squarings, risky = _plan(chain, work, inputs, left, fastest)
        logs = False
        if not p:
            n_powers = _more_powers(work, len(chain.rates), n_powers, n_terms)
            _poisson_weights(work, n_terms)
        if p or squarings or kind != SCALED or len(chain.exact):
            logs = _exponentials(chain, work, n_terms, squarings, risky)[1]
        else:  # the only stage is in the table
            for column in range(left, min(left + STRIP, table.shape[1]), LANES):
                for entry in range(K * K):
                    store(work.stages, entry, column - left, load(table, entry, column))
        _transition_weights(kind, K, table, arrays, left, work.flows)
        at = _back_to_series(chain, work, squarings, logs)
        for entry in range(K * K if len(chain.exact) else 0):
            for c in range(0, STRIP if chain.exact[entry % K] else 0, LANES):
                for a in range(p + 1):
                    entered = load(work.flows, 2 * K * K + entry, c) * load(work.terms, a, c)
                    accumulate(jumps, entry * (p + 1) + a, 0, entered)
        if p:
            _back_through_separate_series(K, work, at, n_terms)
            _add_by_term(chain, work, jumps, stays, sums)
        else:
            _add_by_power(work, at, n_terms, sums)
    if not p:
        _finish_by_power(work.powers[:n_powers], K, fastest, sums, jumps, stays)
