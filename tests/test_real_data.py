"""Published data sets: every one fits with default settings, and published fits are reproduced."""

import numpy as np
import pandas as pd
import pytest

from hmmvt import HMM, fit
from hmmvt.emissions import Bernoulli, Gaussian, Product

# File -> (the column that names sequences, states, each column's family).
TABLES = {
    "earthquakes.csv": (None, 3, {"count": "poisson"}),
    "fetal_lamb.csv": (None, 2, {"count": "poisson"}),
    "geyser.csv": (None, 3, {("waiting", "duration"): "gaussian-full"}),
    "sp500_monthly.csv": (None, 2, {"logret": "student-t"}),
    "speed.csv": ("seq", 2, {"rt": "gaussian", "corr": "bernoulli"}),
    "elk.csv": ("ID", 2, {"step_km": "zero-inflated-gamma", "angle": "von-mises"}),
    "coriell.csv": ("Chromosome", 3, {("Coriell.05296", "Coriell.13330"): "gaussian"}),
}

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def fitted(real_data, name, method="em"):
    """Fit a file; also give the data and the keywords that describe them."""
    if name in TABLES:
        by, n_states, emission = TABLES[name]
        columns = np.hstack(list(emission)).tolist() + [by] * bool(by)
        X = pd.read_csv(real_data(name))[columns]
        emission = emission if len(emission) > 1 else next(iter(emission.values()))
    else:
        by, n_states, emission = None, 2, "categorical"
        X = "".join(real_data(name).read_text().splitlines()[1:])
    result = fit(X, n_states=n_states, emission=emission, by=by, method=method, random_state=0)
    return result, X, {"by": by}


@pytest.mark.parametrize("method", ["em", "vt", "va1"])
@pytest.mark.parametrize("name", [*TABLES, "lambda_phage.fa", "m_jannaschii.fa"])
def test_default_settings_give_a_sound_fit(real_data, name, method):
    result, X, layout = fitted(real_data, name, method)
    assert result.converged
    assert np.isfinite(result.log_likelihood) and np.isfinite(result.history).all()
    np.testing.assert_allclose(result.model.smooth(X, **layout).sum(axis=1), 1)
    assert len(np.unique(result.model.decode(X, **layout)[1])) == result.model.n_states


def test_speed_likelihood(real_data):
    """The model and its likelihood are from the tests of depmixS4 (Visser and Speekenbrink)."""
    result, X, layout = fitted(real_data, "speed.csv")
    parts = [Gaussian([5.52, 6.39], np.square([0.202, 0.24])), Bernoulli([0.528, 0.902])]
    published = HMM(Product(parts), [[0.899, 0.101], [0.084, 0.916]], [0, 1])
    assert published.score(X, **layout) == pytest.approx(-296.115107102, abs=1e-9)
    # The published values are the maximum, rounded.
    assert 0 < result.log_likelihood + 296.115107102 < 0.05
    np.testing.assert_allclose(result.model.parameters["rt.means"], parts[0].means, atol=0.005)


def test_elk_have_an_encamped_and_an_exploring_state(real_data):
    result, X, _ = fitted(real_data, "elk.csv")
    assert X["angle"].isna().any() and (X["step_km"] == 0).any()
    step, angle = result.model.emission.parts.values()
    assert step.means[0] < 0.5 and step.means[1] > 2.5
    assert np.cos(angle.means[0]) < -0.9 and np.cos(angle.means[1]) > 0.9


def test_elk_with_heavier_tails_reach_one_maximum_by_two_methods(real_data):
    X = pd.read_csv(real_data("elk.csv"))[["ID", "step_km", "angle"]]
    emission = {"step_km": "zero-inflated-weibull", "angle": "wrapped-cauchy"}
    em, direct = (
        fit(X, by="ID", n_states=2, emission=emission, method=method, random_state=0)
        for method in ("em", "mle")
    )
    assert em.log_likelihood == pytest.approx(direct.log_likelihood, abs=1e-6)
    assert em.n_parameters == 2 * 5 + 3
    assert np.sort(np.cos(em.model.parameters["angle.means"][:, 0])) == pytest.approx([-1, 1], 0.1)


@pytest.mark.parametrize("method", ["em", "vt", "va1"])
@pytest.mark.parametrize("emission", ["student-t", "gaussian"])
def test_coriell_change_points(real_data, emission, method):
    """The gain and the loss are those that DNAcopy (Olshen and Venkatraman) finds."""
    table = pd.read_csv(real_data("coriell.csv"))
    X, by = table[["Coriell.05296", "Chromosome"]], "Chromosome"
    model = fit(X, by=by, n_states=3, emission=emission, method=method, random_state=0).model
    table["change"] = model.reorder().decode(X, by=by)[1] - 1
    table = table.dropna(subset="Coriell.05296")
    for chromosome, change, first, last in (10, 1, 65000, 110000), (11, -1, 35416, 39623):
        own = table[table[by] == chromosome]
        expected = change * own["Position"].between(first, last)
        if emission == "gaussian":
            # The loss state also takes the outliers, and so the faint first clone of the gain.
            expected[own["Position"].eq(65000) & (chromosome == 10)] = -1
        assert own["change"].tolist() == expected.tolist()
