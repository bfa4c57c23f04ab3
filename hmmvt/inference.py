"""The questions that a model answers about data, each by one pass over them."""

from typing import Any, TypedDict, Unpack

import numpy as np

from hmmvt.data.annotation import annotated, cluster_columns, frames_of, state_columns
from hmmvt.passes.design import check_predictors, widths_of
from hmmvt.passes.ends import last_filters
from hmmvt.passes.job import Job, Want
from hmmvt.passes.model import Model
from hmmvt.passes.opening import open_source
from hmmvt.passes.short import decode_short
from hmmvt.passes.source import Source
from hmmvt.runtime.threads import checked_jobs


class Options(TypedDict, total=False):
    """The keywords that every method of `HMM` takes along with data."""

    by: Any
    labels: Any
    sequence_weights: Any
    dates: Any
    covariates: Any
    regressors: Any
    offset: Any
    times: Any
    start_covariates: Any
    log_space: bool
    n_jobs: int | None
    client: Any


class Inference(Model):
    """The methods of `HMM` that take data."""

    def score(self, X: Any, lengths: Any = None, **options: Unpack[Options]) -> float:
        """Compute the log-likelihood of the data, which is -inf if they are impossible."""
        source, job = open_job(self, X, lengths, Want.TOTAL, True, **options)
        return float(source.run(job).log_probability)

    def score_sequences(
        self, X: Any, lengths: Any = None, **options: Unpack[Options]
    ) -> np.ndarray:
        """Compute the log-likelihood of each sequence, (n_sequences,), without its weight."""
        source, job = open_job(self, X, lengths, Want.STEPS, True, **options)
        steps, data = np.asarray(source.per_step(job)[1]), source.data
        return np.add.reduceat(
            steps if data.order is None else steps[data.order], data.offsets[:-1]
        )

    def cluster_probabilities(
        self, X: Any, lengths: Any = None, **options: Unpack[Options]
    ) -> np.ndarray:
        """Compute the probability that each sequence is from each cluster, (n_sequences, C).

        With `by`, the sequences are in order of first appearance.
        """
        source, job = open_job(self, X, lengths, Want.FILTER, True, **options)
        return self._by_cluster(last_filters(source, job))

    def _by_cluster(self, by_state: np.ndarray) -> np.ndarray:
        firsts = [states.start for _, states, *_ in self.cluster_parts]
        return np.add.reduceat(by_state, firsts, axis=1)

    def decode(
        self,
        X: Any,
        lengths: Any = None,
        *,
        out: Any = None,
        **options: Unpack[Options],
    ) -> tuple[float, np.ndarray]:
        """Find the likeliest path, by the Viterbi algorithm. Ties go to the lowest state.

        Parameters
        ----------
        out : array of shape (n,), optional
            Where to write the states: any array that takes slice assignment, such as one on disk.

        Returns
        -------
        log_probability : float
            Of the path and the data together.
        states : ndarray of shape (n,)

        Raises
        ------
        ImpossibleDataError
            If no path can produce the data.
        """
        if lengths is None and out is None and not (options or self.conditional):
            answer = decode_short(self.emission, self.operator, X)
            if answer is not None:
                return answer
        source, job = open_job(self, X, lengths, Want.STATES, out is None, **options)
        job.viterbi = True
        outcome, states = source.per_step(job, out)
        return float(source.possible(outcome).log_probability), states

    def smooth(
        self, X: Any, lengths: Any = None, *, out: Any = None, **options: Unpack[Options]
    ) -> np.ndarray:
        """Compute each state's probability at each step given all the data, (n, K).

        `smooth(X).argmax(axis=1)` is posterior decoding. `out` is as in `decode`.
        """
        return self._probabilities(X, lengths, Want.STATES, out, options)

    def filter(
        self, X: Any, lengths: Any = None, *, out: Any = None, **options: Unpack[Options]
    ) -> np.ndarray:
        """Compute each state's probability at each step given the data up to that step, (n, K).

        `out` is as in `decode`.
        """
        return self._probabilities(X, lengths, Want.FILTER, out, options)

    def annotate(
        self, X: Any, lengths: Any = None, *, prefix: str = "", **options: Unpack[Options]
    ) -> Any:
        """Add the Viterbi path, and each state's probability given all the data, to a data frame.

        Parameters
        ----------
        X : data frame or series, or a list of them
            From pandas, polars or PyArrow. It is not changed.
        prefix : str
            Goes before the new columns' names.

        Returns
        -------
        data frame, or a list of them
            Of the same library as `X`, with its index and columns. Then come "state", and "p0",
            "p1", ...; if the states have names, "state" holds those, beside "p_<name>". A model
            with clusters adds each sequence's likeliest "cluster", and "p_cluster0", ...
        """
        frames = frames_of(X)
        source, job = open_job(self, X, lengths, Want.STATES, **options)
        outcome, posteriors = source.per_step(job)
        source.possible(outcome)
        job.viterbi = True
        path, names = source.per_step(job)[1], self.schema.state_names
        added = state_columns(path, posteriors, names)
        if self.initial.n_clusters > 1:
            data = source.data  # rounding could make the rows of one sequence differ
            shares = self._by_cluster(data.in_step_order(posteriors)[data.offsets[1:] - 1])
            added |= cluster_columns(data.in_row_order(shares.repeat(data.lengths, axis=0)))
        results = annotated(frames, added, prefix)
        return results if isinstance(X, list | tuple) else results[0]

    def _probabilities(self, X: Any, lengths: Any, want: Want, out: Any, options: Options) -> Any:
        source, job = open_job(self, X, lengths, want, out is None, **options)
        outcome, probabilities = source.per_step(job, out)
        source.possible(outcome)
        return probabilities


def open_job(
    model: Model,
    X: Any,
    lengths: Any,
    want: Want,
    once: bool = False,
    /,
    *,
    log_space: bool = False,
    n_jobs: int | None = None,
    **description: Any,
) -> tuple[Source, Job]:
    """Check data against a model, and describe a pass over them. See `Source.checked`."""
    if description and (unknown := description.keys() - Options.__annotations__.keys()):
        raise TypeError(f"unknown keywords {sorted(unknown)}; use {list(Options.__annotations__)}")
    source = open_source(X, lengths, schema=model.schema, **description)
    if model.conditional or source.data.predictors is not None:
        check_predictors(source.data, widths_of(model))
    job = Job(model.emission, model.operator, want, False, log_space, checked_jobs(n_jobs))
    return source.checked(model.emission, n_jobs, once), job
