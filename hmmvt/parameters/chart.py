"""Free parameters as one unconstrained vector."""

from collections.abc import Mapping

import numpy as np

from hmmvt.parameters.domains import Domain, frozen
from hmmvt.parameters.parametric import Arrays, cached


class Chart:
    """Coordinates around `values`. Held entries, zeros, and what others determine are left out.

    Attributes
    ----------
    origin : ndarray of shape (n_free,)
        The coordinates of `values` themselves.
    free : dict of ndarray
        For each parameter, the entries that stand for coordinates, in the vector's order.
    moving : dict of slice
        Where the parameters that have any coordinates lie in the vector.
    """

    def __init__(self, domains: Mapping[str, Domain], values: Arrays, held: Arrays) -> None:
        self.domains, self.values, self.held = domains, values, held
        self.free, self.reals, self.moving, used = {}, {}, {}, 0
        for name, value in values.items():
            self.free[name] = domains[name].free(value, held[name])
            self.reals[name] = domains[name].to_real(value, held[name])
            if count := int(np.count_nonzero(self.free[name])):
                self.moving[name], used = slice(used, used + count), used + count
        self.origin = self.gathered(self.reals)

    def gathered(self, arrays: Arrays) -> np.ndarray:
        """Pick, from an array for each moving parameter, the entries that are coordinates."""
        parts = [arrays[name][self.free[name]] for name in self.moving]
        return np.concatenate(parts) if parts else np.zeros(0)

    @cached
    def logarithmic(self) -> np.ndarray:
        """Which coordinates (n_free,) are logarithms, and so have no units."""
        marks = {name: self.domains[name].logarithmic(self.values[name]) for name in self.moving}
        return self.gathered(marks).astype(bool)

    def reals_at(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        """Put the coordinates into copies of `reals`, for the parameters that have any."""
        reals = {}
        for name, place in self.moving.items():
            reals[name] = self.reals[name].copy()
            reals[name][self.free[name]] = vector[place]
        return reals

    def floored(self, vector: np.ndarray, floors: Arrays) -> np.ndarray:
        """Move each coordinate that is beyond its parameter's floor back to it."""
        reals = self.reals_at(vector)
        for name in floors.keys() & reals.keys():
            arrays = reals[name], self.values[name], self.held[name], floors[name]
            reals[name] = self.domains[name].real_floored(*arrays)
        return self.gathered(reals)

    def values_at(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        """Give all the parameters at these coordinates."""
        values = dict(self.values)
        for name, real in self.reals_at(vector).items():
            values[name] = frozen(self.domains[name].from_real(real, values[name], self.held[name]))
        return values

    def real_gradient(self, gradient: Arrays, values: Arrays) -> dict[str, np.ndarray]:
        """Turn a `gradient` by the entries of `values` into one by those of `reals`."""
        return {
            name: self.domains[name].real_gradient(
                slopes.reshape(values[name].shape), values[name], self.held[name]
            )
            for name, slopes in gradient.items()
            if name in self.moving
        }
