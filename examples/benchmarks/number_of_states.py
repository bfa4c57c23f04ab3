"""Count how often variational Bayes and BIC find the three states of simulated data."""

from hmmvt import HMM, analysis, fit
from hmmvt.emissions import Gaussian

STICKY = [[0.9, 0.07, 0.03], [0.1, 0.8, 0.1], [0.05, 0.15, 0.8]]
RARE = [[0.949, 0.05, 0.001], [0.05, 0.949, 0.001], [0.25, 0.25, 0.5]]
CASES = {
    "means 3 standard deviations apart": ([0, 3, 6], STICKY, 5000),
    "means 1.5 standard deviations apart": ([0, 1.5, 3], STICKY, 1000),
    "a distinct state with 0.2% of the steps": ([0, 3, 8], RARE, 2000),
}
REPLICATES = 30

for name, (means, moves, n) in CASES.items():
    truth, by_bound, by_bic = HMM(Gaussian(means, [1, 1, 1]), moves), 0, 0
    for seed in range(REPLICATES):
        X = truth.sample(n, seed)[0]
        by_bound += fit(X, n_states=10, method="vb", random_state=0).pruned().n_states == 3
        by_bic += analysis.select_states(X, n_states=4, random_state=0).best.model.n_states == 3
    print(f"| {name} | {n:,} | {by_bound} | {by_bic} |", flush=True)
