"""Sharing many small jobs among processes, since threads would wait for the interpreter lock."""

import importlib.util
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from hmmvt.runtime.threads import Item, Result, worker_count

if TYPE_CHECKING:
    from distributed import Client

_CHUNKS_PER_WORKER = 100

_inherited: Callable[..., Any]  # set only in workers


def process_map(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    n_jobs: int | None,
    client: "Client | None" = None,
) -> Iterator[Result]:
    """Apply `function`, which may be a lambda or a closure, and yield the results in order.

    Linux forks. Other systems use joblib if it is installed, and this process alone if not.
    """
    n_workers = min(worker_count(n_jobs), len(items))
    # Python allows no pool in a daemon, nor once the main thread has ended.
    allowed = not multiprocessing.current_process().daemon and threading.main_thread().is_alive()
    parallel = n_workers > 1 and allowed
    if client is not None:
        futures = client.map(function, items, pure=False)
        try:
            yield from (future.result() for future in futures)
        finally:
            client.cancel(futures)
    elif parallel and sys.platform == "linux":
        yield from _forked(function, items, n_workers)
    elif parallel and importlib.util.find_spec("joblib"):
        from joblib import Parallel, delayed

        yield from Parallel(n_workers, return_as="generator")(map(delayed(function), items))
    else:
        yield from map(function, items)


def _inherit(function: Callable[[Item], Result]) -> None:
    global _inherited
    _inherited = function
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C ends a worker at once, and silently
    # Keep idle BLAS threads from spinning on the cores that the other workers need.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for a library that this worker has yet to load
    if importlib.util.find_spec("threadpoolctl"):
        from threadpoolctl import threadpool_limits

        threadpool_limits(1, "blas")


def _call_inherited(item: object) -> Any:
    return _inherited(item)


def _forked(
    function: Callable[[Item], Result], items: Sequence[Item], n_workers: int
) -> Iterator[Result]:
    """Let the workers inherit `function`, so that it is never pickled, and the compiled kernels."""
    from concurrent.futures import ProcessPoolExecutor

    pool = ProcessPoolExecutor(
        n_workers, multiprocessing.get_context("fork"), _inherit, (function,)
    )
    size = max(len(items) // (_CHUNKS_PER_WORKER * n_workers), 1)
    try:
        with warnings.catch_warnings():
            # Our own idle threads would set this off, and a child makes itself new ones.
            warnings.filterwarnings("ignore", ".*multi-threaded.*fork", DeprecationWarning)
            results = pool.map(_call_inherited, items, chunksize=size)
        yield from results
    finally:
        pool.shutdown(cancel_futures=True)
