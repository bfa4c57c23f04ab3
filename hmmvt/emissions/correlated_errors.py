"""The arithmetic of a Gaussian regression whose features are correlated.

A state's residuals, beside the centred terms, are one wider Gaussian vector. Its moments hold all
the sums, with each missing residual at its conditional expectation.
"""

import numpy as np

from hmmvt.emissions.base import Arrays
from hmmvt.emissions.covariance import FullForm
from hmmvt.kernels.densities.regression import residuals
from hmmvt.parameters.coefficients import Coefficients

_RESOLUTION = 1e-14


class CorrelatedErrors:
    """Regressions with `coefs` (K, d, 1 + p) in a `domain`, and `covariances` (K, d, d)."""

    def __init__(self, coefs: np.ndarray, domain: Coefficients, covariances: np.ndarray) -> None:
        self.coefs, self.domain, self.covariances = coefs, domain, covariances
        self.zeros = np.zeros((1, coefs.shape[1]))

    def log_density(self, y: np.ndarray, terms: np.ndarray, gaps: bool, out: np.ndarray) -> None:
        """Fill `out` (K, N), from `y` (d, N) and `terms` (p, N)."""
        errors = np.empty(y.shape)
        for k, coefs in enumerate(self.coefs):
            residuals(y, terms, coefs, errors)
            form = FullForm(self.zeros, self.covariances[k : k + 1])
            if gaps:
                out[k] = form.log_density(errors.T)[:, 0]
            else:
                form.block_log_density(errors, out[k : k + 1])

    def statistics(
        self, y: np.ndarray, terms: np.ndarray, gaps: bool, weights: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Sum the products of (residuals, 1, centred terms), as "moments" (K, M, M)."""
        d, size = len(y), len(y) + len(terms)
        wide, moments = np.concatenate([y, terms]), np.empty((len(weights), size + 1, size + 1))
        centre, joint = np.concatenate([self.zeros[0], self.domain.spread.centre]), np.eye(size)
        if gaps:
            weights = weights * ~np.isnan(y).all(axis=0)
            wide[:, ~weights.any(axis=0)] = 0.0
        for k, coefs in enumerate(self.coefs):
            residuals(y, terms, coefs, wide[:d])
            joint[:d, :d] = self.covariances[k]
            form, row = FullForm(centre[None], joint[None]), weights[k : k + 1]
            sums = form.statistics(wide.T, row.T) if gaps else form.block_statistics(wide, row)
            first = sums["first"]
            square = np.block([[sums["count"], first], [first.T, sums["second"][0]]])
            order = [*range(1, d + 1), 0, *range(d + 1, size + 1)]
            moments[k] = square[np.ix_(order, order)]
        return {"moments": moments}

    def parts(self, sums: Arrays) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Give the squares of the residuals, their products with terms, and those of terms.

        The fourth part is the inverse of the covariances.
        """
        d, moments = self.coefs.shape[1], sums["moments"]
        deviations = np.sqrt(self.covariances.diagonal(0, 1, 2))
        units = deviations[:, :, None] * deviations[:, None, :]
        precision = np.linalg.inv(self.covariances / units) / units
        return moments[:, :d, :d], moments[:, :d, d:], moments[:, d:, d:], precision

    def update(self, sums: Arrays, held: np.ndarray, tied: bool) -> dict[str, np.ndarray]:
        """Take the step of generalised least squares, and then fit the covariances."""
        second, cross, gram, precision = self.parts(sums)
        K, size = len(cross), cross[0].size
        curvature = np.einsum("kij,kab->kiajb", precision, gram).reshape(K, size, size)
        step = self.domain.newton_step((precision @ cross).reshape(K, size), curvature, held)
        centred = self.domain.centred(step)
        mixed = centred @ cross.mT
        scatter = second - mixed - mixed.mT + centred @ gram @ centred.mT
        scatter = (scatter + scatter.mT) / 2 + _RESOLUTION * second * np.eye(len(second.T))
        count = gram[:, :1, :1]
        covars = scatter.sum(axis=0) / count.sum() if tied else scatter / count
        return {"coefs": self.coefs + step, "covars": covars}
