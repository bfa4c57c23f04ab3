"""The thread map assumes no interpreter lock, no main thread and no free helper."""

import os
import subprocess
import sys
import threading
import time

import pytest

from hmmvt.runtime import threads
from hmmvt.runtime.threads import thread_map


class Yielding(list):
    """Items whose every reading lets another thread run, as it can at any time without the lock."""

    def __getitem__(self, index):
        time.sleep(0)
        return super().__getitem__(index)

    def __iter__(self):
        return map(self.__getitem__, range(len(self)))


@pytest.mark.parametrize("kind", [list, Yielding])
def test_each_of_many_tiny_items_is_done_once_and_keeps_its_place(kind):
    done = []
    results = thread_map(lambda item: done.append(item) or -item, kind(range(20_000)), 4)
    assert results == [-item for item in range(20_000)]
    assert sorted(done) == list(range(20_000))


def test_maps_nest():
    sums = thread_map(lambda n: sum(thread_map(abs, range(n), 3)), range(200), 3)
    assert sums == [n * (n - 1) // 2 for n in range(200)]


def test_maps_at_the_same_time_each_get_a_helper(monkeypatch):
    monkeypatch.setattr(threads, "_pool", threads._Pool())
    all_four = threading.Barrier(4, timeout=60)
    places = thread_map(lambda _: thread_map(lambda _: all_four.wait(), "ab", 2), "ab", 2)
    assert sorted(places[0] + places[1]) == [0, 1, 2, 3]


def test_the_first_error_is_raised_when_no_helper_is_still_at_work():
    second_failed, ended = threading.Event(), []

    def fail(item):
        if item == 0:
            assert second_failed.wait(60)
            time.sleep(0.01)
        second_failed.set()
        ended.append(item)
        raise ValueError(item)

    with pytest.raises(ValueError, match="0"):
        thread_map(fail, range(100), 2)
    assert ended == [1, 0]


def test_the_caller_works_alone_if_no_thread_can_start(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threads, "_pool", threads._Pool())
    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert thread_map(abs, [-1, -2, -3], 2) == [1, 2, 3]


LATE = """
import threading
import scipy  # its newer versions cannot be imported once the main thread has ended

def score(n_jobs):
    import numpy as np
    from hmmvt import HMM
    from hmmvt.analysis.processes import process_map
    from hmmvt.emissions import Gaussian

    model = HMM(Gaussian(means=[0, 3], covars=[1, 1]), transmat=[[0.9, 0.1], [0.2, 0.8]])
    X = np.random.default_rng(0).normal(size=200_000)
    return model.score(X, n_jobs=n_jobs), list(process_map(abs, [-1, -2], n_jobs))

def late():
    threading.main_thread().join()
    print(score(2) == score(1))

if {used_before}:
    score(2)
threading.Thread(target=late).start()
"""


@pytest.mark.parametrize("used_before", [False, True])
def test_a_thread_that_outlives_the_main_one_can_score(used_before):
    script = LATE.format(used_before=used_before)
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "True\n", done.stderr


FORKED = """
import os, signal, threading, time
from numba.core.compiler_lock import global_compiler_lock
import hmmvt.kernels.compiling

def hold():
    with global_compiler_lock:
        held.set()
        time.sleep(0.2)

held = threading.Event()
threading.Thread(target=hold).start()
held.wait()
if not os.fork():
    signal.alarm(20)
    with global_compiler_lock:
        os._exit(0)
assert os.wait()[1] == 0
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_child_forked_while_a_thread_compiles_can_compile():
    subprocess.run([sys.executable, "-c", FORKED], check=True)
