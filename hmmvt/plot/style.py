"""Axes, colours and keys that every picture shares."""

from typing import Any

import numpy as np

from hmmvt.runtime.extras import require

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
PALETTE = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#000000"
INK, FAINT = "#333333", "#CCCCCC"
MOST_TICKS = 30
_MANY_STATES_MAP = "viridis"
_LONGEST_LABEL = 30


def matplotlib(module: str) -> Any:
    """Import one of Matplotlib's modules."""
    return require(f"matplotlib.{module}", "plot", "hmmvt.plot")


def axes_for(ax: Any, width: float = 6, height: float = 4) -> Any:
    """Give `ax`, or else the axes of a new figure."""
    if ax is not None:
        return ax
    return matplotlib("pyplot").subplots(figsize=(width, height), layout="constrained")[1]


def state_colours(n_states: int) -> np.ndarray:
    """Give each state's colour, (K, 4)."""
    if n_states <= len(PALETTE):
        return matplotlib("colors").to_rgba_array(PALETTE[:n_states])
    return matplotlib("cm").ScalarMappable(cmap=_MANY_STATES_MAP).to_rgba(np.arange(n_states))


def add_key(ax: Any, n_states: int) -> None:
    """Name the states' colours, and whatever else has a label, above the axes."""
    colours, handles = state_colours(n_states), ax.get_legend_handles_labels()[0]
    if n_states <= len(PALETTE):
        patch = matplotlib("patches").Patch
        handles = [patch(color=c, label=f"state {k}") for k, c in enumerate(colours)] + handles
    else:
        module = matplotlib("colors")
        scale = matplotlib("cm").ScalarMappable(
            module.Normalize(-0.5, n_states - 0.5), module.ListedColormap(colours)
        )
        bar = ax.inset_axes((1.01, 0, 0.015, 1))
        whole_ticks(ax.figure.colorbar(scale, cax=bar, label="state").ax.yaxis)
    if handles:
        inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
        ax.legend(
            handles=handles,
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=max(int(inches / 0.62), 2),
            frameon=False,
            fontsize="small",
            handlelength=1.2,
            columnspacing=1,
            borderaxespad=0,
        )


def whole_ticks(axis: Any) -> None:
    """Put an axis's ticks at whole numbers only."""
    locator = matplotlib("ticker").MaxNLocator
    axis.set_major_locator(locator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))


def literal(name: Any) -> str:
    """Shorten a name from the data, and keep it from being read as mathematics."""
    text = " ".join(str(name).split())
    text = text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 3] + "..."
    return text.replace("$", r"\$")
