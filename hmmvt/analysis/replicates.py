"""One replicate of a study: a simulated data set, and each trainer's fit to it."""

import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hmmvt.errors import ImpossibleDataError
from hmmvt.estimation.parameter_changes import change_between
from hmmvt.estimation.parameters import Parameters
from hmmvt.model import HMM
from hmmvt.passes.intervals import with_times
from hmmvt.passes.simulating import Inputs
from hmmvt.training.fit import fit


def simulated_data(
    truth: HMM, lengths: np.ndarray, terms: Inputs | None, rng: np.random.Generator
) -> tuple[np.ndarray, dict[str, Any]]:
    """Draw X under `terms`, whose rows repeat, and give the keywords that go with it to `fit`."""
    if truth.transitions.exact:
        raise ValueError("states are drawn at given times, so the truth can have no exact ones")
    given = {} if terms is None else with_times(terms.at(np.arange(lengths.sum())))
    if "times" in given:  # they are numbers now, whatever the truth was fitted to
        truth = truth.replace(times=None)
    X = truth.sample(lengths, rng, **given)[0]
    return X, {"lengths": lengths, **given}


class Trial(NamedTuple):
    """One fit. `error` is its estimate less the truth, as a flat vector, and NaN if it failed."""

    error: np.ndarray
    steps: float = np.nan
    passes: float = np.nan
    seconds: float = np.nan
    converged: bool = False
    failure: str | None = None


@dataclass(frozen=True)
class Design:
    """A true model, the keywords of each trainer's `fit`, and the lengths for each size."""

    truth: HMM
    trainers: dict[str, dict[str, Any]]
    sizes: list[np.ndarray]
    seed: int
    terms: Inputs | None = None

    def _data(self, size: int, replicate: int) -> tuple[np.ndarray, dict[str, Any]]:
        """Simulate from a seed that depends on nothing but the data set's place in the study."""
        rng = np.random.default_rng([self.seed, size, replicate])
        common = {"random_state": int(rng.integers(2**63)), "n_jobs": 1, "progress": False}
        X, given = simulated_data(self.truth, self.sizes[size], self.terms, rng)
        return X, common | given

    def warm_up(self) -> None:
        """Raise any error in the trainers' arguments, and compile what must not be timed."""
        X, common = self._data(int(np.argmin([lengths.sum() for lengths in self.sizes])), 0)
        for name, keywords in self.trainers.items():
            quiet = {**common, **keywords, "callback": None, "stop": None}
            try:
                with suppress(ImpossibleDataError):
                    _check_comparable(fit(X, **{**quiet, "max_iter": 0}).model, self.truth)
            except (TypeError, ValueError) as error:
                error.add_note(f"This concerns the trainer {name!r}.")
                raise
            with suppress(Exception):  # the study itself counts failures
                fit(X, **{**quiet, "max_iter": 2})

    def run(self, place: tuple[int, int]) -> list[Trial]:
        """Fit the data set at (size, replicate) with each trainer."""
        X, common = self._data(*place)
        return [self._trial(X, {**common, **keywords}) for keywords in self.trainers.values()]

    def _trial(self, X: np.ndarray, keywords: dict[str, Any]) -> Trial:
        truth, began = self.truth, time.perf_counter()
        try:
            result = fit(X, **keywords)
            seconds = time.perf_counter() - began
            _check_comparable(result.model, truth)
        except Exception as error:
            unknown = np.nan * Parameters.of(truth).vector
            return Trial(unknown, failure=f"{type(error).__name__}: {error}")
        model = _matched(result.model, truth) if keywords["start"] is None else result.model
        change = change_between(model, Parameters.of(truth))
        return Trial(change, result.n_iter, result.n_passes, seconds, result.converged)


def _check_comparable(model: HMM, truth: HMM) -> None:
    fitted, wanted = (
        {name: value.shape for name, value in m.emission.parameters.items()} for m in (model, truth)
    )
    if any(fitted.get(name) != shape for name, shape in wanted.items()):
        raise ValueError(f"a fit with the parameters {fitted} cannot be compared with {wanted}")


def _matched(model: HMM, truth: HMM) -> HMM:
    """Renumber the states so that their emissions lie nearest the truth's."""
    from scipy.optimize import linear_sum_assignment

    emission, K = truth.emission.untied, truth.n_states
    cost = np.zeros((K, K))
    for name, scale in emission.scales().items():
        if name not in emission.shared:
            fitted, true = model.emission.untied.parameters[name], emission.parameters[name]
            gaps = emission.domains[name].difference(fitted[None], true[:, None])
            unit = scale.mean(axis=0)
            cost += np.square(gaps / np.where(unit > 0, unit, 1.0)).reshape(K, K, -1).sum(axis=2)
    return model.reorder(linear_sum_assignment(cost)[1])
