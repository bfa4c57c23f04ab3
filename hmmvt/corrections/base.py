"""The contract for corrections."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.data.sequences import offsets_of
from hmmvt.estimation.constraints import Constraints
from hmmvt.estimation.held import Fixed
from hmmvt.estimation.parameter_changes import difference
from hmmvt.estimation.parameters import Parameters
from hmmvt.estimation.step import m_step
from hmmvt.model import HMM
from hmmvt.passes.decoders import Decoder
from hmmvt.passes.job import Statistics
from hmmvt.passes.simulating import Inputs


class Undecodable(ValueError):
    """There is no limit, because the decoder gives the truth's data probability zero."""

    def __str__(self) -> str:
        cause = "truth produces data that model cannot, so they have no Viterbi path"
        return ": ".join([cause, *self.args])


class NotExact(ValueError):
    """An exact limit cannot be had, for the reason given. A correction's name may follow it."""

    def __str__(self) -> str:
        reason, name = (*self.args, "ExactCorrection")[:2]
        return f"{name} does not apply: {reason}. Use MonteCarloCorrection."


@dataclass(frozen=True, eq=False)
class Limit:
    """What one step of Viterbi training returns on endless data.

    Attributes
    ----------
    model : HMM
        mu(theta, theta*). A state that the Viterbi path never visits keeps its emission.
    share : ndarray of shape (K,)
        The fraction of the observations aligned to each state.
    stderr : dict of ndarray, or None when nothing was simulated
        Parameter name -> the Monte Carlo standard error of each of its entries.
    error : float
        An estimate of a deterministic method's numerical error, as a fraction of each
        parameter's natural scale (for a mean, its state's standard deviation).
    n_simulated : int
        How many steps were simulated.
    """

    model: HMM
    share: np.ndarray
    stderr: dict[str, np.ndarray] | None = None
    error: float = 0.0
    n_simulated: int = 0


@dataclass(frozen=True, eq=False)
class Setting:
    """What a fit tells a correction before each use.

    Attributes
    ----------
    n_steps : int
        The size of the data. Errors well below 1 / sqrt(n_steps) do not matter.
    n_simulated : int
        How many steps a simulation should take now.
    seed : int
        The fit's seed.
    seeded : bool
        Whether the caller chose it, through `random_state`.
    stream : int
        Which random numbers to use: the same seed and stream must give the same draws.
    missing : ndarray of shape (m, d), optional
        Where the data have gaps. It repeats if it is shorter than the data.
    labelled : ndarray of shape (m,), or (m, K) for sets of possible states, optional
        Where the data's states are known.
    sequence_weights : ndarray of shape (n_sequences,), optional
    map : callable
        `map(function, items)` gives a list of results, from the fit's threads or cluster.
    terms : Inputs, optional
        The data's covariates and regressors, for a model that has any, or lags.
    decoder : callable, optional
        The function that gives the fit its paths, if they are not Viterbi's.
    """

    n_steps: int
    n_simulated: int
    seed: int
    seeded: bool
    stream: int
    missing: np.ndarray | None
    labelled: np.ndarray | None
    sequence_weights: np.ndarray | None
    map: Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]
    terms: Inputs | None = None
    decoder: Decoder | None = None

    @property
    def complete(self) -> bool:
        """Whether the paths are Viterbi's, through data with no gaps and no known states."""
        return self.missing is None and self.labelled is None and self.decoder is None


class Correction(ABC):
    """A way to find the limit of Viterbi training, and so its bias. Subclasses write `limit`."""

    @abstractmethod
    def limit(
        self,
        model: HMM,
        truth: HMM | None = None,
        lengths: ArrayLike | None = None,
        fixed: Fixed = (),
    ) -> Limit:
        """Find what one step of Viterbi training returns on endless data.

        Parameters
        ----------
        model : HMM
            The model that decodes.
        truth : HMM, optional
            The model that generates the data. The default is `model`.
        lengths : array_like of int, optional
            The data are endlessly many sequences of these lengths. The default is one endless
            sequence.
        fixed : names, or dict of entries
            What the step holds, as in `fit`.
        """

    def delta(
        self, model: HMM, lengths: ArrayLike | None = None, fixed: Fixed = ()
    ) -> dict[str, np.ndarray]:
        """Find theta - mu(theta, theta), which adjusted Viterbi training adds to each step.

        Returns
        -------
        dict of ndarray
            One entry for each of `model.parameters`, of the same shape.
        """
        limit = self.limit(model, lengths=lengths, fixed=fixed)
        changes = difference(limit.model, model)
        return model.transitions.with_aliases({name: -change for name, change in changes.items()})

    def adapted(self, setting: Setting) -> "Correction":
        """Return the correction to use at this point of a fit. The default is this one."""
        return self


def limit_from(model: HMM, statistics: Statistics, fixed: Fixed, error: float = 0.0) -> Limit:
    """Take the Viterbi training step on the statistics of the limiting measures."""
    decoder = Parameters.of(model)
    step = m_step(decoder, statistics, Constraints(decoder, fixed))
    return Limit(step.parameters.model, statistics.visits / statistics.weight, error=error)


class BuiltIn(Correction):
    """The base of the library's corrections. Within a fit, a copy holds the `_setting`."""

    _name: ClassVar[str | None] = None  # in a refusal, if the kind needs complete data
    _takes_terms: ClassVar[bool] = False  # whether it covers covariates and regressions
    _takes_decoder: ClassVar[bool] = False  # whether it covers other paths than Viterbi's
    _setting: Setting | None = None

    def adapted(self, setting: Setting) -> Self:
        if setting.decoder is not None and not self._takes_decoder:
            raise NotExact("the paths come from a decoder of your own", type(self).__name__)
        if self._name and not setting.complete:
            what = "gaps" if setting.missing is not None else "known states"
            raise NotExact(f"the data have {what}, which change how steps are decoded", self._name)
        adapted = object.__new__(type(self))  # `copy.copy` would add 4% to a small mixture's limit
        vars(adapted).update(vars(self), _setting=setting)
        return adapted

    def limit(
        self,
        model: HMM,
        truth: HMM | None = None,
        lengths: ArrayLike | None = None,
        fixed: Fixed = (),
    ) -> Limit:
        truth = model if truth is None else truth
        if not (isinstance(model, HMM) and isinstance(truth, HMM)):
            raise TypeError(f"model and truth must be HMMs, not {model!r} and {truth!r}")
        if (model.conditional or truth.conditional) and not self._takes_terms:
            raise ValueError(
                "with covariates or a regression, the limit needs MonteCarloCorrection"
            )
        if truth.emission.n_features != model.emission.n_features:
            raise ValueError(
                f"truth emits {truth.emission.n_features} features, but model decodes "
                f"{model.emission.n_features}"
            )
        if lengths is not None and self._setting is None:  # a fit has checked its own
            lengths = np.diff(offsets_of(lengths))
        try:
            return self._limit(
                model, truth, None if lengths is None else np.asarray(lengths), fixed
            )
        except NotExact as reason:
            raise NotExact(reason.args[0], self._name) if self._name else reason from None

    @abstractmethod
    def _limit(self, model: HMM, truth: HMM, lengths: np.ndarray | None, fixed: Fixed) -> Limit:
        """Do as `limit` does, with the arguments checked."""
