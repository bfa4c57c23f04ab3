"""Direct maximum likelihood: SciPy's L-BFGS-B on the free coordinates, with exact gradients."""

from dataclasses import replace
from functools import partial

import numpy as np

from hmmvt.estimation.coordinates import Coordinates
from hmmvt.estimation.gradient import Gradient, gradient_at
from hmmvt.estimation.step import Step, admissible, by_state
from hmmvt.model import HMM
from hmmvt.passes.job import Statistics
from hmmvt.training.trainers.base import Trainer

_DEFAULT_TOL = 1e-12
# The optimiser's iterations in each step. Scales change fastest at first, so early steps are short.
_ITERATIONS = (1, 3, 10, 30, 100)
# How far a step may move a logarithm, or a location in standard deviations. A longer leap can
# take a state away from all the data, where it has no gradient to return by.
_REACH = 1.0
_NEAR_FLOOR = 1.001
_NO_WEIGHT = 1e-14


class DirectLikelihood(Trainer):
    """Each step runs the optimiser afresh, in units of standard errors around the current model."""

    def _slope(self, chart: Coordinates, vector: np.ndarray | None = None) -> Gradient:
        problem = self.problem
        problem.n_passes += 1
        return gradient_at(
            problem.source,
            chart,
            vector,
            problem.constraints.prior,
            problem.log_space,
            problem.n_jobs,
        )

    def step(self, model: HMM) -> tuple[Step, float]:
        constraints = self.problem.constraints
        chart = Coordinates(model, constraints.held)
        start = self._slope(chart)
        weight = float(start.statistics.visits.sum())
        self.memory["enough"] = weight * (_DEFAULT_TOL if self.tol is None else self.tol)
        best = self._climb(chart, start) if len(chart.origin) else start
        empty = best.statistics.observed <= _NO_WEIGHT * weight
        step = admissible(model, best.model.parameters, constraints, empty)
        reached = best.objective
        if step.collapsed.any():  # a floor on a matrix is stricter than bounds can be
            reached = self._slope(Coordinates(step.model, constraints.held)).objective
            if reached < start.objective and self.history:
                step, reached = step._replace(model=model), start.objective
        self.memory["gain"] = abs(reached - start.objective)
        raised = replace(
            constraints, floors={name: _NEAR_FLOOR * f for name, f in constraints.floors.items()}
        )
        resting = admissible(model, step.model.parameters, raised, empty).collapsed
        return step._replace(collapsed=step.collapsed | resting), start.objective

    def _climb(self, chart: Coordinates, start: Gradient) -> Gradient:
        from scipy.optimize import Bounds, minimize

        units = chart.units(_counts(chart, start.statistics))
        newton = np.abs(start.gradient * units) * units
        reach = np.where(chart.logarithmic, _REACH, np.maximum(_REACH * chart.units(), newton))
        low, high = (
            (chart.floored(chart.origin + way, self.problem.constraints.floors) - chart.origin)
            / units
            for way in (-reach, reach)
        )
        visited = [start]
        options = {
            "maxiter": _ITERATIONS[min(len(self.history), len(_ITERATIONS) - 1)],
            "maxcor": 30,
            "ftol": 0.0,
            # A gradient of g standard errors leaves about g^2 / 2 to gain, if the states are clear.
            "gtol": np.sqrt(2 * self.memory["enough"]) / 10,
        }
        minimize(
            partial(self._loss, chart, units, start, visited),
            np.zeros(len(units)),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(np.minimum(low, 0), np.maximum(high, 0)),
            options=options,
        )
        return visited[0]

    def _loss(
        self,
        chart: Coordinates,
        units: np.ndarray,
        start: Gradient,
        best: list[Gradient],
        z: np.ndarray,
    ) -> tuple[float, np.ndarray]:
        """Give the loss and its gradient `z` standard errors away, and note the `best` so far."""
        try:
            slope = self._slope(chart, chart.origin + z * units) if z.any() else start
        except ValueError:  # the trial is singular to rounding, or cannot produce the data
            slope = None
        if slope is None or not np.isfinite(slope.gradient).all():
            return abs(float(start.gradient * units @ z)), np.zeros(len(z))
        if slope.objective > best[0].objective:
            best[0] = slope
        return start.objective - slope.objective, -slope.gradient * units

    def check_convergence(self, step: Step) -> tuple[Step, str] | None:
        if self.memory["gain"] < self.memory["enough"]:
            tol = _DEFAULT_TOL if self.tol is None else self.tol
            return step, f"the optimiser gained less than {tol:g} per observation"
        return None


def _counts(chart: Coordinates, statistics: Statistics) -> dict[str, np.ndarray]:
    """Count the observations that bear on each parameter, and at least one."""
    model, moves = chart.model, statistics.moves
    later = statistics.visits if model.stationary else statistics.later
    counts = {
        "transmat": later.sum() if moves is None else moves.sum(axis=1, keepdims=True),
        "startprob": statistics.first.sum(),
    }
    for name, value in model.emission.parameters.items():
        own = statistics.observed
        counts[name] = own.sum() if name in model.emission.shared else by_state(own, value)
    return {name: np.maximum(count, 1.0) for name, count in counts.items()}
