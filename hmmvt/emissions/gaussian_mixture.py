"""A mixture of Gaussians in each state."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.emissions.base import Arrays, Emission
from hmmvt.emissions.gaussian import Gaussian
from hmmvt.kernels.densities.gaussian import combine, share_out
from hmmvt.parameters.domains import COVARIANCE, POSITIVE, REAL, SIMPLEX
from hmmvt.parameters.parametric import cached
from hmmvt.runtime.arguments import check_choice

_SHAPES = {"diag": "KMd", "spherical": "KM", "full": "KMdd", "tied": "Kdd"}
_NO_WEIGHT = 1e-14  # of its state's: a component with less keeps its mean and covariance


class GaussianMixture(Emission):
    """A mixture of M normal distributions in each state.

    Parameters
    ----------
    means : array_like of shape (K, M, d)
        (K, M) means d = 1.
    covars : array_like
        Variances: (K, M, d) for "diag", (K, M) for "spherical", (K, M, d, d) for "full", and
        (K, d, d) for "tied", where the components of a state share one matrix.
    mixing : array_like of shape (K, M)
        The components' weights within each state.
    covariance_type : {"diag", "spherical", "full", "tied"}
    """

    means: np.ndarray
    covars: np.ndarray
    mixing: np.ndarray
    marginalises = True
    _iteration_costs = 5.5, 0.91, 0.18

    def __init__(
        self, means: ArrayLike, covars: ArrayLike, mixing: ArrayLike, covariance_type: str = "diag"
    ) -> None:
        check_choice("covariance_type", covariance_type, _SHAPES)
        self.covariance_type = covariance_type
        spread = COVARIANCE if covariance_type in ("full", "tied") else POSITIVE
        self.domains = {"means": REAL, "covars": spread, "mixing": SIMPLEX}
        super().__init__(means=means, covars=covars, mixing=mixing)

    def _shaped(self, name: str, array: np.ndarray) -> np.ndarray:
        if name == "means":
            if array.ndim not in (2, 3):
                raise ValueError(f"means must have shape (K, M, d), not {array.shape}")
            return np.atleast_3d(array)
        axes = "KM" if name == "mixing" else _SHAPES[self.covariance_type]
        shape = tuple(self.means.shape["KMd".index(axis)] for axis in axes)
        if (*array.shape, *[1] * (len(shape) - array.ndim)) != shape:
            raise ValueError(
                f"means has shape {self.means.shape}, so with {self.covariance_type!r} covariances "
                f"{name} must have shape ({', '.join(axes)}) = {shape}, but has shape {array.shape}"
            )
        return array.reshape(shape)

    @property
    def settings(self) -> dict[str, str]:
        return {"covariance_type": self.covariance_type}

    @property
    def n_features(self) -> int:
        return self.means.shape[2]

    @cached
    def components(self) -> Gaussian:
        """All the components, as a Gaussian family whose state k * M + m is state k's m-th."""
        means = self.means.reshape(-1, self.n_features)
        if self.covariance_type == "tied":
            return Gaussian(means, self.covars.repeat(self.mixing.shape[1], axis=0), "full")
        return Gaussian(means, self.covars.reshape(-1, *self.covars.shape[2:]), **self.settings)

    @cached
    def _log_mixing(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(self.mixing)

    def _joint(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give each component's weighted log-density (n, K, M), and each state's (n, K)."""
        joint = self.components.log_density(X).reshape(-1, *self.mixing.shape) + self._log_mixing
        return joint, np.logaddexp.reduce(joint, axis=2)

    def _parts(self, columns: np.ndarray) -> np.ndarray:
        parts = np.empty((self.mixing.size, columns.shape[1]))
        self.components.block_log_density(columns, parts)
        return parts

    def log_density(self, X: np.ndarray) -> np.ndarray:
        return self._joint(X)[1]

    def block_log_density(self, columns: np.ndarray, out: np.ndarray) -> None:
        combine(self._parts(columns), self._log_mixing, out)

    def _summed(self, X: np.ndarray, shares: np.ndarray) -> dict[str, np.ndarray]:
        shares = shares.reshape(len(X), self.mixing.size)
        return {**self.components.statistics(X, shares), "mixing": shares.sum(axis=0)}

    def statistics(self, X: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        """Sum the statistics of `components`, and each one's weight, "mixing" (K * M,)."""
        joint, total = self._joint(X)
        shares = np.exp(joint - np.where(total > -np.inf, total, 0.0)[..., None])
        return self._summed(X, shares * weights[..., None])

    def block_statistics(self, columns: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        shares = self._parts(columns)
        share_out(shares, self._log_mixing, weights)
        sums = self.components.block_statistics(columns, shares)
        return {**sums, "mixing": sums["count"][:, 0]}

    def starting_statistics(self, X: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        """Give each component a slice of its state's data, since equal components never part."""
        # Blurred weights would let other states' data swell every component until they merge.
        weights = weights**8
        M = self.mixing.shape[1]
        slices = np.array([_slices(X, column, M) for column in weights.T]).T
        return self._summed(X, (0.999 * np.eye(M) + 0.001 / M)[slices] * weights[..., None])

    def update(self, statistics: Arrays, held: Arrays) -> dict[str, np.ndarray]:
        (K, M), d = self.mixing.shape, self.n_features
        fitted = self.components.update(statistics, {"means": held["means"].reshape(-1, d)})
        counts = statistics["mixing"].reshape(K, M)
        mixing = counts / counts.sum(axis=1, keepdims=True)
        means, covars = (fitted[name].reshape(K, M, -1) for name in ("means", "covars"))
        unused = ~(mixing > _NO_WEIGHT)
        means[unused] = covars[unused] = np.nan
        if self.covariance_type == "tied":
            # Under a prior, these are not in proportion to the mixing weights.
            degrees = (statistics["count"] + statistics.get("extra_degrees", 0.0)).reshape(K, M, 1)
            shares = degrees / degrees.sum(axis=1, keepdims=True)
            covars = np.where(unused[..., None] | (degrees == 0), 0.0, covars * shares).sum(axis=1)
            covars[unused.all(axis=1)] = np.nan
        return {"means": means, "covars": covars.reshape(self.covars.shape), "mixing": mixing}

    def gradient(self, statistics: Arrays) -> dict[str, np.ndarray]:
        shape, flat = self.mixing.shape, self.components.gradient(statistics)
        covars = flat["covars"].reshape(*shape, *flat["covars"].shape[1:])
        return {
            "means": flat["means"].reshape(self.means.shape),
            "covars": covars.sum(axis=1) if self.covariance_type == "tied" else covars,
            "mixing": statistics["mixing"].reshape(shape)
            / np.where(self.mixing > 0, self.mixing, 1),
        }

    def sample(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        chosen, uniforms = np.asarray(states) * self.mixing.shape[1], rng.random(len(states))
        for bounds in self.mixing.cumsum(axis=1).T[:-1]:
            chosen += uniforms >= bounds.take(states)
        return self.components.sample(chosen, rng)

    @classmethod
    def guess(
        cls, X: np.ndarray, n_states: int, n_components: int = 2, covariance_type: str = "diag"
    ) -> Self:
        tied, shape = covariance_type == "tied", (n_states, n_components)
        flat = Gaussian.guess(X, n_states * n_components, "full" if tied else covariance_type)
        covars = flat.covars.reshape(*shape, *flat.covars.shape[1:])
        offsets = (np.arange(n_components)[:, None] + 0.5) / n_components - 0.5
        means = flat.means.reshape(*shape, -1) + offsets * np.sqrt(flat.variances[0])
        mixing = np.full(shape, 1 / n_components)
        return cls(means, covars[:, 0] if tied else covars, mixing, covariance_type)

    def floors(self, X: np.ndarray) -> dict[str, np.ndarray]:
        return self.components.floors(X)

    def scales(self) -> dict[str, np.ndarray]:
        # A component sees only its share of the state's observations.
        root = np.sqrt(np.maximum(self.mixing, 1e-12))[..., None]
        flat = {n: v.reshape(*root.shape[:2], -1) for n, v in self.components.scales().items()}
        covars = flat["covars"][:, 0] if self.covariance_type == "tied" else flat["covars"] / root
        return {
            "means": flat["means"] / root,
            "covars": covars.reshape(self.covars.shape),
            "mixing": np.sqrt(self.mixing),
        }

    def expectations(self) -> np.ndarray:
        return np.einsum("kmd,km->kd", self.means, self.mixing)

    def cdf(self, X: np.ndarray) -> np.ndarray:
        below = self.components.cdf(X).reshape(len(X), *self.means.shape)
        return np.einsum("nkmd,km->nkd", below, self.mixing)


def _slices(X: np.ndarray, weights: np.ndarray, n_slices: int) -> np.ndarray:
    """Cut the steps into slices of equal weight, along their widest standardised direction."""
    if not weights.any():
        return np.zeros(len(X), np.intp)
    seen, weights = ~np.isnan(X), weights / weights.sum()
    centre = np.nansum(weights[:, None] * X, axis=0) / np.maximum(weights @ seen, 1e-300)
    gaps = np.where(seen, X - centre, 0.0)
    spreads = np.sqrt(np.einsum("n,nd->d", weights, gaps * gaps))
    # Steps of no weight can lie any number of these spreads away.
    gaps /= np.maximum(spreads, 1e-100 * np.abs(gaps).max(axis=0, initial=0.0) + 1e-300)
    axis = np.linalg.eigh(np.einsum("ni,nj->ij", weights[:, None] * gaps, gaps))[1][:, -1]
    axis *= np.sign(axis[np.abs(axis).round(6).argmax()])
    # Tied steps stay together, so that the order of the steps does not matter.
    places = np.unique(np.einsum("nd,d->n", gaps, axis).round(9), return_inverse=True)[1]
    masses = np.bincount(places, weights)
    middles = masses.cumsum() - masses / 2
    return np.minimum((middles * n_slices + 1e-9).astype(np.intp), n_slices - 1)[places]
