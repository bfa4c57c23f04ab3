"""The one training loop."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hmmvt.estimation.constraints import Step
from hmmvt.model import HMM
from hmmvt.training.trainers.base import Trainer

Stop = Callable[[HMM, HMM], Any]


@dataclass
class Run:
    """A fit in progress: a trainer, its latest step, and why it converged, once it has."""

    trainer: Trainer
    step: Step
    converged: str | None = None
    n_passes: int = 0

    @classmethod
    def beginning(cls, trainer: Trainer, start: HMM) -> "Run":
        nowhere = np.zeros(start.n_states, bool)
        return cls(trainer, Step(start, nowhere, nowhere))

    @property
    def degenerate(self) -> bool:
        """Whether some state has collapsed or has no data."""
        return True in self.step.collapsed.tolist() or True in self.step.empty.tolist()

    def advance(
        self, max_iter: int, stop: Stop | None = None, watch: Callable[[], None] | None = None
    ) -> None:
        """Take steps until convergence, or until there have been `max_iter` in all."""
        trainer = self.trainer
        while self.converged is None and len(trainer.history) < max_iter:
            previous, passes_before = self.step.model, trainer.problem.n_passes
            self.step, objective = trainer.step(previous)
            trainer.history.append(float(objective))
            if stop is not None:
                if stop(previous, self.step.model):
                    self.converged = "the caller's stopping rule was met"
            elif len(trainer.history) > 1 and (outcome := trainer.check_convergence(self.step)):
                self.step, self.converged = outcome
            self.n_passes += trainer.problem.n_passes - passes_before
            if watch is not None:
                watch()


Watcher = Callable[[list[Run]], object]


def first_nondegenerate(
    runs: Iterable[Run],
    tried: list[Run],
    max_iter: int,
    stop: Stop | None,
    watchers: Sequence[Watcher],
) -> Run:
    """Finish one run after another until one is not degenerate; if all are, give the first.

    Each run joins `tried` as it begins, and the `watchers` see that list after every step.
    """

    def watch() -> None:
        for watcher in watchers:
            watcher(tried)

    for run in runs:
        tried.append(run)
        run.advance(max_iter, stop, watch if watchers else None)
        if not run.degenerate:
            return run
    return tried[0]
