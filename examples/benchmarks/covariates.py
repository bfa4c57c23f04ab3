"""Switching regressions and covariates, as rows of the speed benchmark."""

import time
import tracemalloc
from functools import partial

import numpy as np
import statsmodels.api as sm
from measuring import Row, best_time, best_times, relative_time, speed_up
from whole_fits import NEAR, chain

from hmmvt import HMM, fit
from hmmvt.emissions import Regression
from hmmvt.transitions import Logit

SAME_START = {200: 10, 100_000: 500}


def logit(transmat, slopes):
    """Give a chain that has this matrix where the covariates are 0."""
    odds = np.log(transmat / transmat.diagonal()[:, None])
    return Logit(np.dstack([odds, slopes * (1 - np.eye(len(odds)))[..., None]]))


def switching_regression(n, with_covariate):
    """Give data from two lines with their own variances, and a start some way from the truth."""
    rng = np.random.default_rng(0)
    given = {"regressors": rng.normal(size=(n, 1))}
    chains = np.array([[[0.9, 0.1], [0.2, 0.8]], [[0.75, 0.25], [0.25, 0.75]]])
    if with_covariate:
        given["covariates"] = rng.normal(size=(n, 1))
        chains = logit(chains[0], np.array([[[1.0]], [[-0.7]]])), logit(chains[1], np.zeros(1))
    truth = HMM(Regression("gaussian", [[0, 1], [2, -0.5]], covars=[0.5, 1]), chains[0])
    start = HMM(Regression("gaussian", [[-0.4, 0.5], [2.4, 0]], covars=[1, 1.5]), chains[1])
    return truth.sample(n, rng, **given)[0], given, start


def in_statsmodels(X, given, start):
    """Fit as statsmodels does by default, but with no standard errors, which we leave out too."""
    moves, terms = start.transmat[:, 0], {"exog": given["regressors"]}
    if "covariates" in given:  # its log-odds are those of moving to state 0
        odds = start.transitions.coefs
        moves = np.column_stack([-odds[0, 1], odds[1, 0]]).ravel()
        terms["exog_tvtp"] = sm.add_constant(given["covariates"])
    point = np.r_[moves, start.emission.coefs[:, 0].T.ravel(), start.emission.covars[:, 0]]
    peer = sm.tsa.MarkovRegression(X, 2, switching_variance=True, **terms)
    return peer.fit(point, cov_type="none")


def same_start():
    for with_covariate in False, True:
        for n, target in SAME_START.items():
            X, given, start = switching_regression(n, with_covariate)
            ours = partial(fit, X, start=start, **given)
            theirs = partial(in_statsmodels, X, given, start)
            began = time.perf_counter()
            peer = theirs()
            once = time.perf_counter() - began
            assert abs(peer.llf - ours().log_likelihood) < NEAR
            times = (best_time(ours), once) if once > 2 else best_times(ours, theirs)
            name = f"switching regression{', a covariate' * with_covariate}, n={n:,}"
            yield speed_up(name, "statsmodels, whole fit", *times, target)


def three_states(n):
    """Give (name, model, its terms, target) for a plain chain, and for each kind of term."""
    rng, plain = np.random.default_rng(0), chain(3)
    coefs = np.column_stack([plain.emission.means, 0.5 * rng.normal(size=(3, 3))])
    lines = plain.replace(emission=Regression("gaussian", coefs, covars=plain.emission.covars))
    driven = plain.replace(transmat=logit(plain.transmat, 0.5 * rng.normal(size=(3, 3, 2))))
    return [
        ("plain", plain, {}, None),
        ("three regressors", lines, {"regressors": rng.normal(size=(n, 3))}, 3),
        ("two covariates", driven, {"covariates": rng.normal(size=(n, 2))}, 4),
    ]


def em_steps(n=1_000_000, steps=10):
    """Time fits of a few plain steps, so that each step bears its share of checking the data."""
    cases = three_states(n)
    works = [
        partial(fit, model.sample(n, 0, **given)[0], start=model, max_iter=steps, tol=0, **given)
        for _, model, given, _ in cases
    ]
    plain, *others = (seconds / steps for seconds in best_times(*works))
    for (name, _, _, target), own in zip(cases[1:], others, strict=True):
        work = f"EM step, K=3, {name}, n={n:,}"
        yield relative_time(work, "time / plain Gaussian's", own, plain, target)


def _extra_memory(n):
    X, given, start = switching_regression(n, True)
    tracemalloc.start()
    assert fit(X, start=start, max_iter=2, **given).log_likelihood < 0
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def memory(n=20_000_000):
    """Leave out the tiles' working arrays, which a first fit makes and later ones reuse."""
    _, small, large = map(_extra_memory, (n // 10, n // 10, n))
    name, detail = f"a regressor and a covariate, n={n:,}", f"{small:.3g} MB at n/10"
    yield Row(name, "memory beyond the data", large, None, detail, unit=" MB")


def rows():
    for section in same_start, em_steps, memory:
        yield from section()
