"""Progress bars: for long work, in terminals and notebooks, and never in logs."""

import importlib.util
import sys
from typing import Any, Literal

from hmmvt.extras import require

Progress = bool | Literal["auto"]

_DELAY = 1.0  # seconds of work before an automatic bar appears


class _NoBar:
    def update(self, n: int = 1) -> None:
        pass

    def set_postfix_str(self, text: str, refresh: bool = True) -> None:
        pass

    def __enter__(self) -> "_NoBar":
        return self

    def __exit__(self, *error: object) -> None:
        pass


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


def progress_bar(progress: Progress, description: str, total: int | None = None) -> Any:
    """Open a tqdm bar on standard error, or something silent that stands in for one."""
    if progress not in (True, False, "auto"):
        raise ValueError(f"progress must be True, False or 'auto', not {progress!r}")
    automatic = progress == "auto"
    if not progress or (automatic and not (_is_watched() and importlib.util.find_spec("tqdm"))):
        return _NoBar()
    tqdm = require("tqdm", "progress", "A progress bar").tqdm
    return tqdm(desc=description, total=total, delay=_DELAY * automatic, leave=not automatic)
