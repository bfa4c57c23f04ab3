"""Families, chains and the values that JSON lacks as plain data, and writing that to a file."""

import datetime as dt
import json
import math
import os
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from hmmvt.parameters.parametric import Parametric
from hmmvt.runtime.atomic import atomic_write
from hmmvt.runtime.extras import require

JSON = Mapping[str, "JSON"] | Sequence["JSON"] | str | float | None
Convert = Callable[[Any], Any]

# Tag -> (type, to JSON, from JSON). A subclass comes before its parent.
_SCALARS: dict[str, tuple[type, Convert, Convert]] = {
    "float": (float, repr, float),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "complex": (complex, repr, complex),
    "decimal": (Decimal, str, Decimal),
    "fraction": (Fraction, lambda v: [v.numerator, v.denominator], lambda v: Fraction(v[0], v[1])),
    "datetime": (dt.datetime, dt.datetime.isoformat, dt.datetime.fromisoformat),
    "date": (dt.date, dt.date.isoformat, dt.date.fromisoformat),
    "time": (dt.time, dt.time.isoformat, dt.time.fromisoformat),
    "timedelta": (
        dt.timedelta,
        lambda v: [v.days, v.seconds, v.microseconds],
        lambda v: dt.timedelta(*v),
    ),
}
_ISO_8601 = re.compile(r"[-+:.\dPDTHMS]{1,60}")  # pandas would look any other word up as a zone
_COLLECTIONS: dict[str, Any] = {"list": list, "frozenset": frozenset, "set": set}
FORMAT = "hmmvt-model"
CUSTOM = "custom:"  # keeps the names of users' classes apart from ours, now and in future


def to_json(value: object) -> JSON:
    """Turn `value` into plain JSON data. Any type that is not listed here must be a family."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    if isinstance(value, tuple):
        return [to_json(item) for item in value]
    if isinstance(value, dict):
        return {"dict": to_json(tuple(value.items()))}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return {"array": value.tolist()}
    for tag, kind in _COLLECTIONS.items():
        if isinstance(value, kind):
            items = value if kind is list else sorted(value, key=repr)
            return {tag: to_json(tuple(items))}
    for tag, (scalar, write, _) in _SCALARS.items():
        if isinstance(value, scalar):
            return {tag: write(value)}
    if (pandas := sys.modules.get("pandas")) is not None:
        if isinstance(value, pandas.Interval):
            # As text, dates and durations keep their nanoseconds.
            ends = [
                e.isoformat() if hasattr(e, "isoformat") else e for e in (value.left, value.right)
            ]
            return {"interval": to_json((*ends, value.closed))}
        if isinstance(value, pandas.Period):
            return {"period": [value.ordinal, value.freqstr]}
    return described(value)


def from_json(data: JSON, family: Callable[[Mapping[str, JSON]], object]) -> Any:
    """Invert `to_json`. `family` reads the objects that have a member "family"."""
    if isinstance(data, list):
        return tuple(from_json(item, family) for item in data)
    if not isinstance(data, dict):
        return data
    if "family" in data:
        return family(data)
    if len(data) == 1:
        ((tag, content),) = data.items()
        if tag in _SCALARS:
            return _SCALARS[tag][2](content)
        if tag == "array":
            return np.array(content)
        if tag in ("interval", "period"):
            return _pandas_value(tag, from_json(content, family))
        if tag == "dict" or tag in _COLLECTIONS:
            return _COLLECTIONS.get(tag, dict)(from_json(content, family))
    raise ValueError(f"an object with the members {list(data)} is no known kind of value")


def _pandas_value(tag: str, content: tuple[Any, ...]) -> object:
    pandas = require("pandas", "pandas", f"a saved {tag}")
    if tag == "period":
        return pandas.Period(ordinal=content[0], freq=content[1])
    left, right = content[:2]
    if isinstance(left, str):
        if not all(_ISO_8601.fullmatch(end) for end in (left, right)):
            raise ValueError("an interval's ends must be numbers, or be written as in ISO 8601")
        kind = pandas.Timedelta if left.startswith("P") else pandas.Timestamp
        left, right = kind(left), kind(right)
    return pandas.Interval(left, right, content[2])


def laid_out(data: JSON, indent: str = "") -> str:
    """Write JSON with each member, and each row of a matrix, on a line of its own."""
    inner = indent + "  "
    if isinstance(data, dict) and data:
        lines = [f"{inner}{laid_out(key)}: {laid_out(item, inner)}" for key, item in data.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(data, list) and any(isinstance(item, list | dict) for item in data):
        return "[\n" + ",\n".join(inner + laid_out(item, inner) for item in data) + f"\n{indent}]"
    return json.dumps(data, ensure_ascii=False, allow_nan=False)


def described(part: object) -> dict[str, JSON]:
    """Describe a family or a chain by its class, its parameters and its settings."""
    if not isinstance(part, Parametric):
        raise TypeError(
            f"{part!r} cannot be saved: symbols and settings must be text, numbers, bytes, "
            f"dates, or tuples of those, not {type(part).__name__}"
        )
    name, arguments = type(part).__name__, part.arguments
    return {
        "family": name if part.built_in else CUSTOM + name,
        "parameters": {n: v.tolist() for n, v in arguments.items() if n in part.domains},
        "settings": {n: to_json(v) for n, v in arguments.items() if n not in part.domains},
    }


def described_label(label: object) -> JSON:
    """Describe a frame's labels. One that no file can hold is no reason not to save a model."""
    try:
        return to_json(label)
    except TypeError:
        return None


def described_terms(arguments: Mapping[str, object]) -> dict[str, JSON]:
    """Describe the names of covariates or regressors, with any levels and scalings."""
    return {name: to_json(value) for name, value in arguments.items()}


def write_document(document: JSON, path: str | os.PathLike[str]) -> None:
    """Write a document atomically, laid out for people to read."""
    text = laid_out(document) + "\n"
    with atomic_write(path, "wb") as file:
        file.write(text.encode("utf-8", "backslashreplace"))  # JSON's escape for a lone surrogate
