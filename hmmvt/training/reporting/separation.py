"""Finding the coefficients that a fit was taking to infinity."""

from typing import Any

from hmmvt.emissions.product import leaves
from hmmvt.emissions.regression import Regression
from hmmvt.training.loop import Run
from hmmvt.transitions import Logit

_EXTREME = 10.0  # log-odds or log rates that stay within this are not worth a pass
_NO_INFORMATION = 0.01  # a standard error of 10 in them, for a standard deviation of the terms


def separated(run: Run) -> list[str]:
    """Name the parameters along which the likelihood has all but stopped curving."""
    model, problem = run.model, run.trainer.problem
    parts: dict[str, Any] = {
        f"{prefix}coefs": family
        for prefix, family, _ in leaves(model.emission)
        if isinstance(family, Regression) and family.support.integer
    }
    if isinstance(model.transitions, Logit):
        parts["transition_coefs"] = model.transitions
    values, prior = model.parameters, problem.constraints.prior
    parts = {
        n: p
        for n, p in parts.items()
        if p.coefficient_domain.spread.reach(values[n]).max() > _EXTREME
    }
    if not parts or not run.history:
        return []
    statistics = problem.statistics(model, not run.method.maximises_likelihood)[0]
    statistics = statistics if prior is None else prior.augmented(model, statistics)
    found = []
    for name, part in parts.items():
        if isinstance(part, Logit):
            curvature = part.derivatives(statistics.transitions)[1]
        else:
            curvature = statistics.emission[name.removesuffix("coefs") + "curvatures"]
            curvature = curvature.reshape(-1, *curvature.shape[2:])
        if (
            part.coefficient_domain.least_information(curvature, problem.constraints.held[name])
            < _NO_INFORMATION
        ):
            found.append(name)
    return found
