"""What the estimators share: a mutable front for an immutable `HMM`."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Hashable
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.data.sequences import Lengths
from hmmvt.emissions.base import Emission
from hmmvt.errors import ImpossibleDataError
from hmmvt.estimation.conjugate import SignedPrior
from hmmvt.estimation.priors import EmissionPrior
from hmmvt.hmm.conventions import Configurable, feature_names, not_fitted
from hmmvt.hmm.monitor import ConvergenceMonitor
from hmmvt.hmm.training import Training, uniform_chain
from hmmvt.inference import open_job
from hmmvt.model import HMM
from hmmvt.parameters.domains import as_parameter
from hmmvt.passes.job import Want
from hmmvt.runtime.arguments import RandomState, check_choice, whole_number
from hmmvt.training.loop import Run
from hmmvt.training.methods import TRAINERS, trainer_for
from hmmvt.training.reporting.notices import warn_after
from hmmvt.transitions.choosing import initial_law, transitions_for

CHAIN_LETTERS = {"s": ("startprob_", "startprob"), "t": ("transmat_", "transmat")}
_METHODS = [name for name, trainer in TRAINERS.items() if not trainer.bayesian]
_DECODERS = ("viterbi", "map")
# What subclasses of hmmlearn's estimators override, and these estimators never call.
_HMMLEARN_HOOKS = (
    "_init",
    "_check",
    "_compute_likelihood",
    "_compute_log_likelihood",
    "_generate_sample_from_state",
    "_initialize_sufficient_statistics",
    "_accumulate_sufficient_statistics",
    "_do_estep",
    "_do_mstep",
    "_decode_viterbi",
    "_decode_map",
    "_score",
    "_get_n_fit_scalars_per_param",
)


def _seed(random_state: Any) -> RandomState:
    """Let the module `numpy.random` stand for its global generator, as scikit-learn does."""
    if random_state is np.random:
        return np.random.default_rng(np.random.randint(2**31, size=4))  # noqa: NPY002
    return random_state


def width_of(emission: Emission) -> int:
    """Give hmmlearn's `n_features`, which for symbols is their number."""
    return getattr(emission, next(iter(emission.domains))).shape[-1]


class Estimator(Configurable, ABC):
    """An estimator with hmmlearn's interface. Its methods take `X` (n, d) and `lengths`."""

    # A letter of `params` -> the attribute, and the native name. The third is the main parameter.
    param_letters: ClassVar[dict[str, tuple[str, str]]]
    _settings: ClassVar[tuple[str, ...]] = ()  # the arguments that `_emission` depends on
    _cache: tuple[list[object], HMM] | None = None
    _ignored_hooks: ClassVar[tuple[str, ...]] = ()
    # In hmmlearn, fitting some classes turns a seed into a generator, so later samples differ.
    _fit_starts_draws: ClassVar[bool] = False
    _draws: np.random.Generator | None = None
    _names: list[Hashable] | None = None

    n_components: int
    n_features: Any
    algorithm: str
    random_state: RandomState
    n_iter: int
    tol: float
    verbose: bool
    params: str
    init_params: str
    implementation: str
    method: str
    startprob_: np.ndarray
    transmat_: np.ndarray

    def __init_subclass__(cls, **keywords: object) -> None:
        super().__init_subclass__(**keywords)
        cls._ignored_hooks = tuple(name for name in _HMMLEARN_HOOKS if hasattr(cls, name))

    def _configure(self, arguments: dict[str, object]) -> None:
        vars(self).update({name: value for name, value in arguments.items() if name != "self"})
        self.monitor_ = ConvergenceMonitor(self.tol, self.n_iter, self.verbose)

    def __setattr__(self, name: str, value: object) -> None:
        if name in ("tol", "n_iter", "verbose") and "monitor_" in vars(self):
            setattr(self.monitor_, name, value)
        elif name == "random_state":
            self._draws = None
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_cache"}

    def __sklearn_is_fitted__(self) -> bool:
        return all(attribute in vars(self) for attribute, _ in self.param_letters.values())

    @abstractmethod
    def _emission(self) -> Emission:
        """Build the family from the attributes."""

    @abstractmethod
    def _guess(self, X: np.ndarray, n_states: int) -> Emission:
        """Make a rough family for a sample of the data."""

    @abstractmethod
    def _n_emission_parameters(self, emission: Any) -> int:
        """Count the family's parameters as hmmlearn does."""

    def _emission_prior(self, emission: Any) -> EmissionPrior[Any] | None:
        """Translate the constructor's priors, if it has any."""
        return None

    def _needs_floors(self, prior: Any) -> bool:
        """Tell whether a state could collapse in spite of the prior."""
        return True

    def _first_values(self, X: np.ndarray, drawn: HMM | None) -> dict[str, np.ndarray]:
        """Give starting values by native name; `drawn` is None if the main one was given."""
        return uniform_chain(self.n_components) if drawn is None else drawn.parameters

    def _store(self, values: dict[str, np.ndarray]) -> None:
        for attribute, name in self.param_letters.values():
            if name in values:
                setattr(self, attribute, np.array(values[name]))

    def _prior_array(
        self, name: str, shape: tuple[int, ...], default: ArrayLike = 0.0
    ) -> np.ndarray:
        """Broadcast an argument to `shape`; failing that, match it with the leading axes."""
        given = getattr(self, name)
        value = as_parameter(name, np.atleast_1d(default if given is None else given))
        for candidate in value, value.reshape(value.shape + (1,) * (len(shape) - value.ndim)):
            try:
                return np.full(shape, candidate)
            except ValueError:
                continue
        raise ValueError(f"{name} must fit the shape {shape}, but has shape {value.shape}")

    def _not_negative(self, name: str, shape: tuple[int, ...]) -> np.ndarray:
        value = self._prior_array(name, shape)
        if value.min() < 0:
            raise ValueError(f"{name} must be at least 0, but holds {value.min()}")
        return value

    def _dirichlet_counts(self, name: str, shape: tuple[int, ...]) -> np.ndarray:
        counts = self._prior_array(name, shape, 1.0) - 1
        if self.method == "mle" and counts.min() < 0:
            raise ValueError(f"with {name} below 1 there is no maximum for method='mle' to find")
        return counts

    def _model(self) -> HMM:
        """Give the model that the attributes describe now. It is rebuilt only if they changed."""
        attributes = vars(self)
        key = [self.n_components, *[getattr(self, name) for name in self._settings]]
        for attribute, _ in self.param_letters.values():
            if attribute not in attributes:
                raise not_fitted(
                    f"this {type(self).__name__} is not fitted yet: call fit, or set "
                    f"{attribute.lstrip('_')}"
                )
            if type(value := attributes[attribute]) is not np.ndarray or value.dtype.hasobject:
                value = attributes[attribute] = as_parameter(attribute, value)
            key += value.shape, value.dtype, value.tobytes()
        cache = self._cache
        if cache is None or cache[0] != key:
            if self._ignored_hooks:
                warnings.warn(
                    f"{type(self).__name__} defines {', '.join(self._ignored_hooks)}, but hmmvt's "
                    "estimators never call hmmlearn's private methods. For your own density or "
                    "update, subclass hmmvt.emissions.Emission and use hmmvt.fit.",
                    stacklevel=3,
                )
            emission = self._emission()
            if emission.n_states != self.n_components:
                raise ValueError(
                    f"n_components is {self.n_components}, but {self._main_attribute} has "
                    f"{emission.n_states} states"
                )
            self._cache = cache = key, HMM(emission, self.transmat_, self.startprob_, "markov")
            self.n_features = width_of(emission)
        return cache[1]

    @property
    def feature_names_in_(self) -> np.ndarray:
        """The names of the columns that `fit` was given, if it was given a data frame."""
        if self._names is None:
            raise AttributeError("feature_names_in_ is set only by a fit to named columns")
        return np.fromiter(self._names, object)

    @property
    def _main_attribute(self) -> str:
        return list(self.param_letters.values())[2][0]

    def _data(self, X: ArrayLike, lengths: Lengths) -> tuple[np.ndarray, Lengths]:
        """Read rows as steps, where the native interface would read a list as sequences."""
        if type(X) is not np.ndarray:
            if self._names is not None and feature_names(X) not in (None, self._names):
                warnings.warn(
                    f"X has the feature names {feature_names(X)}, but {type(self).__name__} was "
                    f"fitted with {self._names}. Columns are read by position, not by name.",
                    stacklevel=3,
                )
            X = np.asarray(X)
        if lengths is not None:
            lengths = np.ravel(lengths)
            lengths = lengths[lengths != 0]
        return (X[:, None] if X.ndim == 1 else X), lengths

    def _initialise(self, X: np.ndarray, training: Training) -> None:
        attributes, K = vars(self), self.n_components
        wanted = {
            attribute: name
            for letter, (attribute, name) in self.param_letters.items()
            if letter in self.init_params or attribute not in attributes
        }
        if not wanted:
            return
        drawn = None
        if self._main_attribute in wanted:
            given = {name: attributes[a] for a, name in CHAIN_LETTERS.values() if a not in wanted}
            drawn = training.start(training.rough_model(self._guess, K, given), list(given))
        values = self._first_values(X, drawn)
        self._store({name: values[name] for name in wanted.values()})

    def fit(self, X: ArrayLike, lengths: Lengths = None) -> Self:
        """Start the parameters that `init_params` names or that are unset, and train `params`."""
        whole_number("n_components", self.n_components)
        n_iter = whole_number("n_iter", self.n_iter, 0)
        check_choice("implementation", self.implementation, ("log", "scaling"))
        self._names = None if type(X) is np.ndarray else feature_names(X)
        if self._ignored_hooks:
            self._cache = None  # so that each fit warns
        X, lengths = self._data(X, lengths)
        run = self._train(X, Training(X, lengths, _seed(self.random_state)), n_iter)
        if self._fit_starts_draws and isinstance(self.random_state, int | np.integer):
            self._draws = np.random.default_rng(self.random_state)
        warn_after(run, unasked_limit=False)
        return self

    def _train(self, X: np.ndarray, training: Training, n_iter: int) -> Run:
        check_choice("method", self.method, _METHODS)
        self._initialise(X, training)
        start, K = self._model(), self.n_components
        prior = SignedPrior(
            start,
            self._dirichlet_counts("startprob_prior", (K,)),
            self._dirichlet_counts("transmat_prior", (K, K)),
            self._emission_prior(start.emission),
            in_objective=self.method == "mle",
        )
        fixed = [name for key, (_, name) in self.param_letters.items() if key not in self.params]
        floors = self._needs_floors(prior.emission)
        plain_steps = partial(trainer_for, self.method, accelerate=False)
        run = training.run(start, fixed, prior, floors, plain_steps, n_iter, self.monitor_)
        self._store({n: v for n, v in run.step.parameters.named.items() if n not in fixed})
        return run

    def score(self, X: ArrayLike, lengths: Lengths = None) -> float:
        """Compute the log-likelihood."""
        return self._model().score(*self._data(X, lengths))

    def score_samples(self, X: ArrayLike, lengths: Lengths = None) -> tuple[float, np.ndarray]:
        """Compute the log-likelihood, and the posteriors (n, n_components)."""
        model, (X, lengths) = self._model(), self._data(X, lengths)
        source, job = open_job(model, X, lengths, Want.STATES)
        outcome, posteriors = source.per_step(job)
        try:
            return float(source.possible(outcome).log_probability), posteriors
        except ImpossibleDataError as error:
            warnings.warn(f"{error}; every posterior is NaN", RuntimeWarning, stacklevel=2)
            return -np.inf, np.full((len(X), model.n_states), np.nan)

    def decode(
        self, X: ArrayLike, lengths: Lengths = None, algorithm: str | None = None
    ) -> tuple[float, np.ndarray]:
        """Find the states (n,), by `algorithm` or else by the estimator's own.

        "viterbi" gives the likeliest path, after its log-probability. "map" gives each step's
        likeliest state, after the expected number of those that are right.
        """
        algorithm = algorithm or self.algorithm
        check_choice("algorithm", algorithm, _DECODERS)
        if algorithm == "map":
            posteriors = self.predict_proba(X, lengths)
            states = posteriors.argmax(axis=1)
            return float(np.take_along_axis(posteriors, states[:, None], 1).sum()), states
        model, (X, lengths) = self._model(), self._data(X, lengths)
        try:
            return model.decode(X, lengths)
        except ImpossibleDataError as error:
            warnings.warn(f"{error}; the path means nothing", RuntimeWarning, stacklevel=2)
            return -np.inf, np.zeros(len(X), np.int64)

    def predict(self, X: ArrayLike, lengths: Lengths = None) -> np.ndarray:
        """Find the states (n,), as `decode` does."""
        return self.decode(X, lengths)[1]

    def predict_proba(self, X: ArrayLike, lengths: Lengths = None) -> np.ndarray:
        """Compute the posteriors, (n, n_components)."""
        return self.score_samples(X, lengths)[1]

    def _sampler(self) -> HMM:
        return self._model()

    def sample(
        self, n_samples: int = 1, random_state: RandomState = None, currstate: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Simulate data (n_samples, d) and their states, the first of which may be `currstate`."""
        model = self._sampler()
        if currstate is not None:
            if whole_number("currstate", currstate, 0) >= model.n_states:
                raise ValueError(f"currstate is {currstate}, but there are {model.n_states} states")
            model = model.replace(startprob=np.arange(model.n_states) == currstate)
        seed = (self._draws or self.random_state) if random_state is None else random_state
        return model.sample(whole_number("n_samples", n_samples), _seed(seed))

    def _n_parameters(self) -> int:
        return self.n_components**2 - 1 + self._n_emission_parameters(self._model().emission)

    def aic(self, X: ArrayLike, lengths: Lengths = None) -> float:
        """Compute Akaike's information criterion; lower is better."""
        return 2 * self._n_parameters() - 2 * self.score(X, lengths)

    def bic(self, X: ArrayLike, lengths: Lengths = None) -> float:
        """Compute the Bayesian information criterion; lower is better."""
        X, lengths = self._data(X, lengths)
        return float(np.log(len(X))) * self._n_parameters() - 2 * self.score(X, lengths)

    def get_stationary_distribution(self) -> np.ndarray:
        """Find the share of time (n_components,) that the chain spends in each state."""
        if "transmat_" not in vars(self):
            raise not_fitted(f"this {type(self).__name__} is not fitted yet: it has no transmat_")
        K = len(self.transmat_)
        first = getattr(self, "startprob_", np.full(K, 1 / K))
        chain = transitions_for(self.transmat_, "markov", K)
        return chain.long_run_shares(initial_law(first, chain).probabilities(chain)).copy()
