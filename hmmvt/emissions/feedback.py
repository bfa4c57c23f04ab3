"""Simulating a regression, whose lags are its own earlier draws."""

import numpy as np

from hmmvt.emissions.base import Emission
from hmmvt.emissions.responses import Response
from hmmvt.errors import ExplosiveError
from hmmvt.kernels.densities import autoregression as kernels

_MOST_GROWTH = np.log(1e3)  # of a shock, along a path whose states are not all explosive


def simulated(
    response: Response[Emission],
    base: Emission,
    coefs: np.ndarray,
    lags: int,
    states: np.ndarray,
    rng: np.random.Generator,
    regressors: np.ndarray | None = None,
    offset: np.ndarray | None = None,
    offsets: np.ndarray | None = None,
    before: np.ndarray | None = None,
) -> np.ndarray:
    """Draw (n, d) for the sequences that `offsets` bound.

    `before` (n_sequences, lags, d) precedes each, the latest step first. Where it is NaN or not
    given, a sequence begins at the level of its first state.
    """
    d, first_lag = coefs.shape[1], coefs.shape[2] - lags * coefs.shape[1]
    eta = coefs[..., 0].take(states, axis=0)
    for column in range(first_lag - 1):
        assert regressors is not None
        eta += coefs[..., column + 1].take(states, axis=0) * regressors[:, column, None]
    eta = eta if offset is None else eta + offset
    noise, kind = response.noise(base, states, rng), response.feedback
    if not lags:
        return _independent(kind, eta, noise, rng)
    assert offsets is not None
    slopes, out = coefs[..., first_lag:].copy(), np.empty(eta.shape)
    firsts = states[offsets[:-1]]
    levels = _levels(kind, slopes, firsts, eta[offsets[:-1]], noise[offsets[:-1]])
    past = np.repeat(levels[:, None], lags, axis=1)
    past = past if before is None else np.where(np.isnan(before), past, before)
    uniforms = rng.random(eta.shape) if kind >= kernels.COUNTED else noise
    arrays = slopes, eta, noise, uniforms, past.reshape(-1, lags * d), out
    if (step := kernels.feed_back(kind, states, offsets, *arrays)) >= 0:
        raise ExplosiveError(
            f"this autoregression is explosive: its values overflow at step {step} of the "
            "simulation. Sample fewer steps, or model the changes from step to step"
        )
    return out.astype(np.int64) if kind >= kernels.COUNTED else out


def _independent(
    kind: int, eta: np.ndarray, noise: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    if kind == kernels.ADDED:
        return eta + noise
    with np.errstate(over="ignore"):
        if kind == kernels.TRIED:
            return rng.binomial(noise.astype(np.int64), 1 / (1 + np.exp(-eta)))
        values = np.maximum(np.exp(eta) * noise, 1e-300)
    if not values.max(initial=0) < (1e18 if kind == kernels.COUNTED else np.inf):
        raise ValueError(f"a linear predictor is {eta.max():.4g}, whose exponential is too large")
    return rng.poisson(values) if kind == kernels.COUNTED else values


def _radii(slopes: np.ndarray) -> np.ndarray:
    """Give the spectral radius (K,) of each state's recursion; from 1 on it has no level."""
    K, d, size = slopes.shape
    companions = np.tile(np.eye(size, k=-d), (K, 1, 1))
    companions[:, :d] = slopes
    return np.abs(np.linalg.eigvals(companions)).max(axis=1)


def _levels(
    kind: int, slopes: np.ndarray, states: np.ndarray, eta: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Give the values (m, d) at which the `states` (m,) rest, or else those without any lags."""
    K, d = slopes.shape[:2]
    if kind != kernels.ADDED:
        rates = np.exp(np.minimum(eta, 100.0))
        return noise * rates / (1 + rates) if kind == kernels.TRIED else rates
    total = slopes.reshape(K, d, -1, d).sum(axis=2) * (_radii(slopes) < 1 - 1e-9)[:, None, None]
    return np.einsum("mij,mj->mi", np.linalg.inv(np.eye(d) - total)[states], eta)


def explodes(
    response: Response[Emission], coefs: np.ndarray, lags: int, states: np.ndarray
) -> bool:
    """Tell whether a shock to a linear autoregression grows along a path of `states`."""
    d = coefs.shape[1]
    if not lags or response.feedback != kernels.ADDED:
        return False
    slopes = coefs[..., -lags * d :].copy()
    if (_radii(slopes) > 1 + 1e-9)[np.unique(states)].all():
        return True
    growth = kernels.log_growth(states, slopes, np.cos(np.arange((lags + 1) * d)) / (lags * d))
    return growth > _MOST_GROWTH + lags * np.log(len(states))  # unit roots grow like a power
