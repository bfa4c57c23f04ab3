"""Covariates, regressors and an offset: choosing their columns, and making their values."""

import argparse
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from hmmvt.cli.errors import CommandError
from hmmvt.cli.reading import FileColumns
from hmmvt.cli.reading.request import Part
from hmmvt.data.formulas import Formula
from hmmvt.data.frames import Frame
from hmmvt.data.predictors import ROLES, Named, terms_named
from hmmvt.data.terms import Terms
from hmmvt.errors import DataError
from hmmvt.model import HMM
from hmmvt.passes.design import widths_for
from hmmvt.runtime.extras import require


def wanted_terms(args: argparse.Namespace, model: HMM | None) -> dict[str, Terms]:
    """Give the terms of each role: those of its flag, or else those that `model` remembers."""
    known = {} if model is None else dict(model.schema.terms)
    wanted = {}
    for role in ROLES:
        terms = terms_named(getattr(args, role), known.get(role)) or known.get(role)
        if terms is not None:
            terms.described()  # which refuses, before any work, a formula that no file may hold
            wanted[role] = terms if terms.in_frame else Terms(terms.names, terms.names)
    for role, width in widths_for(model.emission, model.transitions).items() if model else ():
        if role in wanted and not width:
            raise CommandError(f"the model has no {role}, so leave out --{role}")
        if width and role not in wanted:
            raise CommandError(f"the model does not know the names of its {role}; give --{role}")
        if width and len(listed := wanted[role].names) not in (0, width):
            raise CommandError(f"the model takes {width} in --{role}, not {len(listed)}")
    return wanted


def parts_for(wanted: Mapping[str, Terms]) -> list[Part]:
    """Ask for plain columns together, and singly for a formula's, which may hold words."""
    parts = []
    for role, terms in wanted.items():
        columns = tuple(map(str, terms.columns))
        if isinstance(terms, Formula):
            parts += [Part((name,), None, f"--{role}") for name in columns]
        else:
            parts.append(Part(columns, False, f"--{role}"))
    return parts


def made_from(tables: Iterable[FileColumns], wanted: Mapping[str, Terms]) -> dict[str, Named]:
    """Make the values of the terms from the `tables` that `parts_for` asked for."""
    made, tables = {}, iter(tables)
    for role, terms in wanted.items():
        if not isinstance(terms, Formula):
            table = next(tables)
            made[role] = Named(Terms(table.columns, table.columns), table.values)
        elif own := [next(tables) for _ in terms.columns]:
            made[role] = _by_formula(terms, role, own)
    return made


def _by_formula(formula: Formula, role: str, tables: Sequence[FileColumns]) -> Named:
    pandas = require("pandas", "formula", "a formula")
    frame = pandas.DataFrame(dict(zip(formula.columns, map(_cells, tables), strict=True)))
    try:
        return Named(*formula.read([Frame(frame)], role), frame)
    except DataError as error:
        raise CommandError(error.cause, tables[0].place(error.row)) from error


def _cells(table: FileColumns) -> np.ndarray:
    """Give a column the type that pandas would read, so that levels get the same names."""
    values = table.values[:][:, 0]
    if table.symbols is not None:
        return np.array([*table.symbols, None], object)[values]
    whole = (np.abs(values) < 2**31) & (values == np.floor(values))
    return values.astype(np.int64) if whole.all() else values
