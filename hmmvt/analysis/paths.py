"""Paths other than Viterbi's."""

from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, Unpack

import numpy as np

from hmmvt.analysis.trellis import Trellis, check_markov
from hmmvt.data.sequences import Lengths
from hmmvt.inference import Options, open_job
from hmmvt.model import HMM, checked_model
from hmmvt.passes.decoders import add_log_posteriors
from hmmvt.passes.evidence import DataEvidence, by_sequence
from hmmvt.passes.job import Want
from hmmvt.runtime.arguments import RandomState, generator_for, whole_number

_LEAST_WEIGHT = 1e-15  # the path's own probability then only forbids paths, and breaks ties


def posterior_path(
    model: HMM, X: Any, lengths: Lengths = None, **options: Unpack[Options]
) -> np.ndarray:
    """Find the likeliest state at each step by itself, (n,). Ties go to the lowest state.

    This makes the fewest errors on average. Unlike the Viterbi path, it can take a transition
    that the model forbids; `hybrid_path` cannot. The arguments are those of `HMM.smooth`.
    """
    return checked_model(model).smooth(X, lengths, **options).argmax(axis=1)


def hybrid_path(
    model: HMM,
    X: Any,
    lengths: Lengths = None,
    weight: float = 0.5,
    **options: Unpack[Options],
) -> np.ndarray:
    """Find a path between the Viterbi path and the posterior path. It is always possible.

    Among the paths s that the model allows, it maximises
    `(1 - weight) * sum(log P(s[t] | X)) + weight * log p(s, X)`.

    Parameters
    ----------
    model : HMM
    X, lengths, **options
        As for the methods of `HMM`. The posteriors, (n, K), are held in memory.
    weight : float
        From 0, which is the posterior path kept to allowed transitions, to 1, the Viterbi path.

    Returns
    -------
    ndarray of shape (n,)

    Examples
    --------
    >>> from hmmvt.emissions import Gaussian
    >>> model = HMM(Gaussian([0.0, 2.0], [1.0, 1.0]), [[0.9, 0.1], [0.1, 0.9]])
    >>> [hybrid_path(model, [0.0, 2.0, 2.0, 0.0], weight=weight).tolist() for weight in (0.5, 1)]
    [[0, 1, 1, 0], [0, 0, 0, 0]]
    """
    if isinstance(weight, bool) or not (isinstance(weight, Real) and 0 <= weight <= 1):
        raise ValueError(f"weight must be a number from 0 to 1, not {weight!r}")
    source, job = open_job(checked_model(model), X, lengths, Want.STATES, True, **options)
    if weight < 1:
        odds = (1 - float(weight)) / max(float(weight), _LEAST_WEIGHT)
        job.bonus = partial(add_log_posteriors, by_sequence(source, job), odds)
    outcome, path = source.per_step(replace(job, viterbi=True))
    source.possible(outcome)
    return np.asarray(path)


def best_paths(
    model: HMM, X: Any, n_paths: int = 10, **options: Unpack[Options]
) -> tuple[np.ndarray, np.ndarray]:
    """Find the likeliest paths of one sequence. The first is that of `HMM.decode`.

    Parameters
    ----------
    model : HMM
        Its chain must have a transition matrix at each step, which a semi-Markov one has not.
    X, **options
        As for the methods of `HMM`. A score for each step and state, (n, K), is held in memory.
    n_paths : int
        Fewer come back if fewer are possible.

    Returns
    -------
    log_probabilities : ndarray of shape (m,)
        Of each path and the data together, from the highest down. Subtract `model.score(X)` for
        the logarithms of their probabilities given the data.
    paths : ndarray of shape (m, n)

    Examples
    --------
    >>> from hmmvt.emissions import Gaussian
    >>> model = HMM(Gaussian([0.0, 2.0], [1.0, 1.0]), [[0.9, 0.1], [0.1, 0.9]])
    >>> best_paths(model, [-0.5, 0.0, 1.2, 2.0, 2.5], n_paths=2)[1].tolist()
    [[0, 0, 1, 1, 1], [0, 0, 0, 1, 1]]
    """
    check_markov(checked_model(model), "best_paths")
    n_paths = whole_number("n_paths", n_paths)
    source, job = open_job(model, X, None, Want.LOG_FILTER, True, **options)
    if (count := len(source.data.offsets) - 1) > 1:
        raise ValueError(f"best_paths takes one sequence, but X holds {count}; call it for each")
    outcome, scores = source.per_step(replace(job, viterbi=True))
    best = source.possible(outcome).log_probability
    scores = np.ascontiguousarray(source.data.in_step_order(scores))
    trellis = Trellis(job.operator, scores, DataEvidence(source, job).covariates())
    losses, paths = trellis.best_paths(n_paths)
    return best - losses, np.ascontiguousarray(source.data.in_row_order(paths.T).T)


def sample_paths(
    model: HMM,
    X: Any,
    lengths: Lengths = None,
    *,
    n_paths: int = 1,
    random_state: RandomState = None,
    **options: Unpack[Options],
) -> np.ndarray:
    """Draw whole paths from their posterior, by filtering forwards and sampling backwards.

    Parameters
    ----------
    model : HMM
    X, lengths, **options
        As for the methods of `HMM`. The filter, (n, K), is held in memory.
    n_paths : int
    random_state : int or numpy.random.Generator, optional

    Returns
    -------
    ndarray of shape (n_paths, n)
    """
    n_paths, rng = whole_number("n_paths", n_paths), generator_for(random_state)
    source, job = open_job(checked_model(model), X, lengths, Want.LOG_FILTER, **options)
    paths = job.operator.sample_posterior(DataEvidence(source, job), n_paths, rng)
    return np.ascontiguousarray(source.data.in_row_order(paths.T).T)
