"""What the variational estimators share: laws kept as attributes, and hmmlearn's steps."""

from abc import abstractmethod
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, cast

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.emissions.base import Emission
from hmmvt.emissions.gaussian import Gaussian
from hmmvt.estimation.parameters import Parameters
from hmmvt.estimation.priors import BoundPrior
from hmmvt.estimation.variational.base import Law
from hmmvt.estimation.variational.normal import NormalWishart
from hmmvt.estimation.variational.posterior import Posterior
from hmmvt.estimation.variational.shares import Dirichlet
from hmmvt.hmm.base import CHAIN_LETTERS, Estimator, width_of
from hmmvt.hmm.training import Training
from hmmvt.parameters.domains import POSITIVE, as_parameter
from hmmvt.parameters.parametric import Arrays
from hmmvt.training.loop import Run
from hmmvt.training.problem import Problem
from hmmvt.training.trainers.base import Iteration
from hmmvt.training.trainers.variational import Expectations, Variational

CHAIN_STEMS = {"s": ("startprob",), "t": ("transmat",)}


class _GivenLaw(BoundPrior):
    def __init__(self, law: Posterior) -> None:
        self.law = law


class _Steps(Variational):
    """From a given `posterior`, it trains the `params` alone, and adds `constant` to the bound."""

    def __init__(
        self, posterior: Posterior, params: str, constant: float, problem: Problem
    ) -> None:
        super().__init__(problem)
        self.posterior: Posterior = posterior
        self.params, self.constant = params, constant

    def step(self, parameters: Parameters) -> Iteration:
        iteration = super().step(parameters)
        iteration.objective += self.constant
        return iteration

    def _mean(self, posterior: Posterior, origin: Parameters) -> Parameters:
        return origin  # the estimator reads the posterior itself, which may have no mean

    def _updated(self, found: Expectations) -> Posterior:
        new, old, params = super()._updated(found), self.posterior, self.params
        for letter, (_, name) in CHAIN_LETTERS.items():
            new.chain[name] = (new if letter in params else old).chain[name]
        laws: Any = [whole.emission[""] for whole in (self.prior, new, old)]
        prior, law, before = laws
        if isinstance(prior, NormalWishart):
            if "m" not in params:
                law = prior.updated(
                    cast(Gaussian, found.family), found.statistics.emission, before.means
                )
                law = replace(law, weights=before.weights)
            if "c" not in params:
                law = replace(law, degrees=before.degrees, scatter=before.scatter)
        elif "e" not in params:
            law = before
        new.emission[""] = law
        return new


class VariationalEstimator(Estimator):
    """An estimator with attributes "<stem>_prior_" and "<stem>_posterior_" for each stem."""

    _stems: ClassVar[dict[str, tuple[str, ...]]]  # by the letter of `params`
    startprob_posterior_: np.ndarray
    transmat_posterior_: np.ndarray
    lower_bound_: float

    @abstractmethod
    def _default_priors(self, X: np.ndarray) -> dict[str, np.ndarray]:
        """Give the emission's priors by stem, in their full shapes."""

    @abstractmethod
    def _emission_law(self, suffix: str, priors: Arrays) -> Law[Any]:
        """Read the attributes that end in `suffix`, which are shaped like the `priors`."""

    @abstractmethod
    def _by_stem(self, law: Any, family: Any) -> dict[str, ArrayLike]:
        """Invert `_emission_law`."""

    @abstractmethod
    def _point(self, law: Any, family: Any) -> dict[str, np.ndarray]:
        """Give the parameters that the estimator scores and decodes with."""

    def _left_out(self, X: np.ndarray) -> float:
        """Give what hmmlearn's bound has above the true one."""
        return 0.0

    def _read(self, name: str, like: np.ndarray, positive: bool = True) -> np.ndarray:
        value = as_parameter(name, getattr(self, name))
        if value.shape != np.shape(like):
            raise ValueError(f"{name} must have shape {np.shape(like)}, not {value.shape}")
        return POSITIVE.checked(name, np.atleast_1d(value)) if positive else value

    def _law(self, suffix: str, priors: Arrays) -> Posterior:
        names = "startprob", "transmat"
        chain = {name: Dirichlet(self._read(name + suffix, priors[name])) for name in names}
        return Posterior({"": self._emission_law(suffix, priors)}, chain)

    def _values(self, law: Posterior, family: Emission) -> dict[str, ArrayLike]:
        chain = {name: rows.counts for name, rows in law.chain.items()}
        return {**chain, **self._by_stem(law.emission[""], family)}

    def _unset(self, suffix: str) -> list[str]:
        return [
            stem
            for letter, stems in self._stems.items()
            for stem in stems
            if letter in self.init_params or stem + suffix not in vars(self)
        ]

    def _train(self, X: np.ndarray, training: Training, n_iter: int) -> Run:
        K, attributes = self.n_components, vars(self)
        priors = self._default_priors(X)
        for stem, shape in ("startprob", (K,)), ("transmat", (K, K)):
            priors[stem] = self._prior_array(f"{stem}_prior", shape, 1 / K)
        attributes.update({f"{stem}_prior_": priors[stem] for stem in self._unset("_prior_")})
        prior, rough = self._law("_prior_", priors), training.rough_model(self._guess, K, {})
        family = rough.emission
        if unset := self._unset("_posterior_"):
            n_sequences = len(training.sample.source.data.lengths)
            drawn = self._values(prior.near(training.start(rough, []), len(X), n_sequences), family)
            attributes.update({f"{stem}_posterior_": drawn[stem] for stem in unset})

        constant = self._left_out(X)
        steps = partial(_Steps, self._law("_posterior_", priors), self.params, constant)
        run = training.run(rough, [], _GivenLaw(prior), False, steps, n_iter, self.monitor_)
        assert isinstance(run.method, _Steps)
        posterior, history = run.method.posterior, run.history
        attributes |= {f"{n}_posterior_": v for n, v in self._values(posterior, family).items()}
        values = {name: law.shares() for name, law in posterior.chain.items()}
        values |= self._point(posterior.emission[""], family)
        self._store(
            {
                name: values[name]
                for letter, (attribute, name) in self.param_letters.items()
                if letter in self.params + self.init_params or attribute not in attributes
            }
        )
        self.n_features = width_of(family)
        self.lower_bound_ = history[-1] - constant if history else -np.inf
        return run

    @property
    def startprob_subnorm_(self) -> np.ndarray:
        """The exponentials of the first state's expected log-probabilities."""
        return Dirichlet(self.startprob_posterior_).weights()

    @property
    def transmat_subnorm_(self) -> np.ndarray:
        """The exponentials of the transitions' expected log-probabilities."""
        return Dirichlet(self.transmat_posterior_).weights()
