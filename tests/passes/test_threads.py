"""Threads, forks and installs that cannot be written to."""

import multiprocessing
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import hmmvt
from hmmvt.runtime.threads import thread_map, worker_count
from tests.models import THREE

X = THREE.sample(200_000, 0)[0]


def answers(n_steps, n_jobs=None):
    data = X[:n_steps]
    return THREE.decode(data, n_jobs=n_jobs)[1].tobytes(), THREE.smooth(
        data, n_jobs=n_jobs
    ).tobytes()


def test_the_result_does_not_depend_on_the_threads():
    assert answers(len(X), 1) == answers(len(X), 2) == answers(len(X), 7)


def test_the_first_bad_value_is_named_whichever_thread_meets_it():
    data = np.where(np.arange(len(X))[:, None] < 150_000, X, np.inf)
    for method in THREE.score, THREE.decode, THREE.smooth:
        with pytest.raises(ValueError, match="inf at sequence 0, step 150000,"):
            method(data, n_jobs=8)


def test_many_callers_at_once():
    sizes = [50, 200_000, 1000, 120_001] * 4
    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(answers, sizes)) == [answers(size) for size in sizes]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_after_a_fork():
    expected = answers(len(X), 2)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(answers, (len(X), 2)).get(timeout=120) == expected


def test_an_error_in_any_thread_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        thread_map(lambda item: 1 / (item - 37), range(100), 3)
    assert thread_map(lambda item: thread_map(abs, [item] * 9, 9), range(20), 9) == [
        [i] * 9 for i in range(20)
    ]


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_the_default_follows_the_affinity():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(allowed)])
    try:
        assert worker_count(None) == worker_count(-1) == 1
    finally:
        os.sched_setaffinity(0, allowed)


def test_with_nowhere_to_cache_it_compiles_and_says_so(tmp_path):
    # Files stand where the cache folders would go, which stops even the superuser.
    package = tmp_path / "hmmvt"
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(hmmvt.__file__).parent, package, ignore=ignore)
    (package / "kernels" / "__pycache__").touch()
    (tmp_path / "home").touch()
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    environment |= dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(tmp_path / "home"))
    script = """
import sys, hmmvt
assert not {"pandas", "matplotlib", "dask", "scipy.stats", "scipy.optimize"} & sys.modules.keys()
print(hmmvt.__file__, hmmvt.HMM.mixture(hmmvt.emissions.Gaussian([0], [1]), [1]).score([0.0]))
"""
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    path, score = done.stdout.split()
    assert Path(path).resolve().parent == package.resolve()
    assert float(score) == pytest.approx(-0.5 * np.log(2 * np.pi), rel=1e-14)
    assert done.stderr.count("compiling") == 1
