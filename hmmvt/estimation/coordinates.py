"""A model's free parameters as one unconstrained vector, and central differences along it."""

from collections.abc import Callable, Mapping

import numpy as np

from hmmvt.emissions.base import Emission
from hmmvt.emissions.nested import StandIn
from hmmvt.estimation.parameter_changes import scales_of
from hmmvt.estimation.parameters import Parameters
from hmmvt.model import HMM
from hmmvt.parameters.chart import Chart
from hmmvt.parameters.parametric import Arrays

Place = tuple[int | slice, ...]

_STEP = 1e-5  # of a coordinate's unit; truncation and rounding then each cost about 1e-10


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


class Differenced(StandIn):
    """Stands in for a model's emission in one pass, whose statistics are then its gradient.

    They are by the free coordinates at `vector`, and shaped like the parameters. A state's density
    depends on no other state's parameters, so one entry is varied in all the states at once.
    """

    def __init__(self, chart: Coordinates, vector: np.ndarray, emission: Emission) -> None:
        self.emission, self.chart = emission, chart
        self.reals = chart.reals_at(vector)
        self.steps = chart.reals_at(chart.differences(_STEP))
        self.pairs: list[tuple[str, Place, Emission, Emission, np.ndarray]] = []
        for name in emission.domains:
            free, shared = chart.free[name], name in emission.shared
            for entry in np.argwhere(free if shared else free.any(axis=0)):
                place = tuple(entry) if shared else (slice(None), *entry)
                self.pairs.append((name, place, *self._neighbours(name, place)))

    def _neighbours(self, name: str, place: Place) -> tuple[Emission, Emission, np.ndarray]:
        """Move the free entries at `place` up and down; also give the distance between the two."""
        chart, real = self.chart, self.reals[name]
        step = np.zeros(real.shape)
        step[place] = np.where(chart.free[name], self.steps[name], 0.0)[place]
        above, below = (
            self.emission.replace(
                **{name: chart.domains[name].from_real(r, chart.values[name], chart.held[name])}
            )
            for r in (real + step, real - step)
        )
        return above, below, np.where(step > 0, (real + step) - (real - step), np.inf)[place]

    def _zeros(self) -> dict[str, np.ndarray]:
        return {name: np.zeros(value.shape) for name, value in self.emission.parameters.items()}

    def statistics(self, X: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        """Differentiate the log-density of `X` (n, d), summed with `weights` (n, K)."""
        gradient = self._zeros()
        for name, place, above, below, width in self.pairs:
            with np.errstate(divide="ignore", invalid="ignore"):
                change = above.log_density(X) - below.log_density(X)
            by_state = np.einsum("nk,nk->k", weights, np.where(np.isfinite(change), change, 0.0))
            by_state = self.emission.pooled(by_state)
            gradient[name][place] = (by_state if width.ndim else by_state.sum()) / width
        return gradient

    def block_statistics(self, columns: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        return self.statistics(columns.T, weights.T)

    def of(self, function: Callable[[Emission], float]) -> dict[str, np.ndarray]:
        """Differentiate any function of the emission, one entry at a time."""
        gradient = self._zeros()
        for name in gradient:
            for place in map(tuple, np.argwhere(self.chart.free[name])):
                above, below, width = self._neighbours(name, place)
                gradient[name][place] = (function(above) - function(below)) / width
        return gradient
