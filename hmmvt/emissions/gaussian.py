"""Gaussian emissions, with four kinds of covariance."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.emissions.base import Arrays, Emission
from hmmvt.emissions.covariance import DiagonalForm, FullForm
from hmmvt.emissions.floors import variance_floor
from hmmvt.parameters.domains import COVARIANCE, POSITIVE, REAL, frozen
from hmmvt.parameters.parametric import cached
from hmmvt.runtime.arguments import check_choice

_SHAPES = {"diag": "(K, d)", "spherical": "(K,)", "full": "(K, d, d)", "tied": "(d, d)"}


class Gaussian(Emission):
    """A normal distribution in each state.

    Parameters
    ----------
    means : array_like of shape (K, d)
        A flat list means d = 1.
    covars : array_like
        Variances, not standard deviations: (K, d) for "diag", (K,) for "spherical", (K, d, d) for
        "full" and (d, d) for "tied".
    covariance_type : {"diag", "spherical", "full", "tied"}

    Examples
    --------
    >>> Gaussian([0.0, 3.0], [1.0, 0.25]).means.shape
    (2, 1)
    """

    means: np.ndarray
    covars: np.ndarray
    marginalises = True
    _iteration_costs = 2.3, 0.27, 0.091

    def __init__(self, means: ArrayLike, covars: ArrayLike, covariance_type: str = "diag") -> None:
        check_choice("covariance_type", covariance_type, _SHAPES)
        self.covariance_type = covariance_type
        self.domains = {"means": REAL, "covars": COVARIANCE if self.correlated else POSITIVE}
        self.shared = frozenset({"covars"} if covariance_type == "tied" else ())
        super().__init__(means=means, covars=covars)

    def _shaped(self, name: str, array: np.ndarray) -> np.ndarray:
        if name == "means":
            if array.ndim > 2:
                raise ValueError(f"means must have shape (K, d), not {array.shape}")
            return super()._shaped(name, array)
        K, d = self.means.shape
        shapes = {"diag": (K, d), "spherical": (K,), "full": (K, d, d), "tied": (d, d)}
        shape = shapes[self.covariance_type]
        flat = d == 1 and array.size == np.prod(shape) == max(array.shape, default=1)
        if array.shape != shape and not flat:
            raise ValueError(
                f"means has shape {self.means.shape}, so {self.covariance_type!r} covars must have "
                f"shape {_SHAPES[self.covariance_type]} = {shape}, but has shape {array.shape}"
            )
        return array.reshape(shape)

    @property
    def settings(self) -> dict[str, str]:
        return {"covariance_type": self.covariance_type}

    @property
    def n_features(self) -> int:
        return self.means.shape[1]

    @property
    def correlated(self) -> bool:
        """Whether `covars` holds whole matrices."""
        return self.covariance_type in ("full", "tied")

    @cached
    def variances(self) -> np.ndarray:
        """Each feature's variance in each state, (K, d), whatever the covariance type."""
        if self.covariance_type == "diag":
            return self.covars
        variances = self.covars.diagonal(0, -2, -1) if self.correlated else self.covars[:, None]
        return frozen(np.full(self.means.shape, variances))

    @cached
    def covariances(self) -> np.ndarray:
        """Each state's covariance matrix, (K, d, d), whatever the covariance type."""
        if self.covariance_type == "full":
            return self.covars
        K, d = self.means.shape
        matrices = self.covars if self.correlated else self.variances[:, None] * np.eye(d)
        return frozen(np.full((K, d, d), matrices))

    @cached
    def _form(self) -> DiagonalForm | FullForm:
        if self.correlated:
            return FullForm(self.means, self.covariances)
        return DiagonalForm(self.means, self.variances)

    def log_density(self, X: np.ndarray) -> np.ndarray:
        return self._form.log_density(X)

    def block_log_density(self, columns: np.ndarray, out: np.ndarray) -> None:
        self._form.block_log_density(columns, out)

    def statistics(self, X: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        """Sum powers of the distances from the current means: "count", "first" and "second"."""
        return self._form.statistics(X, weights)

    def block_statistics(self, columns: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        return self._form.block_statistics(columns, weights)

    def update(self, statistics: Arrays, held: Arrays) -> dict[str, np.ndarray]:
        shift, scatter = self._form.shift_and_scatter(statistics, held["means"])
        count = statistics["count"]
        if "extra_degrees" in statistics:  # a prior may weigh more on these than on the means
            count = count + statistics["extra_degrees"]
        if self.covariance_type == "spherical":
            covars = scatter.sum(axis=1) / count.sum(axis=1)
        elif self.covariance_type == "tied":
            covars = scatter.sum(axis=0) / count.sum()
        else:
            covars = scatter / (count[..., None] if self.covariance_type == "full" else count)
        return {"means": self.means + shift, "covars": covars}

    def gradient(self, statistics: Arrays) -> dict[str, np.ndarray]:
        first, second = statistics["first"], statistics["second"]
        count = statistics["count"] + statistics.get("extra_degrees", 0.0)
        if self.correlated:
            # Inverted as correlations, so that the features' units do not matter.
            deviations = np.sqrt(self.variances)
            units = deviations[:, :, None] * deviations[:, None, :]
            inverse = np.linalg.inv(self.covariances / units)
            means = np.einsum("kij,kj->ki", inverse, first / deviations) / deviations
            covars = (inverse @ (second / units) @ inverse - count[..., None] * inverse) / units / 2
        else:
            means = first / self.variances
            covars = (second / self.variances - count) / self.variances / 2
        summed = {"spherical": (1,), "tied": (0,)}.get(self.covariance_type, ())
        return {"means": means, "covars": covars.sum(axis=summed)}

    def sample(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self._form.draws(rng.standard_normal((len(states), self.n_features)), states)

    @classmethod
    def guess(cls, X: np.ndarray, n_states: int, covariance_type: str = "diag") -> Self:
        X = cls.support.checked(X)
        means = np.tile(np.nanmean(X, axis=0, dtype=np.float64), (n_states, 1))
        spread = np.maximum(np.nanvar(X, axis=0, dtype=np.float64), variance_floor(X))
        covars = {
            "spherical": np.full(n_states, spread.mean()),
            "full": np.tile(np.diag(spread), (n_states, 1, 1)),
            "tied": np.diag(spread),
        }
        diagonal = np.tile(spread, (n_states, 1))
        return cls(means, covars.get(covariance_type, diagonal), covariance_type)

    def floors(self, X: np.ndarray) -> dict[str, np.ndarray]:
        floor = variance_floor(X)
        if self.covariance_type == "spherical":
            # A constant column's floor says nothing about the scale of the others.
            varying = np.fmax.reduce(X) > np.fmin.reduce(X)
            floor = floor[varying].mean() if varying.any() else floor.mean()
        return {"covars": floor}

    def iteration_cost(self, n_steps: int) -> float:
        return 1.0 if self.covariance_type == "diag" else super().iteration_cost(n_steps)

    def simulation_cost(self) -> int:
        d = self.n_features
        return d * (d + 1) // 2 if self.correlated else d

    def scales(self) -> dict[str, np.ndarray]:
        covars = COVARIANCE.scale(self.covars) if self.correlated else self.covars
        return {"means": np.sqrt(self.variances), "covars": 2**0.5 * covars}

    def expectations(self) -> np.ndarray:
        return self.means

    def cdf(self, X: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        return ndtr((X[:, None, :] - self.means) / np.sqrt(self.variances))
