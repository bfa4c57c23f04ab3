"""scikit-learn's conventions for an estimator, without needing scikit-learn."""

import inspect
import sys
from collections.abc import Hashable
from typing import Any, Self


class NotFittedError(ValueError, AttributeError):
    """An estimator was used before it had all its parameters."""


def not_fitted(message: str) -> Exception:
    """Make the error; it is scikit-learn's own wherever a caller could be catching that."""
    return getattr(sys.modules.get("sklearn.exceptions"), "NotFittedError", NotFittedError)(message)


def feature_names(X: Any) -> list[Hashable] | None:
    """Give the labels of a data frame's columns, or a series' name. Positions are no names."""
    columns = X.column_names if hasattr(type(X), "column_names") else getattr(X, "columns", None)
    if columns is None:
        return None if getattr(X, "name", None) in (None, "") else [X.name]
    names = list(columns)
    return None if names == list(range(len(names))) else names


class Configurable:
    """An object that keeps its constructor's arguments, untouched, as attributes."""

    @classmethod
    def _defaults(cls) -> dict[str, object]:
        _, *arguments = inspect.signature(cls.__init__).parameters.values()
        named = [a for a in arguments if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)]
        return dict(sorted((argument.name, argument.default) for argument in named))

    def get_params(self, deep: bool = True) -> dict[str, object]:
        """Give the constructor's arguments, by name."""
        return {name: getattr(self, name) for name in self._defaults()}

    def set_params(self, **params: object) -> Self:
        """Change some of the constructor's arguments, and return the estimator."""
        known = self._defaults()
        if unknown := sorted(params.keys() - known.keys()):
            raise ValueError(f"{type(self).__name__} has no {unknown}; it takes {list(known)}")
        for name, value in params.items():
            setattr(self, name, value)
        return self

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags  # only scikit-learn calls this

        return Tags(None, TargetTags(required=False), input_tags=InputTags(allow_nan=True))

    def __repr__(self) -> str:
        shown = {name: repr(value) for name, value in self.get_params().items()}
        changed = [
            f"{n}={shown[n]}" for n, old in self._defaults().items() if shown[n] != repr(old)
        ]
        return f"{type(self).__name__}({', '.join(changed)})"
