"""A family's expected log-density, in the form that a pass takes."""

from typing import Any

import numpy as np

from hmmvt.emissions.base import Emission
from hmmvt.emissions.nested import StandIn
from hmmvt.estimation.variational.base import Typical


class Expected(StandIn):
    """An `emission` at typical values, and the linear `terms` for each part's columns."""

    def __init__(self, emission: Emission, terms: list[tuple[list[int], Typical]]) -> None:
        self.emission, self.terms = emission, terms
        self.offsets: Any = sum(np.add.reduce(own.offsets, 1, keepdims=True) for _, own in terms)

    def log_density(self, X: np.ndarray) -> np.ndarray:
        """Compute it for steps (n, d) that may lack some features, as (n, K)."""
        result = self.emission.log_density(X)
        for columns, (_, offsets, slopes) in self.terms:
            seen = ~np.isnan(X[:, columns])
            result += (seen if offsets.shape[1] > 1 else seen.any(axis=1)[:, None]) @ offsets.T
            if slopes is not None:
                result += np.nansum(X[:, columns], axis=1)[:, None] * slopes.T
        return result

    def block_log_density(self, columns: np.ndarray, out: np.ndarray) -> None:
        self.emission.block_log_density(columns, out)
        out += self.offsets
        for own, (_, _, slopes) in self.terms:
            if slopes is not None:
                out += slopes * columns[own].sum(axis=0)
