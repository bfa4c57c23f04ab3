"""The base of families of angles."""

from abc import abstractmethod
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.emissions.floors import variance_floor
from hmmvt.emissions.independent import Independent
from hmmvt.emissions.support import Support
from hmmvt.kernels.densities.transforms import on_circle
from hmmvt.parameters.domains import ANGLE
from hmmvt.parameters.parametric import cached

_RADIANS = Support(-4 * np.pi, 4 * np.pi)  # wide enough for any convention, but not for degrees


def wrapped(angles: np.ndarray) -> np.ndarray:
    """Bring angles to between -pi and pi."""
    return ANGLE.difference(angles, np.zeros(1))


def points(x: np.ndarray) -> np.ndarray:
    """Place the angles `x` (1, N) on the unit circle, as (2, N)."""
    result = np.empty((2, x.shape[1]))
    on_circle(x, result)
    return result


def angle_variance_floor(X: np.ndarray) -> np.ndarray:
    """Give each column of angles `X` (n, d) a floor (d,) for its variance."""
    return np.maximum(variance_floor(wrapped(X - np.fmin.reduce(X))), 1e-28)


class Circular(Independent):
    """Independent angles in radians, whose `cdf` counts from -pi and wraps round."""

    means: np.ndarray
    concentrations: np.ndarray
    support = Support(-np.pi, np.pi)
    _guessed_concentration = 1.0

    def __init__(self, means: ArrayLike, concentrations: ArrayLike) -> None:
        super().__init__(means=means, concentrations=concentrations)

    @classmethod
    def guess(cls, X: np.ndarray, n_states: int) -> Self:
        shape = (n_states, X.shape[1])
        family = cls(np.zeros(shape), np.full(shape, cls._guessed_concentration))
        family.encode(X)
        return family

    @abstractmethod
    def resultants(self) -> np.ndarray:
        """Give the expectation of exp(i x) for each state and feature, (K, d)."""

    @cached
    def _centres(self) -> np.ndarray:
        """The means as points on the circle, (d, K, 2)."""
        return np.stack([np.cos(self.means.T), np.sin(self.means.T)], axis=2).copy()

    def _direction(
        self, sine: np.ndarray, versine: np.ndarray, held: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Turn averages of sin(x - mean) and 1 - cos(x - mean) into a resultant.

        Give its direction, its length along that direction, and 1 - length without cancellation.
        """
        sine = np.where(held, 0.0, sine)
        length = np.where(held, np.maximum(1 - versine, 0), np.hypot(sine, 1 - versine))
        rest = np.where(held, versine, (versine * (2 - versine) - sine**2) / (1 + length))
        means = wrapped(self.means + np.arctan2(sine, 1 - versine))
        return means, np.maximum(length, 1e-9), np.maximum(rest, 1e-14 * versine + 1e-40)

    def encode(self, X: np.ndarray) -> np.ndarray:
        reason = "is more than two turns from 0; give angles in radians (numpy.radians)"
        return _RADIANS.checked(Support().checked(X), reason)
