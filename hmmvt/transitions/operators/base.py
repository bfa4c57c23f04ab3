"""What passes and analyses ask of a chain."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol

import numpy as np

from hmmvt.kernels.recursions.tracing import Arcs
from hmmvt.kernels.recursions.workspace import Workspace
from hmmvt.kernels.simd.lanes import weighted_total
from hmmvt.parameters.parametric import Arrays, cached

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@np.errstate(divide="ignore")
def log_of(probabilities: np.ndarray) -> np.ndarray:
    """Take logarithms into a new C-contiguous array, with -inf for 0."""
    return np.log(np.fmax(probabilities, 0.0), order="C")


def is_irreducible(graph: "np.ndarray | csr_array") -> bool:
    """Tell whether the positive entries of a matrix lead from every state to every other."""
    if graph.min() > 0:
        return True
    from scipy.sparse.csgraph import connected_components

    return connected_components(graph > 0, connection="strong")[0] == 1


def openings(offsets: np.ndarray) -> np.ndarray:
    """Mark the steps that begin a sequence, and the end of the data: (n + 1,)."""
    opens = np.zeros(offsets[-1] + 1, bool)
    opens[offsets] = True
    return opens


class Evidence(Protocol):
    """What n steps of data say about the states, sequence after sequence."""

    @property
    def offsets(self) -> np.ndarray:
        """The bounds of the sequences."""

    def covariates(self) -> np.ndarray:
        """Give the chain's covariates, (n, p), where p may be 0."""

    def log_filter(self) -> np.ndarray:
        """Give the logarithms of the filter, (n, K)."""

    def log_densities(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the log-densities (n, K), and what labels and any `StartTerms` add to them."""


class StartTerms(Protocol):
    """An initial law that depends on covariates. A pass adds it to first steps' log-densities."""

    def log_laws_at(self, covariates: np.ndarray) -> np.ndarray:
        """Give the log-weights (S, K) of first states with these `covariates` (S, p)."""

    def statistics_at(self, covariates: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        """Sum what the law learns from the `weights` (S, K) on those first states."""


class Mode(NamedTuple):
    """Whether a pass takes the best path, or must sum in log space; and its steps in all."""

    viterbi: bool
    log_space: bool
    n_steps: int


class Counts(NamedTuple):
    """The chain's `sums` over a tile, and the weight (K,) on each state at first and all steps."""

    sums: dict[str, np.ndarray]
    first: np.ndarray
    visits: np.ndarray


class Recursion(ABC):
    """A forward and a backward sweep over a tile's log-densities, in a workspace.

    Messages are over the operator's inner states. All else is over the K states that emit.

    Attributes
    ----------
    memory : int
        How many steps the forward sweep took to forget a wrong start.
    """

    space: Workspace
    memory = 0

    @abstractmethod
    def backward(self) -> None:
        """Sweep back, after which the posterior or the workspace's `path` can be read."""

    @abstractmethod
    def counts(self) -> Counts:
        """Sum the chain's part, and leave each step's weights on the states in `posterior`."""

    @abstractmethod
    def filters(self) -> np.ndarray:
        """Give the filter, (K, N)."""

    def log_filters(self) -> np.ndarray:
        """Give the filter's logarithms, or a Viterbi sweep's scores, (K, N)."""
        return log_of(self.filters())

    def posteriors(self) -> np.ndarray:
        """Give the posterior, (K, N)."""
        return self.space.posterior

    def itemise(self) -> None:  # noqa: B027 (most recursions have nothing to do)
        """Make the workspace's `evidence` hold each step's whole share of the log-probability."""

    def log_probability(self) -> float:
        """Add up the steps' shares, with their weights."""
        return weighted_total(self.space.evidence, self.space.mass)

    def forward_message(self, column: int) -> np.ndarray:
        """Read the log filter, or the Viterbi scores, at a step. Independent steps need none."""
        raise NotImplementedError

    def backward_message(self, column: int) -> np.ndarray:
        """Read the posterior, or the path's state, at a step."""
        raise NotImplementedError

    def close(self, column: int, closing: np.ndarray) -> None:
        """Make the tile's last step take the backward message `closing`."""
        raise NotImplementedError


class Operator(ABC):
    """A chain and its initial law, ready for passes. Its weights need not sum to one.

    Attributes
    ----------
    startprob : ndarray of shape (K,)
    n_states, n_inner : int
        The states that emit, and those that the recursions run over.
    independent : bool
        Whether each step can be treated by itself, so that tiles pass no messages.
    markov, constant : bool
        Whether the states that emit form a Markov chain; and whether it has only one matrix.
    irreducible, forgets : bool
        Whether every state can be reached from every other; and whether the chain also forgets
        where it began, so that messages are worth guessing.
    """

    independent: ClassVar[bool] = False
    markov: ClassVar[bool] = False
    constant: ClassVar[bool] = False
    n_covariates = 0  # they are the last of a workspace's `columns`
    initial: StartTerms | None = None  # a further factor in the law of first states
    speculative: "Operator | None" = None  # quicker for Baum-Welch; its visits are NaN if it fails
    tile_length = 0  # the steps in a tile, if the usual number does not suit it
    startprob: np.ndarray
    n_states: int
    n_inner: int
    irreducible: bool
    forgets: bool

    @abstractmethod
    def forward(self, space: Workspace, entering: np.ndarray | None, mode: Mode) -> Recursion:
        """Filter a tile, from the log message `entering`."""

    def statistics(self, sums: Arrays) -> dict[str, np.ndarray]:
        """Turn the total of the tiles' `Counts.sums` into the chain's own statistics."""
        return dict(sums)

    @abstractmethod
    def predict(self, messages: Sequence[np.ndarray], covariates: np.ndarray) -> np.ndarray:
        """Give the states' laws (S, h, K) at the steps that follow S forward `messages`.

        The `covariates` of those steps are (S, h, p), where p may be 0.
        """

    @abstractmethod
    def sample_ahead(
        self, message: np.ndarray, covariates: np.ndarray, n_paths: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw the states (n_paths, h) after a forward `message`, under `covariates` (h, p)."""

    @abstractmethod
    def sample_posterior(
        self, evidence: Evidence, n_paths: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw whole paths (n_paths, n) from their posterior."""

    @abstractmethod
    def leave_one_out(self, evidence: Evidence, both_sides: bool) -> np.ndarray:
        """Give each step's law (n, K) without its own observation, as log-weights.

        It is given the step's label and the earlier steps, or with `both_sides` all other steps.
        """

    def start_laws(self, covariates: np.ndarray) -> np.ndarray:
        """Give the laws (m, K) of first steps with these `covariates` (m, p)."""
        return np.broadcast_to(self.startprob, (len(covariates), self.n_states))

    def matrices(self, covariates: np.ndarray, logs: bool = False) -> np.ndarray:
        """Give a `markov` chain's matrices (m, K, K) into steps with `covariates` (m, p).

        With `logs`, give the logarithms of what those transitions count for in the likelihood.
        Entering an exact state then has a density, in place of its probability.
        """
        raise NotImplementedError

    def arcs(self, covariates: np.ndarray) -> Arcs:
        """Give a `markov` chain's transitions into steps with `covariates` (m, p), by target."""
        K, log_weights = self.n_states, self.matrices(covariates, True).mT.copy()
        return np.arange(K + 1) * K, np.arange(K * K) % K, log_weights.reshape(-1, K * K)

    def later_visits(self, lengths: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Sum the states' laws (K,) over all but the first steps of weighted sequences.

        Only a chain without covariates is asked.
        """
        raise NotImplementedError

    def count_at_once(
        self, space: Workspace, backward: bool, weighted: bool
    ) -> tuple[float, Counts | None] | None:
        """Do a pass over one tile in one call, if there is a way; give its log-likelihood too.

        `weighted` says that the steps may have other weights than 0 and 1.
        """
        return None

    def decode_at_once(self, space: Workspace, states: np.ndarray) -> float | None:
        """Decode one short sequence into `states` in one call, if there is a way."""
        return None

    @cached
    def log_start(self) -> np.ndarray:
        return log_of(self.startprob)
