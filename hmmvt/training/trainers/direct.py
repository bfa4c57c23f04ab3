"""Direct maximum likelihood: SciPy's L-BFGS-B on the free coordinates, with exact gradients."""

from functools import partial

import numpy as np

from hmmvt.estimation.constraints import Constraints
from hmmvt.estimation.coordinates import Coordinates
from hmmvt.estimation.gradient import Gradient, gradient_at
from hmmvt.estimation.parameter_changes import sample_sizes
from hmmvt.estimation.parameters import Parameters
from hmmvt.parameters.parametric import cached
from hmmvt.training.trainers.base import DEFAULT_TOL, Ending, Iteration, Trainer

# The optimiser's iterations in each step. Scales change fastest at first, so early steps are short.
_ITERATIONS = (1, 3, 10, 30, 100)
# How far a step may change a logarithm, or a location in standard deviations. A longer leap can
# take a state away from all the data, where it has no gradient to return by.
_REACH = 1.0
_NEAR_FLOOR = 1.001  # the optimiser nears a bound without reaching it


class DirectLikelihood(Trainer):
    """Each step runs the optimiser afresh, in units of standard errors around the current model."""

    maximises_likelihood = True

    @cached
    def _near_floors(self) -> Constraints:
        return self.problem.constraints.with_floors_times(_NEAR_FLOOR)

    def _gradient(self, chart: Coordinates, vector: np.ndarray | None = None) -> Gradient:
        problem = self.problem
        problem.n_passes += 1
        return gradient_at(problem.plan, chart, vector, problem.constraints.prior)

    def step(self, parameters: Parameters) -> Iteration:
        constraints = self.problem.constraints
        chart = Coordinates(parameters, constraints.held)
        start = self._gradient(chart)
        best = self._maximise(chart, start) if len(chart.origin) else start
        observed, reached = best.statistics.observed, best.objective
        step = constraints.admit(parameters, best.parameters.vector.copy(), observed)
        # The optimiser's bounds leave out the ceilings, and the floors on whole matrices.
        if step.collapsed.any() or not np.allclose(step.parameters.vector, best.parameters.vector):
            reached = self._gradient(Coordinates(step.parameters, constraints.held)).objective
            if reached < start.objective and self.history:
                step, reached = step._replace(parameters=parameters), start.objective
        self._gain = abs(reached - start.objective)
        resting = self._near_floors.admit(parameters, step.parameters.vector.copy(), observed)
        step = step._replace(collapsed=step.collapsed | resting.collapsed)
        return Iteration(parameters, step, start.objective, start.statistics)

    @property
    def _tol(self) -> float:
        return DEFAULT_TOL if self.tol is None else self.tol

    def _maximise(self, chart: Coordinates, start: Gradient) -> Gradient:
        from scipy.optimize import Bounds, minimize

        units = chart.units(sample_sizes(chart.centre, start.statistics))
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
            "gtol": np.sqrt(2 * self._tol * start.statistics.weight) / 10,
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
            found = self._gradient(chart, chart.origin + z * units) if z.any() else start
        except ValueError:  # the trial is singular to rounding, or cannot produce the data
            found = None
        if found is None or not np.isfinite(found.gradient).all():
            return abs(float(start.gradient * units @ z)), np.zeros(len(z))
        if found.objective > best[0].objective:
            best[0] = found
        return start.objective - found.objective, -found.gradient * units

    def ending(self, iteration: Iteration) -> Ending | None:
        if self._gain >= self._tol * iteration.statistics.weight:
            return None
        return Ending(
            iteration.step, f"the optimiser gained less than {self._tol:g} per observation"
        )
