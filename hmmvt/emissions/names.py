"""The families that can be asked for by name."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from hmmvt.emissions.base import Emission
from hmmvt.emissions.categorical import Categorical
from hmmvt.emissions.gaussian import Gaussian
from hmmvt.emissions.poisson import Poisson

Guess = Callable[[np.ndarray, int], Emission]

FAMILIES: tuple[type[Emission], ...] = (Gaussian, Poisson, Categorical)

GUESSES: dict[str, Guess] = {
    "gaussian": Gaussian.guess,
    "gaussian-diag": Gaussian.guess,
    "gaussian-spherical": partial(Gaussian.guess, covariance_type="spherical"),
    "gaussian-full": partial(Gaussian.guess, covariance_type="full"),
    "gaussian-tied": partial(Gaussian.guess, covariance_type="tied"),
    "poisson": Poisson.guess,
    "categorical": Categorical.guess,
}


def _like(example: Emission, X: np.ndarray, n_states: int) -> Emission:
    return example.take(np.arange(n_states) % example.n_states)


def guess_for(emission: Any, columns: tuple[Any, ...] | None = None) -> Guess:
    """Turn `fit`'s argument `emission` into a function of (a sample, K) that makes a family."""
    if isinstance(emission, str):
        if emission not in GUESSES:
            raise ValueError(f"emission must be one of {list(GUESSES)}, not {emission!r}")
        return GUESSES[emission]
    if isinstance(emission, Emission):
        return partial(_like, emission)
    if isinstance(emission, type) and issubclass(emission, Emission):
        return emission.guess
    if callable(emission):
        return emission
    raise ValueError(f"emission must be a family or the name of one, not {emission!r}")
