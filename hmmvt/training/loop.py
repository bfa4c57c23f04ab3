"""The one training loop."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hmmvt.estimation.step import Step
from hmmvt.model import HMM
from hmmvt.training.trainers.base import Trainer


@dataclass
class Run:
    """A fit in progress: a trainer, its latest step, and why it converged, once it has."""

    trainer: Trainer
    step: Step
    converged: str | None = None

    @classmethod
    def beginning(cls, trainer: Trainer, start: HMM) -> "Run":
        trainer.check(start)
        nowhere = np.zeros(start.n_states, bool)
        return cls(trainer, Step(start, nowhere, nowhere))

    @property
    def degenerate(self) -> bool:
        """Whether some state has collapsed or has no data."""
        return bool(self.step.collapsed.any() or self.step.empty.any())

    def advance(
        self,
        max_iter: int,
        stop: Callable[[HMM, HMM], Any] | None = None,
        watchers: Sequence[Callable[["Run"], None]] = (),
    ) -> None:
        """Take steps until convergence, or until there have been `max_iter` in all."""
        trainer = self.trainer
        while self.converged is None and len(trainer.history) < max_iter:
            previous = self.step.model
            self.step, objective = trainer.step(previous)
            trainer.history.append(float(objective))
            if stop is not None:
                if stop(previous, self.step.model):
                    self.converged = "the caller's stopping rule was met"
            elif len(trainer.history) > 1 and (verdict := trainer.verdict(self.step)):
                self.step, self.converged = verdict
            for watch in watchers:
                watch(self)
