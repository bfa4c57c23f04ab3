"""Several states that share one emission."""

from collections.abc import Sequence
from operator import attrgetter
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.emissions.base import Arrays, Emission
from hmmvt.parameters.domains import frozen
from hmmvt.parameters.parametric import cached


class Tied(Emission):
    """State k emits as state `of_state[k]` of `family`, which is computed and estimated once.

    The parameters are the family's, under the same names, with a row for each of its M states.

    Parameters
    ----------
    family : Emission
    of_state : array_like of int, shape (K,)
        It must use each of the family's states.
    **parameters : array_like
        Replacements for the family's parameters.

    Examples
    --------
    >>> from hmmvt.emissions import Poisson
    >>> Tied(Poisson([1.0, 9.0]), [0, 0, 1]).expectations().ravel().tolist()
    [1.0, 1.0, 9.0]
    """

    family: Emission
    format_version = 3
    made_from_settings = True

    def __init__(self, family: Emission, of_state: ArrayLike, **parameters: object) -> None:
        if not isinstance(family, Emission):
            raise TypeError(f"family must be a family with its parameters, not {family!r}")
        rows, M = np.array(of_state), family.n_states
        if rows.ndim != 1 or rows.dtype.kind not in "iu" or set(rows.tolist()) != set(range(M)):
            raise ValueError(
                f"the family has {M} states, so of_state must list whole numbers from 0 to "
                f"{M - 1}, and use each of them, but is {of_state!r}"
            )
        if isinstance(family, Tied):
            family, rows = family.family, family.of_state[rows]
        family = family.replace(**parameters) if parameters else family
        vars(self).update(family.parameters, of_state=frozen(rows.astype(np.intp)))
        vars(self).update(family=family, n_states=len(rows), shows_states=family.shows_states)

    def with_family(self, family: Emission) -> Self:
        """Tie the states of another family in the same way."""
        copy = object.__new__(type(self))
        vars(copy).update(family.parameters, of_state=self.of_state)
        vars(copy).update(family=family, n_states=self.n_states, shows_states=family.shows_states)
        return copy

    def replace(self, **parameters: Any) -> Self:
        return type(self)(**{**self.settings, **parameters})

    def with_values(self, values: Arrays) -> Self:
        return self.with_family(self.family.with_values(values))

    def completed(self, X: np.ndarray) -> Self:
        family = self.family.completed(X)
        return self if family is self.family else self.with_family(family)

    def take(self, states: Sequence[int] | np.ndarray) -> Self:
        used, places = np.unique(self.of_state[states], return_inverse=True)
        return type(self)(self.family.take(used), places)

    @cached
    def untied(self) -> Emission:
        return self.family.take(self.of_state)

    def pooled(self, by_state: np.ndarray) -> np.ndarray:
        if by_state.ndim == 1:
            return np.bincount(self.of_state, by_state)
        sums = np.zeros((self.family.n_states, *by_state.shape[1:]))
        for row, values in zip(self.of_state.tolist(), by_state, strict=True):
            sums[row] += values
        return sums

    def log_density(self, X: np.ndarray) -> np.ndarray:
        return self.family.log_density(X)[:, self.of_state]

    def block_log_density(self, columns: np.ndarray, out: np.ndarray) -> None:
        distinct = np.empty((self.family.n_states, out.shape[1]))
        self.family.block_log_density(columns, distinct)
        distinct.take(self.of_state, axis=0, out=out, mode="clip")  # any other mode buffers

    def statistics(self, X: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        return self.family.statistics(X, self.pooled(weights.T).T)

    def starting_statistics(self, X: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        return self.family.starting_statistics(X, self.pooled(weights.T).T)

    def block_statistics(self, columns: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        return self.family.block_statistics(columns, self.pooled(weights))

    def update(self, statistics: Arrays, held: Arrays) -> dict[str, np.ndarray]:
        return self.family.update(statistics, held)

    def gradient(self, statistics: Arrays) -> dict[str, np.ndarray]:
        return self.family.gradient(statistics)

    def sample(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.family.sample(self.of_state[states], rng)

    def sample_given(self, states: np.ndarray, *others: Any, **named: Any) -> np.ndarray:
        return self.family.sample_given(self.of_state[states], *others, **named)

    def expectations(self) -> np.ndarray:
        return self.family.expectations()[self.of_state]

    def expectations_at(self, X: np.ndarray) -> np.ndarray:
        return self.family.expectations_at(X)[:, self.of_state]

    def cdf(self, X: np.ndarray) -> np.ndarray:
        return self.family.cdf(X)[:, self.of_state]

    @classmethod
    def guess(cls, X: np.ndarray, n_states: int) -> Self:
        raise ValueError("say which states are tied, as in emission=Tied(Poisson(...), [0, 0, 1])")

    def encodes_like(self, other: Emission) -> bool:
        return self.family.encodes_like(distinct_states(other))

    @property
    def settings(self) -> dict[str, Any]:
        return {"family": self.family, "of_state": tuple(self.of_state.tolist())}


# Ties change nothing of these attributes and methods, so they are the family's.
for _name in (
    *("domains", "support", "shared", "marginalises", "needs", "n_features"),
    *("enumerated_columns", "symbol_columns", "encode", "takes_as_is", "decode"),
    *("floors", "parameter_ceilings", "scales", "trusted_update", "has_gradient"),
    *("iteration_cost", "simulation_cost"),
):
    setattr(Tied, _name, property(attrgetter(f"family.{_name}")))


def distinct_states(emission: Emission) -> Emission:
    """Give the family that has one state for each row of an emission's parameters."""
    return emission.family if isinstance(emission, Tied) else emission


def refuse_tied(parts: Sequence[Emission], outer: str) -> None:
    """Refuse ties inside another family, whose parameters all need the same rows."""
    if any(isinstance(part, Tied) for part in parts):
        raise ValueError(f"a {outer} cannot hold a Tied family: write Tied({outer}(...), of_state)")


def side_by_side(emissions: Sequence[Emission]) -> Emission:
    """Make one emission with the states of them all, in order. Any ties are kept."""
    families = [distinct_states(emission) for emission in emissions]
    first, ends = families[0], np.cumsum([family.n_states for family in families])
    for number, other in enumerate(families):
        shapes = [
            {name: value.shape[name not in f.shared :] for name, value in f.parameters.items()}
            for f in (first, other)
        ]
        if not first.encodes_like(other) or shapes[0] != shapes[1]:
            raise ValueError(
                "the clusters need one family, with the same features, symbols and settings, but "
                f"cluster 0 has {first!r}, and cluster {number} has {other!r}"
            )
        for name in first.shared:
            if not np.array_equal(first.parameters[name], other.parameters[name]):
                raise ValueError(
                    f"all the states of this family share {name}, in every cluster, but clusters "
                    f"0 and {number} differ in it; give each state its own"
                )
    if first.shows_states:  # each value then stands for a state of every cluster
        return Tied(first, np.concatenate([emission.of_state for emission in emissions]))
    joined = first.replace(
        **{
            name: np.concatenate([family.parameters[name] for family in families])
            for name in first.domains.keys() - first.shared
        }
    )
    pairs = zip(emissions, families, ends, strict=True)
    rows = np.concatenate([whole.of_state + end - part.n_states for whole, part, end in pairs])
    return Tied(joined, rows) if any(isinstance(each, Tied) for each in emissions) else joined
