"""Choosing the numbers of states and of clusters."""

import warnings
from collections.abc import Hashable, Iterable, Mapping
from itertools import pairwise, product
from typing import Any

import numpy as np

from hmmvt.analysis.neighbours import improved_by_neighbours
from hmmvt.data.frames import Frame, is_frame
from hmmvt.data.labels import in_states
from hmmvt.data.predictors import ROLES
from hmmvt.data.sequences import Lengths, Sequences
from hmmvt.data.table import Table
from hmmvt.errors import DataError, DataWarning, FitWarning
from hmmvt.estimation.parameters import layout_of
from hmmvt.inference import Options
from hmmvt.runtime.arguments import check_choice, generator_for, whole_number
from hmmvt.runtime.progress import Progress, progress_bar
from hmmvt.training.arguments import accelerates
from hmmvt.training.clusters import without_emission
from hmmvt.training.fit import fit
from hmmvt.training.methods import TRAINERS
from hmmvt.training.preparation import Specification, open_data
from hmmvt.training.result import FitResult

_COLUMNS = {"aic": "aic", "bic": "bic", "held-out": "held_out"}


class Selection(Table):
    """The result of `select_states`: a table with a row for each candidate.

    Its columns are "n_states", "n_clusters" if that was given, "n_parameters", "log_likelihood",
    "aic", "bic", "held_out" if that was the criterion, "converged", "degenerate" (some state
    collapsed or got no data) and "best".

    Attributes
    ----------
    best : FitResult
        The chosen fit, to all the data.
    results : dict
        Number of states -> its `FitResult`. With clusters, the keys are (n_states, n_clusters).
    criterion : str
    """

    def __init__(
        self, results: dict[Any, FitResult], criterion: str, held_out: Mapping[Hashable, float]
    ) -> None:
        names = "n_parameters", "log_likelihood", "aic", "bic"
        rows = [
            dict(zip(("n_states", "n_clusters"), np.ravel(K).tolist(), strict=False))
            | {name: getattr(result, name) for name in names}
            | ({"held_out": held_out[K]} if held_out else {})
            | {"converged": result.converged, "degenerate": result._degenerate}
            for K, result in results.items()
        ]
        sign, column = -1 if held_out else 1, _COLUMNS[criterion]
        # A collapsed state's likelihood measures its floor, not its fit.
        best = min(rows, key=lambda row: (row["degenerate"], sign * row[column]))
        super().__init__({**row, "best": row is best} for row in rows)
        self.results, self.criterion = results, criterion
        self.best = list(results.values())[rows.index(best)]


def select_states(
    X: Any,
    lengths: Lengths = None,
    *,
    n_states: int | Iterable[int] = 5,
    n_clusters: int | Iterable[int] | None = None,
    criterion: str = "bic",
    folds: int = 5,
    validation: object = None,
    progress: Progress = "auto",
    **keywords: Any,
) -> Selection:
    """Fit each number of states, and of clusters, and choose one.

    Each fit without clusters is also started from those beside it, so more states never fit worse.

    Parameters
    ----------
    X, lengths
        As for `fit`.
    n_states : int or iterable of int
        The candidates. A single number means all from 1 up to it. Those that are too few for
        any `labels` are left out.
    n_clusters : int or iterable of int, optional
        Candidates likewise. Each is tried with each number of states in all its clusters.
    criterion : {"bic", "aic", "held-out"}
        "held-out" hides each of `folds` blocks in turn, fits the rest, and adds up the blocks'
        log-likelihoods given the rest. Blocks are whole sequences if there are enough of those.
    folds : int
    validation : data, optional
        For "held-out": other data to score instead, so that no further fits are needed. Give
        several sequences as a list, or with the column that `by` names.
    progress : bool or "auto"
    **keywords
        For every `fit`, such as `emission`, `method`, `startprob` and `random_state`.

    Returns
    -------
    Selection
        A degenerate fit is chosen only if all are. The table stands in for the fits' warnings.

    Examples
    --------
    >>> counts = [1, 2, 0, 1, 2, 1, 20, 24, 19, 22, 18, 25] * 3
    >>> select_states(counts, n_states=3, emission="poisson", random_state=0).best.model.n_states
    2
    """
    candidates = _candidates("n_states", n_states)
    counts = [None] if n_clusters is None else _candidates("n_clusters", n_clusters)
    check_choice("criterion", criterion, _COLUMNS)
    if validation is not None and criterion != "held-out":
        raise ValueError("validation is scored only with criterion='held-out'")
    if single := sorted(k for k in ("start", "checkpoint") if keywords.get(k) is not None):
        raise ValueError(f"{single[0]} belongs to one number of states, so leave it out")
    folds = whole_number("folds", folds, 2)
    if not isinstance(seed := keywords.get("random_state"), int):
        seed = int(generator_for(seed).integers(2**63))
    keywords.update(random_state=seed, progress=False)

    if keywords.get("labels") is not None:
        if counts[-1] not in (None, 1):
            raise ValueError("labels number the states of all the clusters, so leave them out")
        fewest = _states_in_labels(X, lengths, keywords)
        if not (candidates := [K for K in candidates if fewest <= K]):
            raise ValueError(
                f"the labels need at least {fewest} states, but n_states is {n_states}"
            )

    results: dict[Any, FitResult] = {}
    held_out: dict[Hashable, float] = {}
    pairs = list(product(counts, candidates))
    with warnings.catch_warnings(), progress_bar(progress, "States", len(pairs)) as bar:
        warnings.simplefilter("ignore", FitWarning)
        for C, K in pairs:
            key = K if C is None else (K, C)
            keywords.update(n_states=K, n_clusters=C)
            results[key] = result = fit(X, lengths, **keywords)
            if validation is None and criterion == "held-out":
                held_out[key] = _cross_validated(result, folds, keywords)
            warnings.simplefilter("ignore", DataWarning)  # once is enough
            bar.update()
        if len(candidates) > 1 and counts[0] in (None, 1) and not TRAINERS[result.method].bayesian:
            limits = (keywords.get(name) for name in ("max_iter", "tol", "stop"))
            accelerate = accelerates(keywords.get("accelerate", "auto"), *limits)
            plain = dict(zip(candidates, results.values(), strict=False))  # they were fitted first
            improved = improved_by_neighbours(plain, accelerate).values()
            results.update(zip(list(results), improved, strict=False))
    for K, result in results.items() if validation is not None else ():
        held_out[K] = result.model.score(validation, **_options_for(validation, keywords))
    if held_out and max(held_out.values()) == -np.inf:
        fault = (
            "every candidate gives the held-out data probability zero, as when a symbol or a zero "
            "occurs only there"
        )
        raise DataError(
            f"{fault}; put it among a Prior's observations, or use criterion='bic'",
            f"{fault}; use criterion='bic'",
        )
    return Selection(results, criterion, held_out)


def _candidates(name: str, given: int | Iterable[int]) -> list[Any]:
    listed = given if isinstance(given, Iterable) else range(1, whole_number(name, given) + 1)
    if not (candidates := sorted({whole_number(f"each of {name}", count) for count in listed})):
        raise ValueError(f"{name} lists no candidates")
    return candidates


def _states_in_labels(X: object, lengths: Lengths, keywords: dict[str, Any]) -> int:
    wanted = Specification(None, 1, keywords.get("emission"), keywords.get("chain"), None, None)
    description = {name: keywords.get(name) for name in ("by", "labels", "client", *ROLES)}
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        labels = open_data(X, lengths, wanted, **description).source.data.labels
    if labels.ndim == 2:
        raise ValueError("sets of possible states belong to one number of states; leave them out")
    exact = np.atleast_1d([] if keywords.get("exact") is None else keywords["exact"]).tolist()
    numbered = [state for state in exact if not isinstance(state, str)]
    return max(int(labels.max()), len(exact), *numbered) + 1


def _options_for(validation: object, keywords: dict[str, Any]) -> dict[str, Any]:
    """Keep the keywords that are not tied to the rows of the training data."""
    options = {name: value for name, value in keywords.items() if name in ("n_jobs", "log_space")}
    first = validation[0] if isinstance(validation, list | tuple) and validation else validation
    labels = keywords.get("labels")
    if isinstance(labels, str | int) and is_frame(first) and labels in Frame(first):
        options["labels"] = labels
    return options


def _hidden_labels(data: Sequences, hidden: np.ndarray) -> np.ndarray | None:
    """Forget the labels of the `hidden` steps, except those of exact states, which are never so."""
    if data.labels is None or data.labels.ndim == 1:
        return None if data.labels is None else np.where(hidden, -1, data.labels)
    return data.labels | (hidden & ~in_states(data.labels, data.exact_states))[:, None]


def _cross_validated(result: FitResult, folds: int, keywords: dict[str, Any]) -> float:
    source, emission = result.setup().problem.source, result.model.clusters[0].emission
    data, n = source.data, source.data.n_steps
    if not source.in_memory:
        raise ValueError("folds need data in memory; pass other data to score, as validation")
    if n < folds:
        raise ValueError(f"{n} steps cannot be cut into {folds} folds")
    ends = data.offsets if len(data.lengths) >= folds else np.arange(n + 1)
    bounds = ends[np.arange(folds + 1) * (len(ends) - 1) // folds]
    gaps = np.isnan(data.values)
    values = emission.decode(np.where(gaps, emission.filler, data.values))
    whole: Options = {"labels": data.labels, "sequence_weights": data.weights}
    whole.update(data.given)  # type: ignore[typeddict-item]
    if sharing := layout_of(result.model).sharing:  # by position, since arrays have no names
        marks = [np.flatnonzero(getattr(field.domain, "common", ())) for field in sharing]
        whole_emission = ["emission"] * without_emission(keywords.get("shared"))[0]
        keywords = {**keywords, "shared": np.concatenate(marks).tolist() + whole_emission}
    # The family is given whole, so that symbols and trials are those of all the data.
    keywords = {name: value for name, value in keywords.items() if name not in ROLES}
    keywords = {**keywords, "by": None, "emission": emission}
    keywords["exact"] = result.model.clusters[0].transitions.exact or None  # as the labels are now
    total = 0.0
    for low, high in pairwise(bounds):
        hidden = (np.arange(n) >= low) & (np.arange(n) < high)
        rest = np.ma.array(values, mask=gaps | hidden[:, None])
        part: Options = {**whole, "labels": _hidden_labels(data, hidden)}
        model = fit(rest, data.lengths, **{**keywords, **part}).model
        total += model.score(np.ma.array(values, mask=gaps), data.lengths, **whole)
        total -= model.score(rest, data.lengths, **part)
    return total
