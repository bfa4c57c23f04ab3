"""Progress bars: for long work, in terminals and notebooks, and never in logs."""

import os
import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal

Progress = bool | Literal["auto"]

_DELAY = 1.0  # seconds of work before an automatic bar appears
_INTERVAL, _TICK = 0.1, 0.5  # the least and the most seconds between redraws
_CELLS = 16

# A process that is forked in mid-tick would inherit a locked stderr.
_IN_TICK = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_IN_TICK.acquire, after_in_parent=_IN_TICK.release, after_in_child=_IN_TICK.release
    )


class _NoBar:
    def update(self, n: int = 1) -> None:
        pass

    def set_postfix_str(self, text: str, refresh: bool = True) -> None:
        pass

    def __enter__(self) -> "_NoBar":
        return self

    def __exit__(self, *error: object) -> None:
        pass


class _PlainBar(_NoBar):
    """One line that is redrawn in place, for when tqdm is not installed."""

    def __init__(self, description: str, total: int | None, delay: float, leave: bool) -> None:
        self._description, self._total, self._leave = description, total, leave
        self._began = time.monotonic()
        self._due = self._began + delay
        self._count, self._postfix, self._width = 0, "", 0

    def update(self, n: int = 1) -> None:
        self._count += n
        if (now := time.monotonic()) >= self._due:
            self._due = now + _INTERVAL
            self._draw(self._line())

    def set_postfix_str(self, text: str, refresh: bool = True) -> None:
        self._postfix = f", {text}"

    def _line(self) -> str:
        seconds = time.monotonic() - self._began
        if self._total:
            cells, count = "#" * (_CELLS * self._count // self._total), f"/{self._total}"
        else:  # with no end in sight, a marker goes round
            cells, count = " " * (int(seconds / _INTERVAL) % (_CELLS - 2)) + "###", " steps"
        bar = f"[{cells:{_CELLS}}] {self._count}{count}"
        return f"{self._description}: {bar}, {seconds:.0f} s{self._postfix}"

    def _draw(self, line: str, end: str = "") -> None:
        line = line[: shutil.get_terminal_size().columns - 1]  # a wrapped line cannot be redrawn
        sys.stderr.write(f"\r{line:{self._width}}{end}")
        sys.stderr.flush()
        self._width = len(line)

    def __exit__(self, *error: object) -> None:
        if self._leave:
            self._draw(self._line(), "\n")
        elif self._width:
            self._draw("", "\r")


@contextmanager
def _ticking(bar: Any) -> Iterator[Any]:
    """Keep a bar moving between updates, such as while starts race or one long pass runs."""
    done = threading.Event()

    def tick() -> None:
        while not done.wait(_TICK):
            with _IN_TICK:
                bar.update(0)

    clock = threading.Thread(target=tick, daemon=True)
    with bar:
        clock.start()
        try:
            yield bar
        finally:
            done.set()
            clock.join()


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


def progress_bar(progress: Progress, description: str, total: int | None = None) -> Any:
    """Open a bar on standard error, tqdm's if it is installed, or a silent stand-in for one."""
    if progress not in (True, False, "auto"):
        raise ValueError(f"progress must be True, False or 'auto', not {progress!r}")
    automatic = progress == "auto"
    if not progress or (automatic and not _is_watched()):
        return _NoBar()
    delay, leave = _DELAY * automatic, not automatic
    try:
        from tqdm import tqdm
    except ImportError:
        return _ticking(_PlainBar(description, total, delay, leave))
    return _ticking(
        tqdm(desc=description, total=total, delay=delay, leave=leave, miniters=0, smoothing=0)
    )
