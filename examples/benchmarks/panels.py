"""Clusters of sequences and the classifier: their speed, and how often default starts succeed.

    HMMVT_DATA=folder python examples/benchmarks/panels.py
    python examples/benchmarks/panels.py --starts [--first-seed 3000] [--seeds 20]

The first needs the files spoken_digits.npz, biofam.csv and biofam_two_clusters.json. The second
draws true models at random, and compares the default with a fit that starts from the truth. Seeds
below 3,000 were used to develop the search, and on biofam those below 5,000.
"""

import argparse
import json
import logging
import os
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import random_models
from hmmlearn import hmm
from measuring import HEADER, Row, best_times, machine, relative_time, speed_up, time_once
from sklearn.model_selection import train_test_split

from hmmvt import HMM, fit
from hmmvt.emissions import Categorical, Gaussian, Product, Tied
from hmmvt.errors import FitWarning
from hmmvt.estimators import HMMClassifier

SAME = 0.01  # in log-likelihood
# The family, and whether the clusters share one emission.
KINDS = {
    "gaussian": (random_models.clusters, False),
    "rates": (random_models.rates, False),
    "symbols": (random_models.symbols, False),
    "shared gaussian": (random_models.clusters, True),
    "shared symbols": (random_models.symbols, True),
}


def loop_round_hmmlearn(train, classes, test, implementation):
    """Fit each digit from equal shares of time, as we do, for hmmlearn's default 10 iterations."""
    scores = []
    for digit in range(10):
        own = [sequence for sequence, c in zip(train, classes, strict=True) if c == digit]
        X, states = np.vstack(own), np.hstack([np.arange(len(s)) * 5 // len(s) for s in own])
        model = hmm.GaussianHMM(5, init_params="", implementation=implementation)
        moves = np.eye(5) + np.eye(5, k=1)
        model.startprob_, model.transmat_ = np.eye(5)[0], moves / moves.sum(axis=1)[:, None]
        model.means_ = np.array([X[states == k].mean(axis=0) for k in range(5)])
        model.covars_ = np.array([X[states == k].var(axis=0) for k in range(5)])
        model.fit(X, [len(s) for s in own])
        scores.append([model.score(sequence) for sequence in test])
    return np.argmax(scores, axis=0)


def digits(folder, n_splits=5):
    file = np.load(folder / "spoken_digits.npz")
    sequences = np.split(file["X"].astype(float), file["lengths"].cumsum()[:-1])
    classifier, seconds, right = HMMClassifier(5, topology="left-right", random_state=0), [], []
    classifier.fit(sequences[:100], file["digit"][:100]).predict(sequences)
    for split in range(n_splits):
        train, test, classes, truth = train_test_split(
            sequences, file["digit"], test_size=0.3, random_state=split, stratify=file["digit"]
        )
        began = time.perf_counter()
        ours = classifier.fit(train, classes).predict(test)
        middle = time.perf_counter()
        theirs = loop_round_hmmlearn(train, classes, test, "scaling")  # its faster form
        seconds.append([middle - began, time.perf_counter() - middle])
        right.append([np.mean(ours == truth), np.mean(theirs == truth)])
    row = speed_up("spoken digits, trained and scored", "hmmlearn", *np.min(seconds, axis=0), 10)
    row.detail += "; accuracy {:.1%} against {:.1%}".format(*np.mean(right, axis=0))
    row.detail += f", lower in {sum(a < b for a, b in right)} of {n_splits} splits"
    yield row


def biofam(folder, n_iter=20, n_seeds=30):
    published = json.loads((folder / "biofam_two_clusters.json").read_text())
    table, channels = pd.read_csv(folder / "biofam.csv"), list(published["columns"])
    table["cohort"] = np.searchsorted([1935, 1945], table["birthyr"])
    parts = [
        HMM(Product([*map(Categorical, c["emission"])]), c["transmat"], c["startprob"])
        for c in published["clusters"]
    ]
    model, X, lengths = HMM.clustered(parts, [0.86, 0.14]), table[channels].to_numpy(), [16] * 2000
    # hmmlearn has one channel, so its symbols are the 12 combinations of the three.
    joint = np.einsum("ka,kb,kc->kabc", *model.emission.parameters.values()).reshape(9, 12)

    def theirs(implementation):
        peer = hmm.CategoricalHMM(9, n_iter=n_iter, tol=-np.inf, init_params="", n_features=12)
        peer.startprob_, peer.transmat_, peer.emissionprob_ = model.startprob, model.transmat, joint
        peer.set_params(implementation=implementation).fit(X @ [[4], [2], [1]], lengths)

    ours, *others = best_times(
        lambda: fit(X, lengths, start=model, max_iter=n_iter, tol=0),
        lambda: theirs("scaling"),
        lambda: theirs("log"),
        rounds=2,
    )
    yield speed_up("biofam, an EM iteration", "hmmlearn", ours, min(others), 30, n_iter)

    data = {"X": table, "by": "id", "start_covariates": "~ woman + C(cohort)"}
    wanted = {"n_states": [5, 4], "emission": dict.fromkeys(channels, "categorical")}
    fit(**data, **wanted, n_init=2, random_state=99)
    reached = []
    seconds = [
        time_once(lambda s=seed: reached.append(fit(**data, **wanted, random_state=s)))
        for seed in range(5000, 5000 + n_seeds)
    ]
    as_good = sum(result.log_likelihood > published["loglik"] - SAME for result in reached)
    detail = (
        f"slowest of {n_seeds}; median {np.median(seconds):.2g} s; {as_good} as good as seqHMM's"
    )
    yield Row("biofam, a default fit with covariates", "", max(seconds), 10, detail, " s", True)


def cost_of_a_pass():
    chain = np.full((3, 3), 0.05) + 0.85 * np.eye(3)
    parts = [HMM(Gaussian(np.arange(3) * 2 + c, np.ones(3)), chain, [1 / 3] * 3) for c in range(4)]
    model = HMM.clustered(parts, [0.25] * 4)
    for lengths in [20] * 20_000, [4000] * 100, [100_000] * 4:
        X = model.sample(lengths, 0)[0]

        def train(start, X=X, lengths=lengths):
            fit(X, lengths, start=start, max_iter=5, tol=0)

        times = best_times(lambda: train(model), lambda: [*map(train, parts)])
        yield relative_time(f"4 clusters, sequences of {lengths[0]:,}", "the 4 apart", *times, None)


def draw_case(kind, seed):
    """Draw 2 to 4 clusters of 2 to 4 states, and 30 to 1,000 sequences of 10 to 200 steps."""
    rng, (family, shared) = np.random.default_rng([list(KINDS).index(kind), seed]), KINDS[kind]
    C, K = rng.integers(2, 5, 2).tolist()
    emission, name = family(rng, K if shared else C * K)
    states, parts = rng.permutation(C * K).reshape(C, K) % emission.n_states, []
    for own in states:
        stays = random_models.log_uniform(rng, 1.5, 30, K)
        jumps = rng.dirichlet(np.ones(K), K) * (1 - np.eye(K))
        chain = np.diag(1 - 1 / stays) + jumps / (jumps.sum(axis=1) * stays)[:, None]
        parts.append(HMM(emission.take(own), chain, np.full(K, 1 / K)))
    truth = HMM.clustered(parts, rng.dirichlet(np.full(C, 5.0)))
    if shared:
        truth = truth.replace(emission=Tied(emission, np.tile(np.arange(K), C)))
    count, length = (
        round(random_models.log_uniform(rng, *ends)) for ends in ((30, 1000), (10, 200))
    )
    lengths = rng.integers(length // 2, 3 * length // 2 + 1, count)
    wanted = {"n_states": K, "n_clusters": C, "emission": name, "shared": ["emission"] * shared}
    return truth, truth.sample(lengths, rng)[0], lengths, wanted


def study(seeds, kinds):
    warnings.simplefilter("ignore", FitWarning)
    print("| kind | as good as from the truth | misses | median time | longest |")
    print("| --- | ---: | --- | ---: | ---: |")
    for kind in kinds:
        misses, seconds = {}, []
        for seed in seeds:
            truth, X, lengths, wanted = draw_case(kind, seed)
            began = time.perf_counter()
            found = fit(X, lengths, **wanted, random_state=seed).log_likelihood
            seconds.append(time.perf_counter() - began)
            if (gap := fit(X, lengths, start=truth).log_likelihood - found) > SAME:
                misses[seed] = round(gap, 1)
        times = f"{np.median(seconds):.2g} s | {max(seconds):.2g} s"
        print(
            f"| {kind} | {len(seeds) - len(misses)} of {len(seeds)} | {misses} | {times} |",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--starts", action="store_true")
    parser.add_argument("--first-seed", type=int, default=3000)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--only", nargs="+", choices=KINDS, default=list(KINDS))
    args = parser.parse_args()
    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    print(machine("hmmlearn"))
    if args.starts:
        study(range(args.first_seed, args.first_seed + args.seeds), args.only)
    else:
        print(HEADER)
        folder = Path(os.environ["HMMVT_DATA"])
        for rows in digits(folder), biofam(folder), cost_of_a_pass():
            for row in rows:
                print(row, flush=True)
