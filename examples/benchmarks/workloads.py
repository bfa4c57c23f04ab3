"""The models and data that are timed, and the same models in other libraries."""

from dataclasses import dataclass

import numpy as np
from hmmlearn import hmm

from hmmvt import HMM
from hmmvt.emissions import Categorical, Gaussian, Poisson


@dataclass
class Workload:
    """A model with data from it, and the speed-ups wanted for decoding and for an EM step."""

    name: str
    model: HMM
    lengths: list
    targets: tuple

    def __post_init__(self):
        self.X = self.model.sample(self.lengths, random_state=0)[0]


def random_model(family, K, d=1):
    """Draw a chain that stays put four times in five, with states that overlap."""
    rng = np.random.default_rng(K)
    means = rng.normal(size=(K, d)) * 2
    if family == "categorical":
        emission = Categorical(rng.dirichlet(np.full(4, 2.0), K))
    elif family == "poisson":
        emission = Poisson(5.0 * (1 + np.arange(K)))
    elif family == "full":
        roots = rng.normal(size=(K, d, 2 * d))
        emission = Gaussian(means, roots @ roots.mT / (2 * d), "full")
    else:
        emission = Gaussian(means, rng.uniform(0.5, 1.5, (K, d)))
    return HMM(emission, 0.8 * np.eye(K) + 0.2 * rng.dirichlet(np.ones(K), K), np.full(K, 1 / K))


def left_right(K, n):
    """Make a chain that passes through its K states in about n steps."""
    transmat = (1 - K / n) * np.eye(K) + K / n * np.eye(K, k=1)
    transmat[-1, -1] = 1
    return HMM(
        Gaussian(np.random.default_rng(0).normal(size=K), np.ones(K)), transmat, np.eye(K)[0]
    )


def gaussian(K, d, n, targets):
    return Workload(f"K={K}, d={d}, n={n:,}", random_model("diag", K, d), [n], targets)


def main_shapes():
    yield gaussian(2, 1, 1_000_000, (8, 20))
    yield gaussian(4, 1, 1_000_000, (10, 20))
    yield gaussian(8, 4, 300_000, (25, 20))
    yield gaussian(32, 13, 50_000, (25, 20))
    yield gaussian(128, 1, 15_000, (20, 15))


def other_shapes():
    ragged = np.random.default_rng(0).integers(5, 41, 10_000).tolist()
    yield Workload("K=5, d=2, 10,000 short sequences", random_model("diag", 5, 2), ragged, (40, 40))
    yield Workload("full covariance, K=8, d=8", random_model("full", 8, 8), [100_000], (8, 15))
    yield Workload("categorical, K=2", random_model("categorical", 2), [1_000_000], (8, 15))
    yield Workload("Poisson, K=3", random_model("poisson", 3), [1_000_000], (8, 15))


def neighbouring_shapes():
    """Give sizes just past a whole group, lane or tile, with their neighbours' targets."""
    yield gaussian(3, 1, 1_000_003, (8, 20))
    yield gaussian(5, 1, 700_001, (10, 20))
    yield gaussian(9, 5, 262_145, (25, 20))
    yield gaussian(13, 1, 200_001, (25, 20))
    yield gaussian(30, 1, 60_000, (25, 20))
    yield gaussian(33, 12, 49_153, (25, 20))
    yield gaussian(100, 1, 15_000, (20, 15))
    yield gaussian(129, 1, 12_289, (20, 15))


def chains_that_never_forget():
    yield Workload("left-right, K=4, n=1,000,000", left_right(4, 1_000_000), [1_000_000], (1, 1))
    ring = HMM(Gaussian([0, 1, 2], [1, 1, 1]), np.roll(np.eye(3), 1, axis=1), [0.5, 0.3, 0.2])
    yield Workload("periodic, K=3, n=1,000,000", ring, [1_000_000], (1, 1))


def in_hmmlearn(model, n_iter=1):
    """Build the same model in hmmlearn, at its fastest setting, ready for `n_iter` steps."""
    emission, K = model.emission, model.n_states
    options = {"implementation": "scaling", "n_iter": n_iter, "tol": -np.inf, "init_params": ""}
    if isinstance(emission, Categorical):
        peer = hmm.CategoricalHMM(K, **options)
        peer.emissionprob_ = emission.probs.copy()
    elif isinstance(emission, Poisson):
        peer = hmm.PoissonHMM(K, **options)
        peer.lambdas_ = emission.rates.copy()
    else:
        peer = hmm.GaussianHMM(K, emission.covariance_type, covars_prior=0, **options)
        peer.means_, peer.covars_ = emission.means.copy(), emission.covars.copy()
    peer.startprob_, peer.transmat_ = model.startprob.copy(), model.transmat.copy()
    return peer


def in_dynamax(model, X):
    """Give dynamax's jitted float64 decoding and EM step, each as a function of nothing."""
    import jax

    jax.config.update("jax_enable_x64", True)
    from dynamax.hidden_markov_model import DiagonalGaussianHMM

    peer = DiagonalGaussianHMM(model.n_states, X.shape[1], 1.0, 1.0)
    parameters, properties = peer.initialize(
        initial_probs=jax.numpy.array(model.startprob),
        transition_matrix=jax.numpy.array(model.transmat),
        emission_means=jax.numpy.array(model.emission.means),
        emission_scale_diags=jax.numpy.sqrt(model.emission.covars),
    )
    data, state = jax.numpy.array(X), peer.initialize_m_step_state(parameters, properties)

    @jax.jit
    def em_step(parameters, data):
        statistics, score = jax.vmap(lambda x: peer.e_step(parameters, x))(data[None])
        return peer.m_step(parameters, properties, statistics, state)[0], score[0]

    decode = jax.jit(peer.most_likely_states)
    return (
        lambda: jax.block_until_ready(decode(parameters, data)),
        lambda: jax.block_until_ready(em_step(parameters, data)),
    )
