"""Corrections: the limit of Viterbi training, from the model alone."""

from hmmvt.corrections.base import Correction, Limit, Setting
from hmmvt.corrections.chain_only import ChainCorrection
from hmmvt.corrections.exact import ExactCorrection
from hmmvt.corrections.monte_carlo import MonteCarloCorrection
from hmmvt.corrections.two_state import TwoStateCorrection
from hmmvt.corrections.voronoi import (
    MainFaceCorrection,
    OuterCellsCorrection,
    OwnComponentCorrection,
)

__all__ = [
    "ChainCorrection",
    "Correction",
    "ExactCorrection",
    "Limit",
    "MainFaceCorrection",
    "MonteCarloCorrection",
    "OuterCellsCorrection",
    "OwnComponentCorrection",
    "Setting",
    "TwoStateCorrection",
]
