"""A model's features, and data checked against it, as the pictures need them."""

import numbers
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from hmmvt.data.sequences import Lengths
from hmmvt.emissions import Emission, Support, ZeroInflated
from hmmvt.emissions.product import leaves
from hmmvt.inference import Options, open_job
from hmmvt.model import HMM, checked_model
from hmmvt.passes.encoding import encoded
from hmmvt.passes.evidence import by_sequence
from hmmvt.passes.job import Want
from hmmvt.plot.style import MOST_TICKS, literal, whole_ticks

if TYPE_CHECKING:
    from matplotlib.axis import Axis


class Feature(NamedTuple):
    """A column, and the family that emits it."""

    column: int
    name: str
    family: Emission

    @property
    def symbols(self) -> tuple[object, ...] | None:
        return getattr(self.family, "symbols", None)

    @property
    def support(self) -> Support | None:
        """The values that it takes, apart from any extra zeros."""
        return (self.family.inner if isinstance(self.family, ZeroInflated) else self.family).support

    @property
    def discrete(self) -> bool:
        if self.support is not None:
            return self.support.integer
        draws = self.family.sample(np.zeros(16, np.int64), np.random.default_rng(0))
        return bool((draws == np.floor(draws)).all())

    def label(self, axis: "Axis") -> None:
        """Name an axis after the feature, and mark its symbols or whole numbers."""
        axis.set_label_text(self.name)
        if self.symbols is not None:
            codes = range(0, len(self.symbols), -(-len(self.symbols) // MOST_TICKS))
            axis.set_ticks(codes, [literal(self.symbols[code]) for code in codes])
        elif self.discrete:
            whole_ticks(axis)


def feature_of(model: HMM, feature: Any) -> Feature:
    """Find a feature by its name or number."""
    names, width = checked_model(model).columns, model.emission.n_features
    if isinstance(feature, numbers.Integral) and 0 <= int(feature) < width:
        column = int(feature)
    elif names and feature in names:
        column = names.index(feature)
    else:
        named = "" if names is None else f" or one of {list(names)}"
        raise ValueError(f"feature must be from 0 to {width - 1}{named}, not {feature!r}")
    name = literal(names[column]) if names else "value" if width == 1 else f"feature {column}"
    family = next(part for _, part, group in leaves(model.emission) if column in group)
    return Feature(column, name, family)


class Steps:
    """Data in the family's numbers, sequence after sequence."""

    def __init__(self, model: HMM, X: object, lengths: Lengths, options: Options) -> None:
        self._source, self._job = open_job(checked_model(model), X, lengths, Want.STATES, **options)
        self.data = data = self._source.data
        self.n_steps, self.offsets = data.n_steps, data.offsets

    def values(self) -> np.ndarray:
        whole = self.data.window(0, self.n_steps)
        return np.asarray(encoded(whole, self._job.emission).values, np.float64)

    def path(self) -> np.ndarray:
        return by_sequence(self._source, replace(self._job, viterbi=True))

    def posteriors(self) -> np.ndarray:
        return by_sequence(self._source, self._job)


def thinned(x: np.ndarray, y: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Pick one point in each cell of a grid, which keeps every outlier and each state's share."""
    seen = np.flatnonzero(~np.isnan(x + y))
    if len(seen) <= shape[0] * 8:
        return seen
    cell = np.zeros(len(seen), np.intp)
    for values, size in zip((x[seen], y[seen]), shape, strict=True):
        scaled = (values - values.min()) / (np.ptp(values) or 1)
        cell = cell * size + (scaled * (size - 1)).astype(np.intp)
    chosen = np.full(shape[0] * shape[1], -1)
    rng = np.random.default_rng(0)
    order = rng.permutation(len(seen))
    chosen[cell[order]] = seen[order]
    return rng.permutation(chosen[chosen >= 0])  # so that no state is always on top
