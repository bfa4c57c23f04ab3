"""What the corrections that integrate have in common."""

import copy
from typing import Self

from hmmvt.corrections.base import Correction, Setting
from hmmvt.corrections.mixture.cells import NotExact
from hmmvt.corrections.mixture.nodes import MOST_POINTS


def check_complete(setting: Setting, name: str) -> None:
    """Refuse, for the correction of this `name`, data with gaps or known states."""
    if setting.missing is not None or setting.labelled is not None:
        what = "gaps" if setting.missing is not None else "known states"
        raise NotExact(f"the data have {what}, which change how steps are decoded", name)


class Deterministic(Correction):
    """A correction that needs complete data, and takes its accuracy from the fit's setting."""

    _name: str
    _most_points = MOST_POINTS
    _setting: Setting | None = None

    def adapted(self, setting: Setting) -> Self:
        check_complete(setting, self._name)
        adapted = copy.copy(self)
        adapted._setting = setting
        return adapted
