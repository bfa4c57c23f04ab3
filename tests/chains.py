"""One example of every kind of chain, two of them written as a user would."""

import numpy as np

from hmmvt.emissions import PROBABILITY, REAL
from hmmvt.transitions import Logit, Markov, Mixture, Transitions


class Sticky(Transitions):
    """Every state stays with one probability, and otherwise moves to any other alike."""

    domains = {"stay": PROBABILITY}

    def __init__(self, stay, size):
        self.size = size
        super().__init__(stay=stay)

    @property
    def settings(self):
        return {"size": self.size}

    def matrix(self):
        return np.where(np.eye(self.size), self.stay, (1 - self.stay) / (self.size - 1))

    def update(self, statistics, held):
        moves = statistics["moves"]
        return {"stay": moves.trace() / moves.sum()}


class Ladder(Transitions):
    """Each state moves one up, round a ring, with log-odds of its own. Its law depends on them."""

    domains = {"odds": REAL}

    def __init__(self, odds):
        super().__init__(odds=odds)

    def matrix(self):
        up = 1 / (1 + np.exp(-self.odds))
        return np.diag(1 - up) + np.roll(np.diag(up), 1, axis=1)

    def update(self, statistics, held):
        moves = statistics["moves"]
        return {"odds": np.log(np.roll(moves, -1, axis=1).diagonal() / moves.diagonal())}


def logit(transmat):
    """With no covariates it has one matrix, though it runs on the kernels for one a step."""
    return Logit.from_plain(np.array(transmat), 0, False)


# Each kind's truth, and a distant start.
CHAINS = {
    "markov": (
        Markov([[0.8, 0.15, 0.05], [0.1, 0.7, 0.2], [0.2, 0.2, 0.6]]),
        Markov(0.4 * np.eye(3) + 0.2),
    ),
    "banded": (
        Markov([[0.8, 0.2, 0], [0.1, 0.7, 0.2], [0, 0.4, 0.6]]),
        Markov([[0.5, 0.5, 0], [0.3, 0.4, 0.3], [0, 0.5, 0.5]]),
    ),
    "mixture": (Mixture([[0.5, 0.3, 0.2]] * 3), Mixture([[0.2, 0.4, 0.4]] * 3)),
    "logit": (
        logit([[0.8, 0.2, 0], [0.1, 0.7, 0.2], [0.2, 0.2, 0.6]]),
        logit([[0.5, 0.5, 0], [0.3, 0.4, 0.3], [0.3, 0.3, 0.4]]),
    ),
    "sticky": (Sticky(0.8, 3), Sticky(0.5, 3)),
    "ladder": (Ladder([-2, -1, -0.5]), Ladder([0, 0, 0])),
}
