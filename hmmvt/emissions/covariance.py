"""The arithmetic of Gaussians with independent features, and with correlated ones."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from hmmvt.emissions.base import Arrays
from hmmvt.kernels.densities import gaussian as kernels
from hmmvt.kernels.recursions.packing import padded
from hmmvt.kernels.simd.lanes import CHUNK
from hmmvt.kernels.simd.vector import LANES
from hmmvt.kernels.updates import covariances as matrices
from hmmvt.parameters.domains import frozen

_NO_COUNT = 1e-300


class DiagonalForm:
    """Gaussians with `means` and `variances`, both (K, d)."""

    def __init__(self, means: np.ndarray, variances: np.ndarray) -> None:
        self.means = frozen(np.array(means)) if means.flags.writeable else means
        self.variances = frozen(np.array(variances)) if variances.flags.writeable else variances
        self.groups = kernels.groups_for(means.shape[1])
        self.factors, self.peaks = np.empty(means.shape), np.empty(len(means))
        kernels.diagonal_form(self.variances, self.factors, self.peaks)

    def log_density(self, X: np.ndarray) -> np.ndarray:
        result, peaks = np.zeros((len(self.means), len(X))), np.log(self.factors * np.pi**-0.5)
        for feature, x in enumerate(X.T):
            z = (x - self.means[:, feature, None]) * self.factors[:, feature, None]
            np.add(result, peaks[:, feature, None] - z * z, result, where=~np.isnan(x))
        return result.T

    def block_log_density(self, columns: np.ndarray, out: np.ndarray) -> None:
        kernels.diagonal_log_density(
            *self.groups, columns, self.means, self.factors, self.peaks, out
        )

    def statistics(self, X: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        count, first, second = np.empty((3, *self.means.shape))
        for feature, x in enumerate(X.T):
            seen = ~np.isnan(x)
            gaps = np.where(seen, x - self.means[:, feature, None], 0.0)
            weighted = weights.T * gaps
            count[:, feature] = (weights.T * seen).sum(axis=1)
            first[:, feature] = weighted.sum(axis=1)
            second[:, feature] = (weighted * gaps).sum(axis=1)
        return {"count": count, "first": first, "second": second}

    def block_statistics(self, columns: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        moments = np.zeros((3, *self.means.shape))
        kernels.diagonal_moments(self.groups[1], columns, self.means, weights, moments)
        return {"count": moments[0], "first": moments[1], "second": moments[2]}

    def shift_and_scatter(self, sums: Arrays, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Find how far the means move (K, d), and the sums of squares about the new ones."""
        count, first, second = sums["count"], sums["first"], sums["second"]
        shift = first / (count + _NO_COUNT)
        shift[held] = 0.0
        return shift, np.maximum(second - shift * first, kernels.RESOLUTION * second)

    def draws(self, noise: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Turn standard normal `noise` (n, d) into draws from its states, in place."""
        states = np.ascontiguousarray(states, np.int64)
        if states.size and states.view(np.uint64).max() >= len(self.means):
            raise ValueError(f"states must lie between 0 and {len(self.means) - 1}")
        kernels.scale_and_shift(states, self.means, np.sqrt(self.variances), noise)
        return noise


@cache
def _lower_triangle(size: int) -> np.ndarray:
    return frozen(np.tri(size, dtype=bool))


@cache
def _resolution(size: int) -> np.ndarray:
    return kernels.RESOLUTION * np.eye(size)


def _patterns(X: np.ndarray) -> Iterator[tuple[np.ndarray | slice, np.ndarray]]:
    """Group the rows by the features that they have; yield (rows, features seen)."""
    seen = ~np.isnan(X)
    if seen.all():
        yield slice(None), np.ones(X.shape[1], bool)
        return
    order = np.lexsort(np.packbits(seen, axis=1).T)
    changes = np.flatnonzero((seen[order[1:]] != seen[order[:-1]]).any(axis=1)) + 1
    for rows in np.split(order, changes):
        yield rows, seen[rows[0]]


class FullForm:
    """Gaussians with `means` (K, d) and `covariances` (K, d, d)."""

    def __init__(self, means: np.ndarray, covariances: np.ndarray) -> None:
        self.means, self.covariances = np.array(means), covariances
        K, d = means.shape
        self.roots, self.factors = np.zeros((K, d, d)), np.zeros((K, padded(d), padded(d)))
        self.peaks = np.empty(K)
        if not matrices.factorise(
            np.array(covariances, order="C"), self.roots, self.factors, self.peaks
        ):
            raise np.linalg.LinAlgError("a covariance matrix is not positive definite")

    def _marginal(self, seen: np.ndarray) -> "FullForm":
        if seen.all():
            return self
        return FullForm(self.means[:, seen], self.covariances[:, seen][:, :, seen])

    def _regression(self, seen: np.ndarray) -> np.ndarray:
        """Find the slopes (K, unseen, seen) of the unseen features on the seen ones."""
        known = self.covariances[:, seen]
        return np.linalg.solve(known[:, :, seen], known[:, :, ~seen]).mT

    def log_density(self, X: np.ndarray) -> np.ndarray:
        result = np.zeros((len(X), len(self.means)))
        for rows, seen in _patterns(X):
            if seen.any():
                form, d = self._marginal(seen), seen.sum()
                z = (X[rows][:, seen] - form.means[:, None]) @ form.factors[:, :d, :d].mT
                result[rows] = form.peaks - np.einsum("knd,knd->nk", z, z)
        return result

    def block_log_density(self, columns: np.ndarray, out: np.ndarray) -> None:
        gaps = np.zeros((self.factors.shape[1], LANES))
        kernels.full_log_density(columns, self.means, self.factors, self.peaks, gaps, out)

    def statistics(self, X: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        """Sum the moments, with each missing feature at its conditional expectation."""
        K, d = self.means.shape
        first, second = np.zeros((K, d)), np.zeros((K, d, d))
        for rows, seen in _patterns(X):
            gaps, shares = X[rows] - self.means[:, None], weights[rows].T
            if not seen.all():
                slopes, unseen = self._regression(seen), np.flatnonzero(~seen)
                gaps[:, :, unseen] = gaps[:, :, seen] @ slopes.mT
                across = self.covariances[:, :, unseen]
                residual = across[:, unseen] - slopes @ across[:, seen]
                second[:, unseen[:, None], unseen] += shares.sum(axis=1)[:, None, None] * residual
            weighted = shares[:, :, None] * gaps
            first += weighted.sum(axis=1)
            second += weighted.mT @ gaps
        return {"count": weights.sum(axis=0)[:, None], "first": first, "second": second}

    def block_statistics(self, columns: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        K, d = self.means.shape
        size = padded(d + 1)
        moments = np.zeros((K, size, size))
        kernels.full_moments(columns, self.means, weights, np.zeros((size, CHUNK)), moments)
        lower = moments[:, 1 : d + 1, 1 : d + 1]
        second = np.where(_lower_triangle(d), lower, lower.mT)
        return {"count": moments[:, 0, :1], "first": moments[:, 1 : d + 1, 0], "second": second}

    def shift_and_scatter(self, sums: Arrays, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Find how far the means move (K, d), and the scatter matrices about the new ones."""
        count, first, second = sums["count"], sums["first"], sums["second"]
        centre = first / (count + _NO_COUNT)
        shift = centre
        if partly := True in held.flat:
            shift, is_held = centre * ~held, held.tolist()
            for state in [k for k, row in enumerate(is_held) if True in row and False in row]:
                # Holding one feature's mean moves the best mean of those correlated with it.
                slopes = self._regression(held[state])[state]
                shift[state, ~held[state]] -= slopes @ centre[state, held[state]]
        moved = (count * shift)[:, :, None] * shift[:, None, :]
        cross = shift[:, :, None] * first[:, None, :] if partly else None
        scatter = second - moved if cross is None else second + (moved - cross - cross.mT)
        scatter += moved * _resolution(shift.shape[1])
        return shift, (scatter + scatter.mT) / 2

    def draws(self, noise: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Turn standard normal `noise` (n, d) into draws from its states, in place."""
        for state, root in enumerate(self.roots):
            rows = np.flatnonzero(states == state)
            noise[rows] = np.einsum("ij,nj->ni", root, noise[rows]) + self.means[state]
        return noise
