"""The standard errors of the Viterbi trainers, against those of maximum likelihood."""

import warnings

import numpy as np

from hmmvt.analysis.replicates import simulated_data
from hmmvt.corrections.sandwich import Sandwich
from hmmvt.errors import FitWarning
from hmmvt.estimation.uncertainty import Arrays
from hmmvt.model import HMM
from hmmvt.training.fit import fit

_STEPS, _MOST_VALUES = 1 << 20, 1 << 23  # simulated, for the information


def efficiency_columns(
    sandwich: Sandwich, end: HMM | None, bias: Arrays | None, n_jobs: int | None
) -> dict[str, Arrays]:
    """Compare the errors of one step of data. Plain Viterbi training has an `end` and a `bias`."""
    best, adjusted = _likelihood_errors(sandwich, n_jobs), sandwich.adjusted_errors()
    columns = {"ml_stderr": best, "adjusted_stderr": adjusted}
    with np.errstate(all="ignore"):
        columns["efficiency"] = {name: np.square(best[name] / adjusted[name]) for name in best}
        if end is not None and bias is not None:
            plain = sandwich.plain_errors(end)
            columns["vt_biased_from"] = {n: np.square(plain[n] / bias[n]) for n in best}
    return columns


def _likelihood_errors(sandwich: Sandwich, n_jobs: int | None) -> Arrays:
    """Find the errors of maximum likelihood from the information in a long simulated sample."""
    truth, rng = sandwich.truth, np.random.default_rng(sandwich.setting.seed)
    n_steps = min(_STEPS, _MOST_VALUES // truth.emission.n_features)
    lengths = np.array([n_steps]) if sandwich.lengths is None else sandwich.lengths.clip(1, n_steps)
    terms = sandwich.setting.terms  # their rows go with the lengths in the given order
    lengths = rng.permutation(lengths) if terms is None else lengths
    lengths = np.resize(lengths, int(n_steps / lengths.mean()))
    X, given = simulated_data(truth, lengths, terms, rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        result = fit(X, start=truth, fixed=sandwich.fixed, n_jobs=n_jobs, progress=False, **given)
    return {name: error * np.sqrt(len(X)) for name, error in result.uncertainty().stderr.items()}
