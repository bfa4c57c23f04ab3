"""Emission families, and what is needed to write one."""

from hmmvt.domains import ANGLE, COVARIANCE, NON_NEGATIVE, POSITIVE, PROBABILITY, REAL, SIMPLEX
from hmmvt.emissions.base import Emission
from hmmvt.emissions.categorical import Categorical
from hmmvt.emissions.gaussian import Gaussian
from hmmvt.emissions.poisson import Poisson
from hmmvt.emissions.support import Support

__all__ = [
    "ANGLE",
    "COVARIANCE",
    "NON_NEGATIVE",
    "POSITIVE",
    "PROBABILITY",
    "REAL",
    "SIMPLEX",
    "Categorical",
    "Emission",
    "Gaussian",
    "Poisson",
    "Support",
]
