"""Climbing from one start after another, and judging when the best maximum has been found.

Where the data call for the states, most starts reach one maximum and the others fall far short.
Where they do not, many maxima lie close together, and the best may have a small basin. So the
effort follows the number of those rivals, within a budget of steps.
"""

import numpy as np

from hmmvt.model import HMM
from hmmvt.training.loop import Run
from hmmvt.training.methods import trainer_for
from hmmvt.training.problem import Problem

_ACCURACY, _SAME, _RIVAL = 1e-3, 0.01, 12.0  # in log-likelihood
_STEPS_IN_ROUND, _MOST_STEPS = 6, 300
_HOPEFUL_ROUNDS = 10  # a climb is given up if this many rounds like its last would fall short
_SMALL_DATA = 1000  # steps; with fewer, a start takes too little time to be worth saving
_FEWEST_STARTS, _FEWEST_ON_SMALL_DATA, _FEWEST_HITS = 4, 12, 3
_STARTS_IF_VARIED, _HITS_IF_VARIED = 16, 5
_PATIENCE, _MOST_PATIENCE = 12, 100  # starts without progress: for each rival, and in all
_MOST_COLLAPSES = 40
_FRESH_STARTS = 8  # before the first change to a maximum that was found
_BUDGET = 8000  # steps, on small data


class Search:
    """The climbs so far on `problem`. With `n_init`, there will be exactly so many.

    The search gives up sooner if a step has several times the usual `cost`.
    """

    def __init__(
        self,
        problem: Problem,
        n_init: int | None,
        cost: float = 1.0,
        method: str = "em",
    ) -> None:
        self.method = method
        self.problem, self.n_init, self._budget = problem, n_init, _BUDGET / cost
        self.objectives: list[float] = []
        self._maxima: list[Run] = []  # distinct, not degenerate, and the best first
        self._degenerate: Run | None = None
        self._hits = self._since_progress = 0
        weights, offsets = problem.source.data.weights, problem.source.data.offsets
        self._weight = problem.n_steps if weights is None else float(weights @ np.diff(offsets))

    @property
    def _best(self) -> float:
        return self._maxima[0].history[-1] if self._maxima else -np.inf

    @property
    def _contenders(self) -> list[Run]:
        least = self._best - _RIVAL
        return [run for run in self._maxima if run.history[-1] > least]

    def climb(self, start: HMM) -> None:
        """Train from `start` until it converges, collapses, or has no hope."""
        trainer = trainer_for(self.method, self.problem, _ACCURACY / self._weight)
        run, history, best = Run(trainer, start), trainer.history, self._best
        for limit in range(_STEPS_IN_ROUND, _MOST_STEPS + 1, _STEPS_IN_ROUND):
            run.advance(limit)
            if run.stop_reason or run.step.degenerate:
                break
            pace = history[-1] - history[-_STEPS_IN_ROUND]
            hopeless = history[-1] + _HOPEFUL_ROUNDS * pace < best - 2
            if limit > _STEPS_IN_ROUND and hopeless and not run.method.may_escape:
                break
        reached = history[-1]
        self.objectives.append(reached)
        self._since_progress += 1
        if run.step.degenerate:
            # A collapsed state can make the likelihood as high as it likes, so it ranks last.
            if self._degenerate is None or reached > self._degenerate.history[-1]:
                self._degenerate = run
            return
        if reached > best + _SAME:
            self._hits = self._since_progress = 0
        self._hits += reached > best - _SAME
        twins = [own for own in self._maxima if abs(own.history[-1] - reached) < _SAME]
        if not twins or twins[0].history[-1] < reached - _ACCURACY:
            self._maxima = [own for own in self._maxima if all(own is not t for t in twins)]
            self._maxima.append(run)
            self._maxima.sort(key=lambda own: -own.history[-1])

    @property
    def finished(self) -> bool:
        """Whether to try no further start."""
        n_starts, n_steps = len(self.objectives), self.problem.n_steps
        if self.n_init is not None:
            return n_starts >= self.n_init
        if n_starts < (_FEWEST_ON_SMALL_DATA if n_steps < _SMALL_DATA else _FEWEST_STARTS):
            return False
        effort = min(_SMALL_DATA / n_steps, 1.0) ** 0.75
        spent = self.problem.n_passes / self._budget
        if not self._maxima:
            return spent > effort or n_starts >= _MOST_COLLAPSES
        # Starts that end in different places, however far apart, hint at places not yet seen.
        unsure = len(self._maxima) > 1 and self._hits < _HITS_IF_VARIED
        if unsure and spent < min(3 * effort, 1) and n_starts < _STARTS_IF_VARIED:
            return False
        if spent > effort:
            return True
        rivals = len(self._contenders) - 1 + (self._hits < _FEWEST_HITS)
        return self._since_progress >= min(_PATIENCE * rivals, _MOST_PATIENCE) * effort

    def parent(self, rng: np.random.Generator) -> Run | None:
        """Choose a maximum that the next start is to be a change of, or None for a fresh start."""
        n_starts = len(self.objectives)
        if n_starts < _FRESH_STARTS or n_starts % 4 == 3 or not self._maxima:
            return None
        contenders = self._contenders
        return contenders[min(int(rng.exponential(1.5)), len(contenders) - 1)]

    def ranked(self) -> list[Run]:
        """List the distinct maxima, the best first; or else the best degenerate climb."""
        return self._maxima or ([self._degenerate] if self._degenerate else [])
