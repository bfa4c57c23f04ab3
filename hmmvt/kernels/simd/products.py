"""The sums of products from which a Newton step on linear predictors is made."""

from functools import cache

import numpy as np

from hmmvt.kernels.compiling import inlined
from hmmvt.kernels.simd.vector import LANES, broadcast, load, store

STRIP = 17 * LANES  # columns, of which a few dozen rows stay in the nearest cache


def n_pairs(size: int) -> int:
    """Count the pairs i <= j."""
    return size * (size + 1) // 2


@cache
def pair_index(size: int) -> np.ndarray:
    """Give the place of each (i, j) among the pairs i <= j, which come row after row."""
    index = np.zeros((size, size), np.intp)
    index[np.triu_indices(size)] = np.arange(n_pairs(size))
    return np.maximum(index, index.T)


@inlined
def fill_products(
    terms: np.ndarray, centre: np.ndarray, left: int, width: int, products: np.ndarray
) -> None:
    """Fill `products` with the pairs of (1, terms - centre), so that those come first."""
    n_terms = len(terms)
    for offset in range(0, width, LANES):
        store(products, 0, offset, 1.0)
    for a in range(n_terms):
        middle = centre[a]
        for offset in range(0, width, LANES):
            store(products, a + 1, offset, load(terms, a, left + offset) - middle)
    row = n_terms + 1
    for a in range(1, n_terms + 1):
        for b in range(a, n_terms + 1):
            for offset in range(0, width, LANES):
                store(products, row, offset, load(products, a, offset) * load(products, b, offset))
            row += 1


@inlined
def add_products(
    factors: np.ndarray,
    row: int,
    products: np.ndarray,
    count: int,
    width: int,
    sums: np.ndarray,
    first: int,
) -> None:
    """Add one row of `factors` times each of `count` products to `sums` (M, LANES) at `first`."""
    done = 0
    while done + 3 <= count:
        at = first + done
        a, b, c = load(sums, at, 0), load(sums, at + 1, 0), load(sums, at + 2, 0)
        for offset in range(0, width, LANES):
            factor = load(factors, row, offset)
            a += factor * load(products, done, offset)
            b += factor * load(products, done + 1, offset)
            c += factor * load(products, done + 2, offset)
        store(sums, at, 0, a)
        store(sums, at + 1, 0, b)
        store(sums, at + 2, 0, c)
        done += 3
    for rest in range(done, count):
        a = broadcast(0.0)
        for offset in range(0, width, LANES):
            a += load(factors, row, offset) * load(products, rest, offset)
        store(sums, first + rest, 0, load(sums, first + rest, 0) + a)


@inlined
def fill_predictor(
    coefs: np.ndarray, terms: np.ndarray, left: int, width: int, out: np.ndarray, row: int, at: int
) -> None:
    """Fill `width` columns of a row of `out`, from `at` on, with the intercept and the terms."""
    for offset in range(0, width, LANES):
        total = broadcast(coefs[0])
        for a in range(len(terms)):
            total += load(terms, a, left + offset) * coefs[np.uint64(a + 1)]
        store(out, row, at + offset, total)
