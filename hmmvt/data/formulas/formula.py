"""Terms given by a formula. What it learns from the data is kept as plain values."""

import ast
import re
import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np

from hmmvt.data.formulas.syntax import parse_formula
from hmmvt.data.frames import Column, Frame
from hmmvt.data.terms import Terms
from hmmvt.errors import DataError
from hmmvt.runtime.extras import require

_ELEMENTARY = "sin cos tan tanh exp expm1 log log1p log2 log10 sqrt abs sign minimum maximum"
_CONTRASTS = "contr.treatment contr.sum contr.helmert contr.diff contr.poly Treatment Sum Helmert"
_TRANSFORMS = "C I Q bs cr cc cs poly center scale standardize"
_OWN = {name: getattr(np, name) for name in _ELEMENTARY.split()} | {"pi": np.pi}
_CALLS = {*f"{_ELEMENTARY} {_CONTRASTS} {_TRANSFORMS}".split()}
_CALLS |= {f"np.{name}" for name in _ELEMENTARY.split()}
_NO_COLUMNS = "np", "contr", "pi", "Treatment", "Sum", "Helmert"
_QUOTED_NAME = re.compile(r"`([^`'\"\\]*)`")


def _formulaic() -> Any:
    return require("formulaic", "formula", "a formula")


@dataclass(frozen=True)
class Formula(Terms):
    """Terms that formulaic makes. It has no `names` until it has read some data.

    Attributes
    ----------
    text : str
    levels : dict, or None until it has read some data
        Each categorical factor's categories.
    scalings : dict
        What each transform learned, such as a spline's knots.
    """

    text: str = ""
    levels: dict[str, tuple[Any, ...]] | None = None
    scalings: dict[str, Any] = field(default_factory=dict, compare=False)
    _functions: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)

    @classmethod
    def parsed(cls, text: str) -> "Formula":
        """Check the syntax, and look up any functions of the caller's that it names."""
        columns = _columns_in(_factors(text))
        _refuse_idle_power(text)
        called = set(re.findall(r"([A-Za-z_]\w*)[\w.]*\(", text)) - _CALLS - {"np", "contr"}
        scope = _callers_scope() if called else {}
        functions = {name: scope[name] for name in called if name in scope}
        return cls((), tuple(n for n in columns if n not in functions), text, _functions=functions)

    @property
    def in_frame(self) -> bool:
        return True

    def variables(self, frames: Sequence[Frame], role: str) -> Any:
        """Gather the `columns` of some frames into one of pandas."""
        pandas = require("pandas", "formula", "a formula")
        coded = _columns_in(own for own in _factors(self.text) if "C(" in own.expr)
        parts = [
            pandas.DataFrame(
                {c.name: _series(c, c.name in coded, pandas) for c in self.found_in(frame, role)},
                index=range(len(frame)),
            )
            for frame in frames
        ]
        return pandas.concat(parts, ignore_index=True)

    def read(self, frames: Sequence[Frame], role: str) -> tuple[Terms, np.ndarray]:
        formulaic, table = _formulaic(), self.variables(frames, role)
        for name in table:
            if (missing := table[name].isna().to_numpy()).any():
                row = int(missing.argmax())
                fault = f"the column {name!r} of the {role} is missing"
                raise DataError(f"{fault} in row {row}", fault, row, in_terms=True)
        kind = formulaic.parser.types.Factor.Kind.CATEGORICAL
        known = {n: (kind, {"categories": list(own)}) for n, own in (self.levels or {}).items()}
        recipe = formulaic.ModelSpec(
            formulaic.Formula(self.text),
            na_action="ignore",
            output="numpy",
            transform_state=dict(self.scalings),
            encoder_state=known,
        )
        new_level = formulaic.errors.DataMismatchWarning
        refusing: Any = nullcontext()
        if not self._refuse_new_levels(table, role):
            refusing = warnings.catch_warnings(action="error", category=new_level)
        try:
            with np.errstate(all="ignore"), refusing:
                matrix = recipe.get_model_matrix(table, context=_OWN | self._functions)
        except new_level:
            raise DataError(f"the {role} have a level that is not among {self.levels}") from None
        except (formulaic.errors.FormulaicError, TypeError) as error:
            dated = [name for name in table if table[name].dtype.kind in "mM"]
            hint = f"; turn the dates in {dated[0]!r} into numbers first" if dated else ""
            raise ValueError(f"the formula for the {role} cannot be used: {error}{hint}") from None
        learned = matrix.model_spec
        names, values = learned.column_names[1:], np.array(np.asarray(matrix)[:, 1:], np.float64)
        if self.levels is not None:
            if names != self.names:
                raise ValueError(f"the {role} should be {self.names}, but these data give {names}")
            return self, values
        states = learned.encoder_state.items()
        levels = {name: tuple(own["categories"]) for name, (of, own) in states if of == kind}
        scalings = dict(learned.transform_state)
        return replace(self, names=names, levels=levels, scalings=scalings), values

    def _refuse_new_levels(self, table: Any, role: str) -> bool:
        """Catch what formulaic would take for the first level; tell if every factor is a column."""
        checked = True
        for factor, levels in (self.levels or {}).items():
            inner = factor
            if factor.startswith("C(") and factor not in table:
                depth = np.cumsum([(c in "([") - (c in ")]") for c in factor])
                ends = (i for i, c in enumerate(factor) if c == "," and depth[i] == 1)
                inner = factor[2 : next(ends, -1)]
            if (name := inner.strip("`")) not in table:
                checked = False
                continue
            if (new := ~table[name].isin(levels).to_numpy()).any():
                row = int(new.argmax())
                fault = (
                    f"the column {name!r} of the {role} has the level {table[name].tolist()[row]!r}"
                )
                known = f"the model knows only {list(levels)}"
                message, cause = f"{fault} in row {row}, but {known}", f"{fault}, but {known}"
                raise DataError(message, cause, row, in_terms=True)
        return checked

    def described(self) -> dict[str, Any]:
        parse_formula(self.text, "saved")
        own = {"formula": self.text, "levels": self.levels, "scalings": self.scalings}
        return super().described() | own

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> "Formula":
        """Read what `described` gave. Nothing is evaluated unless it is a listed transform."""
        parse_formula(text := saved["formula"], "loaded")
        # Every bare name must come from the data, or Python would look for it among its builtins.
        columns = _columns_in(_factors(text))
        return cls(saved["names"], columns, text, saved["levels"], saved["scalings"])

    def __hash__(self) -> int:
        return hash(self.text)


def _series(column: Column, coded: bool, pandas: Any) -> Any:
    """Widen numbers, whose powers would overflow; whole ones stay so if `coded` as levels."""
    if column.categories:
        return pandas.Categorical(column.items(), column.categories)
    if (values := column.values()).dtype.kind not in "iuf":
        return values
    return values.astype(np.int64 if coded and values.dtype.kind != "f" else np.float64, copy=False)


def _refuse_idle_power(text: str) -> None:
    """Catch x**2, which to formulaic is x's interaction with itself, and so just x."""
    from formulaic.parser.algos import tokenize

    tokens = list(tokenize(text))
    for base, sign, power in zip(tokens, tokens[1:], tokens[2:], strict=False):
        if sign.token in ("^", "**") and base.token != ")":
            raise ValueError(
                f"in a formula, {sign} crosses terms and does not raise them to a power; write "
                f"I({base} ** {power}) in {text!r}"
            )


@lru_cache(maxsize=64)  # a stream asks for each of its frames
def _factors(text: str) -> list[Any]:
    formulaic = _formulaic()
    try:
        formula = formulaic.Formula(text)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise ValueError(f"the formula {text!r} cannot be read: {error}") from None
    if not isinstance(formula, formulaic.SimpleFormula):
        raise ValueError(f"a formula has one side, as in '~ x + C(group)', but this is {text!r}")
    if not len(formula) or str(formula[0]) != "1":
        raise ValueError(f"every model has an intercept, so the formula {text!r} must keep it")
    return [factor for term in formula for factor in term.factors]


def _tree(expression: str) -> tuple[ast.Expression, dict[str, str]]:
    """Parse a factor, with a placeholder for each name in backticks."""
    aliases: dict[str, str] = {}

    def placeholder(match: re.Match[str]) -> str:
        aliases[alias := f"_quoted_{len(aliases)}"] = match[1]
        return alias

    return ast.parse(_QUOTED_NAME.sub(placeholder, expression).strip(), mode="eval"), aliases


def _columns_in(factors: Iterable[Any]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for factor in factors for name in _variables(factor)))


def _variables(factor: Any) -> list[str]:
    if factor.eval_method.value != "python":
        return [factor.expr] * (factor.eval_method.value == "lookup")
    tree, aliases = _tree(factor.expr)
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    names = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    found = [aliases.get(n.id, n.id) for n in names if all(n is not c.func for c in calls)]
    found += [ast.literal_eval(c.args[0]) for c in calls if ast.unparse(c.func) == "Q"]
    return [name for name in found if name not in _NO_COLUMNS]


def _callers_scope() -> dict[str, Any]:
    frame: Any = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "hmmvt":
        frame = frame.f_back
    return {**frame.f_globals, **frame.f_locals}
