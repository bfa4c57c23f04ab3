"""Pictures of models, data and results. Each function takes Matplotlib axes and returns them.

Matplotlib, the "plot" extra, is imported only when something is drawn.
"""

from hmmvt.plot.distributions import densities
from hmmvt.plot.results import bias, convergence, selection, transitions
from hmmvt.plot.series import posteriors, states

__all__ = ["bias", "convergence", "densities", "posteriors", "selection", "states", "transitions"]
