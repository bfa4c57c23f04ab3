"""The laws that a regression can have: for each, all that is not the linear predictor."""

from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from hmmvt.emissions.base import Arrays, Emission, Family
from hmmvt.emissions.bernoulli import Bernoulli
from hmmvt.emissions.binomial import Binomial
from hmmvt.emissions.gamma import Gamma
from hmmvt.emissions.gaussian import Gaussian
from hmmvt.emissions.log_normal import LogNormal
from hmmvt.emissions.negative_binomial import NegativeBinomial
from hmmvt.emissions.poisson import Poisson
from hmmvt.emissions.special import digamma_gap, inverse, stirling_remainder
from hmmvt.emissions.student_t import StudentT
from hmmvt.kernels.densities import autoregression
from hmmvt.kernels.densities import regression as kernels

Row = np.ndarray | float
Normal = TypeVar("Normal", Gaussian, LogNormal)
_RESOLUTION = 1e-14  # of a sum of squares; less than this after a step is rounding
_DISPERSIONS = 1e-8, 1e8
_LEAST_INFORMATION = 1e-3  # in one observation, for the purpose of scales


class Response(Generic[Family]):
    """A law whose parameter `location` follows a linear predictor; by default, through a log link.

    `base` is always the `plain` family with every predictor at 0. The `sums` are the kernel's:
    "count"; "dispersion", from which the law's spread is fitted; and an "auxiliary" sum that some
    laws need beside it. Each is (K, d).
    """

    plain: type[Family]
    location: ClassVar[str]
    kind: ClassVar[int]
    neutral: ClassVar[float] = 1.0
    feedback: ClassVar[int] = autoregression.COUNTED
    quadratic: ClassVar[bool] = False  # whether a whole Newton step always climbs

    def link(self, location: np.ndarray) -> np.ndarray:
        """Turn the plain family's `location` into a predictor."""
        return np.log(np.maximum(location, 1e-8))

    def inverse_link(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta)

    def at(self, base: Family, eta: np.ndarray) -> Family:
        """Give the law at the predictors (..., K, d). Its `expectations` and `cdf` broadcast."""
        return base.with_values({**base.parameters, self.location: self.inverse_link(eta)})

    def shapes(self, base: Family) -> tuple[Row, Row, Row]:
        """Give the rows of the kernels' `shapes`, each (K, d) or a number."""
        return 1.0, 1.0, 0.0

    def precision(self, base: Family) -> np.ndarray | None:
        """Give the factor (K, d) that the kernel leaves out of the slopes and curvatures."""
        return None

    def information(self, base: Family, eta: np.ndarray) -> np.ndarray:
        """Give what one observation tells about its predictor, (K, d)."""
        return np.maximum(np.exp(eta), _LEAST_INFORMATION)

    def update(self, base: Family, sums: Arrays, gain: np.ndarray, held: Arrays) -> Arrays:
        """Improve the other parameters. The coefficients' step had twice the `gain` (K, d)."""
        return {}

    def gradient(self, base: Family, sums: Arrays) -> Arrays:
        """Differentiate by the other parameters."""
        return {}

    def scales(self, base: Family, eta: np.ndarray) -> Arrays:
        """Give the scales of the other parameters."""
        return base.scales()

    def noise(self, base: Family, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw what is random (n, d) apart from the predictors, as `feed_back` takes it."""
        return base.sample(states, rng)


class _Additive(Response[Family]):
    neutral, feedback, quadratic = 0.0, autoregression.ADDED, True

    def link(self, location: np.ndarray) -> np.ndarray:
        return location

    def inverse_link(self, eta: np.ndarray) -> np.ndarray:
        return eta


class _Normal(_Additive[Normal]):
    """The identity link. "dispersion" sums the squared residuals."""

    kind = kernels.NORMAL

    def shapes(self, base: Normal) -> tuple[Row, Row, Row]:
        return 1 / base.variances, 1.0, -0.5 * np.log(2 * np.pi * base.variances)

    def precision(self, base: Normal) -> np.ndarray:
        return 1 / base.variances

    def information(self, base: Normal, eta: np.ndarray) -> np.ndarray:
        return self.precision(base)

    def gradient(self, base: Normal, sums: Arrays) -> Arrays:
        second = sums["dispersion"]
        second = second[..., None] if getattr(base, "correlated", False) else second
        return base.gradient({"count": sums["count"], "first": sums["auxiliary"], "second": second})


def _scatter(sums: Arrays, gain: np.ndarray) -> np.ndarray:
    return np.maximum(sums["dispersion"] - gain, _RESOLUTION * sums["dispersion"])


class _GaussianResponse(_Normal[Gaussian]):
    plain, location = Gaussian, "means"

    def update(self, base: Gaussian, sums: Arrays, gain: np.ndarray, held: Arrays) -> Arrays:
        scatter, count = _scatter(sums, gain), sums["count"]
        if base.covariance_type in ("tied", "spherical"):
            axis = int(base.covariance_type == "spherical")
            scatter, count = scatter.sum(axis=axis), count.sum(axis=axis)
        return {"covars": (scatter / count).reshape(base.covars.shape)}


class _LogNormalResponse(_Normal[LogNormal]):
    """The predictor is the mean of the logarithm, which is what the kernels are given."""

    plain, location, feedback = LogNormal, "mus", autoregression.MULTIPLIED

    def update(self, base: LogNormal, sums: Arrays, gain: np.ndarray, held: Arrays) -> Arrays:
        return {"sigmas": np.sqrt(_scatter(sums, gain) / sums["count"])}


class _StudentResponse(_Additive[StudentT]):
    plain, location, kind = StudentT, "locations", kernels.STUDENT

    def shapes(self, base: StudentT) -> tuple[Row, Row, Row]:
        return base.spreads**-2, base.dfs, base.log_peaks

    def information(self, base: StudentT, eta: np.ndarray) -> np.ndarray:
        return base.spreads**-2

    def _sums(self, base: StudentT, sums: Arrays, gain: Row) -> dict[str, np.ndarray]:
        """Give the plain family's sums, for a move of the location that gains as much."""
        trust = sums["curvatures"][..., 0, 0] * base.spreads**2
        first, second = np.sqrt(np.abs(gain) * trust), sums["dispersion"] - gain + np.abs(gain)
        moments = {"trust": trust, "first": first, "second": second}
        return {"count": sums["count"], "deviance": sums["auxiliary"], **moments}

    def update(self, base: StudentT, sums: Arrays, gain: np.ndarray, held: Arrays) -> Arrays:
        free = np.zeros(gain.shape, bool)
        return base.update(self._sums(base, sums, gain), {**held, "locations": free})

    def gradient(self, base: StudentT, sums: Arrays) -> Arrays:
        return base.gradient(self._sums(base, sums, 0.0))


class _GammaResponse(Response[Gamma]):
    plain, location, kind, feedback = Gamma, "means", kernels.GAMMA, autoregression.MULTIPLIED

    def link(self, location: np.ndarray) -> np.ndarray:
        return np.log(location)

    def shapes(self, base: Gamma) -> tuple[Row, Row, Row]:
        shapes = base.shapes
        return shapes, 1.0, 0.5 * np.log(shapes / (2 * np.pi)) - stirling_remainder(shapes)

    def information(self, base: Gamma, eta: np.ndarray) -> np.ndarray:
        return base.shapes

    def update(self, base: Gamma, sums: Arrays, gain: np.ndarray, held: Arrays) -> Arrays:
        deviance = np.maximum(sums["dispersion"] / sums["count"], 1e-30)
        return {"shapes": inverse(digamma_gap, deviance, 0.5 / deviance, -1.0)}

    def gradient(self, base: Gamma, sums: Arrays) -> Arrays:
        return {"shapes": sums["count"] * digamma_gap(base.shapes) - sums["dispersion"]}


class _PoissonResponse(Response[Poisson]):
    plain, location, kind = Poisson, "rates", kernels.POISSON

    def noise(self, base: Poisson, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.ones((len(states), base.n_features))


class _NegativeBinomialResponse(Response[NegativeBinomial]):
    """The extras are the scores of the log size, at the size and a little above it."""

    plain, location, kind = NegativeBinomial, "means", kernels.NEGATIVE_BINOMIAL

    def shapes(self, base: NegativeBinomial) -> tuple[Row, Row, Row]:
        return 1 / base.dispersions, 1.0, 0.0

    def information(self, base: NegativeBinomial, eta: np.ndarray) -> np.ndarray:
        return 1 / (1 / super().information(base, eta) + base.dispersions)

    def update(
        self, base: NegativeBinomial, sums: Arrays, gain: np.ndarray, held: Arrays
    ) -> Arrays:
        score = sums["dispersion"]
        curvature = (sums["dispersion"] - sums["auxiliary"]) / kernels.SIZE_CHANGE
        # The score judges the old means, so it counts for less while they move far.
        step = score / np.maximum(curvature, np.abs(score)) / (1 + np.abs(gain) / sums["count"])
        low, high = np.minimum(_DISPERSIONS[0], base.dispersions), _DISPERSIONS[1]
        return {"dispersions": np.clip(base.dispersions * np.exp(-step), low, high)}

    def gradient(self, base: NegativeBinomial, sums: Arrays) -> Arrays:
        return {"dispersions": -sums["dispersion"] / base.dispersions}

    def scales(self, base: NegativeBinomial, eta: np.ndarray) -> Arrays:
        return {"dispersions": np.sqrt(2) / self.information(base, eta)}

    def noise(
        self, base: NegativeBinomial, states: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        dispersions = base.dispersions.take(states, axis=0)
        return rng.gamma(1 / dispersions, dispersions)


class _BinomialResponse(Response[Binomial]):
    plain, location, kind = Binomial, "probs", kernels.BINOMIAL
    neutral, feedback = 0.5, autoregression.TRIED

    def link(self, location: np.ndarray) -> np.ndarray:
        return super().link(location) - super().link(1 - location)

    def inverse_link(self, eta: np.ndarray) -> np.ndarray:
        from scipy.special import expit

        return expit(eta)

    def shapes(self, base: Binomial) -> tuple[Row, Row, Row]:
        from scipy.special import gammaln

        return base.trials, 1.0, gammaln(base.trials + 1)

    def information(self, base: Binomial, eta: np.ndarray) -> np.ndarray:
        return base.trials * np.maximum(np.exp(-np.abs(eta)) / 4, _LEAST_INFORMATION)

    def noise(self, base: Binomial, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.tile(1.0 * base.trials, (len(states), 1))


class _BernoulliResponse(_BinomialResponse):
    plain: type[Binomial] = Bernoulli


RESPONSES: dict[str, Response[Any]] = {
    "gaussian": _GaussianResponse(),
    "student-t": _StudentResponse(),
    "log-normal": _LogNormalResponse(),
    "gamma": _GammaResponse(),
    "poisson": _PoissonResponse(),
    "negative-binomial": _NegativeBinomialResponse(),
    "bernoulli": _BernoulliResponse(),
    "binomial": _BinomialResponse(),
}


def name_of(family: Emission) -> str | None:
    """Give the name of a plain family, if a regression can have its law."""
    return next((name for name, law in RESPONSES.items() if type(family) is law.plain), None)
