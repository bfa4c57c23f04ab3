"""What a trainer holds between two passes: all of a model's parameters in one vector."""

import numpy as np

from hmmvt.emissions.base import Emission
from hmmvt.model import HMM
from hmmvt.parameters.domains import frozen
from hmmvt.parameters.layout import Layout, layout_for
from hmmvt.parameters.parametric import cached
from hmmvt.passes.model import Model
from hmmvt.transitions.base import Transitions
from hmmvt.transitions.initial import InitialLaw


def layout_of(model: Model) -> Layout:
    """Lay out the emission's parameters, then the chain's, then the initial law's."""
    emission, shared = model.emission, model.emission.shared
    fields = [
        (
            name,
            getattr(part, name).shape,
            domain,
            part is emission,
            part is emission and name not in shared,
        )
        for part in (emission, model.transitions, model.initial)
        for name, domain in part.domains.items()
    ]
    return layout_for(tuple(fields))


class Parameters(Model):
    """A valid, read-only `vector` in a `layout`, for a model with the structure of another.

    Nothing is checked, and each part is built only if it is read, since most never are.
    """

    def __init__(
        self, layout: Layout, vector: np.ndarray, structure: HMM, latest_emission: Emission
    ) -> None:
        self.layout, self.vector, self._structure = layout, vector, structure
        # A copy of the latest emission inherits what that has cached about its settings.
        self._latest_emission = latest_emission
        self.n_states, self.stationary = structure.n_states, structure.stationary
        self.schema, self.conditional = structure.schema, structure.conditional

    @classmethod
    def of(cls, model: "HMM | Parameters") -> "Parameters":
        """Flatten a model."""
        if isinstance(model, Parameters):
            return model
        layout, values = layout_of(model), model.parameters
        flat = cls(layout, frozen(layout.flat(values)), model, model.emission)
        flat.emission, flat.transitions = model.emission, model.transitions
        flat.initial, flat.model, flat.named = model.initial, model, values
        return flat

    def at(self, vector: np.ndarray) -> "Parameters":
        """Give the same structure another valid `vector`, which becomes read-only."""
        vector.setflags(write=False)
        return Parameters(self.layout, vector, self._structure, self._latest_emission)

    @cached
    def named(self) -> dict[str, np.ndarray]:
        """Views of the vector, by parameter."""
        return self.layout.named(self.vector)

    @cached
    def variable_entries(self) -> np.ndarray:
        """The vector's indices, less the forbidden transitions, of which there may be many."""
        return ((self.vector > 0) | self.layout.beside_transitions).nonzero()[0]

    @cached
    def emission(self) -> Emission:  # type: ignore[override]
        self._latest_emission = self._latest_emission.with_values(self.named)
        return self._latest_emission

    @cached
    def transitions(self) -> Transitions:  # type: ignore[override]
        return self._structure.transitions.with_values(self.named)

    @cached
    def initial(self) -> InitialLaw:  # type: ignore[override]
        return self._structure.initial.with_values(self.named)

    @cached
    def model(self) -> HMM:
        """The same values as users hold them."""
        return self._structure.with_parts(self.initial, self.transitions, self.emission)
