"""Corrections: the limit of Viterbi training, from the model alone."""

from hmmvt.corrections.base import Correction, Limit, Setting
from hmmvt.corrections.chain_only import ChainCorrection
from hmmvt.corrections.mixture.exact import ExactCorrection
from hmmvt.corrections.mixture.voronoi import (
    MainFaceCorrection,
    OuterCellsCorrection,
    OwnComponentCorrection,
)
from hmmvt.corrections.population.correction import PopulationCorrection
from hmmvt.corrections.simulated.monte_carlo import MonteCarloCorrection
from hmmvt.corrections.two_state.correction import TwoStateCorrection

__all__ = [
    "ChainCorrection",
    "Correction",
    "ExactCorrection",
    "Limit",
    "MainFaceCorrection",
    "MonteCarloCorrection",
    "OuterCellsCorrection",
    "OwnComponentCorrection",
    "PopulationCorrection",
    "Setting",
    "TwoStateCorrection",
]
