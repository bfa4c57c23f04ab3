"""The horizontal axis of a picture along time: steps, times or dates."""

from typing import TYPE_CHECKING

import numpy as np

from hmmvt.plot.features import Steps
from hmmvt.plot.style import INK, literal, matplotlib, whole_ticks, width_in_inches

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_MOST_SEQUENCES_MARKED, _MOST_SEQUENCES_NAMED = 100, 12


class TimeAxis:
    """Where each step lies. Dates or times can place the steps only if they never run backwards.

    Sequences that overlap in time therefore lie end to end, and their dates label the ticks.
    """

    def __init__(self, steps: Steps) -> None:
        self._steps, self._days = steps, None
        dates = steps.dates
        if (times := steps.times) is not None and times[-1] > times[0]:
            self._days = times if (np.diff(times) >= 0).all() else None
        elif dates is not None and len(dates) > 1 and dates[-1] > dates[0]:
            days = matplotlib("dates").date2num(dates)
            # The clock goes back by an hour each autumn.
            if (np.maximum.accumulate(days) - days <= 1.001 / 24).all():
                self._days = np.maximum.accumulate(days)

    def places(self) -> np.ndarray:
        """Give each step's place, (n,)."""
        return np.arange(float(self._steps.n_steps)) if self._days is None else self._days

    def borders(self, steps: np.ndarray) -> np.ndarray:
        """Give the places half way between each of `steps`, from 0 to n, and the step before."""
        if self._days is None:
            return steps - 0.5
        days = np.pad(self._days, 1, "reflect", reflect_type="odd")
        return (days[steps] + days[steps + 1]) / 2

    def draw(self, ax: "Axes") -> None:
        """Set the axis's range and ticks, and part the sequences."""
        steps = self._steps
        bounds, across = self.borders(steps.offsets), ax.get_xaxis_transform()
        if 2 < len(bounds) <= _MOST_SEQUENCES_MARKED + 1:
            ax.vlines(bounds[1:-1], 0, 1, INK, ":", linewidth=1, transform=across)
        if steps.ids is not None and len(steps.ids) <= _MOST_SEQUENCES_NAMED:
            box = {"color": "white", "alpha": 0.7, "pad": 1}
            for left, name in zip(bounds, steps.ids, strict=False):
                place = (left, 1), (3, -3), across, "offset points"
                ax.annotate(literal(name), *place, va="top", size=8, bbox=box)
        label = "date" if steps.date_name in (None, "") else literal(steps.date_name)
        ax.set(xlim=bounds[[0, -1]], xlabel="step" if steps.dates is None else label)
        inches = width_in_inches(ax)
        if self._days is not None and steps.times is not None:
            ax.set_xlabel("time")
        elif self._days is not None:
            ax.xaxis_date()
            locator = matplotlib("dates").AutoDateLocator(
                minticks=3, maxticks=max(int(1.4 * inches), 7)
            )
            ax.xaxis.set_major_locator(locator)
            ax.xaxis.set_major_formatter(matplotlib("dates").ConciseDateFormatter(locator))
        elif steps.dates is not None:
            _dates_at_steps(ax.xaxis, steps.dates, max(int(inches / 1.2), 2))
        else:
            whole_ticks(ax.xaxis)


def _dates_at_steps(axis: "Axis", dates: np.ndarray, most: int) -> None:
    def text(place: float, _: object) -> str:
        inside = 0 <= (step := round(place)) < len(dates)
        return np.datetime_as_string(dates[step], "auto").replace("T", "\n") if inside else ""

    axis.set_major_locator(matplotlib("ticker").MaxNLocator(most, integer=True, min_n_ticks=1))
    axis.set_major_formatter(text)
