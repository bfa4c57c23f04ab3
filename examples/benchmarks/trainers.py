"""Compare the trainers' accuracy and time, on true models and on real data.

    python examples/benchmarks/trainers.py [--only SECTION ...] [--data FOLDER]

FOLDER holds the CSV files named in REAL_DATA; without it, only bundled real data are used.
"""

import argparse
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from chains import CHAINS, lengths_for, start_for
from measuring import best_time, duration, machine

from hmmvt import HMM, fit
from hmmvt.analysis import run_study
from hmmvt.corrections import MonteCarloCorrection
from hmmvt.emissions import StudentT

METHODS = ("em", "vt", "va1", "va2-joint")
TRAINERS = {
    "em": "em",
    "vt": "vt",
    "va1": "va1",
    "va1, simulated": MonteCarloCorrection(),
    "va2-joint": "va2-joint",
}
GAUSSIAN_CHAINS = ("apart", "three", "volatility", "overlap")
REAL_DATA = [
    ("earthquakes.csv", "count", "poisson", 3),
    ("fetal_lamb.csv", "count", "poisson", 2),
    ("geyser.csv", "waiting", "gaussian", 3),
    ("sp500_monthly.csv", "logret", "gaussian", 2),
    ("speed.csv", "rt", "gaussian", 2),
]


def show(*cells, header=False):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    if header:
        print("| --- " * len(cells) + "|")


def accuracy(names, n, replicates):
    print(f"\nn = {n:,}, {replicates} data sets: EM's error, and the others' over EM's (steps)\n")
    show("chain", *TRAINERS, "most va2-joint passes", "failed or unconverged", header=True)
    for name in names:
        truth, sizes = CHAINS[name], [lengths_for(name, n)]
        study = run_study(
            truth, TRAINERS, sizes, replicates, start=start_for(truth), random_state=0
        )
        em, *others = study
        cells = [f"{em['error']:.4f} ± {em['error_se']:.4f} ({em['steps']:.0f})"]
        cells += [f"{row['error'] / em['error']:.2f} ({row['steps']:.0f})" for row in others]
        passes = max(row["passes"] for row in study.replicates if row["trainer"] == "va2-joint")
        show(name, *cells, passes, sum(replicates - row["converged"] for row in study))


def times(n=1_000_000):
    print(f"\nn = {n:,}, both cores: a whole fit (one step)\n")
    show("chain", *TRAINERS, "va1 step / vt step", "simulated / vt", header=True)
    for name in GAUSSIAN_CHAINS:
        truth, cells, per_step = CHAINS[name], [], {}
        X = truth.sample(n, 0)[0]
        for label, trainer in TRAINERS.items():
            simulated = isinstance(trainer, MonteCarloCorrection)
            options = {"method": "va1", "correction": trainer} if simulated else {"method": trainer}

            def work(X=X, truth=truth, options=options):
                return fit(X, start=start_for(truth), random_state=0, **options)

            seconds = best_time(work)
            per_step[label] = seconds / work().n_iter
            cells.append(f"{duration(seconds)} ({duration(per_step[label])})")
        ratios = (per_step[label] / per_step["vt"] for label in ("va1", "va1, simulated"))
        show(name, *cells, *(f"{ratio:.2f}" for ratio in ratios))


def wrong_models(folder):
    from statsmodels.datasets import macrodata, sunspots

    growth = 400 * np.diff(np.log(macrodata.load_pandas().data["realgdp"]))
    spots = np.sqrt(sunspots.load_pandas().data["SUNACTIVITY"])
    heavy = HMM(StudentT([-2.5, 0], [1, 1], [4, 4]), CHAINS["apart"].transmat).sample(100_000, 0)[0]
    rng = np.random.default_rng(0)
    narrow = CHAINS["apart"].replace(covars=[0.5, 0.5]).sample(100_000, 0)[0][:, 0]
    persistent = narrow + np.convolve(rng.normal(size=100_004), np.full(5, 0.1**0.5), "valid")
    cases = [
        ("US GDP growth", growth, "gaussian", 2),
        ("root of sunspots", spots, "gaussian", 3),
        ("simulated: Student-t noise", heavy, "gaussian", 2),
        ("simulated: correlated noise", persistent, "gaussian", 2),
    ]
    for file, column, emission, K in REAL_DATA if folder else []:
        values = pd.read_csv(Path(folder) / file)[column]
        cases.append((f"{Path(file).stem}, {column}", values, emission, K))
    print("\nLog-likelihood less EM's, from default starts\n")
    show("data", "n", "model", *METHODS[1:], header=True)
    for name, X, emission, K in cases:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            em, *others = (
                fit(X, n_states=K, emission=emission, method=method, random_state=0)
                for method in METHODS
            )
        gaps = [
            f"{other.log_likelihood - em.log_likelihood:.2f}"
            + " (unconverged)" * (not other.converged)
            for other in others
        ]
        show(name, f"{len(X):,}", f"{K} {emission}", *gaps)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    sections = ["accuracy", "small", "large", "time", "wrong"]
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    parser.add_argument("--replicates", type=int, default=40)
    parser.add_argument("--data", default=os.environ.get("HMMVT_DATA"))
    arguments = parser.parse_args()
    print(machine())
    work = {
        "accuracy": lambda: accuracy(CHAINS, 100_000, arguments.replicates),
        "small": lambda: accuracy(GAUSSIAN_CHAINS, 1000, arguments.replicates),
        "large": lambda: accuracy(GAUSSIAN_CHAINS, 1_000_000, arguments.replicates // 2),
        "time": times,
        "wrong": lambda: wrong_models(arguments.data),
    }
    for section in arguments.only:
        work[section]()


if __name__ == "__main__":
    main()
