"""Runs of steps, in any of the forms that callers keep them in, as (n, d) arrays."""

import numbers
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.data.frames import Frame, is_frame


def is_missing(value: Any) -> bool:
    """Tell whether one Python object stands for a gap."""
    if value is None or value is np.ma.masked:
        return True
    if isinstance(value, float | np.floating):
        return bool(np.isnan(value))
    pandas = sys.modules.get("pandas")
    return pandas is not None and (value is pandas.NA or value is pandas.NaT)


def is_numeric_array(given: object) -> bool:
    """Tell whether values can be used as they are, which spares a short call most of its time."""
    return type(given) is np.ndarray and given.dtype.kind in "biuf"


def is_lazy(X: object) -> bool:
    """Tell whether `X` is an array that is read by slicing, and so need not fit in memory."""
    if isinstance(X, np.ndarray):
        return isinstance(X, np.memmap)
    # Arrays of other libraries that do live in memory offer DLPack.
    sliceable = hasattr(X, "shape") and hasattr(X, "dtype") and hasattr(X, "__getitem__")
    foreign = hasattr(X, "__dlpack__") or hasattr(X, "toarray") or isinstance(X, np.generic)
    return sliceable and not foreign and not is_frame(X)


def _numbers_if_possible(objects: np.ndarray) -> np.ndarray:
    """Turn an object array into floats if it holds only numbers and gaps; else gaps are None."""
    kinds = set(map(type, objects.ravel().tolist()))
    if kinds <= {int, float, bool}:
        return objects.astype(np.float64)
    if kinds <= {int, float, bool, str, type(None)}:  # these compare fast, and without surprises
        missing = (objects != objects) | np.equal(objects, np.array(None))
    else:
        missing = np.vectorize(is_missing, otypes=[bool])(objects)
    if missing.any():
        kinds = set(map(type, objects[~missing].tolist()))
    if all(issubclass(kind, numbers.Real | np.bool_) for kind in kinds):
        return np.where(missing, np.nan, objects).astype(np.float64)
    return np.where(missing, None, objects)  # type: ignore[call-overload]


def _to_numpy(X: object) -> np.ndarray:
    if isinstance(X, str):
        return np.frombuffer(X.encode("utf-32-le"), "<U1")
    if isinstance(X, np.ma.MaskedArray):
        numeric = X.dtype.kind in "biuf"
        data = X.data.astype(np.float64 if numeric else object)
        data[np.ma.getmaskarray(X)] = np.nan
        return data
    if is_frame(X):
        return Frame(X).values()
    if hasattr(X, "toarray"):
        return X.toarray()
    try:
        array = np.asarray(X)
    except ValueError as error:
        raise ValueError(f"X is not rectangular: {error}") from None
    # NumPy would turn the numbers and NaNs in a list that also holds text into text.
    mixed = array.dtype.kind == "U" and isinstance(X, list | tuple)
    return np.array(X, dtype=object) if mixed else array


def as_steps(X: object) -> np.ndarray:
    """Turn one run of steps into an (n, d) array, without copying where possible."""
    array = X if type(X) is np.ndarray else _to_numpy(X)
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2:
        found = f"has shape {array.shape}" if array.ndim else f"is a {type(X).__name__}"
        raise ValueError(f"X must have shape (steps,) or (steps, features), but {found}")
    if array.size == 0:
        raise ValueError(f"X has no data: its shape is {array.shape}")
    if array.dtype.kind in "cMmV":
        raise ValueError(f"X must hold real numbers or symbols, not {array.dtype}")
    return _numbers_if_possible(array) if array.dtype.kind == "O" else array


def holds_sequences(X: object) -> bool:
    """Tell a list of sequences from a list of steps, or of equally long rows."""
    if is_frame(X):
        return False
    if getattr(X, "ndim", 0) == 3:
        return not is_lazy(X)
    if isinstance(X, np.ndarray):
        return X.dtype == object and X.ndim == 1 and X.size > 0 and isinstance(X[0], np.ndarray)
    if not isinstance(X, list | tuple) or not X:
        return False
    if getattr(X[0], "ndim", 0) > 0 or is_frame(X[0]):
        return True
    if not all(isinstance(item, list | tuple | np.ndarray) for item in X):
        return False
    return len(set(map(len, X))) > 1 or (len(X[0]) > 0 and np.ndim(X[0][0]) > 0)


def check_same_features(
    shape: tuple[int, ...], index: int, first_shape: tuple[int, ...], first: int
) -> None:
    """Refuse sequence `index` if its shape does not go with that of sequence `first`."""
    if shape[1] != first_shape[1]:
        raise ValueError(
            f"sequence {index} has shape {shape}, but sequence {first} has shape {first_shape}: "
            "all sequences need the same features"
        )


def joined(parts: Iterable[object], first: int = 0) -> tuple[np.ndarray, list[int]]:
    """Put sequences end to end, and give their lengths. Errors count them from `first`."""
    steps: list[np.ndarray] = []
    for index, part in enumerate(parts, first):
        try:
            steps.append(as_steps(part))
        except ValueError as error:
            raise ValueError(f"sequence {index}: {error}") from None
        check_same_features(steps[-1].shape, index, steps[0].shape, first)
    if len({part.dtype.kind in "biuf" for part in steps}) > 1:
        values = _numbers_if_possible(np.concatenate(steps, dtype=object))
    else:
        values = np.concatenate(steps)
    return values, [len(part) for part in steps]


def agreed_lengths(given: ArrayLike | None, found: Any) -> Any:
    """Give the lengths that whole sequences were `found` to have, unless others were `given`."""
    if given is not None and not np.array_equal(given, found):
        raise ValueError("X holds whole sequences, and lengths disagrees with their lengths")
    return found
