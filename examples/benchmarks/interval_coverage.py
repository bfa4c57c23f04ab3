"""How often 95% intervals cover the truth, by a formula and by the bootstrap.

python examples/benchmarks/interval_coverage.py [--data-sets N] [--only TEXT]
"""

import argparse
import warnings

import numpy as np

from hmmvt import HMM, fit
from hmmvt.analysis import Table, bootstrap
from hmmvt.analysis.processes import process_map
from hmmvt.emissions import Gaussian, Poisson
from hmmvt.errors import FitWarning

MOVES = [[0.9, 0.1], [0.2, 0.8]]
THREE = [[0.9, 0.07, 0.03], [0.1, 0.8, 0.1], [0.05, 0.15, 0.8]]
# A model, the lengths of its sequences, and the share of the steps that are missing.
DESIGNS = {
    "gaussian": (HMM(Gaussian([0, 3], [1, 1.5]), MOVES, [1, 0]), [1000], 0.0),
    "poisson with gaps": (HMM(Poisson([2, 8]), MOVES, [0.6, 0.4]), [20] * 100, 0.1),
    "mixture": (HMM.mixture(Gaussian([0, 4], [1, 1]), [0.7, 0.3]), [1000], 0.0),
    "three": (HMM(Gaussian([-2, 0, 2], [1, 0.64, 1.44]), THREE), [20_000], 0.0),
}
# A design, a trainer, and the bootstrap's replicates, where 0 means `result.uncertainty()`.
STUDIES = [
    *((design, "em", 0) for design in DESIGNS if design != "three"),
    ("gaussian", "va1", 0),
    ("poisson with gaps", "va2-joint", 0),
    ("three", "va1", 0),
    ("three", "va2-joint", 0),
    ("gaussian", "em", 79),
    ("poisson with gaps", "em", 79),
    ("mixture", "va1", 79),
    ("mixture", "vt", 79),
]


def covered(design, method, replicates, seed):
    """Simulate and fit one data set; tell for each free entry whether its interval covers."""
    truth, lengths, missing = DESIGNS[design]
    rng = np.random.default_rng(seed)
    X = truth.sample(lengths, rng)[0]
    X = np.where(rng.random(X.shape) < missing, np.nan, X)
    quiet = {"random_state": rng, "n_jobs": 1, "progress": False}
    tol = None if method.startswith("va") and not replicates else 1e-8
    result = fit(X, lengths, start=truth, method=method, tol=tol, **quiet)
    found = bootstrap(result, replicates, **quiet) if replicates else result.uncertainty()
    # The last entry in a row of probabilities is settled by the others.
    entries = dict.fromkeys(truth.emission.parameters, np.s_[:, 0])
    entries["transmat"] = np.s_[: 1 if truth.chain == "iid" else None, :-1]
    if len(lengths) > 1:
        entries["startprob"] = np.s_[:1]
    hits = {n: (found.lower[n] <= v) & (v <= found.upper[n]) for n, v in truth.parameters.items()}
    return np.concatenate([hits[name][part].ravel() for name, part in entries.items()])


def coverage(design, method, replicates, n_data_sets, n_jobs=None):
    """Give each free entry's coverage, in per cent."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        hits = process_map(
            lambda seed: covered(design, method, replicates, seed), range(n_data_sets), n_jobs
        )
        return 100 * np.mean(list(hits), axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data-sets", type=int, default=500)
    parser.add_argument("--only", default="", help="run the studies whose names hold this text")
    parser.add_argument("--jobs", type=int)
    arguments, rows = parser.parse_args(), []
    for design, method, replicates in STUDIES:
        formula = "information" if method == "em" else "sandwich"
        name = f"{design}, {method}, {'bootstrap' if replicates else formula}"
        if arguments.only in name:
            shares = coverage(design, method, replicates, arguments.data_sets, arguments.jobs)
            summary = {"mean": shares.mean(), "lowest": shares.min(), "highest": shares.max()}
            rows.append({"study": name, "entries": len(shares), **summary})
    print(Table(rows))


if __name__ == "__main__":
    main()
