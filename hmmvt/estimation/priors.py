"""Conjugate priors, as statistics that are added to the data's."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Generic

import numpy as np

from hmmvt.data.inputs import as_sequences
from hmmvt.data.schema import Schema
from hmmvt.emissions.base import Arrays, Emission, Family
from hmmvt.kernels.simd.lanes import as_block
from hmmvt.model import HMM
from hmmvt.parameters.domains import NON_NEGATIVE, as_parameter
from hmmvt.parameters.parametric import added
from hmmvt.passes.job import Statistics
from hmmvt.passes.model import Model

Augmented = tuple[dict[str, np.ndarray], np.ndarray | float]


class EmissionPrior(ABC, Generic[Family]):
    """A conjugate prior on a family's parameters."""

    @abstractmethod
    def augmented(self, emission: Family, sums: Arrays) -> Augmented:
        """Add the prior to the family's statistics; also give the weight (K,) that it adds."""

    @abstractmethod
    def log_density(self, emission: Family) -> float:
        """Compute the log prior, up to a constant."""

    def constant_sums(self) -> Arrays | None:
        """Give the statistics that it adds, if they are the same for any parameters."""
        return None


class PseudoData(EmissionPrior[Emission]):
    """Encoded steps `X` (m, d) with `weights` (m, K). Without gaps, the kernels can take them."""

    def __init__(self, X: np.ndarray, weights: np.ndarray) -> None:
        self.X, self.weights = X, weights
        self._block = None if np.isnan(X).any() else (as_block(X, X[:1].T), as_block(weights))

    def augmented(self, emission: Emission, sums: Arrays) -> Augmented:
        if self._block is None:
            imagined = emission.statistics(self.X, self.weights)
        else:
            imagined = emission.block_statistics(*self._block)
        return added(sums, imagined), self.weights.sum(axis=0)

    def log_density(self, emission: Emission) -> float:
        if self._block is None:
            weights, logs = self.weights, emission.log_density(self.X)
        else:
            weights, logs = self._block[1], np.empty(self._block[1].shape)
            emission.block_log_density(self._block[0], logs)
        return float((weights[weights > 0] * logs[weights > 0]).sum())


@dataclass(frozen=True, eq=False)
class Prior:
    """A conjugate prior, stated as imagined data. A fit with one finds the posterior mode.

    With ``method="vb"`` it finds the whole posterior instead.

    Parameters
    ----------
    transmat : float, or array_like or scipy.sparse matrix of shape (K, K)
        Imagined counts of each allowed transition: a Dirichlet prior's parameters minus 1. For a
        mixture they are counts of each component, (K,). Structural zeros get none.
    startprob : float or array_like of shape (K,)
        The same for first states.
    emission : float or array_like of shape (K,)
        How many imagined observations each state has.
    observations : array_like of shape (m, d), or a list of K such arrays, optional
        What those observations are like, for all states or for each. The default is the data
        themselves, which draws every state towards the overall fit and prevents collapse.

    Examples
    --------
    Every allowed transition stays possible, and each state has seen two typical observations:

    >>> prior = Prior(transmat=1.0, emission=2.0)
    """

    transmat: Any = 0.0
    startprob: Any = 0.0
    emission: Any = 0.0
    observations: Any = None


def _counts(name: str, value: object, shape: tuple[int, ...]) -> np.ndarray:
    value = value.toarray() if hasattr(value, "toarray") else value
    counts = NON_NEGATIVE.checked(name, np.atleast_1d(as_parameter(name, value)))
    try:
        return np.broadcast_to(counts, shape)
    except ValueError:
        raise ValueError(f"{name} must fit the shape {shape}, not {counts.shape}") from None


class BoundPrior:
    """A `Prior` checked against a model, whose zeros it respects.

    The encoded `sample` (m, d), with its `weights` (m,), stands in for `prior.observations`.
    """

    exchangeable = False  # whether it is known to treat all states alike
    ascends = True  # whether EM's steps can only raise the objective that holds this prior

    def __init__(self, prior: Prior, model: HMM, sample: np.ndarray, weights: np.ndarray) -> None:
        if not isinstance(prior, Prior):
            raise TypeError(f"prior must be a hmmvt.Prior, not {prior!r}")
        K = model.n_states
        self.moves = model.transitions.on_allowed(_counts("prior.transmat", prior.transmat, (K, K)))
        self.transitions = model.transitions.prior_statistics(self.moves)
        self.first = _counts("prior.startprob", prior.startprob, (K,)) * (model.startprob > 0)
        self.emission: EmissionPrior[Emission] | None = None
        self.strength: np.ndarray = np.zeros(K)
        if isinstance(prior.emission, EmissionPrior):
            self.emission = prior.emission
        elif (strength := _counts("prior.emission", prior.emission, (K,))).any():
            self.strength = strength = strength * ~model.transitions.is_exact
            self.emission = pseudo_data(model, strength, prior.observations, sample, weights)

    def augmented(self, model: Model, statistics: Statistics) -> Statistics:
        """Add the imagined data to `statistics`."""
        chain = added(statistics.transitions, self.transitions)
        result = replace(statistics, transitions=chain, first=statistics.first + self.first)
        return self._with_emission(model, result)

    def constant_sums(self) -> Arrays | None:
        """Give the emission's `constant_sums`, if the prior holds nothing else."""
        if self.moves.any() or self.first.any():
            return None
        return {} if self.emission is None else self.emission.constant_sums()

    def _with_emission(self, model: Model, statistics: Statistics) -> Statistics:
        if self.emission is None:
            return statistics
        sums, weight = self.emission.augmented(model.emission, statistics.emission)
        chain = statistics.transitions, statistics.first, statistics.visits
        return Statistics(sums, *chain, statistics.observed + weight, statistics.initial)

    def log_density(self, model: Model) -> float:
        """Compute the log prior, up to a constant."""
        total = 0.0 if self.emission is None else self.emission.log_density(model.emission)
        total += model.transitions.log_probability(self.transitions)
        return float(total + model.initial.log_probability(model.transitions, self.first))


def pseudo_data(
    model: HMM, strength: np.ndarray, observations: object, X: np.ndarray, weights: np.ndarray
) -> PseudoData:
    """Give each state `strength` (K,) of the `observations`, or else of the steps `X`."""
    emission, lengths = model.emission, np.array([len(X)])
    if observations is not None and emission.needs is not None:
        raise ValueError(
            "prior.observations have no regressors or lags, so leave them out: a regression's "
            "imagined steps are drawn from the data"
        )
    if observations is not None:
        given = as_sequences(observations, schema=Schema(model.columns, mixture=True))
        weights = np.ones(given.n_steps)
        X, lengths = emission.encode(given.values).astype(np.float64), given.lengths
        if X.shape[1] != emission.n_features or len(lengths) not in (1, len(strength)):
            raise ValueError(
                f"prior.observations must be one array of shape (m, {emission.n_features}) or "
                f"{len(strength)} of them, but is {len(lengths)} with {X.shape[1]} features"
            )
    owners = np.eye(len(strength)) if len(lengths) > 1 else np.ones((1, len(strength)))
    seen = ~np.isnan(X[:, : emission.n_features]).all(axis=1)
    shares = (np.repeat(owners, lengths, axis=0) * weights[:, None])[seen]
    # As with transitions, what the start rules out stays ruled out.
    with np.errstate(divide="ignore"):
        shares = shares * (emission.log_density(X[seen]) > -np.inf)
    totals = shares.sum(axis=0)
    return PseudoData(X[seen], shares * strength / np.where(totals > 0, totals, 1))
