"""A product of families, each over some of the columns."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.data.steps import as_steps
from hmmvt.emissions.base import Arrays, Emission, Needs
from hmmvt.emissions.nested import seen_floors, seen_log_density, seen_statistics
from hmmvt.emissions.support import BadValue, refuse_partial_steps
from hmmvt.emissions.tied import Tied, distinct_states, refuse_tied
from hmmvt.parameters.composite import Value, prefixed, within
from hmmvt.parameters.parametric import cached

Features = Iterable[ArrayLike]  # each part's columns


@contextmanager
def columns_of(X: np.ndarray, features: Sequence[int]) -> Iterator[np.ndarray]:
    """Take some columns of the caller's data. A bad value in them gets its place in the whole."""
    try:
        yield as_steps(X[:, list(features)])
    except BadValue as bad:
        raise BadValue(bad.value, bad.row, features[bad.column], bad.reason) from None


class Product(Emission):
    """Families that are independent given the state, each over its own columns.

    Parameters
    ----------
    parts : list of Emission, or dict of name -> Emission
        A part's parameter "means" is the product's "0.means", or "name.means".
    features : list of list of int, optional
        The columns of each part. By default the parts take consecutive columns, in order.
    **parameters : array_like
        Replacements for the parts' parameters, by the product's names.

    Examples
    --------
    >>> from hmmvt.emissions import Bernoulli, Gaussian
    >>> both = Product({"time": Gaussian([5.5, 6.4], [0.04, 0.06]), "hit": Bernoulli([0.5, 0.9])})
    >>> list(both.parameters)
    ['time.means', 'time.covars', 'hit.probs']
    """

    support = None  # type: ignore[assignment]
    made_from_settings = True
    marginalises = True

    def __init__(self, parts: Any, features: Features | None = None, **parameters: object) -> None:
        self._named = isinstance(parts, Mapping)
        given = dict(parts if self._named else enumerate(parts if np.iterable(parts) else ()))
        if not given or not all(isinstance(part, Emission) for part in given.values()):
            raise ValueError(f"parts must be a list or a dict of families, not {parts!r}")
        refuse_tied(list(given.values()), "Product")
        self._parts = {str(label): part for label, part in given.items()}
        self.domains = self._flat(part.domains for part in given.values())
        if unknown := parameters.keys() - self.domains.keys():
            raise ValueError(f"{sorted(unknown)} are not among {list(self.domains)}")
        if len(self._parts) < len(given) or len({p.n_states for p in given.values()}) > 1:
            sizes = {label: part.n_states for label, part in given.items()}
            raise ValueError(f"parts need distinct names and equally many states, not {sizes}")
        for label, part in self._parts.items():
            new = {n: v for n, v in within(f"{label}.", parameters).items() if n in part.domains}
            self._parts[label] = part.replace(**new) if new else part
        self.__dict__.update(self._flat(part.parameters for part in self._parts.values()))
        self.shared = frozenset(self._flat(dict.fromkeys(p.shared) for p in self._parts.values()))
        self.features = _checked(features, [part.n_features for part in self._parts.values()])
        self.enumerated_columns = tuple(f[j] for p, f in self._layout for j in p.enumerated_columns)
        self.needs = _joint_needs(self._layout)

    @cached
    def _layout(self) -> list[tuple[Emission, list[int]]]:
        return list(zip(self._parts.values(), map(list, self.features), strict=True))

    @cached
    def part_inputs(self) -> list[tuple[Emission, list[int]]]:
        """Each part, with the columns that its methods take."""
        if (needs := self.needs) is None:
            return self._layout
        d, inputs = self.n_features, []
        first = d + needs.offset
        for part, group in self._layout:
            wanted, lag_1 = part.needs or Needs(), first + needs.n_regressors
            lagged = [lag_1 + lag * d + j for lag in range(wanted.lags) for j in group]
            regressors = range(first, first + wanted.n_regressors)
            inputs.append((part, [*group, *[d] * wanted.offset, *regressors, *lagged]))
        return inputs

    def _flat(self, per_part: Iterable[Mapping[str, Value]]) -> dict[str, Value]:
        return prefixed((f"{label}." for label in self._parts), per_part)

    def _gathered(self, per_part: Sequence[np.ndarray]) -> np.ndarray:
        """Put the parts' features, on the last axis, into the order of the columns."""
        return np.concatenate(per_part, axis=-1)[..., np.argsort(np.concatenate(self.features))]

    @property
    def parts(self) -> Any:
        """The families: a tuple, or a dict if they have names."""
        return dict(self._parts) if self._named else tuple(self._parts.values())

    def by_label(self) -> dict[str, Emission]:
        """Give the parts by name, or by their numbers as text."""
        return dict(self._parts)

    @property
    def settings(self) -> dict[str, object]:
        return {"parts": self.parts, "features": self.features}

    @property
    def symbol_columns(self) -> tuple[int, ...]:
        return tuple(group[j] for part, group in self._layout for j in part.symbol_columns)

    @property
    def has_gradient(self) -> bool:
        return all(part.has_gradient for part in self._parts.values())

    def encodes_like(self, other: Emission) -> bool:
        if not isinstance(other, Product) or self.features != other.features:
            return False
        pairs = zip(self._parts.values(), other.by_label().values(), strict=True)
        return all(ours.encodes_like(theirs) for ours, theirs in pairs)

    @cached
    def filler(self) -> np.ndarray:
        return self._gathered([part.filler for part in self._parts.values()])

    @property
    def n_features(self) -> int:
        return sum(map(len, self.features))

    def with_parts(self, parts: Sequence[Emission]) -> Self:
        """Make a copy with other families, under the same names and over the same columns."""
        named = dict(zip(self._parts, parts, strict=True))
        return type(self)(named if self._named else parts, self.features)

    def with_values(self, values: Arrays) -> Self:
        copy = super().with_values(values)
        if self.built_in:
            parts = {n: p.with_values(within(f"{n}.", values)) for n, p in self._parts.items()}
            vars(copy)["_parts"] = parts
        return copy

    @property
    def trusted_update(self) -> bool:
        return self.built_in and all(part.trusted_update for part in self._parts.values())

    def take(self, states: np.ndarray) -> Self:
        return self.with_parts([part.take(states) for part in self._parts.values()])

    def completed(self, X: np.ndarray) -> Self:
        return self.with_parts([part.completed(X[:, group]) for part, group in self.part_inputs])

    def log_density(self, X: np.ndarray) -> np.ndarray:
        return np.add.reduce([seen_log_density(p, X[:, group]) for p, group in self.part_inputs])

    def block_log_density(self, columns: np.ndarray, out: np.ndarray) -> None:
        (first, group), *others = self.part_inputs
        first.block_log_density(_rows(columns, group), out)
        scratch = np.empty(out.shape)
        for part, group in others:
            part.block_log_density(_rows(columns, group), scratch)
            out += scratch

    def statistics(self, X: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        return self._flat(
            seen_statistics(part, part.statistics, X[:, group], weights)
            for part, group in self.part_inputs
        )

    def starting_statistics(self, X: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        return self._flat(
            seen_statistics(part, part.starting_statistics, X[:, group], weights)
            for part, group in self.part_inputs
        )

    def block_statistics(self, columns: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        return self._flat(
            p.block_statistics(_rows(columns, group), weights) for p, group in self.part_inputs
        )

    def update(self, statistics: Arrays, held: Arrays) -> dict[str, np.ndarray]:
        return self._flat(
            part.update(within(f"{label}.", statistics), within(f"{label}.", held))
            for label, part in self._parts.items()
        )

    def gradient(self, statistics: Arrays) -> dict[str, np.ndarray]:
        parts = self._parts.items()
        return self._flat(part.gradient(within(f"{label}.", statistics)) for label, part in parts)

    def sample(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self._drawn(rng, lambda part, _, stream: part.sample(states, stream))

    def sample_given(
        self,
        states: np.ndarray,
        rng: np.random.Generator,
        given: Arrays,
        offsets: np.ndarray,
        before: np.ndarray | None = None,
    ) -> np.ndarray:
        def draw(part: Emission, group: list[int], stream: np.random.Generator) -> np.ndarray:
            past = None if before is None else before[:, : (part.needs or Needs()).lags, group]
            return part.sample_given(states, stream, given, offsets, past)

        return self._drawn(rng, draw)

    def _drawn(self, rng: np.random.Generator, draw: Callable[..., np.ndarray]) -> np.ndarray:
        # With a stream each, a part that uses a varying amount of randomness upsets no other.
        streams = map(np.random.default_rng, rng.integers(2**63, size=len(self._parts)))
        pairs = zip(self._layout, streams, strict=True)
        return self._gathered([np.reshape(draw(p, g, rng), (-1, len(g))) for (p, g), rng in pairs])

    @classmethod
    def guess(cls, X: np.ndarray, n_states: int) -> Self:
        raise ValueError("name the parts of a product, as in emission=['gamma', 'von-mises']")

    def floors(self, X: np.ndarray) -> dict[str, np.ndarray]:
        return self._flat(seen_floors(part, X[:, group]) for part, group in self.part_inputs)

    def parameter_ceilings(self) -> dict[str, float]:
        return self._flat(part.parameter_ceilings() for part in self._parts.values())

    def iteration_cost(self, n_steps: int) -> float:
        return sum(part.iteration_cost(n_steps) for part in self._parts.values())

    def simulation_cost(self) -> int:
        return sum(part.simulation_cost() for part in self._parts.values())

    def scales(self) -> dict[str, np.ndarray]:
        return self._flat(part.scales() for part in self._parts.values())

    def expectations(self) -> np.ndarray:
        return self._gathered([part.expectations() for part in self._parts.values()])

    def cdf(self, X: np.ndarray) -> np.ndarray:
        """Compute the parts' distribution functions, with NaN for a part that has none."""
        results = []
        for part, group in self.part_inputs:
            try:
                results.append(part.cdf(X[:, group]))
            except NotImplementedError:
                results.append(np.full((len(X), self.n_states, len(group)), np.nan))
        return self._gathered(results)

    def encode(self, X: np.ndarray) -> np.ndarray:
        encoded = None if X.dtype.kind in "biuf" else np.empty(X.shape)
        for part, group in self._layout:
            with columns_of(X, group) as given:
                values = part.encode(given)
                if not part.marginalises and len(group) > 1:
                    name = type(part).__name__
                    refuse_partial_steps(values, f"is a gap that {name} cannot leave out")
            if encoded is None and values is not given:
                encoded = X.astype(np.float64)
            if encoded is not None:
                encoded[:, group] = values
        return X if encoded is None else encoded

    def decode(self, X: np.ndarray) -> np.ndarray:
        decoded = [part.decode(X[:, group]) for part, group in self._layout]
        if any(part.dtype.kind not in "iuf" for part in decoded):
            decoded = [part.astype(object) for part in decoded]
        return self._gathered(decoded)


def leaves(emission: Emission) -> Iterator[tuple[str, Emission, list[int]]]:
    """Take products apart: give each family's prefix in parameter names, itself and its columns.

    Tied states come untied, so that each family has all the K states.
    """
    if not isinstance(emission := emission.untied, Product):
        yield "", emission, list(range(emission.n_features))
        return
    for (label, part), group in zip(emission.by_label().items(), emission.features, strict=True):
        for prefix, family, inner in leaves(part):
            yield f"{label}.{prefix}", family, [group[j] for j in inner]


def each_leaf(emission: Emission, change: Callable[[Emission], Emission]) -> Emission:
    """Apply `change` to the families of any products, in the order of `leaves`."""
    if isinstance(emission, Tied):
        return emission.with_family(each_leaf(emission.family, change))
    if not isinstance(emission, Product):
        return change(emission)
    return emission.with_parts([each_leaf(part, change) for part in emission.by_label().values()])


def inputs_of(emission: Emission) -> Iterator[list[int]]:
    """Give the columns that each of the `leaves` takes, among those that `emission` takes."""
    if not isinstance(emission := distinct_states(emission), Product):
        needs, d = emission.needs or Needs(), emission.n_features
        yield list(range(d + needs.offset + needs.n_regressors + needs.lags * d))
        return
    for part, group in emission.part_inputs:
        yield from ([group[j] for j in columns] for columns in inputs_of(part))


def _rows(columns: np.ndarray, rows: list[int]) -> np.ndarray:
    """Take some rows of a block, with no copy if there is only one."""
    return columns[rows[0] : rows[0] + 1] if len(rows) == 1 else columns[rows]


def _joint_needs(layout: list[tuple[Emission, list[int]]]) -> Needs | None:
    each = [(part.needs, group) for part, group in layout if part.needs is not None]
    widths = {needs.n_regressors for needs, _ in each} - {0}
    if len(widths) > 1:
        raise ValueError(
            f"the parts of a product share their regressors, but take {sorted(widths)} of them; "
            "give a part zero coefficients for those that it does not use"
        )
    lagged = [(tuple(group[j] for j in js), r) for needs, group in each for js, r in needs.lagged]
    offset = any(needs.offset for needs, _ in each)
    return Needs(max(widths, default=0), offset, tuple(lagged)) if each else None


def _checked(features: Features | None, widths: list[int]) -> tuple[tuple[int, ...], ...]:
    if features is None:
        features = np.split(np.arange(sum(widths)), np.cumsum(widths)[:-1])
    groups = [np.atleast_1d(group).tolist() for group in features]
    listed = sorted(column for group in groups for column in group)
    if list(map(len, groups)) != widths or listed != list(range(sum(widths))):
        raise ValueError(
            f"the parts have {widths} features, so features must share out the columns 0 to "
            f"{sum(widths) - 1} in groups of those sizes, but is {groups}"
        )
    return tuple(tuple(map(int, group)) for group in groups)
