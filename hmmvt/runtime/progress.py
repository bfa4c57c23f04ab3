"""Progress bars: for long work, in terminals and notebooks, and never in logs."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache
from types import SimpleNamespace
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from tqdm.std import tqdm

Progress = bool | Literal["auto"]

_DELAY = 1.0  # seconds of work before an automatic bar appears
_TICK = 0.5  # the most seconds between redraws

# A process that is forked in mid-tick would inherit a locked stderr.
_IN_TICK = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_IN_TICK.acquire, after_in_parent=_IN_TICK.release, after_in_child=_IN_TICK.release
    )


@contextmanager
def _ticking(bar: "tqdm") -> Iterator["tqdm"]:
    """Keep a bar moving between updates, such as while starts race or one long pass runs."""
    done = threading.Event()

    def tick() -> None:
        while not done.wait(_TICK):
            with _IN_TICK:
                bar.update(0)

    clock = threading.Thread(target=tick, daemon=True)
    with bar:
        with suppress(RuntimeError):  # the system may refuse another thread
            clock.start()
        try:
            yield bar
        finally:
            done.set()
            if clock.is_alive():
                clock.join()


@cache
def _bar_type() -> "type[tqdm]":
    from tqdm.std import TqdmDefaultWriteLock, tqdm

    class Bar(tqdm):
        monitor_interval = 0  # tqdm's own clock is a thread that would outlive the bar

    # The default lock is also one between processes, and making it fixes their start method.
    Bar.set_lock(TqdmDefaultWriteLock.th_lock)
    return Bar


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


def progress_bar(
    progress: Progress, description: str, total: int | None = None
) -> AbstractContextManager["tqdm | SimpleNamespace"]:
    """Open tqdm's bar on standard error, or a silent stand-in for one."""
    if progress not in (True, False, "auto"):
        raise ValueError(f"progress must be True, False or 'auto', not {progress!r}")
    automatic = progress == "auto"
    if not progress or (automatic and not _is_watched()):
        return nullcontext(SimpleNamespace(update=lambda: None))
    delay, leave = _DELAY * automatic, not automatic
    bar = _bar_type()
    return _ticking(
        bar(desc=description, total=total, delay=delay, leave=leave, miniters=0, smoothing=0)
    )
