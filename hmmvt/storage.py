"""Models as JSON files, exact to the bit. Loading runs no code and imports nothing."""

import json
import os
from collections.abc import Iterable, Mapping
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
Path = str | os.PathLike[str]
Families = Iterable[type[Emission] | type[Transitions]]

_CLASSES: tuple[type, ...] = (
    *FAMILIES,
    SparseMarkov,
    Logit,
    SemiMarkov,
    ContinuousTime,
    ProportionalHazards,
)
_BUILT_IN = {family.__name__: family for family in _CLASSES}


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


class _Reader:
    """Reads the parts of a document in some `version`, which may use the `known` classes."""

    def __init__(self, known: Mapping[str, type], version: int) -> None:
        self.known, self.version = known, version

    def family(self, document: Document) -> Any:
        name = _member(document, "family", str)
        if name not in self.known:
            plain = name.removeprefix(CUSTOM)
            remedy = f"pass its class, as in load(path, families=[{plain}])"
            if plain == name:
                remedy = f"this version of hmmvt has {list(_BUILT_IN)}"
            raise _UnknownFamily(
                f"the model's emission family or chain {plain!r} is unknown: {remedy}"
            )
        parameters = _member(document, "parameters", dict)
        settings = _member(document, "settings", dict)
        return self.known[name](
            **{key: _numbers(parameters, key) for key in parameters},
            **{key: from_json(value, self.family) for key, value in settings.items()},
        )

    def terms(self, document: Document) -> dict[str, Terms]:
        """Read the covariates, regressors and offset that have names."""
        found = {}
        for role in (role for role in ROLES if role in document):
            saved = {
                key: from_json(data, self.family)
                for key, data in _member(document, role, dict).items()
            }
            found[role] = (Formula if "formula" in saved else Terms).restored(saved)
        return found

    def chain(self, document: Document) -> tuple[Any, StartLogit | ArrayLike, str]:
        """Read the arguments `transmat`, `startprob` and `chain` of a model, or of one cluster."""
        described = self.version > 1 and "transitions" in document
        chain = (
            self.family(_member(document, "transitions", dict))
            if described
            else _numbers(document, "transmat")
        )
        if self.version > 2 and "start_logit" in document:
            return chain, _start_logit(document), _member(document, "chain", str)
        stationary = document.get("startprob") == "stationary"
        start = "stationary" if stationary else _numbers(document, "startprob")
        return chain, start, _member(document, "chain", str)

    def clusters(self, document: Document) -> tuple[Clusters, ClusterLaw, None]:
        """Do as `chain` does, for a model with clusters."""
        chains, laws = [], []
        for saved in _member(document, "clusters", list):
            matrix, start, kind = self.chain(saved)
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
    known: dict[str, type] = dict(_BUILT_IN)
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
        read = _Reader(known, version)
        read_chain = read.clusters if version > 2 and "clusters" in document else read.chain
        emission = read.family(_member(document, "emission", dict))
        transmat, startprob, kind = read_chain(document)
        return HMM(
            emission,
            transmat,
            startprob,
            kind,
            columns=from_json(_member(document, "columns", list, type(None)), read.family),
            by=from_json(document.get("by"), read.family),
            labels=from_json(document.get("labels"), read.family),
            state_names=_member({"state_names": None, **document}, "state_names", list, type(None)),
            **(read.terms(document) if version != 1 else {}),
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
