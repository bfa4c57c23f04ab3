import numpy as np
import pandas as pd
import pytest

from hmmvt import fit


@pytest.fixture(scope="session")
def table():
    """Two states that alternate every 50 rows, and columns of every kind that may explain y."""
    rng, steps = np.random.default_rng(0), np.arange(400)
    x, soil = rng.normal(size=400), rng.choice(["dry", "wet", "moist"], 400)
    return pd.DataFrame(
        {
            "y": 5.0 * (steps // 50 % 2) + x + (soil == "wet") + rng.normal(size=400),
            "x": x,
            "z": rng.normal(size=400),
            "price": rng.uniform(10, 100, 400),
            "soil": soil,
            "flag": rng.random(400) < 0.4,
            "k": rng.integers(1, 4, 400),
            "hour": steps % 24,
            "id": steps // 100,
        }
    )


@pytest.fixture(scope="session")
def regress():
    """Fit one state, which is ordinary least squares."""
    return lambda data, formula, **options: fit(data, n_states=1, regressors=formula, **options)
