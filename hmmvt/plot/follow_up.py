"""A picture of the states' shares as sequences are followed in continuous time."""

from typing import TYPE_CHECKING, Any, Unpack

from numpy.typing import ArrayLike

from hmmvt.analysis import between
from hmmvt.analysis.durations import timed_model
from hmmvt.data.sequences import Lengths
from hmmvt.inference import Options
from hmmvt.model import HMM
from hmmvt.plot.style import INK, add_key, axes_for, state_colours

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
