"""The shortened compiler gives what Python gives, and compiles nothing twice."""

import gc
import pickle

import numba
import numpy as np
import pytest
from numba.core.caching import NullCache

from hmmvt.kernels import compiling
from hmmvt.kernels.recursions.packing import unrolled_size
from hmmvt.kernels.simd.lanes import weighted_total


def kernel(function):
    compiled = compiling.kernel(function)
    compiled._cache = NullCache()
    return compiled


def loops(start, stop, step):
    total = 0
    for i in range(stop):
        for j in range(start, i):
            total += i * j + 1
    for i in range(start, stop, step):
        total = 3 * total + i
    steps = range(start, stop) if step > 0 else range(start, stop, step)
    for i in steps:
        total = 2 * total - i
    return total


def test_ranges():
    compiled = kernel(loops)
    for arguments in np.ndindex(9, 9, 6):
        start, stop, step = arguments[0] - 4, arguments[1] - 4, (-3, -2, -1, 1, 2, 5)[arguments[2]]
        assert compiled(start, stop, step) == loops(start, stop, step)
    with pytest.raises(ValueError, match="zero"):
        compiled(0, 1, 0)


def indexing(cube, flags, narrow, i, j):
    cube[i, j, -1] = cube[0, np.uint64(1), i] + narrow[j] * len(cube) + cube[1][j, i]
    flags[i, j] = not flags[j, i]
    narrow[i] = narrow[narrow[0]] + cube.shape[2] + cube.size + flags[i, j]
    return cube[i, j, 1] / 3 - i // 2 + j % 3 + cube[0, 0, 1] ** 2


@pytest.mark.parametrize("order", ["C", "F"])
def test_indexing_and_arithmetic(order):
    def arrays():
        cube = np.arange(60.0).reshape(3, 4, 5).copy(order)
        return cube, np.tri(3, dtype=bool).copy(order), np.array([2, 1, 0], np.uint8)

    compiled = kernel(indexing)
    for i, j in np.ndindex(6, 6):
        ours, pythons = arrays(), arrays()
        assert compiled(*ours, i - 3, j - 3) == indexing(*pythons, i - 3, j - 3)
        np.testing.assert_equal(ours, pythons)


def test_constants_and_read_only_arrays_need_no_code_of_their_own():
    @compiling.inlined
    def element(values, index):
        return values[index]

    @kernel
    def total(pair):
        return element(pair[0], 0) + element(pair[1], 1)

    values, frozen = np.array([1.0, 2.0]), np.array([10.0, 20.0])
    frozen.flags.writeable = False
    assert total((values, values)) == 3 and len(element.overloads) == 1
    assert (total((values, frozen)), total((frozen, frozen))) == (21, 30)
    assert len(total.stats.cache_misses) == (3 if numba.config.BOUNDSCHECK else 1)
    assert gc.isenabled()


def test_a_kernel_is_pickled_by_its_name():
    assert pickle.loads(pickle.dumps(weighted_total)) is weighted_total


@pytest.mark.parametrize(
    ("n_states", "n_steps", "unrolled"),
    [(3, 8000, False), (3, 10**4, True), (6, 10**5, False), (6, 10**6, True), (13, 10**9, False)],
)
def test_only_long_jobs_get_kernels_for_their_own_size(n_states, n_steps, unrolled):
    assert len(unrolled_size(n_states, n_steps)) == n_states * unrolled
