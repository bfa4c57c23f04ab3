"""Axes, colours and keys that every picture shares."""

from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from hmmvt.estimation.entries import state_titles
from hmmvt.model import HMM
from hmmvt.runtime.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
PALETTE = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#000000"
INK, FAINT = "#333333", "#CCCCCC"
MOST_TICKS = 30
_MANY_STATES_MAP = "viridis"
_LONGEST_LABEL = 30


def matplotlib(module: str) -> ModuleType:
    """Import one of Matplotlib's modules."""
    return require(f"matplotlib.{module}", "plot", "hmmvt.plot")


def axes_for(ax: "Axes | None", width: float = 6, height: float = 4) -> "Axes":
    """Give `ax`, or else the axes of a new figure."""
    if ax is not None:
        return ax
    return matplotlib("pyplot").subplots(figsize=(width, height), layout="constrained")[1]


def width_in_inches(ax: "Axes") -> float:
    """Measure the axes, to judge how many labels fit along them."""
    return ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi


def state_colours(n_states: int) -> np.ndarray:
    """Give each state's colour, (K, 4)."""
    if n_states <= len(PALETTE):
        return matplotlib("colors").to_rgba_array(PALETTE[:n_states])
    return matplotlib("cm").ScalarMappable(cmap=_MANY_STATES_MAP).to_rgba(np.arange(n_states))


def add_key(ax: "Axes", model: HMM) -> None:
    """Name the states' colours, and whatever else has a label, above the axes."""
    n_states, names = model.n_states, [literal(title) for title in state_titles(model)]
    colours, handles = state_colours(n_states), ax.get_legend_handles_labels()[0]
    if n_states <= len(PALETTE):
        patch = matplotlib("patches").Patch
        handles = [patch(color=c, label=n) for c, n in zip(colours, names, strict=True)] + handles
    else:
        module = matplotlib("colors")
        scale = matplotlib("cm").ScalarMappable(
            module.Normalize(-0.5, n_states - 0.5), module.ListedColormap(colours)
        )
        bar = ax.inset_axes((1.01, 0, 0.015, 1))
        state_ticks(ax.figure.colorbar(scale, cax=bar, label="state").ax.yaxis, model)
    if handles:
        inches = width_in_inches(ax)
        longest = max(len(str(handle.get_label())) for handle in handles)
        ax.legend(
            handles=handles,
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=max(int(inches / (0.62 + 0.08 * max(longest - 8, 0))), 2),
            frameon=False,
            fontsize="small",
            handlelength=1.2,
            columnspacing=1,
            borderaxespad=0,
        )


def whole_ticks(axis: "Axis") -> None:
    """Put an axis's ticks at whole numbers only."""
    locator = matplotlib("ticker").MaxNLocator
    axis.set_major_locator(locator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))


def state_ticks(axis: "Axis", model: HMM) -> None:
    """Mark the states along an axis, by name if they have names and there is room."""
    if model.state_names is None or model.n_states > MOST_TICKS:
        whole_ticks(axis)
    else:
        axis.set_ticks(range(model.n_states), [literal(name) for name in model.state_names])


def literal(name: object) -> str:
    """Shorten a name from the data, and keep it from being read as mathematics."""
    text = " ".join(str(name).split())
    text = text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 3] + "..."
    return text.replace("$", r"\$")
