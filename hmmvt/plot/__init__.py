"""Pictures of models, data and results. Each function takes Matplotlib axes and returns them.

Matplotlib, the "plot" extra, is imported only when something is drawn.
"""

from hmmvt.plot.distributions import densities
from hmmvt.plot.dwell import stays
from hmmvt.plot.panels import clusters, prevalence
from hmmvt.plot.results import bias, convergence, selection, transitions
from hmmvt.plot.series import posteriors, states
from hmmvt.plot.terms import covariate_effects, regressions

__all__ = [
    "bias",
    "clusters",
    "convergence",
    "covariate_effects",
    "densities",
    "posteriors",
    "prevalence",
    "regressions",
    "selection",
    "states",
    "stays",
    "transitions",
]
