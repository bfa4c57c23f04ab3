"""Studying models and trainers."""

from hmmvt.analysis.study import Study, run_study
from hmmvt.table import Table

__all__ = ["Study", "Table", "run_study"]
