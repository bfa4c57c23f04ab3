"""Laws for the means and covariances of Gaussians."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import digamma, gammainccinv, gammaln, ndtri, stdtrit

from hmmvt.emissions.floors import local_deviation, variance_floor
from hmmvt.emissions.gaussian import Gaussian
from hmmvt.estimation.variational.base import Law, Marginal, Typical
from hmmvt.estimation.variational.rates import gamma_divergence
from hmmvt.parameters.domains import COVARIANCE
from hmmvt.parameters.parametric import Arrays, cached

_WEAK = 0.01  # observations
_USUAL_REACH = 4.0  # standard deviations of all the data, beyond which a value lies far out


def _outer(left: np.ndarray, right: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Multiply rows (K, d) into whole matrices or only their diagonals, `like` second moments."""
    return left * right if like.ndim == 2 else left[:, :, None] * right[:, None, :]


def _moments(X: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the weighted means (K, d) and covariances (K, d, d) of steps that may have gaps."""
    seen = ~np.isnan(X)
    counts = np.maximum(weights.T @ seen, 1e-300)
    means = weights.T @ np.where(seen, X, 0.0) / counts
    gaps = [
        np.where(seen, X - mean, 0.0) / np.sqrt(n) for mean, n in zip(means, counts, strict=True)
    ]
    return means, np.array([(g.T * w) @ g for g, w in zip(gaps, weights.T, strict=True)])


@dataclass
class _Normal(Law[Gaussian]):
    """Given its covariance, a state's mean is Gaussian, as if `weights` steps had these `means`.

    The covariances are as if `degrees` steps had the sums of squares `scatter`.
    """

    means: np.ndarray
    weights: np.ndarray
    degrees: np.ndarray
    scatter: np.ndarray

    @classmethod
    def weak_prior(cls, family: Gaussian, X: np.ndarray, weights: np.ndarray) -> Self:
        """Give the covariances the scale of one state, and let the means reach all the data."""
        prior, counted = cls.prior(family, X, _WEAK * weights), weights[:, 0] > 0
        gaps = X[counted] - prior.means[0]
        variances = np.maximum(_moments(gaps, weights[counted, :1])[1][0].diagonal(), 1e-300)
        local = np.square([local_deviation(column, family.n_states) for column in gaps.T])
        shares = np.minimum(local / variances, 1.0)
        farthest = np.fmax.reduce(gaps**2, initial=0.0) / _USUAL_REACH**2
        pulls = shares * variances / np.maximum(variances, farthest)
        if family.correlated:  # the correlations that a far state makes shrink with the variances
            pulls = pulls.min()
            shares = np.where(np.eye(len(shares)), shares, np.outer(shares, shares))
        elif family.covariance_type == "spherical":
            shares = shares @ variances / variances.sum()
        return replace(prior, weights=prior.weights * pulls, scatter=prior.scatter * shares)

    def expected_sums(self, family: Gaussian, counts: np.ndarray) -> dict[str, np.ndarray]:
        first = np.zeros(family.means.shape)
        if family.correlated:
            second = counts[..., None] * family.covariances
            return {"count": counts, "first": first, "second": second}
        return {"count": counts + first, "first": first, "second": counts * family.variances}

    def pooled(
        self, family: Gaussian, sums: Arrays, kept: int, emptied: int
    ) -> dict[str, np.ndarray]:
        gaps = np.zeros(family.means.shape)
        gaps[emptied] = family.means[emptied] - family.means[kept]
        first = sums["first"] + sums["count"] * gaps
        moved = _outer(gaps, first, sums["second"]) + _outer(sums["first"], gaps, sums["second"])
        recentred = {"count": sums["count"], "first": first, "second": sums["second"] + moved}
        return super().pooled(family, recentred, kept, emptied)

    def means_and_scatter(
        self, family: Gaussian, sums: Arrays, means: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Update this prior's means, unless `means` are held, and find what the scatter gains."""
        count, first, second = sums["count"], sums["first"], sums["second"]
        if means is None:
            shift = (first + self.weights * (self.means - family.means)) / (count + self.weights)
        else:
            shift = means - family.means
        means, half = family.means + shift, first - 0.5 * count * shift
        pull = means - self.means
        crossed = _outer(shift, half, second) + _outer(half, shift, second)
        return means, second - crossed + _outer(pull, self.weights * pull, second)

    def _mean_divergence(self, prior: "_Normal", distances: np.ndarray) -> float:
        """Sum the means' divergences, given their squared `distances` (K, d) in deviations."""
        ratio = prior.weights / self.weights
        return 0.5 * float(
            np.add.reduce(ratio - 1 - np.log(ratio) + prior.weights * distances, None)
        )

    def _marginals(self, degrees: np.ndarray, scatter: np.ndarray) -> tuple[Marginal, Marginal]:
        """Describe the means and the variances, from each feature's own degrees and scatter."""
        spread = np.sqrt(scatter / self.weights)
        with np.errstate(divide="ignore"):
            of_variances = scatter / (degrees - 2) * np.sqrt(2 / np.maximum(degrees - 4, 0))

        def mean_at(level: float) -> np.ndarray:
            return self.means + stdtrit(degrees, level) * spread / np.sqrt(degrees)

        return (
            Marginal(spread / np.sqrt(degrees - 2) + 0 * self.means, mean_at),
            Marginal(of_variances, lambda level: scatter / (2 * gammainccinv(degrees / 2, level))),
        )


@dataclass
class NormalGamma(_Normal):
    """For diagonal covariances. A spherical state has one column of `degrees` and `scatter`."""

    @classmethod
    def prior(cls, family: Gaussian, X: np.ndarray, weights: np.ndarray) -> Self:
        means, covariances = _moments(X, weights)
        strengths = weights.sum(axis=0)[:, None] + 0 * means
        variances = np.maximum(covariances.diagonal(0, 1, 2), variance_floor(X))
        degrees, scatter = _tied_like(family, strengths, strengths * variances)
        return cls(means, strengths, degrees + 2, scatter)

    def updated(self, family: Gaussian, sums: Arrays) -> Self:
        means, gained = self.means_and_scatter(family, sums)
        degrees, scatter = _tied_like(family, sums["count"], np.maximum(gained, 0.0))
        weights = self.weights + sums["count"]
        return type(self)(means, weights, self.degrees + degrees, self.scatter + scatter)

    def mean(self) -> dict[str, np.ndarray]:
        return {"means": self.means, "covars": self.scatter / (self.degrees - 2)}

    def centred_on(self, values: Arrays) -> Self:
        scatter = values["covars"].reshape(self.scatter.shape) * (self.degrees - 2)
        return replace(self, means=values["means"], scatter=scatter)

    def typical(self, family: Gaussian) -> Typical:
        half = 0.5 * self.degrees
        covars = (self.scatter / self.degrees).reshape(family.covars.shape)
        offsets = 0.5 * (digamma(half) - np.log(half) - 1 / self.weights)
        return Typical({"means": self.means, "covars": covars}, offsets)

    def divergence(self, prior: Self) -> float:
        distances = np.square(self.means - prior.means) * self.degrees / self.scatter
        laws = 0.5 * self.degrees, self.scatter, 0.5 * prior.degrees, prior.scatter
        return self._mean_divergence(prior, distances) + gamma_divergence(*laws)

    def marginals(self) -> dict[str, Marginal]:
        means, variances = self._marginals(self.degrees, self.scatter)
        return {"means": means, "covars": variances}


def _tied_like(family: Gaussian, *by_feature: np.ndarray) -> tuple[np.ndarray, ...]:
    if family.covariance_type == "diag":
        return by_feature
    return tuple(array.sum(axis=1, keepdims=True) for array in by_feature)


@dataclass
class NormalWishart(_Normal):
    """For whole matrices: `weights` is (K, 1), `degrees` (M, 1) and `scatter` (M, d, d).

    M is 1 if the states share their covariance. A diagonal or spherical family restricts
    `scatter` to that form, which is hmmlearn's reading of those types.
    """

    @classmethod
    def prior(cls, family: Gaussian, X: np.ndarray, weights: np.ndarray) -> Self:
        means, covariances = _moments(X, weights)
        strengths = weights.sum(axis=0)[:, None]
        degrees = strengths
        scatter = strengths[..., None] * COVARIANCE.floored(covariances, variance_floor(X))
        if family.shared:
            degrees, scatter = degrees.sum(axis=0)[None], scatter.sum(axis=0)[None]
        return cls(means, strengths, degrees + X.shape[1] + 1, scatter)

    def updated(self, family: Gaussian, sums: Arrays, means: np.ndarray | None = None) -> Self:
        means, gained = self.means_and_scatter(family, sums, means)
        count = degrees = sums["count"][:, :1]
        if family.shared:
            degrees, gained = count.sum(axis=0), gained.sum(axis=0)
        elif not family.correlated:
            if family.covariance_type == "spherical":
                gained = gained.mean(axis=1, keepdims=True)
            gained = gained[..., None] * np.eye(means.shape[1])
        scatter = self.scatter + (gained + gained.mT) / 2
        return type(self)(means, self.weights + count, self.degrees + degrees, scatter)

    @cached
    def _divisors(self) -> np.ndarray:
        """What the scatter is divided by for its mean, (M, 1, 1)."""
        return self.degrees[..., None] - self.means.shape[1] - 1

    @cached
    def halves(self) -> np.ndarray:
        return 0.5 * (self.degrees - np.arange(self.means.shape[1]))

    @cached
    def root(self) -> np.ndarray:
        return np.linalg.cholesky(self.scatter)

    def mean(self) -> dict[str, np.ndarray]:
        return {"means": self.means, "covars": self.scatter / self._divisors}

    def centred_on(self, values: Arrays) -> Self:
        return replace(self, means=values["means"], scatter=values["covars"] * self._divisors)

    def typical(self, family: Gaussian) -> Typical:
        covars = self.scatter / self.degrees[..., None]
        if not family.correlated:
            covars = covars.diagonal(0, 1, 2)[:, : family.covars[0].size].copy()
        logs = digamma(self.halves) - np.log(0.5 * self.degrees) - 1 / self.weights
        values = {"means": self.means, "covars": covars.reshape(family.covars.shape)}
        return Typical(values, 0.5 * logs.sum(axis=1, keepdims=True))

    def divergence(self, prior: Self) -> float:
        whiten = np.linalg.inv(self.root)
        distances = self.degrees * np.square(whiten @ (self.means - prior.means)[..., None])[..., 0]
        ratios, halves = whiten @ prior.root, self.halves
        total = (halves - prior.halves) * digamma(halves) - gammaln(halves) + gammaln(prior.halves)
        total -= prior.degrees * np.log(ratios.diagonal(0, 1, 2))
        total += 0.5 * self.degrees * (np.square(ratios).sum(axis=2) - 1)
        return self._mean_divergence(prior, distances) + float(total.sum())

    def marginals(self) -> dict[str, Marginal]:
        d, squares, less = self.means.shape[1], self.scatter.diagonal(0, 1, 2), self._divisors
        means, variances = self._marginals(self.degrees - d + 1, squares)
        products = (less + 2) * self.scatter**2 + less * _outer(squares, squares, self.scatter)
        with np.errstate(divide="ignore"):
            deviation = np.sqrt(products / ((less + 1) * np.maximum(less - 2, 0))) / less

        def covariance_at(level: float) -> np.ndarray:
            """Take the entries off the diagonal for normal: they have no closed form."""
            normal = self.scatter / less + ndtri(level) * deviation
            return np.where(np.eye(d, dtype=bool), variances.quantile(level)[..., None], normal)

        return {"means": means, "covars": Marginal(deviation, covariance_at)}
