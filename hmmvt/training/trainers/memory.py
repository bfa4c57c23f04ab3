"""Reading what a trainer kept in a checkpoint. Some of it reaches kernels, which check no index.

Each reader takes the saved value, and the size of the parameter vector.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

Reader = Callable[[Any, int], object]
_LARGEST_COUNT = 2**53


def _refusal(value: object, wanted: str) -> ValueError:
    return ValueError(f"it has {repr(value)[:40]} in place of {wanted}")


def flag(value: object, size: int = 0) -> bool:
    """Read true or false."""
    if type(value) is not bool:
        raise _refusal(value, "true or false")
    return value


def count(value: object, size: int = 0) -> int:
    """Read a whole number of at least 0."""
    if type(value) is not int or not 0 <= value < _LARGEST_COUNT:
        raise _refusal(value, "a count")
    return value


def number(value: object, size: int = 0) -> float:
    """Read a finite number."""
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise _refusal(value, "a number")
    return float(value)


def numbers(value: object, size: int = 0) -> list[float]:
    """Read a list of finite numbers."""
    if not isinstance(value, list):
        raise _refusal(value, "a list")
    return list(map(number, value))


def indices(value: object, size: int) -> list[int]:
    """Read a list of places in the parameter vector, or of states."""
    if not isinstance(value, list) or max(map(count, value), default=0) >= size:
        raise _refusal(value, f"indices below {size}")
    return value


def entries(value: object, size: int) -> np.ndarray:
    """Read a value for each of some entries of the parameter vector."""
    if len(found := numbers(value)) > size:
        raise _refusal(value, f"at most {size} numbers")
    return np.array(found)


def vector(value: object, size: int) -> np.ndarray:
    """Read a whole parameter vector."""
    if len(found := numbers(value)) != size:
        raise _refusal(value, f"{size} numbers")
    return np.array(found)


def optional(read: Reader) -> Reader:
    """Allow null too."""
    return lambda value, size: None if value is None else read(value, size)
