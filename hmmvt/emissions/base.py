"""The contract between an emission family and the rest of the library."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np

from hmmvt.emissions.support import Support
from hmmvt.parameters.domains import POSITIVE, PRECISION, PROBABILITY
from hmmvt.parameters.parametric import Arrays, Parametric, cached

__all__ = ["Arrays", "Emission"]


class Needs(NamedTuple):
    """What a regression reads besides its features.

    Its methods get steps with more columns: the d features, any offset, the regressors, lag 1 of
    each feature, lag 2, and so on. `lagged` pairs each group of features with its number of lags.
    """

    n_regressors: int = 0
    offset: bool = False
    lagged: tuple[tuple[tuple[int, ...], int], ...] = ()

    @property
    def lags(self) -> int:
        return max((reach for _, reach in self.lagged), default=0)


class Emission(Parametric, ABC):
    """The distribution of an observation in each of K states. Instances never change.

    A family sets `domains`, passes its parameters to this constructor, and writes four methods in
    plain NumPy: `log_density`, `statistics`, `update` and `sample`. That gives it every trainer
    and Monte Carlo corrections. All else here has a default.

    Parameters
    ----------
    **parameters : array_like
        Each has the state as its first axis, and becomes a read-only attribute. A flat list of
        K values becomes (K, 1).

    Attributes
    ----------
    domains : dict
        Parameter name -> the `Domain` that it lives in. The names are the constructor's.
    support : Support
        The values that can be emitted. Data are checked against it. A family with no single
        interval sets it to None, and overrides `encode`.
    shared : frozenset of str
        Parameters that all states share, and which therefore have no state axis.
    marginalises : bool
        Whether `log_density` and `statistics` accept steps with some features NaN. Steps that
        are missing altogether never reach a family.
    enumerated_columns : tuple of int
        Columns in which `guess` must see every distinct value, not only a sample.
    """

    support: Support = Support()
    shared: frozenset[str] = frozenset()
    marginalises: bool = False
    enumerated_columns: tuple[int, ...] = ()
    shows_states: bool = False  # whether an encoded observation is the state itself
    needs: Needs | None = None  # only regressions, and products of them, have any
    # Measured, in the units of `iteration_cost` and `simulation_cost`.
    _iteration_costs: ClassVar[tuple[float, float, float]] = 2.7, 0.36, 0.45
    _feature_simulation_cost: ClassVar[int] = 16

    def __init__(self, **parameters: object) -> None:
        super().__init__(**parameters)
        shapes = {n: getattr(self, n).shape for n in parameters if n not in self.shared}
        if len({shape[0] for shape in shapes.values()}) > 1:
            listed = " and ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
            raise ValueError(f"every parameter needs one row per state, but {listed}")

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A subclass that rewrites a plain method must not inherit its parent's compiled twin.
        for plain, block in (
            ("log_density", "block_log_density"),
            ("statistics", "block_statistics"),
        ):
            if plain in vars(cls) and block not in vars(cls):
                setattr(cls, block, getattr(Emission, block))
            if plain in vars(cls) and "gradient" not in vars(cls):
                cls.gradient = Emission.gradient  # type: ignore[method-assign]

    def _shaped(self, name: str, array: np.ndarray) -> np.ndarray:
        return array if array.ndim > 1 or name in self.shared else array.reshape(-1, 1)

    @abstractmethod
    def log_density(self, X: np.ndarray) -> np.ndarray:
        """Compute the log-density of each step of `X` (n, d) in each state, as (n, K)."""

    @abstractmethod
    def statistics(self, X: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        """Sum what `update` needs over the steps `X` (n, d), with `weights` (n, K).

        The results for two parts of the data must add up to the result for the whole. They may
        depend on the current parameters.
        """

    @abstractmethod
    def update(self, statistics: Arrays, held: Arrays) -> dict[str, np.ndarray]:
        """Find parameters that maximise the weighted likelihood, or at least improve it.

        `held` maps each parameter to a boolean array of the entries that are fixed. The caller
        restores those entries, and all the entries of a state without weight, so NaN is fine
        there. Look at `held` only where one parameter's best value depends on another.
        """

    @abstractmethod
    def sample(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw one observation for each of `states` (n,), as (n, d)."""

    def sample_given(
        self,
        states: np.ndarray,
        rng: np.random.Generator,
        given: Arrays,
        offsets: np.ndarray,
        before: np.ndarray | None = None,
    ) -> np.ndarray:
        """Do as `sample` does, with the "regressors" and "offset" that are `given`.

        `offsets` bound the sequences, and `before` (n_sequences, lags, d) precedes each of them.
        """
        return self.sample(states, rng)

    def block_log_density(self, columns: np.ndarray, out: np.ndarray) -> None:
        """Write `log_density` of `columns` (d, N) into `out` (K, N). Override this to compile it.

        Both are C-contiguous float64 arrays without gaps, and N is a multiple of 8.
        """
        with np.errstate(divide="ignore"):
            values = np.asarray(self.log_density(columns.T))
        if values.shape != out.T.shape:
            raise ValueError(
                f"{type(self).__name__}.log_density must return shape (steps, states) = "
                f"{out.T.shape}, but returned {values.shape}"
            )
        out[...] = values.T
        if not out.max() < np.inf:
            step, state = np.argwhere(~(values < np.inf))[0]
            raise ValueError(
                f"{type(self).__name__}.log_density is {values[step, state]} in state {state} at "
                f"{columns[:, step].tolist()}; it must be finite or -inf"
            )

    def block_statistics(self, columns: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        """Compute `statistics` from `columns` (d, N) and `weights` (K, N), laid out as above."""
        return self.statistics(columns.T, weights.T)

    def gradient(self, statistics: Arrays) -> dict[str, np.ndarray]:
        """Differentiate the weighted log-density by each parameter's entries, from `statistics`.

        This is optional: without it, `log_density` is differentiated numerically, which is slower.
        Entries are varied one at a time, regardless of their domain's sums or symmetry.
        """
        raise NotImplementedError(f"{type(self).__name__} has no analytic gradient")

    def starting_statistics(self, X: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        """Compute `statistics` for a default start, whose `weights` only guess at the states."""
        return self.statistics(X, weights)

    def completed(self, X: np.ndarray) -> Self:
        """Fill in settings that were left open, from a sample `X` (n, d) of the data to fit."""
        return self

    @classmethod
    def guess(cls, X: np.ndarray, n_states: int) -> Self:
        """Make rough parameters for a sample `X` (n, d) of the data, alike in every state.

        Default starts refine them with `update`. The default gives each parameter shape (K, d).
        """
        X = cls.support.checked(X)
        spread = np.nanstd(X, axis=0, dtype=np.float64)
        typical = {
            POSITIVE: np.where(spread > 0, spread, 1.0),
            PRECISION: 1 / np.where(spread > 0, spread, 1.0),
            PROBABILITY: np.full_like(spread, 0.5),
        }
        centre = np.nanmean(X, axis=0, dtype=np.float64)
        rows = {name: typical.get(domain, centre) for name, domain in cls.domains.items()}
        return cls(**{name: np.tile(row, (n_states, 1)) for name, row in rows.items()})

    def floors(self, X: np.ndarray) -> dict[str, np.ndarray]:
        """Give the least values of parameters that can collapse, from a sample `X` (n, d).

        A `PRECISION` collapses upwards, so its floor is on its reciprocal. The default floors are
        a billionth of the present values.
        """
        powers = {POSITIVE: 1, PRECISION: -1}
        return {
            name: 1e-9 * (value ** powers[domain]).min(axis=None if name in self.shared else 0)
            for name, value in self.parameters.items()
            if (domain := self.domains[name]) in powers
        }

    def parameter_ceilings(self) -> dict[str, float]:
        """Give the greatest values of any parameters that data can drive to infinity."""
        return {}

    def iteration_cost(self, n_steps: int) -> float:
        """Estimate the time of an EM iteration on small data, where diagonal Gaussians take 1.

        The search for starts tries fewer for a slow family.
        """
        once, for_feature, for_1000_values = self._iteration_costs
        return once + self.n_features * (for_feature + for_1000_values * min(n_steps / 1000, 2))

    def simulation_cost(self) -> int:
        """Estimate the time to draw and decode an observation, where a Gaussian feature takes 1.

        Adjusted training on small data simulates less for a slow family.
        """
        return self.n_features * self._feature_simulation_cost

    def scales(self) -> dict[str, np.ndarray]:
        """Give, for each parameter, roughly the standard error of a fit to one observation.

        These are the units of stopping rules and numerical derivatives. The default takes them
        from the domains, and treats an unconstrained parameter as a location.
        """
        scales = {}
        for name, value in self.parameters.items():
            scale = self.domains[name].scale(value)
            if scale is None:
                states = np.repeat(np.arange(self.n_states), 32)
                draws = self.sample(states, np.random.default_rng(0))
                spread = np.reshape(draws, (self.n_states, 32, -1)).std(axis=1)
                scale = (
                    spread if spread.shape == value.shape else np.full_like(value, spread.mean())
                )
            scales[name] = scale
        return scales

    def expectations(self) -> np.ndarray:
        """Give each feature's mean in each state, (K, d), or NaN. Only forecasts need it."""
        return np.full((self.n_states, self.n_features), np.nan)

    def expectations_at(self, X: np.ndarray) -> np.ndarray:
        """Give `expectations` at each of the steps `X`, (n, K, d), whose terms may matter."""
        return np.broadcast_to(self.expectations(), (len(X), self.n_states, self.n_features))

    def cdf(self, X: np.ndarray) -> np.ndarray:
        """Compute each feature's distribution function at `X` (n, d) in each state, as (n, K, d).

        Only forecast intervals and pseudo-residuals need it.
        """
        raise NotImplementedError(f"{type(self).__name__} has no distribution function (cdf)")

    def encode(self, X: np.ndarray) -> np.ndarray:
        """Check the caller's data (n, d), and turn them into numbers for the other methods."""
        return self.support.checked(X)

    def takes_as_is(self, X: np.ndarray) -> bool:
        """Tell, if that is quick, that `X` has no gaps and that `encode` would return it."""
        return type(self).encode is Emission.encode and self.support.admits(X)

    def decode(self, X: np.ndarray) -> np.ndarray:
        """Turn sampled numbers (n, d) back into the caller's kind of data."""
        return X

    @property
    def has_gradient(self) -> bool:
        """Whether `gradient` works."""
        return type(self).gradient is not Emission.gradient

    def encodes_like(self, other: "Emission") -> bool:
        """Tell whether the numbers that `other` samples need no translation for this family."""
        return type(self) is type(other) and self.settings == other.settings

    @property
    def symbol_columns(self) -> tuple[int, ...]:
        """The columns that hold codes, whose order and distances mean nothing."""
        return self.enumerated_columns

    @cached
    def n_states(self) -> int:
        """The number of states, K."""
        return next(len(v) for name, v in self.parameters.items() if name not in self.shared)

    @cached
    def of_state(self) -> np.ndarray:
        """The row of the parameters that each state uses, (K,). Only `Tied` states share one."""
        return np.arange(self.n_states)

    def pooled(self, by_state: np.ndarray) -> np.ndarray:
        """Add up an array (K, ...) over the states that use each row of the parameters."""
        return by_state

    @property
    def untied(self) -> "Emission":
        """The same distributions, with a row of parameters for each state."""
        return self

    @property
    def has_ties(self) -> bool:
        """Whether the parameters' rows are not simply the states."""
        return type(self).untied is not Emission.untied

    @cached
    def filler(self) -> np.ndarray:
        """A valid observation (d,), which stands in for gaps inside the kernels."""
        draw = self.sample(np.zeros(1, np.int64), np.random.default_rng(0))
        return np.asarray(draw, np.float64).reshape(-1)

    @property
    def n_features(self) -> int:
        """The number of features, d."""
        return len(self.filler)

    def take(self, states: Any) -> Self:
        """Make a copy whose states are `states` of this one, in that order."""
        rows = {name: v[states] for name, v in self.parameters.items() if name not in self.shared}
        return self.replace(**rows)


Family = TypeVar("Family", bound=Emission)
