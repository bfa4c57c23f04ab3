"""The base of emission families and of chains: named arrays that never change."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from hmmvt.parameters.domains import Domain, as_parameter, frozen

Arrays = Mapping[str, np.ndarray]
Value = TypeVar("Value")


class cached(cached_property[Value]):
    """A `cached_property` without Python 3.11's lock, which costs more than most values do."""

    def __get__(self, instance: Any, owner: type | None = None) -> Value:  # type: ignore[override]
        if instance is None:
            return self  # type: ignore[return-value]
        value = instance.__dict__[self.attrname] = self.func(instance)
        return value


def added(a: Arrays, b: Arrays) -> dict[str, np.ndarray]:
    """Add two sets of statistics."""
    return {name: value + b[name] for name, value in a.items()}


class Parametric:
    """Parameters by name, each checked against its domain and then read-only."""

    domains: Mapping[str, Domain]
    format_version: ClassVar[int] = 1  # the oldest version of the file format that knows the class

    made_from_settings: ClassVar[bool] = False  # whether those hold the parameters too
    # The library's own classes derive nothing from parameters in their constructors. So their
    # updates need no checks, and a copy needs only to drop the `_derived` values that it cached.
    built_in: ClassVar[bool] = False
    _derived: ClassVar[frozenset[str]] = frozenset()
    _lasting: ClassVar[frozenset[str]] = frozenset({"n_states", "of_state", "filler"})

    def __init__(self, **parameters: object) -> None:
        for name, value in parameters.items():
            array = self._shaped(name, as_parameter(name, value))
            self.__dict__[name] = frozen(self.domains[name].checked(name, array))

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.built_in = cls.__module__.startswith("hmmvt.")
        members = (item for base in cls.__mro__ for item in vars(base).items())
        names = {name for name, member in members if isinstance(member, cached_property)}
        cls._derived = frozenset(names - cls._lasting)

    def _shaped(self, name: str, array: np.ndarray) -> np.ndarray:
        """Give a parameter its full shape."""
        return np.atleast_1d(array)

    @property
    def parameters(self) -> dict[str, np.ndarray]:
        """The parameters, by name."""
        return {name: getattr(self, name) for name in self.domains}

    @property
    def settings(self) -> dict[str, Any]:
        """The constructor's arguments that are not parameters."""
        return {}

    @property
    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments that make this object again."""
        return self.settings if self.made_from_settings else {**self.parameters, **self.settings}

    def replace(self, **parameters: object) -> Self:
        """Make a copy with some parameters changed."""
        return type(self)(**{**self.settings, **self.parameters, **parameters})

    def with_values(self, values: Arrays) -> Self:
        """Make a copy from valid, read-only `values` for all the parameters, and maybe others."""
        if not self.built_in:
            return self.replace(**{name: values[name] for name in self.domains})
        copy, derived = object.__new__(type(self)), self._derived
        state, mine = copy.__dict__, self.__dict__
        for name in mine:
            if name not in derived:
                state[name] = mine[name]
        for name in self.domains:
            state[name] = values[name]
        return copy

    @property
    def trusted_update(self) -> bool:
        """Whether `update` is known to give every parameter, in its shape."""
        return self.built_in

    def __setattr__(self, name: str, value: object) -> None:
        if name in self.__dict__ and name in self.domains:
            kind = type(self).__name__
            raise AttributeError(f"a {kind} never changes: use .replace({name}=...)")
        super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, object]) -> None:
        stale = self._derived if self.built_in else ()  # another release may have cached them
        self.__dict__.update({name: value for name, value in state.items() if name not in stale})
        for value in self.parameters.values():
            frozen(value)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, type(self))
            and isinstance(self, type(other))
            and self.settings == other.settings
            and all(np.array_equal(v, other.parameters[n]) for n, v in self.parameters.items())
        )

    def __hash__(self) -> int:
        return hash((type(self), *(value.shape for value in self.parameters.values())))

    def __repr__(self) -> str:
        arguments = [
            f"{name}={brief(value) if name in self.domains else repr(value)}"
            for name, value in self.arguments.items()
        ]
        return f"{type(self).__name__}({', '.join(arguments)})"


def brief(array: np.ndarray) -> str:
    """Show an array on one line."""
    style: Any = {"float": "{:.6g}".format}
    return " ".join(np.array2string(array, separator=", ", threshold=64, formatter=style).split())


def checked_update(owner: Parametric, proposed: Arrays, held: Arrays) -> dict[str, np.ndarray]:
    """Give all that a user's `update` has `proposed` in its full shape, with NaN for no answer."""
    kind, result = type(owner).__name__, {}
    for name, current in owner.parameters.items():
        if name not in proposed and not held[name].all():
            raise ValueError(
                f"{kind}.update gave {list(proposed)}, but no {name!r}. Return it, or hold it "
                f"with fixed={name!r}"
            )
        value = np.asarray(proposed.get(name, current), np.float64)
        if value.size != current.size:
            raise ValueError(
                f"{kind}.update gave {name} the shape {value.shape}, but it has the shape "
                f"{current.shape}"
            )
        result[name] = np.where(np.isfinite(value), value, np.nan).reshape(current.shape)
    return result
