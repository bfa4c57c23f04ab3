"""The contract between a hidden chain and the rest of the library."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from types import EllipsisType
from typing import ClassVar, NamedTuple, Self

import numpy as np

from hmmvt.errors import NoStationaryLawError
from hmmvt.kernels.recursions.walk import cumulate, walk
from hmmvt.parameters.chart import Chart
from hmmvt.parameters.coefficients import Spread
from hmmvt.parameters.documents import described
from hmmvt.parameters.domains import SIMPLEX, Domain, as_parameter, frozen
from hmmvt.parameters.parametric import Arrays, Parametric, added, cached, checked_update
from hmmvt.transitions import long_run
from hmmvt.transitions.operators.base import Operator, log_of
from hmmvt.transitions.operators.matrix import MatrixOperator

_DIFFERENCE = 1e-5  # in free coordinates; truncation and rounding then each cost about 1e-10


class Effects(NamedTuple):
    """A parameter (K, K, 1 + p) of coefficients, its title, and the transitions that have any.

    If they are shown as `ratios`, the slopes' exponentials are, and the intercepts are not.
    """

    name: str
    title: str
    pairs: list[list[int]]
    ratios: bool = False


class Transitions(Parametric, ABC):
    """How the hidden state moves among K states. Instances never change.

    A chain sets `domains`, passes its parameters to this constructor, and writes two methods in
    plain NumPy: `matrix` and `update`. That gives it every trainer, Monte Carlo corrections,
    standard errors and files. All else here has a default. The law of the first state belongs to
    the `HMM`. For a matrix that depends on covariates, see `TimeVarying`.

    Parameters
    ----------
    **parameters : array_like
        Each becomes a read-only attribute. A single number becomes an array of shape (1,).

    Attributes
    ----------
    domains : dict
        Parameter name -> the `Domain` that it lives in. The names are the constructor's, and must
        differ from the emission's.
    independent : bool
        Whether a step's state is independent of all others, whatever the parameters.
    """

    independent: ClassVar[bool] = False
    varies = False  # whether covariates drive it; then `matrix` is a typical one
    n_covariates = 0
    timed = False  # whether it reads times; see `passes.intervals` for its inputs
    exact: tuple[int, ...] = ()  # the states that are never hidden and emit nothing, such as death
    usual_interval = 1.0  # the length of a step in a fit's data, in the units of `mean_stays`
    shortest_stay = 1.0
    derived_domains: ClassVar[dict[str, Domain]] = {}  # those of the `derived_quantities`
    # Names for parts of a parameter, in `fixed` and `replace`: each has the parameter and an index.
    parameter_parts: ClassVar[dict[str, tuple[str, tuple[EllipsisType, int | slice]]]] = {}
    reported_matrix: ClassVar[str] = "transmat"  # the (K, K) quantity that summaries show
    parameter_aliases: ClassVar[dict[str, str]] = {}  # for a parameter's columns, in `fixed`

    @abstractmethod
    def matrix(self) -> np.ndarray:
        """Compute the transition probabilities, as (K, K) with a row for each source state."""

    @abstractmethod
    def update(self, statistics: Arrays, held: Arrays) -> dict[str, np.ndarray]:
        """Find parameters that maximise `log_probability(statistics)`, or at least improve it.

        `held` maps each parameter to a boolean array of the entries that are fixed. The caller
        restores those, keeps the old value wherever the new one is NaN, and scales each row of a
        `SIMPLEX` parameter to sum to 1, so counts will do there.
        """

    def statistics(self, moves: np.ndarray) -> dict[str, np.ndarray]:
        """Sum what `update` needs, linearly, from the weight on each transition (K, K).

        The default gives those counts as "moves". A chain that replaces them must also write
        `log_probability`.
        """
        return {"moves": moves}

    def starting_statistics(
        self, moves: np.ndarray, covariates: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Do as `statistics` does, for a start on data with `covariates` like these (m, p)."""
        return self.statistics(moves)

    def log_probability(self, statistics: Arrays) -> float:
        """Compute the weighted log-probability of the transitions that `statistics` sum up."""
        moves = statistics["moves"]
        used, probs = moves != 0, np.broadcast_to(self._stored_rows()[0][: len(moves)], moves.shape)
        return float(moves[used] @ log_of(probs[used]))

    def gradient(self, statistics: Arrays) -> dict[str, np.ndarray]:
        """Differentiate `log_probability` by each parameter's entries, one at a time.

        This is optional: without it, the derivatives are numerical, which is slower.
        """
        raise NotImplementedError(f"{type(self).__name__} has no analytic gradient")

    def start_statistics(self, first: np.ndarray) -> dict[str, np.ndarray]:
        """Give statistics whose gradient here is that of ``sum(first * log(stationary law))``."""
        slopes = long_run.start_gradient(self.transmat, self.stationary_law, first)
        return self.statistics(self.transmat * slopes)

    def stationary_update(
        self, statistics: Arrays, first: np.ndarray, held: Arrays
    ) -> dict[str, np.ndarray]:
        """Do as `update` does, when first states with the weights `first` (K,) count too.

        They do if they are drawn from the stationary law. The default is L-BFGS from `update`.
        """
        from scipy.optimize import minimize

        objective = partial(stationary_objective, statistics, first)

        def loss(vector: np.ndarray) -> tuple[float, np.ndarray]:
            chain = self.with_values(chart.values_at(vector))
            if (value := objective(chain)) == -np.inf:
                return 2 * abs(objective(start)) + 1, np.zeros(len(vector))
            sums = added(statistics, chain.start_statistics(first))
            return -value, -chart.gathered(chain.chart_gradient(sums, chart))

        proposed = checked_update(self, self.update(statistics, held), held)
        for name, current in self.parameters.items():
            domain, value = self.domains[name], proposed[name]
            value = domain.floored(np.where(np.isnan(value), current, value), 0.0)
            proposed[name] = frozen(domain.hold(value, current, held[name]))
        start = max(self.with_values(proposed), self, key=objective)
        chart = Chart(self.domains, start.parameters, held)
        if not len(chart.origin):
            return start.parameters
        options = {"ftol": 0.0, "gtol": 1e-9 * abs(objective(start)), "maxiter": 100}
        found = minimize(loss, chart.origin, jac=True, method="L-BFGS-B", options=options)
        return chart.values_at(found.x)

    def chart_gradient(self, statistics: Arrays, chart: Chart) -> dict[str, np.ndarray]:
        """Differentiate `log_probability` by the free coordinates of `chart`."""
        if type(self).gradient is not Transitions.gradient:
            return chart.real_gradient(self.gradient(statistics), self.parameters)
        gradient = {}
        for name, value in self.parameters.items():
            domain, held, origin = self.domains[name], chart.held[name], chart.values[name]
            real, gradient[name] = domain.to_real(value, held), np.zeros(value.shape)
            for place in map(tuple, np.argwhere(chart.free[name])):
                step = np.zeros(value.shape)
                step[place] = _DIFFERENCE
                above, below = (
                    self.replace(**{name: domain.from_real(moved, origin, held)})
                    for moved in (real + step, real - step)
                )
                change = above.log_probability(statistics) - below.log_probability(statistics)
                gradient[name][place] = change / (2 * _DIFFERENCE)
        return gradient

    def prior_statistics(self, counts: np.ndarray) -> dict[str, np.ndarray]:
        """Turn a `Prior`'s imagined `counts` (K, K) of each transition into statistics."""
        return self.statistics(counts)

    def sample_path(
        self,
        startprob: np.ndarray,
        offsets: np.ndarray,
        rng: np.random.Generator,
        after: int | None = None,
        age: int = 0,
    ) -> np.ndarray:
        """Draw the states (n,) of the sequences that `offsets` (n_sequences + 1,) bound.

        Each begins from `startprob` (K,), except that the first may go on `after` a state, which
        has lasted for `age` steps.
        """
        (rows, targets), path = self._stored_rows(), np.empty(offsets[-1], np.int64)
        laws = cumulate(rows), cumulate(np.reshape(startprob, (1, self.n_states)))
        state = -1 if after is None else min(after, len(rows) - 1)
        walk(*laws, targets, state, offsets, rng.random(len(path)), path)
        return path

    def _stored_rows(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Give the distinct rows of the matrix; and if they leave out zeros, their targets."""
        return self.transmat[:1] if self.independent else self.transmat, None

    def sample_path_given(
        self,
        startprob: np.ndarray | None,
        offsets: np.ndarray,
        covariates: np.ndarray,
        rng: np.random.Generator,
        after: int | None = None,
        age: int = 0,
    ) -> np.ndarray:
        """Do as `sample_path` does, under `covariates` (n, p). None is a stationary start."""
        law = self.stationary_law if startprob is None else startprob
        return self.sample_path(law, offsets, rng, after, age)

    def operator(self, startprob: np.ndarray) -> Operator:
        """Give the chain in the form that the kernels take. The default is one constant matrix."""
        return MatrixOperator(self.transmat, startprob, self.statistics)

    def stationary_operator(self) -> Operator:
        """Give the `operator` for sequences that begin in equilibrium."""
        return self.operator(self.stationary_law)

    def scales(self) -> dict[str, np.ndarray]:
        """Give, for each parameter, roughly the standard error of a fit to one transition."""
        scales = {name: self.domains[name].scale(v) for name, v in self.parameters.items()}
        return {n: np.ones_like(getattr(self, n)) if s is None else s for n, s in scales.items()}

    def sample_sizes(self, statistics: Arrays, n_moves: float) -> dict[str, np.ndarray | float]:
        """Count the transitions that bear on each parameter, in a shape that broadcasts over it."""
        return dict.fromkeys(self.domains, n_moves)

    def take(self, states: np.ndarray) -> Self:
        """Make a copy whose states are `states` of this one, in that order.

        The default permutes every axis of length K.
        """
        K, changes = self.n_states, {}
        for name, value in self.parameters.items():
            axes = [states if size == K else np.arange(size) for size in value.shape]
            changes[name] = value[np.ix_(*axes)]
        copy = self.replace(**changes)
        if not np.allclose(copy.transmat, self.transmat[np.ix_(states, states)], 1e-9, 1e-300):
            raise ValueError(f"{type(self).__name__} needs a method take to renumber its states")
        return copy

    @cached
    def transmat(self) -> np.ndarray:
        """The checked `matrix`, (K, K)."""
        name = f"{type(self).__name__}.matrix()"
        matrix = as_parameter(name, self.matrix())
        if matrix.ndim != 2 or len(matrix) != matrix.shape[1]:
            raise ValueError(f"{name} must have shape (K, K), but it has shape {matrix.shape}")
        return frozen(SIMPLEX.checked(name, matrix))

    @property
    def n_states(self) -> int:
        """The number of states, K."""
        return len(self.transmat)

    @property
    def n_entries(self) -> int:
        """How many transitions are stored, which sets the cost of a step."""
        return self.n_states**2

    def with_aliases(self, values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Let `values`, one for each of a model's parameters, also answer to other usual names."""
        return values

    def stored_densely(self) -> "Transitions":
        """Give the same chain for an algorithm that works on whole matrices."""
        return self

    def on_allowed(self, values: np.ndarray) -> np.ndarray:
        """Keep the `values` (K, K) of allowed transitions, in a form for `statistics`."""
        return values * (self.transmat > 0)

    def held_transitions(self, marks: np.ndarray) -> dict[str, np.ndarray]:
        """Mark the parameters' entries that are the marked (K, K) transitions, if they are any."""
        return {}

    @cached
    def cluster_of_state(self) -> np.ndarray:
        """The cluster that each state belongs to, (K,)."""
        return np.zeros(self.n_states, np.intp)

    def in_each_cluster(self, change: "Callable[[Transitions], Transitions]") -> "Transitions":
        """Apply `change` to the chain of each cluster. A chain without clusters is one."""
        return change(self)

    @cached
    def _law(self) -> np.ndarray | None:
        return long_run.stationary_law(self.transmat)

    @property
    def stationary_law(self) -> np.ndarray:
        """The one stationary law, (K,), which must reach every state."""
        if self._law is None:
            raise NoStationaryLawError(
                "this chain has no unique stationary law that reaches every state (some state "
                "cannot be reached from another), so give startprob as a vector"
            )
        return self._law

    def long_run_shares(self, startprob: np.ndarray) -> np.ndarray:
        """Give the stationary law (K,); of several, the one that `startprob` leads to."""
        if self._law is not None:
            return self._law
        return long_run.absorbed_shares(self.transmat, startprob)

    def _diagonal(self) -> np.ndarray:
        """Give the diagonal of `transmat`, (K,)."""
        return self.transmat.diagonal()

    def mean_stays(self) -> np.ndarray:
        """Give the mean number of steps that a visit to each state lasts, (K,)."""
        with np.errstate(divide="ignore"):
            return 1 / (1 - self._diagonal())

    def stay_probabilities(self, longest: int) -> np.ndarray:
        """Give the probabilities (K, longest) that a visit lasts 1, 2, ..., `longest` steps."""
        stay = self._diagonal()[:, None]
        return (1 - stay) * stay ** np.arange(longest)

    def unused_states(self) -> dict[str, np.ndarray]:
        """Mark the states (K,) for which a parameter has no effect, so that fits hold it."""
        return {}

    def parameter_ceilings(self, n_steps: int) -> dict[str, float]:
        """Give the greatest values that a fit to so many steps may give some parameters."""
        return {}

    def simpler_chain(self) -> "Transitions | None":
        """Give a chain that is easier to fit, and whose fits are good starts for this one."""
        return None

    def for_terms(self, spread: Spread) -> Self:
        """Make a copy for a fit to covariates with this `spread`, if it has `Coefficients`."""
        return self

    @property
    def is_exact(self) -> np.ndarray:
        """A mask (K,) of the `exact` states."""
        return np.bincount(np.array(self.exact, int), minlength=self.n_states) > 0

    @property
    def exact_kinds(self) -> tuple[tuple[int, ...], ...]:
        """The `exact` states, in groups that no label tells apart, such as each cluster's death."""
        return tuple((state,) for state in self.exact)

    def for_intervals(self, usual: float) -> Self:
        """Make a copy of a `timed` chain for a fit to data with this `usual_interval`."""
        return self

    def with_covariates(self, places: Sequence[int], n_covariates: int) -> "Transitions":
        """Move the slopes to `places` among so many that are 0, if the chain has a way to."""
        return self

    def step_matrix(self) -> np.ndarray:
        """Give roughly the chance (K, K) of each direct transition in a usual step of the data."""
        return self.transmat

    def faster_chains(self, held: Arrays) -> Iterable[tuple[list[tuple[int, int]], "Transitions"]]:
        """Give groups of free transitions that may be too quick for the data, each sped up."""
        return ()

    def derived_quantities(self) -> dict[str, np.ndarray]:
        """Give further functions of the parameters that get standard errors and intervals."""
        return {}

    def boundary_quantities(self, zeros: np.ndarray) -> dict[str, np.ndarray]:
        """Mark what lies on a boundary if these entries of a `step_matrix` of its own vanish."""
        return {}

    def curvatures(self, statistics: Arrays) -> dict[str, np.ndarray]:
        """Give the information on each parameter of `Coefficients`, which shows separation."""
        return {}

    def model_title(self) -> str:
        """Say what a summary calls a model with this chain."""
        return "Mixture" if self.independent else "Hidden Markov model"

    def reported_effects(self) -> Effects | None:
        """Name the coefficients of covariates, which a summary shows in a table of their own."""
        return None

    def influenced_quantities(self, marks: Arrays) -> dict[str, np.ndarray]:
        """Mark the "transmat", "weights" and "dwell_times" that the marked entries affect."""
        chart = Chart(self.domains, self.parameters, {n: ~marks[n] for n in self.domains})
        # Any change in a general direction will show them.
        uneven = np.cos(np.arange(len(chart.origin))) / 4
        other = self.with_values(chart.values_at(chart.origin + uneven))
        flat = np.full(self.n_states, 1 / self.n_states)
        before, after = (
            {
                "transmat": c.transmat,
                "weights": c.long_run_shares(flat),
                "dwell_times": c.mean_stays(),
            }
            for c in (self, other)
        )
        return {name: ~np.isclose(value, after[name], 1e-9, 0) for name, value in before.items()}

    def document(self) -> dict[str, object]:
        """Give the members of a model file that hold the chain."""
        return {"transitions": described(self)}


def stationary_objective(statistics: Arrays, first: np.ndarray, chain: Transitions) -> float:
    """Give a chain's `log_probability`, with that of `first` states from its stationary law."""
    try:
        log_law = np.log(chain.stationary_law)
    except NoStationaryLawError:
        return -np.inf
    return chain.log_probability(statistics) + first @ log_law
