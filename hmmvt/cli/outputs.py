"""Where results go: stdout, or a file that is written atomically and is never an input."""

import argparse
import errno
import json
import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from hmmvt.cli.errors import CommandError, one_line
from hmmvt.cli.messages import with_flags
from hmmvt.runtime.atomic import atomic_write

_INPUTS = "data", "model", "start"
_OUTPUTS = "output", "plot", "checkpoint"
_STDOUT = "-", "/dev/stdout"


def is_stdout(path: str | None) -> bool:
    """Tell whether a path stands for stdout."""
    return path in _STDOUT


def _identity(file: str | IO[str]) -> tuple[int, int] | None:
    """Identify a regular file, under whatever name or link it is reached."""
    try:
        status = os.stat(file if isinstance(file, str) else file.fileno())
    except (OSError, ValueError, AttributeError):
        return None
    return (status.st_dev, status.st_ino) if stat.S_ISREG(status.st_mode) else None


def check_outputs(args: argparse.Namespace) -> None:
    """Refuse, before any work, an output that would replace an input or cannot be written."""
    taken: dict[object, str] = {}
    for name in _INPUTS:
        path = getattr(args, name, None)
        if path is not None and (identity := _identity(sys.stdin if path == "-" else path)):
            taken[identity] = "the input" if path == "-" else f"the input {path}"
    if (identity := _identity(sys.stdout)) in taken:
        raise CommandError(f"stdout goes to {taken[identity]}; choose another file")
    for name in _OUTPUTS:
        path = getattr(args, name, None)
        if path is None or (name == "output" and is_stdout(path)):
            continue
        target = os.path.realpath(path)
        if os.path.isdir(target) or path.endswith(os.sep) or is_stdout(path):
            raise CommandError(f"--{name} needs the name of a file", path)
        identity = _identity(path)
        if identity is None and os.path.exists(path):
            continue  # a pipe or a device
        if (key := identity or target) in taken:
            raise CommandError(f"--{name} would overwrite {taken[key]}; choose another file", path)
        taken[key] = f"the file of --{name}"
        if not os.access(folder := os.path.dirname(target), os.W_OK) or not os.path.isdir(folder):
            raise CommandError("its folder is missing or read-only", path)
        if identity and not os.access(path, os.W_OK):
            raise CommandError("the file is read-only", path)


@contextmanager
def opened(path: str | None) -> Iterator[IO[bytes]]:
    """Open a file for bytes, or stdout if there is none."""
    if path is None or is_stdout(path):
        if sys.stdout is None:
            raise CommandError("stdout is closed; give --output")
        try:
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
        except OSError as error:
            if os.name == "nt" and error.errno == errno.EINVAL and error.filename is None:
                raise BrokenPipeError from error  # that is how Windows reports a closed pipe
            raise
    else:
        with atomic_write(path, "wb") as file:
            yield file


def write_text(text: str, path: str | None = None) -> None:
    """Write a report for people, in the command's terms and free of terminal codes."""
    lines = map(one_line, with_flags(text).split("\n"))
    with opened(path) as file:
        file.write("".join(f"{line}\n" for line in lines).encode())


def write_json(value: object, path: str | None = None) -> None:
    """Write strict JSON, in which a number that is not finite is null."""
    lenient = json.dumps(value, default=lambda array: array.tolist())
    strict = json.dumps(json.loads(lenient, parse_constant=lambda _: None))
    with opened(path) as file:
        file.write(strict.encode() + b"\n")
