"""Choosing columns by name or position, or the obvious ones."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from hmmvt.cli.reading.file_columns import FileColumns
from hmmvt.cli.reading.request import ReadRequest
from hmmvt.data.terms import formula_hint

Kind = Literal["numbers", "index", "text", "empty"]
_INDEX_NAME = re.compile(r"id|index|unnamed:\d+|indexlevel\d+|seq(uence)?(id)?|time(stamp)?|date")


@dataclass(frozen=True)
class Choice:
    """0-based positions of the chosen columns, and the names of all the file's columns."""

    positions: list[int]
    sequence: int | None
    header: tuple[str, ...]
    kept: list[int]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.header[position] for position in self.positions)

    def columns(self, request: ReadRequest, format: str) -> Callable[..., FileColumns]:
        """Give the constructor of what was read, with all that the choice settles filled in."""
        sequence = None if self.sequence is None else self.header[self.sequence]
        known = request.file, format, self.names, self.header
        return partial(
            FileColumns, *known, sequence_column=sequence, notes=request.notes, kept=self.kept
        )


def normal_name(name: str) -> str:
    """Return the form in which names are compared: no case, spaces or underscores."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


def list_names(names: Sequence[str]) -> str:
    """List names for a message, shortened if they are many."""
    shown = ", ".join(name[:40] for name in names[:20])
    return shown if len(names) <= 20 else f"{shown} and {len(names) - 20:,} more"


def kind_of_numbers(name: str, sample: np.ndarray) -> Kind:
    """Tell measurements from a counter, a year or an id, given a column's first values."""
    counts = len(sample) > 4 and (sample[1:] > sample[:-1]).all()
    even = counts and np.allclose(np.diff(sample), sample[1] - sample[0], rtol=1e-6, atol=0)
    return "index" if even or _INDEX_NAME.fullmatch(normal_name(name)) else "numbers"


def choose_columns(
    names: Sequence[str] | None, kinds: Sequence[Kind], request: ReadRequest
) -> Choice:
    """Find the requested columns in a file with these names (None without a header)."""
    numbered = [str(position + 1) for position in range(len(kinds))]
    header = numbered
    if names is not None:
        spare = [f"unnamed {number}" if number in names else number for number in numbered]
        header = [" ".join(name.split()) or spare[j] for j, name in enumerate(names)]
    while len(header) > 1 and kinds[len(header) - 1] == "empty" and header[-1] == str(len(header)):
        header = header[:-1]  # A separator at the end of each row makes no column.

    known = list(request.known_header)
    known_by_position = known == [str(position + 1) for position in range(len(known))]
    if names is None and not known_by_position and len(known) == len(header):
        header = known
        request.note(f"the columns are taken to be {list_names(known)}, as when fitted")

    sequence = None
    if request.sequence_column is not None:
        sequence = _find(request.sequence_column, header, "--sequence-column", request)
    free = [j for j in range(len(header)) if j != sequence and kinds[j] != "empty"]
    wanted = request.columns
    by_position = all(name.strip().isdecimal() for name in wanted)
    nameless = names is None and header is not known and not by_position
    reshaped = bool(known) and known_by_position and by_position and len(known) != len(header)
    if not wanted:
        others = [(name, part.flag) for part in request.others for name in part.columns]
        taken = {_find(name, header, flag, request) for name, flag in others}
        positions = _obvious(header, kinds, [j for j in free if j not in taken], request)
    elif (nameless or reshaped) and request.flag == "--columns":
        positions = _in_order(header, kinds, free, request)
    else:
        positions = [_find(name, header, request.flag, request) for name in wanted]
    explains = request.flag in ("--covariates", "--regressors")  # as a sequence's id may
    for position in positions:
        if (position == sequence and not explains) or positions.count(position) > 1:
            raise request.error("the column is chosen twice", column=header[position])
    kept = dict.fromkeys(_find(name, header, "--keep", request) for name in request.keep)
    return Choice(positions, sequence, tuple(header), list(kept))


def _find(name: str, header: list[str], flag: str, request: ReadRequest) -> int:
    alike = [j for j, title in enumerate(header) if normal_name(title) == normal_name(name)]
    matches = [j for j in alike if header[j] == name.strip()] or alike
    if len(matches) > 1:
        positions = " and ".join(str(position + 1) for position in matches)
        raise request.error(f"columns {positions} are each named {name!r}; give {flag} a position")
    if matches:
        return matches[0]
    if name.strip().isdecimal() and 1 <= int(name) <= len(header):
        return int(name) - 1
    cause = f"no column {name!r}; {flag} can choose from: {list_names(header)}"
    if flag in ("--covariates", "--regressors"):
        cause += formula_hint(name)
    if flag == "--sequence-column" and request.remembered:
        cause += "; the model was fitted to sequences, and --one-sequence reads just one"
    raise request.error(cause)


def _in_order(
    header: list[str], kinds: Sequence[Kind], free: list[int], request: ReadRequest
) -> list[int]:
    """Match columns that this file does not name, if it has just as many to offer."""
    wanted = request.columns
    usable = [j for j in free if request.symbols or kinds[j] != "text"]
    if len(usable) != len(wanted):
        raise request.error(
            f"cannot tell which columns stand for {list_names(wanted)}; "
            f"give --columns from: {list_names(header)}"
        )
    known = list(request.known_header)
    order = sorted(wanted, key=known.index) if set(wanted) <= set(known) else list(wanted)
    request.note(
        f"took column {list_names([header[j] for j in usable])} for {list_names(order)}; "
        "--columns picks others"
    )
    return [usable[order.index(name)] for name in wanted]


def _obvious(
    header: list[str], kinds: Sequence[Kind], free: list[int], request: ReadRequest
) -> list[int]:
    if not free:
        raise request.error("no column holds any values")
    if len(free) == 1:
        chosen = free
    else:
        usable = ("numbers", "text") if request.symbols else ("numbers",)
        chosen = [j for j in free if kinds[j] in usable]
        # Text after the measurements is remarks. A counter, or text before them, may be an id.
        remarks = all(kinds[j] == "text" for j in free[len(chosen) :])
        together = len(chosen) > 1 and chosen == free[: len(chosen)] and remarks
        if len(chosen) != 1 and (request.symbols or not together):
            raise request.error(
                f"say which columns to use with --columns, from: {list_names(header)}"
            )
    if len(header) > 1:
        using = list_names([header[j] for j in chosen])
        unused = list_names([name for j, name in enumerate(header) if j not in chosen])
        using += f" and not {unused}" if unused else ""
        request.note(f"using column{'s' * (len(chosen) > 1)} {using}; --columns picks others")
    return chosen
