"""Parameters that belong to several parts, each under a prefix of its own."""

from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from typing import Any, Generic, Self, TypeVar

import numpy as np

from hmmvt.parameters.parametric import Arrays, Parametric

Part = TypeVar("Part", bound=Parametric)
Value = TypeVar("Value")


@lru_cache(maxsize=4096)
def _under(prefix: str, names: tuple[str, ...]) -> list[tuple[str, str]]:
    return [(name.removeprefix(prefix), name) for name in names if name.startswith(prefix)]


def within(prefix: str, named: Mapping[str, Value]) -> dict[str, Value]:
    """Pick the items whose names have a prefix, and take it off."""
    return {short: named[name] for short, name in _under(prefix, tuple(named))}


def prefixed(prefixes: Iterable[str], parts: Iterable[Mapping[str, Value]]) -> dict[str, Value]:
    """Merge a mapping for each prefix. This undoes `within`."""
    pairs = zip(prefixes, parts, strict=True)
    return {prefix + name: value for prefix, named in pairs for name, value in named.items()}


class Composite(Parametric, Generic[Part]):
    """All the parameters of the `parts`, a dict by prefix."""

    def __init__(self, parts: Mapping[str, Part]) -> None:
        self.parts = dict(parts)
        self.domains = self.merged(part.domains for part in parts.values())
        vars(self).update(self.merged(part.parameters for part in parts.values()))

    def merged(self, by_part: Iterable[Mapping[str, Value]]) -> dict[str, Value]:
        """Merge a mapping for each part."""
        return prefixed(self.parts, by_part)

    def split(self, *mappings: Mapping[str, Any]) -> Iterator[tuple[Any, ...]]:
        """Give each part, followed by its share of each of the `mappings`."""
        for prefix, part in self.parts.items():
            yield part, *[within(prefix, named) for named in mappings]

    def with_parts(self, parts: Iterable[Part]) -> Self:
        """Make a copy with other parts, which have the same numbers of states."""
        copy = object.__new__(type(self))
        stale = self._derived.union(self.domains)
        vars(copy).update({name: v for name, v in vars(self).items() if name not in stale})
        Composite.__init__(copy, dict(zip(self.parts, parts, strict=True)))
        return copy

    def with_values(self, values: Arrays) -> Self:
        copy = super().with_values(values)
        vars(copy)["parts"] = {p: v.with_values(within(p, values)) for p, v in self.parts.items()}
        return copy

    def replace(self, **parameters: object) -> Self:
        if unknown := parameters.keys() - self.domains.keys():
            raise ValueError(f"{sorted(unknown)} are not among {list(self.domains)}")
        for name, value in parameters.items():
            shape, given = getattr(self, name).shape, np.asarray(value).shape
            if shape not in (given, (1, *given)):
                raise ValueError(f"{name} must have shape {shape}, not {given}")
        changes = (
            (part, {name: share[name] for name in share.keys() & part.domains.keys()})
            for part, share in self.split(parameters)
        )
        return self.with_parts(part.replace(**new) if new else part for part, new in changes)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self.parts == other.parts

    def __hash__(self) -> int:
        return hash(tuple(self.parts))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({list(self.parts.values())})"
