"""Conjugate priors given by their own parameters, where `Prior` takes imagined observations."""

from dataclasses import dataclass

import numpy as np

from hmmvt.emissions.base import Arrays, Emission
from hmmvt.emissions.categorical import Frequencies
from hmmvt.emissions.gaussian import Gaussian
from hmmvt.emissions.gaussian_mixture import GaussianMixture
from hmmvt.emissions.poisson import Poisson
from hmmvt.estimation.priors import Augmented, BoundPrior, EmissionPrior
from hmmvt.model import HMM
from hmmvt.parameters.parametric import cached
from hmmvt.passes.job import Statistics
from hmmvt.passes.model import Model


def _weighted_logs(counts: np.ndarray, values: np.ndarray) -> float:
    return float((counts * np.log(np.where(values > 0, values, 1.0))).sum())


@dataclass(frozen=True, eq=False)
class Dirichlet(EmissionPrior[Frequencies]):
    """A prior on the "probs" of a categorical or multinomial family.

    `counts` (K, d) are its parameters minus 1. Negative ones can drive a probability to zero.
    """

    counts: np.ndarray

    def augmented(self, emission: Frequencies, sums: Arrays) -> Augmented:
        weight = np.maximum(self.counts, 0).sum(axis=1)
        return {"counts": np.maximum(sums["counts"] + self.counts, 0)}, weight

    def log_density(self, emission: Frequencies) -> float:
        return _weighted_logs(self.counts, emission.probs)


@dataclass(frozen=True, eq=False)
class GammaRates(EmissionPrior[Poisson]):
    """A prior on Poisson rates: `total` (K, d) events in `count` (K, d) imagined steps.

    With `shared`, each state gets only its share of those, in proportion to its data. That step
    maximises no posterior, but it is hmmlearn's.
    """

    total: np.ndarray
    count: np.ndarray
    shared: bool = False

    def augmented(self, emission: Poisson, sums: Arrays) -> Augmented:
        share = sums["count"] / sums["count"].sum(axis=0) if self.shared else 1.0
        total, count = share * self.total, share * self.count
        return {"count": sums["count"] + count, "total": sums["total"] + total}, count.max(axis=1)

    def log_density(self, emission: Poisson) -> float:
        return _weighted_logs(self.total, emission.rates) - (self.count * emission.rates).sum()


@dataclass(frozen=True, eq=False)
class NormalInverseWishart(EmissionPrior[Gaussian | GaussianMixture]):
    """A prior on the C Gaussians of a `Gaussian` or `GaussianMixture` family.

    With independent features it is a normal-inverse-gamma prior on each.

    Attributes
    ----------
    centre : ndarray of shape (C, d)
        Where the means are drawn to.
    strength : ndarray of shape (C, d), or (C, 1) with correlated features
        How many observations that is worth.
    scatter : ndarray of shape (C, d), or (C, d, d) with correlated features
        Added to the sums of squares. Tied covariances have a row for each matrix.
    degrees : ndarray of shape (C, d), or (C, 1) with correlated features
        Added to the count that divides those sums, with rows like `scatter`.
    mixing : ndarray of shape (K, M), optional
        For a mixture in each state, the imagined count of each component.
    lagging : bool
        Measure the data's scatter about the means from before the step. That does not maximise,
        but has the same fixed points, and it is what hmmlearn does for mixtures.
    """

    centre: np.ndarray
    strength: np.ndarray
    scatter: np.ndarray
    degrees: np.ndarray
    mixing: np.ndarray | None = None
    lagging: bool = False

    @cached
    def _only_scatter(self) -> bool:
        """Whether this is like hmmlearn's default for one Gaussian a state."""
        plain = self.mixing is None and len(self.scatter) == len(self.centre) and not self.lagging
        return plain and not (self.strength.any() or self.degrees.any())

    def constant_sums(self) -> Arrays | None:
        return {"second": self.scatter} if self._only_scatter else None

    def _squares(self, weights: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        weighted = weights * gaps
        return weighted * gaps if self.scatter.ndim == 2 else weighted[..., None] * gaps[:, None]

    def _shared_out(self, count: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give `scatter` and `degrees` a row for each Gaussian; tied ones go by `count`."""
        size = len(count) // len(self.scatter)
        if size == 1:
            return self.scatter, self.degrees
        groups = count.reshape(-1, size) + 1e-300
        shares = (groups / groups.sum(axis=1, keepdims=True)).reshape(-1, 1)
        scatter, degrees = self.scatter.repeat(size, axis=0), self.degrees.repeat(size, axis=0)
        return scatter * shares[..., None], degrees * shares

    def augmented(self, emission: Gaussian | GaussianMixture, sums: Arrays) -> Augmented:
        if self._only_scatter:
            return {**sums, "second": sums["second"] + self.scatter}, 0.0
        gaps = self.centre - emission.means.reshape(self.centre.shape)
        count, first = sums["count"] + self.strength, sums["first"] + self.strength * gaps
        scatter, degrees = self._shared_out(sums["count"])
        second = sums["second"] + scatter + self._squares(self.strength, gaps)
        if self.lagging:
            shift = np.divide(first, count, np.zeros_like(first), where=count > 0)
            rest = np.divide(sums["first"], sums["count"], shift * 0, where=sums["count"] > 0)
            second += self._squares(sums["count"], rest)
            second -= self._squares(sums["count"], rest - shift)
        # Negative degrees must not make a variance negative where there are hardly any data.
        degrees = np.where(sums["count"] + degrees > 0, degrees, 0.0)
        result = {"count": count, "first": first, "second": second}
        result["extra_degrees"] = degrees - self.strength
        if self.mixing is not None:
            result["mixing"] = np.maximum(sums["mixing"] + self.mixing.ravel(), 0)
        return result, self.strength.reshape(emission.n_states, -1).max(axis=1)

    def log_density(self, emission: Gaussian | GaussianMixture) -> float:
        gaussians = emission.components if isinstance(emission, GaussianMixture) else emission
        scatter, degrees = self._shared_out(np.ones((len(self.centre), 1)))
        scatter = scatter + self._squares(self.strength, self.centre - gaussians.means)
        if scatter.ndim == 2:
            loss = (scatter / gaussians.variances + degrees * np.log(gaussians.variances)).sum()
        else:
            loss = np.einsum("kii->", np.linalg.solve(gaussians.covariances, scatter))
            loss += degrees[:, 0] @ np.linalg.slogdet(gaussians.covariances)[1]
        if self.mixing is not None:
            loss -= 2 * _weighted_logs(self.mixing, emission.parameters["mixing"])
        return float(-loss / 2)


class SignedPrior(BoundPrior):
    """A prior on a Markov chain whose imagined counts may be negative, and so give zeros.

    Unless `in_objective`, it shapes the steps but is left out of the objective that they report.
    """

    ascends = False

    def __init__(
        self,
        model: HMM,
        first: np.ndarray,
        moves: np.ndarray,
        emission: EmissionPrior[Emission] | None,
        in_objective: bool,
    ) -> None:
        self.first, self.moves = first * (model.startprob > 0), moves * (model.transmat > 0)
        self._on_chain = bool(self.first.any() or self.moves.any())
        self.transitions = {"moves": self.moves}
        self.emission, self.in_objective = emission, in_objective

    def augmented(self, model: Model, statistics: Statistics) -> Statistics:
        if not self._on_chain:
            return self._with_emission(model, statistics)
        result = super().augmented(model, statistics)
        result.first = np.maximum(result.first, 0) * (model.startprob > 0)
        moves = np.maximum(result.transitions["moves"], 0) * (model.transmat > 0)
        result.transitions = {"moves": moves}
        return result

    def log_density(self, model: Model) -> float:
        if not self.in_objective:
            return 0.0
        total = 0.0 if self.emission is None else self.emission.log_density(model.emission)
        total += _weighted_logs(self.first, model.startprob)
        return total + _weighted_logs(self.moves, model.transmat)
