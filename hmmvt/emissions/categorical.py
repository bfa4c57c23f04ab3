"""Categorical emissions: one symbol a step."""

from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.emissions.base import Arrays, Emission
from hmmvt.emissions.support import Support
from hmmvt.emissions.symbols import Alphabet, alphabet_of
from hmmvt.kernels.densities import categorical as kernels
from hmmvt.kernels.recursions.walk import cumulate, draw
from hmmvt.parameters.domains import SIMPLEX
from hmmvt.parameters.parametric import cached


class Frequencies(Emission):
    """The base of families whose `probs` (K, M) are the shares of the "counts" of M outcomes."""

    probs: np.ndarray
    domains = {"probs": SIMPLEX}

    def _shaped(self, name: str, array: np.ndarray) -> np.ndarray:
        if array.ndim > 2:
            raise ValueError(f"probs must have shape (K, n_symbols), not {array.shape}")
        return np.atleast_2d(array)

    def update(self, statistics: Arrays, held: Arrays) -> dict[str, np.ndarray]:
        counts = statistics["counts"]
        return {"probs": counts / counts.sum(axis=1, keepdims=True)}

    def gradient(self, statistics: Arrays) -> dict[str, np.ndarray]:
        return {"probs": statistics["counts"] / np.where(self.probs > 0, self.probs, 1.0)}


class Categorical(Frequencies):
    """A distribution over a finite set of symbols in each state.

    Parameters
    ----------
    probs : array_like of shape (K, n_symbols)
    symbols : iterable, optional
        The symbol behind each column of `probs`, of any hashable type. The default is 0, 1, ...
        A fit from `n_states` takes those that a categorical column declares, in their order, or
        else those that occur in the data, sorted.

    Examples
    --------
    >>> Categorical([[0.3, 0.2, 0.2, 0.3], [0.1, 0.4, 0.4, 0.1]], symbols="ACGT").symbols
    ('A', 'C', 'G', 'T')
    """

    n_features, enumerated_columns = 1, (0,)
    _iteration_costs = 1.5, 0, 0.18
    _feature_simulation_cost = 1

    def __init__(self, probs: ArrayLike, symbols: Iterable[object] | None = None) -> None:
        super().__init__(probs=probs)
        n_symbols = self.probs.shape[1]
        self._alphabet = Alphabet(range(n_symbols) if symbols is None else symbols)
        if len(self.symbols) != n_symbols:
            raise ValueError(
                f"probs has shape {self.probs.shape}, but there are {len(self.symbols)} symbols"
            )
        self.support = Support(0, n_symbols - 1, integer=True)

    @property
    def symbols(self) -> tuple[object, ...]:
        """The symbol behind each column of `probs`."""
        return self._alphabet.symbols

    @property
    def settings(self) -> dict[str, object]:
        return {} if self._alphabet.is_range else {"symbols": self.symbols}

    @cached
    @np.errstate(divide="ignore")
    def _log_table(self) -> np.ndarray:
        return np.log(self.probs.T, order="C")

    def log_density(self, X: np.ndarray) -> np.ndarray:
        return self._log_table[X[:, 0].astype(np.intp)]

    def block_log_density(self, columns: np.ndarray, out: np.ndarray) -> None:
        kernels.look_up(columns, self._log_table, out)

    def statistics(self, X: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        codes, n_symbols = X[:, 0].astype(np.intp), self.probs.shape[1]
        return {"counts": np.array([np.bincount(codes, w, n_symbols) for w in weights.T])}

    def block_statistics(self, columns: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        counts = np.zeros(self.probs.shape)
        kernels.count_symbols(columns, weights, counts)
        return {"counts": counts}

    gradient = Frequencies.gradient  # a class with its own statistics inherits none

    def sample(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        rows = np.arange(self.n_states).take(states)  # checks the bounds, which the kernel won't
        codes = np.empty((len(rows), 1), np.int64)
        draw(cumulate(self.probs), rows, rng.random(len(rows)), codes[:, 0])
        return codes

    @classmethod
    def guess(cls, X: np.ndarray, n_states: int, symbols: Sequence[object] | None = None) -> Self:
        if X.shape[1] != 1:
            raise ValueError(
                f"categorical data have one column, but X has shape {X.shape}; for several, pass "
                f"emission=['categorical'] * {X.shape[1]}"
            )
        symbols = symbols or alphabet_of(X[:, 0])
        return cls(np.full((n_states, len(symbols)), 1 / len(symbols)), symbols)

    def encode(self, X: np.ndarray) -> np.ndarray:
        return self._alphabet.encode(X)

    def takes_as_is(self, X: np.ndarray) -> bool:
        return self._alphabet.is_range and self.support.admits(X)

    def decode(self, X: np.ndarray) -> np.ndarray:
        return self._alphabet.decode(X)
