"""The base of families whose features are independent, given the state."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.emissions.base import Emission
from hmmvt.emissions.counts import count_and_total
from hmmvt.kernels.simd.lanes import as_block
from hmmvt.parameters.parametric import Arrays


class Independent(Emission):
    """A family whose parameters are all (K, d), written for one feature at a time.

    Subclasses write `feature_log_density` and `feature_statistics`, which never see a gap. This
    class builds the plain and the block methods from them, and leaves out missing features.
    """

    marginalises = True

    def __init__(self, **parameters: object) -> None:
        super().__init__(**parameters)
        shapes = {name: value.shape for name, value in self.parameters.items()}
        if len(set(shapes.values())) > 1 or any(len(shape) != 2 for shape in shapes.values()):
            listed = " and ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
            raise ValueError(f"every parameter must have the same shape (K, d), but {listed}")

    @abstractmethod
    def feature_log_density(self, j: int, x: np.ndarray, out: np.ndarray) -> None:
        """Write the log-density of feature j's values `x` (1, N) into `out` (K, N).

        Both are C-contiguous float64 arrays, and N is a multiple of 8.
        """

    def feature_statistics(self, j: int, x: np.ndarray, weights: np.ndarray) -> Arrays:
        """Sum the statistics of feature j, each (K, ...). `update` gets them as (K, d, ...).

        The default gives the "count" and the "total" of its values.
        """
        return count_and_total(x, weights)

    @property
    def n_features(self) -> int:
        return getattr(self, next(iter(self.domains))).shape[1]

    def _filled(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Lay `X` out as a block (d, N), with stand-ins for gaps; also mark what was seen."""
        columns = as_block(X, np.nan)
        seen = ~np.isnan(columns)
        np.copyto(columns, self.filler[:, None], where=~seen)
        return columns, seen

    def log_density(self, X: np.ndarray) -> np.ndarray:
        columns, seen = self._filled(X)
        total, term = np.zeros((2, self.n_states, columns.shape[1]))
        for j in range(len(columns) if len(X) else 0):
            self.feature_log_density(j, columns[j : j + 1], term)
            np.add(total, term, total, where=seen[j])
        return total[:, : len(X)].T

    def block_log_density(self, columns: np.ndarray, out: np.ndarray) -> None:
        self.feature_log_density(0, columns[:1], out)
        term = np.empty(out.shape if len(columns) > 1 else 0)
        for j in range(1, len(columns)):
            self.feature_log_density(j, columns[j : j + 1], term)
            out += term

    def statistics(self, X: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        columns, seen = self._filled(X)
        padded, features = as_block(weights), enumerate(zip(columns, seen, strict=True))
        return _stacked([self.feature_statistics(j, x[None], padded * s) for j, (x, s) in features])

    def block_statistics(self, columns: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        return _stacked(
            [self.feature_statistics(j, x[None], weights) for j, x in enumerate(columns)]
        )


def _stacked(features: Sequence[Arrays]) -> dict[str, np.ndarray]:
    if len(features) == 1:
        return {name: value[:, None] for name, value in features[0].items()}
    return {name: np.array([f[name] for f in features]).swapaxes(0, 1) for name in features[0]}


def by_feature(*arrays: np.ndarray) -> np.ndarray:
    """Pack P arrays (K, d) into one table (P, K) for each feature, as kernels take them."""
    return np.array(arrays).transpose(2, 0, 1).copy()


def each_state(row: ArrayLike, n_states: int) -> np.ndarray:
    """Repeat a guess (d,) for every state."""
    return np.tile(row, (n_states, 1))
