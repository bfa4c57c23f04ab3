"""Transition probabilities from covariates `terms` (p, N), and the sums for a Newton step.

`coefs` (S, K, 1 + p) has S = K sources, or one for a mixture. Source i is its own reference, and
an intercept of -inf forbids a move. Tables are laid out as in `varying`.
"""

import numpy as np

from hmmvt.kernels.compiling import inlined, kernel
from hmmvt.kernels.recursions.packing import Arrays, Size
from hmmvt.kernels.recursions.sweep import starts_at
from hmmvt.kernels.recursions.varying import SCALED, pair_weight
from hmmvt.kernels.simd.elementary import exp, log
from hmmvt.kernels.simd.lanes import accumulate
from hmmvt.kernels.simd.products import STRIP, add_products, fill_predictor, fill_products
from hmmvt.kernels.simd.vector import (
    LANES,
    Vector,
    any_lane,
    broadcast,
    lanes_of,
    load,
    local,
    maximum,
    prefetch,
    store,
    where,
)

_AHEAD = STRIP // LANES  # rows are read a strip at a time, too briefly for the processor to foresee
_MODERATE = 100.0  # log-odds whose exponentials need no scaling
_FAINT = 1e-250  # an allowed move that has underflowed still connects its states

Strip = tuple[np.ndarray, np.ndarray, np.ndarray, int, int]  # table, starts, mass, left and width


@inlined
def _row_of_odds(
    coefs: np.ndarray, i: int, terms: np.ndarray, column: int, logs: bool, row: np.ndarray
) -> None:
    """Fill `row` (K, LANES) with the probabilities of the moves from i, or their logarithms."""
    K, peak, total = len(row), broadcast(0.0), broadcast(-0.0)
    for j in range(K):
        odds = broadcast(0.0)
        if j != i:
            odds = broadcast(coefs[i, j, 0])
            for a in range(len(terms)):
                odds += load(terms, a, column) * coefs[i, j, np.uint64(a + 1)]
        store(row, j, 0, odds)
        peak = maximum(odds, peak)
    moderate = not logs and not any_lane(peak > _MODERATE)
    for j in range(K):
        odds = load(row, j, 0) if moderate else load(row, j, 0) - peak
        weight = broadcast(1.0) if moderate and j == i else exp(odds)
        store(row, j, 0, odds if logs else weight)
        total += weight
    total = log(total) if logs else 1.0 / total
    for j in range(K):
        store(row, j, 0, load(row, j, 0) - total if logs else load(row, j, 0) * total)


@inlined
def _strip_of_moves(
    coefs: np.ndarray, i: int, terms: np.ndarray, left: int, width: int, K: int, table: np.ndarray
) -> bool:
    """Do as `_row_of_odds` does for many columns, in loops that are short enough to overlap.

    Give up where the odds are so large that they must be scaled.
    """
    peak, columns = broadcast(0.0), range(left, left + width, LANES)
    for j in range(K):
        if j != i:
            fill_predictor(coefs[i, j], terms, left, width, table, i * K + j, left)
            for column in columns:
                odds = load(table, i * K + j, column)
                prefetch(table, i * K + j, column, _AHEAD)
                peak = maximum(odds, peak)
                store(table, i * K + j, column, exp(odds))
    if any_lane(peak > _MODERATE):
        return False
    for column in columns:
        store(table, i * K + i, column, 1.0)
        prefetch(table, i * K + i, column, _AHEAD)
        total = broadcast(-0.0)
        for j in range(K):
            total += load(table, i * K + j, column)
        total = 1.0 / total
        for j in range(K):
            store(table, i * K + j, column, load(table, i * K + j, column) * total)
    return True


@kernel
def fill_table(
    size: Size,
    coefs: np.ndarray,
    terms: np.ndarray,
    starts: np.ndarray,
    logs: bool,
    row: np.ndarray,
    table: np.ndarray,
) -> None:
    """Fill `table`, with the weight 1 for every move into a step that `starts` marks."""
    row = local(size, 1, row)
    K = len(row)
    for left in range(0, table.shape[1], STRIP):
        width = min(STRIP, table.shape[1] - left)
        for i in range(len(coefs)):
            if logs or not _strip_of_moves(coefs, i, terms, left, width, K, table):
                for column in range(left, left + width, LANES):
                    _row_of_odds(coefs, i, terms, column, logs, row)
                    for j in range(K):
                        store(table, i * K + j, column, load(row, j, 0))
        for column in range(left, left + width, LANES):
            bits = starts_at(starts, column)
            for move in range(len(table) if bits else 0):
                weight = where(lanes_of(bits), 0.0 if logs else 1.0, load(table, move, column))
                store(table, move, column, weight)


@inlined
def _eliminate(coefs: np.ndarray, terms: np.ndarray, column: int, work: np.ndarray) -> None:
    """Fill `work` with the matrix, its reduction by Grassmann, Taksar and Heyman, and its law."""
    K = len(coefs)
    reduced, law = K * K, 2 * K * K
    for i in range(K):
        _row_of_odds(coefs, i, terms, column, False, work[i * K : i * K + K])
        for j in range(K):
            least = _FAINT if coefs[i, j, 0] > -np.inf else 0.0
            store(work, reduced + i * K + j, 0, maximum(load(work, i * K + j, 0), least))
    for last in range(K - 1, 0, -1):
        leaving = broadcast(1e-300)
        for j in range(last):
            leaving += load(work, reduced + last * K + j, 0)
        store(work, reduced + last * K + last, 0, leaving)
        for i in range(last):
            share = load(work, reduced + i * K + last, 0) / leaving
            store(work, reduced + i * K + last, 0, share)
            for j in range(last):
                onward = share * load(work, reduced + last * K + j, 0)
                store(work, reduced + i * K + j, 0, load(work, reduced + i * K + j, 0) + onward)
    store(work, law, 0, 1.0)
    for j in range(1, K):
        arriving = broadcast(0.0)
        for i in range(j):
            arriving += load(work, law + i, 0) * load(work, reduced + i * K + j, 0)
        store(work, law + j, 0, arriving)
        for i in range(j + 1):  # kept a law all along, so that nothing overflows
            store(work, law + i, 0, load(work, law + i, 0) / (arriving + 1.0))


@kernel
def add_start_laws(
    coefs: np.ndarray,
    terms: np.ndarray,
    starts: np.ndarray,
    log_start: np.ndarray,
    work: np.ndarray,
    log_density: np.ndarray,
) -> None:
    """Add `log_start` where sequences start; if it is empty, the stationary law at that step."""
    K, rows = len(log_density), 2 * len(log_density) ** 2
    for row in range(starts.size):
        if starts[row]:
            if not log_start.size:
                _eliminate(coefs, terms, row * LANES, work)
            for k in range(K):
                law = broadcast(log_start[k]) if log_start.size else log(load(work, rows + k, 0))
                accumulate(log_density, k, row * LANES, where(lanes_of(starts[row]), law, 0.0))


@inlined
def _potentials(work: np.ndarray, K: int, rows: int) -> None:
    """Turn K rows from `rows` on, which hold b, into the u with (I - P) u = b and u[0] = 0."""
    reduced = K * K
    for last in range(K - 1, 0, -1):
        for i in range(last):
            more = load(work, reduced + i * K + last, 0) * load(work, rows + last, 0)
            store(work, rows + i, 0, load(work, rows + i, 0) + more)
    store(work, rows, 0, 0.0)
    for i in range(1, K):
        total = load(work, rows + i, 0)
        for j in range(i):
            total += load(work, reduced + i * K + j, 0) * load(work, rows + j, 0)
        store(work, rows + i, 0, total / load(work, reduced + i * K + i, 0))


@inlined
def _pull(work: np.ndarray, K: int, i: int, j: int) -> Vector:
    """Differentiate the law, times the b of `_potentials`, by the log-odds of i -> j."""
    rows, excess = 2 * K * K + K, broadcast(0.0)
    for k in range(K):
        excess += load(work, i * K + k, 0) * (load(work, rows + j, 0) - load(work, rows + k, 0))
    return load(work, 2 * K * K + i, 0) * load(work, i * K + j, 0) * excess


@inlined
def _add_row(factor: Vector, products: np.ndarray, count: int, sums: np.ndarray, at: int) -> None:
    for a in range(count):
        store(sums, at + a, 0, load(sums, at + a, 0) + factor * load(products, a, 0))


@kernel
def add_start_sums(
    coefs: np.ndarray,
    terms: np.ndarray,
    centre: np.ndarray,
    starts: np.ndarray,
    weights: np.ndarray,
    work: np.ndarray,
    products: np.ndarray,
    slopes: np.ndarray,
    curvatures: np.ndarray,
) -> None:
    """Add the share of stationary starts, whose posteriors are among `weights` (K, N).

    Their curvature is twice each source's own block of their information, which stands in for
    the blocks between sources.
    """
    K, size, n_products = len(coefs), len(terms) + 1, len(products)
    law, rows = 2 * K * K, 2 * K * K + K
    for row in range(1, starts.size):
        if not starts[row]:
            continue
        column, opening, mass = row * LANES, lanes_of(starts[row]), broadcast(0.0)
        for k in range(K):
            mass += where(opening, load(weights, k, column), 0.0)
        if not any_lane(mass > 0.0):
            continue
        _eliminate(coefs, terms, column, work)
        fill_products(terms, centre, column, LANES, products)
        for k in range(K):
            share = maximum(load(work, law + k, 0), _FAINT)
            for j in range(K):
                store(work, rows + j, 0, (1.0 if j == k else 0.0) - share)
            _potentials(work, K, rows)
            first, at = where(opening, load(weights, k, column), 0.0) / share, 0
            for i in range(K):
                for j in range(K):
                    if j == i:
                        continue
                    pull = _pull(work, K, i, j)
                    _add_row(first * pull, products, size, slopes, (i * K + j) * size)
                    for other in range(j, K):
                        if other != i:
                            both = 2.0 * mass * (pull / share) * _pull(work, K, i, other)
                            _add_row(both, products, n_products, curvatures, at)
                            at += n_products


@inlined
def _fill_factors(
    kind: int, K: int, i: int, arrays: Arrays, steps: Strip, strips: np.ndarray, moves: np.ndarray
) -> None:
    """Count the moves from i, and fill `strips` with the slopes and curvatures by their odds."""
    table, starts, mass, left, width = steps
    for offset in range(0, width, LANES):
        column = left + offset
        weight, leaving = load(mass, 0, column), broadcast(-0.0)
        for k in range(3):  # each source fetches its own row of the recursion's arrays
            prefetch(arrays[k], i, column, _AHEAD)
        bits = starts_at(starts, column)
        if bits:
            weight = where(lanes_of(bits), 0.0, weight)
        for j in range(K):
            pair = pair_weight(kind, i, j, column, load(table, i * K + j, column), arrays)
            prefetch(table, i * K + j, column, _AHEAD)
            pair = pair * weight
            store(strips, j, offset, pair)
            store(moves, i * K + j, 0, load(moves, i * K + j, 0) + pair)
            leaving += pair
        factor = K
        for j in range(K):
            if j == i:
                continue
            chance = _chance(kind, table, i * K + j, column)
            expected = leaving * chance
            store(strips, j, offset, load(strips, j, offset) - expected)
            store(strips, factor, offset, expected * (1.0 - chance))
            factor += 1
            for other in range(j + 1, K):
                if other != i:
                    rival = _chance(kind, table, i * K + other, column)
                    store(strips, factor, offset, 0.0 - expected * rival)
                    factor += 1


@kernel
def add_move_sums(
    size: Size,
    kind: int,
    table: np.ndarray,
    arrays: Arrays,
    starts: np.ndarray,
    mass: np.ndarray,
    terms: np.ndarray,
    centre: np.ndarray,
    strips: np.ndarray,
    moves: np.ndarray,
    slopes: np.ndarray,
    curvatures: np.ndarray,
) -> None:
    """Add the moves, and the derivatives by the coefficients of centred terms, in lanes.

    `arrays` is (filtered, predicted or gains, posterior or future, path). `curvatures` has the
    pairs of terms, for each source and each pair of its other targets.
    """
    K, n_terms = len(size) or len(arrays[0]), len(terms) + 1
    n_factors = K + K * (K - 1) // 2
    products = strips[n_factors:]
    for left in range(LANES, table.shape[1], STRIP):
        width, at = min(STRIP, table.shape[1] - left), 0
        fill_products(terms, centre, left, width, products)
        for i in range(len(table) // K):
            steps = table, starts, mass, left, width
            if kind == SCALED:  # as a constant, so that this loop holds no exponentials
                _fill_factors(SCALED, K, i, arrays, steps, strips, moves)
            else:
                _fill_factors(kind, K, i, arrays, steps, strips, moves)
            for j in range(K):
                if j != i:
                    add_products(strips, j, products, n_terms, width, slopes, (i * K + j) * n_terms)
            for factor in range(K, n_factors):
                add_products(strips, factor, products, len(products), width, curvatures, at)
                at += len(products)


@inlined
def _chance(kind: int, table: np.ndarray, row: int, column: int) -> Vector:
    return load(table, row, column) if kind == SCALED else exp(load(table, row, column))
