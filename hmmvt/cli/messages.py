"""Lines for stderr, and the library's messages in the command's terms."""

import logging
import re
import shutil
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from hmmvt.cli.errors import one_line

# Patterns for the library's wording, and what the command says instead. A space is any white space.
_WORDINGS = {
    r"prior=Prior\(emission=1\)": "--prior 1",
    r"pass fit a prior": "pass --prior 1",
    r"give startprob as a vector": "leave out --stationary",
    r"put it among a Prior's observations, or use": "use",
    r"start=result\.model": "--start MODEL",
    r"max_iter or tol": "--max-iter or --tol",
    r"Pass iterate=True": "Pass --iterate",
    r"pass emission=\['categorical'\] \* \d+": "give --emission one family for each column",
    r"\b(emission|method|chain|criterion|topology)='([\w-]+)'": r"--\1 \2",
    r"\bmax_iter=(\d+)": r"--max-iter \1",
    r"^(emission|fixed|topology)(?= (must|names|allows))": r"--\1",
    r"print result\.summary\(hmmvt\.analysis\.bootstrap\(result\)\)": "add --standard-errors",
    r"call result\.uncertainty\(\) and print again": "add --standard-errors",
    r"result\.model\.parameters holds": "the model file holds",
    r"\bX has\b": "the data have",
}


def reworded(text: str) -> str:
    """Replace the names of Python arguments by the flags that stand for them."""
    for pattern, replacement in _WORDINGS.items():
        text = re.sub(pattern.replace(" ", r"\s+"), replacement, text)
    return text


def tell(kind: str, text: str) -> None:
    """Write one line to stderr."""
    if sys.stderr is not None:  # with None, print would write among the results
        wipe = f"\r{'':{shutil.get_terminal_size().columns - 1}}\r" * sys.stderr.isatty()  # a bar
        print(f"{wipe}hmmvt: {kind}: {one_line(text)}", file=sys.stderr)


class _PauseNotes(logging.Handler):
    """The library logs only to explain a pause, which matters only to someone who is watching."""

    def emit(self, record: logging.LogRecord) -> None:
        if sys.stderr is not None and sys.stderr.isatty():
            tell("note", record.getMessage().removeprefix("hmmvt is "))


@contextmanager
def relaying(quiet: bool) -> Iterator[None]:
    """Pass on the library's warnings and log records as the command's own lines."""
    logger, handler = logging.getLogger("hmmvt"), logging.NullHandler() if quiet else _PauseNotes()
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: tell("warning", reworded(str(message)))
            yield
    finally:
        logger.removeHandler(handler)
