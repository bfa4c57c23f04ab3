"""Sharing work among threads. The kernels release the interpreter lock."""

import numbers
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

_pool: ThreadPoolExecutor


def _new_pool() -> None:
    global _pool
    # Threads are made only as they are needed.
    _pool = ThreadPoolExecutor(max(os.cpu_count() or 1, 4), thread_name_prefix="hmmvt")


_new_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_pool)  # a child has none of its parent's threads


def checked_jobs(n_jobs: int | None) -> int | None:
    """Refuse a number of workers that means nothing."""
    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be a positive whole number, -1 or None, not {n_jobs!r}")
    return n_jobs


def worker_count(n_jobs: int | None) -> int:
    """Count the workers: None or -1 is every core that this process may use, -2 all but one."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if n_jobs is not None and n_jobs > 0:
        return n_jobs
    return max((cores or 1) + 1 + (n_jobs or -1), 1)


def thread_map(
    function: Callable[[Item], Result], items: Sequence[Item], n_jobs: int | None
) -> list[Result]:
    """Apply `function` to `items`, and give the results in order.

    The calling thread works too. So Ctrl-C is seen after one item, and a busy pool delays nobody.
    """
    n_helpers = min(worker_count(n_jobs), len(items)) - 1 if len(items) > 1 else 0
    if n_helpers == 0:
        return [function(item) for item in items]
    results: dict[int, Result] = {}
    queue = enumerate(items)
    errors: dict[int, BaseException] = {}

    def work() -> None:
        index = -1
        try:
            for index, item in queue:
                results[index] = function(item)
                if errors:
                    return
        except BaseException as error:
            errors[index if isinstance(error, Exception) else -1] = error

    helpers = [_pool.submit(work) for _ in range(n_helpers)]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    if errors:
        raise errors[min(errors)]  # the one that a single thread would have met
    return [results[index] for index in range(len(items))]
