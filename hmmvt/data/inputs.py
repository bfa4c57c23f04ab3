"""Whatever the caller passes as data, turned into `Sequences`."""

import numbers
import re
import sys
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from hmmvt.data.sequences import Sequences, offsets_of


def is_missing(value: Any) -> bool:
    """Tell whether one Python object stands for a gap."""
    if value is None or value is np.ma.masked:
        return True
    if isinstance(value, float | np.floating):
        return bool(np.isnan(value))
    pandas = sys.modules.get("pandas")
    return pandas is not None and (value is pandas.NA or value is pandas.NaT)


def _is_pandas(X: Any) -> bool:
    return hasattr(X, "iloc") and hasattr(X, "to_numpy")


def is_lazy(X: Any) -> bool:
    """Tell whether `X` is an array that is read by slicing, and so need not fit in memory."""
    if isinstance(X, np.ndarray):
        return isinstance(X, np.memmap)
    # Arrays of other libraries that do live in memory offer DLPack.
    sliceable = hasattr(X, "shape") and hasattr(X, "dtype") and hasattr(X, "__getitem__")
    foreign = hasattr(X, "__dlpack__") or hasattr(X, "toarray") or isinstance(X, np.generic)
    return sliceable and not foreign and not _is_pandas(X)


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


def _to_numpy(X: Any) -> np.ndarray:
    if isinstance(X, str):
        return np.frombuffer(X.encode("utf-32-le"), "<U1")
    if isinstance(X, np.ma.MaskedArray):
        numeric = X.dtype.kind in "biuf"
        data = X.data.astype(np.float64 if numeric else object)
        data[np.ma.getmaskarray(X)] = np.nan
        return data
    if _is_pandas(X):
        kinds = X.dtypes if X.ndim == 2 else [X.dtype]
        if all(kind.kind in "biuf" for kind in kinds) and (X.ndim == 2 or X.hasnans):
            plain = len(set(kinds)) == 1 and all(isinstance(kind, np.dtype) for kind in kinds)
            return X.to_numpy() if plain else X.to_numpy(np.float64, na_value=np.nan)
        return X.to_numpy()
    if hasattr(X, "toarray"):
        return X.toarray()
    try:
        array = np.asarray(X)
    except ValueError as error:
        raise ValueError(f"X is not rectangular: {error}") from None
    # NumPy would turn the numbers and NaNs in a list that also holds text into text.
    mixed = array.dtype.kind == "U" and isinstance(X, list | tuple)
    return np.array(X, dtype=object) if mixed else array


def as_steps(X: Any) -> np.ndarray:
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


def _holds_sequences(X: Any) -> bool:
    """Tell a list of sequences from a list of steps, or of equally long rows."""
    if getattr(X, "ndim", 0) == 3:
        return not is_lazy(X)
    if isinstance(X, np.ndarray):
        return X.dtype == object and X.ndim == 1 and X.size > 0 and isinstance(X[0], np.ndarray)
    if not isinstance(X, list | tuple) or not X:
        return False
    if getattr(X[0], "ndim", 0) > 0:
        return True
    if not all(isinstance(item, list | tuple | np.ndarray) for item in X):
        return False
    return len(set(map(len, X))) > 1 or (len(X[0]) > 0 and np.ndim(X[0][0]) > 0)


def check_same_features(shape: Any, index: int, first_shape: Any, first: int) -> None:
    """Refuse sequence `index` if its shape does not go with that of sequence `first`."""
    if shape[1] != first_shape[1]:
        raise ValueError(
            f"sequence {index} has shape {shape}, but sequence {first} has shape {first_shape}: "
            "all sequences need the same features"
        )


def joined(parts: Sequence[Any], first: int = 0) -> tuple[np.ndarray, list[int]]:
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


def agreed_lengths(given: Any, found: Any) -> Any:
    """Give the lengths that whole sequences were `found` to have, unless others were `given`."""
    if given is not None and not np.array_equal(given, found):
        raise ValueError("X holds whole sequences, and lengths disagrees with their lengths")
    return found


def features_of(X: Any, wanted: tuple[Any, ...] | None) -> tuple[Any, tuple[Any, ...] | None]:
    """Take the `wanted` columns of a data frame, in that order, and name the features of `X`."""
    if not _is_pandas(X):
        return X, None
    if X.ndim == 1:
        return X, (X.name,) if isinstance(X.name, str) else None
    if not all(isinstance(name, str) for name in X.columns):
        return X, None
    if wanted is None or tuple(X.columns) == wanted:
        return X, tuple(X.columns)
    absent = [name for name in wanted if name not in X.columns]
    if absent:
        raise ValueError(
            f"the model reads the columns {list(wanted)}, but the data have {list(X.columns)}; "
            "rename them, or pass X.to_numpy()"
        )
    return X[list(wanted)], wanted


def _take_column(X: Any, name: Any, argument: str) -> tuple[Any, Any]:
    if not isinstance(name, Hashable):
        raise ValueError(
            f"{argument} must be the name of one column of X, not a {type(name).__name__}; add "
            "the values to the data frame as a column"
        )
    if not _is_pandas(X) or X.ndim != 2:
        raise ValueError(f"{argument}={name!r} names a column, so X must be a pandas data frame")
    if name not in X.columns:
        raise ValueError(f"{argument}={name!r} is not among the columns {list(X.columns)}")
    return X.drop(columns=name), X[name]


def _grouped(keys: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """Find the lengths of the groups, in order of appearance, and the rows' order if scattered."""
    codes, _ = keys.factorize()
    if (codes < 0).any():
        raise ValueError(f"the column {keys.name!r} is missing in row {np.argmin(codes)}")
    scattered = (np.diff(codes) < 0).any()
    return np.bincount(codes), np.argsort(codes, kind="stable") if scattered else None


def _labels_by_step(labels: Any, lengths: np.ndarray) -> np.ndarray:
    """Join labels that come by sequence, in which None is a sequence without any."""
    if isinstance(labels, list | tuple) and labels:
        first = next((part for part in labels if part is not None), -1)
        if np.ndim(first) > 0 and len(labels) == len(lengths):
            parts = zip(labels, lengths, strict=True)
            return joined([np.full(n, -1) if part is None else part for part, n in parts])[0]
    given = as_steps(labels) if not _holds_sequences(labels) else joined(labels)[0]
    by_row = len(given) == len(lengths) and (lengths == given.shape[1]).all()
    return given.reshape(-1, 1) if by_row else given


def _as_labels(labels: Any, offsets: np.ndarray) -> np.ndarray:
    n_steps = int(offsets[-1])
    try:
        given = _labels_by_step(labels, np.diff(offsets))
    except ValueError as error:
        raise ValueError(re.sub(r"\bX\b", "labels", str(error))) from None
    if given.shape != (n_steps, 1) or given.dtype.kind not in "biuf":
        raise ValueError(
            f"labels must be one state number per step, shape ({n_steps},), but they have shape "
            f"{given.shape} and type {given.dtype}"
        )
    known = np.nan_to_num(given[:, 0], nan=-1)
    bad = (known < -1) | (known >= 2**31) | (known != np.floor(known))
    if bad.any():
        raise ValueError(
            f"labels[{bad.argmax()}] is {given[bad.argmax(), 0]}: a label is a state's number, "
            "or -1, None or NaN where the state is unknown"
        )
    return known.astype(np.int32)


def _weights_by_name(weights: Any, keys: Any) -> Any:
    """Put weights that come in a dict or a series into the order of the sequences."""
    if not (isinstance(weights, Mapping) or (_is_pandas(weights) and weights.ndim == 1)):
        return weights
    named, names = dict(weights.items()), keys.drop_duplicates().tolist()
    if absent := [name for name in names if name not in named]:
        raise ValueError(
            f"sequence_weights has no weight for {keys.name} {absent[0]!r}. Index it by that "
            "column's values, or give a plain list in order of first appearance"
        )
    if len(named) < len(weights):
        raise ValueError(f"sequence_weights has several weights for one {keys.name}")
    return [named[name] for name in names]


def _as_weights(weights: Any, n_sequences: int) -> np.ndarray:
    try:
        given = np.array(weights, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(
            "sequence_weights must be numbers, one for each sequence; with by, a dict or a "
            f"pandas series can hold them by name. This is a {type(weights).__name__}"
        ) from None
    if given.shape != (n_sequences,):
        raise ValueError(
            f"sequence_weights must have one weight per sequence, shape ({n_sequences},), "
            f"but has shape {given.shape}"
        )
    if not (np.isfinite(given).all() and given.min() >= 0 and given.max() > 0):
        raise ValueError("sequence_weights must be finite, at least 0, and not all 0")
    return given


def as_sequences(
    X: Any,
    lengths: Any = None,
    *,
    by: Any = None,
    labels: Any = None,
    sequence_weights: Any = None,
    columns: tuple[Any, ...] | None = None,
) -> Sequences:
    """Check the shapes of the data. `columns` are the features to take from a data frame."""
    order = names = None
    if isinstance(labels, str):
        X, labels = _take_column(X, labels, "labels")
    if by is not None:
        if lengths is not None:
            raise ValueError("give either lengths or by, not both")
        X, keys = _take_column(X, by, "by")
        lengths, order = _grouped(keys)
        sequence_weights = _weights_by_name(sequence_weights, keys)
    if type(X) is np.ndarray and X.ndim < 3 and X.dtype.kind != "O":
        values = as_steps(X)
    elif _holds_sequences(X):
        names = features_of(X[0], columns)[1]
        values, found = joined([features_of(part, names)[0] for part in X] if names else X)
        lengths = agreed_lengths(lengths, found)
    elif is_lazy(X):
        values = X
        if len(X.shape) not in (1, 2) or 0 in X.shape:
            raise ValueError(f"X must have shape (steps,) or (steps, features), not {X.shape}")
    else:
        X, names = features_of(X, columns)
        values = as_steps(X)

    n_steps = values.shape[0]
    offsets = np.array((0, n_steps)) if lengths is None else offsets_of(lengths)
    if offsets[-1] != n_steps:
        raise ValueError(
            f"lengths, of shape {np.shape(lengths)}, add up to {offsets[-1]} steps, but X has "
            f"shape {values.shape}"
        )
    known = None if labels is None else _as_labels(labels, offsets)
    if order is not None:
        values, known = values[order], None if known is None else known[order]
    weights = None if sequence_weights is None else _as_weights(sequence_weights, len(offsets) - 1)
    return Sequences(values, offsets, known, weights, names, order)
