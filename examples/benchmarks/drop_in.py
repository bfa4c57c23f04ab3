"""Time the same calls through `hmmlearn.hmm` and `hmmvt.hmm`."""

import logging
import timeit
from functools import partial

import numpy as np
from hmmlearn import hmm as peer

from hmmvt import hmm


def given(library):
    model = library.GaussianHMM(3, init_params="", tol=-np.inf, random_state=0)
    model.startprob_, model.transmat_ = np.full(3, 1 / 3), 0.85 * np.eye(3) + 0.05
    model.means_, model.covars_ = np.array([[0.0, 0], [2, 1], [-1, 3]]), np.ones((3, 2))
    return model


def calls(library, X):
    model = given(library)
    return {
        "score": partial(model.score, X),
        "predict": partial(model.predict, X),
        "predict_proba": partial(model.predict_proba, X),
        "sample": partial(model.sample, len(X)),
        "fit, 10 steps": lambda: given(library).fit(X),
        "fit, with a start": lambda: library.GaussianHMM(3, tol=-np.inf, random_state=0).fit(X),
    }


def milliseconds(call):
    repeats = int(np.clip(0.3 / timeit.timeit(call, number=1), 1, 200))
    return 1e3 * min(timeit.repeat(call, number=1, repeat=max(repeats, 2)))


if __name__ == "__main__":
    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    for n in 100, 3_000, 100_000:
        X = given(hmm).sample(n)[0]
        theirs = calls(peer, X)
        for name, call in calls(hmm, X).items():
            if name == "sample" and n > 3_000:  # hmmlearn takes many seconds
                continue
            call()
            old, new = milliseconds(theirs[name]), milliseconds(call)
            print(f"n = {n:<8,}{name:19}hmmlearn {old:8.2f} ms   hmmvt {new:7.2f} ms")
