"""Training from many starts, and keeping the distinct local maxima that the runs reach."""

import numpy as np

from hmmvt.estimation.parameters import Parameters
from hmmvt.training.loop import Run
from hmmvt.training.methods import trainer_for
from hmmvt.training.problem import Problem

SMALL_DATA = 1000  # observations; with fewer, Python's own work sets an iteration's time
CHANCE_GAIN = 12.0  # in log-likelihood: chance can give a needless state about this much
_ACCURACY = 1e-3  # of a run on small data, in log-likelihood
_MOST_ITERATIONS = 400  # a run that takes more is on a ridge, and the fit itself can go on with it
# Accelerated EM gains unevenly, so its pace is judged over a round of iterations. A run is
# abandoned if so many more rounds at that pace would leave it short of the best.
_ROUND, _ROUNDS_AHEAD = 6, 10
# Near the best maximum, a faint difference between two states takes this long to grow.
_FEWEST_ITERATIONS_NEAR_BEST = 30


class Maxima:
    """The runs so far on `problem`, by `method`.

    Attributes
    ----------
    objectives : list of float
        What each run reached.
    latest : Run
    since_progress : int
        The runs since the best maximum was found.
    """

    def __init__(self, problem: Problem, method: str = "em") -> None:
        self.problem, self._method = problem, method
        self.objectives: list[float] = []
        self.since_progress = 0
        self._runs: list[Run] = []  # distinct, not degenerate, and the best first
        self._degenerate: Run | None = None
        self._unfinished: set[Run] = set()  # stopped by a limit, so not known to be distinct
        data = problem.source.data
        weight = problem.n_steps if data.weights is None else float(data.weights @ data.lengths)
        accuracy = _ACCURACY * np.sqrt(max(problem.n_steps / SMALL_DATA, 1.0))
        self._large = problem.n_steps >= SMALL_DATA
        self._tol, self._same = accuracy / weight, 10 * accuracy

    @property
    def best(self) -> float:
        return self._runs[0].history[-1] if self._runs else -np.inf

    @property
    def best_parameters(self) -> Parameters:
        return self.ranked()[0].step.parameters

    def ranked(self) -> list[Run]:
        """List the distinct maxima, the best first; or else the best degenerate run."""
        return self._runs or ([self._degenerate] if self._degenerate else [])

    def near_best(self) -> list[Run]:
        """List the best maximum, and those that chance could have put below it."""
        runs = self._runs[:1] + [run for run in self._runs[1:] if run not in self._unfinished]
        return [run for run in runs if run.history[-1] > self.best - CHANCE_GAIN]

    def train(
        self, start: Parameters, max_iter: int = _MOST_ITERATIONS, to_beat: float | None = None
    ) -> bool:
        """Run from `start`, and tell whether that found a new best maximum.

        The run is abandoned once it is unlikely to reach `to_beat`, by default the best so far.
        """
        run, best = Run(trainer_for(self._method, self.problem, self._tol), start), self.best
        self._advance(run, max_iter, best if to_beat is None else to_beat)
        self.latest = run
        self.objectives.append(run.history[-1])
        if max_iter < _MOST_ITERATIONS and run.stop_reason is None:
            self._unfinished.add(run)
        self._record(run)
        improved = self.best > best + self._same
        self.since_progress = 0 if improved else self.since_progress + 1
        return improved

    def finish_best(self) -> None:
        """Train the best maximum on to the end, if `max_iter` had stopped it."""
        if self._runs and self._runs[0] in self._unfinished:
            self._unfinished.remove(run := self._runs.pop(0))
            place = len(self.objectives) - 1 - self.objectives[::-1].index(run.history[-1])
            self._advance(run, _MOST_ITERATIONS, -np.inf)
            self.objectives[place] = run.history[-1]
            self._record(run)

    def _advance(self, run: Run, max_iter: int, to_beat: float) -> None:
        history = run.history
        while len(history) < max_iter and not (run.stop_reason or run.step.degenerate):
            run.advance(len(history) + _ROUND)
            near = self._large and history[-1] > to_beat - 2 * CHANCE_GAIN
            fewest = _FEWEST_ITERATIONS_NEAR_BEST if near else 2 * _ROUND
            if len(history) >= fewest and not run.method.may_escape:
                pace = history[-1] - history[-_ROUND]
                if history[-1] + _ROUNDS_AHEAD * pace < to_beat - 2:
                    return

    def _record(self, run: Run) -> None:
        reached = run.history[-1]
        if run.step.degenerate:
            # A collapsed state can make the likelihood as high as it likes, so it ranks last.
            if self._degenerate is None or reached > self._degenerate.history[-1]:
                self._degenerate = run
            return
        same = [other for other in self._runs if abs(other.history[-1] - reached) < self._same]
        if not same or same[0].history[-1] < reached:
            self._runs = [other for other in self._runs if other not in same] + [run]
            self._runs.sort(key=lambda other: -other.history[-1])
