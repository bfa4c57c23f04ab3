"""Fit calm and turbulent regimes to US economic growth by three trainers, side by side.

The data are quarterly real GDP from 1959 to 2009 (US Bureau of Economic Analysis, through FRED),
as bundled with statsmodels.
"""

import numpy as np
from statsmodels.datasets import macrodata

import hmmvt

TRAINERS = {"Baum-Welch": "em", "Viterbi": "vt", "adjusted Viterbi": "va1"}


def describe(result):
    """Give a fit's figures by name, with the calm state first."""
    model = result.model.reorder("covars")
    figures = {}
    for state, name in enumerate(["calm", "turbulent"]):
        figures[f"{name}: mean growth, % a year"] = model.emission.means[state, 0]
        figures[f"{name}: standard deviation"] = model.emission.covars[state, 0] ** 0.5
        figures[f"{name}: quarters per visit"] = model.dwell_times[state]
    return {**figures, "log-likelihood": result.log_likelihood}


growth = 400 * np.diff(np.log(macrodata.load_pandas().data["realgdp"]))
fits = [
    describe(hmmvt.fit(growth, n_states=2, method=method, random_state=0))
    for method in TRAINERS.values()
]

print(f"US real GDP growth, {len(growth)} quarters, two Gaussian states\n")
print(" " * 34 + "".join(f"{name:>18}" for name in TRAINERS))
for figure in fits[0]:
    print(f"{figure:<34}" + "".join(f"{fit[figure]:>18.2f}" for fit in fits))
