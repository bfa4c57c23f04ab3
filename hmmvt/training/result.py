"""What a fit returns."""

from functools import cached_property
from typing import Any

import numpy as np

from hmmvt.estimation.coordinates import Coordinates
from hmmvt.model import HMM
from hmmvt.passes.encoding import encoded
from hmmvt.passes.source import Block
from hmmvt.training.loop import Run
from hmmvt.training.problem import Problem


class FitResult:
    """A fitted model, and how the fit went.

    It keeps a reference to the data, so that what needs another pass costs one only when it is
    read. Read such values before changing the data in place.

    Attributes
    ----------
    model : HMM
    method : str
    converged : bool
        Never true merely because `max_iter` was reached.
    stop_reason : str
    n_iter : int
        The steps taken from the chosen start.
    n_passes : int
        The passes that those steps made over the data.
    history : list of float
        The objective before each step: the log-likelihood for "em" and "mle", and the best
        path's log-probability for the others, plus the log prior if there is one.
    monte_carlo_error : float or None
        If the correction was simulated: the error that this left in each parameter, as a fraction
        of that parameter's sampling error. The two add in squares, so 0.5 widens errors by 12%.
    """

    def __init__(self, run: Run, method: str, structure: HMM, unconverged: str) -> None:
        trainer = run.trainer
        self.model = run.step.model
        self.method = method
        self.converged = run.converged is not None
        self.stop_reason = run.converged or unconverged
        self.history = list(trainer.history)
        self.n_iter = len(self.history)
        self.n_passes = run.n_passes
        self.monte_carlo_error: float | None = trainer.memory.get("monte_carlo_error")
        self._structure = structure
        self._problem: Problem | None = trainer.problem

    @property
    def _data(self) -> Problem:
        if self._problem is None:
            raise ValueError("this result was pickled, which leaves its data behind; fit again")
        return self._problem

    @cached_property
    def log_likelihood(self) -> float:
        """The log-likelihood of `model`."""
        return self._data.score(self.model)

    @cached_property
    def n_parameters(self) -> int:
        """The number of free parameters. Zeros that the fit found count; those given do not."""
        return len(Coordinates(self._structure, self._data.rules.held).origin)

    @cached_property
    def n_observations(self) -> float:
        """The number of steps that are not missing, each counted with its sequence's weight."""
        emission = self.model.emission
        return sum(self._data.source.survey(lambda block, _: _observed(block, emission)))

    @property
    def aic(self) -> float:
        """Akaike's information criterion; lower is better."""
        return 2 * self.n_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """The Bayesian information criterion; lower is better."""
        return float(np.log(self.n_observations)) * self.n_parameters - 2 * self.log_likelihood

    def __getstate__(self) -> dict[str, Any]:
        _ = self.bic  # worked out now, since the data stay behind
        return {**self.__dict__, "_problem": None}

    def __repr__(self) -> str:
        return (
            f"FitResult(method={self.method!r}, converged={self.converged}, n_iter={self.n_iter}, "
            f"model={self.model!r})"
        )


def _observed(block: Block, emission: Any) -> float:
    data = encoded(block.window, emission).window(block.start, block.stop)
    bounds = np.clip(data.offsets, 0, data.n_steps)
    counts = np.diff(bounds)
    if data.gaps:
        counts = np.add.reduceat(~np.isnan(data.values).all(axis=1), bounds[:-1], dtype=np.int64)
    return float(counts.sum() if data.weights is None else (counts * data.weights).sum())


class FitInterrupted(KeyboardInterrupt):
    """Ctrl-C stopped a fit. `result` holds the last complete step.

    At a prompt, it is `sys.last_value.result`.
    """

    def __init__(self, result: FitResult) -> None:
        super().__init__(
            f"after {result.n_iter} steps; the model so far is in this error's .result"
        )
        self.result = result
