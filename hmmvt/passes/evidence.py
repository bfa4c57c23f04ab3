"""A model's view of data that are held in memory, for questions that no pass answers alone."""

from dataclasses import dataclass, replace

import numpy as np

from hmmvt.data.labels import possible_states
from hmmvt.data.sequences import Sequences
from hmmvt.emissions.nested import seen_log_density
from hmmvt.parameters.parametric import cached
from hmmvt.passes.design import steps_for
from hmmvt.passes.encoding import encoded
from hmmvt.passes.intervals import inputs_of_all
from hmmvt.passes.job import Job, Want
from hmmvt.passes.source import Source


def by_sequence(source: Source, job: Job) -> np.ndarray:
    """Give a pass's output in memory, sequence after sequence, whatever the order of the rows."""
    outcome, output = source.per_step(job)
    source.possible(outcome)
    return np.ascontiguousarray(source.data.in_step_order(output))


@dataclass
class DataEvidence:
    """The `Evidence` that a `source` gives under the model of a `job`."""

    source: Source
    job: Job

    @property
    def offsets(self) -> np.ndarray:
        return self.source.data.offsets

    @cached
    def data(self) -> Sequences:
        """All the data, without their weights, and checked to be possible under the model."""
        source, data = self.source, self.source.data
        if not source.in_memory:
            values = source.rows([(0, data.n_steps)])[0]
            data = encoded(data.window(0, data.n_steps, values), self.job.emission)
        data = replace(data, values=data.values.astype(np.float64), weights=None)
        source.possible(Source(data).run(replace(self.job, want=Want.TOTAL)))
        return data

    def covariates(self) -> np.ndarray:
        data = self.source.data
        if not self.job.operator.n_covariates or data.predictors is None:
            return np.empty((data.n_steps, 0))
        return inputs_of_all(data if data.gaps is not None else self.data)

    def log_filter(self) -> np.ndarray:
        return by_sequence(self.source, replace(self.job, want=Want.LOG_FILTER, log_space=True))

    def log_densities(self) -> tuple[np.ndarray, np.ndarray]:
        data, emission, known = self.data, self.job.emission, np.zeros(1)
        if data.labels is not None:
            known = np.where(possible_states(data.labels, emission.n_states), 0.0, -np.inf)
        if (initial := self.job.operator.initial) is not None and data.given:
            firsts, known = data.offsets[:-1], known + np.zeros((data.n_steps, emission.n_states))
            known[firsts] += initial.log_laws_at(data.given["start_covariates"][firsts])
        with np.errstate(divide="ignore"):
            table = seen_log_density(emission, steps_for(emission, data))
        return np.ascontiguousarray(table), known

    def state_probabilities(self, both_sides: bool) -> np.ndarray:
        """Give each step's state probabilities (n, K), with its label but not its observation."""
        from scipy.special import softmax

        return softmax(self.job.operator.leave_one_out(self, both_sides), axis=1)
