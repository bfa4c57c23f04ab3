"""Formulas such as ``y ~ x + C(group)``: their syntax, and making their terms from data."""

from hmmvt.data.formulas.formula import Formula

__all__ = ["Formula"]
