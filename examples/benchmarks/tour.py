"""A short tour of the library. It prints the seconds that it spent compiling, and its answers."""

import json
import warnings

import numpy as np
from numba.core import event

from hmmvt import analysis, fit


def tour():
    rng = np.random.default_rng(0)
    for n in 1000, 50_000:
        levels = 3.0 * (np.arange(n) // 20 % 3)[:, None]
        X = levels + rng.normal(size=(n, 1))
        result = fit(X, n_states=3, random_state=0)
        str(result)
        yield result.model.decode(X)[0]
    yield analysis.select_states(X, n_states=5, random_state=0).best.log_likelihood
    X, counts, Z = X[:1000], rng.poisson(2 + 2 * levels[:1000]), rng.normal(size=(1000, 1))
    for data, options in [
        (X, {"method": "va1"}),
        (counts, {"emission": "poisson"}),
        (X, {"covariates": Z}),
        (X, {"lags": 1}),
        (X, {"dwell": "poisson"}),
    ]:
        yield fit(data, n_states=2, random_state=0, **options).log_likelihood


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with event.install_listener("numba:compile", event.TimingListener()) as timer:
        answers = list(tour())
    print(json.dumps({"compiling": timer.duration if timer.done else 0.0, "answers": answers}))
