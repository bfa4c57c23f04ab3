"""Many sequences in one picture: sorted into their clusters, or as the states' shares over time."""

from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.analysis import between
from hmmvt.analysis.durations import timed_model
from hmmvt.data.sequences import Lengths
from hmmvt.inference import Options
from hmmvt.model import HMM
from hmmvt.plot.features import Steps
from hmmvt.plot.style import INK, add_key, axes_for, state_colours, whole_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS, _MOST_COLUMNS = 600, 1000  # about one for each pixel


def clusters(
    model: HMM,
    X: Any,
    lengths: Lengths = None,
    *,
    ax: "Axes | None" = None,
    **options: Unpack[Options],
) -> "Axes":
    """Draw each sequence as a row of colours, in a band for its likeliest cluster.

    A step has the colour of its likeliest state in that cluster. Within a band, similar rows lie
    together. Many sequences, or long ones, are thinned evenly. The arguments are as for `states`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    steps = Steps(model, X, lengths, options)
    posteriors, starts, sizes = steps.posteriors(), steps.offsets[:-1], np.diff(steps.offsets)
    inside = model.transitions.cluster_of_state == np.arange(len(model.clusters))[:, None]
    cluster = (posteriors[starts] @ inside.T).argmax(axis=1)
    shown = np.argsort(cluster, kind="stable")[:: -(-len(cluster) // _MOST_ROWS)]
    places = np.arange(0, sizes.max(), -(-sizes.max() // _MOST_COLUMNS))
    rows = starts[shown, None] + np.minimum(places, sizes[shown, None] - 1)
    likeliest = (posteriors[rows] * inside[cluster[shown], None]).argmax(axis=2)
    grid = np.where(places < sizes[shown, None], likeliest, -1)
    grid = grid[np.lexsort([*grid.T[::-1], cluster[shown]])]

    ax, counts = axes_for(ax, 7, 5), np.bincount(cluster, minlength=len(inside))
    colours = np.vstack([state_colours(model.n_states), np.zeros(4)])  # clear after the end
    extent = -0.5, sizes.max() - 0.5, len(cluster), 0
    ax.imshow(colours[grid], aspect="auto", interpolation="nearest", extent=extent)
    ends, used = counts.cumsum(), np.flatnonzero(counts)
    ax.hlines(ends[used[:-1]], *extent[:2], "white", linewidth=3)
    ax.set_yticks((ends - counts / 2)[used], [f"cluster {c}\n({counts[c]:,})" for c in used])
    ax.set(xlabel="step", ylabel="sequences")
    whole_ticks(ax.xaxis)
    add_key(ax, model)
    return ax


def prevalence(
    model: HMM,
    X: Any,
    lengths: Lengths = None,
    *,
    at: ArrayLike | None = None,
    ax: "Axes | None" = None,
    **options: Unpack[Options],
) -> "Axes":
    """Draw the share of the sequences in each state over time, as observed and as expected.

    The arguments are those of `hmmvt.analysis.prevalence`, which gives the numbers.

    Returns
    -------
    matplotlib.axes.Axes
    """
    model = timed_model(model)
    table, ax = between.prevalence(model, X, lengths, at=at, **options), axes_for(ax, 7, 4)
    for state, colour in enumerate(state_colours(model.n_states)):
        rows = table[state :: model.n_states]
        ax.plot(rows["time"], rows["expected"], color=colour)
        ax.plot(rows["time"], rows["observed"], "o", color=colour, markersize=4)
    ax.plot([], [], color=INK, label="expected")
    ax.plot([], [], "o", color=INK, markersize=4, label="observed")
    ax.set(xlabel="time since the first observation", ylabel="share of the sequences")
    ax.set_ylim(-0.02, 1.02)
    add_key(ax, model)
    return ax
