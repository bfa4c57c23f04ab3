"""Choosing the most exact correction that applies."""

from typing import Any

from hmmvt.corrections.base import Correction
from hmmvt.corrections.monte_carlo import MonteCarloCorrection
from hmmvt.model import HMM


def default_correction(model: HMM, lengths: Any = None, complete: bool = True) -> Correction:
    """Choose for `model`. Data are `complete` if they have no gaps and no known states."""
    return MonteCarloCorrection()
