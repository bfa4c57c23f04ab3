"""Corrections: the limit of Viterbi training, from the model alone."""

from hmmvt.corrections.base import Correction, Limit, Setting
from hmmvt.corrections.monte_carlo import MonteCarloCorrection

__all__ = ["Correction", "Limit", "MonteCarloCorrection", "Setting"]
