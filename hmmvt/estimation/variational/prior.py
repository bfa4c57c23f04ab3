"""A `Prior` as a proper law, for the models that variational Bayes covers."""

from typing import Any

import numpy as np

from hmmvt import emissions
from hmmvt.emissions.base import Emission
from hmmvt.emissions.product import leaves
from hmmvt.errors import ArgumentError
from hmmvt.estimation.held import Fixed, held_entries
from hmmvt.estimation.priors import BoundPrior, Prior, PseudoData, pseudo_data
from hmmvt.estimation.variational.base import Law
from hmmvt.estimation.variational.normal import NormalGamma, NormalWishart
from hmmvt.estimation.variational.posterior import Posterior
from hmmvt.estimation.variational.rates import Counts, Waits
from hmmvt.estimation.variational.shares import Dirichlet, Shares, Successes
from hmmvt.model import HMM
from hmmvt.transitions import Markov, Mixture

_LAWS: dict[type, type[Law[Any]]] = {
    emissions.Gaussian: NormalGamma,
    emissions.Poisson: Counts,
    emissions.Categorical: Shares,
    emissions.Bernoulli: Successes,
    emissions.Binomial: Successes,
    emissions.Multinomial: Shares,
    emissions.Exponential: Waits,
}


def _refusal(need: str) -> ArgumentError:
    return ArgumentError("method", f"'vb' needs {need}. Use method='em', which takes any model")


def _law_for(family: Emission) -> type[Law[Any]]:
    if type(family) not in _LAWS:
        names = ", ".join(kind.__name__ for kind in _LAWS)
        raise _refusal(
            f"a conjugate family ({names}, or a product of those), not {type(family).__name__}"
        )
    return NormalWishart if getattr(family, "correlated", False) else _LAWS[type(family)]


def check_conjugate(model: HMM) -> None:
    """Refuse a model whose parameters have no conjugate prior."""
    for _, family, _ in leaves(model.emission):
        _law_for(family)
    if model.emission.has_ties:
        raise _refusal("states with emissions of their own, not Tied ones")
    if model.initial.n_clusters > 1 or model.initial.n_covariates:
        raise _refusal("a model without clusters or start covariates")
    if type(chain := model.transitions) not in (Markov, Mixture):
        raise _refusal(f"a Markov chain or a mixture, not a {type(chain).__name__} chain")


def _is_free(names: list[str], held: dict[str, np.ndarray]) -> bool:
    marks = np.concatenate([held[name] for name in names], axis=None)
    if marks.any() and not marks.all():
        raise ArgumentError(
            "fixed", f"must hold all of {' and '.join(names)} or none, for method='vb'"
        )
    return not marks.any()


class ProperPrior(BoundPrior):
    """Its `law` is the prior of variational Bayes. Default starts take it as Baum-Welch's prior."""

    law: Posterior

    def __init__(
        self,
        prior: Prior | None,
        model: HMM,
        sample: np.ndarray,
        weights: np.ndarray,
        fixed: Fixed = (),
    ) -> None:
        super().__init__(Prior() if prior is None else prior, model, sample, weights)
        self.exchangeable = prior is None
        held, laws = held_entries(model, fixed), {}
        if self.strength.any() and not self.strength.all():
            raise ArgumentError(
                "prior", "must give every state an emission weight, or none, for method='vb'"
            )
        observations = None if prior is None else prior.observations
        if not isinstance(imagined := self.emission, PseudoData):
            imagined = pseudo_data(model, np.ones(model.n_states), observations, sample, weights)
        for prefix, family, columns in leaves(model.emission):
            if _is_free([prefix + name for name in family.domains], held):
                kind, steps = _law_for(family), imagined.X[:, columns]
                steps = np.where(np.isnan(steps).all(axis=0), family.filler, steps)
                # Without imagined steps, only a law on probabilities is proper.
                flat = prior is not None and self.emission is None and issubclass(kind, Shares)
                make = kind.prior if self.emission or flat else kind.weak_prior
                laws[prefix] = make(family, steps, imagined.weights * (not flat))

        rows = 1 if model.transitions.independent else None
        counts = {
            "transmat": self.moves[:rows] + self.first * model.stationary,
            "startprob": self.first,
        }
        allowed = {"transmat": model.transmat[:rows] > 0, "startprob": model.startprob > 0}
        chain = {}
        for name in (name for name in counts if name in held and _is_free([name], held)):
            base = allowed[name] / (
                allowed[name].sum(axis=-1, keepdims=True) if prior is None else 1
            )
            chain[name] = Dirichlet(base + counts[name])
        if model.stationary and not model.transitions.independent and chain:
            raise _refusal("a free start law, since a stationary start has no conjugate prior")
        self.law = Posterior(laws, chain)
