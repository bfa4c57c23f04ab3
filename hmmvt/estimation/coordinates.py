"""A model's free parameters as one unconstrained vector."""

from collections.abc import Mapping

import numpy as np

from hmmvt.model import HMM, domains_of


class Coordinates:
    """A chart around `model`. Held entries, zeros, and entries that others determine are left out.

    Attributes
    ----------
    origin : ndarray of shape (n_free,)
        The coordinates of `model` itself.
    free : dict of ndarray
        For each parameter, the entries that stand for coordinates, in the vector's order. A
        mixture's "transmat" is its one row, (1, K).
    """

    def __init__(self, model: HMM, held: Mapping[str, np.ndarray]) -> None:
        self.model, self.domains = model, domains_of(model)
        self.values, self.held = model.parameters, dict(held)
        if model.chain == "iid":
            self.values["transmat"], self.held["transmat"] = (
                model.transmat[:1],
                held["transmat"][:1],
            )
        self.free, self.reals = {}, {}
        for name, value in self.values.items():
            self.free[name] = self.domains[name].free(value, self.held[name])
            self.reals[name] = self.domains[name].to_real(value, self.held[name])
        self.origin = self.gathered(self.reals)

    def gathered(self, arrays: Mapping[str, np.ndarray]) -> np.ndarray:
        """Pick, from an array for each parameter, the entries that stand for coordinates."""
        return np.concatenate([arrays[name][: len(free)][free] for name, free in self.free.items()])

    @property
    def logarithmic(self) -> np.ndarray:
        """Which coordinates (n_free,) are logarithms, and so have no units."""
        return self.gathered({n: self.domains[n].logarithmic(v) for n, v in self.values.items()})

    def units(self, counts: Mapping[str, np.ndarray | float] | None = None) -> np.ndarray:
        """Give each coordinate's standard error (n_free,), roughly, if the states were known.

        That is from one observation, or from `counts[name]`, which broadcasts over the parameter.
        """
        scales, units = self.model.emission.scales(), {}
        for name, value in self.values.items():
            scale = scales[name] if name in scales else np.sqrt(value)
            unit = self.domains[name].real_scale(scale, value)
            units[name] = np.where(unit > 0, unit, 1.0) / np.sqrt(counts[name] if counts else 1.0)
        return self.gathered(units)

    def differences(self, share: float) -> np.ndarray:
        """Give steps (n_free,) for finite differences: about `share` of each coordinate's unit."""
        units = self.units()
        steps = share * np.where(self.logarithmic, np.minimum(units, 1.0), units)
        # Far from zero, only some steps can be taken exactly.
        steps = np.maximum(steps, 4 * np.spacing(np.abs(self.origin)))
        return (self.origin + steps) - self.origin

    def reals_at(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        """Put the coordinates into copies of `reals`, for the parameters that have any."""
        reals, used = {}, 0
        for name, free in self.free.items():
            if count := int(free.sum()):
                reals[name] = self.reals[name].copy()
                reals[name][free] = vector[used : used + count]
                used += count
        return reals

    def floored(self, vector: np.ndarray, floors: Mapping[str, np.ndarray]) -> np.ndarray:
        """Move each coordinate that is beyond its parameter's floor back to it."""
        reals = {**self.reals, **self.reals_at(vector)}
        for name in floors.keys() & reals.keys():
            own = reals[name], self.values[name], self.held[name], floors[name]
            reals[name] = self.domains[name].real_floored(*own)
        return self.gathered(reals)

    def parameters_at(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        """Give the parameters that have free entries, shaped like the model's."""
        parameters = {
            name: self.domains[name].from_real(real, self.values[name], self.held[name])
            for name, real in self.reals_at(vector).items()
        }
        if "transmat" in parameters:
            parameters["transmat"] = np.broadcast_to(
                parameters["transmat"], self.model.transmat.shape
            )
        return parameters

    def model_at(self, vector: np.ndarray) -> HMM:
        """Build the model with these coordinates."""
        return self.model.replace(chain=self.model.chain, **self.parameters_at(vector))
