"""Models to and from hmmlearn, and a check of one library against the other."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from hmmvt import hmm
from hmmvt.data.inputs import as_sequences
from hmmvt.data.sequences import Lengths
from hmmvt.emissions import Categorical, Gaussian, GaussianMixture, Multinomial, Poisson
from hmmvt.emissions.base import Emission
from hmmvt.errors import FitWarning
from hmmvt.hmm.base import Estimator, width_of
from hmmvt.model import HMM, checked_model
from hmmvt.runtime.extras import require
from hmmvt.training.fit import fit

__all__ = ["CrossCheck", "cross_check", "from_hmmlearn", "to_hmmlearn"]

_ESTIMATORS: dict[type[Emission], type[Estimator]] = {
    Gaussian: hmm.GaussianHMM,
    GaussianMixture: hmm.GMMHMM,
    Categorical: hmm.CategoricalHMM,
    Multinomial: hmm.MultinomialHMM,
    Poisson: hmm.PoissonHMM,
}
_LEAST_WEIGHT = 1e-4  # observations: with less, the libraries' guards against 0 / 0 differ


def from_hmmlearn(estimator: Any) -> HMM:
    """Copy the parameters of an estimator, from either library's `hmm` or `vhmm`, into an `HMM`.

    The result is a Markov chain with a start vector, as the estimator is.
    """
    lineage = {
        base.__name__.removeprefix("Variational")
        for base in type(estimator).__mro__
        if base.__module__.startswith(("hmmlearn.hmm", "hmmlearn.vhmm", "hmmvt.hmm"))
    }
    twins = [twin for twin in _ESTIMATORS.values() if twin.__name__ in lineage]
    if not twins:
        names = ", ".join(twin.__name__ for twin in _ESTIMATORS.values())
        raise TypeError(f"only {names} can be converted, not {type(estimator).__name__}")
    twin = twins[0]()
    for name in "n_components", "n_mix", "covariance_type", *dict(twin.param_letters.values()):
        if hasattr(estimator, name):
            setattr(twin, name, getattr(estimator, name))
    model: HMM = twin._model()
    if isinstance(model.emission, Multinomial) and estimator.n_trials is not None:
        totals = np.reshape(estimator.n_trials, (-1, 1))
        return model.replace(emission=model.emission.completed(totals))
    return model


def to_hmmlearn(model: HMM, **arguments: object) -> Any:
    """Make hmmlearn's estimator with the parameters of `model`.

    A mixture becomes a chain with identical rows, and a stationary start becomes a vector;
    hmmlearn's `fit` keeps neither constraint. Column names are dropped.

    Parameters
    ----------
    model : HMM
    **arguments
        For the estimator's constructor. `init_params` defaults to "", so that a fit goes on from
        these parameters.

    Raises
    ------
    ValueError
        If hmmlearn has no such family, or the symbols are not 0, 1, ...
    """
    emission = _convertible(checked_model(model)).emission
    settings = {"n_components": model.n_states, "init_params": "", **emission.settings}
    if "symbols" in settings:
        raise ValueError(
            f"hmmlearn's symbols are 0, 1, ..., not {settings['symbols']!r}: convert "
            "model.replace(emission=Categorical(model.emission.probs)), and give it the symbols' "
            "positions as data"
        )
    if isinstance(emission, GaussianMixture):
        settings["n_mix"] = emission.mixing.shape[1]
    if isinstance(trials := settings.pop("trials", None), int):
        settings["n_trials"] = trials
    twin = _ESTIMATORS[type(emission)]
    peers = require("hmmlearn.hmm", "hmmlearn", "converting to hmmlearn")
    estimator = getattr(peers, twin.__name__)(**settings | arguments)
    values = {"startprob": model.startprob, **model.parameters}
    estimator.n_features = width_of(emission)
    for attribute, name in twin.param_letters.values():
        setattr(estimator, attribute.lstrip("_"), np.array(values[name]))
    return estimator


def _convertible(model: HMM) -> HMM:
    if model.transitions.n_covariates:
        raise ValueError("hmmlearn has no covariates, and this model's chain depends on them")
    if model.initial.n_clusters > 1 or model.initial.n_covariates:
        raise ValueError("hmmlearn has no clusters or start covariates; convert each of .clusters")
    if type(model.emission) not in _ESTIMATORS:
        names = ", ".join(family.__name__ for family in _ESTIMATORS)
        raise ValueError(f"hmmlearn has no {type(model.emission).__name__} family, only {names}")
    if not model.operator.constant:
        kind = type(model.transitions).__name__
        raise ValueError(f"hmmlearn has no {kind} chain, only one constant transition matrix")
    return model


@dataclass(frozen=True, repr=False)
class CrossCheck:
    """How far hmmvt and hmmlearn are apart. It is true if they agree, and prints as a table.

    Attributes
    ----------
    differences : dict
        What was compared -> the largest difference. Log-probabilities are compared relatively,
        probabilities absolutely, and other parameters in units of their natural scale.
    tolerance : float
    notes : tuple of str
        What was left out of the comparison, and where the paths tied.
    """

    differences: dict[str, float]
    tolerance: float
    notes: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return all(difference <= self.tolerance for difference in self.differences.values())

    def __repr__(self) -> str:
        verdict = "agree" if self else "DISAGREE"
        lines = [f"hmmvt and hmmlearn {verdict} (tolerance {self.tolerance:.0e})"]
        for name, difference in self.differences.items():
            mark = "ok" if difference <= self.tolerance else "DIFFERS"
            lines.append(f"  {name:<22}{difference:8.1e}  {mark}")
        return "\n".join([*lines, *self.notes])


def cross_check(
    model: Any, X: Any, lengths: Lengths = None, *, tolerance: float | None = None
) -> CrossCheck:
    """Compare the score, Viterbi path, posteriors and one Baum-Welch step with hmmlearn's.

    Paths may differ where they tie. The step has no priors, and learns a whole transition matrix
    and start vector. Neither argument is changed.

    Parameters
    ----------
    model : HMM, or an estimator from `hmmlearn.hmm` or `hmmvt.hmm`
    X, lengths
        As for the methods of `model`, without gaps.
    tolerance : float, optional
        The default is 1e-8, or more where rounding in hmmlearn's logarithms calls for it.
    """
    if not isinstance(model, HMM):
        model, X = from_hmmlearn(model), np.asarray(X)
    data = as_sequences(X, lengths, dates=False, schema=_convertible(model).schema)
    score, emission = model.score(X, lengths), model.emission
    X, lengths = emission.encode(np.asarray(data.values)).astype(np.float64), data.lengths
    if np.isnan(X).any():
        raise ValueError("X has missing values, which hmmlearn cannot take")
    if isinstance(emission, Categorical):
        emission = Categorical(emission.probs)
    if not isinstance(emission, Gaussian | GaussianMixture):
        X = X.astype(np.int64)
    model = HMM(emission, model.transmat, model.startprob, "markov")
    peer = to_hmmlearn(model)

    (best, path), posteriors = model.decode(X, lengths), model.smooth(X, lengths)
    peer_best, peer_path = peer.decode(X, lengths)
    peer_score, peer_posteriors = peer.score_samples(X, lengths)
    # Each path is scored by itself, so that one which is merely as good passes.
    paths = [model.score(X, lengths, labels=states) for states in (path, peer_path)]
    differences = {
        "score": abs(score - peer_score) / max(abs(score), 1),
        "path": float(np.ptp([best, peer_best, *paths])) / max(abs(best), 1),
        "posteriors": float(np.abs(posteriors - peer_posteriors).max()),
    }
    notes = []
    if n_apart := int((path != peer_path).sum()):
        notes.append(f"The paths differ at {n_apart:,} steps; 'path' compares their probabilities.")
    used = posteriors.sum(axis=0) > _LEAST_WEIGHT
    if not used.all():
        notes.append(f"The step leaves out states {np.flatnonzero(~used).tolist()}: no data.")
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always", FitWarning)
        differences |= _step_differences(model, X, lengths, used)
    notes += {f"hmmvt: {w.message}": None for w in caught if issubclass(w.category, FitWarning)}
    if tolerance is None:
        tolerance = max(1e-8, 1e-14 * abs(score))
    return CrossCheck(differences, tolerance, tuple(notes))


def _step_differences(
    model: HMM, X: np.ndarray, lengths: np.ndarray, used: np.ndarray
) -> dict[str, float]:
    emission = model.emission
    letters = _ESTIMATORS[type(emission)].param_letters
    no_prior = {"covars_prior": 0.0} if isinstance(emission, Gaussian) else {}
    rounds = ["".join(letters)]
    if isinstance(emission, GaussianMixture):
        rounds = ["stmw", "c"]  # hmmlearn centres the covariances on the old means
        if emission.covariance_type == "spherical":
            no_prior = {"covars_prior": -1 - emission.n_features / 2}
    scales, differences = emission.scales(), {}
    for trained in rounds:
        fixed = [name for letter, (_, name) in letters.items() if letter not in trained]
        ours = fit(X, lengths, start=model, fixed=fixed, max_iter=1, progress=False).model
        peer = to_hmmlearn(model, n_iter=1, params=trained, **no_prior).fit(X, lengths)
        for attribute, name in map(letters.__getitem__, trained):
            value, theirs = ours.parameters[name], getattr(peer, attribute)
            theirs = theirs[:, 0] if theirs.ndim > value.ndim else theirs
            gaps = np.abs(value - theirs)
            if name in ("means", "covars", "rates"):
                gaps /= np.maximum(scales[name], np.abs(value - model.parameters[name])) + 1e-300
            if name == "transmat":  # hmmlearn empties the row of a state that is never left
                gaps[theirs.sum(axis=1) == 0] = 0
            compared = gaps if name in emission.shared else gaps[used]
            differences[f"one step: {name}"] = float(compared.max())
    return differences
