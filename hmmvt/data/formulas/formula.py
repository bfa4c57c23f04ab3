"""Terms given by a formula. What it learns from the data is kept as plain values."""

import ast
import sys
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hmmvt.data.formulas.expressions import (
    CONSTANTS,
    CONTRASTS,
    FUNCTIONS,
    HIGHEST_DEGREE,
    MOST_COLUMNS,
    MOST_KNOTS,
    LimitError,
    names_in,
)
from hmmvt.data.formulas.factors import Categories, Evaluator, as_array, column_of, holds_dates
from hmmvt.data.formulas.matrix import Matrix, codes_of, design_matrix, levels_of
from hmmvt.data.formulas.syntax import Factor, Parsed, parse_formula
from hmmvt.data.formulas.variables import Variables, kind_of
from hmmvt.data.frames import Frame
from hmmvt.data.spelling import warn_if_numbers_as_text, warn_of_odd_levels, warn_of_respellings
from hmmvt.data.terms import Terms
from hmmvt.errors import DataError, DataWarning, warn_caller

_PROVIDED = {*CONSTANTS, *CONTRASTS, "np", "contr", "Poly", "Diff"}


@dataclass(frozen=True)
class Formula(Terms):
    """Terms in Wilkinson notation. It has no `names` until it has learned from some data.

    Attributes
    ----------
    text : str
        From the ~ on.
    levels : dict, or None until it has learned
        Each categorical factor's categories.
    scalings : dict
        What each transform learned, such as a spline's knots.
    kinds : dict or None
        Whether each column held "numbers", "booleans" or "text".
    earlier_levels : dict or None
        Until it has learned: the `levels` of the model's former formula, which come first.
    """

    in_frame = True
    text: str = ""
    levels: dict[str, tuple[Hashable, ...]] | None = None
    scalings: dict[str, object] = field(default_factory=dict, compare=False)
    _functions: dict[str, object] = field(default_factory=dict, compare=False, repr=False)
    kinds: dict[str, str] | None = field(default=None, compare=False)
    earlier_levels: dict[str, tuple[Hashable, ...]] | None = field(default=None, compare=False)

    @classmethod
    def parsed(cls, text: str, known: Terms | None = None) -> "Formula":
        """Read the caller's formula. Factors that a `known` one has too keep what they learned."""
        parsed = parse_formula(text)
        if isinstance(known, Formula) and _unordered(known.text) == _unordered(text):
            return replace(known, features=parsed.features)
        called = {name for factor in parsed.factors.values() for name in _called(factor)}
        scope = _callers_scope() if called else {}
        functions = {name: scope[name] for name in called if name in scope}
        names = _names(parsed.factors.values())
        needed = [n.strip("`") for n in names if n not in _PROVIDED and n not in functions]
        columns = tuple(dict.fromkeys(name.strip("`") for name in names))
        optional = tuple(name for name in columns if name not in needed)
        text, features = parsed.right_side, parsed.features
        new = cls((), columns, text, _functions=functions, features=features, optional=optional)
        if isinstance(known, Formula) and known.levels is not None:
            return replace(new, scalings=known.scalings, earlier_levels=known.levels)
        return new

    @property
    def _parsed(self) -> Parsed:
        return parse_formula(self.text)

    @property
    def has_learned(self) -> bool:
        return self.levels is not None

    @property
    def levels_by_column(self) -> dict[str, tuple[Hashable, ...]]:
        """The levels of the columns that are categorical factors as they stand."""
        factors, levels = self._parsed.factors, self.levels or {}
        found = {column_of(factor): levels[n] for n, factor in factors.items() if n in levels}
        return {name: levels for name, levels in found.items() if name is not None}

    def variables(self, frames: Sequence[Frame], role: str) -> Variables:
        """Gather the `columns` of some frames."""
        used = Terms((), tuple(n for n in self.columns if n in self.required or frames[0].has(n)))
        return Variables.stacked([Variables.of(len(f), used.found_in(f, role)) for f in frames])

    def learned(self, frames: Iterable[Frame], role: str) -> Terms:
        if self.has_learned:
            return self
        parts = (self.variables([frame], role) for frame in frames)
        return self.evaluated(Variables.sampled(parts), role)[0]

    def read(self, frames: Sequence[Frame], role: str) -> tuple[Terms, np.ndarray]:
        return self.evaluated(self.variables(frames, role), role)

    def evaluated(self, variables: Variables, role: str) -> tuple["Formula", np.ndarray]:
        """Do as `read` does. A term is NaN where a column is missing, and inf where undefined."""
        rows = np.flatnonzero(~variables.incomplete)
        if not rows.size and self.has_learned:
            return self, np.full((variables.n_rows, len(self.names)), np.nan)
        if not rows.size:
            name = max(variables.missing, key=lambda name: variables.missing[name].sum())
            fault = f"the column {name!r} of the {role} is missing, and no row is complete"
            raise DataError(fault, in_terms=True)
        complete = variables if rows.size == variables.n_rows else variables.take(rows)
        try:
            formula, matrix = self._matrix(complete, rows, role)
        except (DataError, ImportError, Warning):
            raise
        except LimitError as error:
            raise ValueError(f"the formula for the {role} is too large: {error}") from None
        except Exception as error:  # a transform can raise anything for an option that is amiss
            raise ValueError(f"the formula for the {role} cannot be used: {error}") from None
        if self.has_learned and matrix.names != self.names:
            raise ValueError(
                f"the {role} should be {self.names}, but these data give {matrix.names}"
            )
        matrix.values[~np.isfinite(matrix.values)] = np.inf
        if complete is variables:
            return formula, matrix.values
        values, factors = np.zeros((variables.n_rows, len(matrix.names))), self._parsed.factors
        values[rows] = matrix.values
        for column, term in zip(values.T, matrix.factors, strict=True):
            for name in _names(factors[factor] for factor in term):
                column[variables.missing.get(name.strip("`"), slice(0))] = np.nan
        return formula, values

    def _matrix(
        self, variables: Variables, rows: np.ndarray, role: str
    ) -> tuple["Formula", Matrix]:
        columns = variables.series(self.kinds or {}, role)
        for name, column in columns.items():
            # A model that knows a column's levels refuses any other spelling.
            if kind_of(column) == "text" and name not in self.levels_by_column:
                place = f"the column {name!r} of the {role}"
                if self.has_learned:
                    warn_of_respellings(Counter(column.tolist()), place, "level")
                else:
                    warn_of_odd_levels(Counter(column.tolist()), place)
        evaluator = Evaluator(columns, deepcopy(self.scalings), self._functions)
        values, levels, n_columns = {}, {}, 0
        for name, factor in self._parsed.factors.items():
            if factor.is_number:
                continue
            value = evaluator(factor)
            array = as_array(value)
            if len(array) != len(rows):
                raise ValueError(f"{name} must give a value for each row")
            if (n_columns := n_columns + array.shape[1]) > MOST_COLUMNS:
                raise LimitError(f"it makes more than {MOST_COLUMNS:,} columns")
            probed = not (factor.listed and self.has_learned) and column_of(factor) is None
            if probed and evaluator.depends_on_other_rows(factor, value):
                warn_caller(_DEPENDENT.format(name, role), DataWarning)
            if (found := self._levels(factor, value, array, variables, role)) is not None:
                levels[name], codes = found, _codes(factor, array, found, rows, role)
                asked = value if isinstance(value, Categories) else Categories(codes)
                value = asked._replace(values=codes, levels=found)
            values[name] = value
        matrix = design_matrix(self._parsed, values, len(rows))
        scalings = {key: state for key in evaluator.used if (state := evaluator.scalings[key])}
        if self.has_learned:
            if lost := [key for key in scalings if not self.scalings.get(key)]:
                raise ValueError(f"the model does not hold what {lost[0]} learned")
            return self, matrix
        kinds = {name: kind for name, column in columns.items() if (kind := kind_of(column))}
        functions = {name: value for name, value in self._functions.items() if name not in columns}
        learned = matrix.names, tuple(columns), self.text, levels, scalings, functions, kinds
        return Formula(*learned, features=self.features), matrix

    def _levels(
        self, factor: Factor, value: Any, array: np.ndarray, variables: Variables, role: str
    ) -> tuple[Hashable, ...] | None:
        """Give a factor's levels, from the model or else from its values; or None for numbers."""
        name, column, asked = factor.name, column_of(factor), isinstance(value, Categories)
        label, numeric = f"{column or name!r} of the {role}", array.dtype.kind in "biuf"
        if self.levels is not None:
            if name not in self.levels and (asked or not numeric):
                raise DataError(
                    f"the column {label} holds {array.flat[0]!r}, but the model was fitted to "
                    "numbers there",
                    in_terms=True,
                )
            return self.levels.get(name)
        if asked and value.levels is not None:
            return tuple(value.levels)
        if name in (earlier := self.earlier_levels or {}):
            return levels_of(array[:, 0], earlier[name])
        dtype = getattr(value.values if asked else value, "dtype", None)
        declared = variables.declared.get(column or "") or tuple(getattr(dtype, "categories", ()))
        if not (asked or declared):
            if numeric:
                return None
            if holds_dates(array):
                raise ValueError(f"turn the dates in {column or name!r} into numbers first")
            warn_if_numbers_as_text(array[:, 0], f"the column {label}")
        return levels_of(array[:, 0], declared)

    def described(self) -> dict[str, object]:
        left = "+".join(f"`{name}` " for name in self.features)
        parse_formula(text := left + self.text, "saved")
        learned = {"formula": text, "levels": self.levels, "scalings": self.scalings}
        kinds = {"kinds": self.kinds} if self.kinds else {}
        return {"names": self.names, "columns": self.required, **learned, **kinds}

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> "Formula":
        """Read what `described` gave, if it keeps to the allow-list and the limits."""
        text, levels, scalings = saved["formula"], saved["levels"], saved["scalings"]
        if not isinstance(text, str):
            raise ValueError("a formula must be text")
        parsed, plain = parse_formula(text, "loaded"), Terms.restored(saved)
        if levels is None:
            return cls.parsed(text)
        kinds = saved.get("kinds", {})
        if not all(isinstance(member, dict) for member in (levels, scalings, kinds)):
            raise ValueError("a formula's levels, scalings and kinds must be dicts")
        if not all(
            type(found) is tuple and len({*found}) == len(found) for found in levels.values()
        ):
            raise ValueError("each factor's levels must be a list of different values")
        _check_scalings(scalings)
        names = [
            n for n in _names(parsed.factors.values()) if n not in _PROVIDED or n in plain.columns
        ]
        columns = tuple(dict.fromkeys(name.strip("`") for name in names))
        return cls(plain.names, columns, parsed.right_side, levels, scalings, kinds=kinds)

    def __hash__(self) -> int:
        return hash(self.text)


_DEPENDENT = (
    "in the formula for the {1}, a row's value of {0} depends on the other rows, so it changes "
    "with the rows that are passed along. Use center, scale or lags, which the model remembers, or "
    "add the values to the data frame as a column"
)


def _codes(
    factor: Factor, array: np.ndarray, levels: tuple[Hashable, ...], rows: np.ndarray, role: str
) -> np.ndarray:
    """Code a factor's values (n, 1), which are those of some `rows`, refusing a new level."""
    if array.shape[1] > 1:
        raise ValueError(f"{factor.name} takes one column")
    codes = codes_of(array[:, 0], levels)
    if (codes < 0).any():
        place = int((codes < 0).argmax())
        row, value = int(rows[place]), array[place].tolist()[0]
        column = column_of(factor) or factor.name
        fault = f"the column {column!r} of the {role} has the level {value!r}"
        known = f"the model knows only {list(levels[:20])}" + " and others" * (len(levels) > 20)
        raise DataError(
            f"{fault} in row {row}, but {known}", f"{fault}, but {known}", row, in_terms=True
        )
    return codes


def _unordered(text: str) -> set[frozenset[str]]:
    return set(map(frozenset, parse_formula(text).terms))


def _names(factors: Iterable[Factor]) -> list[str]:
    return list(dict.fromkeys(name for factor in factors for name in names_in(factor.tree)))


def _called(factor: Factor) -> Iterable[str]:
    """Name what the caller's own code calls, such as `f` in f(x) and `pd` in pd.cut(x, 3)."""
    for node in () if factor.listed else ast.walk(factor.tree):
        root = node.func if isinstance(node, ast.Call) else None
        while isinstance(root, ast.Attribute):
            root = root.value
        if isinstance(root, ast.Name) and root.id not in {*_PROVIDED, *FUNCTIONS}:
            yield root.id


def _callers_scope() -> dict[str, object]:
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "hmmvt":
        frame = frame.f_back
    return {**frame.f_globals, **frame.f_locals}


def _check_scalings(learned: object, depth: int = 0) -> None:
    """Refuse what no transform would have learned: anything but a few numbers under names."""
    if isinstance(learned, dict) and depth < 4:
        for item in learned.values():
            _check_scalings(item, depth + 1)
    elif learned is not None:
        array, most = np.asarray(learned), MOST_KNOTS + 2 * (HIGHEST_DEGREE + 1)
        if depth < 2 or array.dtype.kind not in "biuf" or max(array.shape, default=0) > most:
            raise ValueError("a formula's scalings must be short arrays of numbers")
