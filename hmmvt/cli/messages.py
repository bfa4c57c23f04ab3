"""Lines for stderr, and the library's messages with flags in place of its arguments."""

import logging
import re
import shutil
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from hmmvt.cli.errors import one_line
from hmmvt.errors import ConvergenceWarning

# Python that the library's advice spells out, and the flags that do the same. Only the advice is
# translated here: what went wrong is told by an error's type and attributes.
_FLAGS = {
    r"with lengths, by or a list of arrays": "with --sequence-column",
    r"(?<!--)\bn_clusters\b(?!\s+n_parameters)": "--clusters",  # but not as a heading
    r"\bstart_covariates\b": "--start-covariates",
    r"prior=Prior\((transmat=1|(transmat=1, )?emission=1)\)": "--prior 1",
    r"start=result\.model": "--start MODEL",
    r"use model\.replace\(times=.*\)": "ignore this",
    r"or -1, None or NaN where": "or an empty cell where",
    r"iterate=True": "--iterate",
    r"emission=\['categorical'\] \* \d+": "--emission one family for each column",
    r"\b(emission|method|chain|criterion|topology)='([\w-]+)'": r"--\1 \2",
    r"\bmax_iter=(\d+)": r"--max-iter \1",
    r"print result\.summary\(hmmvt\.analysis\.bootstrap\(result\)\)": "add --standard-errors",
    r"call result\.uncertainty\(\) and print again": "add --standard-errors",
    r"result\.model\.parameters": "the model file",
}


def flag_for(argument: str) -> str:
    """Give the flag that stands for one of the library's arguments."""
    return "--clusters" if argument == "n_clusters" else f"--{argument.replace('_', '-')}"


def with_flags(text: str) -> str:
    """Replace Python's arguments by the flags that stand for them."""
    for pattern, replacement in _FLAGS.items():
        text = re.sub(pattern.replace(" ", r"\s+"), replacement, text)
    return text


def _tell_warning(warning: Warning | str, *_: object) -> None:
    text = with_flags(str(warning))
    if isinstance(warning, ConvergenceWarning):
        text = re.sub(r"\b(max_iter|tol)\b", lambda name: flag_for(name[0]), text)
    tell("warning", text)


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
            warnings.showwarning = _tell_warning  # type: ignore[assignment]
            yield
    finally:
        logger.removeHandler(handler)
