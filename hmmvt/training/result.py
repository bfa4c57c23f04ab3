"""What a fit returns."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from hmmvt.data.table import Table
from hmmvt.emissions.base import Emission
from hmmvt.estimation.boundary import Exposure, on_boundary
from hmmvt.estimation.coordinates import Coordinates
from hmmvt.estimation.entries import changes, estimated
from hmmvt.estimation.gradient import Gradient, gradient_at
from hmmvt.estimation.information import observed_errors
from hmmvt.estimation.step import m_step
from hmmvt.estimation.uncertainty import Uncertainty, checked_level, normal_intervals
from hmmvt.model import HMM
from hmmvt.passes.design import design_of
from hmmvt.passes.encoding import encoded
from hmmvt.passes.source import Block
from hmmvt.training.adjusted_errors import sandwich_errors
from hmmvt.training.loop import Run
from hmmvt.training.methods import TRAINERS
from hmmvt.training.problem import Problem
from hmmvt.training.reporting.effects import probability_table
from hmmvt.training.reporting.summary import summary_text

# What printing may spend, in operations that take a nanosecond at most, and a pass's fixed cost.
_PRINTING_WORK, _WORK_IN_ANY_PASS = 2e9, 2e6


class Setup(NamedTuple):
    """What a fit was given, from which analyses fit again."""

    problem: Problem
    structure: HMM
    tol: float | None
    max_iter: int


class FitResult:
    """A fitted model, and how the fit went. `print(result)` gives a summary.

    It keeps a reference to the data, so that what needs another pass costs one only when it is
    read. Read such values before changing the data in place.

    Attributes
    ----------
    model : HMM
    method : str
    converged : bool
        Never true merely because `max_iter` was reached, nor after a fall in an objective that
        should only rise.
    stop_reason : str
    n_iter : int
        The iterations from the chosen start.
    n_passes : int
        The passes that they made over the data.
    history : list of float
        The objective before each iteration: the log-likelihood for "em" and "mle", and the best
        path's log-probability for the others, plus the log prior if there is one.
    monte_carlo_error : float or None
        If the correction was simulated: the error that this left in each parameter, as a fraction
        of that parameter's sampling error. The two add in squares, so 0.5 widens errors by 12%.
    """

    def __init__(self, run: Run, method: str, structure: HMM, unconverged: str) -> None:
        trainer = run.method
        self.model = run.model
        self.method = method
        self.converged = run.converged
        self.stop_reason = run.stop_reason or unconverged
        self.history = list(trainer.history)
        self.n_iter = len(self.history)
        self.n_passes = run.n_passes
        self.monte_carlo_error: float | None = trainer.monte_carlo_error
        self._starts = trainer.problem.starts
        self._search_cut_short = trainer.problem.search_cut_short
        self._structure = structure
        self._held = trainer.problem.constraints.held
        self._limits = trainer.tol, trainer.problem.max_iter
        self._degenerate = run.step.degenerate
        self._problem: Problem | None = trainer.problem

    @property
    def _data(self) -> Problem:
        if self._problem is None:
            raise ValueError("this result was pickled, which leaves its data behind; fit again")
        return self._problem

    def setup(self) -> Setup:
        return Setup(self._data, self._structure, *self._limits)

    @cached_property
    def log_likelihood(self) -> float:
        """The log-likelihood of `model`."""
        return self._data.score(self.model)

    @property
    def starts(self) -> np.ndarray:
        """The log-likelihood, plus any log prior, at which each default start ended, in order.

        It is that of a sample if the data are long. A start that collapsed can end above the
        fit, and one that falls far behind ends early. One start gives `log_likelihood`.
        """
        return np.array(vars(self).get("_starts") or [self.log_likelihood])

    @cached_property
    def n_parameters(self) -> int:
        """The number of free parameters. Zeros that the fit found count; those given do not."""
        return len(Coordinates(self._structure, self._held).origin)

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

    @cached_property
    def _exposure(self) -> Exposure:
        return Exposure.of(self._data.statistics(self.model, False)[0])

    def _boundary(self, quickly: bool = False) -> dict[str, np.ndarray]:
        """Mark the entries on a boundary; `quickly`, only the clear cases if a pass is slow."""
        if (quickly or self._problem is None) and self._obstacle(("_exposure",), 1, ""):
            exposure = Exposure.at_most(vars(self).get("n_observations") or self._data.n_steps)
        else:
            exposure = self._exposure
        return on_boundary(self.model, estimated(self._structure, self._held), exposure)

    @cached_property
    def _stderr(self) -> dict[str, np.ndarray]:
        if TRAINERS[self.method].corrected:
            noise = self.monte_carlo_error or 0.0
            return sandwich_errors(self._data, self.model, self._boundary(), noise)
        if not TRAINERS[self.method].maximises_likelihood:
            raise ValueError(
                f"a fit by {self.method!r} is not at the likelihood's maximum, so the observed "
                "information does not give its errors; use hmmvt.analysis.bootstrap(result)"
            )
        return self._observed_errors(estimated(self._structure, self._held), changes)

    def errors_of(
        self, quantity: Callable[[HMM], np.ndarray], uncertainty: Uncertainty | None = None
    ) -> np.ndarray:
        """Find the standard errors of any smooth function of the model, in the shape of its value.

        They come from the bootstrap `uncertainty`, or else by the delta method from the observed
        information, which only "em" and "mle" have.
        """
        self._check_source(uncertainty)
        if uncertainty is not None and uncertainty.replicates:
            return np.std([quantity(model) for model in uncertainty.replicates], axis=0, ddof=1)
        if not TRAINERS[self.method].maximises_likelihood:
            raise ValueError(
                f"a fit by {self.method!r} is not at the likelihood's maximum, so pass "
                "uncertainty=hmmvt.analysis.bootstrap(result)"
            )
        marks = {"": np.ones(quantity(self.model).shape, bool)}
        return self._observed_errors(marks, lambda a, b: {"": quantity(a) - quantity(b)})[""]

    def _observed_errors(
        self, free: dict[str, np.ndarray], measure: Callable[[HMM, HMM], dict[str, np.ndarray]]
    ) -> dict[str, np.ndarray]:
        problem, chart = self._data, Coordinates(self.model, self._held)
        constraints = problem.constraints

        def gradient(vector: np.ndarray) -> Gradient:
            return gradient_at(problem.plan, chart, vector, constraints.prior)

        stepped = m_step(
            chart.centre, problem.statistics(self.model, False)[0], constraints
        ).parameters
        return observed_errors(
            chart, gradient, constraints.floors, free, stepped, self._boundary(), measure
        )

    @property
    def _errors_by(self) -> str:
        return "the sandwich formula" if TRAINERS[self.method].corrected else "observed information"

    def uncertainty(self, level: float = 0.95) -> Uncertainty:
        """Find standard errors and intervals, without refitting.

        For "em" and "mle" they come from the observed information, and the first call makes two
        passes over the data for each free parameter. With a prior, the curvature is the log
        posterior's. For the adjusted trainers they come from a sandwich formula on the fitted
        model, which takes some seconds whatever the data's size. `hmmvt.analysis.bootstrap` serves
        every trainer. A sequence of weight 2 counts as two sequences.

        Parameters
        ----------
        level : float
            The intervals' confidence level.

        Raises
        ------
        ValueError
            If the model is not at a maximum of the likelihood, or at an adjusted fit's solution.
        """
        level = checked_level(level)
        stderr = {name: errors.copy() for name, errors in self._stderr.items()}
        ends = normal_intervals(self.model, self._held, stderr, level)
        return Uncertainty(self.model, stderr, *ends, level, self._errors_by, (), self._boundary())

    def transmat_at(
        self, values: Any, level: float = 0.95, uncertainty: Uncertainty | None = None
    ) -> Table:
        """Tabulate the transition probabilities at given covariates, with intervals.

        Parameters
        ----------
        values : data frame, dict, or array_like of shape (m, p)
            As for `HMM.transmat_at`.
        level : float
            The intervals' confidence level. They are found on the scale of log-odds.
        uncertainty : Uncertainty, optional
            A bootstrap to take the errors from. A fit by another method than "em" or "mle"
            needs one.

        Returns
        -------
        Table
            A row for each row of `values` and each transition: "row", the covariates, "from",
            "to", "estimate", "stderr", "lower" and "upper".
        """
        errors_of = partial(self.errors_of, uncertainty=uncertainty)
        return probability_table(self.model, values, False, level, errors_of)

    def stationary_at(
        self, values: Any, level: float = 0.95, uncertainty: Uncertainty | None = None
    ) -> Table:
        """Tabulate the stationary law, or a mixture's weights, as `transmat_at` does transitions.

        The column "state" stands in place of "from" and "to".
        """
        errors_of = partial(self.errors_of, uncertainty=uncertainty)
        return probability_table(self.model, values, True, level, errors_of)

    def summary(self, uncertainty: Uncertainty | None = None) -> str:
        """Describe the fit, as `print(result)` does. What would take long is left out.

        Parameters
        ----------
        uncertainty : Uncertainty, optional
            Where to take the standard errors from, such as a bootstrap of this result.
        """
        self._check_source(uncertainty)
        notes, stderr = [], None
        obstacle = self._obstacle(("log_likelihood", "n_observations"), 1, "read result.bic")
        if obstacle:
            notes.append(f"No log-likelihood, AIC or BIC: {obstacle}.")
        if uncertainty is not None:
            stderr = uncertainty.stderr
            notes.append(f"Standard errors in parentheses, by {uncertainty.method}.")
        elif TRAINERS[self.method].corrected and "_stderr" not in vars(self):
            notes.append("For standard errors, call result.uncertainty() and print again.")
        elif not (TRAINERS[self.method].maximises_likelihood or "_stderr" in vars(self)):
            notes.append(
                "For standard errors, print result.summary(hmmvt.analysis.bootstrap(result))."
            )
        elif reason := self._obstacle(
            ("_stderr",), 2 * self.n_parameters + 1, "call result.uncertainty()"
        ):
            notes.append(f"No standard errors: {reason}.")
        else:
            stderr = self._stderr
            notes.append(f"Standard errors in parentheses, by {self._errors_by}.")
        boundary = partial(self._boundary, quickly=True)
        return summary_text(self, not obstacle, stderr, boundary, [*notes, *self._search_notes()])

    def _check_source(self, uncertainty: Uncertainty | None) -> None:
        if uncertainty is not None and getattr(uncertainty, "model", None) != self.model:
            raise ValueError(
                "uncertainty must come from a bootstrap of this result, or its uncertainty()"
            )

    def _search_notes(self) -> list[str]:
        if not vars(self).get("_search_cut_short"):  # older pickles have none
            return []
        return [
            "The search for starts ran out of its budget while it was still finding better maxima, "
            f"so a higher one may exist. Pass n_init={max(10 * len(self.starts), 100)} to search "
            "for longer, give a start, or use fewer states."
        ]

    def _obstacle(self, attributes: tuple[str, ...], n_passes: int, remedy: str) -> str | None:
        """Work out some cached `attributes` if that is quick, or say why it was not done."""
        if all(name in vars(self) for name in attributes):
            return None
        if self._problem is None:
            return f"pickling left the data behind; {remedy} before pickling"
        source, emission = self._problem.source, self.model.emission
        size = sum(value.size for value in emission.parameters.values())
        # Some features missing, or a family in plain NumPy, cost far more than the kernels do.
        partial_gaps = source.data.gaps and emission.n_features > 1
        per_entry = 20 * size if not emission.has_gradient else 40 if partial_gaps else 4
        work = source.data.n_steps * (self.model.transitions.n_entries + per_entry * size)
        if not source.in_memory or n_passes * (work + _WORK_IN_ANY_PASS) > _PRINTING_WORK:
            passes = "a pass" if n_passes == 1 else f"up to {n_passes:,} passes"
            return f"that takes {passes} over the data; {remedy} and print again"
        try:
            for name in attributes:
                getattr(self, name)
        except Exception as error:  # printing must never fail, whatever a user's family raises
            return str(error)
        return None

    def __str__(self) -> str:
        return self.summary()

    def __getstate__(self) -> dict[str, object]:
        _ = self.bic  # worked out now, since the data stay behind
        return {**self.__dict__, "_problem": None}

    def __repr__(self) -> str:
        return (
            f"FitResult(method={self.method!r}, converged={self.converged}, n_iter={self.n_iter}, "
            f"model={self.model!r})"
        )


def _observed(block: Block, emission: Emission) -> float:
    whole = encoded(block.window, emission)
    data = whole.window(block.start, block.stop)
    bounds = np.clip(data.offsets, 0, data.n_steps)
    counts = np.diff(bounds)
    values, gaps = data.values, data.gaps
    if emission.needs is not None:
        (values, *_), gaps = design_of(whole, emission.needs, block.start, block.stop)
    if gaps:
        counts = np.add.reduceat(~np.isnan(values).all(axis=1), bounds[:-1], dtype=np.int64)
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
