"""Fit a file that is streamed from disk, and measure what a Dask cluster adds to a pass.

    python examples/benchmarks/large_data.py [--gigabytes 4] [--folder DIR] [--only SECTION ...]

It needs Linux, the "dask" extra, that much free disk, and as much memory for the comparison with
an array in memory. The file is deleted afterwards.
"""

import argparse
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
from chains import CHAINS, start_for
from measuring import best_time, duration, machine

from hmmvt import fit

PIECE = 1_000_000
TRAINERS = {method: {"method": method} for method in ("em", "vt", "va1", "va2-joint")}
TRAINERS["em, plain steps"] = {"accelerate": False}


def write(path, truth, n):
    """Write one sequence of n steps, a piece at a time."""
    X, rng = np.lib.format.open_memmap(path, "w+", np.float64, (n,)), np.random.default_rng(0)
    model = truth
    for top in range(0, n, PIECE):
        values, states = model.sample(min(PIECE, n - top), rng)
        X[top : top + PIECE] = values[:, 0]
        model = truth.replace(startprob=truth.transmat[states[-1]])
    X.flush()


class OwnMemory(threading.Thread):
    """Watches the process's anonymous memory, which leaves out the file cache."""

    def __enter__(self):
        self.peak, self.done = 0, threading.Event()
        self.start()
        return self

    def run(self):
        while not self.done.wait(0.02):
            status = Path("/proc/self/status").read_text()
            self.peak = max(self.peak, 1024 * int(status.partition("RssAnon:")[2].split()[0]))

    def __exit__(self, *error):
        self.done.set()
        self.join()


def error(model, truth):
    gaps = [model.parameters[name] - value for name, value in truth.parameters.items()]
    return np.linalg.norm(np.concatenate([gap.ravel() for gap in gaps]))


def compare(name, n, folder):
    truth, path = CHAINS[name], Path(folder) / "steps.npy"
    write(path, truth, n)
    X, start = np.load(path, mmap_mode="r"), start_for(truth)
    print(f'\n"{name}", {truth.n_states} states: {n:,} steps in {X.nbytes / 1e9:.1f} GB\n')
    print("| trainer | passes | time | error | own memory |\n" + "| --- " * 5 + "|")
    for label, options in TRAINERS.items():
        fit(X[:PIECE], start=start, **options)  # compile
        began = time.perf_counter()
        with OwnMemory() as memory:
            result = fit(X, start=start, random_state=0, **options)
        seconds, miss = duration(time.perf_counter() - began), error(result.model, truth)
        cells = label, result.n_passes, seconds, f"{miss:.2g}", f"{memory.peak / 1e6:.0f} MB"
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    return X, start


def two_states(n, folder):
    X, start = compare("apart", n, folder)
    loaded = np.array(X)
    print()
    for method in "em", "vt":
        disk, memory = (
            best_time(
                lambda X=X, method=method: fit(X, start=start, method=method, max_iter=3), 0, 1
            )
            for X in (X, loaded)
        )
        print(
            f"Three {method} steps: {duration(disk)} from the file, {duration(memory)} in memory."
        )


def cluster(n=64_000_000):
    import dask.array as da
    from distributed import Client, LocalCluster, wait

    truth = CHAINS["apart"]

    def per_pass(X, **options):
        def steps(count):
            return best_time(lambda: fit(X, start=truth, max_iter=count, tol=0, **options), 0, 2)

        return (steps(5) - steps(1)) / 4

    def chunk(size):
        return truth.sample(int(size[0]), 0)[0]

    local = per_pass(truth.sample(n, 0)[0])
    print(f"\nOne EM pass over {n:,} steps takes {duration(local)} in one process.\n")
    print("| chunks | a pass on two workers | overhead a pass | a chunk |\n" + "| --- " * 4 + "|")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as workers, Client(workers) as client:
        for count in 8, 64, 512:
            sizes = da.full(count, n // count, chunks=1)
            shape = {"chunks": (n // count, 1), "new_axis": 1, "meta": np.empty((0, 1))}
            X = client.persist(sizes.map_blocks(chunk, **shape))
            wait(X)
            seconds = per_pass(X, client=client)
            extra = duration(seconds - local), duration((seconds - local) / count)
            print(f"| {count} | {duration(seconds)} | {extra[0]} | {extra[1]} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    sections = ["two", "three", "cluster"]
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    parser.add_argument("--gigabytes", type=float, default=4, help="three states get a tenth")
    parser.add_argument("--folder", help="where to put the file")
    arguments = parser.parse_args()
    n = int(arguments.gigabytes * 1e9 / 8)
    print(machine("dask"))
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        # Three states go first, while the process has not yet held the whole array.
        if "three" in arguments.only:
            compare("three", n // 10, folder)
        if "two" in arguments.only:
            two_states(n, folder)
    if "cluster" in arguments.only:
        cluster()


if __name__ == "__main__":
    main()
