"""Pictures that need no data: transitions, convergence, the choice of K, and Viterbi bias."""

from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np

from hmmvt.analysis.bias import BiasReport
from hmmvt.analysis.selection import Selection
from hmmvt.model import HMM, checked_model
from hmmvt.plot.style import (
    FAINT,
    INK,
    PALETTE,
    axes_for,
    literal,
    matplotlib,
    state_ticks,
    whole_ticks,
)
from hmmvt.training.result import FitResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes
_MOST_STATES_WRITTEN, _MOST_MARKERS, _MOST_BIASES = 8, 60, 20


def _check(name: str, value: object, kind: type, source: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be what {source} returns, not a {type(value).__name__}")


def transitions(model: HMM, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the transition matrix. Those that are ruled out are blank.

    Parameters
    ----------
    model : HMM
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    matrix, ax = checked_model(model).transmat, axes_for(ax, 5, 4)
    # The square root keeps rare transitions visible beside a strong diagonal.
    scale = matplotlib("colors").PowerNorm(0.5, 0, 1)
    image = ax.imshow(np.ma.masked_equal(matrix, 0), cmap="cividis", norm=scale, aspect="auto")
    if model.n_states <= _MOST_STATES_WRITTEN:
        for (i, j), value in np.ndenumerate(matrix):
            text = f"{value:.0e}" if 0 < value < 5e-4 else f"{round(value, 3):g}"
            text = "<1e-06" if 0 < value < 1e-6 else text
            colour = "white" if 0 < value < 0.3 else "black"
            size = "medium" if model.n_states <= 5 else "x-small"
            ax.text(j, i, text, color=colour, ha="center", va="center", size=size)
    else:
        ax.figure.colorbar(image, ax=ax, label="probability")
    ax.set(xlabel="to state", ylabel="from state")
    state_ticks(ax.xaxis, model)
    state_ticks(ax.yaxis, model)
    return ax


def convergence(result: FitResult, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the objective before each step of a fit. Call it again to add another fit.

    Parameters
    ----------
    result : FitResult
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    _check("result", result, FitResult, "fit")
    ax = axes_for(ax)
    ax.plot(
        result.history,
        color=PALETTE[len(ax.lines) % len(PALETTE)],
        marker="o" if result.n_iter <= _MOST_MARKERS else "",
        markersize=4,
        label=result.method + ("" if result.converged else " (not converged)"),
    )
    name = "log-likelihood" if result.method in ("em", "mle") else "best path's log-probability"
    ax.set(xlabel="training step", ylabel=name if ax.get_ylabel() in ("", name) else "objective")
    ax.ticklabel_format(axis="y", useOffset=False)
    whole_ticks(ax.xaxis)
    ax.legend(frameon=False)
    return ax


def selection(table: Selection, *, ax: "Axes | None" = None) -> "Axes":
    """Draw the criteria against the number of states, and mark the choice.

    With clusters, there is a curve of the chosen criterion for each number of them.

    Parameters
    ----------
    table : Selection
        From `hmmvt.analysis.select_states`. Degenerate fits are crossed out.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    _check("table", table, Selection, "select_states")
    ax, counts, held_out = axes_for(ax), table["n_states"], table.criterion == "held-out"
    curves = {"held_out": "held out"} if held_out else {"bic": "BIC", "aic": "AIC"}
    values = table[table.criterion.replace("-", "_")]
    if isinstance(next(iter(table.results)), tuple):
        for C, colour in zip(np.unique(table["n_clusters"]), cycle(PALETTE)):
            rows, label = table["n_clusters"] == C, f"{C} cluster{'s' * int(C > 1)}"
            ax.plot(counts[rows], values[rows], marker="o", color=colour, label=label)
    else:
        for (column, label), colour, marker in zip(curves.items(), PALETTE, "os", strict=False):
            ax.plot(counts, table[column], marker=marker, color=colour, label=label)
    for column, marker, label in ("best", "o", "chosen"), ("degenerate", "x", "degenerate"):
        if (rows := table[column]).any():
            points = counts[rows], values[rows]
            ax.plot(*points, marker, color=INK, markersize=13, fillstyle="none", label=label)
    name = "log-likelihood (higher is better)" if held_out else "criterion (lower is better)"
    ax.set(xlabel="number of states", ylabel=name)
    whole_ticks(ax.xaxis)
    ax.legend(frameon=False)
    return ax


def bias(report: BiasReport, *, ax: "Axes | None" = None) -> "Axes":
    """Draw how far Viterbi training moves each parameter, in that parameter's own units.

    Of more than 20 entries, those that move most are drawn. Whiskers are two Monte Carlo errors.

    Parameters
    ----------
    report : BiasReport
        From `hmmvt.analysis.viterbi_bias`.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    _check("report", report, BiasReport, "viterbi_bias")
    titles = {"one_step": "after one step", "iterated": "in the end"}
    columns = [name for name in titles if name in report.parameters.columns]
    rows = list(report.parameters)
    sizes = np.nan_to_num([max(abs(row[name]) for name in columns) for row in rows])
    shown = [rows[index] for index in np.sort(np.argsort(-sizes, kind="stable")[:_MOST_BIASES])]
    ax, height = axes_for(ax, 7, 1.5 + 0.25 * len(shown)), 0.8 / max(len(columns), 1)
    for index, name in enumerate(columns):
        errors = [2 * (row.get(f"{name}_se") or np.nan) for row in shown]
        ax.barh(
            np.arange(len(shown)) - 0.4 + (index + 0.5) * height,
            [row[name] for row in shown],
            height,
            xerr=None if np.isnan(errors).all() else errors,
            color=PALETTE[index],
            error_kw={"ecolor": INK, "linewidth": 1},
            label=titles[name],
        )
    ax.axvline(0, color=FAINT, zorder=0)
    ax.set_yticks(range(len(shown)), list(map(_entry_label, shown)), size="small")
    left_out = f" (the {len(shown)} largest of {len(rows)})" * (len(shown) < len(rows))
    ax.set(xlabel=f"move from the true value{left_out}", ylim=(max(len(shown), 1) - 0.5, -0.5))
    if columns:
        ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderaxespad=0)
    return ax


def _entry_label(row: dict[str, object]) -> str:
    state = "" if row["state"] is None else f", state {literal(row['state'])}"
    return f"{literal(row['parameter'])}{state} ({row['value']:.3g})"
