"""Markov chains in continuous time, which are observed at any intervals."""

import copy
import numbers
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.data.times import as_days
from hmmvt.errors import NoStationaryLawError
from hmmvt.kernels.recursions.continuous import Generator
from hmmvt.parameters.domains import NON_NEGATIVE, Domain, as_parameter, as_real, frozen
from hmmvt.parameters.parametric import Arrays, brief, cached
from hmmvt.transitions import long_run
from hmmvt.transitions.operators.continuous import ContinuousOperator
from hmmvt.transitions.time_varying import CompiledChain

_LEAST_PROBABILITY = 1e-150  # so that a state within reach never looks out of it
_FASTER = 100.0  # stands for infinitely faster
_BRIEF = 1e-18  # a chance that changes no other to within rounding


def checked_rates(intensities: ArrayLike) -> np.ndarray:
    """Give the intensities (K, K) with a zero diagonal."""
    rates = as_real("intensities", intensities)
    if rates.ndim != 2 or len(rates) != rates.shape[1]:
        raise ValueError(f"intensities must have shape (K, K), but has shape {rates.shape}")
    np.fill_diagonal(rates, 0.0)
    return NON_NEGATIVE.checked("intensities", as_parameter("intensities", rates))


def checked_exact(exact: Iterable[int] | int, allowed: np.ndarray) -> tuple[int, ...]:
    """Give the exact states in order. None may have a jump out among the `allowed` (K, K)."""
    listed = list(exact) if isinstance(exact, Iterable) and not isinstance(exact, str) else [exact]
    for state in listed:
        whole = isinstance(state, numbers.Integral) and not isinstance(state, bool)
        if not (whole and 0 <= state < len(allowed)):
            raise ValueError(f"exact must list states from 0 to {len(allowed) - 1}, not {state!r}")
        if allowed[state].any():
            raise ValueError(
                f"an exact state is absorbing, but state {state} may move to state "
                f"{allowed[state].argmax()}"
            )
    if len(set(listed)) == len(allowed):
        raise ValueError("exact lists every state, which leaves none to be in")
    return tuple(sorted(set(map(int, listed))))


def _closure(allowed: np.ndarray) -> np.ndarray:
    """Mark the states (K, K) that each state can lead to, itself included."""
    reach = allowed | np.eye(len(allowed), dtype=bool)
    while ((further := reach @ reach) != reach).any():
        reach = further
    return reach


def _with_diagonal(rates: np.ndarray) -> np.ndarray:
    return rates - rates.sum(axis=-1, keepdims=True) * np.eye(rates.shape[-1])


class ContinuousTime(CompiledChain):
    """A Markov chain that can jump at any time. Over an interval t its matrix is exp(Q t).

    A model with this chain takes `times` along with its data. Its `transmat` is the matrix over one
    unit of time, and its `dwell_times` are in those units. Dates count in days.

    Parameters
    ----------
    intensities : array_like of shape (K, K)
        Q, the rate of each jump where any covariates are 0. A zero forbids the jump. The diagonal
        is ignored.
    slopes : array_like of shape (K, K, p), optional
        Log hazard ratios: a rate is its intensity times ``exp(slopes @ covariates)``. The
        covariates of the row that begins an interval hold through it.
    exact : iterable of int
        Absorbing states whose time of entry is known, such as death. A row is in one if and only
        if its label says so, and its observation is then ignored.

    Attributes
    ----------
    intensities : ndarray of shape (K, K)
        With rows that sum to 0. Among a model's `parameters`, the diagonal is 0.
    slopes : ndarray of shape (K, K, p)
    exact : tuple of int

    Examples
    --------
    >>> chain = ContinuousTime([[0, 0.5], [0.25, 0]])
    >>> chain.matrix_at(intervals=[0.0, 2.0]).round(2).tolist()
    [[[1.0, 0.0], [0.0, 1.0]], [[0.48, 0.52], [0.26, 0.74]]]
    """

    domains: dict[str, Domain] = {"intensities": NON_NEGATIVE}
    format_version = 3
    timed = True
    n_covariates = 0
    reported_matrix = "intensities"
    shortest_stay = 0.0
    kind_with_slopes: ClassVar[type]  # the subclass that the constructor then makes

    def __new__(
        cls, intensities: object = None, slopes: Any = None, *_: object, **__: object
    ) -> Self:
        regressed = cls is ContinuousTime and slopes is not None and np.shape(slopes)[-1:] != (0,)
        return super().__new__(cls.kind_with_slopes if regressed else cls)

    def __init__(
        self, intensities: ArrayLike, slopes: ArrayLike | None = None, exact: Iterable[int] = ()
    ) -> None:
        rates = checked_rates(intensities)
        self.exact = checked_exact(exact, rates > 0)
        super().__init__(intensities=rates)

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        return {name: vars(self)[name] for name in self.domains}

    @property
    def settings(self) -> dict[str, object]:
        return {"exact": self.exact} if self.exact else {}

    @property
    def intensities(self) -> np.ndarray:
        return frozen(_with_diagonal(self._baseline))

    @property
    def slopes(self) -> np.ndarray:
        return np.zeros((self.n_states, self.n_states, 0))

    @property
    def n_states(self) -> int:
        return len(vars(self)[next(iter(self.domains))])

    @property
    def _rates(self) -> np.ndarray:
        """The rates (K, K) at typical covariates, with a zero diagonal."""
        return vars(self)["intensities"]

    @property
    def _baseline(self) -> np.ndarray:
        """The same where the covariates are 0."""
        return self._rates

    @cached
    def _reach(self) -> np.ndarray:
        return _closure(self._rates > 0)

    def _regression(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the `coefs` and the `centre` of a `Generator`."""
        return np.zeros((self.n_states, self.n_states, 1)), np.zeros(0)

    def replace(self, **parameters: object) -> Self:
        return super().replace(**parameters).for_intervals(self.usual_interval)

    def for_intervals(self, usual: float) -> Self:
        other = copy.copy(self)
        other.usual_interval = usual
        return other

    def with_covariates(self, places: Sequence[int], n_covariates: int) -> "ContinuousTime":
        return self.replace(slopes=np.zeros((*self._rates.shape, n_covariates)))

    def take(self, states: np.ndarray) -> Self:
        exact = np.flatnonzero(self.is_exact[states]).tolist()
        return self.replace(intensities=self._rates[np.ix_(states, states)], exact=exact)

    def operator(self, startprob: np.ndarray | None) -> ContinuousOperator:
        """Give the chain for the kernels. None asks for a stationary start."""
        exact, reach = np.zeros(self.n_states * bool(self.exact)), self._reach
        exact[list(self.exact)] = 1.0
        generator = Generator(self._rates, *self._regression(), exact, reach)
        return ContinuousOperator(generator, startprob)

    def _inputs(self, covariates: ArrayLike | None, intervals: ArrayLike) -> np.ndarray:
        rows = self.typical_covariates() if covariates is None else covariates
        rows, spans = self.checked_covariates(rows), as_days(intervals)
        if spans.dtype.kind not in "iuf" or spans.ndim > 1 or not (spans >= 0).all():
            raise ValueError(f"intervals must be lengths of time, of at least 0, not {intervals!r}")
        if len(rows) != spans.size and 1 not in (len(rows), spans.size):
            raise ValueError(
                f"there are {spans.size} intervals, but {len(rows)} rows of covariates"
            )
        inputs = np.empty((spans.size if len(rows) == 1 else len(rows), rows.shape[1] + 1))
        inputs[:, :-1], inputs[:, -1] = rows, spans
        return inputs

    def matrix_at(
        self, covariates: ArrayLike | None = None, intervals: ArrayLike = 1.0
    ) -> np.ndarray:
        """Give the transition matrices (m, K, K) over `intervals` (m,), under `covariates` (m, p).

        One interval, or one row of covariates, serves for all. The default covariates are typical
        ones: after a fit, the data's means.
        """
        if not np.isfinite(inputs := self._inputs(covariates, intervals)).all():
            raise ValueError("intervals must be finite; a model's weights describe the long run")
        return np.array(self.operator(None).matrices(inputs))

    def intensities_at(self, covariates: ArrayLike | None = None) -> np.ndarray:
        """Give Q at each row of `covariates` (m, p), as (m, K, K)."""
        return _with_diagonal(self.operator(None).rates_at(self._inputs(covariates, 0.0)))

    def time_in_states(
        self, covariates: ArrayLike | None = None, intervals: ArrayLike = np.inf
    ) -> np.ndarray:
        """Give the time (m, K, K) that the chain expects to spend in each state, from each state.

        The arguments are those of `matrix_at`. An endless interval gives an infinite time in the
        states that the chain never leaves for good.
        """
        inputs, K = self._inputs(covariates, intervals), self.n_states
        operator, times = self.operator(None), np.zeros((len(inputs), K, K))
        reach = operator.matrix
        lasting = reach & (reach <= reach.T).all(axis=1)
        for spent, rates, span in zip(times, operator.rates_at(inputs), inputs[:, -1], strict=True):
            # A faint leak from each state into a copy of it measures the time that is spent there.
            length = span if span < np.inf else 1 / (_BRIEF * rates[rates > 0].min(initial=1.0))
            if length > 0:
                leaking = np.block([[rates * length, _BRIEF * np.eye(K)], [np.zeros((K, 2 * K))]])
                spent[:] = ContinuousTime(leaking).transmat[:K, K:] * (length / _BRIEF)
            spent[lasting & (span == np.inf)] = np.inf
        return times

    def stationary_at(self, covariates: ArrayLike | None = None) -> np.ndarray:
        """Give the stationary law under each row of `covariates` (m, p), as (m, K)."""
        if self._law is None:
            raise NoStationaryLawError("this chain's states cannot all reach each other")
        return np.array(self.operator(None).start_laws(self._inputs(covariates, 0.0)))

    def matrix(self) -> np.ndarray:
        return np.maximum(self.matrix_at()[0], _LEAST_PROBABILITY * self._reach)

    def step_matrix(self) -> np.ndarray:
        odds = np.eye(self.n_states) + self._rates * self.usual_interval
        return odds / odds.sum(axis=1, keepdims=True)

    @cached
    def _law(self) -> np.ndarray | None:
        return long_run.stationary_law(self._rates)

    def long_run_shares(self, startprob: np.ndarray) -> np.ndarray:
        if self._law is not None:
            return self._law
        if (ends := np.asarray(self._reach.all(axis=0), np.float64)).sum() == 1:  # one fate
            return frozen(ends)
        jumps = _with_diagonal(self._rates) / (2 * self._rates.sum() or 1.0)
        return long_run.absorbed_shares(np.eye(self.n_states) + jumps, startprob)

    def mean_stays(self) -> np.ndarray:
        """Give the mean time that a visit to each state lasts, (K,)."""
        with np.errstate(divide="ignore"):
            return 1 / self._rates.sum(axis=1)

    def stay_probabilities(self, longest: int) -> np.ndarray:
        raise ValueError(
            "in continuous time a stay is no number of steps: its length is exponential, with the "
            "mean in dwell_times"
        )

    def sample_path(self, *_: object, **__: object) -> np.ndarray:
        """Refuse, since a path needs times."""
        raise ValueError("a path in continuous time needs its intervals: use sample_path_given")

    def statistics_at(self, covariates: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        """Sum the expected jumps and stays. The last column of `covariates` is the interval."""
        return self.operator(None).sums_at(covariates, weights)

    def statistics(self, moves: np.ndarray) -> dict[str, np.ndarray]:
        """Take `moves` without times for steps of the usual length, with any jump halfway."""
        stays = (moves.sum(axis=1) + moves.diagonal()) * self.usual_interval / 2
        jumps, exposure = moves * (self._rates > 0), stays[:, None].repeat(len(stays), axis=1)
        return {"jumps": jumps[..., None], "stays": stays, "exposure": exposure, "moves": moves}

    def update(self, statistics: Arrays, held: Arrays) -> dict[str, np.ndarray]:
        return {"intensities": statistics["jumps"][..., 0] / statistics["exposure"]}

    def log_probability(self, statistics: Arrays) -> float:
        """Compute the expected log-density of the whole path, between the steps too."""
        jumps, rates = statistics["jumps"][..., 0], self._rates
        with np.errstate(divide="ignore"):
            logs = jumps[jumps > 0] @ np.log(rates[jumps > 0])
        return float(logs - (rates * statistics["exposure"]).sum())

    def gradient(self, statistics: Arrays) -> dict[str, np.ndarray]:
        rates = np.where(self._rates > 0, self._rates, 1.0)
        return {"intensities": statistics["jumps"][..., 0] / rates - statistics["exposure"]}

    def scales(self) -> dict[str, np.ndarray]:
        """Give the standard errors of a fit to one stay."""
        return {"intensities": np.sqrt(self._rates) * np.sqrt(self._rates.sum(axis=1))[:, None]}

    def sample_sizes(self, statistics: Arrays, n_moves: float) -> dict[str, np.ndarray | float]:
        return {"intensities": statistics["jumps"][..., 0].sum(axis=1, keepdims=True)}

    def influenced_quantities(self, marks: Arrays) -> dict[str, np.ndarray]:
        reach, moving = self._reach, marks["intensities"].any(axis=1)
        lasting = (reach <= reach.T).all(axis=1)
        weights = lasting & moving.any() & (lasting.sum() > 1)
        return {"transmat": (reach & moving) @ reach, "weights": weights, "dwell_times": moving}

    def boundary_quantities(self, zeros: np.ndarray) -> dict[str, np.ndarray]:
        left = (self._rates > 0) & ~zeros
        absorbing = ~left.any(axis=1)
        return {
            "intensities": (self._rates > 0) & zeros,
            "transmat": ~_closure(left) | absorbing[:, None],
            "dwell_times": absorbing,
        }

    def faster_chains(self, held: Arrays) -> Iterator[tuple[list[tuple[int, int]], Self]]:
        rates, states = self._rates, np.arange(self.n_states)
        brief_stays = rates.sum(axis=1) * self.usual_interval > 1
        groups = [np.outer(states == i, rates[i] > 0) for i in np.flatnonzero(brief_stays)]
        both_ways = (rates > 0) & (rates.T > 0) & (brief_stays | brief_stays[:, None])
        for pair in np.argwhere(np.triu(both_ways)):
            groups.append(both_ways & np.outer(np.isin(states, pair), np.isin(states, pair)))
        groups += [(rates > 0) & brief_stays[:, None]] * int(brief_stays.sum() > 1)
        fixed = next(held[name] for name in self.domains).reshape(*rates.shape, -1)[..., 0]
        for group in (group for group in groups if not fixed[group].any()):
            jumps = [(i, j) for i, j in np.argwhere(group).tolist()]
            yield jumps, self._scaled(np.where(group, _FASTER, 1.0))

    def _scaled(self, factors: np.ndarray) -> Self:
        return self.with_values({"intensities": frozen(self._rates * factors)})

    def model_title(self) -> str:
        return "Continuous-time Markov model"

    def __repr__(self) -> str:
        slopes = f", slopes={brief(self.slopes)}" * bool(self.n_covariates)
        exact = f", exact={list(self.exact)}" * bool(self.exact)
        return f"ContinuousTime({brief(self.intensities)}{slopes}{exact})"
