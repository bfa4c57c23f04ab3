"""What a trainer works on: the data, the constraints, and the means to correct a step."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from hmmvt.corrections.base import Correction, Limit, Setting
from hmmvt.corrections.default import default_correction
from hmmvt.estimation.held import Fixed, as_fixed
from hmmvt.estimation.step import Constraints
from hmmvt.model import HMM, chain_of
from hmmvt.passes.job import Job, Statistics, Want
from hmmvt.passes.source import Source
from hmmvt.training.ordered import Ordered, ordered_if_useful


@dataclass
class Problem:
    """One data set and everything that stays the same while a model is fitted to it.

    `find_gaps` gives the mask (m, d) of the missing values, or None; it may cost a pass.
    """

    source: Source
    constraints: Constraints
    find_gaps: Callable[[], np.ndarray | None]
    correction: Correction | None = None
    seed: int = 0
    seeded: bool = True
    n_jobs: int | None = None
    log_space: bool = False
    n_passes: int = 0
    max_iter: int = 1

    @property
    def n_steps(self) -> int:
        return self.source.data.n_steps

    def job(self, model: HMM, want: Want, viterbi: bool = False) -> Job:
        """Describe a pass under `model`."""
        return Job(model.emission, chain_of(model), want, viterbi, self.log_space, self.n_jobs)

    def statistics(self, model: HMM, viterbi: bool) -> tuple[Statistics, float]:
        """Pass over the data; give the statistics, and the objective with any log prior in it."""
        self.n_passes += 1
        if viterbi and (quick := self._ordered_pass(model)):
            return quick[0], quick[1] + self.log_prior(model)
        outcome = self.source.possible(self.source.run(self.job(model, Want.STATISTICS, viterbi)))
        assert outcome.statistics is not None
        return outcome.statistics, outcome.log_probability + self.log_prior(model)

    def _ordered_pass(self, model: HMM) -> tuple[Statistics, float] | None:
        if "_ordered" not in vars(self):
            self._ordered: Ordered | None = ordered_if_useful(self.source, model, self.max_iter)
        return None if self._ordered is None else self._ordered.statistics(model)

    def release(self) -> None:
        """Free what was kept to speed up later steps."""
        vars(self).pop("_ordered", None)

    def log_prior(self, model: HMM) -> float:
        return 0.0 if self.constraints.prior is None else self.constraints.prior.log_density(model)

    def score(self, model: HMM) -> float:
        """Compute the log-likelihood."""
        return float(self.source.run(self.job(model, Want.TOTAL)).log_probability)

    @cached_property
    def lengths(self) -> np.ndarray:
        return self.source.data.lengths

    @cached_property
    def fixed(self) -> Fixed:
        return as_fixed(self.constraints.held)

    @cached_property
    def missing(self) -> np.ndarray | None:
        return self.find_gaps()

    @cached_property
    def labelled(self) -> np.ndarray | None:
        labels = self.source.data.labels
        return labels >= 0 if labels is not None and labels.max() >= 0 else None

    def limit(self, model: HMM, truth: HMM | None, n_simulated: int, stream: int) -> Limit:
        """Find the limit of Viterbi training on data like these.

        A correction that simulates takes `n_simulated` steps from the random `stream`.
        """
        if self.correction is None:
            complete = self.missing is None and self.labelled is None
            self.correction = default_correction(model, self.lengths, complete)
        spread: Any = partial(self.source.spread, n_jobs=self.n_jobs)
        pattern = self.missing, self.labelled, self.source.data.weights
        setting = Setting(
            self.n_steps, n_simulated, self.seed, self.seeded, stream, *pattern, spread
        )
        limit = self.correction.adapted(setting).limit(
            model, truth=truth, lengths=self.lengths, fixed=self.fixed
        )
        if not isinstance(limit, Limit) or limit.model.n_states != model.n_states:
            raise TypeError(
                f"{type(self.correction).__name__}.limit must return a Limit whose model has "
                f"{model.n_states} states, not {limit!r}"
            )
        return limit
