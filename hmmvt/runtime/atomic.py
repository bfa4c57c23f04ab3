"""Writing a file so that readers see either the old contents or all of the new."""

import os
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

_PAUSES = 0.01, 0.03, 0.1, 0.3, 0.6  # seconds


def _replace(draft: str, target: str) -> None:
    """Try for a second, since Windows refuses while a reader or a virus scanner has either open."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            return os.replace(draft, target)
        time.sleep(pause)
    return os.replace(draft, target)


@contextmanager
def atomic_write(path: str | os.PathLike[str], mode: str = "w") -> Iterator[IO[Any]]:
    """Open a file that takes the place of `path` when the block ends without an error.

    `mode` is "w", for UTF-8 with line ends left as written, or "wb". A link is followed, an old
    file's permissions are kept, and a pipe or a device is written directly.
    """
    text: dict[str, Any] = {} if "b" in mode else {"encoding": "utf-8", "newline": ""}
    old = os.stat(path).st_mode if os.path.exists(path) else None
    if old is not None and not stat.S_ISREG(old):
        with open(path, mode, **text) as file:
            yield file
        return
    target = os.path.realpath(path)
    draft = os.path.join(os.path.dirname(target), f".hmmvt-{os.urandom(8).hex()}.tmp")
    try:
        with open(draft, mode.replace("w", "x"), **text) as file:
            if old is not None:
                os.chmod(draft, stat.S_IMODE(old))
            yield file
            file.flush()
            os.fsync(file.fileno())
        _replace(draft, target)
    except BaseException as error:
        with suppress(OSError):
            os.unlink(draft)
        if isinstance(error, OSError) and error.errno and error.filename in (draft, None):
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        raise
