"""A scikit-learn classifier of whole sequences. It needs the "sklearn" extra."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy.special import log_softmax

from hmmvt.data.frames import is_frame
from hmmvt.data.inputs import as_sequences
from hmmvt.data.schema import Schema
from hmmvt.data.sequences import Sequences
from hmmvt.data.steps import as_steps
from hmmvt.emissions.base import Emission
from hmmvt.emissions.product import leaves
from hmmvt.emissions.symbols import distinct
from hmmvt.errors import DataError
from hmmvt.estimation.priors import Prior
from hmmvt.model import HMM
from hmmvt.parameters.domains import NON_NEGATIVE, SIMPLEX, as_parameter
from hmmvt.passes.encoding import as_given, encoded
from hmmvt.runtime.arguments import RandomState, generator_for, whole_number
from hmmvt.runtime.extras import require
from hmmvt.runtime.threads import checked_jobs, thread_map
from hmmvt.training.fit import fit
from hmmvt.training.preparation import Specification, open_data, structure_for
from hmmvt.training.starts.topology import runs_left_to_right

if not TYPE_CHECKING:
    require("sklearn", "sklearn", "hmmvt.estimators")

from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d

__all__ = ["HMMClassifier"]

_TYPICAL_STEPS = 64  # enough to show the data's level and spread, at little cost to an iteration


class HMMClassifier(ClassifierMixin, BaseEstimator):
    """Classifies each sequence by Bayes' rule, with one HMM for each class.

    `X` is a list of sequences, which may differ in length: arrays (n, d) or (n,), data frames or
    strings. An array (n_sequences, n, d) or (n_sequences, n) will do too. NaN is a gap, and so is
    a symbol that no class showed in training.

    Parameters
    ----------
    n_states, emission, topology, method, random_state
        As for `fit`. The states are those of each class.
    priors : array_like of shape (n_classes,), or "uniform", optional
        Each class's probability. The default is its share of the training sequences.
    smoothing : float
        Each state gets so many imagined observations, like those of all the classes together, and
        as many transitions and starts. Then no symbol is ruled out, and no state collapses,
        though a mixture or a Student t still can on a few steps.
    n_init : int, optional
        By default the starts are searched as in `fit`, but a left-right chain has only one.
    startprob, max_iter, tol
        As for `fit`. A classifier gains nothing from a smaller `tol`.
    n_jobs : int, optional
        Threads among which the classes are shared; by default one for each core.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
    class_prior_ : ndarray of shape (n_classes,)
    models_ : list of HMM
        One for each class.
    n_iter_ : ndarray of shape (n_classes,)

    Examples
    --------
    >>> words = ["aab", "aaab", "bba", "bbbba"]
    >>> classifier = HMMClassifier(2, "categorical", "left-right")
    >>> classifier = classifier.fit(words, ["up", "up", "down", "down"])
    >>> classifier.predict(["aaaab", "ba"]).tolist()
    ['up', 'down']
    """

    def __init__(
        self,
        n_states: int = 3,
        emission: Any = "gaussian",
        topology: Any = None,
        method: str = "em",
        random_state: RandomState = None,
        *,
        priors: Any = None,
        smoothing: float = 1.0,
        n_init: int | None = None,
        startprob: Any = None,
        max_iter: int | None = None,
        tol: float | None = 1e-4,
        n_jobs: int | None = None,
    ) -> None:
        self.n_states, self.emission, self.topology = n_states, emission, topology
        self.method, self.random_state, self.priors = method, random_state, priors
        self.smoothing, self.n_init, self.startprob = smoothing, n_init, startprob
        self.max_iter, self.tol, self.n_jobs = max_iter, tol, n_jobs

    def fit(self, X: Any, y: Any, sample_weight: object = None) -> Self:
        """Fit each class's model to its sequences. `y` and `sample_weight` are (n_sequences,)."""
        sequences, y = _listed(X), column_or_1d(y, warn=True)
        check_classification_targets(y)
        if len(y) != len(sequences):
            raise ValueError(f"X has {len(sequences)} sequences, but y has {len(y)} classes")
        whole_number("n_states", self.n_states)
        wanted = Specification(
            None, self.n_states, self.emission, "markov", self.startprob, self.topology
        )
        sample = open_data(sequences, None, wanted, sequence_weights=sample_weight)
        # One family for all the data, so that every class knows every symbol.
        rough = structure_for(wanted, sample)
        data = encoded(sample.source.data, rough.emission)
        weights = np.ones(len(y)) if data.weights is None else data.weights
        classes = np.unique(y[weights > 0])
        members = [np.flatnonzero((y == name) & (weights > 0)) for name in classes]
        class_prior = self._class_prior(np.array([weights[rows].sum() for rows in members]))
        prior = self._prior(rough, data)

        def train(task: tuple[object, np.ndarray, int]) -> tuple[HMM, int]:
            name, part, seed = task[0], data.subset(task[1]), task[2]
            if (unseen := np.flatnonzero(np.isnan(part.values).all(axis=0))).size:
                column = rough.columns[unseen[0]] if rough.columns else int(unseen[0])
                raise DataError(
                    f"column {column!r} is missing in all the sequences of class {name!r}, so that "
                    "class has no law for it; drop the column, or give the class some values"
                )
            try:
                return self._fit_class(rough, part, prior, seed)
            except ValueError as error:
                error.add_note(f"This arose in the fit to the sequences of class {name!r}.")
                raise

        state = self.random_state
        state = state.randint(2**31) if isinstance(state, np.random.RandomState) else state
        seeds = generator_for(state).integers(2**63, size=len(classes)).tolist()
        tasks = list(zip(classes.tolist(), members, seeds, strict=True))
        fits = thread_map(train, tasks, checked_jobs(self.n_jobs))
        self.classes_, self.class_prior_ = classes, class_prior
        self.models_, self.n_iter_ = [model for model, _ in fits], np.array([n for _, n in fits])
        return self

    def _class_prior(self, totals: np.ndarray) -> np.ndarray:
        if self.priors is None:
            return totals / totals.sum()
        if isinstance(self.priors, str) and self.priors == "uniform":
            return np.full(len(totals), 1 / len(totals))
        if (given := as_parameter("priors", self.priors)).shape != totals.shape:
            raise ValueError(f"there are {len(totals)} classes, but priors has shape {given.shape}")
        return SIMPLEX.checked("priors", given)

    def _prior(self, rough: HMM, data: Sequences) -> Prior | None:
        smoothing = NON_NEGATIVE.checked("smoothing", as_parameter("smoothing", [self.smoothing]))
        if not (weight := float(smoothing[0])):
            return None
        share, emission = weight / rough.n_states, rough.emission
        if emission.needs is not None:  # a regression's imagined steps come from its own data
            return Prior(share, share, weight)
        return Prior(share, share, weight, as_given(_typical(data.values, emission), emission))

    def _fit_class(
        self, rough: HMM, part: Sequences, prior: Prior | None, seed: int
    ) -> tuple[HMM, int]:
        in_order = runs_left_to_right(rough.transmat > 0)
        result = fit(
            as_given(part.values, rough.emission),
            part.lengths,
            n_states=rough.n_states,
            emission=rough.emission,
            startprob=rough.initial.argument,
            topology=self.topology,
            method=self.method,
            prior=prior,
            sequence_weights=part.weights,
            max_iter=self.max_iter,
            tol=self.tol,
            n_init=1 if self.n_init is None and in_order else self.n_init,
            random_state=seed,
            n_jobs=self.n_jobs,
            progress=False,
        )
        return result.model.replace(columns=rough.columns), result.n_iter

    def predict_joint_log_proba(self, X: Any) -> np.ndarray:
        """Compute log P(sequence, class), as (n_sequences, n_classes)."""
        check_is_fitted(self)
        first = self.models_[0]
        schema = Schema(first.columns, n_features=first.emission.n_features)
        data = as_sequences(_listed(X), schema=schema)
        values = _without_new_symbols(data.values, first.emission)

        def scores(model: HMM) -> np.ndarray:
            return model.score_sequences(values, data.lengths, n_jobs=self.n_jobs)

        with np.errstate(divide="ignore"):
            log_prior = np.log(self.class_prior_)
        return np.column_stack(thread_map(scores, self.models_, self.n_jobs)) + log_prior

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """Compute the logarithms of `predict_proba`."""
        joint = self.predict_joint_log_proba(X)
        with np.errstate(divide="ignore"):
            joint[joint.max(axis=1) == -np.inf] = np.log(self.class_prior_)
        return log_softmax(joint, axis=1)

    def predict_proba(self, X: Any) -> np.ndarray:
        """Compute each class's probability, (n_sequences, n_classes).

        A sequence that no class can produce gets the classes' priors.
        """
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> np.ndarray:
        """Give each sequence's likeliest class, (n_sequences,)."""
        likeliest = self.predict_log_proba(X).argmax(axis=1)
        return self.classes_[likeliest]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = tags.input_tags.allow_nan = True
        return tags


def _listed(X: Any) -> list[object]:
    """Give the sequences one by one, each in a form that cannot be taken for a single step."""
    table = hasattr(X, "ngroups") or (is_frame(X) and hasattr(X, "columns"))
    if isinstance(X, str | Mapping) or table or not np.iterable(X):
        raise TypeError(
            f"X must hold one item for each sequence, but is a {type(X).__name__}. For a long "
            "table, pass [part[features] for _, part in X.groupby(name)]"
        )
    sequences = []
    for number, item in enumerate(X):
        try:
            sequences.append(item if is_frame(item) else as_steps(item))
        except ValueError as error:
            raise ValueError(f"sequence {number}: {error}") from None
    if not sequences:
        raise ValueError("X has no sequences")
    return sequences


def _typical(values: np.ndarray, emission: Emission) -> np.ndarray:
    """Pick a few encoded steps that hold every symbol, and any feature's rare values."""
    rows = [np.linspace(0, len(values) - 1, min(_TYPICAL_STEPS, len(values))).astype(np.intp)]
    for column in emission.enumerated_columns:
        rows.append(np.unique(values[:, column], return_index=True)[1])
    for column in np.flatnonzero(~(np.ptp(values[rows[0]].astype(float), axis=0) > 0)).tolist():
        filled = np.nan_to_num(values[:, column].astype(float), nan=emission.filler[column])
        rows.append(np.array([filled.argmin(), filled.argmax()]))
    return values[np.unique(np.concatenate(rows))]


def _without_new_symbols(values: np.ndarray, emission: Emission) -> np.ndarray:
    """Mask the symbols that a family does not know."""
    new = np.zeros(values.shape, bool)
    for _, family, columns in leaves(emission):
        if (symbols := set(getattr(family, "symbols", ()))) and columns[0] < values.shape[1]:
            found, places = distinct(values[:, columns[0]])
            new[:, columns[0]] = np.array([symbol not in symbols for symbol in found])[places]
    return np.ma.array(values, mask=new) if new.any() else values
