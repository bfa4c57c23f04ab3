"""What limits a step, and building the valid model that is nearest to a proposal."""

import copy
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hmmvt.estimation.held import Fixed, exact_state_rows, held_vector
from hmmvt.estimation.parameters import Parameters
from hmmvt.estimation.priors import BoundPrior
from hmmvt.kernels.updates.constraints import constrain
from hmmvt.kernels.updates.covariances import all_exceed
from hmmvt.model import HMM
from hmmvt.parameters.domains import COVARIANCE
from hmmvt.parameters.layout import Field, Layout
from hmmvt.parameters.parametric import Arrays, cached

_FAINT = 1e-20  # too small to change a row's sum, and large enough for a pass to need no logarithms


class Step(NamedTuple):
    """New parameters, and the states (K,) that had no data or that rest on a floor.

    `unfitted` names the parameters for which an `update` gave no value, though it had data.
    """

    parameters: Parameters
    empty: np.ndarray
    collapsed: np.ndarray
    unfitted: tuple[str, ...] = ()

    @classmethod
    def to(cls, parameters: Parameters) -> "Step":
        """Make a step that met no trouble."""
        nowhere = np.zeros(parameters.n_states, bool)
        return cls(parameters, nowhere, nowhere)

    @property
    def degenerate(self) -> bool:
        """Whether some state has collapsed or has no data."""
        return True in self.collapsed.tolist() or True in self.empty.tolist()

    def after(self, basis: "Step") -> "Step":
        """Add the troubles of the step that this one was made from."""
        return Step(self.parameters, self.empty, self.collapsed | basis.collapsed, basis.unfitted)


class Constraints:
    """The held entries, floors and prior of a fit, for models with the structure of `model`.

    Attributes
    ----------
    structure : Parameters
        That model, flattened.
    held : dict of ndarray
        For each parameter, which entries are held. They are views of `held_vector`.
    floors : dict of ndarray
        For the parameters that can collapse.
    bounds : ndarray of shape (2, m)
        The least and greatest values of the vector's entries, up to the last that has any.
    """

    least_values: np.ndarray | None = None

    def __init__(
        self,
        model: HMM | Parameters,
        fixed: Fixed | None = (),
        floors: Arrays | None = None,
        prior: BoundPrior | None = None,
        ceilings: dict[str, float] | None = None,
    ) -> None:
        self.structure = flat = Parameters.of(model)
        self.layout = layout = flat.layout
        self.prior, self.ceilings = prior, ceilings or {}
        self.held_vector, self.held = held_vector(flat, fixed)
        self.set_floors(floors or {})
        self._tied = model.emission if model.emission.has_ties else None
        self._exact_rows = exact_state_rows(flat)  # so they lack no data
        self._all_observed = np.array([1.0] * model.n_states)
        self._unread_flags = np.zeros((3, max(model.n_states, len(layout.fields))), bool)

    def set_floors(self, floors: Arrays) -> None:
        self.floors, layout = floors, self.layout
        self._table, bounds, self._matrices = _tables(layout, tuple(self.floors))
        self.bounds = bounds.copy()
        for field in layout.fields:
            if field.name in self.floors:
                _set_bounds(self.bounds, layout, field, self.floors[field.name])
        for name in self.ceilings:
            self.bounds[1, layout.places[name]] = self.ceilings[name]

    def with_floors_times(self, factor: float) -> "Constraints":
        """Make a copy with higher floors."""
        raised = copy.copy(self)
        raised.set_floors({name: factor * floor for name, floor in self.floors.items()})
        return raised

    def with_faint_transitions(self, structure: Parameters) -> "Constraints":
        """Make a copy under which no transition that `structure` allows can vanish."""
        faint = copy.copy(self)
        faint.least_values = np.where(
            self.layout.beside_transitions, -np.inf, np.minimum(structure.vector, _FAINT)
        )
        return faint

    @property
    def ascends(self) -> bool:
        """Whether an M-step under these constraints can only raise the objective."""
        return self.prior is None or self.prior.ascends

    @cached
    def wholly_held(self) -> frozenset[str]:
        """The parameters that have no free entry."""
        return frozenset(name for name, mask in self.held.items() if mask.all())

    def admit(self, current: Parameters, vector: np.ndarray, observed: np.ndarray) -> Step:
        """Step from `current` to the proposed `vector`, which is used up, less what is forbidden.

        States with no weight in `observed` (K,) keep their emissions, and NaN keeps an entry.
        """
        if self._tied is not None:  # from here on, a state is a row of the emission's parameters
            observed = self._tied.pooled(observed)
        flags, K = np.zeros(self._unread_flags.shape, bool), observed.size
        arrays = self._table, self.held_vector, self.bounds, observed, flags
        unfitted: tuple[str, ...] = ()
        # In a family that marginalises, a state with data may have none for one feature.
        if constrain(vector, current.vector, *arrays) and not current.emission.marginalises:
            marked = zip(self.layout.fields, flags[2], strict=False)
            unfitted = tuple(field.name for field, mark in marked if mark and field.emits)
        empty, collapsed = flags[0, :K], flags[1, :K]
        if self._exact_rows:
            empty[self._exact_rows] = False
        for field in self._matrices:
            if (raised := self._floor_matrices(field, vector)) is not None:
                collapsed |= raised & ~empty
        for field in self.layout.sharing:  # a state without data must follow the others
            values = vector[self.layout.places[field.name]].reshape(field.shape)
            np.copyto(values, values[observed.argmax()].copy(), where=field.domain.common)
        if self.least_values is not None:
            np.maximum(vector, self.least_values, out=vector)
        if self._tied is not None:
            empty, collapsed = empty[self._tied.of_state], collapsed[self._tied.of_state]
        return Step(current.at(vector), empty, collapsed, unfitted)

    def nearest(self, current: Parameters, vector: np.ndarray) -> Parameters:
        """Give only the parameters that `admit` builds, as if every state had data."""
        if not (self._matrices or self.layout.sharing) and self.least_values is None:
            limits = self._table, self.held_vector, self.bounds
            constrain(vector, current.vector, *limits, self._all_observed, self._unread_flags)
            return current.at(vector)
        return self.admit(current, vector, self._all_observed).parameters

    def _floor_matrices(self, field: Field, vector: np.ndarray) -> np.ndarray | None:
        """Raise covariance matrices in `vector` to their floor; mark the states that needed it."""
        proposed = vector[self.layout.places[field.name]].reshape(field.shape)
        floor, d = self.floors.get(field.name, 0.0), field.shape[-1]
        if getattr(floor, "ndim", 0) < 2 and all_exceed(
            proposed.reshape(-1, d, d), floor + np.zeros(d), COVARIANCE.CONDITION, np.empty((d, d))
        ):
            return None
        floored = COVARIANCE.floored(proposed, floor)
        raised = (floored != proposed) & ~self.held[field.name]
        np.copyto(proposed, floored, where=raised)
        by_state = raised.reshape(len(raised) if field.by_state else 1, -1).any(axis=1)
        return by_state & (field.name in self.floors)


def _set_bounds(
    bounds: np.ndarray, layout: Layout, field: Field, floor: np.ndarray | float
) -> None:
    if not field.domain.sums_to_one:
        values = bounds[:, layout.places[field.name]].reshape(2, *field.shape)
        values[0], values[1] = field.domain.bounds(floor)


@lru_cache(maxsize=64)
def _tables(layout: Layout, floored: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray, list[Field]]:
    """Give the fields as `constrain` reads them, their bounds with no floors, and the matrices."""
    rows, bounded = [], 0
    for field in layout.fields:
        place, width = layout.places[field.name], field.shape[-1] if field.domain.sums_to_one else 0
        per_state = math.prod(field.shape[1:]) if field.by_state else 0 if field.emits else -1
        rows.append((place.start, place.stop, per_state, width, field.name in floored))
        bounded = bounded if width else place.stop
    bounds = np.zeros((2, bounded))
    for field in layout.fields:
        _set_bounds(bounds, layout, field, 0.0)
    return np.array(rows), bounds, [f for f in layout.fields if f.domain is COVARIANCE]
