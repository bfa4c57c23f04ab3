"""Giving a model zero slopes for the covariates, regressors and lags that it does not have yet."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hmmvt.data.predictors import Predictors
from hmmvt.emissions.base import Emission, Needs
from hmmvt.emissions.categorical import Categorical
from hmmvt.emissions.categorical_regression import CategoricalRegression
from hmmvt.emissions.product import each_leaf, leaves
from hmmvt.emissions.regression import Regression
from hmmvt.emissions.responses import RESPONSES, name_of
from hmmvt.errors import ArgumentError
from hmmvt.model import HMM
from hmmvt.transitions import Logit, Markov, Mixture, Transitions

_COUNTS = "poisson", "negative-binomial"


def widened(
    model: HMM, given: Predictors | None, lags: int, mean_offset: Callable[[], float]
) -> dict[str, Any]:
    """Give the `emission` and `transmat`, where new, with which `model` takes all the terms.

    A part keeps its terms if they cannot be found by name among the new ones.
    """
    widths = {r: given.width(r) if given else 0 for r in ("covariates", "regressors", "offset")}

    def places(role: str, width: int) -> Sequence[int] | None:
        old, new = dict(model.schema.terms).get(role), given and given.terms.get(role)
        if width and old and new and set(old.names) < set(new.names):
            return [new.names.index(name) for name in old.names] or None
        return range(width) if width in (0, widths[role]) else None

    needs, chain = model.emission.needs or Needs(), model.transitions
    if lags and lags < needs.lags:
        raise ValueError(f"lags is {lags}, but start has {needs.lags}, and a fit drops none")
    emission, kept = model.emission, places("regressors", needs.n_regressors)
    p, offset, lags = widths["regressors"], bool(widths["offset"]), lags or needs.lags
    if kept is not None and (p, lags, offset or needs.offset) != (
        len(kept),
        needs.lags,
        needs.offset,
    ):
        shift = mean_offset() if offset and not needs.offset else 0.0
        emission = _widened_emission(emission, kept, p, lags, offset, shift)
    if (p := widths["covariates"]) > chain.n_covariates:
        chain = _widened_chain(chain, places("covariates", chain.n_covariates), p)
    changes = {"emission": emission, "transmat": chain}
    return {
        n: new
        for n, new in changes.items()
        if new is not model.emission and new is not model.transitions
    }


def _widened_chain(chain: Transitions, places: Sequence[int] | None, p: int) -> Transitions:
    if type(chain) in (Markov, Mixture):
        return Logit.from_plain(chain.transmat, p, chain.independent)
    if not isinstance(chain, Logit) or places is None:
        return chain
    coefs = np.zeros((*chain.coefs.shape[:2], 1 + p))
    coefs[..., [0, *(1 + place for place in places)]] = chain.coefs
    return type(chain)(coefs)


def _widened_emission(
    emission: Emission, places: Sequence[int], p: int, lags: int, offset: bool, shift: float
) -> Emission:
    """Widen the regressions. If none has terms yet, make one of each family that can be one.

    An offset is for counts, if there are any. Symbols stay plain beside a family that can be one.
    """
    families = [family for _, family, _ in leaves(emission)]
    needs = emission.needs or Needs()
    plain = not (needs.n_regressors or needs.lags or needs.offset)
    names = [
        family.family if isinstance(family, Regression) else name_of(family) for family in families
    ]
    if not any(names) and not any(type(family) is Categorical for family in families):
        kinds = dict.fromkeys(type(family).__name__ for family in families)
        raise ArgumentError(
            "emission",
            f"must be one of {[*RESPONSES, 'categorical']} to have regressors, lags or an offset, "
            f"but is {' and '.join(kinds)}",
        )

    def changed(family: Emission) -> Emission:
        name = family.family if isinstance(family, Regression) else name_of(family)
        exposed = offset and (name in _COUNTS or not set(names) & set(_COUNTS))
        if isinstance(family, Regression):
            exposed = family.offset or (exposed and not needs.offset)
            kept = places if family.needs.n_regressors else ()
            new, moved = family.widened(kept, p, lags, exposed), exposed and not family.offset
        elif type(family) is Categorical and not any(names):
            return CategoricalRegression.from_plain(family, p, lags, offset)
        elif plain and name is not None and (p or lags or exposed):
            new, moved = Regression.from_plain(family, p, lags, exposed), exposed
        else:
            return family
        # A new offset is taken out of the intercepts, so that the states keep their levels.
        intercepts = np.arange(new.coefs.shape[2]) == 0
        return new.replace(coefs=new.coefs - shift * intercepts) if moved and shift else new

    return each_leaf(emission, changed)
