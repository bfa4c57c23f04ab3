"""The same estimator, with the same parameters, from either library."""

import numpy as np

TYPES = ["diag", "spherical", "full", "tied"]
KINDS = [
    *(f"{name} {kind}" for name in ("GaussianHMM", "GMMHMM") for kind in TYPES),
    "CategoricalHMM",
    "MultinomialHMM",
    "PoissonHMM",
]
ATTRIBUTES = ["startprob_", "transmat_", "means_", "covars_", "weights_"]
ATTRIBUTES += ["emissionprob_", "lambdas_"]


def build(library, kind, seed=0, K=3, d=2, M=4, **arguments):
    rng = np.random.default_rng(seed)
    name, _, covariance = kind.partition(" ")
    settings = {"covariance_type": covariance} if covariance else {}
    settings |= {"GMMHMM": {"n_mix": M}, "MultinomialHMM": {"n_trials": 7}}.get(name, {})
    model = getattr(library, name)(K, **{"init_params": "", **settings, **arguments})
    model.startprob_ = rng.dirichlet(np.full(K, 5))
    model.transmat_ = (rng.dirichlet(np.full(K, 5), K) + np.eye(K)) / 2
    if covariance:
        lead = (K, M) if name == "GMMHMM" else (K,)
        model.means_ = rng.normal(0, 2, (*lead, d))
        roots = rng.normal(size=(*lead, d, d))
        full = roots @ roots.mT / d + np.eye(d)
        forms = {"diag": full.diagonal(0, -2, -1).copy(), "spherical": full[..., 0, 0]}
        model.covars_ = (forms | {"full": full, "tied": full[..., 0, :, :]})[covariance]
        if name == "GMMHMM":
            model.weights_ = rng.dirichlet(np.full(M, 9), K)
    elif name == "PoissonHMM":
        model.lambdas_ = rng.uniform(1, 12, (K, d))
    else:
        model.emissionprob_ = rng.dirichlet(np.full(d + 3, 2), K)
    return model


def parameters(model):
    values = {name: getattr(model, name) for name in ATTRIBUTES if hasattr(model, name)}
    if type(model).__name__ == "GaussianHMM":
        # After a spherical fit, hmmlearn repeats each state's matrix once for each feature.
        values["covars_"] = values["covars_"][:: len(values["covars_"]) // model.n_components]
    return values


def assert_same(ours, theirs):
    own, expected = parameters(ours), parameters(theirs)
    assert own.keys() == expected.keys()
    for name, value in own.items():
        np.testing.assert_allclose(value, expected[name], 1e-8, 1e-10, err_msg=name, strict=True)
    assert ours.n_features == theirs.n_features
    assert ours.monitor_.iter == theirs.monitor_.iter
    assert ours.monitor_.converged == theirs.monitor_.converged
    np.testing.assert_allclose(ours.monitor_.history, theirs.monitor_.history, rtol=1e-10)
