import numba
import numpy as np
import pytest

from hmmvt.kernels.simd.elementary import EXP_CUTOFF, exp, log
from hmmvt.kernels.simd.vector import LANES, load, store


@numba.njit
def apply_both(x, out):
    for column in range(0, x.shape[1], LANES):
        store(out, 0, column, exp(load(x, 0, column)))
        store(out, 1, column, log(load(x, 1, column)))


def both(for_exp, for_log):
    x = np.array([for_exp, for_log], float)
    out = np.empty_like(x)
    apply_both(x, out)
    return out


def test_they_are_accurate_to_a_few_ulps():
    rng = np.random.default_rng(0)
    x = np.r_[rng.uniform(EXP_CUTOFF, 700, 40_000), rng.normal(0, 1e-3, 40_000)]
    exps, logs = both(x, np.exp(x))
    np.testing.assert_allclose(exps, np.exp(x), rtol=4 * np.finfo(float).eps)
    np.testing.assert_allclose(logs, np.log(np.exp(x)), rtol=4 * np.finfo(float).eps)


def test_the_ends_are_exact():
    exps, logs = both([0, -np.inf, np.nan, -1e300] * 2, [1, 0] * 4)
    assert exps[:4].tolist() == [1, 0, 0, 0]
    assert logs[:2].tolist() == [0, -np.inf]


def test_bounds_checks_cover_the_whole_vector():
    @numba.njit(boundscheck=True)
    def write(array, column):
        store(array, 0, column, 1.0)

    if numba.config.BOUNDSCHECK == 0:
        pytest.skip("bounds checks are switched off")
    array = np.zeros((2, LANES + 1))
    write(array, 1)
    with pytest.raises(IndexError):
        write(array, 2)
    assert array.sum() == LANES
