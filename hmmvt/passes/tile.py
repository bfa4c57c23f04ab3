"""One tile: a run of steps that goes through all the kernels while it is in cache."""

import math

import numpy as np

from hmmvt.data.sequences import Sequences
from hmmvt.kernels.recursions.counts import count_visits
from hmmvt.kernels.recursions.workspace import Workspace, borrow, give_back
from hmmvt.kernels.simd.lanes import (
    column_of,
    deinterleave,
    deinterleave_path,
    mark_steps,
    rows_for,
)
from hmmvt.kernels.simd.vector import LANES
from hmmvt.passes.densities import Densities, as_lanes
from hmmvt.passes.encoding import encoded
from hmmvt.passes.job import Job, Outcome, Statistics, Want
from hmmvt.passes.recursions import Recursion, run_forward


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
    """Do `job` on the steps [start, stop) of `data`, filling `out` for those steps.

    Where an end cuts a sequence and its message is not given, the tile guesses the message by
    running over `overlap` more steps. The outcome says which messages were used.
    """
    first, last = data.sequence_at(start), data.sequence_at(stop - 1)
    offsets = data.offsets[first : last + 2]
    begins, ends = int(offsets[0]), int(offsets[-1])
    cut_before, cut_after = (begins < start, stop < ends) if not job.independent else (False, False)
    low, high = start, stop
    if cut_before and entering is None:
        low = max(start - overlap, begins, 0)
    if cut_after and closing is None and job.needs_backward:
        high = min(stop + overlap, ends, data.n_steps)

    values, gaps = data.values[low:high], data.gaps
    if gaps is None:
        checked = encoded(data.window(low, high, values), job.emission)
        values, gaps = checked.values, checked.gaps
    rows = rows_for(high - low)
    space = borrow(job.chain.n_states, data.values.shape[1], rows)
    mark_steps(offsets, low, start, stop, high, space.starts, space.mass)
    if data.weights is not None and job.want in (Want.TOTAL, Want.STATISTICS):
        _weigh(space, data.weights[first : last + 1], np.clip(offsets, low, high))
    densities = Densities(job.emission, space, values, gaps)
    densities.fill(None if data.labels is None else data.labels[low:high])

    recursion, rerun = run_forward(job, space, entering, data.n_steps)
    if data.weights is not None or job.want is Want.STEPS:
        recursion.itemise()
    outcome = Outcome(recursion.log_probability(), memory=rerun)
    before, final = column_of(start - low - 1, rows), column_of(stop - low - 1, rows)
    if not outcome.log_probability > -math.inf:
        outcome.impossible = data.origin[0] + low + _first_impossible(space)
    if cut_before:
        guessed = recursion.log_filter(before) if low < start else np.zeros(job.chain.n_states)
        outcome.entering = guessed if entering is None else entering
    if cut_after:
        outcome.leaving = recursion.log_filter(final)

    if job.needs_backward:
        if closing is not None:
            recursion.close(final, closing)
        recursion.backward()
        if cut_before:
            outcome.opening = recursion.posterior(before)
        if cut_after:
            outcome.closing = recursion.posterior(final) if closing is None else closing
    if job.want is Want.STATISTICS:
        outcome.statistics = _statistics(job, recursion, densities)
    elif out is not None and out.dtype.kind == "i":
        deinterleave_path(space.path, start - low, out[None])
    elif out is not None:
        deinterleave(_per_step(job, recursion), start - low, out.reshape(stop - start, -1))
    give_back(space)
    return outcome


def _weigh(space: Workspace, weights: np.ndarray, bounds: np.ndarray) -> None:
    as_lanes(np.repeat(weights, np.diff(bounds))[:, None], space.path)
    space.mass *= space.path


def _first_impossible(space: Workspace) -> int:
    ruled_out = (space.mass[0] > 0) & ~(space.evidence[0] > -np.inf)
    return int(ruled_out[LANES:].reshape(-1, LANES).T.argmax())


def _statistics(job: Job, recursion: Recursion, densities: Densities) -> Statistics:
    space, moves, n_states = recursion.space, recursion.moves(), job.chain.n_states
    first, later = np.empty((2, n_states))
    count_visits(space.starts, space.posterior, first)
    if moves is None:
        count_visits(~space.starts, space.posterior, later)
    else:
        later = np.add.reduceat(moves, job.chain.forwards.bounds[:-1]).ravel()[:n_states]
    sums, observed = densities.statistics(space.posterior, first + later)
    return Statistics(sums, first, later, observed, moves)


def _per_step(job: Job, recursion: Recursion) -> np.ndarray:
    space = recursion.space
    if job.want is Want.STATES:
        return recursion.posteriors()
    if job.want is Want.STEPS:
        return space.evidence
    return recursion.filters() if job.want is Want.FILTER else space.filtered
