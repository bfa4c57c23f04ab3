"""Whole fits beside their peers, as rows of the speed benchmark."""

import tempfile
from functools import partial

import numpy as np
import workloads
from hmmlearn import hmm
from measuring import best_times, in_new_process, relative_time, speed_up

import hmmvt
from hmmvt import HMM, fit
from hmmvt.emissions import Gaussian

NEAR = 1e-3  # a peer stops once its log-likelihood is this near the maximum
SAME_START = {200: 5, 1000: 5, 10_000: 15, 100_000: 30, 1_000_000: 60}


def chain(K):
    """Make states two standard deviations apart that stay put about four times in five."""
    rng = np.random.default_rng(K)
    transmat = 0.75 * np.eye(K) + 0.25 * rng.dirichlet(np.full(K, 3.0), K)
    return HMM(Gaussian(2.0 * np.arange(K), rng.uniform(0.7, 1.3, K)), transmat, np.full(K, 1 / K))


def start_near(truth):
    """Move the means outwards by 0.4, widen the states, and flatten the transitions."""
    means, covars = truth.emission.means, truth.emission.covars
    return truth.replace(
        means=means + 0.4 * np.sign(means - means.mean(axis=0)),
        covars=1.3 * covars,
        transmat=0.7 * truth.transmat + 0.3 / truth.n_states,
    )


def plain_steps(X, start):
    """Count the plain steps that come `NEAR` the maximum; any library takes the same ones."""
    best = fit(X, start=start).log_likelihood
    plain = fit(X, start=start, stop=lambda _, model: model.score(X) > best - NEAR, max_iter=10_000)
    assert plain.converged
    return plain.n_iter, best


def _hmmlearn_from(start, X, n_iter):
    return workloads.in_hmmlearn(start, n_iter).fit(X)


def same_start(sizes=SAME_START):
    for n in sizes:
        for K in 2, 3, 5:
            X, start = chain(K).sample(n, 0)[0], start_near(chain(K))
            steps, best = plain_steps(X, start)
            theirs = partial(_hmmlearn_from, start, X, steps)
            ours, peer = best_times(partial(fit, X, start=start), theirs, rounds=1 + 2 * (n < 1e5))
            assert n > 1e5 or abs(theirs().score(X) - best) < 1.1 * NEAR
            name = f"same start, K={K}, n={n:,}"
            yield speed_up(name, f"hmmlearn, {steps} steps", ours, peer, SAME_START[n])


def _hmmlearn_alone(K, X):
    return hmm.GaussianHMM(K, n_iter=1000, implementation="scaling", random_state=0).fit(X)


def default_starts(sizes=(1000, 10_000, 100_000)):
    for n in sizes:
        for K in 2, 3, 5:
            X = chain(K).sample(n, 0)[0]
            ours, theirs = (
                partial(fit, X, n_states=K, random_state=0),
                partial(_hmmlearn_alone, K, X),
            )
            result, times = ours(), best_times(ours, theirs, rounds=1 + (n < 1e5))
            name = f"{len(result.starts)} default starts, K={K}, n={n:,}"
            row = speed_up(name, "hmmlearn, one start", *times, 1)
            lead = result.log_likelihood - theirs().score(X)
            assert lead > -1e-6
            row.detail += f"; log-likelihood higher by {lead:.2g}"
            yield row


def _scikit_from(start, X, max_iter):
    from sklearn.mixture import GaussianMixture

    given = {"weights_init": start.weights, "means_init": start.emission.means}
    options = {
        "covariance_type": "diag",
        "tol": 0,
        "reg_covar": 0,
        "init_params": "random_from_data",
    }
    precisions = 1 / start.emission.covars
    return GaussianMixture(
        3, max_iter=max_iter, precisions_init=precisions, **given, **options
    ).fit(X)


def mixtures():
    for d in 1, 3, 8:
        means = np.outer([0, 3, 6], np.ones(d) / d**0.5)
        truth = HMM.mixture(Gaussian(means, np.outer([1, 0.8, 1.2], np.ones(d))), [0.5, 0.3, 0.2])
        X, start = truth.sample(100_000, 0)[0], start_near(truth)
        steps, best = plain_steps(X, start)
        theirs = partial(_scikit_from, start, X, steps)
        assert abs(theirs().score(X) * len(X) - best) < 1.1 * NEAR
        times = best_times(partial(fit, X, start=start), theirs, rounds=1)
        yield speed_up(
            f"mixture of 3, d={d}, n=100,000", f"scikit-learn, {steps} steps", *times, 50
        )


def _estimator_fit(module, start, X):
    options = {"n_iter": 20, "tol": -np.inf, "implementation": "scaling", "init_params": ""}
    estimator = module.GaussianHMM(start.n_states, **options)
    estimator.startprob_, estimator.transmat_ = start.startprob.copy(), start.transmat.copy()
    estimator.means_, estimator.covars_ = start.emission.means.copy(), start.emission.covars.copy()
    return estimator.fit(X)


def drop_in():
    for K in 2, 5:
        X, start = chain(K).sample(100, 0)[0], start_near(chain(K))
        ours, theirs = (partial(_estimator_fit, module, start, X) for module in (hmmvt.hmm, hmm))
        np.testing.assert_allclose(ours().means_, theirs().means_, atol=1e-8)
        yield speed_up(
            f"the drop-in, K={K}, n=100", "hmmlearn, 20 steps", *best_times(ours, theirs), 2
        )


DATA = """
import numpy as np
X = np.random.default_rng(0).normal(size=(1000, 1)) + (np.arange(1000) // 20 % 3 * 3)[:, None]
"""
OURS = DATA + "import hmmvt; print(hmmvt.fit(X, n_states=3, random_state=0).log_likelihood)"
THEIRS = f"""{DATA}
from hmmlearn import hmm
print(hmm.GaussianHMM(3, n_iter=100, random_state=0).fit(X).score(X))
"""


def scripts():
    with tempfile.TemporaryDirectory() as cache:
        first = in_new_process(OURS, NUMBA_CACHE_DIR=cache)[2]
        later = min(in_new_process(OURS, NUMBA_CACHE_DIR=cache)[2] for _ in range(3))
    peer = min(in_new_process(THEIRS)[2] for _ in range(3))
    for when, ours, most in ("first run ever", first, 3), ("a later run", later, 1):
        yield relative_time(f"a script, n=1,000: {when}", "time / hmmlearn's", ours, peer, most)


def rows():
    for section in same_start, default_starts, mixtures, drop_in, scripts:
        yield from section()
