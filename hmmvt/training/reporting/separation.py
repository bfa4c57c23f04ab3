"""Finding the coefficients that a fit was taking to infinity."""

from hmmvt.emissions.product import leaves
from hmmvt.emissions.regression import Regression
from hmmvt.parameters.coefficients import Coefficients
from hmmvt.training.loop import Run

_EXTREME = 10.0  # log-odds or log rates that stay within this are not worth a pass
_NO_INFORMATION = 0.01  # a standard error of 10 in them, for a standard deviation of the terms


def separated(run: Run) -> list[str]:
    """Name the parameters along which the likelihood has all but stopped curving."""
    model, problem = run.model, run.trainer.problem
    domains = {
        f"{prefix}coefs": family.coefficient_domain
        for prefix, family, _ in leaves(model.emission)
        if isinstance(family, Regression) and family.support.integer
    }
    domains |= {n: d for n, d in model.transitions.domains.items() if isinstance(d, Coefficients)}
    values, prior, held = model.parameters, problem.constraints.prior, problem.constraints.held
    extreme = [
        n for n, domain in domains.items() if domain.spread.reach(values[n]).max() > _EXTREME
    ]
    if not extreme or not run.history:
        return []
    statistics = problem.statistics(model, not run.method.maximises_likelihood)[0]
    statistics = statistics if prior is None else prior.augmented(model, statistics)
    curvatures = model.transitions.curvatures(statistics.transitions)
    for name in set(extreme) - curvatures.keys():
        sums = statistics.emission[name.removesuffix("coefs") + "curvatures"]
        curvatures[name] = sums.reshape(-1, *sums.shape[2:])
    least = {
        name: domains[name].least_information(curvatures[name], held[name]) for name in extreme
    }
    return [name for name in extreme if least[name] < _NO_INFORMATION]
