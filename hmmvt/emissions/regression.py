"""Emissions whose location is linear in regressors and in earlier observations."""

import inspect
import re
from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.emissions.base import Arrays, Emission, Needs
from hmmvt.emissions.correlated_errors import CorrelatedErrors
from hmmvt.emissions.feedback import simulated
from hmmvt.emissions.gaussian import Gaussian
from hmmvt.emissions.log_normal import logs_of
from hmmvt.emissions.nested import seen_floors
from hmmvt.emissions.responses import RESPONSES, Response, name_of
from hmmvt.kernels.densities import regression as kernels
from hmmvt.kernels.recursions.workspace import aligned
from hmmvt.kernels.simd.lanes import as_block
from hmmvt.kernels.simd.products import STRIP, n_pairs, pair_index
from hmmvt.kernels.simd.vector import LANES
from hmmvt.parameters.coefficients import Coefficients, Spread, safe_share, with_slopes_at
from hmmvt.parameters.domains import as_parameter, frozen
from hmmvt.parameters.parametric import cached


class Regression(Emission):
    """A regression in each state: a generalised linear model, or an autoregression.

    Parameters
    ----------
    family : str
        "gaussian" or "student-t", with the identity link; "log-normal", "gamma", "poisson" or
        "negative-binomial", with the log link; "bernoulli" or "binomial", with the logit link.
    coefs : array_like of shape (K, d, 1 + p + lags * d)
        On the link's scale: the intercept, p regressors, lag 1 of each feature, lag 2, and so on.
        The shape (K, terms) means d = 1.
    lags : int
        The first `lags` steps of a sequence emit nothing, and nor does a step whose lag is a gap.
    offset : bool
        Whether the data come with an offset, such as a log exposure, that adds to each predictor.
    **others
        The plain family's remaining arguments, such as `covars` and `covariance_type`, `spreads`
        and `dfs`, `sigmas`, `shapes`, `dispersions` or `trials`. They become attributes.

    Examples
    --------
    >>> Regression("gaussian", [[0, 1, 0.5], [2, -1, 0.1]], lags=1, covars=[1, 2]).coefs.shape
    (2, 1, 3)
    """

    coefs: np.ndarray
    needs: Needs
    marginalises = True

    def __init__(
        self,
        family: str,
        coefs: ArrayLike,
        lags: int = 0,
        *,
        offset: bool = False,
        **others: object,
    ) -> None:
        self.family, others = _plain_name(family, others)
        if isinstance(lags, bool) or not isinstance(lags, int | np.integer) or lags < 0:
            raise ValueError(f"lags must be a whole number of at least 0, not {lags!r}")
        array = as_parameter("coefs", coefs)
        array = array[:, None] if array.ndim == 2 else array
        if array.ndim != 3 or array.shape[2] < 1 + lags * array.shape[1]:
            raise ValueError(
                f"coefs must have shape (K, d, 1 + p + lags * d), with the intercept first and "
                f"lags={lags}, but has shape {np.shape(coefs)}"
            )
        K, d, size = array.shape
        self.lags, self.offset, response = int(lags), bool(offset), self.response
        self._neutral = {response.location: frozen(np.full((K, d), response.neutral))}
        try:
            inspect.signature(response.plain).bind(**self._neutral, **others)
        except TypeError:
            names = [
                n for n in inspect.signature(response.plain).parameters if n not in self._neutral
            ]
            raise TypeError(
                f"a {self.family!r} regression takes {names or 'nothing'} besides coefs, but was "
                f"given {list(others)}"
            ) from None
        self._template = base = response.plain(**self._neutral, **others)
        domains = {n: domain for n, domain in base.domains.items() if n not in self._neutral}
        self.domains = {"coefs": Coefficients(Spread.standard(np.zeros(size - 1))), **domains}
        self.shared, self.support = base.shared, base.support
        self.needs = Needs(size - 1 - self.lags * d, self.offset, ((tuple(range(d)), self.lags),))
        self._correlated = d > 1 and getattr(base, "covariance_type", "") in ("full", "tied")
        vars(self).update({name: getattr(base, name) for name in (*domains, *base.settings)})
        vars(self)["coefs"] = frozen(array)

    @classmethod
    def from_plain(cls, family: Emission, n_regressors: int, lags: int, offset: bool) -> Self:
        """Make the regression with zero slopes that equals a plain `family`."""
        name = name_of(family)
        assert name is not None
        others, response = dict(family.arguments), RESPONSES[name]
        intercepts = response.link(others.pop(response.location))
        coefs = np.zeros((*intercepts.shape, 1 + n_regressors + lags * family.n_features))
        coefs[..., 0] = intercepts
        return cls(name, coefs, lags, offset=offset, **others)

    def widened(self, places: Sequence[int], n_regressors: int, lags: int, offset: bool) -> Self:
        """Make a copy with zero slopes for more terms. Its regressors move to these `places`."""
        return self.replace(
            coefs=self._widened_coefs(places, n_regressors, lags), lags=lags, offset=offset
        )

    def _widened_coefs(self, places: Sequence[int], n_regressors: int, lags: int) -> np.ndarray:
        d = self.n_features
        lagged = range(n_regressors, n_regressors + self.lags * d)
        return with_slopes_at(self.coefs, [*places, *lagged], n_regressors + lags * d)

    @property
    def response(self) -> Response[Emission]:
        return RESPONSES[self.family]

    @property
    def coefficient_domain(self) -> Coefficients:
        return self.domains["coefs"]  # type: ignore[return-value]

    @cached
    def _base(self) -> Emission:
        return self._template.with_values({**self.parameters, **self._neutral})

    @property
    def settings(self) -> dict[str, object]:
        offset = {"offset": True} if self.offset else {}
        return {"family": self.family, "lags": self.lags, **self._template.settings, **offset}

    @property
    def n_features(self) -> int:
        return self.coefs.shape[1]

    @cached
    def filler(self) -> np.ndarray:
        return self._template.filler

    def replace(self, **parameters: object) -> Self:
        copy = super().replace(**parameters)
        if (
            copy.needs == self.needs
            and copy.coefs.shape[1:] == self.coefs.shape[1:]
            and self.coefficient_domain.admits(copy.coefs)
        ):
            copy.domains = {**copy.domains, "coefs": self.coefficient_domain}
        return copy

    def for_terms(self, spread: Spread, common: np.ndarray) -> Self:
        """Make a copy for a fit to terms with this `spread`, which shares the `common` ones."""
        copy, coefs = self.with_values(self.parameters), self.coefs
        copy.domains = {**self.domains, "coefs": (domain := Coefficients(spread, common))}
        if not domain.admits(coefs):
            pooled = np.where(common, coefs.mean(axis=0), coefs)
            if not common[0]:  # each state keeps its level among the data
                pooled[..., 0] += domain.centred(coefs - pooled)[..., 0]
            vars(copy)["coefs"] = frozen(pooled)
        return copy

    def row_names(self, features: Sequence[object]) -> Sequence[object]:
        """Name the middle axis of `coefs`, from the names of the `features`."""
        return features if len(features) > 1 else [None]

    def term_names(
        self, regressors: Sequence[object] | None = None, features: Sequence[object] | None = None
    ) -> list[str]:
        """Name the last axis of `coefs`, from the names of the `regressors` and the `features`."""
        d, given = self.n_features, regressors or range(self.needs.n_regressors)
        names = [f"x{name}" if regressors is None else str(name) for name in given]
        lagged = [""] if d == 1 else [f".{name}" for name in features or range(d)]
        lags = [f"lag{lag + 1}{name}" for lag in range(self.lags) for name in lagged]
        return ["intercept", *names[: self.needs.n_regressors], *lags]

    @cached
    def _tables(self) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients (d, K, terms) and the shapes (d, 3, K), as the kernels take them."""
        shapes = np.empty((self.coefs.shape[1], 3, len(self.coefs)))
        rows = shapes.transpose(1, 2, 0)
        rows[0], rows[1], rows[2] = self.response.shapes(self._base)
        return self.coefs.swapaxes(0, 1).copy(), shapes

    @cached
    def _errors(self) -> CorrelatedErrors:
        assert isinstance(self._base, Gaussian)
        return CorrelatedErrors(self.coefs, self.coefficient_domain, self._base.covariances)

    def _split(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Take a block apart: the features, on the kernels' scale; the terms; and the offset."""
        d = self.coefs.shape[1]
        y, offset, terms = columns[:d], columns[d : d + self.offset], columns[d + self.offset :]
        if self.family == "log-normal":
            y = np.where(y == y, logs_of(y.reshape(1, -1)).reshape(y.shape), np.nan)
        return y - offset if self._correlated and self.offset else y, terms, offset

    def block_log_density(self, columns: np.ndarray, out: np.ndarray, gaps: bool = False) -> None:
        y, terms, offset = self._split(columns)
        if self._correlated:
            return self._errors.log_density(y, terms, gaps, out)
        (coefs, shapes), kind, strips = self._tables, self.response.kind, aligned(2, STRIP)
        for j in range(len(y)):
            arrays = y[j : j + 1], terms, offset, coefs[j], shapes[j]
            kernels.log_density(kind, *arrays, j > 0, strips, out)
        if self.family == "log-normal":
            out -= np.nansum(y, axis=0) if gaps else y.sum(axis=0)

    def block_statistics(
        self, columns: np.ndarray, weights: np.ndarray, gaps: bool = False
    ) -> dict[str, np.ndarray]:
        y, terms, offset = self._split(columns)
        if self._correlated:
            return self._errors.statistics(y, terms, gaps, weights)
        (coefs, shapes), kind, (K, d, size) = self._tables, self.response.kind, self.coefs.shape
        first, centre = kernels.N_EXTRAS + size, self.coefficient_domain.spread.centre
        strips = aligned(2 + n_pairs(size), STRIP)
        lanes = np.zeros((d, K * (first + n_pairs(size)), LANES))
        for j in range(d):
            arrays = y[j : j + 1], terms, offset, coefs[j], shapes[j]
            kernels.weighted_sums(kind, *arrays, centre, weights, strips, lanes[j])
        sums = lanes.sum(axis=2).reshape(d, K, -1).swapaxes(0, 1)
        return {
            "count": sums[..., 0],
            "dispersion": sums[..., 1],
            "auxiliary": sums[..., 2],
            "slopes": sums[..., kernels.N_EXTRAS : first],
            "curvatures": sums[..., first:].take(pair_index(size), axis=2),
        }

    def _as_block(self, X: np.ndarray) -> np.ndarray:
        """Pad the features with gaps, and the terms with zeros."""
        return as_block(X, np.where(np.arange(X.shape[1]) < self.n_features, np.nan, 0.0)[:, None])

    def log_density(self, X: np.ndarray) -> np.ndarray:
        columns = self._as_block(X)
        out = np.empty((self.n_states, columns.shape[1]))
        self.block_log_density(columns, out, True)
        return out[:, : len(X)].T

    def statistics(self, X: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        return self.block_statistics(self._as_block(X), as_block(weights), True)

    def update(self, statistics: Arrays, held: Arrays) -> dict[str, np.ndarray]:
        """Take a Newton step, shortened so that it climbs. For a Gaussian it is the maximum."""
        if self._correlated:
            return self._errors.update(statistics, held["coefs"], bool(self.shared))
        response, base, domain = self.response, self._base, self.coefficient_domain
        size = self.coefs.shape[2]
        slopes, curvatures = statistics["slopes"], statistics["curvatures"]
        gradient, blocks = slopes, curvatures
        if domain.has_common and (precision := response.precision(base)) is not None:
            gradient, blocks = slopes * precision[..., None], blocks * precision[..., None, None]
        flat = gradient.reshape(-1, size), blocks.reshape(-1, size, size)
        step = domain.newton_step(*flat, held["coefs"])
        if not response.quadratic:
            change = domain.spread.reach(step)
            step *= safe_share(change.max(axis=0) if domain.has_common else change)[..., None]
        centred = domain.centred(step)
        gain = ((2 * slopes - (curvatures @ centred[..., None])[..., 0]) * centred).sum(axis=2)
        return {**response.update(base, statistics, gain, held), "coefs": self.coefs + step}

    def gradient(self, statistics: Arrays) -> dict[str, np.ndarray]:
        if self._correlated:
            second, cross, gram, precision = self._errors.parts(statistics)
            sums = {"count": gram[:, 0, :1], "first": cross[..., 0], "second": second}
            others: Arrays = self._base.gradient(sums)
            slopes = precision @ cross
        else:
            others, slopes = self.response.gradient(self._base, statistics), statistics["slopes"]
            if (factor := self.response.precision(self._base)) is not None:
                slopes = slopes * factor[..., None]
        others = {name: value for name, value in others.items() if name in self.domains}
        return {"coefs": self.coefficient_domain.uncentred_gradient(slopes), **others}

    def floors(self, X: np.ndarray) -> dict[str, np.ndarray]:
        floors = seen_floors(self._base, X[:, : self.n_features])
        return {name: floor for name, floor in floors.items() if name in self.domains}

    def parameter_ceilings(self) -> dict[str, float]:
        return self._base.parameter_ceilings() if len(self.domains) > 1 else {}

    def simulation_cost(self) -> int:
        return self._template.simulation_cost() + self.coefs[0].size

    def scales(self) -> dict[str, np.ndarray]:
        response, base = self.response, self._base
        eta = self.coefficient_domain.centred(self.coefs)[..., 0]
        others = {n: scale for n, scale in response.scales(base, eta).items() if n in self.domains}
        unit = response.information(base, eta) ** -0.5
        return {"coefs": unit[..., None] * self.coefficient_domain.errors, **others}

    def encode(self, X: np.ndarray) -> np.ndarray:
        return self._template.encode(X)

    def takes_as_is(self, X: np.ndarray) -> bool:
        return self._template.takes_as_is(X)

    def encodes_like(self, other: Emission) -> bool:
        return self._template.encodes_like(getattr(other, "_template", other))

    def predictors(self, X: np.ndarray) -> np.ndarray:
        """Give the linear predictors (n, K, d) of steps `X`, which have all that it `needs`."""
        first = self.n_features + self.offset
        eta = np.einsum("na,kda->nkd", X[:, first:], self.coefs[..., 1:]) + self.coefs[..., 0]
        return eta + X[:, first - 1, None, None] if self.offset else eta

    def law_at(self, eta: np.ndarray) -> Emission:
        """Give the plain family at the `predictors` (..., K, d), for its expectations and cdf."""
        return self.response.at(self._base, eta)

    def expectations_at(self, X: np.ndarray) -> np.ndarray:
        """Give each feature's mean in each state, (n, K, d), at the terms of steps `X`."""
        return self.law_at(self.predictors(X)).expectations()

    def cdf(self, X: np.ndarray) -> np.ndarray:
        return self.law_at(self.predictors(X)).cdf(X[:, : self.n_features])

    def sample(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw each step by itself, with the terms at the centre of the fitted data, or at 0."""
        level = self.coefficient_domain.centred(self.coefs)[..., :1]
        return simulated(self.response, self._base, level, 0, states, rng)

    def sample_given(
        self,
        states: np.ndarray,
        rng: np.random.Generator,
        given: Arrays,
        offsets: np.ndarray,
        before: np.ndarray | None = None,
    ) -> np.ndarray:
        arguments = self.response, self._base, self.coefs, self.lags, states, rng
        offset = given["offset"] if self.offset else None
        return simulated(*arguments, given.get("regressors"), offset, offsets, before)


def _plain_name(family: object, others: dict[str, object]) -> tuple[str, dict[str, object]]:
    """Move the variant in a name such as "gaussian-full" or "binomial-10" to the arguments."""
    if isinstance(family, str):
        if match := re.fullmatch("gaussian-(diag|spherical|full|tied)", family):
            return "gaussian", {"covariance_type": match[1], **others}
        if match := re.fullmatch(r"binomial-(\d+)", family):
            return "binomial", {"trials": int(match[1]), **others}
        if family in RESPONSES:
            return family, others
    raise ValueError(
        f"the family of a regression must be one of {list(RESPONSES)}, not {family!r}; for symbols "
        "there is CategoricalRegression"
    )
