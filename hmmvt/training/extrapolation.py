"""Looking ahead along a trainer's recent steps, to where they are heading."""

from dataclasses import dataclass

import numpy as np

from hmmvt.estimation.constraints import Constraints
from hmmvt.estimation.moves import movable_entries, precisions
from hmmvt.kernels.updates import extrapolation as kernels
from hmmvt.model import HMM
from hmmvt.parameters import domains
from hmmvt.passes.job import Statistics

_KINDS = {
    domains.ANGLE: kernels.PERIODIC,
    domains.POSITIVE: kernels.POSITIVE,
    domains.PRECISION: kernels.POSITIVE,
    domains.NON_NEGATIVE: kernels.WITH_ZERO,
    domains.SIMPLEX: kernels.WITH_ZERO,
    domains.COMMON_ROW: kernels.WITH_ZERO,
    domains.JUMPS: kernels.WITH_ZERO,
    domains.PROBABILITY: kernels.WITH_ZERO_AND_ONE,
}
_FIRST_REACH, _LONGEST_REACH = 4.0, 1e5  # plain steps
_AGEING, _LARGE_GAIN = 0.06, 0.4  # for each step, and in log-likelihood per observation


@dataclass
class Extrapolator:
    """The secants of recent steps, and how far they are trusted.

    Attributes
    ----------
    entries, kinds : ndarray of shape (m,)
        The entries of the model's vector that can move, and the kind of domain of each.
    memory : ndarray of shape (ROWS, m)
        As `kernels.extrapolate` keeps it.
    n_secants : int
    staleness : float
        When it reaches 1, the standard errors are worked out again.
    linked : bool
        Whether the next step is one of the same map as the last, so that they give a secant.
    reach, wanted : float
        The most plain steps to go beyond the plain step, and how many the last proposal asked for.
    left, gained : float
        The log-likelihood that is expected from the last point on, and that led up to it.
    n_corners : int
        K if the start law is free and serves one sequence, so that its best value is a corner.
    """

    entries: np.ndarray
    kinds: np.ndarray
    memory: np.ndarray
    n_corners: int
    linked: bool = False
    n_secants: int = 0
    staleness: float = 1.0
    reach: float = _FIRST_REACH
    wanted: float = 0.0
    left: float = 0.0
    gained: float = 0.0

    def __post_init__(self) -> None:
        self.entries, self.kinds = np.asarray(self.entries, int), np.asarray(self.kinds, int)
        self.memory, self._scratch = np.asarray(self.memory, float), np.empty((3, kernels.SECANTS))

    @classmethod
    def beginning(cls, model: HMM, constraints: Constraints, one_sequence: bool) -> "Extrapolator":
        """Make one that knows no steps yet."""
        layout, prior = model._layout, constraints.prior
        kinds, free = np.empty(layout.size, int), ~constraints.held_vector
        for name, domain in layout.domains.items():
            kinds[layout.places[name]] = _KINDS.get(domain, kernels.UNBOUNDED)
        vertex = one_sequence and not model.stationary and all(free[-model.n_states :].tolist())
        if vertex := vertex and (prior is None or not prior.first.any()):
            free[-model.n_states :] = False
        entries = movable_entries(model, free)
        return cls(
            entries, kinds[entries], np.zeros((kernels.ROWS, len(entries))), model.n_states * vertex
        )

    def propose(
        self, point: HMM, plain: HMM, statistics: Statistics, constraints: Constraints
    ) -> np.ndarray:
        """Take in the step from `point` to `plain`, and give a vector that looks beyond it."""
        self.n_secants += self.linked
        if self.staleness >= 1:
            self.staleness = 0.0
            units = precisions(point, statistics, constraints)
            for name, shape, domain, *_ in point._layout.coupled:
                own, held = units[point._layout.places[name]].reshape(shape), constraints.held[name]
                own *= domain.free(own, held) / domain.real_scale(np.ones(shape), own)
            self.memory[kernels.UNITS] = units[self.entries]
            self.memory[kernels.REFERENCE] = point._vector[self.entries]
        origin, vector, coupled = point._vector, plain._vector.copy(), point._layout.coupled
        if coupled:
            origin, vector = (_whitened(own, constraints) for own in (point, plain))
            origin.setflags(write=False)
        known = self.memory, self.n_secants, self.linked, self.reach, self.n_corners
        self.left, self.gained, self.wanted = kernels.extrapolate(
            origin, self.entries, self.kinds, *known, self._scratch, vector
        )
        for name, shape, domain, *_ in coupled:
            own = vector[point._layout.places[name]].reshape(shape)
            start = plain._vector[point._layout.places[name]].reshape(shape)
            own[...] = domain.from_real(own, start, constraints.held[name])
        self.linked = True
        self.staleness += _AGEING + abs(self.gained) / (_LARGE_GAIN * statistics.weight)
        return vector

    def judge(self, accepted: bool) -> None:
        """Learn whether the last proposal was good."""
        if not accepted:
            self.reach, self.staleness = min(self.reach, self.wanted) / 4 + 0.25, 1.0
        elif self.wanted > self.reach:
            self.reach = min(3 * self.reach, _LONGEST_REACH)

    def bounded_entries(self) -> np.ndarray:
        """Index the entries of the model's vector that cannot be negative."""
        return self.entries[self.kinds >= kernels.POSITIVE]


def _whitened(model: HMM, constraints: Constraints) -> np.ndarray:
    """Give the model's vector, with free coordinates in place of entries that are correlated."""
    vector, layout = model._vector.copy(), model._layout
    for name, shape, domain, *_ in layout.coupled:
        own = vector[layout.places[name]].reshape(shape)
        own[...] = domain.to_real(own, constraints.held[name])
    return vector
