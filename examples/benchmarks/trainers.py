"""Compare the trainers' accuracy and time, on true models and on real data.

    python examples/benchmarks/trainers.py [--only SECTION ...] [--data FOLDER]

FOLDER holds the CSV files named in REAL_DATA; without it, only bundled real data are used.
"""

import argparse
import os
import warnings
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from chains import CHAINS, FAMILIES, lengths_for, start_for
from measuring import best_time, duration, machine

from hmmvt import HMM, fit
from hmmvt.analysis import run_study, viterbi_bias
from hmmvt.corrections import MonteCarloCorrection, PopulationCorrection
from hmmvt.emissions import StudentT

METHODS = ("em", "vt", "va1", "va2-joint")
ADJUSTED = METHODS[2:]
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


def tenfold(name):
    """Make a correction ten times as exact as the default, with random numbers of its own."""

    class Tenfold(MonteCarloCorrection if name == "left-right" else PopulationCorrection):
        def adapted(self, setting):
            return super().adapted(replace(setting, n_simulated=10 * setting.n_simulated))

    return Tenfold(random_state=1)


def study_of(name, trainers, n, replicates, jobs):
    truth, sizes = CHAINS[name], [lengths_for(name, n)]
    options = {"start": start_for(truth), "random_state": 0, "n_jobs": jobs}
    return run_study(truth, trainers, sizes, replicates, **options)


def estimates(study, trainer):
    """Give every fit's entries, as (replicates, entries)."""
    fits = study.replicates.where(trainer=trainer)
    return np.array([fits[c] for c in fits.columns if "[" in c and "startprob" not in c]).T


def error_ratio(study, trainer):
    """Divide a trainer's error by EM's. The standard error allows for their common data."""
    own, em = (study.replicates.where(trainer=t)["distance"] ** 2 for t in (trainer, "em"))
    ratio, spread = np.sqrt(own.mean() / em.mean()), np.std(own / own.mean() - em / em.mean())
    return f"{ratio:.2f} ± {ratio * spread / 2 / np.sqrt(len(em) - 1):.2f}"


@cache
def predicted_ratio(name):
    lengths = [15] * 1000 if name == "left-right" else None
    report = viterbi_bias(CHAINS[name], lengths, iterate=False, efficiency=True, random_state=0)
    errors = (report.efficiency[column] for column in ("adjusted_stderr", "ml_stderr"))
    return np.divide(*(np.sqrt(np.nansum(own**2)) for own in errors))


def noise_cost(name, n, study, method, replicates, jobs):
    """Find how much the correction's noise adds to the error, from fits to the same data."""
    if CHAINS[name].n_states == 2 or not replicates:
        return "-"
    exact = study_of(name, [{"method": method, "correction": tenfold(name)}], n, replicates, jobs)
    gaps = estimates(study, method)[:replicates] - estimates(exact, method)
    share = np.square(gaps).sum(axis=1).mean() / 1.1 / study.where(trainer=method)["error"][0] ** 2
    return f"{(1 - share) ** -0.5 - 1:.1%}"


def accuracy(names, n, replicates, refits, jobs):
    print(f"\nn = {n:,}, {replicates} data sets: EM's error, and the others' over EM's (passes)\n")
    noise = (f"{method} noise" for method in ADJUSTED)
    show("chain", *METHODS, "predicted", *noise, "most joint passes", "unconverged", header=True)
    for name in names:
        em, *others = study = study_of(name, METHODS, n, replicates, jobs)
        cells = [f"{em['error']:.4f} ({em['passes']:.0f})"]
        cells += [f"{error_ratio(study, row['trainer'])} ({row['passes']:.0f})" for row in others]
        cells += [f"{predicted_ratio(name):.2f}"]
        cells += [noise_cost(name, n, study, method, refits, jobs) for method in ADJUSTED]
        passes = study.replicates.where(trainer="va2-joint")["passes"].max()
        show(name, *cells, passes, sum(replicates - row["converged"] for row in study))


def huge(replicates, n=50_000_000):
    print(f"\nn = {n:,}, {replicates} data sets from 'three'\n")
    study = study_of("three", ("em", "va2-joint"), n, replicates, 1)
    show("trainer", "error", "over EM's", "most passes", "each data set's error", header=True)
    for row in study:
        fits, ratio = (
            study.replicates.where(trainer=row["trainer"]),
            error_ratio(study, row["trainer"]),
        )
        show(
            row["trainer"],
            f"{row['error']:.5f}",
            ratio,
            fits["passes"].max(),
            fits["distance"].round(4),
        )


def predictions(replicates, jobs, n=100_000):
    print(f"\nn = {n:,}, {replicates} data sets: the bias report, and what fits measure\n")
    show("chain", "entry", "efficiency", "measured", "biased from", "measured", header=True)
    for name in "apart", "three":
        study = study_of(name, ("em", "vt", "va2-joint"), n, replicates, jobs)
        em, vt, joint = (study.entries.where(trainer=row["trainer"]) for row in study)
        report = viterbi_bias(CHAINS[name], random_state=0).efficiency
        for i, entry in enumerate(em["entry"]):
            parameter, _, place = entry[:-1].partition("[")
            state, column = map(int, place.split(","))
            label = f"transmat[to {column}]" if parameter == "transmat" else parameter
            row = report.where(parameter=label, state=state)[0]
            efficiency = (em["error"][i] / joint["error"][i]) ** 2
            even = n * ((vt["error"][i] / vt["bias"][i]) ** 2 - 1)
            cells = f"{row['efficiency']:.2f}", f"{efficiency:.2f}"
            show(name, entry, *cells, f"{row['vt_biased_from']:,.0f}", f"{even:,.0f}")


def families(n=50_000):
    print(f"\nn = {n:,}, three states: va2-joint's passes (its log-likelihood less EM's)\n")
    show("family", "default starts", "a blurred start", header=True)
    for name, family in FAMILIES.items():
        truth = HMM(family, CHAINS["three"].transmat)
        X, mixing = truth.sample(n, 0)[0], start_for(CHAINS["three"]).transmat
        best, cells = fit(X, start=truth).log_likelihood, []
        # Baum-Welch's step from the wrong chain blurs every family's states together.
        blurred = fit(X, start=truth.replace(transmat=mixing), max_iter=1).model
        for start in (
            {"n_states": 3, "emission": family},
            {"start": blurred.replace(transmat=mixing)},
        ):
            result = fit(X, method="va2-joint", random_state=0, **start)
            cells.append(f"{result.n_passes} ({result.log_likelihood - best:.1f})")
        show(name, *cells)


def times(n=1_000_000):
    print(f"\nn = {n:,}, all cores: a whole fit (passes)\n")
    trainers = {method: {"method": method} for method in METHODS}
    trainers["em, plain steps"] = {"accelerate": False}
    show("chain", *trainers, header=True)
    for name in (*GAUSSIAN_CHAINS, "eight states"):
        X, start = CHAINS[name].sample(n, 0)[0], start_for(CHAINS[name])
        fits = [partial(fit, X, start=start, random_state=0, **own) for own in trainers.values()]
        show(name, *(f"{duration(best_time(own, 0.5, 2))} ({own().n_passes})" for own in fits))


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
    sections = ["accuracy", "small", "large", "huge", "predictions", "families", "time", "wrong"]
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--data", default=os.environ.get("HMMVT_DATA"))
    arguments = parser.parse_args()
    print(machine())
    count, jobs = arguments.replicates, arguments.jobs
    work = {
        "accuracy": lambda: accuracy(CHAINS, 100_000, count, count // 10, jobs),
        "small": lambda: accuracy(GAUSSIAN_CHAINS, 1000, count, 0, jobs),
        "large": lambda: accuracy(CHAINS, 1_000_000, 2 * count // 5, count // 33, jobs),
        "predictions": lambda: predictions(3 * count, jobs),
        "huge": lambda: huge(count // 5),
        "families": families,
        "time": times,
        "wrong": lambda: wrong_models(arguments.data),
    }
    for section in arguments.only:
        work[section]()


if __name__ == "__main__":
    main()
