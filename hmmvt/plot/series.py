"""Pictures along time: the data coloured by state, and the posteriors."""

from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.data.sequences import Lengths
from hmmvt.inference import Options
from hmmvt.model import HMM
from hmmvt.plot.features import Steps, feature_of, thinned
from hmmvt.plot.style import FAINT, INK, add_key, axes_for, literal, state_colours
from hmmvt.plot.time_axis import TimeAxis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = 1000  # about one for each pixel
_GRID = 700, 160
_MOST_JOINED = 2000
_SHARE_BINS = 250
_STRIP = 0.06  # of the axes' height


def states(
    model: HMM,
    X: Any,
    lengths: Lengths = None,
    *,
    feature: int | str = 0,
    path: ArrayLike | None = None,
    ax: "Axes | None" = None,
    **options: Unpack[Options],
) -> "Axes":
    """Draw one feature over time, coloured by state, above a strip that shows the path.

    The strip goes on through gaps, and dotted lines part the sequences. Long data are thinned to
    about a point a pixel. A long run of symbols is shown as the commonest ones' running shares.
    The axis shows the data's dates, if they have any.

    Parameters
    ----------
    model : HMM
    X, lengths, **options
        As for the methods of `HMM`.
    feature : int or str
        A column's number or name.
    path : array_like of shape (n,), optional
        The states to show, by number or name. The default is the Viterbi path.
    ax : matplotlib.axes.Axes, optional
        The default is a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    drawn, steps, K = feature_of(model, feature), Steps(model, X, lengths, options), model.n_states
    path = steps.path() if path is None else _checked_path(path, steps, model)
    y, n = steps.values()[:, drawn.column], steps.n_steps
    ax, time = axes_for(ax, 10, 3), TimeAxis(steps.data)
    if drawn.symbols is not None and n > _MOST_JOINED:
        _draw_symbol_shares(ax, time, y, drawn.symbols)
        ax.set_ylabel(f"share of each {drawn.name}")
    else:
        x = time.places()
        if n <= _MOST_JOINED and drawn.symbols is None:
            broken = (np.insert(values, steps.offsets[1:-1], np.nan) for values in (x, y))
            ax.plot(*broken, color=FAINT, linewidth=0.7, zorder=1)
        shown = thinned(x, y, _GRID)
        colours, size = state_colours(K)[path[shown]], 12 if n <= _MOST_JOINED else 3
        ax.scatter(x[shown], y[shown], size, colours, linewidths=0, rasterized=n > _MOST_JOINED)
        drawn.label(ax.yaxis)
    low, high = ax.get_ylim()
    ticks = [tick for tick in ax.get_yticks() if low <= tick <= high]
    if drawn.symbols is None or n > _MOST_JOINED:
        ax.set_yticks(ticks)  # none beside the strip
    ax.set_ylim(low - (high - low) * _STRIP / (1 - _STRIP), high)
    edges, across = _edges(n, _BINS), ax.get_xaxis_transform()
    _stack(ax, time.borders(edges), _shares(path, edges, K) * _STRIP, transform=across)
    time.draw(ax)
    add_key(ax, model)
    return ax


def posteriors(
    model: HMM,
    X: Any,
    lengths: Lengths = None,
    *,
    ax: "Axes | None" = None,
    **options: Unpack[Options],
) -> "Axes":
    """Draw each state's probability given all the data, stacked.

    Data of more than 1,000 steps are averaged over that many bins. The arguments are as for
    `states`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    steps = Steps(model, X, lengths, options)
    edges = _edges(steps.n_steps, _BINS)
    means = np.add.reduceat(steps.posteriors(), edges[:-1]) / np.diff(edges)[:, None]
    ax, time = axes_for(ax, 10, 3), TimeAxis(steps.data)
    _stack(ax, time.borders(edges), means)
    averaged = len(means) < steps.n_steps
    ax.set(ylim=(0, 1), ylabel="mean probability" if averaged else "probability")
    time.draw(ax)
    add_key(ax, model)
    return ax


def _checked_path(given: ArrayLike, steps: Steps, model: HMM) -> np.ndarray:
    path, n_states = np.asarray(given), model.n_states
    if model.state_names is not None and path.ndim == 1 and path.dtype.kind in "OU":
        codes = {name: code for code, name in enumerate(model.state_names)}
        path = np.array([codes.get(name, -1) for name in path.tolist()])
    if path.shape != (steps.n_steps,) or not np.isin(path, np.arange(n_states)).all():
        raise ValueError(
            f"path must hold a state from 0 to {n_states - 1} for each of {steps.n_steps} steps"
        )
    return steps.data.in_step_order(path).astype(np.intp)


def _edges(n_steps: int, most: int) -> np.ndarray:
    bins = min(n_steps, most)
    return np.arange(bins + 1) * n_steps // bins


def _shares(codes: np.ndarray, edges: np.ndarray, n_codes: int) -> np.ndarray:
    """Give each code's share of each bin, (bins, n_codes)."""
    counts = [np.bincount(part, minlength=n_codes) for part in np.split(codes, edges[1:-1])]
    return np.array(counts) / np.diff(edges)[:, None]


def _stack(ax: "Axes", borders: np.ndarray, heights: np.ndarray, **style: Any) -> None:
    tops = np.vstack([heights, heights[-1]]).cumsum(axis=1).T
    # Each band reaches down to 0, behind the lower ones, so that no hairlines show between them.
    for top, colour in zip(tops[::-1], state_colours(len(tops))[::-1], strict=True):
        ax.fill_between(borders, top, step="post", color=colour, linewidth=0, **style)


def _draw_symbol_shares(
    ax: "Axes", time: TimeAxis, y: np.ndarray, symbols: tuple[object, ...]
) -> None:
    counts = np.bincount(y[~np.isnan(y)].astype(np.intp), minlength=len(symbols))
    edges = _edges(len(y), min(_SHARE_BINS, len(y) // 50))
    seen = np.add.reduceat(~np.isnan(y), edges[:-1], dtype=np.int64)
    # Colours stand for states, so symbols are told apart by their lines.
    styles = (INK, "-"), (INK, ":"), ("#999999", "-"), ("#999999", "--")
    commonest = np.sort(np.argsort(-counts)[: len(styles)])
    for code, (colour, line) in zip(commonest, styles, strict=False):
        hits = np.add.reduceat(y == code, edges[:-1], dtype=np.int64)
        share, label = hits / np.where(seen, seen, np.nan), f" {literal(symbols[code])}"
        middles = (time.borders(edges[:-1]) + time.borders(edges[1:])) / 2
        ax.plot(middles, share, color=colour, linestyle=line, linewidth=0.9, label=label)
