"""Models as JSON files, exact to the bit. Loading runs no code and imports nothing."""

import json
import os
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from hmmvt.data.formulas import Formula
from hmmvt.data.predictors import ROLES
from hmmvt.data.terms import Terms
from hmmvt.emissions.base import Emission
from hmmvt.emissions.names import FAMILIES
from hmmvt.model import HMM
from hmmvt.parameters.documents import CUSTOM, FORMAT, JSON, from_json, write_document
from hmmvt.transitions import ContinuousTime, Logit, SemiMarkov, Transitions
from hmmvt.transitions.choosing import initial_law, transitions_for
from hmmvt.transitions.clusters import ClusterLaw, Clusters
from hmmvt.transitions.hazards import ProportionalHazards
from hmmvt.transitions.initial import ClusterWeights
from hmmvt.transitions.sparse import SparseMarkov
from hmmvt.transitions.start_logit import StartLogit

VERSION = 3  # the newest that can be read

# What values of the wrong type or size can raise, in the constructors that they reach.
DAMAGE = ValueError, TypeError, LookupError, ArithmeticError, AttributeError, RecursionError

Document = Mapping[str, JSON]
Known = Mapping[str, type]  # the classes that a document may use, by name
Path = str | os.PathLike[str]
Families = Iterable[type[Emission] | type[Transitions]]

_CHAINS: list[type] = [SparseMarkov, Logit, SemiMarkov, ContinuousTime, ProportionalHazards]
_BUILT_IN = {family.__name__: family for family in (*FAMILIES, *_CHAINS)}
# The version from which each member has a meaning. In an earlier file it is ignored.
_SINCE = dict.fromkeys(["transitions", *ROLES], 2) | {"start_logit": 3, "clusters": 3}


def _member(document: Document, name: str, *kinds: type) -> Any:
    if name not in document:
        raise ValueError(f"the member {name!r} is missing")
    if type(document[name]) not in kinds:
        raise ValueError(f"the member {name!r} cannot be {repr(document[name])[:40]}")
    return document[name]


def _numbers(document: Document, name: str) -> ArrayLike:
    """Read an array strictly, where NumPy would also take text and booleans."""
    pending = [array := _member(document, name, list, float, int)]
    while pending:
        item = pending.pop()
        if type(item) is list:
            pending += item
        elif type(item) not in (float, int):
            raise ValueError(f"{name} must hold numbers, but holds {repr(item)[:40]}")
    return array


class _UnknownFamily(ValueError):
    pass


def _family(document: Document, known: Known) -> Any:
    if (name := _member(document, "family", str)) not in known:
        plain = name.removeprefix(CUSTOM)
        remedy = f"pass its class, as in load(path, families=[{plain}])"
        if plain == name:
            remedy = f"this version of hmmvt has {list(_BUILT_IN)}"
        raise _UnknownFamily(f"the model's emission family or chain {plain!r} is unknown: {remedy}")
    parameters = _member(document, "parameters", dict)
    settings = _member(document, "settings", dict)
    return known[name](
        **{key: _numbers(parameters, key) for key in parameters},
        **{key: _value(data, known) for key, data in settings.items()},
    )


def _value(data: JSON, known: Known) -> Any:
    return from_json(data, partial(_family, known=known))


def _terms(document: Document, role: str, known: Known) -> Terms:
    saved = {key: _value(data, known) for key, data in _member(document, role, dict).items()}
    return (Formula if "formula" in saved else Terms).restored(saved)


def _chain(document: Document, known: Known) -> tuple[Any, StartLogit | ArrayLike, str]:
    """Read the arguments `transmat`, `startprob` and `chain` of a model, or of one cluster."""
    if "transitions" in document:
        chain = _family(_member(document, "transitions", dict), known)
    else:
        chain = _numbers(document, "transmat")
    if "start_logit" in document:
        return chain, _start_logit(document), _member(document, "chain", str)
    stationary = document.get("startprob") == "stationary"
    start = "stationary" if stationary else _numbers(document, "startprob")
    return chain, start, _member(document, "chain", str)


def _clusters(document: Document, known: Known) -> tuple[Clusters, ClusterLaw, None]:
    """Do as `_chain` does, for a model with clusters."""
    chains, laws = [], []
    for saved in _member(document, "clusters", list):
        matrix, start, kind = _chain(saved, known)
        size = matrix.n_states if isinstance(matrix, Transitions) else len(matrix)
        chains.append(transitions_for(matrix, kind, size))
        laws.append(initial_law(start, chains[-1]))
    membership = (
        _start_logit(document)
        if "start_logit" in document
        else ClusterWeights(cluster_weights=_numbers(document, "cluster_weights"))
    )
    return (joined := Clusters(chains)), ClusterLaw(membership, laws, joined), None


def _start_logit(document: Document) -> StartLogit:
    saved = _member(document, "start_logit", dict)
    return StartLogit(
        _numbers(saved, "coefs"), _member(saved, "allowed", list), _numbers(saved, "centre")
    )


def to_document(model: HMM, metadata: Mapping[str, object] | None = None) -> dict[str, Any]:
    """Describe a model in plain dicts, lists, text and numbers, as `save` writes it."""
    if not isinstance(model, HMM):
        raise TypeError(f"only an HMM (such as result.model) can be saved, not {type(model)}")
    document = model.document()
    if metadata is not None:
        document["metadata"] = json.loads(json.dumps(dict(metadata), allow_nan=False))
    return document


def from_document(document: object, families: Families = ()) -> HMM:
    """Build the model that `to_document` described. `families` is as in `load`."""
    known = dict(_BUILT_IN)
    for family in families:
        if not (isinstance(family, type) and issubclass(family, Emission | Transitions)):
            raise TypeError(
                f"families must list subclasses of Emission or Transitions, not {family!r}"
            )
        known[CUSTOM + family.__name__] = family
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f'this is not a saved model: it lacks "format": "{FORMAT}"')
    version = document.get("version")
    if type(version) is int and version > VERSION:
        raise ValueError(
            f"the model was saved in format version {version}, which is newer than version "
            f"{VERSION} that this hmmvt reads; upgrade hmmvt"
        )
    try:
        if (version := _member(document, "version", int)) < 1:
            raise ValueError(f"there is no format version {version}")
        document = {name: data for name, data in document.items() if _SINCE.get(name, 1) <= version}
        emission = _family(_member(document, "emission", dict), known)
        read_chain = _clusters if "clusters" in document else _chain
        transmat, startprob, kind = read_chain(document, known)
        return HMM(
            emission,
            transmat,
            startprob,
            kind,
            columns=_value(_member(document, "columns", list, type(None)), known),
            by=_value(document.get("by"), known),
            labels=_value(document.get("labels"), known),
            state_names=_member({"state_names": None, **document}, "state_names", list, type(None)),
            **{role: _terms(document, role, known) for role in ROLES if role in document},
        )
    except _UnknownFamily:
        raise
    except DAMAGE as error:
        raise ValueError(f"the saved model is damaged: {error}") from None


def save(model: HMM, path: Path, metadata: Mapping[str, object] | None = None) -> None:
    """Write a model to a JSON file, atomically.

    Parameters
    ----------
    model : HMM
    path : str or path
    metadata : dict, optional
        Any JSON data to keep with the model. `load_with_metadata` gives it back.
    """
    write_document(to_document(model, metadata), path)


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
    families : iterable of classes
        Your own emission families and chains that the model uses. They are matched by class name.

    Returns
    -------
    HMM

    Raises
    ------
    ValueError
        If the file is damaged, is in a newer format, or uses a family that was not given.
    """
    return load_with_metadata(path, families)[0]
