"""Working out each factor of a formula from the columns of some data."""

import ast
import datetime as dt
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from functools import partial, reduce
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hmmvt.data.formulas.expressions import CONSTANTS, CONTRASTS, CURVES, ELEMENTARY, evaluate
from hmmvt.data.formulas.syntax import Factor
from hmmvt.runtime.extras import require

if TYPE_CHECKING:
    import pandas as pd

_PROBED_ROWS = 6


class Categories(NamedTuple):
    """A factor that is coded by its levels: the arguments of `C`."""

    values: np.ndarray
    contrasts: object = None
    levels: Sequence[Hashable] | None = None
    spans_intercept: bool = True


def _categories(data: np.ndarray, contrasts: object = None, **options: Any) -> Categories:
    return Categories(data, contrasts, **options)


def column_of(factor: Factor) -> str | None:
    """Name the column that a factor is, as it stands or within `C`, `I` or `Q`; or give None."""
    node = factor.tree
    while isinstance(node, ast.Call) and ast.unparse(node.func) in ("C", "I", "Q") and node.args:
        node = node.args[0]
    if isinstance(node, ast.Constant) and isinstance(node.value, str):
        return node.value
    return node.id.strip("`") if isinstance(node, ast.Name) else None


@dataclass
class Evaluator:
    """Evaluates factors. Transforms keep what they learn in `scalings`.

    `columns` are pandas series with no gaps, and `functions` are the caller's.
    """

    columns: Mapping[str, "pd.Series"]
    scalings: dict[str, object]
    functions: Mapping[str, object]
    used: list[str] = field(default_factory=list)  # the keys of `scalings` that were asked for

    def __call__(self, factor: Factor) -> Any:
        """Give a factor's `Categories`, or its numbers in a form that formulaic takes."""
        # Powers of small integers would overflow, but levels keep their type for their names.
        widest = np.int64 if "C(" in factor.name else np.float64

        def look_up(name: str) -> object:
            if (column := self.columns.get(name.strip("`"))) is None:
                return CONSTANTS[name] if name in CONSTANTS else _listed(name)
            kind = column.dtype.kind
            return column.astype(np.float64 if kind == "f" else widest) if kind in "iuf" else column

        def transform(
            call: ast.Call, arguments: list[object], options: dict[str, object]
        ) -> object:
            name = ast.unparse(call.func)
            if name == "Q":
                return look_up(f"`{arguments[0]}`")
            if name in CURVES and as_array(arguments[0]).shape[1] > 1:
                raise TypeError(f"{name} takes one column")
            return self._bound(_listed(name), call)(*arguments, **options)

        if factor.listed:
            value = evaluate(factor.tree, look_up, transform)
        else:
            value = self._run(factor.tree, look_up)
        if not _sums_to_one(factor.tree):
            return value
        # The basis's first column is then left out wherever the model holds it already.
        return _formulaic().FactorValues(value, spans_intercept=True, drop_field=next(iter(value)))

    def _bound(self, function: Callable[..., object], call: ast.Call) -> Callable[..., object]:
        """Give a transform that learns from the data the place where it keeps that."""
        if not getattr(function, "__is_stateful_transform__", False):
            return function
        self.used.append(key := ast.unparse(_with_identifiers(call, self._identifiers())))
        return partial(function, _state=self.scalings.setdefault(key, {}))

    def _identifiers(self) -> dict[str, str]:
        """Spell each column's name in backticks as an identifier that no other column has."""
        found: dict[str, str] = {}
        for name in self.columns:
            identifier = re.sub(r"^(?=\d)|\W", "_", name)
            while identifier != name and identifier in (*self.columns, *found.values()):
                identifier += "_"
            found[f"`{name}`"] = identifier
        return found

    def _run(self, tree: ast.expr, look_up: Callable[[str], object]) -> object:
        """Run a factor that is the caller's own Python. No formula from a file has one."""
        identifiers = self._identifiers()
        scope = {**_formulaic().transforms.TRANSFORMS, **ELEMENTARY, "pi": np.pi, **self.functions}
        scope |= {"C": _categories, "Q": lambda name: look_up(f"`{name}`")}
        tree = _with_identifiers(tree, identifiers)
        called: dict[str, object] = {}
        for call in [node for node in ast.walk(tree) if isinstance(node, ast.Call)]:
            if isinstance(call.func, ast.Name) and call.func.id in scope:
                called[alias := f"_function_{len(called)}"] = self._bound(scope[call.func.id], call)
                call.func.id = alias
        scope |= called | {new: look_up(name) for name, new in identifiers.items()}
        with np.errstate(all="ignore"):
            return eval(ast.unparse(tree), scope)

    def depends_on_other_rows(self, factor: Factor, whole: object) -> bool:
        """Evaluate a few rows again, each apart from the others, and compare with the `whole`."""
        expected = as_array(whole)
        rows = np.linspace(0, len(expected) - 1, _PROBED_ROWS).astype(int).tolist()
        if expected.dtype.kind in "biuf":
            rows += [int(expected[:, 0].argmin()), int(expected[:, 0].argmax())]
        for row in dict.fromkeys(rows):
            # Twice, since code that squeezes arrays may fail on a single row.
            part = {n: c.iloc[[row, row]].reset_index(drop=True) for n, c in self.columns.items()}
            try:
                found = as_array(Evaluator(part, deepcopy(self.scalings), self.functions)(factor))
            except Exception:  # such as quantile bins, which need many rows
                return True
            if found.shape != (2, expected.shape[1]) or not _agree(found, expected[row]):
                return True
        return False


def _formulaic() -> ModuleType:
    require("formulaic.transforms", "formula", "a formula")
    return require("formulaic", "formula", "a formula")


def _listed(name: str) -> Callable[..., object]:
    """Give formulaic's version of a listed transform or contrast."""
    if name == "C":
        return _categories
    if name.startswith("`") or ("." in name and name not in CONTRASTS):
        raise KeyError(name)
    root, *members = name.split(".")
    return reduce(getattr, members, _formulaic().transforms.TRANSFORMS[root])


def _with_identifiers(tree: ast.expr, identifiers: Mapping[str, str]) -> ast.expr:
    tree = deepcopy(tree)
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = identifiers.get(node.id, node.id)
    return tree


def _sums_to_one(tree: ast.expr) -> bool:
    """Tell a cubic regression spline with no constraint, whose columns add up to the intercept."""
    if not (isinstance(tree, ast.Call) and ast.unparse(tree.func) in ("cr", "cs", "cc")):
        return False
    options = {key.arg: ast.unparse(key.value) for key in tree.keywords}
    free = len(tree.args) < 6 and options.get("constraints", "None") == "None"
    return free and options.get("extrapolation") != "'zero'"


def as_array(value: object) -> np.ndarray:
    """Give the value of a factor as (n, columns)."""
    value = value.values if isinstance(value, Categories) else getattr(value, "__wrapped__", value)
    if isinstance(value, dict):
        return np.column_stack([as_array(column) for column in value.values()])
    array = np.asarray(value)
    return array.reshape(len(array), -1) if array.ndim else array.reshape(1, 1)


def holds_dates(values: np.ndarray) -> bool:
    """Tell whether an array (n, columns) holds dates or durations."""
    return values.dtype.kind in "mM" or isinstance(values.flat[0], dt.date | dt.timedelta)


def _agree(found: np.ndarray, expected: np.ndarray) -> bool:
    if found.dtype.kind in "biuf" and expected.dtype.kind in "biuf":
        return bool(np.allclose(found, expected, rtol=1e-9, atol=1e-12, equal_nan=True))
    return bool((found.astype(object) == expected.astype(object)).all())
