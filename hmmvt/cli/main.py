"""The entry point: choose a command, run it, and turn every failure into one line."""

import argparse
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import NoReturn

from hmmvt.cli.errors import CommandError
from hmmvt.cli.messages import flag_for, relaying, tell, with_flags
from hmmvt.errors import ArgumentError, DataError, NoStationaryLawError

# Commands load the library, so they are imported only once Ctrl-C is taken care of.
_COMMANDS = "fit", "decode", "score", "sample", "select", "bias"
_FAILED, _BAD_USAGE, _INTERRUPTED, _PIPE_CLOSED = 1, 2, 130, 141

_EXAMPLES = """\
examples:
  hmmvt fit data.csv --columns a,b --states 2 --output model.json
  hmmvt decode model.json data.csv > states.csv
  hmmvt score model.json data.csv

'hmmvt COMMAND --help' describes each command.
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        tell("error", f"{message} (see '{self.prog} --help')")
        sys.exit(_BAD_USAGE)


@contextmanager
def _leaving_on_ctrl_c() -> Iterator[None]:
    """End the process at once, since a module that is being imported may swallow an exception."""

    def leave(*_: object) -> NoReturn:
        tell("interrupted", "stopped by Ctrl-C")
        os._exit(_INTERRUPTED)

    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours := usual and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, leave)
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def _version() -> str:
    from importlib.metadata import PackageNotFoundError, version

    try:
        return version("hmmvt")
    except PackageNotFoundError:
        return "(not installed)"


def build_parser() -> argparse.ArgumentParser:
    """Declare every command and flag."""
    from hmmvt.cli.reading import add_read_arguments

    layout = argparse.RawDescriptionHelpFormatter
    parser = _Parser(
        prog="hmmvt",
        description="Fit hidden Markov models and mixtures to a data file, and use them.",
        epilog=_EXAMPLES,
        formatter_class=layout,
    )
    parser.add_argument("--version", action="version", version=f"hmmvt {_version()}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name in _COMMANDS:
        module = import_module(f"hmmvt.cli.commands.{name}")
        command = commands.add_parser(
            name,
            help=module.__doc__,
            description=module.__doc__,
            usage=f"hmmvt {name} {module.USAGE} [options]",
            prog=f"hmmvt {name}",
            epilog=module.EXAMPLES,
            formatter_class=layout,
            allow_abbrev=False,
        )
        module.add_arguments(command)
        add_read_arguments(command)
        command.set_defaults(run=module.run, parser=command)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and give its exit status."""
    with _leaving_on_ctrl_c():
        from hmmvt.cli.figures import check_plot
        from hmmvt.cli.outputs import check_outputs

        parser = build_parser()
    args, unknown = parser.parse_known_args(argv)
    if unknown:
        getattr(args, "parser", parser).error(f"unrecognized arguments: {' '.join(unknown)}")
    if "run" not in args:
        parser.print_help(sys.stderr)
        return _BAD_USAGE
    args.progress = False if args.quiet else "auto"  # as the library takes it
    try:
        with relaying(args.quiet):
            check_outputs(args)
            check_plot(getattr(args, "plot", None))
            args.run(args)
    except BrokenPipeError:
        _discard_stdout()
        return _PIPE_CLOSED
    except KeyboardInterrupt as interrupt:
        tell("interrupted", "; ".join(getattr(interrupt, "__notes__", ["stopped by Ctrl-C"])))
        return _INTERRUPTED
    except Exception as error:
        if os.environ.get("HMMVT_TRACEBACK"):
            raise
        if isinstance(error, OSError) and error.filename is None:  # such as a full disk
            _discard_stdout()
        tell("error", _described(error))
        return _FAILED
    return 0


def _described(error: Exception) -> str:
    if isinstance(error, CommandError | ImportError):
        return str(error)
    if isinstance(error, OSError):
        return str(CommandError(error.strerror or str(error), error.filename))
    if isinstance(error, MemoryError):
        return f"out of memory; use fewer states or less data ({error or 'no size is known'})"
    if isinstance(error, ArgumentError):
        return f"{flag_for(error.argument)} {with_flags(error.cause)}"
    if isinstance(error, DataError):
        return with_flags(error.cause)
    if isinstance(error, NoStationaryLawError):
        return "some state of this chain cannot be reached from another, so leave out --stationary"
    if isinstance(error, ValueError | NotImplementedError):
        return with_flags(str(error))
    return f"unexpected {type(error).__name__}: {error}; HMMVT_TRACEBACK=1 shows where"


def _discard_stdout() -> None:
    """Keep Python's last flush of stdout from failing again."""
    if sys.stdout is not None and sys.stdout is sys.__stdout__:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
