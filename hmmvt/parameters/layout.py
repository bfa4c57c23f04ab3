"""A model's parameters end to end in one vector, which is their form between two passes."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from hmmvt.parameters.domains import Domain
from hmmvt.parameters.parametric import Arrays


class Field(NamedTuple):
    """One parameter. `emits` marks the emission's, and `by_state` those with a row a state."""

    name: str
    shape: tuple[int, ...]
    domain: Domain
    emits: bool = False
    by_state: bool = False


class Layout:
    """Where each parameter lies in the vector. Models of one structure share one layout."""

    def __init__(
        self, described: tuple[tuple[str, tuple[int, ...], Domain, bool, bool], ...]
    ) -> None:
        fields = tuple(Field(*each) for each in described)
        self.fields, self.size = fields, 0
        self.domains = {field.name: field.domain for field in fields}
        self.places: dict[str, slice] = {}
        for field in fields:
            start, self.size = self.size, self.size + math.prod(field.shape)
            self.places[field.name] = slice(start, self.size)
        self.coupled = [field for field in fields if field.domain.couples]
        self.sharing: list[Any] = [
            f for f in self.coupled if getattr(f.domain, "has_common", False)
        ]
        self.beside_transitions = np.ones(self.size, bool)
        for name, shape, domain, emits, _ in fields:
            if domain.sums_to_one and len(shape) > 1 and not emits:
                self.beside_transitions[self.places[name]] = False
        self._views = [(field.name, self.places[field.name], field.shape) for field in fields]

    def flat(self, arrays: Arrays) -> np.ndarray:
        """Put an array for each parameter into a new vector."""
        return np.concatenate([arrays[name].ravel() for name in self.domains])

    def named(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        """View `vector` as an array for each parameter."""
        return {name: vector[place].reshape(shape) for name, place, shape in self._views}


layout_for = lru_cache(maxsize=64)(Layout)
