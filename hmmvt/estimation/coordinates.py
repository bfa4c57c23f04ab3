"""A model's free parameters as one unconstrained vector."""

from collections.abc import Mapping

import numpy as np

from hmmvt.estimation.parameter_changes import scales_of
from hmmvt.estimation.parameters import Parameters
from hmmvt.model import HMM
from hmmvt.parameters.chart import Chart
from hmmvt.parameters.parametric import Arrays


class Coordinates(Chart):
    """A chart around all the parameters of `model`."""

    def __init__(self, model: HMM | Parameters, held: Arrays) -> None:
        self.centre = Parameters.of(model)
        super().__init__(self.centre.layout.domains, self.centre.named, held)

    def units(self, counts: Mapping[str, np.ndarray | float] | None = None) -> np.ndarray:
        """Give each coordinate's standard error (n_free,), roughly, if the states were known.

        That is from one observation, or from `counts[name]`, which broadcasts over the parameter.
        """
        scales, units = scales_of(self.centre), {}
        for name in self.moving:
            unit = self.domains[name].real_scale(scales[name], self.values[name])
            count = np.maximum(counts[name], 1.0) if counts else 1.0
            units[name] = np.where(unit > 0, unit, 1.0) / np.sqrt(count)
        return self.gathered(units)

    def differences(self, share: float) -> np.ndarray:
        """Give steps (n_free,) for finite differences: about `share` of each coordinate's unit."""
        units = self.units()
        steps = share * np.where(self.logarithmic, np.minimum(units, 1.0), units)
        # Far from zero, only some steps can be taken exactly.
        steps = np.maximum(steps, 4 * np.spacing(np.abs(self.origin)))
        return (self.origin + steps) - self.origin

    def parameters_at(self, vector: np.ndarray) -> Parameters:
        """Give the parameters with these coordinates."""
        return self.centre.at(self.centre.layout.flat(self.values_at(vector)))
