"""The sets in which parameters live.

A family names a domain for each parameter. From that alone, the library validates it, holds
entries fixed, keeps corrected steps valid, and maps it to free coordinates for optimisers.
"""

import numpy as np

_SHRINK = 0.25  # a step that would cross a boundary leaves this share of the distance to it
_ROUNDING = 1e-9
_SMALLEST_PROBABILITY = 1e-12


def _refuse(name: str, value: np.ndarray, bad: np.ndarray, requirement: str) -> None:
    if bad.any():
        index = tuple(int(i) for i in np.argwhere(bad)[0])
        raise ValueError(f"{name} must be {requirement}, but {name}{list(index)} is {value[index]}")


def _off_zero(proposed: np.ndarray, current: np.ndarray) -> np.ndarray:
    return np.where(proposed > _ROUNDING * current, proposed, _SHRINK * current)


class Domain:
    """All real numbers; other domains narrow this down.

    In every method, `held` is a boolean array shaped like the parameter.
    """

    sums_to_one = False  # along the last axis
    has_zeros = False  # whether 0 is a value from which no fit returns
    couples = False  # whether entries are so correlated that only free coordinates measure a change

    def __init__(self, name: str) -> None:
        self.name = name

    def __repr__(self) -> str:
        return self.name

    def __reduce__(self) -> str | tuple[object, ...]:
        # Pickled by name, so that domains can be compared with `is` in any process.
        return self.name

    def checked(self, name: str, value: np.ndarray) -> np.ndarray:
        """Return the finite array `value` if it is in the domain, and raise an error if not."""
        return value

    def hold(self, proposed: np.ndarray, current: np.ndarray, held: np.ndarray) -> np.ndarray:
        """Put the `held` entries of `proposed` back to their `current` values."""
        return np.where(held, current, proposed)

    def bounds(self, floor: np.ndarray | float) -> tuple[np.ndarray | float, np.ndarray | float]:
        """Give the least and the greatest value that a fit may give each entry."""
        return -np.inf, np.inf

    def floored(self, value: np.ndarray, floor: np.ndarray | float) -> np.ndarray:
        """Raise a fitted value to its floor, if the domain has one."""
        low, high = self.bounds(floor)
        return np.minimum(np.maximum(value, low), high)

    def tied(self, marks: np.ndarray) -> np.ndarray:
        """Extend `marks` to the entries that are copies of the marked ones."""
        return marks

    def difference(self, value: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """Find the step from `origin` to `value`."""
        return value - origin

    def shortened(self, proposed: np.ndarray, current: np.ndarray) -> np.ndarray:
        """Return `proposed` where it is well inside the domain, and a shorter step elsewhere."""
        return proposed

    def scale(self, value: np.ndarray) -> np.ndarray | None:
        """Give the size of change that one observation could detect, if the domain knows it."""
        return None

    def free(self, value: np.ndarray, held: np.ndarray) -> np.ndarray:
        """Mark the entries that stand for the free coordinates."""
        return ~held

    def to_real(self, value: np.ndarray, held: np.ndarray) -> np.ndarray:
        """Map `value` to an array of its shape whose `free` entries are unconstrained."""
        return value

    def from_real(self, real: np.ndarray, origin: np.ndarray, held: np.ndarray) -> np.ndarray:
        """Invert `to_real(origin, held)` after its free entries have moved."""
        return real

    def real_gradient(
        self, gradient: np.ndarray, value: np.ndarray, held: np.ndarray
    ) -> np.ndarray:
        """Turn a gradient by the entries of `value` into one by those of `to_real(value, held)`."""
        return gradient

    def real_scale(self, scale: np.ndarray, value: np.ndarray) -> np.ndarray:
        """Turn the sizes of small changes in `value` into those of changes in `to_real`."""
        return scale

    def logarithmic(self, value: np.ndarray) -> np.ndarray:
        """Mark the entries of `to_real` that are logarithms, for which 1 is a large change."""
        return np.zeros(value.shape, bool)

    def real_floored(
        self, real: np.ndarray, origin: np.ndarray, held: np.ndarray, floor: np.ndarray | float
    ) -> np.ndarray:
        """Apply `floored` to each entry of `real` by itself, to give an optimiser bounds."""
        value = self.from_real(real, origin, held)
        floored = self.floored(value, floor)
        return np.where(floored == value, real, self.to_real(floored, held))


class _Angle(Domain):
    def difference(self, value: np.ndarray, origin: np.ndarray) -> np.ndarray:
        return self.shortened(value - origin, origin)

    def shortened(self, proposed: np.ndarray, current: np.ndarray) -> np.ndarray:
        return proposed - 2 * np.pi * np.round(proposed / (2 * np.pi))

    def scale(self, value: np.ndarray) -> np.ndarray:
        return np.ones_like(value)


class _Logarithmic(Domain):
    """A domain whose free coordinates are logarithms."""

    def real_gradient(
        self, gradient: np.ndarray, value: np.ndarray, held: np.ndarray
    ) -> np.ndarray:
        return gradient * value

    def real_scale(self, scale: np.ndarray, value: np.ndarray) -> np.ndarray:
        return scale / np.where(value > 0, value, 1.0)

    def logarithmic(self, value: np.ndarray) -> np.ndarray:
        return np.ones(value.shape, bool)


class _NonNegative(_Logarithmic):
    has_zeros = True

    def checked(self, name: str, value: np.ndarray) -> np.ndarray:
        _refuse(name, value, value < 0, "at least 0")
        return value

    def bounds(self, floor: np.ndarray | float) -> tuple[np.ndarray | float, np.ndarray | float]:
        return floor, np.inf

    def shortened(self, proposed: np.ndarray, current: np.ndarray) -> np.ndarray:
        return _off_zero(proposed, current)

    def scale(self, value: np.ndarray) -> np.ndarray:
        return np.sqrt(value)

    def free(self, value: np.ndarray, held: np.ndarray) -> np.ndarray:
        return ~held & (value > 0)

    def to_real(self, value: np.ndarray, held: np.ndarray) -> np.ndarray:
        return np.log(np.where(value > 0, value, 1.0))

    def from_real(self, real: np.ndarray, origin: np.ndarray, held: np.ndarray) -> np.ndarray:
        return np.where(self.free(origin, held), np.exp(np.clip(real, -690, 690)), origin)


class _Positive(_NonNegative):
    has_zeros = False

    def checked(self, name: str, value: np.ndarray) -> np.ndarray:
        _refuse(name, value, value <= 0, "positive")
        return value

    def bounds(self, floor: np.ndarray | float) -> tuple[np.ndarray | float, np.ndarray | float]:
        return np.maximum(floor, 1e-300), np.inf

    def scale(self, value: np.ndarray) -> np.ndarray:
        return value


class _Precision(_Positive):
    """Positive numbers that grow as a state narrows. The floor is on their reciprocal."""

    def bounds(self, floor: np.ndarray | float) -> tuple[np.ndarray | float, np.ndarray | float]:
        return 1e-300, 1 / np.maximum(floor, 1e-300)


class _Probability(_Logarithmic):
    has_zeros = True

    def checked(self, name: str, value: np.ndarray) -> np.ndarray:
        _refuse(name, value, (value < 0) | (value > 1), "between 0 and 1")
        return value

    def bounds(self, floor: np.ndarray | float) -> tuple[np.ndarray | float, np.ndarray | float]:
        """Keep a probability at least `floor` below 1."""
        return 0.0, 1.0 - floor

    def shortened(self, proposed: np.ndarray, current: np.ndarray) -> np.ndarray:
        below_one = np.minimum(1 - _off_zero(1 - proposed, 1 - current), 1 - _SMALLEST_PROBABILITY)
        inside = np.where(proposed < current, _off_zero(proposed, current), below_one)
        return np.where((current == 0) | (current == 1), current, inside)

    def scale(self, value: np.ndarray) -> np.ndarray:
        return np.sqrt(value * (1 - value))

    def free(self, value: np.ndarray, held: np.ndarray) -> np.ndarray:
        return ~held & (value > 0) & (value < 1)

    def to_real(self, value: np.ndarray, held: np.ndarray) -> np.ndarray:
        inside = np.where(self.free(value, held), value, 0.5)
        return np.log(inside) - np.log1p(-inside)

    def from_real(self, real: np.ndarray, origin: np.ndarray, held: np.ndarray) -> np.ndarray:
        return np.where(self.free(origin, held), 1 / (1 + np.exp(-np.clip(real, -690, 36))), origin)

    def real_gradient(
        self, gradient: np.ndarray, value: np.ndarray, held: np.ndarray
    ) -> np.ndarray:
        return gradient * value * (1 - value)

    def real_scale(self, scale: np.ndarray, value: np.ndarray) -> np.ndarray:
        return super().real_scale(scale, value * (1 - value))


class _Simplex(_Logarithmic):
    """Probabilities that sum to 1 along the last axis. Zeros are structure, not parameters."""

    sums_to_one = has_zeros = True

    def checked(self, name: str, value: np.ndarray) -> np.ndarray:
        _refuse(name, value, value < 0, "probabilities")
        sums = value.sum(axis=-1, keepdims=True)
        error = np.abs(sums - 1)
        # Sums that are right to rounding are left alone, so that a saved model stays exact.
        if error.max() <= max(1e-13, 2.3e-16 * value.shape[-1]):
            return value
        # Enough for entries that were typed to three decimals.
        wrong = error[..., 0] > min(5.001e-4 * value.shape[-1], 0.005)
        if wrong.any():
            row = tuple(int(i) for i in np.argwhere(wrong)[0])
            place = f"row {', '.join(map(str, row))} of {name}" if row else name
            raise ValueError(f"{place} must sum to 1, but sums to {sums[row][0]:.6g}")
        return value / sums

    def hold(self, proposed: np.ndarray, current: np.ndarray, held: np.ndarray) -> np.ndarray:
        """Share out what the held entries leave, in proportion to `proposed`."""
        shares = np.where(held, 0.0, proposed)
        total = np.add.reduce(shares, -1, keepdims=True)
        if not np.count_nonzero(held) and total.min() > 0:  # the usual case, and quick
            return shares / total
        room = np.maximum(1 - np.where(held, current, 0.0).sum(axis=-1, keepdims=True), 0.0)
        unchanged = held | (total <= 0)
        return np.where(unchanged, current, shares / np.where(total > 0, total, 1.0) * room)

    def shortened(self, proposed: np.ndarray, current: np.ndarray) -> np.ndarray:
        if np.minimum(proposed, current).min() > _ROUNDING:  # the usual case, and quick
            return proposed / np.add.reduce(proposed, -1, keepdims=True)
        lowest = np.minimum(current, _SMALLEST_PROBABILITY)
        inside = np.where(current > 0, np.maximum(_off_zero(proposed, current), lowest), 0.0)
        return inside / inside.sum(axis=-1, keepdims=True)

    def scale(self, value: np.ndarray) -> np.ndarray:
        return np.sqrt(value)

    def _pivot(self, value: np.ndarray, held: np.ndarray) -> np.ndarray:
        """Index the largest movable entry of each row, which the others determine."""
        return np.where(held, -1.0, value).argmax(axis=-1)[..., None]

    def free(self, value: np.ndarray, held: np.ndarray) -> np.ndarray:
        free = ~held & (value > 0)
        np.put_along_axis(free, self._pivot(value, held), False, axis=-1)
        return free

    def to_real(self, value: np.ndarray, held: np.ndarray) -> np.ndarray:
        logs = np.log(np.where(value > 0, value, 1.0))
        return logs - np.take_along_axis(logs, self._pivot(value, held), axis=-1)

    def from_real(self, real: np.ndarray, origin: np.ndarray, held: np.ndarray) -> np.ndarray:
        odds = np.where(origin > 0, np.exp(real.clip(-300, 300)), 0.0)
        return self.hold(odds, origin, held)

    def real_gradient(
        self, gradient: np.ndarray, value: np.ndarray, held: np.ndarray
    ) -> np.ndarray:
        movable = np.where(held, 0.0, value)
        room, pulls = movable.sum(axis=-1, keepdims=True), movable * gradient
        return pulls - movable * pulls.sum(axis=-1, keepdims=True) / np.where(room > 0, room, 1.0)


class _CommonRow(_Simplex):
    """Probabilities in identical rows, of which the first stands for all."""

    def checked(self, name: str, value: np.ndarray) -> np.ndarray:
        value = super().checked(name, value)
        if (value != value[0]).any():
            raise ValueError(f"chain='iid' needs identical rows in {name}; use chain='markov'")
        return value

    def tied(self, marks: np.ndarray) -> np.ndarray:
        return marks.any(axis=0, keepdims=True).repeat(len(marks), axis=0)

    def shortened(self, proposed: np.ndarray, current: np.ndarray) -> np.ndarray:
        return super().shortened(proposed[:1], current[:1]).repeat(len(current), axis=0)

    def free(self, value: np.ndarray, held: np.ndarray) -> np.ndarray:
        free = super().free(value, held)
        free[1:] = False
        return free

    def from_real(self, real: np.ndarray, origin: np.ndarray, held: np.ndarray) -> np.ndarray:
        return super().from_real(real[:1], origin[:1], held[:1]).repeat(len(real), axis=0)

    def real_gradient(
        self, gradient: np.ndarray, value: np.ndarray, held: np.ndarray
    ) -> np.ndarray:
        return super().real_gradient(gradient.sum(axis=0), value, held)

    def real_scale(self, scale: np.ndarray, value: np.ndarray) -> np.ndarray:
        return super().real_scale(scale, value) / np.sqrt(
            len(value)
        )  # each copy has a K-th of the data


class _Jumps(_Simplex):
    """The probabilities (K, K) of the next different state. An absorbing state has none."""

    def checked(self, name: str, value: np.ndarray) -> np.ndarray:
        absorbing = np.diag(~(value - np.diag(value.diagonal())).any(axis=1))
        allowed = (value == 0) | (absorbing & (value == 1)) | ~np.eye(len(value), dtype=bool)
        _refuse(name, value, ~allowed, "0 on the diagonal, since dwell says how long stays last")
        return np.where(absorbing, 0.0, super().checked(name, np.where(absorbing, 1.0, value)))

    def shortened(self, proposed: np.ndarray, current: np.ndarray) -> np.ndarray:
        absorbing = np.diag(~current.any(axis=1))
        return super().shortened(proposed + absorbing, current + absorbing) * ~absorbing


class _Covariance(Domain):
    """Symmetric positive definite matrices on the last two axes."""

    # Closer to singular than this, a matrix's Cholesky factor is mostly rounding error.
    CONDITION = 1e-9

    def checked(self, name: str, value: np.ndarray) -> np.ndarray:
        variances = np.diagonal(value, axis1=-2, axis2=-1)
        on_diagonal = np.eye(value.shape[-1], dtype=bool)
        _refuse(name, value, on_diagonal & (value <= 0), "positive on the diagonal")
        units = self._outer(np.sqrt(variances))
        _refuse(name, value, np.abs(value - value.mT) > 1e-6 * units, "symmetric")
        singular = np.linalg.eigvalsh(value / units)[..., 0] <= 1e-15
        if singular.any():
            place = f"[{np.argmax(singular)}]" if value.ndim > 2 else ""
            raise ValueError(f"{name}{place} must be positive definite")
        return (value + value.mT) / 2

    @staticmethod
    def _outer(vectors: np.ndarray) -> np.ndarray:
        return vectors[..., :, None] * vectors[..., None, :]

    def floored(self, value: np.ndarray, floor: np.ndarray | float) -> np.ndarray:
        """Find the likeliest matrix that exceeds diag(floor)."""
        variances = np.diagonal(value, axis1=-2, axis2=-1)
        floor = np.maximum(np.maximum(floor, 1e-300), self.CONDITION * variances)
        units = self._outer(np.sqrt(floor))
        spectrum, axes = np.linalg.eigh(value / units)
        raised = value + (axes * np.maximum(1 - spectrum, 0)[..., None, :]) @ axes.mT * units
        return np.where(spectrum[..., :1, None] < 1, (raised + raised.mT) / 2, value)

    def shortened(self, proposed: np.ndarray, current: np.ndarray) -> np.ndarray:
        whiten = np.linalg.inv(np.linalg.cholesky(current))
        smallest = np.linalg.eigvalsh(whiten @ proposed @ whiten.mT)[..., :1, None]
        length = (1 - _SHRINK) / (1 - np.minimum(smallest, _ROUNDING))
        return np.where(smallest > _ROUNDING, proposed, current + length * (proposed - current))

    def scale(self, value: np.ndarray) -> np.ndarray:
        return self._outer(np.sqrt(np.diagonal(value, axis1=-2, axis2=-1)))

    def free(self, value: np.ndarray, held: np.ndarray) -> np.ndarray:
        return ~held & np.tri(value.shape[-1], dtype=bool)

    def to_real(self, value: np.ndarray, held: np.ndarray) -> np.ndarray:
        """Take the Cholesky factor, with logarithms on its diagonal."""
        factor = np.linalg.cholesky(value)
        on_diagonal = np.eye(value.shape[-1], dtype=bool)
        return np.where(on_diagonal, np.log(np.where(on_diagonal, factor, 1.0)), factor)

    def from_real(self, real: np.ndarray, origin: np.ndarray, held: np.ndarray) -> np.ndarray:
        on_diagonal = np.eye(real.shape[-1], dtype=bool)
        factor = np.where(on_diagonal, np.exp(np.clip(real, -300, 300)), real)
        return np.where(held, origin, factor @ factor.mT)

    def real_gradient(
        self, gradient: np.ndarray, value: np.ndarray, held: np.ndarray
    ) -> np.ndarray:
        factor = np.linalg.cholesky(value)
        return (gradient + gradient.mT) @ factor * np.where(self.logarithmic(value), factor, 1.0)

    def real_scale(self, scale: np.ndarray, value: np.ndarray) -> np.ndarray:
        relative = (scale.diagonal(0, -2, -1) / value.diagonal(0, -2, -1))[..., None]
        # A row of the factor is known as well as its feature is, given the features before it.
        residual = np.linalg.cholesky(value).diagonal(0, -2, -1)[..., None]
        return relative * np.where(self.logarithmic(value), 0.5, np.sqrt(0.5) * residual)

    def logarithmic(self, value: np.ndarray) -> np.ndarray:
        return np.broadcast_to(np.eye(value.shape[-1], dtype=bool), value.shape)

    def real_floored(
        self, real: np.ndarray, origin: np.ndarray, held: np.ndarray, floor: np.ndarray | float
    ) -> np.ndarray:
        """Keep each feature's variance, given the features before it, above its floor."""
        least = np.maximum(floor, self.CONDITION * origin.diagonal(0, -2, -1))[..., None]
        return np.where(self.logarithmic(real), np.maximum(real, np.log(least) / 2), real)


REAL = Domain("REAL")
ANGLE = _Angle("ANGLE")
NON_NEGATIVE = _NonNegative("NON_NEGATIVE")
POSITIVE: Domain = _Positive("POSITIVE")
PRECISION = _Precision("PRECISION")
PROBABILITY = _Probability("PROBABILITY")
SIMPLEX = _Simplex("SIMPLEX")
COMMON_ROW = _CommonRow("COMMON_ROW")
JUMPS = _Jumps("JUMPS")
COVARIANCE = _Covariance("COVARIANCE")


def as_real(name: str, value: object) -> np.ndarray:
    """Copy `value` into a float64 array."""
    try:
        if np.asarray(value).dtype.kind == "c":  # which NumPy would cast, with only a warning
            raise TypeError("it is complex")
        return np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None


def as_parameter(name: str, value: object) -> np.ndarray:
    """Copy `value` into a float64 array, and check that it is finite and not empty."""
    array = as_real(name, value)
    if array.size == 0:
        raise ValueError(f"{name} is empty")
    _refuse(name, array, ~np.isfinite(array), "finite")
    return array


def frozen(array: np.ndarray) -> np.ndarray:
    """Make an array that we own read-only."""
    array.setflags(write=False)
    return array
