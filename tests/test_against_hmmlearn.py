"""Score, path, posteriors and one EM step beside hmmlearn."""

import numpy as np
import pytest
from hmmlearn import hmm

from hmmvt import HMM, fit
from hmmvt.emissions import Categorical, Gaussian, Poisson
from tests import naive

FAMILIES = ["diag", "spherical", "full", "tied", "poisson", "categorical"]


def pair(family, K, d, rng):
    """Make an emission, and hmmlearn's model with the same one."""
    options = {"n_iter": 1, "init_params": ""}
    if family == "poisson":
        emission, peer = Poisson(rng.uniform(1, 300, (K, d)) ** 0.7), hmm.PoissonHMM(K, **options)
        peer.lambdas_ = emission.rates.copy()
    elif family == "categorical":
        emission, peer = (
            Categorical(rng.dirichlet(np.ones(d + 2), K)),
            hmm.CategoricalHMM(K, **options),
        )
        peer.emissionprob_ = emission.probs.copy()
    else:
        roots = rng.normal(size=(K, d, 2 * d))
        full = roots @ roots.mT / d + 0.2 * np.eye(d)
        covars = {"diag": np.diagonal(full, 0, 1, 2), "spherical": full[:, 0, 0], "full": full}
        emission = Gaussian(rng.normal(size=(K, d)), covars.get(family, full[0]), family)
        peer = hmm.GaussianHMM(K, family, covars_prior=0, **options)
        peer.means_, peer.covars_ = emission.means.copy(), emission.covars.copy()
    return emission, peer


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    ("K", "d", "lengths"), [(2, 1, [70_001]), (5, 3, [1, 900, 2, 33, 1500]), (9, 7, [17] * 300)]
)
def test_agreement(family, K, d, lengths):
    rng = np.random.default_rng(K)
    emission, peer = pair(family, K, d, rng)
    model = HMM(emission, rng.dirichlet(np.ones(K), K), rng.dirichlet(np.ones(K)))
    peer.startprob_, peer.transmat_ = model.startprob.copy(), model.transmat.copy()
    X = model.sample(lengths, rng)[0]

    assert model.score(X, lengths) == pytest.approx(peer.score(X, lengths), rel=1e-10)
    np.testing.assert_allclose(
        model.smooth(X, lengths), peer.predict_proba(X, lengths), 1e-8, 1e-100
    )
    (best, path), (peer_best, peer_path) = model.decode(X, lengths), peer.decode(X, lengths)
    assert best == pytest.approx(peer_best, rel=1e-10)
    if family in ("poisson", "categorical"):  # paths can tie, and hmmlearn breaks ties otherwise
        cuts = np.cumsum(lengths)[:-1]
        parts = zip(np.split(emission.log_density(X), cuts), np.split(path, cuts), strict=True)
        own = sum(naive.path_score(model.startprob, model.transmat, *part) for part in parts)
        assert own == pytest.approx(peer_best, rel=1e-10)
    else:
        np.testing.assert_array_equal(path, peer_path)

    stepped = fit(X, lengths, start=model, max_iter=1).model
    peer.fit(X, lengths)
    theirs = {"transmat": "transmat_", "startprob": "startprob_", "means": "means_"}
    theirs |= {"covars": "_covars_", "rates": "lambdas_", "probs": "emissionprob_"}
    for name, value in stepped.parameters.items():
        expected = getattr(peer, theirs[name])
        expected = expected[:, 0] if expected.ndim > value.ndim else expected
        np.testing.assert_allclose(value, expected, rtol=1e-8, atol=1e-100, err_msg=name)
