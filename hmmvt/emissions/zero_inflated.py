"""Extra zeros on top of another family."""

from collections.abc import Callable
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.emissions.base import Arrays, Emission
from hmmvt.emissions.counts import count_and_total, odds_gradient
from hmmvt.emissions.nested import Summer, seen_floors, seen_log_density, seen_statistics
from hmmvt.emissions.support import Support
from hmmvt.emissions.tied import refuse_tied
from hmmvt.kernels.simd.lanes import fill_columns
from hmmvt.parameters.domains import PROBABILITY, as_parameter, frozen
from hmmvt.parameters.parametric import added, cached


def _without_zeros(X: np.ndarray) -> np.ndarray:
    return np.where(X == 0, np.nan, X)


class ZeroInflated(Emission):
    """Each feature is 0 with some probability, and otherwise comes from another family.

    With a continuous family, every exact zero is one of the extra zeros. A family of counts
    emits zeros of its own too, and its features must be independent given the state.

    Parameters
    ----------
    inner : Emission
        Its parameters keep their names.
    zero_probs : array_like of shape (K, d)
        The probability of an extra zero. A flat list means d = 1.
    **parameters : array_like
        Replacements for the parameters of `inner`.
    """

    zero_probs: np.ndarray
    symbol_columns = ()

    def __init__(self, inner: Emission, zero_probs: ArrayLike, **parameters: object) -> None:
        if not isinstance(inner, Emission):
            raise TypeError(f"inner must be a family with its parameters, not {inner!r}")
        refuse_tied([inner], "ZeroInflated")
        if inner.support is None or inner.symbol_columns or "zero_probs" in inner.domains:
            raise ValueError(
                f"a {type(inner).__name__} cannot be zero-inflated: it has zeros of its own, or "
                "its columns are not plain numbers. In a product, inflate single parts"
            )
        if inner.n_features > 1 and not inner.marginalises:
            raise ValueError(
                f"{type(inner).__name__} cannot leave out single features, so it can be "
                "zero-inflated only if it has just one"
            )
        self.inner = inner = inner.replace(**parameters) if parameters else inner
        self.domains = {**inner.domains, "zero_probs": PROBABILITY}
        self.shared, self.enumerated_columns = inner.shared, inner.enumerated_columns
        self.marginalises = True
        self._counts = inner.support.integer and inner.support.low <= 0
        self.support = inner.support if self._counts else None  # type: ignore[assignment]
        probs = self._shaped("zero_probs", as_parameter("zero_probs", zero_probs))
        if probs.shape != (shape := (inner.n_states, inner.n_features)):
            raise ValueError(f"zero_probs must have inner's shape {shape}, not {probs.shape}")
        probs = frozen(PROBABILITY.checked("zero_probs", probs))
        self.__dict__.update(inner.parameters, zero_probs=probs)

    @property
    def settings(self) -> dict[str, object]:
        return {"inner": self.inner}

    @property
    def arguments(self) -> dict[str, object]:
        return {"inner": self.inner, "zero_probs": self.zero_probs}

    @property
    def n_features(self) -> int:
        return self.inner.n_features

    @property
    def has_gradient(self) -> bool:
        return self.inner.has_gradient

    def with_values(self, values: Arrays) -> Self:
        copy = super().with_values(values)
        if self.built_in:
            copy.inner = self.inner.with_values(values)
        return copy

    @property
    def trusted_update(self) -> bool:
        return self.built_in and self.inner.trusted_update

    def encodes_like(self, other: Emission) -> bool:
        return isinstance(other, ZeroInflated) and self.inner.encodes_like(other.inner)

    @cached
    def _single_zeros(self) -> np.ndarray:
        """For each feature, a step in which it is 0 and the others are missing, (d, d)."""
        return np.where(np.eye(self.n_features, dtype=bool), 0.0, np.nan)

    @cached
    def _logs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The log-probabilities of a zero and of no extra zero; and inner's share of zeros."""
        with np.errstate(divide="ignore"):
            extra, rest = np.log(self.zero_probs), np.log1p(-self.zero_probs)
        plain = rest + (self.inner.log_density(self._single_zeros).T if self._counts else -np.inf)
        zero = np.logaddexp(extra, plain)
        return zero, rest, np.exp(plain - np.where(zero > -np.inf, zero, 0.0))

    def log_density(self, X: np.ndarray) -> np.ndarray:
        zero, rest, _ = self._logs
        result = seen_log_density(self.inner, _without_zeros(X))
        for j, x in enumerate(X.T[:, :, None]):
            result += np.where(x == 0, zero[:, j], np.where(np.isnan(x), 0.0, rest[:, j]))
        return result

    def _for_inner(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Put stand-ins for a block's zeros; list the steps with any, and with only some."""
        zeros = columns == 0
        touched = np.flatnonzero(zeros.any(axis=0))
        partial = touched[~zeros[:, touched].all(axis=0)]
        filled = columns.copy()
        fill_columns(touched, np.array(self.inner.filler), filled)
        return filled, touched, partial

    def block_log_density(self, columns: np.ndarray, out: np.ndarray) -> None:
        zero, rest, _ = self._logs
        filled, touched, partial = self._for_inner(columns)
        self.inner.block_log_density(filled, out)
        out += rest.sum(axis=1, keepdims=True)
        fill_columns(touched, zero.sum(axis=1), out)
        if partial.size:
            out[:, partial] = self.log_density(columns[:, partial].T).T

    def _with_zeros(
        self, sums: Arrays, seen: np.ndarray, zeros: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Add the weights (K, d) of all values and of the zeros to inner's sums of the others."""
        of_inner = zeros * self._logs[2]
        if self._counts:
            sums = added(sums, self.inner.statistics(self._single_zeros, of_inner.T))
        return {**sums, "zero_or_not": seen, "extra_zeros": zeros - of_inner}

    def _summed(self, summer: Summer, X: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        sums = seen_statistics(self.inner, summer, _without_zeros(X), weights)
        seen, zeros = (np.einsum("nk,nd->kd", weights, marks) for marks in (~np.isnan(X), X == 0))
        return self._with_zeros(sums, seen, zeros)

    def statistics(self, X: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        return self._summed(self.inner.statistics, X, weights)

    def starting_statistics(self, X: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        return self._summed(self.inner.starting_statistics, X, weights)

    def block_statistics(self, columns: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        filled, touched, partial = self._for_inner(columns)
        others = weights.copy()
        fill_columns(touched, np.zeros(len(weights)), others)
        sums = self.inner.block_statistics(filled, others)
        if partial.size:
            some = _without_zeros(columns[:, partial].T)
            sums = added(sums, self.inner.statistics(some, weights[:, partial].T))
        features = [count_and_total((x == 0).astype(float)[None], weights) for x in columns]
        seen, zeros = (np.array([each[name] for each in features]).T for name in ("count", "total"))
        return self._with_zeros(sums, seen, zeros)

    def update(self, statistics: Arrays, held: Arrays) -> dict[str, np.ndarray]:
        probs = np.minimum(statistics["extra_zeros"] / statistics["zero_or_not"], 1)
        return {**self.inner.update(statistics, held), "zero_probs": probs}

    def gradient(self, statistics: Arrays) -> dict[str, np.ndarray]:
        extra = odds_gradient(self.zero_probs, statistics["extra_zeros"], statistics["zero_or_not"])
        return {**self.inner.gradient(statistics), "zero_probs": extra}

    def sample(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        probs = self.zero_probs.take(states, axis=0)
        extra = rng.random(probs.shape) < probs
        return np.where(extra, 0, np.reshape(self.inner.sample(states, rng), probs.shape))

    @classmethod
    def guess(
        cls, X: np.ndarray, n_states: int, inner: Callable[..., Emission] | None = None
    ) -> Self:
        """Make rough parameters. `inner` is the inner family's `guess`."""
        if inner is None:
            raise ValueError("name the inner family, as in emission='zero-inflated-poisson'")
        X = Support().checked(X)
        others = _without_zeros(X)
        others[:, np.isnan(others).all(axis=0)] = 1
        probs = np.clip((X == 0).sum(axis=0) / len(X), 0.01, 0.5)
        return cls(inner(others, n_states), np.tile(probs, (n_states, 1)))

    def floors(self, X: np.ndarray) -> dict[str, np.ndarray]:
        return seen_floors(self.inner, _without_zeros(X))

    def parameter_ceilings(self) -> dict[str, float]:
        return self.inner.parameter_ceilings()

    def iteration_cost(self, n_steps: int) -> float:
        # With several features, observations that hold some zeros go through `inner` twice.
        d = self.n_features
        return (2 + (d > 1)) * self.inner.iteration_cost(n_steps) + d

    def simulation_cost(self) -> int:
        return self.inner.simulation_cost() + super().simulation_cost()

    def scales(self) -> dict[str, np.ndarray]:
        zero = np.minimum(np.exp(self._logs[0]), 1)
        return {**self.inner.scales(), "zero_probs": np.sqrt(zero * (1 - zero))}

    def expectations(self) -> np.ndarray:
        return (1 - self.zero_probs) * self.inner.expectations()

    def cdf(self, X: np.ndarray) -> np.ndarray:
        return self.zero_probs * (X[:, None, :] >= 0) + (1 - self.zero_probs) * self.inner.cdf(X)

    def encode(self, X: np.ndarray) -> np.ndarray:
        X = Support().checked(X)
        self.inner.encode(X if self._counts else _without_zeros(X))
        return X
