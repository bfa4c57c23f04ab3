"""Covariates, regressors and an offset: choosing their columns, and making their values."""

import argparse
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from hmmvt.cli.errors import CommandError
from hmmvt.cli.messages import flag_for
from hmmvt.cli.reading import FileColumns
from hmmvt.cli.reading.columns import list_names
from hmmvt.cli.reading.dates import times_of
from hmmvt.cli.reading.request import Part
from hmmvt.data.formulas import Formula
from hmmvt.data.predictor_reader import Named, terms_named
from hmmvt.data.predictors import ROLES
from hmmvt.data.terms import Terms
from hmmvt.model import HMM
from hmmvt.passes.design import widths_of
from hmmvt.runtime.extras import require


def wanted_terms(args: argparse.Namespace, model: HMM | None) -> dict[str, Terms]:
    """Give the terms of each role: those of its flag, or else those that `model` remembers."""
    known = {} if model is None else dict(model.schema.terms)
    wanted = {}
    for role in ROLES:
        terms = terms_named(getattr(args, role), known.get(role)) or known.get(role)
        if terms is not None and (terms.in_frame or role != "times"):
            terms.described()  # which refuses, before any work, a formula that no file may hold
            wanted[role] = terms if terms.in_frame else Terms(terms.names, terms.names)
    for role, width in widths_of(model).items() if model else ():
        if role in wanted and not width:
            raise CommandError(f"the model has no {role}, so leave out {flag_for(role)}")
        if width and role not in wanted:
            raise CommandError(
                f"the model does not know the names of its {role}; give {flag_for(role)}"
            )
        if width and len(listed := wanted[role].names) not in (0, width):
            raise CommandError(f"the model takes {width} in {flag_for(role)}, not {len(listed)}")
    return wanted


def parts_for(wanted: Mapping[str, Terms]) -> list[Part]:
    """Ask for plain columns together, and singly for a formula's, which may hold words."""
    parts = []
    for role, terms in wanted.items():
        columns = tuple(map(str, terms.required))
        if isinstance(terms, Formula):
            parts += [
                Part((name,), _is_text(terms, name) or None, flag_for(role)) for name in columns
            ]
        else:
            parts.append(Part(columns, False, flag_for(role)))
    return parts


def _is_text(formula: Formula, column: str) -> bool:
    levels = formula.levels_by_column.get(column, [0])
    return (formula.kinds or {}).get(column) == "text" or isinstance(levels[0], str)


def features_named(wanted: Mapping[str, Terms], columns: Sequence[str] | None) -> Sequence[str]:
    """Give the features' columns: those to the left of a formula's ~, which must be any others."""
    for role, terms in wanted.items():
        if terms.features and columns and set(columns) != set(terms.features):
            raise CommandError(
                f"{flag_for(role)} names the features {list_names(terms.features)}, but they are "
                f"{list_names(columns)}"
            )
        columns = columns or list(terms.features)
    return columns or []


def made_from(tables: Iterable[FileColumns], wanted: Mapping[str, Terms]) -> dict[str, Named]:
    """Pair the terms with their values, from the `tables` that `parts_for` asked for."""
    made, tables = {}, iter(tables)
    for role, terms in wanted.items():
        if not isinstance(terms, Formula):
            table = next(tables)
            values = times_of(table) if role == "times" else table.values
            made[role] = Named(role, Terms(table.columns, table.columns), values)
        elif columns := {name: next(tables) for name in terms.required}:
            made[role] = Named(role, terms.right_side, _variables(terms, columns))
    return made


def _variables(formula: Formula, columns: Mapping[str, FileColumns]) -> object:
    pandas, table = require("pandas", "formula", "a formula"), next(iter(columns.values()))
    if hidden := [name for name in formula.optional if name in table.header]:
        raise CommandError(
            f"in a formula, {hidden[0]} has a meaning of its own; for the column, write "
            f"`{hidden[0]}`, or else rename it",
            table.file,
        )
    return pandas.DataFrame({n: _cells(c, _is_text(formula, n)) for n, c in columns.items()})


def _cells(table: FileColumns, as_text: bool) -> np.ndarray:
    """Give a column the type that pandas would read, so that levels get the same names."""
    values = table.values[:][:, 0]
    if table.symbols is not None:
        symbols = map(str, table.symbols) if as_text else table.symbols
        return np.array([*symbols, None], object)[values]
    whole = (np.abs(values) < 2**31) & (values == np.floor(values))
    return values.astype(np.int64) if whole.all() else values
