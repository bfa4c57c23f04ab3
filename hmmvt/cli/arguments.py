"""Flags that several commands share, and the types of their values."""

import argparse
import csv
import math
from collections.abc import Callable

from hmmvt.cli.limits import MOST_THREADS

Group = argparse._ArgumentGroup  # argparse has no public name for it


def whole(least: int, most: int | None = None) -> Callable[[str], int]:
    """Make the type of a flag that counts something. It also takes forms such as 1e6."""

    def parse(text: str) -> int:
        value = int(text) if text.isdecimal() else float_or_nan(text)
        if not (least <= value < math.inf and value == int(value)):
            raise argparse.ArgumentTypeError(f"give a whole number from {least}, not {text!r}")
        if most is not None and value > most:
            raise argparse.ArgumentTypeError(f"{text} is too many: the limit is {most:,}")
        return int(value)

    return parse


def non_negative(text: str) -> float:
    """Parse a finite number of at least 0."""
    if not 0 <= (value := float_or_nan(text)) < math.inf:
        raise argparse.ArgumentTypeError(f"give a number from 0, not {text!r}")
    return value


def float_or_nan(text: str) -> float:
    """Read a number as Python spells it."""
    try:
        return float(text)
    except ValueError:
        return math.nan


def names(text: str) -> list[str]:
    """Split a list at its commas. A name that holds a comma goes in double quotes."""
    row = next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True), [])
    if not row or not all(name.strip() for name in row):
        raise argparse.ArgumentTypeError(f"give names with commas between them, not {text!r}")
    return [name.strip() for name in row]


def _formula_or_names(text: str) -> str | list[str]:
    return text if "~" in text else names(text)


def add_model(parser: argparse.ArgumentParser) -> None:
    """Declare the saved model that a command reads."""
    parser.add_argument("model", metavar="MODEL", help="a model file, as 'hmmvt fit' writes")


def add_data(parser: argparse.ArgumentParser, remembered: bool) -> Group:
    """Declare the data file and its columns, whose defaults a model may have `remembered`."""
    parser.add_argument(
        "data",
        metavar="DATA",
        help="a CSV, TSV, xlsx, Parquet, .npy or FASTA file, gzipped or not; - is stdin",
    )
    group = parser.add_argument_group("columns")
    group.add_argument(
        "--columns",
        type=names,
        metavar="A,B",
        help="the features, by name or position from 1 "
        f"(default: {'as when fitted' if remembered else 'the obvious ones'})",
    )
    _add_other_columns(group, remembered)
    group.add_argument(
        "--label-column",
        metavar="NAME",
        help="known states, by name or number; empty where unknown",
    )
    return group


def add_given(parser: argparse.ArgumentParser) -> None:
    """Declare the table that a command with no data reads a model's terms from."""
    group = parser.add_argument_group("for a model with covariates, regressors or times")
    group.add_argument("--given", dest="data", metavar="DATA", help="a table of their values")
    _add_other_columns(group, remembered=True)


def _add_other_columns(group: Group, remembered: bool) -> None:
    default = " (default: as when fitted)" * remembered
    for flag, purpose in (
        ("--covariates", "drive the transitions"),
        ("--regressors", "enter the means"),
        ("--start-covariates", "drive a sequence's cluster, or else its first state"),
    ):
        text = f"columns that {purpose}, or a formula such as '~ x + C(site)'{default}"
        group.add_argument(flag, type=_formula_or_names, metavar="A,B", help=text)
    text = f"a column that adds to the linear predictor, such as a log exposure{default}"
    group.add_argument("--offset", metavar="NAME", help=text)
    text = f"the column of each row's time, as numbers or dates, for continuous time{default}"
    group.add_argument("--times", metavar="NAME", help=text)
    cut = group.add_mutually_exclusive_group()
    cut.add_argument(
        "--sequence-column",
        metavar="NAME",
        help=f"the column whose runs of equal ids are the sequences{default}",
    )
    cut.add_argument(
        "--one-sequence",
        action="store_true",
        help="ignore the sequence column that a saved model remembers",
    )


def add_results(
    parser: argparse.ArgumentParser, output: str | None = None, plot: str | None = None
) -> Group:
    """Declare where results go. `output` and `plot` say what those files would hold."""
    group = parser.add_argument_group("results")
    group.add_argument(
        "-o", "--output", metavar="FILE", help=output or "write here instead of to stdout"
    )
    group.add_argument("--json", action="store_true", help="give the result as JSON")
    if plot:
        group.add_argument(
            "--plot", metavar="FILE", help=f"draw {plot} (.png, .svg or .pdf; the 'plot' extra)"
        )
    group.add_argument(
        "-q", "--quiet", action="store_true", help="show no notes and no progress bar"
    )
    return group


def add_workers(parser: argparse.ArgumentParser, cluster: bool = True) -> None:
    """Declare where the work is done."""
    add = parser.add_argument_group("where to work").add_argument
    add("--jobs", type=whole(1, MOST_THREADS), metavar="N", help="threads (default: one a core)")
    if cluster:
        add("--scheduler", metavar="ADDRESS", help="your Dask scheduler (the 'dask' extra)")
