"""How often a default fit reaches the best of 200 starts, on published data.

    HMMVT_DATA=folder python examples/benchmarks/starts.py [--seeds 5] [--only NAME ...]

The folder holds the files that tests/test_real_data.py lists.
"""

import argparse
import os
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from hmmvt import fit
from hmmvt.errors import CollapseWarning, EmptyStateWarning, FitWarning

SAME = 0.01  # in log-likelihood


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
        began = time.perf_counter()
        result = fit(progress=False, **arguments)
        seconds = time.perf_counter() - began
    collapsed = any(issubclass(w.category, (CollapseWarning, EmptyStateWarning)) for w in caught)
    return -np.inf if collapsed else result.log_likelihood, len(result.starts), seconds


def main():
    sets = data_sets(Path(os.environ["HMMVT_DATA"]))
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--only", nargs="+", choices=sets, default=list(sets))
    arguments = parser.parse_args()

    print("| data | states | best of 200 | reached | worst gap | starts | seconds |")
    print("| --- |" + " ---: |" * 6)
    hits = []
    for name in arguments.only:
        for K in range(2, 6):
            best = fitted(n_states=K, n_init=200, random_state=1000, **sets[name])[0]
            runs = [
                fitted(n_states=K, random_state=s, **sets[name]) for s in range(arguments.seeds)
            ]
            values, starts, seconds = np.transpose(runs)
            hits += (reached := values >= best - SAME).tolist()
            gap = max(best - values.min(), 0.0)
            cells = name, K, f"{best:.2f}", f"{reached.sum()} of {len(runs)}", f"{gap:.2f}"
            cells += f"{np.median(starts):.0f}", f"{np.median(seconds):.2f}"
            print(f"| {' | '.join(map(str, cells))} |", flush=True)
    print(f"\n{sum(hits)} of {len(hits)} default fits reached the best of 200 starts.")


if __name__ == "__main__":
    main()
