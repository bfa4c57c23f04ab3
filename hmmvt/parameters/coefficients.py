"""Coefficients of linear predictors, and coordinates for them that are free of the data's units."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from hmmvt.parameters.domains import Domain

_USUAL_RADIUS = 4.0
_RIDGE = 1e-12  # on a unit diagonal; it shortens a step, and moves no maximum
_SAFE_CHANGE = 1.0  # in a linear predictor; see `safe_share`


class Spread(NamedTuple):
    """Where the p terms of some data lie.

    Attributes
    ----------
    centre : ndarray of shape (p,)
    root : ndarray of shape (p, p)
        Upper triangular, with ``root.T @ root`` their covariance.
    radius : float
        How many standard deviations from the centre they reach, in any direction.
    """

    centre: np.ndarray
    root: np.ndarray
    radius: float = _USUAL_RADIUS

    @classmethod
    def standard(cls, centre: np.ndarray) -> "Spread":
        """Stand in for data that are not known."""
        return cls(centre, np.eye(len(centre)))

    def reach(self, step: np.ndarray) -> np.ndarray:
        """Bound how far `step` (..., 1 + p) moves each linear predictor (...) within the data."""
        slopes = step[..., 1:]
        tilt = np.sqrt(np.square(slopes @ self.root.T).sum(axis=-1))
        return np.abs(step[..., 0] + slopes @ self.centre) + self.radius * tilt


def with_slopes_at(coefs: np.ndarray, places: Sequence[int], n_slopes: int) -> np.ndarray:
    """Move the slopes of `coefs` (..., 1 + p) to `places` among zeros. A place of -1 drops one."""
    moved = np.zeros((*coefs.shape[:-1], 1 + n_slopes))
    moved[..., 0] = coefs[..., 0]
    for old, new in enumerate(places):
        if new >= 0:
            moved[..., 1 + new] = coefs[..., 1 + old]
    return moved


def safe_share(change: np.ndarray) -> np.ndarray:
    """Give the share of a Newton step that is sure to climb, from the largest `change` it makes.

    Under a log or logit link, moving a predictor by m multiplies the curvature by at most e**m.
    """
    change = np.maximum(change, _SAFE_CHANGE)
    return (_SAFE_CHANGE + np.log(change / _SAFE_CHANGE)) / change


class _Frame(NamedTuple):
    """Whitened coordinates for the `entries` of the flat coefficients that are free."""

    entries: np.ndarray  # (f,)
    whiten: np.ndarray  # (f, f): those entries -> coordinates
    directions: np.ndarray  # (size, f): coordinates -> all entries
    centred: np.ndarray  # (size, f): the same, with each intercept taken at the centre


class Coefficients(Domain):
    """Real numbers (K, m, 1 + p) with the intercept first, for terms that have this `spread`.

    `common` (1 + p,) marks the terms whose coefficient is one for all K states, and `absent`
    (K, m) the predictors that are no part of the model. Free coordinates are uncorrelated and
    equally precise, so a calendar year serves as well as a standardised one.
    """

    couples = True

    def __init__(
        self, spread: Spread, common: np.ndarray | None = None, absent: np.ndarray | None = None
    ) -> None:
        super().__init__("COEFFICIENTS")
        size = 1 + len(spread.centre)
        self.spread, self.absent = spread, np.zeros((1, 1), bool) if absent is None else absent
        self.common = np.zeros(size, bool) if common is None else common
        self.has_common = bool(self.common.any())
        self._centring, self._root = np.eye(size), np.eye(size)
        self._centring[0, 1:], self._root[1:, 1:] = spread.centre, spread.root
        self._root[0] = self._centring[0]
        self._inverse = np.linalg.inv(self._root)
        # Each coefficient's standard error, from one observation of unit variance.
        self.errors = np.hypot.reduce(self._inverse, axis=1)
        self._frames: dict[bytes, _Frame] = {}

    def __reduce__(self) -> tuple[type[Self], tuple[object, ...]]:
        return type(self), (self.spread, self.common, self.absent)

    def _frame(self, held: np.ndarray) -> _Frame:
        if (frame := self._frames.get(key := held.tobytes())) is not None:
            return frame
        size, free = held.shape[-1], self.free(held, held)
        places = np.arange(held.size).reshape(held.shape)
        entries = np.concatenate([places[free & ~self.common], places[free & self.common]])
        spans = 1.0 * (np.where(self.common, places[0], places).reshape(-1, size, 1) == entries)
        whiten = np.asarray(np.linalg.qr((self._root @ spans).reshape(held.size, -1), mode="r"))
        lengths = np.hypot.reduce(whiten, axis=0, initial=0.0)
        directions = spans @ (np.linalg.inv(whiten / lengths) / lengths[:, None])
        flat = (axes.reshape(held.size, -1) for axes in (directions, self._centring @ directions))
        frame = self._frames[key] = _Frame(entries, whiten, *flat)
        return frame

    def newton_step(
        self, gradient: np.ndarray, curvature: np.ndarray, held: np.ndarray
    ) -> np.ndarray:
        """Solve for the step, shaped like `held`, that leaves the held entries where they are.

        `gradient` (B, M) and the B diagonal blocks (B, M, M) of `curvature` are by the flat
        coefficients of centred terms.
        """
        frame = self._frame(held)
        axes, count = frame.centred, len(frame.entries)
        if not count:
            return np.zeros(held.shape)
        matrix = axes.T @ (curvature @ axes.reshape(*gradient.shape, count)).reshape(-1, count)
        diagonal = matrix.reshape(-1)[:: count + 1]
        diagonal += _RIDGE * diagonal + 1e-30 * diagonal.max() + 1e-300
        try:
            step = np.linalg.solve(matrix, gradient.reshape(-1) @ axes)
        except np.linalg.LinAlgError:
            return np.zeros(held.shape)
        return (frame.directions @ step).reshape(held.shape)

    def least_information(self, curvature: np.ndarray, held: np.ndarray) -> float:
        """Give the `curvature` of `newton_step` in the flattest direction, in observations."""
        axes = self._frame(held).centred
        bent = curvature @ axes.reshape(*curvature.shape[:2], axes.shape[1])
        return float(np.linalg.eigvalsh(axes.T @ bent.reshape(axes.shape)).min(initial=np.inf))

    def admits(self, value: np.ndarray) -> bool:
        """Tell whether all the states have the same coefficients for the `common` terms."""
        return bool((value == value[0])[..., self.common].all())

    def centred(self, value: np.ndarray) -> np.ndarray:
        """Give the coefficients of centred terms."""
        return value @ self._centring.T

    def decorrelated(self, change: np.ndarray, undo: bool = False) -> np.ndarray:
        """Restate a change in the free coordinates, each scaled to its coefficient's own error."""
        if undo:
            return change / self.errors @ self._inverse.T
        return change @ self._root.T * self.errors

    def uncentred_gradient(self, gradient: np.ndarray) -> np.ndarray:
        """Turn a gradient by the coefficients of centred terms into one by the plain ones."""
        return gradient @ self._centring

    def tied(self, marks: np.ndarray) -> np.ndarray:
        return marks | (marks.any(axis=0) & self.common)

    def free(self, value: np.ndarray, held: np.ndarray) -> np.ndarray:
        free = ~self.tied(held)
        free[1:] &= ~self.common
        return free & ~self.absent[..., None]

    def to_real(self, value: np.ndarray, held: np.ndarray) -> np.ndarray:
        frame, real = self._frame(held), value.copy()
        real.reshape(-1)[frame.entries] = frame.whiten @ value.take(frame.entries)
        return real

    def from_real(self, real: np.ndarray, origin: np.ndarray, held: np.ndarray) -> np.ndarray:
        frame = self._frame(held)
        change = real.take(frame.entries) - frame.whiten @ origin.take(frame.entries)
        return origin + (frame.directions @ change).reshape(origin.shape)

    def real_gradient(
        self, gradient: np.ndarray, value: np.ndarray, held: np.ndarray
    ) -> np.ndarray:
        frame, real = self._frame(held), np.zeros(value.shape)
        real.reshape(-1)[frame.entries] = gradient.reshape(-1) @ frame.directions
        return real

    def real_scale(self, scale: np.ndarray, value: np.ndarray) -> np.ndarray:
        return scale / self.errors

    def real_floored(
        self, real: np.ndarray, origin: np.ndarray, held: np.ndarray, floor: np.ndarray | float
    ) -> np.ndarray:
        return real
