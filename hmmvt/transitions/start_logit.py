"""A first state, or a cluster, that depends on covariates through a multinomial logit."""

from collections.abc import Mapping
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.parameters.coefficients import Spread
from hmmvt.parameters.composite import Value
from hmmvt.parameters.domains import as_parameter
from hmmvt.parameters.parametric import Arrays, brief
from hmmvt.transitions.base import Transitions
from hmmvt.transitions.initial import Draw, FirstStates, Options
from hmmvt.transitions.logit import Logit, LogitMixture
from hmmvt.transitions.operators.base import Operator
from hmmvt.transitions.time_varying import NAME

_ROUNDING = 1e-9  # of the first states' weight


def _renamed(named: Mapping[str, Value]) -> dict[str, Value]:
    return {"start_coefs": named[NAME]}


def _state_of(logit: Logit) -> dict[str, object]:
    shared = {"n_covariates": logit.n_covariates, "domains": _renamed(logit.domains)}
    return {"logit": logit, **shared, **_renamed(logit.parameters)}


class StartLogit(Options):
    """Log-odds `coefs` (G, 1 + p) of the options that are `allowed`, against the first of them.

    A mixture's weights are the same model, so a `LogitMixture` does the work. The parameter
    "start_coefs" has the shape of that one's, (1, G, 1 + p).
    """

    format_version = 3
    start_coefs: np.ndarray
    logit: Logit

    def __init__(
        self, coefs: ArrayLike, allowed: ArrayLike, centre: ArrayLike | None = None
    ) -> None:
        array, self.allowed = as_parameter("start_coefs", coefs), np.array(allowed)
        if self.allowed.dtype != bool or self.allowed.ndim != 1:
            raise ValueError(f"allowed must be a list of booleans, not {allowed!r}")
        if array.ndim != 2 or len(array) != self.allowed.sum() or array[0].any():
            raise ValueError(
                f"start_coefs must have a row for each of {self.allowed.sum()} options, and the "
                "first must be 0, since the others are log-odds against it"
            )
        vars(self).update(_state_of(LogitMixture(array - array[:, None], centre)))

    @classmethod
    def from_plain(cls, shares: np.ndarray, n_covariates: int) -> Self:
        """Make the law with zero slopes that has these probabilities. Zeros stay zero."""
        logs = np.log(shares[shares > 0])
        return cls(np.pad((logs - logs[0])[:, None], ((0, 0), (0, n_covariates))), shares > 0)

    def _with(self, logit: Logit) -> Self:
        copy = object.__new__(type(self))
        vars(copy).update(_state_of(logit), allowed=self.allowed)
        return copy

    def with_values(self, values: Arrays) -> Self:
        return self._with(self.logit.with_values({NAME: values["start_coefs"]}))

    def replace(self, **parameters: object) -> Self:
        given = as_parameter("start_coefs", parameters["start_coefs"])
        if (shape := self.start_coefs.shape) not in (given.shape, (1, *given.shape)):
            raise ValueError(f"start_coefs must have shape {shape}, not {given.shape}")
        copy = type(self)(given.reshape(shape[1:]), self.allowed)
        return copy.for_terms(self.logit.coefficient_domain.spread)

    def for_terms(self, spread: Spread) -> Self:
        return self._with(self.logit.for_terms(spread))

    def take(self, states: np.ndarray) -> Self:
        places = (self.allowed.cumsum() - 1)[states][self.allowed[states]]
        copy = self._with(self.logit.take(places))
        copy.allowed = self.allowed[states]
        return copy

    def log_laws_at(self, covariates: np.ndarray) -> np.ndarray:
        logs = np.full((len(covariates), len(self.allowed)), -np.inf)
        logs[:, self.allowed] = self.logit.log_rows_at(covariates)[:, 0]
        return logs

    def shares(self) -> np.ndarray:
        shares = np.zeros(len(self.allowed))
        shares[self.allowed] = self.logit.transmat[0]
        return shares

    def statistics_at(self, covariates: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        return self.logit.statistics_at(covariates, weights[:, None, self.allowed])

    def _statistics(self, first: FirstStates) -> Arrays:
        """Take any weight that came without covariates, as a prior's does, for imagined."""
        weights = first.weights[None, self.allowed]
        sums = first.sums or self.logit.statistics(weights)
        imagined = weights - sums["moves"]
        return {**sums, "imagined": imagined * (imagined > _ROUNDING * weights.sum())}

    def update(self, first: FirstStates, held: Arrays) -> dict[str, np.ndarray]:
        return _renamed(self.logit.update(self._statistics(first), {NAME: held["start_coefs"]}))

    def gradient(self, first: FirstStates) -> dict[str, np.ndarray]:
        return _renamed(self.logit.gradient(self._statistics(first)))

    def curvatures(self, first: FirstStates) -> dict[str, np.ndarray]:
        return _renamed(self.logit.curvatures(self._statistics(first)))

    def log_probability(self, chain: Transitions, first: np.ndarray) -> float:
        return self.logit.log_probability(self._statistics(FirstStates(first)))

    def scales(self) -> dict[str, np.ndarray]:
        return _renamed(self.logit.scales())

    def operator(self, chain: Transitions) -> Operator:
        operator = chain.operator(1.0 * self.allowed)
        operator.initial = self
        return operator

    def sample_path(self, chain: Transitions, draw: Draw) -> np.ndarray:
        picks, states = self.sample(draw), np.arange(len(self.allowed))
        return draw.chosen((draw.path(chain, 1.0 * (states == k)) for k in states), picks)

    def members(self) -> dict[str, object]:
        arguments = self.start_coefs[0], self.allowed, self.logit.centre
        names = "coefs", "allowed", "centre"
        return {"start_logit": {n: a.tolist() for n, a in zip(names, arguments, strict=True)}}

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, StartLogit)
            and self.logit == other.logit
            and np.array_equal(self.allowed, other.allowed)
        )

    def __hash__(self) -> int:
        return hash(self.logit)

    def __repr__(self) -> str:
        return f"StartLogit(start_coefs={brief(self.start_coefs[0])})"
