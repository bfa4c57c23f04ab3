"""Models as JSON files, exact to the bit. Loading runs no code and imports nothing."""

import json
import os
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

from hmmvt.emissions.base import Emission
from hmmvt.emissions.names import FAMILIES
from hmmvt.model import HMM
from hmmvt.parameters.json_values import from_json, laid_out, to_json
from hmmvt.runtime.atomic import atomic_write

FORMAT, VERSION = "hmmvt-model", 1

Path = str | os.PathLike[str]
Families = Iterable[type[Emission]]

_BUILT_IN = {family.__name__: family for family in FAMILIES}
_CUSTOM = "custom:"  # keeps the names of users' families apart from ours, now and in future


def _family_document(emission: Any) -> dict[str, Any]:
    if not isinstance(emission, Emission):
        raise TypeError(
            f"{emission!r} cannot be saved: symbols and settings must be text, numbers, bytes, "
            f"dates, or tuples of those, not {type(emission).__name__}"
        )
    name, arguments = type(emission).__name__, emission.arguments
    return {
        "family": name if type(emission) in FAMILIES else _CUSTOM + name,
        "parameters": {n: v.tolist() for n, v in arguments.items() if n in emission.domains},
        "settings": {
            n: to_json(v, _family_document)
            for n, v in arguments.items()
            if n not in emission.domains
        },
    }


def _member(document: Any, name: str, *kinds: type) -> Any:
    if name not in document:
        raise ValueError(f"the member {name!r} is missing")
    if type(document[name]) not in kinds:
        raise ValueError(f"the member {name!r} cannot be {repr(document[name])[:40]}")
    return document[name]


def _numbers(document: Any, name: str) -> Any:
    """Read an array strictly, where NumPy would also take text and booleans."""
    pending = [_member(document, name, list, float, int)]
    while pending:
        item = pending.pop()
        if type(item) is list:
            pending += item
        elif type(item) not in (float, int):
            raise ValueError(f"{name} must hold numbers, but holds {repr(item)[:40]}")
    return document[name]


class _UnknownFamily(ValueError):
    pass


def _family(known: Mapping[str, type[Emission]], document: Any) -> Emission:
    name = _member(document, "family", str)
    if name not in known:
        own = name.removeprefix(_CUSTOM)
        remedy = f"pass its class, as in load(path, families=[{own}])"
        if own == name:
            remedy = f"this version of hmmvt has {list(_BUILT_IN)}"
        raise _UnknownFamily(f"the model's emission family {own!r} is unknown: {remedy}")
    parameters = _member(document, "parameters", dict)
    settings = _member(document, "settings", dict)
    return known[name](
        **{key: _numbers(parameters, key) for key in parameters},
        **{key: from_json(value, partial(_family, known)) for key, value in settings.items()},
    )


def to_document(model: HMM, metadata: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Describe a model in plain dicts, lists, text and numbers, as `save` writes it."""
    if not isinstance(model, HMM):
        raise TypeError(f"only an HMM (such as result.model) can be saved, not {type(model)}")
    document = {
        "format": FORMAT,
        "version": VERSION,
        "columns": to_json(model.columns, _family_document),
        "chain": model.chain,
        "startprob": "stationary" if model.stationary else model.startprob.tolist(),
        "transmat": model.transmat.tolist(),
        "emission": _family_document(model.emission),
    }
    if metadata is not None:
        document["metadata"] = json.loads(json.dumps(dict(metadata), allow_nan=False))
    return document


def from_document(document: Any, families: Families = ()) -> HMM:
    """Build the model that `to_document` described. `families` is as in `load`."""
    known = dict(_BUILT_IN)
    for family in families:
        if not (isinstance(family, type) and issubclass(family, Emission)):
            raise TypeError(f"families must list subclasses of Emission, not {family!r}")
        known[_CUSTOM + family.__name__] = family
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f'this is not a saved model: it lacks "format": "{FORMAT}"')
    version = document.get("version")
    if type(version) is int and version > VERSION:
        raise ValueError(
            f"the model was saved in format version {version}, which is newer than version "
            f"{VERSION} that this hmmvt reads; upgrade hmmvt"
        )
    read_family = partial(_family, known)
    try:
        if _member(document, "version", int) != VERSION:
            raise ValueError(f"there is no format version {version}")
        stationary = document.get("startprob") == "stationary"
        return HMM(
            read_family(_member(document, "emission", dict)),
            _numbers(document, "transmat"),
            "stationary" if stationary else _numbers(document, "startprob"),
            _member(document, "chain", str),
            columns=from_json(_member(document, "columns", list, type(None)), read_family),
        )
    except _UnknownFamily:
        raise
    except (ValueError, TypeError, LookupError, ArithmeticError, RecursionError) as error:
        raise ValueError(f"the saved model is damaged: {error}") from None


def save(model: HMM, path: Path, metadata: Mapping[str, Any] | None = None) -> None:
    """Write a model to a JSON file, atomically.

    Parameters
    ----------
    model : HMM
    path : str or path
    metadata : dict, optional
        Any JSON data to keep with the model. `load_with_metadata` gives it back.
    """
    text = laid_out(to_document(model, metadata)) + "\n"
    with atomic_write(path, "wb") as file:
        file.write(text.encode("utf-8", "backslashreplace"))  # JSON's escape for a lone surrogate


def load_with_metadata(path: Path, families: Families = ()) -> tuple[HMM, dict[str, Any]]:
    """Read a model as `load` does, and also its metadata, which is empty if there is none."""
    name = os.fspath(path)
    with open(name, "rb") as file:
        content = file.read()
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"{name}: this is not a saved model, or it is damaged: it is not valid JSON ({error})"
        ) from None
    try:
        model = from_document(document, families)
        return model, _member({"metadata": {}, **document}, "metadata", dict)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def load(path: Path, families: Families = ()) -> HMM:
    """Read a model that `HMM.save` wrote.

    Parameters
    ----------
    path : str or path
    families : iterable of Emission subclasses
        Your own families that the model uses. They are matched by class name.

    Returns
    -------
    HMM

    Raises
    ------
    ValueError
        If the file is damaged, is in a newer format, or uses a family that was not given.
    """
    return load_with_metadata(path, families)[0]
