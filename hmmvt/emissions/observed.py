"""The emission of a chain that is not hidden."""

from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np

from hmmvt.emissions.base import Arrays
from hmmvt.emissions.categorical import Categorical
from hmmvt.emissions.symbols import alphabet_of


class Observed(Categorical):
    """Each observation is the state itself, or missing. There is nothing to fit.

    Parameters
    ----------
    states : int or iterable
        The value that stands for each state in the data. A number K means 0 to K - 1.

    Examples
    --------
    >>> Observed(["well", "ill", "dead"]).n_states
    3
    """

    format_version = 3
    made_from_settings = True
    shows_states = True

    def __init__(self, states: int | Iterable[object]) -> None:
        symbols = list(states if isinstance(states, Iterable) else range(states))
        super().__init__(np.eye(len(symbols)), symbols)

    @property
    def settings(self) -> dict[str, object]:
        return {"states": self.symbols}

    def replace(self, **parameters: Any) -> Self:
        if not np.array_equal(parameters.pop("probs", self.probs), self.probs):
            raise ValueError("observed states cannot be misread; for that, use a Categorical")
        if "symbols" in parameters:  # as for any Categorical, where None numbers them
            parameters["states"] = parameters.pop("symbols") or self.n_states
        return type(self)(**{**self.settings, **parameters})

    def update(self, statistics: Arrays, held: Arrays) -> dict[str, np.ndarray]:
        return {"probs": self.probs}

    def take(self, states: Sequence[int] | np.ndarray) -> Any:
        if sorted(states) != list(range(self.n_states)):
            return Categorical(self.probs[states], self.symbols)
        return type(self)([self.symbols[state] for state in states])

    @classmethod
    def guess(cls, X: np.ndarray, n_states: int, symbols: Sequence[object] | None = None) -> Self:
        """Number the values in their order. Whole numbers from 0 or 1 may leave some states out."""
        if X.shape[1] != 1:
            raise ValueError(
                f"observed states are one column, but X has {X.shape[1]} besides any that by, "
                "times and covariates name; leave the others out"
            )
        found = list(symbols or alphabet_of(X[:, 0]))
        for candidates in found, range(n_states), range(1, n_states + 1):
            if len(candidates) == n_states and all(value in candidates for value in found):
                return cls(candidates)
        raise ValueError(
            f"the model has {n_states} states, but the observed states take {len(found)} values: "
            f"{found[:12]}. Leave the rows missing where the state is unknown"
        )
