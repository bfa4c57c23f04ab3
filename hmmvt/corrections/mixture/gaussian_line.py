"""Sums over the cells of one-dimensional Gaussians, in closed form."""

from typing import TypeGuard

import numpy as np

from hmmvt.corrections.mixture.cells import CellSums
from hmmvt.emissions.base import Emission
from hmmvt.emissions.gaussian import Gaussian
from hmmvt.kernels.limits.envelope import cell_moments, shared_cell_moments

# The boundaries sit off their true places by the decoder's margin for ties, and that is all.
CLOSED_FORM_ERROR = 1e-10
# Many states share one set of cuts, unless their range would round those by more than that.
_FEW_STATES, _WIDEST_RANGE = 8, 1e5


def is_gaussian(emission: Emission) -> TypeGuard[Gaussian]:
    """Tell whether a family has the Gaussian's density and statistics, as a subclass may not."""
    kind = type(emission)
    return kind.log_density is Gaussian.log_density and kind.statistics is Gaussian.statistics


def gaussian_sums(
    emission: Gaussian, count: np.ndarray, first: np.ndarray, second: np.ndarray
) -> dict[str, np.ndarray]:
    """Lay out moments (K,), (K, d) and (K, d, d) about the means as the family's statistics."""
    if emission.covariance_type in ("full", "tied"):
        return {"count": count[:, None], "first": first, "second": second}
    counts = count[:, None].repeat(first.shape[1], axis=1)
    return {"count": counts, "first": first, "second": second.diagonal(0, 1, 2)}


def sums_on_line(
    reader: Gaussian, log_weights: np.ndarray, truth: Gaussian, mix: np.ndarray
) -> CellSums:
    """Sum over `reader`'s cells, for data from `truth`'s states with the weights `mix`.

    Each true state is integrated in its own standard units, so offset and scale do not matter.
    """
    widths, spreads = np.sqrt(reader.variances.T), np.sqrt(truth.variances)
    centres = (reader.means.T - truth.means) / spreads  # (true state, cell)
    peaks = log_weights - np.log(widths / widths.max())
    moments = np.zeros((3, *centres.shape))
    if len(mix) > _FEW_STATES and np.abs(centres * spreads).max() < _WIDEST_RANGE * spreads.min():
        decoding, true = (family.means[:, 0] - truth.means[0] for family in (reader, truth))
        shared_cell_moments(
            peaks[0], decoding, 0.5**0.5 / widths[0], true, spreads.ravel(), moments
        )
    else:
        cell_moments(peaks.repeat(len(mix), axis=0), centres, spreads / widths * 0.5**0.5, moments)
    mass, gaps = moments[0], (moments[1] - centres) * spreads
    count, first = mix @ mass, mix @ (mass * gaps)
    second = mix @ (mass * gaps * gaps + moments[2] * truth.variances)
    sums = gaussian_sums(reader, count, first[:, None], second[:, None, None])
    return CellSums(sums, count, CLOSED_FORM_ERROR)
