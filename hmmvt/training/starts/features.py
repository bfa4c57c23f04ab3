"""The observations as points with coordinates, in which starts are guessed and states are cut."""

import numpy as np

from hmmvt.emissions.base import Emission
from hmmvt.emissions.product import inputs_of, leaves
from hmmvt.training.starts.weighted_fit import Observations

_MOST_INDICATORS = 24  # beyond that, symbols get random positions in so many dimensions
_RANKED_ROWS = 1024  # finer ranks would change no cluster
_MOST_PRODUCTS = 24  # of a residual and a term


def standardised(values: np.ndarray) -> np.ndarray:
    """Give each column of `values` (m, p) mean 0 and variance 1. Gaps and constants become 0."""
    if (gaps := np.isnan(values)).any():
        counts = np.maximum(len(values) - gaps.sum(axis=0), 1)
        centred = np.where(gaps, 0.0, values - np.nansum(values, axis=0) / counts)
    else:
        counts, centred = len(values), values - values.sum(axis=0) / len(values)
    varies = np.fmax.reduce(values) > np.fmin.reduce(values)
    return centred / np.where(varies, np.sqrt(np.square(centred).sum(axis=0) / counts), np.inf)


def ranked(values: np.ndarray) -> np.ndarray:
    """Replace each column of `values` (m, p) by its ranks among a sample of its rows."""
    ordered = np.sort(values[:: -(-len(values) // _RANKED_ROWS)].round(9), axis=0)
    pairs = zip(ordered.T, values.round(9).T, strict=True)
    return np.array([column.searchsorted(x) for column, x in pairs], np.float64).T


class Features:
    """Numbers as they stand, symbols as indicators, and for a regression its residuals."""

    def __init__(
        self, observations: Observations, emission: Emission, rng: np.random.Generator
    ) -> None:
        self._steps, self._n_features = observations.steps, observations.n_features
        self._symbols = {
            column: _positions(self._steps[:, column], rng) for column in emission.symbol_columns
        }

    def of_state(self, emission: Emission, state: int, rows: np.ndarray | slice) -> np.ndarray:
        """Give the standardised features (m, p) of some rows, as one state would explain them.

        Residuals times the terms show states whose slopes differ.
        """
        steps = self._steps[rows]
        values = steps[:, : self._n_features].astype(np.float64)
        if emission.needs is not None:
            for (_, family, columns), inputs in zip(
                leaves(emission), inputs_of(emission), strict=True
            ):
                if family.needs is not None:
                    means = family.take([state]).expectations_at(steps[:, inputs])[:, 0]
                    values[:, columns] -= np.nan_to_num(means)
        if self._symbols:
            placed = [positions[places[rows]] for positions, places in self._symbols.values()]
            values = np.hstack([np.delete(values, list(self._symbols), axis=1), *placed])
        features = standardised(values)
        if emission.needs is None:
            return features
        terms = np.tanh(2 * standardised(steps[:, self._n_features :]))
        products = (features[:, None] * terms[:, :, None]).reshape(len(steps), -1)
        return np.hstack([features, standardised(products[:, :_MOST_PRODUCTS])])


def _positions(codes: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Give a position to each symbol, since its code means nothing; and each step's symbol."""
    symbols, places = np.unique(codes, return_inverse=True)
    few = len(symbols) <= _MOST_INDICATORS
    positions = (
        np.eye(len(symbols)) if few else rng.standard_normal((len(symbols), _MOST_INDICATORS))
    )
    return np.where(np.isnan(symbols)[:, None], np.nan, positions), places
