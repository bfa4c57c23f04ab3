"""Run the tutorial, and a fit on Dask workers; fail if any process compiled a kernel."""

import os
import re
import sys
from pathlib import Path

import dask.array as da
import numpy as np
from distributed import Client

import hmmvt

if __name__ == "__main__":
    package, cache = Path(hmmvt.__file__).parent, Path(os.environ["NUMBA_CACHE_DIR"])
    assert "site-packages" in package.parts, f"{package} is not an installed copy"
    assert not os.access(package / "kernels", os.W_OK), f"{package} is not read-only"

    blocks = re.findall(r"^```python\n(.*?)^```", Path(sys.argv[1]).read_text(), re.M | re.S)
    assert blocks
    exec("".join(blocks), {})

    X = np.random.default_rng(0).normal(size=(40_000, 1))
    X[np.arange(len(X)) // 20 % 2 == 1] += 3
    best = hmmvt.fit(X, n_states=2, random_state=0).log_likelihood
    with Client(n_workers=1, threads_per_worker=1, dashboard_address=None) as client:
        spread = hmmvt.fit(da.from_array(X, (10_000, 1)), n_states=2, random_state=0, client=client)
        assert abs(spread.log_likelihood - best) < 0.01

    compiled = sorted(path.name for path in cache.rglob("*.nbc"))
    assert not compiled, f"wheel_build/workload.py does not reach {compiled}"
