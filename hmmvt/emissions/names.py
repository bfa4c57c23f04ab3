"""The families that can be asked for by name, and the forms of `fit`'s argument `emission`."""

import numbers
import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from hmmvt import emissions
from hmmvt.data.schema import Names, key_columns
from hmmvt.emissions.base import Emission
from hmmvt.emissions.product import columns_of
from hmmvt.errors import ArgumentError

Guess = Callable[[np.ndarray, int], Emission]
Categories = Sequence[Sequence[object] | None]

_NAMED: dict[str, type[Emission]] = {
    "gaussian": emissions.Gaussian,
    "gaussian-mixture": emissions.GaussianMixture,
    "student-t": emissions.StudentT,
    "gamma": emissions.Gamma,
    "log-normal": emissions.LogNormal,
    "weibull": emissions.Weibull,
    "exponential": emissions.Exponential,
    "beta": emissions.Beta,
    "von-mises": emissions.VonMises,
    "wrapped-cauchy": emissions.WrappedCauchy,
    "poisson": emissions.Poisson,
    "negative-binomial": emissions.NegativeBinomial,
    "binomial": emissions.Binomial,
    "bernoulli": emissions.Bernoulli,
    "multinomial": emissions.Multinomial,
    "categorical": emissions.Categorical,
    "multinomial-logit": emissions.CategoricalRegression,
    "observed": emissions.Observed,
}
_COMBINED = emissions.Product, emissions.ZeroInflated, emissions.Regression, emissions.Tied
FAMILIES: tuple[type[Emission], ...] = (*_NAMED.values(), *_COMBINED)

GUESSES: dict[str, Guess] = {name: family.guess for name, family in _NAMED.items()}
GUESSES.update(
    (f"{name}-{kind}", partial(GUESSES[name], covariance_type=kind))  # type: ignore[call-arg]
    for name in ("gaussian", "gaussian-mixture")
    for kind in ("diag", "spherical", "full", "tied")
)

_OF_SYMBOLS = emissions.Categorical, emissions.CategoricalRegression, emissions.Observed
_ZEROS = "zero-inflated-"
_NUMBERED = {"gaussian-mixture": "n_components", "binomial": "trials"}


def _named(name: str) -> Guess:
    if name.startswith(_ZEROS):
        return partial(emissions.ZeroInflated.guess, inner=_named(name.removeprefix(_ZEROS)))
    plain, settings = name, {}
    if match := re.fullmatch(rf"({'|'.join(_NUMBERED)})(-[a-z]+)?-([1-9]\d*)(-[a-z]+)?", name):
        plain = match[1] + (match[2] or "") + (match[4] or "")
        settings = {_NUMBERED[match[1]]: int(match[3])}
    if plain not in GUESSES:
        raise ArgumentError(
            "emission",
            f"must be one of {list(_NAMED)}, or a variant such as 'gaussian-full', "
            f"'gaussian-mixture-3-tied', 'binomial-10' or 'zero-inflated-gamma', not {name!r}",
        )
    return partial(GUESSES[plain], **settings)


def _like(example: Emission, X: np.ndarray, n_states: int) -> Emission:
    """Keep the example's settings, and its values for `fixed` to hold. Starts refit the rest."""
    if example.has_ties and n_states != example.n_states:
        raise ValueError(f"emission ties {example.n_states} states, but n_states is {n_states}")
    return example.take(np.arange(n_states) % example.n_states)


def _product(
    labels: Sequence[str] | None,
    guesses: Sequence[Guess],
    features: Sequence[Sequence[int]],
    columns: tuple[object, ...] | None,
    X: np.ndarray,
    n_states: int,
) -> Emission:
    listed = sorted(column for group in features for column in group)
    if listed != list(range(X.shape[1])):
        has = f"{X.shape[1]} columns" if columns is None else f"the columns {list(columns)}"
        named = [columns[c] if columns and 0 <= c < len(columns) else c for c in listed]
        raise ValueError(
            f"emission must give each column one family: X has {has}, but emission covers {named}"
        )
    parts = []
    for guess, group in zip(guesses, features, strict=True):
        with columns_of(X, group) as given:
            parts.append(guess(given, n_states))
    labelled = parts if labels is None else dict(zip(labels, parts, strict=True))
    return emissions.Product(labelled, features)


def _positions(groups: list[Names], columns: Names | None) -> list[list[int]]:
    """Find the columns that a dict's keys name. Integers are labels only if all of them are."""
    names = columns or ()
    whole = [c for group in groups for c in group if isinstance(c, numbers.Integral)]
    by_position = not all(column in names for column in whole)

    def position(column: Hashable) -> int:
        if isinstance(column, numbers.Integral) and by_position:
            return int(column)
        if column in names:
            return names.index(column)
        has = f"the columns {list(names)}" if names else "no column names, so use numbers"
        raise ValueError(f"emission names the column {column!r}, but X has {has}")

    return [list(map(position, group)) for group in groups]


def _parts(given: Iterable[object], groups: list[list[int]], categories: Categories) -> list[Guess]:
    declared = dict(enumerate(categories))
    pairs = zip(given, groups, strict=True)
    return [guess_for(part, None, [declared.get(j) for j in group]) for part, group in pairs]


def only_names(emission: object) -> bool:
    """Tell whether `fit`'s argument `emission` says which families to use, but gives no values."""
    if isinstance(emission, Mapping | list | tuple):
        parts = emission.values() if isinstance(emission, Mapping) else emission
        return all(map(only_names, parts))
    return isinstance(emission, str | type)


def shows_states(emission: object) -> bool:
    """Tell whether `fit`'s argument `emission` says that the states themselves are observed."""
    named = _NAMED.get(emission) if isinstance(emission, str) else emission
    return getattr(named, "shows_states", False)


def guess_for(emission: object, columns: Names | None = None, categories: Categories = ()) -> Guess:
    """Turn `fit`'s argument `emission` into a function of (a sample, K) that makes a family.

    `categories` holds, for each column, the symbols that it declares or None.
    """
    named: Any = _NAMED.get(emission) if isinstance(emission, str) else emission
    if any(named is kind for kind in _OF_SYMBOLS) and any(categories):
        return partial(named.guess, symbols=categories[0])
    if isinstance(emission, str):
        return _named(emission)
    if isinstance(emission, Emission):
        return partial(_like, emission)
    if isinstance(emission, type) and issubclass(emission, Emission):
        return emission.guess
    if isinstance(emission, Mapping):
        groups = [key_columns(key, columns) for key in emission]
        features = _positions(groups, columns)
        labels = ["+".join(map(str, group)) for group in groups]
        parts = _parts(emission.values(), features, categories)
        return partial(_product, labels, parts, features, columns)
    if isinstance(emission, list | tuple):
        widths = [part.n_features if isinstance(part, Emission) else 1 for part in emission]
        ends = np.cumsum(widths).tolist()
        features = [list(range(end - width, end)) for end, width in zip(ends, widths, strict=True)]
        return partial(_product, None, _parts(emission, features, categories), features, columns)
    if callable(emission):
        return emission
    raise ValueError(
        f"emission must be a family, the name of one, or a list or dict of those, not {emission!r}"
    )
