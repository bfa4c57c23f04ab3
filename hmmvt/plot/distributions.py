"""The states' densities and their boundaries, over the data."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from hmmvt.analysis.marginals import among_emitting
from hmmvt.data.sequences import Lengths
from hmmvt.emissions import Emission, Support, ZeroInflated
from hmmvt.emissions.product import leaves
from hmmvt.inference import Options
from hmmvt.model import HMM, checked_model
from hmmvt.plot.features import Feature, Steps, feature_of, thinned
from hmmvt.plot.style import FAINT, INK, add_key, axes_for, state_colours
from hmmvt.transitions.operators.base import log_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS, _POINTS_A_SIDE = 1000, 160
_MOST_BARS, _MOST_BOUNDARIES = 80, 40
_DRAWS = 100_000
_TAIL = 0.001


def densities(
    model: HMM,
    X: Any = None,
    lengths: Lengths = None,
    *,
    feature: int | str | Sequence[int | str] = 0,
    ax: "Axes | None" = None,
    **options: Unpack[Options],
) -> "Axes":
    """Draw each state's weighted density and their sum, over a histogram of any data.

    Dashed boundaries mark where the likeliest state changes, judging by the drawn feature alone.
    For a mixture with no other features, they are the Viterbi decision boundaries. The weights
    are the states' posterior shares of the data, or without data or for a mixture,
    `model.weights`. The extreme 0.1% of each tail may be left out.

    Parameters
    ----------
    model : HMM
    X, lengths, **options : optional
        As for the methods of `HMM`.
    feature : int or str, or a pair of them
        A column's number or name. For a pair of continuous features, the data are scattered, and
        contours enclose 50% and 95% of each state.
    ax : matplotlib.axes.Axes, optional
        The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    one = isinstance(feature, str) or not np.iterable(feature) or _is_label(model, feature)
    listed: list[Any] = [feature] if one else list(feature)  # type: ignore[arg-type]
    features = [feature_of(model, shown) for shown in listed]
    columns = [shown.column for shown in features]
    pair = len(set(columns)) == len(columns) == 2 and not any(shown.discrete for shown in features)
    if len(features) != 1 and not pair:
        raise ValueError(f"feature must be one column, or two continuous ones, not {feature!r}")
    if any(shown.family.needs for shown in features):
        raise ValueError("a regression has another density at each step; use plot.regressions")
    steps = None if X is None else Steps(model, X, lengths, options)
    weights = model.weights
    if model.transitions.exact:  # the long run is theirs, but they emit nothing
        weights = among_emitting(model, np.full(model.n_states, 1 / model.n_states))
    values = np.empty((0, len(columns))) if steps is None else steps.values()[:, columns]
    if steps and model.chain != "iid" and (complete := ~np.isnan(values).any(axis=1)).any():
        weights = steps.posteriors()[complete].mean(axis=0)
    mixture, ax = _Mixture(model.emission, weights, features, values), axes_for(ax)
    (_draw_plane if pair else _draw_masses if features[0].discrete else _draw_curves)(ax, mixture)
    if pair and steps:
        dots = thinned(values[:, 0], values[:, 1], (300, 300))
        (x, y), colours = values[dots].T, mixture.colours[steps.path()[dots]]
        size = 10 if len(dots) < 2000 else 3
        ax.scatter(x, y, size, colours, alpha=0.5, linewidths=0, rasterized=True)
    for shown, axis in zip(features, (ax.xaxis, ax.yaxis), strict=False):
        shown.label(axis)
    add_key(ax, model)
    return ax


def _is_label(model: HMM, feature: Hashable) -> bool:
    return isinstance(feature, tuple) and feature in (checked_model(model).columns or ())


class _Mixture:
    """The states' weighted laws for some `features`, beside any observed `values` of those."""

    def __init__(
        self, emission: Emission, weights: np.ndarray, features: list[Feature], values: np.ndarray
    ) -> None:
        self.emission, self.features, self.log_weights = emission, features, log_of(weights)
        self.columns, self.colours = [f.column for f in features], state_colours(len(weights))
        self.seen, rng = [x[~np.isnan(x)] for x in values.T], np.random.default_rng(0)
        self.states = rng.choice(len(weights), _DRAWS, p=weights / weights.sum())
        self.draws = np.reshape(emission.sample(self.states, rng), (_DRAWS, -1)).T[self.columns]

    def log_density(self, *coordinates: np.ndarray) -> np.ndarray | None:
        """Compute the unweighted log-density (n, K) of the features alone, if the families can."""
        X = np.full((coordinates[0].size, self.emission.n_features), np.nan)
        X[:, self.columns] = np.column_stack([axis.ravel() for axis in coordinates])
        total = np.zeros((len(X), self.emission.n_states))
        for _, family, group in leaves(self.emission):
            if shown := set(group) & set(self.columns):
                if shown != set(group) and not family.marginalises:
                    return None
                with np.errstate(all="ignore"):
                    total += family.log_density(X[:, group])
        return np.where(np.isnan(total), -np.inf, total)

    def from_draws(self, edges: np.ndarray) -> np.ndarray:
        """Estimate the weighted log-density (bins, K) where the family cannot give it."""
        bins = [edges, np.arange(self.emission.n_states + 1)]
        counts = np.histogram2d(self.draws[0], self.states, bins)[0]
        return log_of(counts / _DRAWS / np.diff(edges)[:, None])

    def span(self, j: int, margin: float = 0.0) -> tuple[float, float]:
        """Give the range to show of a feature: that of the data, or else of the model's draws."""
        values = self.seen[j] if self.seen[j].size and np.ptp(self.seen[j]) > 0 else self.draws[j]
        low, high = np.quantile(values, [_TAIL, 1 - _TAIL], method="nearest").tolist()
        low, high = (low, high) if low < high else (float(values.min()), float(values.max()))
        if not margin:
            return low, high
        margin, support = margin * (high - low) or 0.5, self.features[j].support or Support()
        return max(low - margin, support.low), min(high + margin, support.high)


def _middles(edges: np.ndarray) -> np.ndarray:
    return (edges[:-1] + edges[1:]) / 2


def _draw_curves(ax: "Axes", mixture: _Mixture) -> None:
    (low, high), seen = mixture.span(0, 0.05), mixture.seen[0]
    inflated = isinstance(mixture.features[0].family, ZeroInflated)
    x = _middles(np.linspace(low, high, _POINTS + 1))
    x = x[x != 0] if inflated else x
    if (logs := mixture.log_density(x)) is not None:
        logs = logs + mixture.log_weights
    else:
        edges = np.linspace(low, high, _MOST_BARS + 1)
        x, logs = _middles(edges), mixture.from_draws(edges)
    total = np.exp(logs).sum(axis=1)
    top = total.max()
    if seen.size:
        n_bars = int(np.clip(2 * np.sqrt(seen.size), 8, _MOST_BARS))
        counts, edges = np.histogram(seen[seen != 0] if inflated else seen, n_bars, (low, high))
        heights = counts / seen.size / np.diff(edges)
        ax.stairs(heights, edges, fill=True, color=FAINT, label="data")
        top = max(heights.max(), min(top, 1.5 * heights.max())) or top  # a density may be unbounded
    for curve, colour in zip(np.exp(logs).T, mixture.colours, strict=True):
        ax.plot(x, curve, color=colour, linewidth=2)
    ax.plot(x, total, color=INK, linewidth=0.8, label="sum")
    _draw_boundaries(ax, x, logs)
    if inflated:
        note = f"not drawn: zeros, {np.mean(mixture.draws == 0):.1%} in the model"
        ax.annotate(note, (0.98, 0.96), xycoords="axes fraction", ha="right", va="top", size=8)
    ax.set(xlim=(low, high), ylim=(0, 1.08 * top or 1), ylabel="density")


def _draw_masses(ax: "Axes", mixture: _Mixture) -> None:
    symbols, seen = mixture.features[0].symbols, mixture.seen[0]
    low, high = (0, len(symbols) - 1) if symbols else mixture.span(0)
    size = int((high - low) // _MOST_BARS) + 1  # whole numbers in each bar
    x = _middles(edges := np.arange(low, high + size + 1, size) - 0.5)
    logs = mixture.log_density(x) if size == 1 else None
    logs = mixture.from_draws(edges) if logs is None else logs + mixture.log_weights
    for top, colour in zip(np.exp(logs).cumsum(axis=1).T[::-1], mixture.colours[::-1], strict=True):
        ax.bar(x, top, 0.8 * size, color=colour)
    if seen.size:
        shares = np.histogram(seen, edges)[0] / seen.size / size
        ax.plot(x, shares, "o", color=INK, markerfacecolor="white", markersize=4, label="data")
    if symbols is None:
        counts = np.unique(np.linspace(low, high, _POINTS).round())
        if (exact := mixture.log_density(counts)) is not None:
            x, logs = counts, exact + mixture.log_weights
        _draw_boundaries(ax, x, logs)
    ax.set_ylabel("probability")


def _draw_boundaries(ax: "Axes", x: np.ndarray, logs: np.ndarray) -> None:
    possible = logs.max(axis=1) > -np.inf
    x, best = x[possible], logs[possible].argmax(axis=1)
    changes = np.flatnonzero(best[1:] != best[:-1])
    if 0 < len(changes) <= _MOST_BOUNDARIES:
        places, across = (x[changes] + x[changes + 1]) / 2, ax.get_xaxis_transform()
        ax.vlines(places, 0, 1, INK, "--", linewidth=1, transform=across, label="boundary")


def _draw_plane(ax: "Axes", mixture: _Mixture) -> None:
    sides = [_middles(np.linspace(*mixture.span(j, 0.08), _POINTS_A_SIDE + 1)) for j in (0, 1)]
    if (logs := mixture.log_density(*(grid := np.meshgrid(*sides)))) is None:
        raise ValueError("this family cannot leave out its other features; draw one feature")
    weighted, cell = logs + mixture.log_weights, np.prod([side[1] - side[0] for side in sides])
    for state, colour in enumerate(mixture.colours):
        density = np.exp(logs[:, state])
        ranked = np.sort(density)[::-1]
        inside = (ranked.cumsum() * cell).searchsorted([0.95, 0.5])
        levels = np.unique(ranked[inside[inside < len(ranked)]])
        if levels.size and levels[0] < ranked[0]:
            ax.contour(*grid, density.reshape(grid[0].shape), levels, colors=[colour])
        # Each boundary is drawn once: by the lower of the two states that it parts.
        if state < len(mixture.colours) - 1:
            later = weighted[:, state + 1 :].max(axis=1)
            beaten = weighted[:, :state].max(axis=1, initial=-np.inf) > weighted[:, state:].max(1)
            with np.errstate(invalid="ignore"):
                lead = np.ma.masked_invalid(np.where(beaten, np.nan, weighted[:, state] - later))
            if lead.count() and lead.min() < 0 < lead.max():
                lead = lead.reshape(grid[0].shape)
                ax.contour(*grid, lead, [0], colors=INK, linestyles="--", linewidths=1)
    ax.set(xlim=sides[0][[0, -1]], ylim=sides[1][[0, -1]])
