"""Measure the paper's three Voronoi approximations against the exact correction.

python examples/approximations.py [--mixtures 10]
"""

import argparse
import timeit

import numpy as np

from hmmvt import HMM
from hmmvt.analysis import Table
from hmmvt.corrections import (
    ExactCorrection,
    MainFaceCorrection,
    OuterCellsCorrection,
    OwnComponentCorrection,
)
from hmmvt.emissions import Gaussian

SHAPES = ((4, 2), (16, 2), (8, 3), (8, 6))
SPACING = 2.5  # standard deviations from a typical mean to its nearest neighbour
CORRECTIONS = {
    "exact, 1,024 lines": ExactCorrection(1024),
    "1: own component": OwnComponentCorrection(),
    "2: outer cells": OuterCellsCorrection(),
    "3: main face": MainFaceCorrection(),
}


def random_mixture(n_states, n_features, rng):
    means = rng.random((n_states, n_features))
    distances = np.sort(np.linalg.norm(means[:, None] - means, axis=2), axis=1)[:, 1]
    emission = Gaussian(means * SPACING / np.median(distances), np.eye(n_features), "tied")
    return HMM.mixture(emission, np.full(n_states, 1 / n_states))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--mixtures", type=int, default=10, help="of each shape")
    n_mixtures, rng, rows = parser.parse_args().mixtures, np.random.default_rng(0), []
    for K, d in SHAPES:
        models = [random_mixture(K, d, rng) for _ in range(n_mixtures)]
        exact = np.array([ExactCorrection().delta(model)["means"] for model in models])
        for name, correction in CORRECTIONS.items():
            deltas = np.array([correction.delta(model)["means"] for model in models])
            times = [timeit.timeit(lambda c=correction, m=m: c.delta(m), number=1) for m in models]
            error = np.linalg.norm(deltas - exact) / np.linalg.norm(exact)
            rows.append({"K": K, "d": d, "correction": name, "error": error})
            rows[-1]["milliseconds"] = 1000 * np.median(times)
    print("The error is relative to the size of the exact correction, so no correction scores 1.")
    print(Table(rows))


if __name__ == "__main__":
    main()
