"""A file's columns in the form that the library takes, and its errors placed in that file."""

import argparse
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hmmvt.cli.errors import CommandError
from hmmvt.cli.messages import tell, with_flags
from hmmvt.cli.reading import FileColumns, ReadOptions, ReadRequest, read_parts
from hmmvt.cli.reading.columns import list_names
from hmmvt.cli.reading.dates import check_dates
from hmmvt.cli.reading.file_columns import MISSING_CODE
from hmmvt.cli.reading.request import Part
from hmmvt.cli.saved import Alphabets, Saved, alphabets_of, with_alphabets
from hmmvt.cli.terms import features_named, made_from, parts_for, wanted_terms
from hmmvt.data.spelling import has_respellings, warn_of_respellings
from hmmvt.errors import DataError
from hmmvt.model import HMM
from hmmvt.training.observed import names_shown


@dataclass(frozen=True)
class Data:
    """The features of a file. In `table.values`, the columns in `alphabets` hold codes or NaN.

    `terms` has the covariates, regressors, offset, times and labels, as keywords for the library.
    """

    table: FileColumns
    alphabets: Alphabets
    label_column: str | None = None
    terms: dict[str, Any] = field(default_factory=dict)

    def saved(self, model: HMM) -> Saved:
        """Give a model that was fitted to these codes the real symbols and the columns' names."""
        table = self.table
        nameless = all(name == str(position) for position, name in enumerate(table.header, 1))
        emission = with_alphabets(model.emission, self.alphabets)
        hidden = not model.emission.shows_states
        model = model.replace(
            emission=emission,
            state_names=model.state_names or names_shown(emission),
            labels=self.label_column if model.transitions.exact and hidden else None,
            columns=None if nameless else table.columns,
            by=None if nameless else table.sequence_column,
        )
        return Saved(model, list(table.columns), list(table.header), table.sequence_column)

    def with_symbols(self) -> np.ndarray:
        """Read all the values into memory, with the real symbols in place of codes."""
        values = self.table.values[:]
        result = values.astype(object) if self.alphabets else values
        for column, symbols in self.alphabets.items():
            codes = np.nan_to_num(values[:, column], nan=MISSING_CODE).astype(np.intp)
            result[:, column] = np.fromiter([*symbols, None], object)[codes]
        return result

    @contextmanager
    def placing_errors(self) -> Iterator[None]:
        """Turn the library's complaints about a step into ones about a row of the file."""
        try:
            yield
        except DataError as error:
            table, column = self.table, error.column
            if column is None and error.row is not None and len(table.columns) == 1:
                column = None if error.in_terms else 0
            if error.in_labels:
                table, column = replace(table, columns=(self.label_column or "",)), 0
            raise CommandError(with_flags(error.cause), table.place(error.row, column)) from error


def read_data(
    args: argparse.Namespace, saved: Saved | None, symbol_columns: Sequence[int] = ()
) -> Data:
    """Read the data for a `saved` model, or for a new one with symbols in these positions."""
    given, sequence, header, known = args.columns, args.sequence_column, None, {}
    if saved is not None:
        known = dict(alphabets_of(saved.model.emission))
        given, header, symbol_columns = given or saved.columns, saved.header, list(known)
        if args.columns and saved.model.columns is None:
            header = None  # positions that are given now refer to this file
        if sequence is None and not args.one_sequence:
            sequence = saved.sequence_column
    wanted = wanted_terms(args, None if saved is None else saved.model)
    columns, label_column = features_named(wanted, given), getattr(args, "label_column", None)
    if saved is not None and columns:
        _check_width(columns, saved.model, None)
    if label_column is None and saved is not None and saved.model.schema.labels is not None:
        label_column = str(saved.model.schema.labels)
    several = any(symbol_columns) or (saved is not None and saved.model.emission.n_features > 1)
    if not columns and (label_column or (symbol_columns and several)):
        raise CommandError("say which columns are the features, with --columns")

    numeric = [j for j in range(len(columns)) if j not in symbol_columns]
    parts = [Part(columns[j : j + 1], True) for j in symbol_columns]  # each has its own alphabet
    if numeric or not parts:
        parts.append(Part([columns[j] for j in numeric], False))
    parts += [Part([label_column], None, "--label-column")] if label_column else []
    tables = _read(args, parts, parts_for(wanted), sequence, header)
    for number, later in list(enumerate(tables))[len(parts) - bool(label_column) :]:
        earlier = {name for part in tables[: min(number, len(parts))] for name in part.columns}
        if twice := sorted(earlier.intersection(later.columns)):
            raise CommandError("the column is chosen twice", later.file, column=twice[0])
    tables, others = tables[: len(parts)], tables[len(parts) :]
    labels = {"labels": _labels(tables.pop())} if label_column else {}
    table = tables[0]
    if table.format == "fasta" and saved is not None and (len(tables) > 1 or not known):
        raise CommandError("this holds letters, but the model is not categorical", table.file)
    alphabets: Alphabets = {}
    if table.symbols is not None:
        table, alphabets = _side_by_side(tables, symbol_columns or [0], known)
    if saved is not None:
        _check_width(table.columns, saved.model, table.file)
        by_position = header and saved.model.columns is None and table.format != "fasta"
        if by_position and list(table.columns) != columns and not args.quiet:
            using = f"using column {list_names(table.columns)}, by position"
            tell("note", f"{table.file}: {using}; --columns picks others")
    chain = getattr(args, "chain", None) or (saved and saved.model.chain)
    if chain != "iid" and "times" not in wanted:
        check_dates(table)
    return Data(table, alphabets, label_column, made_from(others, wanted) | labels)


def _side_by_side(
    tables: list[FileColumns], positions: Sequence[int], known: Alphabets
) -> tuple[FileColumns, Alphabets]:
    """Put the first `tables` in these `positions`, as codes, and any last one's numbers between."""
    table, width = tables[0], sum(len(part.columns) for part in tables)
    values = np.empty((len(table.values), width), np.float64 if width > 1 else np.float32)
    names, alphabets = np.empty(width, object), {}
    for j, part in zip(positions, tables, strict=False):
        alphabets[j] = known.get(j) or part.symbols or ()
        codes = (part.codes_for(known[j]) if known else part.values[:])[:, 0]
        values[:, j], names[j] = codes, part.columns[0]
        values[codes == MISSING_CODE, j] = np.nan
        if not known and table.format != "fasta" and has_respellings(alphabets[j]):
            sizes = np.bincount(codes[codes != MISSING_CODE], minlength=len(alphabets[j]))
            counts = dict(zip(alphabets[j], sizes, strict=True))
            warn_of_respellings(counts, f"{table.file}, column {names[j]}", "symbol", True)
    if numeric := [j for j in range(width) if j not in positions]:
        values[:, numeric], names[numeric] = tables[-1].values[:], tables[-1].columns
    if len(set(names)) < width:
        raise CommandError("a column is chosen twice", table.file)
    return replace(table, values=values, columns=tuple(names), symbols=None), alphabets


@contextmanager
def terms_alone(
    args: argparse.Namespace, saved: Saved
) -> Iterator[tuple[FileColumns | None, dict[str, Any]]]:
    """Give the table of --given, and from it whatever a model takes besides its features."""
    wanted = wanted_terms(args, saved.model)
    if not wanted and args.data is not None:
        raise CommandError("the model has no covariates, regressors or times, so leave out --given")
    if not wanted:
        yield None, {}
        return
    if args.data is None:
        raise CommandError(f"the model needs {next(iter(wanted))}; give their table with --given")
    parts = parts_for(wanted)
    sequence = args.sequence_column or (None if args.one_sequence else saved.sequence_column)
    args.keep = [name for part in parts for name in part.columns if name != sequence]
    tables = _read(args, [], parts, sequence, saved.header)
    with Data(tables[0], {}).placing_errors():
        yield tables[0], made_from(tables, wanted)


def _read(
    args: argparse.Namespace,
    parts: list[Part],
    terms: list[Part],
    sequence: str | None,
    header: Sequence[str] | None,
) -> list[FileColumns]:
    file, options = "stdin" if args.data == "-" else args.data, ReadOptions.from_args(args)
    known, keep = header or (), getattr(args, "keep", None) or ()
    remembered = args.sequence_column is None
    requests = [
        ReadRequest(file, options, names, sequence, symbols, known, keep, flag, terms, remembered)
        for names, symbols, flag in parts + terms
    ]
    tables = read_parts(args.data, requests)
    if not args.quiet:
        for note in dict.fromkeys(note for table in tables for note in table.notes):
            tell("note", note)
    if len({len(table.values) for table in tables}) > 1:
        raise CommandError(
            "the columns seem to begin or end at different rows; give --skip-rows, --skip-footer "
            "and --header or --no-header",
            file,
        )
    others = keep or args.sequence_column or any(each.flag != "--columns" for each in requests)
    if tables[0].format == "fasta" and (others or len(args.columns or ()) > 1):
        raise CommandError("a FASTA file has no columns to choose", file)
    return tables


def _check_width(columns: Sequence[str], model: HMM, file: str | None) -> None:
    if len(columns) != (width := model.emission.n_features):
        raise CommandError(
            f"the model takes {width} column{'s' * (width > 1)}, not {len(columns)} "
            f"({list_names(columns)}); choose with --columns",
            file,
        )


def _labels(table: FileColumns) -> np.ndarray:
    """Give each step's state by number, with NaN where unknown, or else by name, with None."""
    labels, symbols = table.values[:][:, 0], table.symbols
    if symbols is None:
        return labels
    # A sign such as ? or - names no state.
    names = [symbol if any(map(str.isalnum, str(symbol))) else None for symbol in symbols]
    return np.array([*names, None], object if isinstance(symbols[0], str) else float)[labels]
