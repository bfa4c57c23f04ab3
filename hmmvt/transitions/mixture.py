"""The mixture: a chain whose rows are identical."""

import numpy as np

from hmmvt.parameters.domains import COMMON_ROW
from hmmvt.parameters.parametric import Arrays, cached
from hmmvt.transitions.markov import LEAST_TRANSITION, Markov
from hmmvt.transitions.operators.base import Operator
from hmmvt.transitions.operators.independent import IndependentOperator


class Mixture(Markov):
    """Independent states. The rows stay identical in training, and a step costs O(K).

    Its "moves" have one row, (1, K). `HMM.mixture` makes one from its weights.

    Parameters
    ----------
    transmat : array_like of shape (K, K)
        The weights, in every row.
    """

    domains = {"transmat": COMMON_ROW}
    independent = True
    parameter_aliases = {"weights": "transmat"}

    def statistics(self, moves: np.ndarray) -> dict[str, np.ndarray]:
        return {"moves": moves if len(moves) == 1 else np.add.reduce(moves)[None]}

    def update(self, statistics: Arrays, held: Arrays) -> dict[str, np.ndarray]:
        return {"transmat": statistics["moves"].repeat(len(self.transmat), axis=0)}

    def gradient(self, statistics: Arrays) -> dict[str, np.ndarray]:
        return {"transmat": super().gradient(statistics)["transmat"] / len(self.transmat)}

    def start_statistics(self, first: np.ndarray) -> dict[str, np.ndarray]:
        return {"moves": first[None]}

    def stationary_update(
        self, statistics: Arrays, first: np.ndarray, held: Arrays
    ) -> dict[str, np.ndarray]:
        counts = statistics["moves"] + first
        if not all(counts[0].tolist()):  # a stationary start needs every state to stay within reach
            least = np.minimum(self.transmat[:1], LEAST_TRANSITION) * counts.sum()
            counts = np.maximum(counts, least)
        return self.update({"moves": counts}, held)

    def prior_statistics(self, counts: np.ndarray) -> dict[str, np.ndarray]:
        if (counts != counts[0]).any():
            raise ValueError(
                f"a mixture has one row, so prior.transmat must have the shape ({len(counts)},)"
            )
        return {"moves": counts[:1]}

    def operator(self, startprob: np.ndarray) -> Operator:
        return IndependentOperator(self.transmat, startprob, self.statistics)

    def sample_sizes(self, statistics: Arrays, n_moves: float) -> dict[str, np.ndarray | float]:
        return {"transmat": n_moves / len(self.transmat)}  # the row's K copies share them

    @cached
    def _law(self) -> np.ndarray | None:
        return self.transmat[0] if all(self.transmat[0].tolist()) else None

    def long_run_shares(self, startprob: np.ndarray) -> np.ndarray:
        return self.transmat[0]

    def influenced_quantities(self, marks: Arrays) -> dict[str, np.ndarray]:
        return dict.fromkeys(("weights", "dwell_times"), marks["transmat"][0])
