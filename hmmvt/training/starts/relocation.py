"""Moving a state from one cluster to another, which EM cannot do and random starts seldom do.

When the clusters together have too few states for all that the data show, maxima differ in which
cluster has a state for each rare kind of observation.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from hmmvt.errors import ImpossibleDataError
from hmmvt.estimation.parameters import Parameters
from hmmvt.training.loop import Run
from hmmvt.training.methods import trainer_for
from hmmvt.training.starts.grouped_fit import GroupedFit

_RAREST_STATES = 16  # only these take part, since the moves grow as the cube of their number
# So many moves get so many iterations of plain EM, after which one that pays is among the best few.
_TRIED, _ITERATIONS, _KEPT = 40, 3, 6
# The states stay recognisable, while the chains must be free to use them in a new way.
_EMISSION_BLUR, _CHAIN_BLUR = 0.05, 0.5


def relocations(
    fit: GroupedFit, maximum: Parameters, rng: np.random.Generator
) -> Iterator[Parameters]:
    """Give the most promising starts in which a state of `maximum` has changed its cluster."""
    visits = fit.problem.statistics(maximum, False)[0].visits
    runs = []
    for moved, replaced, copied in _moves(visits, maximum.transitions.cluster_of_state, rng):
        start = fit.with_copies(maximum, [replaced, moved], [moved, copied])
        start = fit.without_zeros(fit.blurred(start, _EMISSION_BLUR, _CHAIN_BLUR))
        run = Run(trainer_for("em", fit.problem, 0.0, accelerate=False), start)
        with suppress(ImpossibleDataError):  # only the replaced state could emit some value
            run.advance(_ITERATIONS)
            runs.append(run)
    runs.sort(key=lambda run: (run.step.degenerate, -run.history[-1]))
    return (run.step.parameters for run in runs[:_KEPT])


def _moves(visits: np.ndarray, clusters: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Choose moves (m, 3), mostly among rare states, since few sequences have to follow those.

    A move is a state, the state of another cluster that it replaces, and the state that is copied
    into its old place. That is itself, or a state from outside its cluster.
    """
    rarest = np.argsort(visits, kind="stable")[:_RAREST_STATES]
    moves = rarest[np.indices((len(rarest),) * 3).reshape(3, -1)]
    (moved, replaced, copied), (source, target, lender) = moves, clusters[moves]
    repeated = (copied == replaced) & (moved > replaced)  # an exchange, seen from its other end
    moves = moves.T[(source != target) & ((copied == moved) | (lender != source)) & ~repeated]
    costs = (1 + visits[moves]).prod(axis=1) * np.sqrt(rng.exponential(size=len(moves)))
    return moves[np.argsort(costs)[:_TRIED]]
