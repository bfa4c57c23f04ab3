"""The library's starts and training loop, run under hmmlearn's rules."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.emissions.names import Guess
from hmmvt.estimation.priors import BoundPrior
from hmmvt.hmm.monitor import ConvergenceMonitor
from hmmvt.model import HMM
from hmmvt.parameters.parametric import Arrays
from hmmvt.passes.opening import open_source
from hmmvt.runtime.arguments import RandomState
from hmmvt.training.loop import Run
from hmmvt.training.problem import Problem, pose
from hmmvt.training.starts.default import default_starts
from hmmvt.training.starts.sample import Sample
from hmmvt.training.trainers.base import Trainer


def uniform_chain(K: int) -> dict[str, np.ndarray]:
    """Give the parameters of a chain in which all K states are equally likely."""
    return {"startprob": np.full(K, 1 / K), "transmat": np.full((K, K), 1 / K)}


class Training:
    """One data set, from which a start is drawn and on which it is trained."""

    def __init__(self, X: np.ndarray, lengths: ArrayLike | None, random_state: RandomState) -> None:
        self.sample = Sample(open_source(X, lengths))
        self.random_state = random_state

    def rough_model(self, guess: Guess, n_states: int, given: Arrays) -> HMM:
        """Make a model that suits the data, whose chain is uniform unless it is `given`."""
        emission, chain = self.sample.guess(guess, n_states), {**uniform_chain(n_states), **given}
        return HMM(emission, chain["transmat"], chain["startprob"], "markov")

    def _pose(
        self, model: HMM, fixed: list[str], prior: BoundPrior | None, floored: bool
    ) -> tuple[HMM, Problem]:
        posed = pose(model, self.sample, fixed, prior, self.random_state, floored=floored)
        self.sample = posed[1]
        return posed[0], posed[2]

    def start(self, rough: HMM, fixed: list[str]) -> HMM:
        """Draw one default start. Scripts make their own restarts, so none are raced here."""
        rough, problem = self._pose(rough, fixed, None, True)
        start = next(default_starts(rough, self.sample, problem, n_init=1))
        if not start.emission.enumerated_columns or "transmat" in fixed:
            return start
        # Grouping symbols hides how long states last, so each restart tries another persistence.
        stay = np.random.default_rng(problem.seed).random()
        return start.replace(transmat=(1 - stay) * start.transmat + stay * np.eye(start.n_states))

    def run(
        self,
        start: HMM,
        fixed: list[str],
        prior: BoundPrior,
        floors: bool,
        new_trainer: Callable[[Problem], Trainer],
        n_iter: int,
        monitor: ConvergenceMonitor,
    ) -> Run:
        """Take at most `n_iter` steps, telling `monitor` of each."""
        start, problem = self._pose(start, fixed, prior, floors)
        problem.max_iter = n_iter
        trainer = new_trainer(problem)
        trainer.method.check(start)
        run = Run(trainer, start)

        def stop(*_: object) -> bool:
            monitor.report(trainer.history[-1])
            return bool(monitor.converged)

        monitor._reset()
        if trainer.method.corrected:  # these climb no objective, so a gain says nothing about them
            run.advance(n_iter, watch=lambda: monitor.report(trainer.history[-1]))
            monitor._settled = run.converged
        else:
            run.advance(n_iter, stop)
        problem.release()
        return run
