"""One tile: a run of steps that goes through all the kernels while it is in cache."""

import math

import numpy as np

from hmmvt.data.sequences import Sequences
from hmmvt.emissions.base import Needs
from hmmvt.kernels.recursions.workspace import Workspace, borrow, give_back
from hmmvt.kernels.simd.lanes import (
    as_lanes,
    column_of,
    columns_of,
    deinterleave,
    deinterleave_path,
    mark_steps,
    rows_for,
)
from hmmvt.kernels.simd.vector import LANES
from hmmvt.passes.densities import Densities
from hmmvt.passes.design import design_of
from hmmvt.passes.encoding import encoded
from hmmvt.passes.intervals import chain_inputs
from hmmvt.passes.job import Job, Outcome, Statistics, Want
from hmmvt.transitions.operators.base import Counts, Mode, Recursion


class Tile:
    """The steps [start, stop) of `data`, checked and packed for jobs like `job`.

    `entering` and `closing` are the messages at its ends. Where an end cuts a sequence and its
    message is not given, the tile guesses the message by running over `overlap` more steps.
    """

    def __init__(
        self,
        job: Job,
        data: Sequences,
        start: int,
        stop: int,
        overlap: int = 0,
        entering: np.ndarray | None = None,
        closing: np.ndarray | None = None,
    ) -> None:
        first, last = data.sequence_at(start), data.sequence_at(stop - 1)
        offsets, linked = data.offsets[first : last + 2], not job.operator.independent
        begins, ends, n_steps = int(offsets[0]), int(offsets[-1]), data.n_steps
        self.cut_before, self.cut_after = linked and begins < start, linked and stop < ends
        low, high = start, stop
        if self.cut_before and entering is None:
            low = max(start - overlap, begins, 0)
        if self.cut_after and closing is None and job.needs_backward:
            high = min(stop + overlap, ends, n_steps)
        self.data, self.n_steps, self.low, self.start, self.stop = data, n_steps, low, start, stop
        self.entering, self.closing = entering, closing
        self.whole = stop - start == n_steps and not (self.cut_before or self.cut_after)

        self.rows = rows_for(high - low)
        self.openings: tuple[np.ndarray, np.ndarray] | None = None
        if data.predictors is None and job.emission.needs is None:
            values, gaps = data.values[low:high], data.gaps
            if gaps is None:
                checked = encoded(data.window(low, high, values), job.emission)
                values, gaps = checked.values, checked.gaps
            space = borrow(job.operator.n_states, values.shape[1], self.rows)
            as_lanes(values, columns := space.columns)
            labels = None if data.labels is None else data.labels[low:high]
        else:
            checked, begin, end = _checked(job, data, low, high)
            space, columns, gaps = _packed_with_terms(job, checked, begin, end, self.rows)
            labels = None if checked.labels is None else checked.labels[begin:end]
            if job.operator.initial is not None:
                self.openings = _openings(checked, begin, end, self.rows)
        self.space, space.core = space, (start - low, stop - low, high - low)
        mark_steps(offsets, low, start, stop, high, space.starts, space.mass)
        if data.weights is not None and job.want in (Want.TOTAL, Want.STATISTICS):
            _weigh(space, data.weights[first : last + 1], np.clip(offsets, low, high))
        self.densities = Densities(job.emission, space, columns, gaps, labels)

    def run(self, job: Job, out: np.ndarray | None = None) -> Outcome:
        """Do `job`, filling `out` for the tile's steps. The outcome holds the messages used."""
        space, operator, counting = self.space, job.operator, job.want is Want.STATISTICS
        self.densities.fill(job.emission)
        if self.openings is not None and operator.initial is not None:
            space.log_density[:, self.openings[0]] += operator.initial.log_laws_at(
                self.openings[1]
            ).T
        if job.bonus is not None:
            job.bonus(space, self.data.origin[0] + self.low)
        backward, summing = job.needs_backward, not (job.viterbi or job.log_space)
        weighted = self.data.weights is not None
        at_once = self.whole and summing and (backward or out is None)
        if at_once and (found := operator.count_at_once(space, backward, weighted)):
            if out is not None:
                deinterleave(space.posterior, 0, out)
            total, counts = found
            return Outcome(
                total, None, self._statistics(job, counts) if counts and counting else None
            )

        mode = Mode(job.viterbi, job.log_space, self.n_steps)
        recursion = operator.forward(space, self.entering, mode)
        if weighted or job.want is Want.STEPS:
            recursion.itemise()
        outcome = Outcome(recursion.log_probability(), memory=recursion.memory)
        if not outcome.log_probability > -math.inf:
            outcome.impossible = self.data.origin[0] + self.low + _first_impossible(space)
        if self.cut_before or self.cut_after:
            self._exchange_messages(job, recursion, outcome)
        elif backward:
            recursion.backward()

        if counting:
            outcome.statistics = self._statistics(job, recursion.counts())
        elif out is not None and out.dtype.kind == "i":
            deinterleave_path(space.path, self.start - self.low, out[None])
        elif out is not None:
            rows = out.reshape(self.stop - self.start, -1)
            deinterleave(_per_step(job, recursion), self.start - self.low, rows)
        return outcome

    def release(self) -> None:
        """Let another tile have the workspace."""
        give_back(self.space)

    def _exchange_messages(self, job: Job, recursion: Recursion, outcome: Outcome) -> None:
        """Read the forward messages at the cuts, sweep back, and read the backward ones."""
        before, final = (
            column_of(end - self.low - 1, self.rows) for end in (self.start, self.stop)
        )
        if self.cut_before:
            outcome.entering = self.entering
            if self.entering is None:
                guessed, flat = self.low < self.start, np.zeros(job.operator.n_inner)
                outcome.entering = recursion.forward_message(before) if guessed else flat
        if self.cut_after:
            outcome.leaving = recursion.forward_message(final)
        if not job.needs_backward:
            return
        if self.closing is not None:
            recursion.close(final, self.closing)
        recursion.backward()
        if self.cut_before:
            outcome.opening = recursion.backward_message(before)
        if self.cut_after:
            given = self.closing
            outcome.closing = recursion.backward_message(final) if given is None else given

    def _statistics(self, job: Job, counts: Counts) -> Statistics:
        initial = None
        if self.openings is not None and job.operator.initial is not None:
            columns, covariates = self.openings
            initial = job.operator.initial.statistics_at(
                covariates, self.space.posterior.T[columns]
            )
        sums, observed = self.densities.statistics(job.emission, counts.visits)
        return Statistics(sums, counts.sums, counts.first, counts.visits, observed, initial)


def run_tile(
    job: Job,
    data: Sequences,
    start: int,
    stop: int,
    overlap: int = 0,
    entering: np.ndarray | None = None,
    closing: np.ndarray | None = None,
    out: np.ndarray | None = None,
) -> Outcome:
    """Pack a `Tile`, and run it once."""
    tile = Tile(job, data, start, stop, overlap, entering, closing)
    outcome = tile.run(job, out)
    tile.release()
    return outcome


def _checked(job: Job, data: Sequences, low: int, high: int) -> tuple[Sequences, int, int]:
    """Give checked data that hold the steps [low, high) and what precedes them, and their place."""
    if data.gaps is not None:
        return data, low, high
    known = min(low, max((job.emission.needs or Needs()).lags, data.timed))
    return encoded(data.window(low - known, high), job.emission), known, known + high - low


def _openings(data: Sequences, low: int, high: int, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the columns (S,) in which sequences start, and their start covariates (S, p)."""
    assert data.predictors is not None
    firsts = data.offsets[slice(*data.offsets.searchsorted([low, high]))]
    return columns_of(firsts - low, rows), data.predictors.arrays["start_covariates"][firsts]


def _packed_with_terms(
    job: Job, data: Sequences, low: int, high: int, rows: int
) -> tuple[Workspace, np.ndarray, bool]:
    """Pack the family's columns, and then the chain's. Also tell whether there are gaps."""
    needs = job.emission.needs or Needs()
    parts, gaps = design_of(data, needs, low, high)
    width = sum(part.shape[1] for part in parts)
    if job.operator.n_covariates and data.predictors is not None:
        inputs = chain_inputs(data.predictors.arrays, data.offsets, low, high)
        parts.append(inputs[:, -job.operator.n_covariates :])  # a simpler chain may read only times
    space, used = borrow(job.operator.n_states, width + job.operator.n_covariates, rows), 0
    for part in parts:
        as_lanes(part, space.columns[used : used + part.shape[1]])
        used += part.shape[1]
    return space, space.columns[:width], gaps


def _weigh(space: Workspace, weights: np.ndarray, bounds: np.ndarray) -> None:
    as_lanes(np.repeat(weights, np.diff(bounds))[:, None], space.path)
    space.mass *= space.path


def _first_impossible(space: Workspace) -> int:
    ruled_out = (space.mass[0] > 0) & ~(space.evidence[0] > -np.inf)
    return int(ruled_out[LANES:].reshape(-1, LANES).T.argmax())


def _per_step(job: Job, recursion: Recursion) -> np.ndarray:
    if job.want is Want.STATES:
        return recursion.posteriors()
    if job.want is Want.STEPS:
        return recursion.space.evidence
    return recursion.filters() if job.want is Want.FILTER else recursion.log_filters()
