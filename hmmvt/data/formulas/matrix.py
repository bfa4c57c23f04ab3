"""From a formula's factors to its design matrix. formulaic codes the levels and crosses terms.

It is handed finished values under their names, and never a formula to parse or evaluate.
"""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from hmmvt.data.formulas.expressions import MOST_COLUMNS, LimitError
from hmmvt.data.formulas.factors import Categories, as_array
from hmmvt.data.formulas.syntax import Parsed
from hmmvt.runtime.extras import require


class Matrix(NamedTuple):
    """The values (n, p) after the intercept, with the name and the factors of each column."""

    values: np.ndarray
    names: tuple[str, ...]
    factors: list[tuple[str, ...]]


def levels_of(values: np.ndarray, declared: Sequence[Hashable] = ()) -> tuple[Hashable, ...]:
    """List the `declared` levels, and then any others among `values` (n,), sorted."""
    pandas = require("pandas", "formula", "a formula")
    found = pandas.Categorical(values).categories.tolist()
    return tuple(dict.fromkeys([*declared, *found]))


def codes_of(values: np.ndarray, levels: Sequence[Hashable]) -> np.ndarray:
    """Give each value's place among `levels`, or -1. True, 1 and 1.0 are one level."""
    pandas = require("pandas", "formula", "a formula")
    places = {level: code for code, level in enumerate(levels)}
    inverse, distinct = pandas.factorize(values)
    distinct = pandas.Index(distinct, tupleize_cols=False).tolist()
    return np.array([*(places.get(value, -1) for value in distinct), -1])[inverse]


def design_matrix(parsed: Parsed, values: dict[str, object], n_rows: int) -> Matrix:
    """Cross the factors' `values`, which are numbers, or `Categories` that hold their codes."""
    formulaic = require("formulaic", "formula", "a formula")
    pandas = require("pandas", "formula", "a formula")
    from formulaic.parser.types import Factor, Term
    from formulaic.transforms import C

    widths, context = {}, dict(values)
    for name, value in values.items():
        widths[name] = as_array(value).shape[1]
        if isinstance(value, Categories):
            levels = list(value.levels or ())
            widths[name] = max(len(levels), 2)
            coded = pandas.Categorical.from_codes(value.values, levels)
            context[name] = C(
                coded, value.contrasts, levels=levels, spans_intercept=value.spans_intercept
            )
    sizes = (math.prod(widths.get(name, 1) for name in term) for term in parsed.terms)
    if sum(sizes) > MOST_COLUMNS:
        raise LimitError(f"its levels and curves make more than {MOST_COLUMNS:,} columns")

    def factor(name: str) -> Factor:
        return Factor(name, eval_method="lookup" if name in values else "literal")

    terms = [Term([Factor("1", eval_method="literal")])]
    terms += [Term(map(factor, term)) for term in parsed.terms]
    recipe = formulaic.ModelSpec(formulaic.SimpleFormula(terms), na_action="ignore", output="numpy")
    with np.errstate(all="ignore"):
        matrix = recipe.get_model_matrix(pandas.DataFrame(index=range(n_rows)), context=context)
    structure = matrix.model_spec.structure[1:]
    factors = [tuple(f.expr for f in part.term.factors) for part in structure for _ in part.columns]
    names = tuple(matrix.model_spec.column_names[1:])
    return Matrix(np.array(np.asarray(matrix)[:, 1:], np.float64), names, factors)
