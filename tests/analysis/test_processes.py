import os

import scipy.linalg  # noqa: F401 (it loads a BLAS of its own)
from threadpoolctl import threadpool_info, threadpool_limits

from hmmvt.analysis.processes import process_map


def blas_threads(_=None):
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_workers_have_one_blas_thread_and_the_caller_keeps_its_own():
    environment = dict(os.environ)
    with threadpool_limits(2, "blas"):
        assert list(process_map(blas_threads, range(4), 2)) == [{1}] * 4
        assert blas_threads() == {2}
    assert dict(os.environ) == environment
