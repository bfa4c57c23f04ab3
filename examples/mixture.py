"""Fit a Gaussian mixture: choose K, read the standard errors, and compare the trainers."""

import numpy as np

from hmmvt import HMM, fit
from hmmvt.analysis import select_states
from hmmvt.emissions import Gaussian

truth = HMM.mixture(Gaussian([-3.0, 0.0, 4.0], [1.0, 1.0, 2.0]), [0.3, 0.5, 0.2])
X, _ = truth.sample(20_000, random_state=0)

print("How many components?")
selection = select_states(X, n_states=4, chain="iid", random_state=0, tol=1e-8)
print(selection)

print("\nThe chosen fit, with standard errors:")
best = fit(X, start=selection.best.model.reorder())
print(best)

# Viterbi training cuts the overlapping tails off, so its variances come out too small.
print("\nEach trainer, from the same rough start:")
start = HMM.mixture(Gaussian([-2.5, 0.5, 3.5], [1.0, 1.0, 1.0]), [1 / 3, 1 / 3, 1 / 3])
np.set_printoptions(formatter={"float": "{:6.3f}".format})
print(f"{'':11}{'means':24}{'variances':24}steps  log-likelihood")
print(f"{'truth':11}{truth.emission.means.ravel()}  {truth.emission.covars.ravel()}")
for method in "em", "vt", "va1", "va2-joint":
    result = fit(X, start=start, method=method, random_state=0)
    emission = result.model.emission
    print(
        f"{method:11}{emission.means.ravel()}  {emission.covars.ravel()}  "
        f"{result.n_iter:5d}  {result.log_likelihood:14.1f}"
    )
