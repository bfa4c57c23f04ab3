"""The best path into every state at every step, and the paths that can be read from them."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hmmvt.kernels.recursions import tracing
from hmmvt.model import HMM
from hmmvt.transitions.operators.base import Operator

_FIRST_RUN, _RUN_ENTRIES = 32, 1 << 17  # of steps, and of the matrices' entries, held at once


def check_markov(model: HMM, asker: str) -> None:
    """Refuse a chain whose paths cannot be followed one transition at a time."""
    if not model.operator.markov:
        raise ValueError(
            f"{asker} needs a chain with a transition matrix at each step, which a "
            f"{type(model.transitions).__name__} chain does not have; use decode or sample_paths"
        )


@dataclass
class Trellis:
    """The Viterbi `scores` (n, K) of one sequence, and the `covariates` (n, p) of its chain.

    Paths have one more step than the data, in state 0, which every state leads into for nothing.
    """

    operator: Operator
    scores: np.ndarray
    covariates: np.ndarray

    def _runs(self, first: int, last: int) -> Iterator[tuple[tracing.Arcs, np.ndarray, int, int]]:
        """Give the kernels' arguments for the arcs into the steps from `last` back to `first`."""
        (n, K), size, high = self.scores.shape, _FIRST_RUN, last + 1
        if last == n:
            yield (np.array([0, K]), np.arange(K), np.zeros((1, K))), self.scores, n, high
            high = n
        while high > first:  # in growing runs, since most walks end soon
            low = first if self.operator.constant else max(high - size, first)
            yield self.operator.arcs(self.covariates[low:high]), self.scores, low, high
            high, size = low, min(4 * size, max(_RUN_ENTRIES // K**2, 8))

    def _trace(self, path: np.ndarray, step: int) -> int:
        """Continue `path` back from `step`; give the step where it meets what it held, or -1."""
        met = (tracing.trace(*run, path) for run in self._runs(1, step))
        return next((step for step in met if step >= 0), -1)

    def path_into(self, step: int, state: int) -> np.ndarray:
        """Give the best path that ends in `state` at `step`."""
        path = np.full(step + 1, -1, np.int64)
        path[step] = state
        self._trace(path, step)
        return path

    def best_paths(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Give at most `count` paths, best first, and what each loses against the first.

        Each path but the first follows a better one back to some step, takes a detour there,
        and is the best from there back. So a path offers its detours before the one it took.
        """
        n = len(self.scores)
        paths, losses = [self.path_into(n, 0)], [0.0]
        offers = [self._detours(paths[0], -1, n, np.empty((0, 3)), count - 1)]
        queue = [(offers[0][0, 0], 0, 0)] if len(offers[0]) else []
        while queue and len(paths) < count:
            loss, parent, rank = heapq.heappop(queue)
            path, (step, state) = paths[parent].copy(), offers[parent][rank, 1:].astype(int)
            path[step] = state
            met = self._trace(path, step)
            paths.append(path)
            losses.append(loss)
            shared = offers[parent][offers[parent][:, 1] < met]
            offers.append(self._detours(path, met, step, shared, count - len(paths)))
            for owner, place in (parent, rank + 1), (len(paths) - 1, 0):
                if place < len(offers[owner]):
                    heapq.heappush(queue, (losses[owner] + offers[owner][place, 0], owner, place))
        return np.array(losses), np.array([path[:n] for path in paths])

    def _detours(
        self, path: np.ndarray, low: int, high: int, known: np.ndarray, count: int
    ) -> np.ndarray:
        """Join the detours of `path` at the steps [low, high) to those `known`; keep `count`."""
        count = min(count, len(known) + (high - low) * self.scores.shape[1])
        detours = np.full((count, 3), np.inf)
        detours[: len(known)] = known[:count]
        for run in self._runs(max(low, 0) + 1, high) if count else ():
            tracing.add_detours(*run, path, detours)
        return detours[detours[:, 0] < np.inf]

    def settled(self, sizes: np.ndarray) -> np.ndarray:
        """Give the past that the best paths into all possible states share.

        `sizes` (n,) is as `tracing.narrow` left it, with 0 at the steps that are new.
        """
        (n, K), alive = self.scores.shape, np.flatnonzero(self.scores[-1] > -np.inf)
        survivors, step, count = np.full((2, K), n, np.int64), n - 1, len(alive)
        survivors[0, :count], sizes[step] = alive, count
        runs = self._runs(1, step)
        while count > 1 and (run := next(runs, None)):
            step, count = tracing.narrow(*run, survivors, count, sizes)
        return self.path_into(step, survivors[0, 0]) if count == 1 else np.empty(0, np.int64)


class OpenTrellis:
    """The steps of a growing sequence that are not yet settled, at the end of arrays with room."""

    def __init__(self, operator: Operator) -> None:
        self.operator, self.start, self.stop = operator, 0, 0
        widths = operator.n_states, operator.n_covariates
        self.arrays = [*(np.empty((0, width)) for width in widths), np.empty(0, np.int64)]

    def _held(self) -> list[np.ndarray]:
        return [array[self.start : self.stop] for array in self.arrays]

    def _make_room(self, n_steps: int) -> None:
        held, count = self._held(), self.stop - self.start
        size = 2 * count + n_steps + _FIRST_RUN
        self.arrays = [np.empty((size, *part.shape[1:]), part.dtype) for part in held]
        for array, part in zip(self.arrays, held, strict=True):
            array[:count] = part
        self.start, self.stop = 0, count

    def extend(self, scores: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        """Add steps; give the states that they settle, and forget those."""
        if not (n := len(scores)):
            return np.empty(0, np.int64)
        if self.stop + n > len(self.arrays[0]):
            self._make_room(n)
        self.stop += n
        all_scores, all_covariates, sizes = self._held()
        all_scores[-n:], all_covariates[-n:], sizes[-n:] = scores, covariates, 0
        states = Trellis(self.operator, all_scores, all_covariates).settled(sizes)
        self.start += len(states)
        if self.start > 4 * (self.stop - self.start + _FIRST_RUN):
            self._make_room(0)
        return states

    def rest(self) -> np.ndarray:
        """Give the best path through the steps that are left, if the sequence ends here."""
        if self.start == self.stop:
            return np.empty(0, np.int64)
        scores, covariates, _ = self._held()
        return Trellis(self.operator, scores, covariates).path_into(len(scores), 0)[:-1]
