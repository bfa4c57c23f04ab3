"""Paths other than Viterbi's, and a path as segments."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from hmmvt.data.sequences import Sequences
from hmmvt.emissions.nested import seen_log_density
from hmmvt.inference import Options, open_job
from hmmvt.kernels.recursions import logit_paths
from hmmvt.kernels.recursions.walk import walk_back
from hmmvt.model import HMM
from hmmvt.passes.design import steps_for
from hmmvt.passes.encoding import encoded
from hmmvt.passes.job import Job, Want
from hmmvt.passes.source import Source
from hmmvt.runtime.arguments import RandomState, generator_for, whole_number
from hmmvt.transitions import Logit
from hmmvt.transitions.operators.base import log_of
from hmmvt.transitions.stays.operator import StayOperator


def checked_model(model: Any) -> HMM:
    """Refuse what is not a model; most often that is the result of a fit."""
    if not isinstance(model, HMM):
        raise TypeError(f"model must be an HMM (such as result.model), not {type(model).__name__}")
    return model


def by_sequence(source: Source, job: Job) -> np.ndarray:
    """Give a pass's output in memory, sequence after sequence, whatever the order of the rows."""
    outcome, output = source.per_step(job)
    source.possible(outcome)
    order = source.data.order
    return np.ascontiguousarray(output if order is None else output[order])


def in_memory(source: Source, job: Job) -> Sequences:
    """Read all the data, without their weights, and check that the model can produce them."""
    data = source.data
    if not source.in_memory:
        values = source.rows([(0, data.n_steps)])[0]
        data = encoded(data.window(0, data.n_steps, values), job.emission)
    data = replace(data, values=data.values.astype(np.float64), weights=None)
    source.possible(Source(data).run(replace(job, want=Want.TOTAL)))
    return data


def log_evidence(model: HMM, data: Sequences) -> tuple[np.ndarray, np.ndarray]:
    """Give the log-densities (n, K), and what the labels add: -inf for a state ruled out."""
    known = np.zeros(1)
    if data.labels is not None:
        labels = data.labels[:, None]
        known = np.where((labels < 0) | (labels == np.arange(model.n_states)), 0.0, -np.inf)
    with np.errstate(divide="ignore"):
        table = seen_log_density(model.emission, steps_for(model.emission, data))
    return np.ascontiguousarray(table), known


def odds_and_covariates(model: HMM, data: Sequences) -> tuple[np.ndarray, np.ndarray] | None:
    """Give what the kernels of `logit_paths` take first, if covariates drive the chain."""
    chain = model.transitions
    if not isinstance(chain, Logit) or not chain.n_covariates or data.predictors is None:
        return None
    covariates = data.predictors.take(slice(0, data.n_steps)).checked().arrays["covariates"]
    return chain.coefs, np.array(covariates, np.float64, order="C")


def posterior_path(model: HMM, X: Any, lengths: Any = None, **options: Unpack[Options]) -> Any:
    """Find the likeliest state at each step by itself, (n,). Ties go to the lowest state.

    This makes the fewest errors on average. Unlike the Viterbi path, it can take a transition
    that the model forbids. The arguments are those of `HMM.smooth`.
    """
    return checked_model(model).smooth(X, lengths, **options).argmax(axis=1)


def sample_paths(
    model: HMM,
    X: Any,
    lengths: Any = None,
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
    if isinstance(job.operator, StayOperator):
        data = in_memory(source, job)
        table = np.add(*log_evidence(model, data))
        paths = job.operator.draw_paths(table, data.offsets, n_paths, rng)
        return np.ascontiguousarray(data.in_row_order(paths.T).T)
    job.log_space = True
    data, log_filtered = source.data, by_sequence(source, job)
    paths, scratch = (
        np.empty((n_paths, data.n_steps), np.int64),
        np.empty((model.n_states + 1, model.n_states)),
    )
    log_into, odds = log_of(model.transmat.T), odds_and_covariates(model, data)
    for path in paths:
        uniforms = rng.random(data.n_steps)
        if odds is None:
            walk_back(log_into, log_filtered, data.offsets, uniforms, scratch, path)
        else:
            logit_paths.walk_back(*odds, log_filtered, data.offsets, uniforms, scratch, path)
    return np.ascontiguousarray(data.in_row_order(paths.T).T)
