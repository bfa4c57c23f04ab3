"""The exact limit for chains of two states."""

from hmmvt.corrections.two_state.correction import TwoStateCorrection

__all__ = ["TwoStateCorrection"]
