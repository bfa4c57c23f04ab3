"""The record of a fit, and its stopping rule."""

import sys
from collections import deque


class ConvergenceMonitor:
    """An estimator's `monitor_`. For another stopping rule, subclass it and override `converged`.

    Parameters
    ----------
    tol : float
        The least gain in the whole data's log-likelihood that is worth another step.
    n_iter : int
        The most steps.
    verbose : bool
        Write each step's number, objective and gain to standard error.

    Attributes
    ----------
    history : deque of float
        The objective before each step.
    iter : int
        The steps taken.
    """

    def __init__(self, tol: float, n_iter: int, verbose: bool) -> None:
        self.tol, self.n_iter, self.verbose = tol, n_iter, verbose
        self._reset()

    def _reset(self) -> None:
        self.history: deque[float] = deque()
        self.iter = 0
        self._settled = False  # by an adjusted trainer's own rule

    def report(self, log_prob: float) -> None:
        """Record one step's objective."""
        gain = log_prob - self.history[-1] if self.history else float("nan")
        self.history.append(log_prob)
        self.iter += 1
        if self.verbose:
            sys.stderr.write(f"{self.iter:10d} {log_prob:16.8f} {gain:+16.8f}\n")

    @property
    def converged(self) -> bool:
        """Whether the last gain was under `tol` or, as in hmmlearn, the steps have run out."""
        stalled = len(self.history) > 1 and self.history[-1] - self.history[-2] < self.tol
        return stalled or self._settled or self.iter == self.n_iter

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(history={list(self.history)}, iter={self.iter}, "
            f"n_iter={self.n_iter}, tol={self.tol}, verbose={self.verbose})"
        )
