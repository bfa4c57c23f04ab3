"""What the training loop asks of a method."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Generic, Self, TypeVar

from hmmvt.estimation.constraints import Step
from hmmvt.model import HMM
from hmmvt.passes.job import Statistics
from hmmvt.training.problem import Problem


@dataclass
class State:
    """All that a trainer carries from step to step. Its fields' names are a checkpoint's keys.

    Attributes
    ----------
    unseen : list of int
        The states that a correction could not reach.
    monte_carlo_error : float or None
        As in `FitResult`.
    """

    unseen: list[int] = field(default_factory=list)
    monte_carlo_error: float | None = None

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> Self:
        """Read what a checkpoint holds, in which arrays are lists."""
        return cls(**{own.name: saved[own.name] for own in fields(cls) if own.name in saved})


OwnState = TypeVar("OwnState", bound=State)


class Trainer(ABC, Generic[OwnState]):
    """Takes steps on one problem, and judges when they have converged.

    Attributes
    ----------
    tol : float or None
        In log-likelihood per observation. None is the method's own default.
    history : list of float
        The objective of the model that each step began from. The loop appends to it.
    state : State
    """

    state_type: type[OwnState]
    corrected: ClassVar[bool] = False  # whether the method uses a Correction
    ascends: ClassVar[bool] = False  # whether no step can lower the objective
    maximises_likelihood: ClassVar[bool] = False  # so that its curvature gives standard errors
    bayesian: ClassVar[bool] = False  # whether it finds a posterior, of which the model is the mean
    may_leap = False  # whether a climb that has slowed down could still gain much

    def __init__(self, problem: Problem, tol: float | None, max_iter: int) -> None:
        self.problem, self.tol, self.max_iter = problem, tol, max_iter
        self.history: list[float] = []
        self.state = self.state_type()

    @staticmethod
    def prepared(structure: HMM, prior: Any, fixed: Any, startprob: Any) -> tuple[HMM, Any]:
        """Give the structure and the prior that `pose` is to take, from `fit`'s arguments."""
        return structure, prior

    def _plain_step(self, model: HMM) -> tuple[Step, float, Statistics]:
        """Take one step of expectation and maximisation."""
        return self.problem.em_step(model)

    def check(self, model: HMM) -> None:
        """Raise an error, before any work, if the method is not defined for `model`."""

    @abstractmethod
    def step(self, model: HMM) -> tuple[Step, float]:
        """Take one step; also give the objective at `model`."""

    @abstractmethod
    def check_convergence(self, step: Step) -> tuple[Step, str] | None:
        """After two steps or more: give the final model and the reason, if it is time to stop."""
