"""What a fit by variational Bayes returns."""

from functools import cached_property

import numpy as np

from hmmvt.estimation.uncertainty import Uncertainty, checked_level
from hmmvt.model import HMM
from hmmvt.training.loop import Run
from hmmvt.training.reporting.summary import interval_text
from hmmvt.training.result import FitResult
from hmmvt.training.trainers.variational import FEWEST_VISITS_IN_USE, Variational, expectations


class VariationalResult(FitResult):
    """A `FitResult` whose `model` is the posterior mean, and whose `history` holds lower bounds."""

    def __init__(self, run: Run, method: str, structure: HMM, unconverged: str) -> None:
        super().__init__(run, method, structure, unconverged)
        assert isinstance(run.method, Variational)
        self._posterior = run.method.posterior_at(self.model)

    @cached_property
    def _bound_and_visits(self) -> tuple[float, np.ndarray]:
        bound, statistics, _ = expectations(self._data, self._posterior, self.model)
        return float(bound), statistics.visits.copy()

    @property
    def lower_bound(self) -> float:
        """The lower bound on the log evidence that the final posterior gives."""
        return self._bound_and_visits[0]

    @property
    def starts(self) -> np.ndarray:
        """The lower bound at which each default start ended, in order."""
        return np.array(self._starts or [self.lower_bound])

    @property
    def _used(self) -> np.ndarray:
        visits = self._bound_and_visits[1]
        return np.flatnonzero(visits >= min(FEWEST_VISITS_IN_USE, visits.max()))

    def pruned(self) -> HMM:
        """Give `model` without the states in which less than half a step is expected."""
        model, used = self.model, self._used
        if len(used) == model.n_states:
            return model
        moves, first = model.transmat[np.ix_(used, used)], model.startprob[used]
        moves = moves + np.diag(~moves.any(axis=1))
        names = model.state_names
        return model.replace(
            emission=model.emission.take(used),
            transmat=moves / moves.sum(axis=1, keepdims=True),
            startprob="stationary" if model.stationary else first / first.sum(),
            state_names=names and [names[state] for state in used],
        )

    def uncertainty(self, level: float = 0.95) -> Uncertainty:
        """Give the posterior's standard deviations, and its central credible intervals.

        They are too narrow, as if the states were known, and the more so the more states overlap.
        """
        from hmmvt.estimation.variational.posterior import credible_intervals

        return credible_intervals(self._posterior, self.model, checked_level(level))

    def summary(self, uncertainty: Uncertainty | None = None) -> str:
        """Describe the fit, as `print(result)` does, with the intervals of `uncertainty`."""
        self._check_source(uncertainty)
        shown, K = uncertainty or self.uncertainty(), self.model.n_states
        kind = "intervals" if shown.replicates else "credible intervals"
        notes = [f"{100 * shown.level:g}% {kind} in brackets, by {shown.method}."]
        notes += ["They are too narrow where states overlap."] * (not shown.replicates)
        notes += self._search_notes()
        if obstacle := self._obstacle(("_bound_and_visits",), 1, "read result.lower_bound"):
            return interval_text(self, f"No lower bound: {obstacle}", shown, notes, range(K))
        used = self._used.tolist()
        line = f"Log evidence at least {self.lower_bound:.3f}; {len(used)} of {K} states in use"
        notes += ["Empty states are not shown; result.pruned() leaves them out."] * (len(used) < K)
        return interval_text(self, line, shown, notes, used)

    def __getstate__(self) -> dict[str, object]:
        _ = self.lower_bound
        return super().__getstate__()
