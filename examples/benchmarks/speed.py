"""Time hmmvt beside its peers, print every row with its target, and draw the chart.

    python examples/benchmarks/speed.py [--only hmmlearn dynamax ...] [--chart speed.png]

It needs the "benchmark" extra, about 4 GB of memory, and a machine that is doing nothing else.
Every comparison goes through the public API, and checks that both sides give the same answer.
"""

import argparse
import importlib.util
import logging
import textwrap
import warnings

import covariates
import first_runs
import numpy as np
import stays_and_bayes
import whole_fits
import workloads
from measuring import (
    HEADER,
    Row,
    best_time,
    best_times,
    in_new_process,
    machine,
    relative_time,
    speed_up,
)
from scipy import sparse

from hmmvt import HMM, fit
from hmmvt.emissions import Gaussian


def decoding(load, target):
    model, X, lengths, peer = load.model, load.X, load.lengths, workloads.in_hmmlearn(load.model)
    np.testing.assert_allclose(model.decode(X, lengths)[0], peer.decode(X, lengths)[0], rtol=1e-9)
    times = best_times(lambda: model.decode(X, lengths), lambda: peer.decode(X, lengths))
    return speed_up(load.name, "hmmlearn, decode", *times, target, len(X))


def em_step(load, target):
    def ours():
        return fit(load.X, load.lengths, start=load.model, max_iter=1)

    def theirs():
        return workloads.in_hmmlearn(load.model).fit(load.X, load.lengths)

    np.testing.assert_allclose(ours().model.transmat, theirs().transmat_, rtol=1e-7, atol=1e-12)
    times = best_times(ours, theirs)
    return speed_up(load.name, "hmmlearn, EM step", *times, target, len(load.X))


def against_hmmlearn(*groups):
    for group in groups:
        for load in group():
            yield decoding(load, load.targets[0])
            yield em_step(load, load.targets[1])


def against_dynamax():
    if importlib.util.find_spec("dynamax") is None:
        raise SystemExit("dynamax is missing: install the 'benchmark' extra, or use --only")
    for load in workloads.main_shapes():
        yield from _dynamax_rows(load.name, load.model, load.X)


def _dynamax_rows(name, model, X):
    decode, step = workloads.in_dynamax(model, X)
    np.testing.assert_array_equal(model.decode(X)[1], decode())
    np.testing.assert_allclose(model.score(X), step()[1], rtol=1e-9)
    times = best_times(lambda: model.decode(X), decode)
    yield speed_up(name, "dynamax, decode", *times, 5, len(X))
    times = best_times(lambda: fit(X, start=model, max_iter=1), step)
    yield speed_up(name, "dynamax, EM step", *times, 5, len(X))


def special_cases():
    banded = workloads.left_right(1000, 3000)
    banded = banded.replace(transmat=sparse.csr_array(banded.transmat))
    yield decoding(workloads.Workload("left-right, K=1,000, n=3,000", banded, [3000], ()), 100)

    model = workloads.random_model("diag", 3)
    peer, X = workloads.in_hmmlearn(model), model.sample(50, 0)[0]
    np.testing.assert_array_equal(model.decode(X)[1], peer.decode(X)[1])
    times = best_times(lambda: model.decode(X), lambda: peer.decode(X))
    yield speed_up("K=3, 50 points", "hmmlearn, decode", *times, 5)
    n = 20_000
    times = best_times(lambda: model.sample(n, 0), lambda: peer.sample(n, 0))
    yield speed_up(f"K=3, n={n:,}", "hmmlearn, sample", *times, 100, n)


def whole_mixture_fit():
    """Fit the paper's mixture from its far start, with the weights learned."""
    from sklearn.mixture import GaussianMixture

    truth = HMM.mixture(Gaussian([-2.5, 0], [1, 1]), [0.7, 0.3])
    start = HMM.mixture(Gaussian([-1, 2], [1, 1]), [0.5, 0.5])
    X = truth.sample(1_000_000, 0)[0]

    def va1():
        return fit(X, start=start, fixed="covars", method="va1")

    def em(**options):
        return fit(X, start=start, fixed="covars", **{"accelerate": False, **options})

    def scikit(max_iter):
        given = {"weights_init": start.weights, "means_init": start.emission.means}
        options = {"covariance_type": "spherical", "precisions_init": np.ones(2), "tol": 0}
        peer = GaussianMixture(2, max_iter=max_iter, init_params="random", **given, **options)
        return peer.fit(X)

    # The same accuracy: EM may stop as soon as it is as near the maximum as VA1's answer is.
    def steps_needed(**options):
        path = []
        options.update(accelerate=False, callback=lambda result: path.append(result.model))
        final = fit(X, start=start, **options).model
        gaps = [np.linalg.norm(model.emission.means - final.emission.means) for model in path]
        return 1 + int(np.argmax(np.array(gaps) <= accuracy))

    accuracy = np.linalg.norm(va1().model.emission.means - em().model.emission.means)
    name, ours = "the paper's mixture, n=1,000,000, VA1", best_time(va1)
    yield speed_up(name, "our accelerated EM", ours, best_time(lambda: em(accelerate=True)), None)
    yield speed_up(name, "our plain EM", ours, best_time(em), 2.7)
    steps = steps_needed(fixed="covars")
    yield speed_up(
        name, f"our plain EM, {steps} steps", ours, best_time(lambda: em(max_iter=steps)), 2.7
    )
    # scikit-learn cannot hold the variances, so its steps are those of our EM with them free.
    steps = steps_needed()
    np.testing.assert_allclose(
        scikit(3).means_, fit(X, start=start, max_iter=3).model.emission.means, atol=1e-5
    )
    theirs = best_time(lambda: scikit(steps), least=1)
    yield speed_up(name, f"scikit-learn, {steps} steps", ours, theirs, 50)


LARGE_FIT = """
import json, resource, time
import numpy as np
from hmmvt import HMM, fit
from hmmvt.emissions import Gaussian

model = HMM(Gaussian(2.0 * np.arange(8), np.ones(8)), 0.8 * np.eye(8) + 0.2 / 8)
X = np.empty({n})
for top in range(0, len(X), 100_000):
    X[top : top + 100_000] = model.sample(100_000, top)[0][:, 0]
for method in "em", "va1":
    fit(X[:100_000], start=model, method=method, max_iter=2)
before, began = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
for method in "em", "va1":
    fit(X, start=model, method=method, max_iter=2).log_likelihood
extra = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) * 1024  # as Linux counts
print(json.dumps([extra, time.perf_counter() - began]))
"""


def memory_and_growth():
    (small, short), (large, long) = (
        in_new_process(LARGE_FIT.format(n=n))[0] for n in (10**7, 10**8)
    )
    name, detail = (
        "EM and VA1, K=8, n=100,000,000",
        f"{large / 1e6:.0f} MB; {small / 1e6:.0f} MB at n/10",
    )
    yield Row(name, "extra memory / data", large / 8e8, 1.5, detail, at_most=True)
    yield relative_time(name, "time / time at n/10", long, short, 11)


INTERRUPTED_FIT = """
import os, signal, threading, time
import numpy as np
from hmmvt import HMM, fit
from hmmvt.emissions import Gaussian

model = HMM(Gaussian(np.arange(256), np.ones(256)), 0.5 * np.eye(256) + 0.5 / 256)
X, sent = model.sample(5_000_000, 0)[0], []
fit(X[:10_000], start=model, max_iter=1)

def interrupt():
    sent.append(time.perf_counter())
    os.kill(os.getpid(), signal.SIGINT)

threading.Timer(2, interrupt).start()
try:
    fit(X, start=model)
except KeyboardInterrupt:
    print(time.perf_counter() - sent[0])
"""


def stopping():
    delay = in_new_process(INTERRUPTED_FIT)[0]
    yield Row("K=256, n=5,000,000", "Ctrl-C to stop", delay, 1, unit=" s", at_most=True)


def near_the_peak():
    """Count the arithmetic of the K-squared loops alone, on one core, beside a matrix product's."""
    from threadpoolctl import threadpool_limits

    matrix = np.random.default_rng(0).random((1500, 1500))
    with threadpool_limits(1):
        rate = 2 * len(matrix) ** 3 / best_time(lambda: matrix @ matrix) / 1e9
    yield Row("1,500 by 1,500, one core", "BLAS matrix product", rate, None, unit=" GFLOP/s")
    K, n = 128, 60_000
    model = workloads.random_model("diag", K)
    X = model.sample(n, 0)[0]
    for name, work, operations in [
        ("decode", lambda: model.decode(X, n_jobs=1), 2),
        ("EM step", lambda: fit(X, start=model, max_iter=1, n_jobs=1), 6),
    ]:
        rate = operations * K * K * n / best_time(work) / 1e9
        yield Row(f"K={K}, n={n:,}, one core", name, rate, None, unit=" GFLOP/s")


SECTIONS = {
    "whole-fits": whole_fits.rows,
    "covariates": covariates.rows,
    "stays": stays_and_bayes.stays,
    "bayes": stays_and_bayes.bayes,
    "hmmlearn": lambda: against_hmmlearn(workloads.main_shapes, workloads.other_shapes),
    "neighbours": lambda: against_hmmlearn(workloads.neighbouring_shapes),
    "never-forgetting": lambda: against_hmmlearn(workloads.chains_that_never_forget),
    "special": special_cases,
    "mixture": whole_mixture_fit,
    "memory": memory_and_growth,
    "first-runs": first_runs.rows,
    "stopping": stopping,
    "peak": near_the_peak,
    "dynamax": against_dynamax,
}


def draw(rows, path):
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(1, 2, figsize=(10, 4.8), sharey=True, layout="constrained")
    names = list(dict.fromkeys(row.work for row in rows))
    for axes, task in zip(panels, ("decode", "EM step"), strict=True):
        for offset, peer, colour in (-0.2, "hmmlearn", "#0072B2"), (0.2, "dynamax", "#E69F00"):
            own = [row for row in rows if row.against == f"{peer}, {task}"]
            places = [names.index(row.work) + offset for row in own]
            bars = axes.barh(places, [row.value for row in own], 0.4, color=colour, label=peer)
            axes.bar_label(bars, fmt="%.0fx", padding=3, fontsize=8)
        axes.set(title=task, xscale="log", xlabel="times faster than the peer", xlim=(1, 400))
    panels[0].set_yticks(range(len(names)), [textwrap.fill(name, 26) for name in names])
    panels[0].invert_yaxis()
    panels[1].legend(loc="upper right")
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--chart", default="speed.png", help="where to draw the chart")
    arguments = parser.parse_args()
    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")

    print(machine("hmmlearn", "scikit-learn", "statsmodels"), HEADER, sep="\n\n")
    rows, charted = [], []
    for section in arguments.only:
        for row in SECTIONS[section]():
            print(row, flush=True)
            rows.append(row)
            if section in ("hmmlearn", "dynamax"):
                charted.append(row)
    print(f"\n{sum(row.met for row in rows)} of {len(rows)} rows meet their targets.")
    if charted:
        draw(charted, arguments.chart)
        print(f"The chart is in {arguments.chart}.")


if __name__ == "__main__":
    main()
