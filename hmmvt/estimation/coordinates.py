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
        self.origin = np.concatenate([self.reals[name][free] for name, free in self.free.items()])

    def parameters_at(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        """Give the parameters that have free entries, shaped like the model's."""
        parameters, used = {}, 0
        for name, free in self.free.items():
            if count := int(free.sum()):
                real = self.reals[name].copy()
                real[free] = vector[used : used + count]
                used += count
                parameters[name] = self.domains[name].from_real(
                    real, self.values[name], self.held[name]
                )
        if "transmat" in parameters:
            parameters["transmat"] = np.broadcast_to(
                parameters["transmat"], self.model.transmat.shape
            )
        return parameters

    def model_at(self, vector: np.ndarray) -> HMM:
        """Build the model with these coordinates."""
        return self.model.replace(chain=self.model.chain, **self.parameters_at(vector))
