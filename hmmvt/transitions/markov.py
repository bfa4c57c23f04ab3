"""The Markov chain whose parameter is its matrix."""

from typing import Self

import numpy as np

from hmmvt.kernels.updates.constraints import NO_WEIGHT
from hmmvt.kernels.updates.stationary_fit import climb
from hmmvt.parameters.domains import SIMPLEX, frozen
from hmmvt.parameters.parametric import Arrays
from hmmvt.transitions.base import Transitions
from hmmvt.transitions.long_run import stationary_law

LEAST_TRANSITION = 1e-12  # keeps a state within reach, at no cost in likelihood


class Markov(Transitions):
    """A Markov chain in which every allowed transition has a probability of its own.

    Parameters
    ----------
    transmat : array_like or scipy.sparse matrix of shape (K, K)
        Row i holds the probabilities of moving from state i. Zeros stay zero in training.
    """

    domains = {"transmat": SIMPLEX}
    _lasting = frozenset({"transmat"})
    _probs_name = "transmat"  # of the parameter, which has an entry for each of the "moves"

    def __init__(self, transmat: object) -> None:
        super().__init__(transmat=transmat.toarray() if hasattr(transmat, "toarray") else transmat)

    def _shaped(self, name: str, array: np.ndarray) -> np.ndarray:
        if array.ndim != 2 or len(array) != array.shape[1]:
            raise ValueError(f"transmat must have shape (K, K), but it has shape {array.shape}")
        return array

    def matrix(self) -> np.ndarray:
        return self.transmat

    def update(self, statistics: Arrays, held: Arrays) -> dict[str, np.ndarray]:
        return {self._probs_name: statistics["moves"]}

    def gradient(self, statistics: Arrays) -> dict[str, np.ndarray]:
        probs = getattr(self, self._probs_name)
        return {self._probs_name: statistics["moves"] / np.where(probs > 0, probs, 1.0)}

    def stationary_update(
        self, statistics: Arrays, first: np.ndarray, held: Arrays
    ) -> dict[str, np.ndarray]:
        """Take Newton steps to the maximum, from the matrix that the counts alone would give."""
        current, moves = self.transmat, np.ascontiguousarray(statistics["moves"])
        leaving = moves.sum(axis=1, keepdims=True)
        kept = held["transmat"] | (leaving <= NO_WEIGHT * leaving.sum())
        transmat = SIMPLEX.hold(moves, current, kept)
        if not transmat.all() and stationary_law(transmat) is None:
            # A stationary start needs every state to stay within reach.
            least = np.maximum(transmat, np.minimum(current, LEAST_TRANSITION))
            transmat = SIMPLEX.hold(least, current, kept)
        if first.any():
            scratch = np.empty((8, *moves.shape)), np.empty((7, len(moves)))
            climb(moves, first, kept, current, transmat, *scratch)
        return {"transmat": transmat}

    def scales(self) -> dict[str, np.ndarray]:
        return {self._probs_name: np.sqrt(getattr(self, self._probs_name))}

    def sample_sizes(self, statistics: Arrays, n_moves: float) -> dict[str, np.ndarray | float]:
        return {self._probs_name: np.add.reduce(statistics["moves"], 1)[:, None]}

    def take(self, states: np.ndarray) -> Self:
        return self.with_values({"transmat": frozen(self.transmat[np.ix_(states, states)])})

    def influenced_quantities(self, marks: Arrays) -> dict[str, np.ndarray]:
        free = marks["transmat"]
        return {"weights": np.full(len(free), free.any()), "dwell_times": free.diagonal()}

    def document(self) -> dict[str, object]:
        plain = self.built_in and self._probs_name == "transmat"
        return {"transmat": self.transmat.tolist()} if plain else super().document()
