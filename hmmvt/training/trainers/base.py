"""What the training loop asks of a method."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

from hmmvt.estimation.step import Step
from hmmvt.model import HMM
from hmmvt.training.problem import Problem


@dataclass
class Trainer(ABC):
    """Takes steps on one problem, and judges when they have converged.

    Attributes
    ----------
    tol : float or None
        In log-likelihood per observation. None is the method's own default.
    history : list of float
        The objective of the model that each step began from. The loop appends to it.
    memory : dict
        All else that a trainer carries from step to step, as numbers and (nested) lists, so
        that a checkpoint can hold it. The keys "unseen" (states that a correction could not
        reach) and "monte_carlo_error" are reported to the caller.
    """

    problem: Problem
    tol: float | None
    max_iter: int
    history: list[float] = field(default_factory=list)
    memory: dict[str, Any] = field(default_factory=dict)

    corrected: ClassVar[bool] = False  # whether the method uses a Correction
    ascends: ClassVar[bool] = False  # whether no step can lower the objective

    def check(self, model: HMM) -> None:  # noqa: B027 (most methods take any model)
        """Raise an error, before any work, if the method is not defined for `model`."""

    @abstractmethod
    def step(self, model: HMM) -> tuple[Step, float]:
        """Take one step; also give the objective at `model`."""

    @abstractmethod
    def check_convergence(self, step: Step) -> tuple[Step, str] | None:
        """After two steps or more: give the final model and the reason, if it is time to stop."""
