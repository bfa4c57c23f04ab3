"""The library's starts and training loop, run under hmmlearn's rules."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from hmmvt.emissions.base import Emission
from hmmvt.estimation.held import held_entries
from hmmvt.estimation.priors import BoundPrior
from hmmvt.estimation.step import Constraints
from hmmvt.model import HMM, RandomState, generator_for
from hmmvt.passes.opening import open_source
from hmmvt.training.loop import Run
from hmmvt.training.problem import Problem
from hmmvt.training.starts.default import default_starts
from hmmvt.training.starts.sample import Sample
from hmmvt.training.trainers import TRAINERS


class Training:
    """One data set, from which a start is drawn and on which it is trained."""

    def __init__(self, X: np.ndarray, lengths: Any, random_state: RandomState) -> None:
        self.source = open_source(X, lengths)
        self.seeded = random_state is not None
        self.seed = int(generator_for(random_state).integers(2**63))

    def guess(self, guess: Callable[[np.ndarray, int], Emission], n_states: int) -> Emission:
        """Make a rough family that suits the data."""
        return Sample(self.source).guess(guess, n_states)

    def _problem(
        self, model: HMM, fixed: list[str], prior: BoundPrior | None, floors: bool, n_iter: int
    ) -> tuple[HMM, Sample, Problem]:
        self.source = self.source.checked(model.emission, None)
        sample = Sample(self.source)
        typical, _ = sample.typical_steps(model.emission)
        if (family := model.emission.completed(typical)) is not model.emission:
            model = model.replace(emission=family)
        constraints = Constraints(
            held_entries(model, fixed), family.floors(typical) if floors else {}, prior
        )
        gaps = partial(sample.gaps, family)
        problem = Problem(
            self.source, constraints, gaps, None, self.seed, self.seeded, max_iter=n_iter
        )
        return model, sample, problem

    def start(self, rough: HMM, fixed: list[str]) -> HMM:
        """Draw one default start. Scripts make their own restarts, so none are raced here."""
        start = next(default_starts(*self._problem(rough, fixed, None, True, 1), n_init=1))
        if not start.emission.enumerated_columns or "transmat" in fixed:
            return start
        # Grouping symbols hides how long states last, so each restart tries another persistence.
        stay = np.random.default_rng(self.seed).random()
        return start.replace(transmat=(1 - stay) * start.transmat + stay * np.eye(start.n_states))

    def run(
        self,
        start: HMM,
        fixed: list[str],
        prior: BoundPrior,
        floors: bool,
        method: str,
        n_iter: int,
        monitor: Any,
    ) -> Run:
        """Take at most `n_iter` steps, telling `monitor` of each."""
        start, _, problem = self._problem(start, fixed, prior, floors, n_iter)
        trainer = TRAINERS[method](problem, None, n_iter)
        trainer.check(start)
        run = Run.beginning(trainer, start)

        def stop(*_: HMM) -> bool:
            monitor.report(trainer.history[-1])
            return bool(monitor.converged)

        monitor._reset()
        if trainer.corrected:  # these climb no objective, so a gain says nothing about them
            run.advance(n_iter, watch=lambda: monitor.report(trainer.history[-1]))
            monitor._settled = run.converged is not None
        else:
            run.advance(n_iter, stop)
        return run
