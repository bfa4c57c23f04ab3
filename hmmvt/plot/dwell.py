"""A picture of the lengths of stays, against the model's law for them."""

from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from hmmvt.analysis.paths import sample_paths
from hmmvt.data.sequences import Lengths
from hmmvt.inference import Options
from hmmvt.model import HMM
from hmmvt.plot.features import Steps
from hmmvt.plot.style import INK, add_key, axes_for, state_colours, whole_ticks
from hmmvt.runtime.arguments import RandomState

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_STAY_BARS = 40
_SHOWN = 0.995  # of each state's stays


def stays(
    model: HMM,
    X: Any,
    lengths: Lengths = None,
    *,
    n_paths: int = 20,
    random_state: RandomState = 0,
    ax: "Axes | None" = None,
    **options: Unpack[Options],
) -> "Axes":
    """Draw the lengths of each state's stays as bars, and the model's law for them as a line.

    The stays are those of paths drawn from the posterior, since the Viterbi path loses short ones.
    A Markov chain's law always falls from a stay of one step, so bars that peak later call for
    `dwell`. The last stay of a sequence counts as censored, by the Kaplan-Meier method.

    Parameters
    ----------
    model : HMM
    X, lengths, **options
        As for the methods of `HMM`.
    n_paths : int
    random_state : int or numpy.random.Generator, optional
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    data = Steps(model, X, lengths, options).data
    paths = sample_paths(model, X, lengths, n_paths=n_paths, random_state=random_state, **options)
    found = _shares_by_length(data.in_step_order(paths.T).T, data.offsets, model)
    expected = model.transitions.stay_probabilities(found.shape[1])
    longest = max(int((law.cumsum() < _SHOWN * law.sum()).sum()) + 1 for law in found)
    width = -(-longest // _MOST_STAY_BARS)
    firsts = np.arange(0, longest, width)
    edges = np.append(firsts, min(firsts[-1] + width, found.shape[1]))
    ax, middles = axes_for(ax), (edges[:-1] + edges[1:] + 1) / 2
    for colour, *laws in zip(state_colours(model.n_states), found, expected, strict=True):
        bars, line = (np.add.reduceat(law[: edges[-1]], firsts) / np.diff(edges) for law in laws)
        ax.stairs(bars, edges + 0.5, fill=True, color=colour, alpha=0.35)
        ax.plot(middles, line, color=colour, marker=".")
    ax.plot([], [], color=INK, marker=".", label="model")
    ax.set(xlabel="length of a stay, in steps", ylabel="share of the state's stays")
    whole_ticks(ax.xaxis)
    add_key(ax, model)
    return ax


def _shares_by_length(paths: np.ndarray, offsets: np.ndarray, model: HMM) -> np.ndarray:
    """Estimate each state's law (K, longest) for the length of a stay, from `paths` (m, n)."""
    runs = []
    for path in paths:
        bounds = np.union1d(np.flatnonzero(np.diff(path)) + 1, offsets)
        found = np.column_stack(
            [path[bounds[:-1]], np.diff(bounds) - 1, np.isin(bounds[1:], offsets)]
        )
        # A stationary sequence opens in the middle of a stay, whose age is not known.
        runs.append(found[~(np.isin(bounds[:-1], offsets) & model.stationary)])
    states, further, censored = np.concatenate(runs).T
    counts = np.zeros((2, model.n_states, further.max(initial=0) + 1))
    np.add.at(counts, (censored, states, further), 1.0)
    at_risk = counts.sum(axis=0)[:, ::-1].cumsum(axis=1)[:, ::-1] - counts[1]
    surviving = (1 - counts[0] / np.maximum(at_risk, 1)).cumprod(axis=1)
    return -np.diff(surviving, prepend=1.0)
