"""The time and stated error of one limit, as a fit to n observations asks for it.

python examples/benchmarks/correction_costs.py
"""

import timeit

import numpy as np

from hmmvt import HMM
from hmmvt.corrections import ExactCorrection, MonteCarloCorrection, Setting, TwoStateCorrection
from hmmvt.emissions import Categorical, Gamma, Gaussian, Poisson

SIZES = 10**4, 10**6, 5 * 10**8


def chain(emission, leave_0, leave_1):
    return HMM(emission, [[1 - leave_0, leave_0], [leave_1, 1 - leave_1]])


def mixture(K, d):
    rng = np.random.default_rng(0)
    emission = Gaussian(rng.normal(size=(K, d)) * 2, rng.uniform(0.6, 1.5, (K, d)))
    return HMM.mixture(emission, np.full(K, 1 / K))


SYMBOLS = Categorical([[0.5, 0.3, 0.15, 0.05], [0.1, 0.15, 0.3, 0.45]])
CHAINS = {
    "Gaussian, equal variances": chain(Gaussian([0, 1], [1, 1]), 0.05, 0.1),
    "Gaussian, unequal variances": chain(Gaussian([0.05, -0.1], [1, 4.84]), 0.02, 0.05),
    "the same, preferring to switch": chain(Gaussian([0.05, -0.1], [1, 4.84]), 0.8, 0.7),
    "Gaussian, staying with 0.9999": chain(Gaussian([0, 1], [1, 1]), 1e-4, 1e-4),
    "gamma": chain(Gamma([2, 4], [1, 1]), 0.1, 0.2),
    "Poisson": chain(Poisson([2, 5]), 0.1, 0.2),
    "4 symbols": chain(SYMBOLS, 0.05, 0.08),
}
MIXTURES = {f"{K} Gaussians, d = {d}": mixture(K, d) for K, d in [(3, 1), (6, 2), (3, 3), (6, 3)]}


def cell(correction, model, n):
    """Time one limit on one thread. A simulation takes a fifth of n, as late in a fit."""
    simulated = max(n // 5, 1 << 17)
    setting = Setting(n, simulated, 0, True, 0, None, None, None, lambda f, x: list(map(f, x)))
    ready = correction.adapted(setting)
    limit = ready.limit(model)
    seconds = min(timeit.repeat(lambda: ready.limit(model), number=1, repeat=5))
    return f"{seconds * 1e3:.1f}" + ("" if limit.n_simulated else f" ({limit.error:.0e})")


if __name__ == "__main__":
    print("| milliseconds (stated error) |", *(f"n = {n:,} |" for n in SIZES), "simulated, 10^6 |")
    for correction, models in (TwoStateCorrection(), CHAINS), (ExactCorrection(), MIXTURES):
        for name, model in models.items():
            cells = [cell(correction, model, n) for n in SIZES]
            cells.append(cell(MonteCarloCorrection(), model, 10**6))
            print(f"| {name} |", " | ".join(cells), "|", flush=True)
