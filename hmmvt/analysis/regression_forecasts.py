"""Forecasts of an autoregression, whose lags are known only for the first step ahead."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hmmvt.emissions.base import Arrays
from hmmvt.emissions.regression import Regression
from hmmvt.kernels.densities.autoregression import ADDED
from hmmvt.transitions.operators.base import Operator

_PATHS = 20_000


class ChainAhead(NamedTuple):
    """The arguments of `Operator.predict` for S sequences, and the `states` (S, h, K) it gave."""

    operator: Operator
    messages: Sequence[np.ndarray]
    covariates: np.ndarray
    states: np.ndarray
    exact: tuple[int, ...]  # the states that emit nothing


def beyond_the_first_step(
    found: np.ndarray,
    family: Regression,
    chain: ChainAhead,
    given: Arrays,
    recent: np.ndarray,
    steps: np.ndarray,
    shares: tuple[float, ...],
) -> None:
    """Correct the `summaries` that were `found` at `steps` whose lags are the `recent` ones.

    `recent` (S, lags, d) holds the last observations, the latest first.
    """
    operator, messages, covariates, states, exact = chain
    S, horizon = states.shape[:2]
    found, steps = found.reshape(len(found), S, horizon, -1), steps.reshape(S, horizon, -1)
    unknown = np.isnan(recent).any(axis=(1, 2))
    for s in np.flatnonzero(~unknown).tolist() if horizon > 1 else ():
        terms = {role: given[role][s * horizon : (s + 1) * horizon] for role in given}
        rng = np.random.default_rng(0)  # so that a forecast is always the same
        paths = operator.sample_ahead(messages[s], covariates[s], _PATHS, rng)
        draws = _simulated(family, paths, terms, recent[s], rng)[:, 1:]
        for step, emitting in enumerate(~np.isin(paths.T[1:], exact), 1):
            found[:, s, step] = np.nan
            if len(seen := draws[emitting, step - 1]):
                found[0, s, step] = seen.mean(axis=0)
                found[1:, s, step] = np.quantile(seen, shares, axis=0, method="inverted_cdf")
        if family.response.feedback == ADDED and operator.markov and not exact:
            found[0, s] = _linear_means(
                family, states[s], operator.matrices(covariates[s]), steps[s]
            )
    found[:, unknown] = np.nan


def _simulated(
    family: Regression,
    paths: np.ndarray,
    given: Arrays,
    recent: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw the observations (paths, horizon, d) along many future `paths` of one sequence."""
    horizon = paths.shape[1]
    tiled = {role: np.tile(rows, (_PATHS, 1)) for role, rows in given.items()}
    offsets, before = horizon * np.arange(_PATHS + 1), np.tile(recent, (_PATHS, 1, 1))
    draws = family.sample_given(paths.ravel(), rng, tiled, offsets, before)
    return draws.reshape(_PATHS, horizon, -1)


def _linear_means(
    family: Regression, states: np.ndarray, matrices: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """Find exact means (horizon, d), by carrying the expected lags jointly with each state."""
    size, means = family.lags * family.n_features, []
    lags, steps = states[0, :, None] * steps[0, -size:], steps.copy()
    steps[:, -size:] = 0.0
    for step, levels in enumerate(family.expectations_at(steps)):
        lags = matrices[step].T @ lags if step else lags
        joint = states[step, :, None] * levels
        joint += np.einsum("kda,ka->kd", family.coefs[..., -size:], lags)
        lags = np.hstack([joint, lags])[:, :size]
        means.append(joint.sum(axis=0))
    return np.array(means)
