"""The semi-Markov chain, whose stays have a law of their own."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.emissions.categorical import Categorical
from hmmvt.kernels.recursions.walk import cumulate
from hmmvt.kernels.stays.walk import walk
from hmmvt.parameters.composite import Value, prefixed, within
from hmmvt.parameters.domains import JUMPS, as_parameter
from hmmvt.parameters.parametric import Arrays, added, cached
from hmmvt.transitions.base import Transitions
from hmmvt.transitions.markov import Markov
from hmmvt.transitions.operators.base import Operator, log_of
from hmmvt.transitions.stays.operator import StayOperator
from hmmvt.transitions.stays.tables import LONGEST_STAY, Dwell, StayTables, mean_lengths, reach

_DWELL = "dwell."


def _for_chain(named: Mapping[str, Value]) -> dict[str, Value]:
    return prefixed([_DWELL], [named])


class SemiMarkov(Transitions):
    """A chain that stays in a state for a random time, of any law, and then jumps to another.

    A sequence begins a fresh stay at its first step, or with a stationary start, in the middle of
    one. Its last stay is cut short, not ended. `transmat` is that of the Markov chain with the
    same jumps and mean stays.

    Parameters
    ----------
    jumps : array_like of shape (K, K)
        Row i holds the probabilities of the state that follows a stay in i, so the diagonal is 0.
        Zeros stay zero in training. A row of zeros, or a 1 on the diagonal, makes its state
        absorbing.
    dwell : Poisson, NegativeBinomial or Categorical
        Each state's law for the length of a stay minus one. Its parameter "rates" is the chain's
        "dwell.rates", and so on.
    **parameters : array_like
        Replacements for the parameters of `dwell`, by the chain's names.

    Examples
    --------
    >>> from hmmvt.emissions import Poisson
    >>> SemiMarkov([[0, 1], [1, 0]], Poisson([4.0, 9.0])).mean_stays().tolist()
    [5.0, 10.0]
    """

    jumps: np.ndarray
    reported_matrix = "jumps"

    def __init__(self, jumps: ArrayLike, dwell: Dwell, **parameters: ArrayLike) -> None:
        if not isinstance(dwell, Dwell):
            raise TypeError(
                "dwell must be a Poisson, NegativeBinomial or Categorical family for the length of "
                f"a stay minus one, not {dwell!r}"
            )
        if dwell.n_features != 1 or "symbols" in dwell.settings:
            raise ValueError(f"dwell must be a law on the numbers 0, 1, 2, ..., not {dwell!r}")
        self.domains = {"jumps": JUMPS, **_for_chain(dwell.domains)}
        if unknown := parameters.keys() - self.domains.keys():
            raise ValueError(f"{sorted(unknown)} are not among {list(self.domains)}")
        self.dwell = dwell.replace(**within(_DWELL, parameters)) if parameters else dwell
        matrix, K = as_parameter("jumps", jumps), dwell.n_states
        if matrix.shape != (K, K):
            raise ValueError(
                f"dwell has {K} states, so jumps must have shape {(K, K)}, not {matrix.shape}"
            )
        super().__init__(jumps=matrix)
        self.__dict__.update(_for_chain(self.dwell.parameters))
        reach(self.dwell, self._leaves)

    @property
    def settings(self) -> dict[str, object]:
        return {"dwell": self.dwell}

    @property
    def arguments(self) -> dict[str, Any]:
        return {"jumps": self.jumps, "dwell": self.dwell}

    def replace(self, **parameters: Any) -> Self:
        return type(self)(**{**self.arguments, **parameters})

    def with_values(self, values: Arrays) -> Self:
        copy = super().with_values(values)
        if self.built_in:
            copy.dwell = self.dwell.with_values(within(_DWELL, values))
        return copy

    def take(self, states: np.ndarray) -> Self:
        return type(self)(self.jumps[np.ix_(states, states)], self.dwell.take(states))

    @cached
    def _leaves(self) -> np.ndarray:
        """Which states (K,) are not absorbing."""
        return self.jumps.sum(axis=1) > 0

    @cached
    def _tables(self) -> StayTables:
        return StayTables(self.dwell, self._leaves, True, 0)

    def mean_stays(self) -> np.ndarray:
        return np.where(self._leaves, mean_lengths(self.dwell), np.inf)

    def stay_probabilities(self, longest: int) -> np.ndarray:
        ends = StayTables(self.dwell, self._leaves, False, longest).ends[:, :longest]
        return np.exp(ends) * self._leaves[:, None]

    def matrix(self) -> np.ndarray:
        leaving = 1 / self.mean_stays()
        return np.diag(1 - leaving) + leaving[:, None] * self.jumps

    def operator(self, startprob: np.ndarray | None) -> Operator:
        law = self.stationary_law if startprob is None else startprob
        return StayOperator(self.jumps, self.dwell, law, startprob is None)

    def stationary_operator(self) -> Operator:
        return self.operator(None)

    def statistics(self, moves: np.ndarray) -> dict[str, np.ndarray]:
        """Give the statistics of stays with the mean lengths that `moves` imply.

        A pass counts the stays themselves, so this serves only for starts. They spread as a gamma
        law of shape 2, which leaves no allowed length impossible.
        """
        jumps = moves * (self.jumps > 0)
        count = jumps.sum(axis=1, keepdims=True)
        means = 1 + moves.diagonal()[:, None] / np.maximum(count, 1e-300) * self._leaves[:, None]
        tables = StayTables(
            self.dwell, self._leaves, False, min(int(8 * means.max()), LONGEST_STAY)
        )
        middles = tables.values + 0.5
        shares = middles * np.exp(tables.log_strides - 2 * middles / (means - 0.4))
        shares += 1e-12 / middles**2
        if isinstance(self.dwell, Categorical):  # its zeros forbid those lengths
            shares *= np.isfinite(tables.ends) | ~self._leaves[:, None]
        return {
            "jumps": jumps,
            **tables.statistics(count * shares / shares.sum(axis=1, keepdims=True)),
        }

    def prior_statistics(self, counts: np.ndarray) -> dict[str, np.ndarray]:
        nothing = self._tables.statistics(np.zeros(self._tables.ends.shape))
        return {"jumps": counts * (self.jumps > 0), **nothing}

    def log_probability(self, statistics: Arrays) -> float:
        """Compute the weighted log-probability of a prior's jumps. Refuse sums that hold stays."""
        if any(sums.any() for sums in within(_DWELL, statistics).values()):
            raise ValueError(
                "the sums over a semi-Markov chain's stays do not determine their log-probability; "
                "use gradient, or a model's score"
            )
        used = statistics["jumps"] != 0
        return float(statistics["jumps"][used] @ log_of(self.jumps[used]))

    def update(self, statistics: Arrays, held: Arrays) -> dict[str, np.ndarray]:
        fitted = self.dwell.update(within(_DWELL, statistics), within(_DWELL, held))
        return {"jumps": statistics["jumps"], **_for_chain(fitted)}

    def gradient(self, statistics: Arrays) -> dict[str, np.ndarray]:
        jumps = statistics["jumps"] / np.where(self.jumps > 0, self.jumps, 1.0)
        return {"jumps": jumps, **_for_chain(self.dwell.gradient(within(_DWELL, statistics)))}

    def _equilibrium(self, first: np.ndarray) -> tuple[Markov, np.ndarray, dict[str, np.ndarray]]:
        """Give the chain of jumps, and weights of first states and stays that stand for a start.

        Once its opening stay is filled in, a stationary start adds log(law of the jumps' chain) -
        log(mean of all stays) to the likelihood. The weights give a lower bound on that, with the
        same gradient, so fitting to them can only gain.
        """
        chain, shares, tables = Markov(self.jumps), self.stationary_law, self._tables
        law, total = chain.stationary_law, first.sum()
        arrivals = np.maximum(first - total * shares + total * (shares / law).max() * law, 0.0)
        lengths, probs = 1 + tables.values, np.exp(tables.ends)
        least = 0.0 if isinstance(self.dwell, Categorical) else 1e-4
        longest = (lengths * (probs > least * probs.max(axis=1, keepdims=True))).max(axis=1)
        stays = (total * shares / self.mean_stays())[:, None] * (longest[:, None] - lengths) * probs
        return chain, arrivals, tables.statistics(stays)

    def start_statistics(self, first: np.ndarray) -> dict[str, np.ndarray]:
        if not self._leaves.any():
            return self.prior_statistics(0 * self.jumps)
        chain, arrivals, stays = self._equilibrium(first)
        return {"jumps": chain.start_statistics(arrivals)["moves"], **stays}

    def stationary_update(
        self, statistics: Arrays, first: np.ndarray, held: Arrays
    ) -> dict[str, np.ndarray]:
        if not (self._leaves.any() and first.any()):
            return self.update(statistics, held)
        chain, arrivals, stays = self._equilibrium(first)
        moves, kept = {"moves": statistics["jumps"]}, {"transmat": held["jumps"]}
        jumps = chain.stationary_update(moves, arrivals, kept)["transmat"]
        return self.update({"jumps": jumps, **added(stays, statistics)}, held)

    def sample_path(
        self,
        startprob: np.ndarray | None,
        offsets: np.ndarray,
        rng: np.random.Generator,
        after: int | None = None,
        age: int = 0,
    ) -> np.ndarray:
        longest = min(reach(self.dwell, self._leaves), age + int(np.diff(offsets).max()))
        tables = StayTables(self.dwell, self._leaves, True, longest)
        path = np.empty(offsets[-1], np.int64)
        opening = tables.ends if startprob is not None else tables.opening[0]
        stays = cumulate(np.exp(np.concatenate([tables.ends, opening])))
        law = self.stationary_law if startprob is None else startprob
        moves = cumulate(np.vstack([self.jumps + np.diag(~self._leaves), law]))
        state, left = -1 if after is None else after, 0
        if after is not None:
            logs = tables.ends[after, max(age - 1, 0) :]
            gumbels = rng.gumbel(size=len(logs))
            left = int((logs + gumbels).argmax()) + (age == 0) if len(logs) else 0
        walk(moves, stays, state, left, offsets, rng.random((len(path), 2)), path)
        return path

    def sample_path_given(
        self,
        startprob: np.ndarray | None,
        offsets: np.ndarray,
        covariates: np.ndarray,
        rng: np.random.Generator,
        after: int | None = None,
        age: int = 0,
    ) -> np.ndarray:
        return self.sample_path(startprob, offsets, rng, after, age)  # which takes None itself

    def model_title(self) -> str:
        return f"Hidden semi-Markov model ({type(self.dwell).__name__} stays)"

    def scales(self) -> dict[str, np.ndarray]:
        return {"jumps": np.sqrt(self.jumps), **_for_chain(self.dwell.scales())}

    def sample_sizes(self, statistics: Arrays, n_moves: float) -> dict[str, np.ndarray | float]:
        return dict.fromkeys(self.domains, statistics["jumps"].sum(axis=1, keepdims=True) + 0.5)

    def unused_states(self) -> dict[str, np.ndarray]:
        return dict.fromkeys(_for_chain(self.dwell.domains), ~self._leaves)

    def parameter_ceilings(self, n_steps: int) -> dict[str, float]:
        """Bound the mean stay, which would grow for ever in a state that the data never leave."""
        if isinstance(self.dwell, Categorical):
            return {}
        name = _DWELL + next(iter(self.dwell.domains))
        return {name: max(min(2 * n_steps + 20, 0.8 * LONGEST_STAY), getattr(self, name).max())}

    def simpler_chain(self) -> Transitions:
        return Markov(self.transmat)
