"""First runs, from a wheel and from bare source, as rows of the speed benchmark."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np
from measuring import Row, duration, in_new_process, relative_time

ROOT = Path(__file__).parents[2]
DATA = """
import numpy as np
X = np.random.default_rng(0).normal(size=(1000, 1)) + (np.arange(1000) // 20 % 3 * 3)[:, None]
"""
OURS = DATA + "import hmmvt; hmmvt.fit(X, n_states=3, random_state=0).model.decode(X)"
THEIRS = f"""{DATA}
from hmmlearn import hmm
hmm.GaussianHMM(3, n_iter=100, random_state=0).fit(X).decode(X)
"""
TOUR = Path(__file__).with_name("tour.py").read_text()


def install(folder, **environment):
    """Build a wheel and install it in `folder`; give the seconds that building took."""
    pip = [sys.executable, "-m", "pip", "-q"]
    began = time.perf_counter()
    build = [*pip, "wheel", "--no-deps", "-w", folder / "wheel", ROOT]
    subprocess.run(build, env=os.environ | environment, check=True)
    seconds = time.perf_counter() - began
    wheels = (folder / "wheel").iterdir()
    subprocess.run([*pip, "install", "--no-deps", "--target", folder, *wheels], check=True)
    return seconds


def run(code, folder, cache=None):
    """Run on the copy in `folder`, with an empty cache unless one is named."""
    cache = cache or tempfile.mkdtemp(dir=folder)
    return in_new_process(code, PYTHONPATH=str(folder), PYTHONSAFEPATH="1", NUMBA_CACHE_DIR=cache)


def rows():
    with tempfile.TemporaryDirectory() as scratch:
        wheel, bare, kept = Path(scratch, "with"), Path(scratch, "without"), f"{scratch}/cache"
        built, plain = install(wheel), install(bare, HATCH_BUILD_NO_HOOKS="1")
        detail = f"{duration(built)} against {duration(plain)}"
        yield Row(
            "building the wheel", "more than a bare one", built - plain, 60, detail, " s", True
        )

        run(OURS, bare, kept)
        turns = [(THEIRS, bare), (OURS, wheel), (OURS, bare), (OURS, bare, kept)]
        times = [[run(*turn)[2] for turn in turns] for _ in range(3)]
        peer, *ours = map(median, zip(*times, strict=True))
        cases = ("first run, wheel", 1), ("first run, bare source", 3), ("a later run", 1)
        for (name, most), seconds in zip(cases, ours, strict=True):
            yield relative_time(f"a script: {name}", "time / hmmlearn's", seconds, peer, most)

        answers = []
        for name, folder, most in ("wheel", wheel, 1), ("bare source", bare, 10):
            report, _, seconds = run(TOUR, folder)
            answers.append(report["answers"])
            name = f"compiling in the tour, {name}"
            row = relative_time(name, "time / hmmlearn's", report["compiling"], peer, most)
            row.detail += f"; the whole tour takes {duration(seconds)}"
            yield row
        np.testing.assert_allclose(*answers, rtol=1e-9)
