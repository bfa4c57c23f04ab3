"""How often a default fit finds the best maximum.

    python examples/benchmarks/starts.py [--first-seed 1000] [--seeds 30] [--only KIND ...]
    HMMVT_DATA=folder python examples/benchmarks/starts.py --published [--seeds 5]

The first draws true models at random, and compares the default with a fit that starts from the
truth. Seeds below 1,000 were used to develop the search, and those below 2,000 for semi-Markov
chains. The second compares it with the best of 200 starts on published data; the folder holds the
files that tests/test_real_data.py lists.
"""

import argparse
import os
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from random_models import KINDS, draw_case

from hmmvt import fit
from hmmvt.errors import CollapseWarning, EmptyStateWarning, FitWarning

SAME, NEAR = 0.01, 5.0  # in log-likelihood


def data_sets(folder):
    def read(name):
        return pd.read_csv(folder / f"{name}.csv")

    counts = {"X": read("earthquakes")["count"], "emission": "poisson"}
    speed = {"emission": {"rt": "gaussian", "corr": "bernoulli"}, "by": "seq"}
    elk = {"emission": {"step_km": "zero-inflated-gamma", "angle": "von-mises"}, "by": "ID"}
    genome = "".join((folder / "lambda_phage.fa").read_text().splitlines()[1:])
    return {
        "earthquakes": counts,
        "earthquakes-stationary": {**counts, "startprob": "stationary"},
        "fetal-lamb": {"X": read("fetal_lamb")["count"], "emission": "poisson"},
        "geyser-waiting": {"X": read("geyser")["waiting"]},
        "geyser-both": {"X": read("geyser"), "emission": "gaussian-full"},
        "sp500": {"X": read("sp500_monthly")["logret"]},
        "speed": {"X": read("speed"), **speed},
        "elk": {"X": read("elk"), **elk},
        "coriell": {"X": read("coriell")[["Chromosome", "Coriell.05296"]], "by": "Chromosome"},
        "lambda-phage": {"X": genome, "emission": "categorical"},
    }


def fitted(**arguments):
    """Give the log-likelihood, or -inf if a state collapsed; the starts; and the seconds."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        began = time.process_time()
        result = fit(progress=False, n_jobs=1, **arguments)
        seconds = time.process_time() - began
    collapsed = any(issubclass(w.category, (CollapseWarning, EmptyStateWarning)) for w in caught)
    return -np.inf if collapsed else result.log_likelihood, len(result.starts), seconds


def gap_and_seconds(kind, seed):
    """Find how far the default ends below the truth, or below a sound fit from there."""
    truth, X, family, terms = draw_case(kind, seed)
    wanted = max(fitted(X=X, start=truth, max_iter=1000, **terms)[0], truth.score(X, **terms))
    found, _, seconds = fitted(X=X, n_states=truth.n_states, random_state=seed, **family, **terms)
    return wanted - found, seconds


def random_models(kinds, seeds):
    print(f"| kind | within {NEAR:g} | misses by | median seconds | most seconds |")
    print("| --- |" + " ---: |" * 4)
    hits = []
    for kind in kinds:
        gaps, seconds = np.transpose([gap_and_seconds(kind, seed) for seed in seeds])
        hits += (near := gaps < NEAR).tolist()
        misses = ", ".join(f"{gap:.0f}" for gap in np.sort(gaps[~near]))
        cells = kind, f"{near.sum()} of {len(near)}", misses
        print(
            f"| {' | '.join(cells)} | {np.median(seconds):.2f} | {seconds.max():.0f} |", flush=True
        )
    print(
        f"\n{sum(hits)} of {len(hits)} default fits came within {NEAR:g} of the fit from the truth."
    )


def published_data(names, seeds):
    sets = data_sets(Path(os.environ["HMMVT_DATA"]))
    print("| data | states | best of 200 | reached | worst gap | starts | seconds |")
    print("| --- |" + " ---: |" * 6)
    hits = []
    for name in names or sets:
        for K in range(2, 6):
            best = fitted(n_states=K, n_init=200, random_state=0, **sets[name])[0]
            runs = [fitted(n_states=K, random_state=s, **sets[name]) for s in seeds]
            values, starts, seconds = np.transpose(runs)
            hits += (reached := values >= best - SAME).tolist()
            gap = max(best - values.min(), 0.0)
            cells = name, K, f"{best:.2f}", f"{reached.sum()} of {len(runs)}", f"{gap:.2f}"
            cells += f"{np.median(starts):.0f}", f"{np.median(seconds):.2f}"
            print(f"| {' | '.join(map(str, cells))} |", flush=True)
    print(f"\n{sum(hits)} of {len(hits)} default fits reached the best of 200 starts.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--published", action="store_true")
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--only", nargs="+")
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    if arguments.published:
        published_data(arguments.only, seeds)
    else:
        random_models(arguments.only or KINDS, seeds)


if __name__ == "__main__":
    main()
