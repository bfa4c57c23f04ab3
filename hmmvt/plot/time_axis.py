"""The horizontal axis of a picture along time: steps, times or dates."""

from typing import TYPE_CHECKING

import numpy as np

from hmmvt.data.sequences import Sequences
from hmmvt.data.times import as_times, elapsed
from hmmvt.plot.style import INK, literal, matplotlib, whole_ticks, width_in_inches

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_MOST_SEQUENCES_MARKED, _MOST_SEQUENCES_NAMED = 100, 12


class TimeAxis:
    """Where each step lies. Dates or times can place the steps only if they never run backwards.

    Sequences that overlap in time therefore lie end to end, and their dates label the ticks.
    """

    def __init__(self, data: Sequences) -> None:
        self._data, self._days = data, None
        dates = None if data.context.dates is None else data.in_step_order(data.context.dates.local)
        if data.predictors is not None and data.timed:
            times = as_times(data.predictors.arrays["times"][0 : data.n_steps])[:, 0]
            if times.dtype.kind != "M":
                dates, times = None, elapsed(np.zeros_like(times), times)
                if times[-1] > times[0] and (np.diff(times) >= 0).all():
                    self._days = times
            elif dates is None:
                dates = times
        self._dates = dates
        if dates is not None and dates[-1] > dates[0]:
            days = matplotlib("dates").date2num(dates)
            # The clock goes back by an hour each autumn.
            if (np.maximum.accumulate(days) - days <= 1.001 / 24).all():
                self._days = np.maximum.accumulate(days)

    def places(self) -> np.ndarray:
        """Give each step's place, (n,)."""
        return np.arange(float(self._data.n_steps)) if self._days is None else self._days

    def borders(self, steps: np.ndarray) -> np.ndarray:
        """Give the places half way between each of `steps`, from 0 to n, and the step before."""
        if self._days is None:
            return steps - 0.5
        days = np.pad(self._days, 1, "reflect", reflect_type="odd")
        return (days[steps] + days[steps + 1]) / 2

    def draw(self, ax: "Axes") -> None:
        """Set the axis's range and ticks, and part the sequences."""
        dated, ids = self._data.context.dates, self._data.context.ids
        bounds, across = self.borders(self._data.offsets), ax.get_xaxis_transform()
        if 2 < len(bounds) <= _MOST_SEQUENCES_MARKED + 1:
            ax.vlines(bounds[1:-1], 0, 1, INK, ":", linewidth=1, transform=across)
        if ids is not None and len(ids) <= _MOST_SEQUENCES_NAMED:
            box = {"color": "white", "alpha": 0.7, "pad": 1}
            for left, name in zip(bounds, ids, strict=False):
                place = (left, 1), (3, -3), across, "offset points"
                ax.annotate(literal(name), *place, va="top", size=8, bbox=box)
        label = "date" if dated is None or dated.name in (None, "") else literal(dated.name)
        ax.set(xlim=bounds[[0, -1]], xlabel="step" if self._dates is None else label)
        inches = width_in_inches(ax)
        if self._days is not None and self._dates is None:
            ax.set_xlabel("time")
        elif self._days is not None:
            ax.xaxis_date()
            calendar = matplotlib("dates")
            locator = calendar.AutoDateLocator(minticks=3, maxticks=max(int(1.4 * inches), 7))
            ax.xaxis.set_major_locator(locator)
            ax.xaxis.set_major_formatter(calendar.ConciseDateFormatter(locator))
        elif self._dates is not None:
            _dates_at_steps(ax.xaxis, self._dates, max(int(inches / 1.2), 2))
        else:
            whole_ticks(ax.xaxis)


def _dates_at_steps(axis: "Axis", dates: np.ndarray, most: int) -> None:
    def text(place: float, _: object) -> str:
        inside = 0 <= (step := round(place)) < len(dates)
        return np.datetime_as_string(dates[step], "auto").replace("T", "\n") if inside else ""

    axis.set_major_locator(matplotlib("ticker").MaxNLocator(most, integer=True, min_n_ticks=1))
    axis.set_major_formatter(text)
