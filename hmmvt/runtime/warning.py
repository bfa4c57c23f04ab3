"""Warnings that point at the caller's own line, however deep in the library they arise."""

import sys
import warnings
from types import FrameType


def warn_caller(message: str, category: type[Warning]) -> None:
    """Warn at the innermost line outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("hmmvt."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
