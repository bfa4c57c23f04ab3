"""What a pass is asked for, and what each piece of it gives back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from hmmvt.emissions.base import Emission
from hmmvt.kernels.recursions.workspace import Workspace
from hmmvt.parameters.parametric import added
from hmmvt.transitions.initial import FirstStates
from hmmvt.transitions.operators.base import Operator


class Want(Enum):
    """The result of a pass, besides the log-probability."""

    TOTAL = auto()  # nothing more
    STEPS = auto()  # (n,): shares of the log-probability, which add up to each sequence's
    FILTER = auto()  # (n, K)
    LOG_FILTER = auto()  # (n, K), exact however small; needs `log_space`, or gives Viterbi scores
    STATES = auto()  # (n,) for a Viterbi pass, else posteriors (n, K)
    STATISTICS = auto()


@dataclass(slots=True)
class Job:
    """A model and a question. A Viterbi pass takes the best path where others sum over all.

    `bonus` adds to a tile's log-densities, given its workspace and its first step in the data.
    """

    emission: Emission
    operator: Operator
    want: Want
    viterbi: bool = False
    log_space: bool = False
    n_jobs: int | None = None
    bonus: Callable[[Workspace, int], None] | None = None

    @property
    def needs_backward(self) -> bool:
        """Whether a step's result depends on later steps."""
        return self.want is Want.STATES or self.want is Want.STATISTICS

    def output(self, n_steps: int) -> tuple[tuple[int, ...], type[np.number]]:
        """Give the shape and type of the output per step, for a job that has one."""
        if self.want is Want.STEPS:
            return (n_steps,), np.float64
        if self.viterbi and self.want is Want.STATES:
            return (n_steps,), np.int64
        return (n_steps, self.operator.n_states), np.float64

    def finished(self, outcome: "Outcome") -> "Outcome":
        """Turn the chain's sums over a whole pass, in the kernels' layout, into its statistics."""
        if (statistics := outcome.statistics) is not None:
            statistics.transitions = self.operator.statistics(statistics.transitions)
        return outcome


@dataclass(slots=True)
class Statistics:
    """All that a training step needs from the data. Those of two parts add up.

    Attributes
    ----------
    emission, transitions : dict of ndarray
        What the `statistics` of the family and of the chain return.
    first, visits, observed : ndarray of shape (K,)
        The weight on each state at the first steps of sequences, at all steps, and at the steps
        that are not missing.
    initial : dict of ndarray, optional
        The sums of an initial law that has covariates.
    """

    emission: dict[str, np.ndarray]
    transitions: dict[str, np.ndarray]
    first: np.ndarray
    visits: np.ndarray
    observed: np.ndarray
    initial: dict[str, np.ndarray] | None = None

    @property
    def first_states(self) -> FirstStates:
        return FirstStates(self.first, self.initial)

    @property
    def weight(self) -> float:
        """The number of steps, each counted with its sequence's weight."""
        return sum(self.visits.tolist())

    def __add__(self, other: "Statistics") -> "Statistics":
        return Statistics(
            added(self.emission, other.emission),
            added(self.transitions, other.transitions),
            self.first + other.first,
            self.visits + other.visits,
            self.observed + other.observed,
            self.initial and other.initial and added(self.initial, other.initial),
        )

    def __mul__(self, factor: float) -> "Statistics":
        return Statistics(
            {name: value * factor for name, value in self.emission.items()},
            {name: value * factor for name, value in self.transitions.items()},
            self.first * factor,
            self.visits * factor,
            self.observed * factor,
            self.initial and {name: value * factor for name, value in self.initial.items()},
        )


@dataclass(slots=True)
class Outcome:
    """The result for one piece of the data, and the messages on the seams at its ends.

    Attributes
    ----------
    log_probability : float
    impossible : int or None
        The first step, counted in the whole data, that the model cannot have produced.
    entering, leaving : ndarray of shape (K,), or None where no sequence is cut
        The log filter (or Viterbi scores) at the step before the piece, and at its last step.
    opening, closing : ndarray or None
        The posterior (or the path's state) at the same two steps.
    memory : int
        How many steps the recursion took to forget a wrong start.
    """

    log_probability: float
    impossible: int | None = None
    statistics: Statistics | None = None
    entering: np.ndarray | None = None
    leaving: np.ndarray | None = None
    opening: np.ndarray | None = None
    closing: np.ndarray | None = None
    memory: int = 0


def joined(outcomes: Sequence[Outcome]) -> Outcome:
    """Add up consecutive pieces, always in the same order."""
    first, last = outcomes[0], outcomes[-1]
    statistics = first.statistics
    for outcome in outcomes[1:]:
        if statistics is not None and outcome.statistics is not None:
            statistics = statistics + outcome.statistics
    return Outcome(
        sum(outcome.log_probability for outcome in outcomes),
        next((o.impossible for o in outcomes if o.impossible is not None), None),
        statistics,
        first.entering,
        last.leaving,
        first.opening,
        last.closing,
    )
