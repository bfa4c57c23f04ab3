"""Families and chains as plain JSON data, and writing a model's document to a file."""

import os
from typing import Any

from hmmvt.parameters.json_values import laid_out, to_json
from hmmvt.parameters.parametric import Parametric
from hmmvt.runtime.atomic import atomic_write

FORMAT = "hmmvt-model"
CUSTOM = "custom:"  # keeps the names of users' classes apart from ours, now and in future


def described(part: Any) -> dict[str, Any]:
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
        "settings": {
            n: to_json(v, described) for n, v in arguments.items() if n not in part.domains
        },
    }


def described_label(label: Any) -> Any:
    """Describe a frame's labels. One that no file can hold is no reason not to save a model."""
    try:
        return to_json(label, described)
    except TypeError:
        return None


def described_terms(arguments: dict[str, Any]) -> dict[str, Any]:
    """Describe the names of covariates or regressors, with any levels and scalings."""
    return {name: to_json(value, described) for name, value in arguments.items()}


def write_document(document: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Write a document atomically, laid out for people to read."""
    text = laid_out(document) + "\n"
    with atomic_write(path, "wb") as file:
        file.write(text.encode("utf-8", "backslashreplace"))  # JSON's escape for a lone surrogate
