"""Sharing work among threads. The kernels release the interpreter lock."""

import numbers
import os
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from queue import SimpleQueue
from typing import Generic, TypeVar

from hmmvt.runtime.processor import usable_cores

Item = TypeVar("Item")
Result = TypeVar("Result")


class _Pool:
    """Threads that are made as they are needed.

    The standard library's pool can be neither imported nor used once the main thread has ended.
    """

    def __init__(self) -> None:
        self._tasks: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._lock = threading.Lock()
        self._room = max(os.cpu_count() or 1, 4)  # for further threads
        self._idle = 0  # less the tasks that wait for a thread

    def offer(self, task: Callable[[], None], n_threads: int) -> None:
        """Have up to `n_threads` run `task`, as they come free."""
        with self._lock, suppress(RuntimeError):  # the system may refuse another thread
            for _ in range(n_threads):
                if self._idle <= 0 < self._room:
                    threading.Thread(target=self._serve, name="hmmvt", daemon=True).start()
                    self._room, self._idle = self._room - 1, self._idle + 1
                self._idle -= 1
                self._tasks.put(task)

    def _serve(self) -> None:
        while True:
            self._tasks.get()()
            with self._lock:
                self._idle += 1


_pool = _Pool()
if hasattr(os, "register_at_fork"):
    # A child has none of its parent's threads.
    os.register_at_fork(after_in_child=lambda: _Pool.__init__(_pool))


class _Map(Generic[Item, Result]):
    """Items that threads take in order, until all are taken or one has failed."""

    def __init__(self, function: Callable[[Item], Result], items: Sequence[Item]) -> None:
        self._function, self._items = function, items
        self._results: dict[int, Result] = {}
        self._errors: dict[int, BaseException] = {}
        self._next, self._end, self._helpers = 0, len(items), 0
        self._lock = threading.Lock()
        self._helper_left = threading.Condition(self._lock)

    def _work(self) -> None:
        index = -1
        try:
            while True:
                with self._lock:
                    index, self._next = self._next, self._next + 1
                    if index >= self._end:
                        return
                self._results[index] = self._function(self._items[index])
        except BaseException as error:
            with self._lock:
                self._errors[index if isinstance(error, Exception) else -1], self._end = error, 0

    def help(self) -> None:
        """Take items, on a thread of the pool."""
        with self._lock:
            self._helpers += 1
        self._work()
        with self._lock:
            self._helpers -= 1
            self._helper_left.notify()

    def run(self, n_helpers: int) -> list[Result]:
        """Take items too, and wait only for the helpers that have begun."""
        try:
            _pool.offer(self.help, n_helpers)
            self._work()
        finally:
            with self._lock:
                self._end = 0
                self._helper_left.wait_for(lambda: not self._helpers)
        if self._errors:
            raise self._errors[min(self._errors)]  # the one that a single thread would have met
        return [self._results[index] for index in range(len(self._items))]


def checked_jobs(n_jobs: int | None) -> int | None:
    """Refuse a number of workers that means nothing."""
    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be a positive whole number, -1 or None, not {n_jobs!r}")
    return n_jobs


def worker_count(n_jobs: int | None) -> int:
    """Count the workers: None or -1 is every core that this process may use, -2 all but one."""
    if n_jobs is not None and n_jobs > 0:
        return n_jobs
    return max(usable_cores() + 1 + (n_jobs or -1), 1)


def thread_map(
    function: Callable[[Item], Result], items: Sequence[Item], n_jobs: int | None
) -> list[Result]:
    """Apply `function` to `items`, and give the results in order.

    The calling thread works too. So Ctrl-C is seen after one item, and a busy pool delays nobody.
    """
    n_helpers = min(worker_count(n_jobs), len(items)) - 1 if len(items) > 1 else 0
    if n_helpers == 0:
        return [function(item) for item in items]
    return _Map(function, items).run(n_helpers)
