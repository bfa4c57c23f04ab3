"""`PopulationCorrection` beside a simulated run: error against time, and agreement.

python examples/benchmarks/populations.py [--only speed agreement]
"""

import argparse
import time

import numpy as np
from chains import CHAINS, gaussian
from measuring import duration, machine

from hmmvt import HMM
from hmmvt.corrections import (
    ExactCorrection,
    MonteCarloCorrection,
    PopulationCorrection,
    TwoStateCorrection,
)

STICKY = [[0.98, 0.015, 0.005], [0.02, 0.96, 0.02], [0.01, 0.04, 0.95]]
MODELS = {
    **CHAINS,
    "sticky": gaussian(STICKY, [0, 0, 0], [1, 2, 4]),
    "five": gaussian(0.8 * np.eye(5) + 0.04, 1.5 * np.arange(5), np.ones(5)),
    "mixture": HMM.mixture(CHAINS["three"].emission, [0.5, 0.3, 0.2]),
}


def flat(arrays):
    return np.concatenate([array.ravel() for array in arrays.values()])


def trials(kind, model, size, count):
    """Give the real and the stated error of `count` limits, and the median time of one."""
    limits, seconds = [], []
    for seed in range(count):
        began = time.process_time()
        limits.append(kind(size, seed, n_jobs=1).limit(model))
        seconds.append(time.process_time() - began)
    real = np.var([flat(limit.model.parameters) for limit in limits], axis=0, ddof=1).sum()
    stated = np.mean([np.square(flat(limit.stderr)).sum() for limit in limits])
    return np.sqrt(real), np.sqrt(stated), np.median(seconds)


def speed():
    print("\nOne core. A run's variance falls as 1 / time, which gives its time for any error.\n")
    print("| chain | n_samples | real error | stated error | time | a run's time | gain |")
    print("| --- " * 7 + "|")
    for name in "three", "sticky":
        _, error, seconds = trials(MonteCarloCorrection, MODELS[name], 10**7, 6)
        for size in 10**6, 10**7, 10**8, 10**9:
            real, stated, own = trials(
                PopulationCorrection, MODELS[name], size, 20 if size < 10**9 else 6
            )
            rival = seconds * (error / stated) ** 2
            cells = name, f"{size:.0e}", f"{real:.1e}", f"{stated:.1e}", duration(own)
            print("|", " | ".join(cells), f"| {duration(rival)} | {rival / own:.1f} |", flush=True)


def agreement():
    print("\nDifferences from another limit, in their joint standard errors\n")
    print("| chain | against | entries | largest difference | root mean square | largest |")
    print("| --- " * 6 + "|")
    run = MonteCarloCorrection(10**8, random_state=0)
    rivals = dict.fromkeys(("apart", "volatility", "overlap", "categorical"), TwoStateCorrection())
    rivals |= {"mixture": ExactCorrection()} | dict.fromkeys(
        ("three", "sticky", "poisson", "five"), run
    )
    for name, rival in rivals.items():
        ours = PopulationCorrection(10**8, random_state=0).limit(MODELS[name])
        theirs = rival.limit(MODELS[name])
        gaps = np.abs(flat(ours.model.parameters) - flat(theirs.model.parameters))
        errors = np.hypot(flat(ours.stderr), flat(theirs.stderr) if theirs.stderr else theirs.error)
        z = gaps / np.maximum(errors, 1e-14)
        cells = f"{gaps.max():.1e} | {np.sqrt(np.mean(z**2)):.2f} | {z.max():.2f}"
        print(f"| {name} | {type(rival).__name__} | {len(z)} | {cells} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    sections = {"speed": speed, "agreement": agreement}
    parser.add_argument("--only", nargs="+", choices=sections, default=list(sections))
    print(machine())
    for section in parser.parse_args().only:
        sections[section]()
