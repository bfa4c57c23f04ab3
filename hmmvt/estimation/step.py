"""Weighted maximum likelihood: from statistics to a valid model."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hmmvt.chain import stationary_law
from hmmvt.estimation.priors import BoundPrior
from hmmvt.estimation.stationary import stationary_fit
from hmmvt.estimation.updates import updated
from hmmvt.model import HMM, domains_of
from hmmvt.parameters.domains import SIMPLEX
from hmmvt.passes.job import Statistics

_NO_WEIGHT = 1e-14  # of the total: a state with less is within rounding of having no data
_FAINT_MOVE = 1e-12


@dataclass(frozen=True)
class Constraints:
    """What limits a step: held entries and floors by parameter name, and a prior."""

    held: Mapping[str, np.ndarray]
    floors: Mapping[str, np.ndarray] = field(default_factory=dict)
    prior: BoundPrior | None = None


class Step(NamedTuple):
    """A new model, and the states (K,) that had no data or that rest on a floor.

    `unfitted` names the parameters for which the family gave no value, though it had data.
    """

    model: HMM
    empty: np.ndarray
    collapsed: np.ndarray
    unfitted: tuple[str, ...] = ()

    def after(self, basis: "Step") -> "Step":
        """Add the troubles of the step that this one was made from."""
        return self._replace(collapsed=self.collapsed | basis.collapsed, unfitted=basis.unfitted)


def by_state(flags: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Shape `flags` (K,) so that they broadcast over a parameter."""
    return flags.reshape(-1, *[1] * (like.ndim - 1))


def m_step(model: HMM, statistics: Statistics, constraints: Constraints) -> Step:
    """Fit every free parameter to `statistics`, which were gathered under `model`."""
    if constraints.prior is not None:
        statistics = constraints.prior.augmented(model, statistics)
    negligible = _NO_WEIGHT * statistics.visits.sum()
    empty = statistics.observed <= negligible
    emission = model.emission
    proposed, unfitted = updated(emission, statistics.emission, constraints.held), []
    for name, current in emission.parameters.items():
        idle = empty.all() if name in emission.shared else by_state(empty, current)
        unanswered = np.isnan(proposed[name]) & ~idle
        # In a family that marginalises, a state with data may have none for one feature.
        if not emission.marginalises and (unanswered & ~constraints.held[name]).any():
            unfitted.append(name)
        proposed[name] = np.where(unanswered | idle, current, proposed[name])
    proposed.update(_chain_fit(model, statistics, constraints.held, negligible))
    return admissible(model, proposed, constraints, empty)._replace(unfitted=tuple(unfitted))


def admissible(
    model: HMM, proposed: Mapping[str, np.ndarray], constraints: Constraints, empty: Any
) -> Step:
    """Build the model with the `proposed` parameters, less what `constraints` forbid."""
    collapsed = np.zeros(model.n_states, bool)
    parameters, domains = {}, domains_of(model)
    for name, current in model.parameters.items():
        domain, held = domains[name], constraints.held[name]
        if held.all():
            continue
        value = domain.floored(proposed[name], constraints.floors.get(name, 0.0))
        if name in constraints.floors:
            raised = (value != proposed[name]) & ~held
            shared = name in model.emission.shared
            collapsed |= raised.any() if shared else raised.reshape(len(value), -1).any(axis=1)
        parameters[name] = domain.hold(value, current, held) if held.any() else value
    return Step(model.replace(chain=model.chain, **parameters), empty, collapsed & ~empty)


def _chain_fit(
    model: HMM, statistics: Statistics, held: Mapping[str, np.ndarray], negligible: float
) -> dict[str, np.ndarray]:
    current, moves = model.transmat, statistics.moves
    if moves is None:
        moves = np.broadcast_to(
            statistics.visits if model.stationary else statistics.later, current.shape
        )
    kept = held["transmat"] | (moves.sum(axis=1, keepdims=True) <= negligible)
    transmat = SIMPLEX.hold(moves, current, kept)
    if not model.stationary:
        startprob = SIMPLEX.hold(statistics.first, model.startprob, held["startprob"])
        return {"transmat": transmat, "startprob": startprob}
    if not transmat.all() and stationary_law(transmat) is None:
        # A stationary start needs every state to stay within reach.
        faint = np.maximum(transmat, np.minimum(current, _FAINT_MOVE))
        transmat = SIMPLEX.hold(faint, current, kept)
    if statistics.moves is not None and statistics.first.any() and not kept.all():
        transmat = stationary_fit(transmat, current, moves, statistics.first, kept)
    return {"transmat": transmat}
