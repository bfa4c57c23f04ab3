"""The base of the corrections that take their accuracy from the fit that uses them."""

from typing import ClassVar, Self

from hmmvt.corrections.base import Correction, Setting
from hmmvt.corrections.mixture.cells import NotExact


class Adapting(Correction):
    """Within a fit, a copy holds the `_setting`. Some kinds refuse gaps and known states."""

    _name: ClassVar[str]  # in a refusal
    _needs_complete_data: ClassVar[bool] = False
    _setting: Setting | None = None

    def adapted(self, setting: Setting) -> Self:
        if self._needs_complete_data and not setting.complete:
            what = "gaps" if setting.missing is not None else "known states"
            reason = f"the data have {what}, which change how steps are decoded"
            raise NotExact(reason, self._name)
        adapted = object.__new__(type(self))  # `copy.copy` would add 4% to a small mixture's limit
        vars(adapted).update(vars(self), _setting=setting)
        return adapted
