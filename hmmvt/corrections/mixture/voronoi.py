"""The paper's three approximations, for Gaussian mixtures whose states share one covariance.

Such cells are polyhedra. The approximations correct the means, and nothing else.
"""

from abc import abstractmethod

import numpy as np

from hmmvt.corrections.base import BuiltIn, Limit
from hmmvt.corrections.mixture.cells import NO_MASS
from hmmvt.corrections.mixture.exact import ExactCorrection
from hmmvt.corrections.mixture.gaussian_line import is_gaussian
from hmmvt.corrections.mixture.gaussian_space import (
    crossings,
    frame_across,
    shares_covariance,
    span_of,
    spread_of,
    whitening,
)
from hmmvt.emissions.gaussian import Gaussian
from hmmvt.estimation.held import Fixed, held_entries
from hmmvt.kernels.recursions.viterbi import TIE_MARGIN
from hmmvt.model import HMM
from hmmvt.transitions.operators.base import log_of

_LINES = 1024  # the approximations' own error is far larger than that of so many
_FAR = 8.0  # standard deviations, beyond which a face does not matter
_Shifts = tuple[np.ndarray, np.ndarray, float]


class _Approximation(BuiltIn):
    def _limit(self, model: HMM, truth: HMM, lengths: np.ndarray | None, fixed: Fixed) -> Limit:
        reader, source = model.emission, truth.emission
        alike = model.transitions.independent and truth.n_states == model.n_states
        if not (
            alike and is_gaussian(reader) and is_gaussian(source) and shares_covariance(reader)
        ):
            raise ValueError(
                f"{type(self).__name__} needs a Gaussian mixture whose states keep one covariance "
                "('tied', or equal and fixed), and a Gaussian truth with as many states. Use "
                "ExactCorrection or MonteCarloCorrection."
            )
        shifts, share, error = self._shifts(model, truth, reader, source)
        means = np.where(held_entries(model, fixed)["means"], reader.means, source.means + shifts)
        return Limit(truth.replace(means=means), share, error=error)

    @abstractmethod
    def _shifts(self, model: HMM, truth: HMM, reader: Gaussian, source: Gaussian) -> _Shifts:
        """Give mu less the true means (K, d), the shares (K,), and the integration's error."""


class OwnComponentCorrection(_Approximation):
    """Approximation 1: on each cell, count only the cell's own component.

    It leaves out the neighbours' points, which pull the other way, and so about doubles the true
    correction. It is for Gaussian mixtures with one covariance, and corrects only the means.
    """

    _main_face_only = False

    def _shifts(self, model: HMM, truth: HMM, reader: Gaussian, source: Gaussian) -> _Shifts:
        whiten, log_weights = whitening(reader)[0], log_of(model.weights)
        shifts, share, error = np.zeros(reader.means.shape), np.zeros(model.n_states), 0.0
        for state, root in enumerate(np.linalg.cholesky(source.covariances)):
            if log_weights[state] == -np.inf:
                continue
            gaps = (reader.means - source.means[state]) @ whiten.T
            scores = log_weights - np.square(gaps).sum(axis=1) / 2
            margins = TIE_MARGIN * np.sign(np.arange(model.n_states) - state)
            faces = (gaps - gaps[state]) @ whiten @ root, scores[state] - scores + margins
            mass = _probability(*faces)
            if mass.min() > NO_MASS:
                shift = _pull(*faces, self._main_face_only) / mass[:, None]
                shifts[state], share[state] = root @ shift.mean(axis=0), mass.mean()
                error = max(error, float(spread_of(shift).max()))
        share *= truth.weights
        return shifts, share / (share.sum() or 1.0), error


class OuterCellsCorrection(_Approximation):
    """Approximation 2: correct the unbounded cells exactly, and skip the bounded ones.

    It is for Gaussian mixtures with one covariance, and corrects only the means.
    """

    def _shifts(self, model: HMM, truth: HMM, reader: Gaussian, source: Gaussian) -> _Shifts:
        from scipy.optimize import nnls

        exact = ExactCorrection(_LINES).limit(model, truth, fixed=("covars", "transmat"))
        shifts = exact.model.parameters["means"] - source.means
        for state, mean in enumerate(reader.means):
            normals = ((reader.means - mean) @ whitening(reader)[0].T)[model.weights > 0]
            # A cell is bounded if its faces' normals span the space, and balance with weights > 0.
            if np.linalg.matrix_rank(normals) == reader.n_features:
                normals /= np.abs(normals).max()
                shifts[state] *= nnls(normals.T, -normals.sum(axis=0))[1] > 1e-9
        return shifts, exact.share, exact.error


class MainFaceCorrection(OwnComponentCorrection):
    """Approximation 3: of approximation 1's terms, one for each face, keep only the largest.

    It is for Gaussian mixtures with one covariance, and corrects only the means.
    """

    _main_face_only = True


def _probability(normals: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Give each rule's estimate (B,) of P(normals @ z <= offsets), for a standard normal z."""
    from scipy.special import ndtr

    lengths = np.linalg.norm(normals, axis=1)
    if (offsets < -_FAR * lengths).any():
        return np.zeros(1)
    near = offsets < _FAR * lengths
    if not near.any():
        return np.ones(1)
    normals, offsets = normals[near] @ span_of(normals[near]), offsets[near]
    normals = normals @ frame_across(normals, offsets)
    across, weights = crossings(normals.shape[1] - 1, _LINES)
    slopes = np.where(normals[:, 0] == 0, 1e-100, normals[:, 0])
    ends = (offsets - across @ normals[:, 1:].T) / slopes
    low = ends[..., slopes < 0].max(axis=-1, initial=-np.inf)
    high = ends[..., slopes > 0].min(axis=-1, initial=np.inf)
    return (weights * np.maximum(ndtr(high) - ndtr(low), 0)).sum(axis=1)


def _pull(normals: np.ndarray, offsets: np.ndarray, largest_only: bool) -> np.ndarray:
    """Integrate z over the polyhedron, as (B, d).

    By the divergence theorem, each face adds its inward normal times the density's mass on it.
    """
    lengths = np.linalg.norm(normals, axis=1)
    near = np.abs(offsets) < _FAR * lengths
    units, distances = normals[near] / lengths[near, None], offsets[near] / lengths[near]
    total, largest = np.zeros((1, normals.shape[1])), 0.0
    for face in np.abs(distances).argsort(kind="stable"):
        density = np.exp(-(distances[face] ** 2) / 2) / np.sqrt(2 * np.pi)
        if largest_only and density <= largest:
            break
        cosines = units @ units[face]
        within = units - np.outer(cosines, units[face])
        within[np.linalg.norm(within, axis=1) < 1e-9] = 0
        room = distances - cosines * distances[face]
        # Of faces that coincide, only the first counts.
        room += np.where(np.arange(len(room)) < face, -1e-13, 1e-13)
        mass = density * _probability(within, room)
        if not largest_only:
            total = total - np.outer(mass, units[face])
        elif mass.mean() > largest:
            total, largest = -np.outer(mass, units[face]), float(mass.mean())
    return total
