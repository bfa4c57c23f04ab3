"""Standard errors and intervals, on scales that keep each interval inside its domain."""

import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hmmvt.data.table import Table
from hmmvt.estimation.boundary import boundary_value
from hmmvt.estimation.entries import entries_table, quantities
from hmmvt.estimation.parameters import layout_of
from hmmvt.model import HMM
from hmmvt.parameters.domains import (
    ANGLE,
    COVARIANCE,
    NON_NEGATIVE,
    POSITIVE,
    PRECISION,
    PROBABILITY,
)

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False, repr=False)
class Uncertainty:
    """Standard errors and intervals for a fitted model. It prints as a table.

    Attributes
    ----------
    model : HMM
    stderr, lower, upper : dict of ndarray
        For each of `model.parameters`, and for "weights" and "dwell_times", an array of its shape.
        A held entry has a standard error of 0. An entry that lies on the boundary of its domain,
        or that the data do not determine, has NaN.
    level : float
        The intervals' confidence level.
    method : {"observed information", "the sandwich formula", "parametric bootstrap"}
    replicates : tuple of HMM
        The bootstrap's refitted models, from which the error of any other quantity follows.
    boundary : dict of ndarray
        Like `stderr`, and true for a probability or rate that is in effect 0 or 1, and for the
        dwell times that follow from one. The printed table shows those at their boundary.
    """

    model: HMM
    stderr: Arrays
    lower: Arrays
    upper: Arrays
    level: float
    method: str
    replicates: tuple[HMM, ...] = ()
    boundary: Arrays = field(default_factory=dict)

    @property
    def table(self) -> Table:
        """A row for each entry: "parameter", "state", "estimate", "stderr", "lower", "upper"."""
        return self._table(quantities(self.model))

    def _table(self, estimates: Arrays) -> Table:
        columns = {"estimate": estimates, "stderr": self.stderr}
        return entries_table(self.model, columns | {"lower": self.lower, "upper": self.upper})

    def __repr__(self) -> str:
        count = f" of {len(self.replicates)} replicates" * bool(self.replicates)
        shown = quantities(self.model)
        for name, marks in getattr(self, "boundary", {}).items():  # older pickles have none
            edges = boundary_value(name, shown[name], self.model.transitions.timed)
            shown[name] = np.where(marks, edges, shown[name])
        return f"{100 * self.level:g}% intervals, by {self.method}{count}\n{self._table(shown)!r}"


def checked_level(level: object) -> float:
    """Check the probability that an interval is to hold."""
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")
    return float(level)


class Range(NamedTuple):
    """Where a quantity's entries can lie. A finite `high` comes with a finite `low`."""

    low: np.ndarray
    high: np.ndarray

    def _odds(self, value: np.ndarray) -> np.ndarray:
        room = np.where(self.high < np.inf, np.maximum(self.high - value, 0), 1.0)
        return np.maximum(value - self.low, 0) / room

    def stretch(self, value: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Measure from `value` to `other` in logits, logarithms or plain units, as the ends ask."""
        logs = np.log(self._odds(other) / self._odds(value))
        return np.where(self.low > -np.inf, logs, other - value)

    def slope(self, value: np.ndarray) -> np.ndarray:
        """Differentiate `stretch` at `value`."""
        return np.where(self.low > -np.inf, 1 / (value - self.low) + 1 / (self.high - value), 1.0)

    def shifted(self, value: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """Invert `stretch`."""
        odds = self._odds(value) * np.exp(distance)
        above = np.where(self.high < np.inf, (self.high - self.low) / (1 + 1 / odds), odds)
        return np.where(self.low > -np.inf, self.low + above, value + distance)


def ranges(model: HMM, held: Mapping[str, np.ndarray]) -> Iterator[tuple[str, np.ndarray, Range]]:
    """Give each of the model's `quantities` with its range."""
    derived = {p + n: d for p, *_, c in model.cluster_parts for n, d in c.derived_domains.items()}
    domains = layout_of(model).domains | derived
    for name, value in quantities(model).items():
        domain, ends = domains.get(name), np.broadcast_arrays(-np.inf, np.inf, value)[:2]
        low, high = map(np.array, ends)
        if domain is None:
            shortest = model.transitions.shortest_stay
            low[:], high[:] = (shortest, np.inf) if name.endswith("dwell_times") else (0, 1)
        elif domain.sums_to_one:
            low[:], high[:] = 0, 1 - (value * held[name]).sum(axis=-1, keepdims=True)
        elif domain is COVARIANCE:
            low[..., np.eye(value.shape[-1], dtype=bool)] = 0
        elif domain in (NON_NEGATIVE, POSITIVE, PRECISION, PROBABILITY):
            low[...], high[...] = 0, 1 if domain is PROBABILITY else np.inf
        yield name, value, Range(low, high)


def intervals(
    model: HMM,
    held: Mapping[str, np.ndarray],
    stderr: Arrays,
    reach: Callable[[str, np.ndarray, Range], Iterable[np.ndarray]],
) -> tuple[Arrays, Arrays]:
    """Build both ends from `reach(name, value, range)`, their two stretches from the estimate."""
    ends: tuple[Arrays, Arrays] = {}, {}
    for name, value, limits in ranges(model, held):
        with np.errstate(all="ignore"):
            for end, distance in zip(ends, reach(name, value, limits), strict=True):
                if model.emission.domains.get(name) is ANGLE:
                    distance = np.clip(distance, -np.pi, np.pi)
                # Held entries keep their value, and those with no standard error get NaN.
                bound = limits.shifted(value, distance)
                end[name] = np.where(stderr[name] > 0, bound, value + stderr[name])
    return ends


def normal_intervals(
    model: HMM, held: Mapping[str, np.ndarray], stderr: Arrays, level: float
) -> tuple[Arrays, Arrays]:
    """Give intervals that are symmetric in logits, logarithms or plain units."""
    from scipy.special import ndtri

    def reach(name: str, value: np.ndarray, limits: Range) -> tuple[np.ndarray, np.ndarray]:
        half = ndtri((1 + level) / 2) * stderr[name] * limits.slope(value)
        return -half, half

    return intervals(model, held, stderr, reach)
