"""Weibull emissions."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.emissions.base import Arrays
from hmmvt.emissions.floors import relative_variance_floor
from hmmvt.emissions.independent import Independent, by_feature, each_state
from hmmvt.emissions.log_normal import logs_of
from hmmvt.emissions.support import Support
from hmmvt.kernels.densities import weibull as kernels
from hmmvt.parameters.domains import POSITIVE, PRECISION
from hmmvt.parameters.parametric import cached

_LOG_SPREAD = np.pi / np.sqrt(6)  # the standard deviation of shape * log x
_NODES = np.array(kernels.POWERS) - 1
_HERE = kernels.POWERS.index(1)
_SHARES = 0.5 ** np.arange(6)  # of Newton's step


def _growth_bound(
    powers: np.ndarray, centre: ArrayLike, variance: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """Bound log(E e**((1 + t) z) / E e**z) - t * centre from above, at each t in `steps`.

    `powers` holds those expectations at `_NODES`; `centre` and `variance` are z's moments under
    the weights e**z. The quantity is log(1 + t**2 f(t)) for an f whose logarithm is convex, and
    so lies below its chords.
    """
    ratios = np.expm1(np.minimum(np.log(powers / powers[..., [_HERE]]) - _NODES * centre, 700))
    f = np.where(_NODES == 0, variance / 2, ratios / np.where(_NODES == 0, 1, _NODES**2))
    chords = np.array([np.interp(steps, _NODES, unit) for unit in np.eye(len(_NODES))])
    logs = np.einsum("nkdt,kdn->kdt", chords, np.log(np.maximum(f, 1e-30)))
    return np.log1p(steps**2 * np.exp(logs))


class Weibull(Independent):
    """Independent Weibull variables, which exceed x with probability ``exp(-(x/spread)**shape)``.

    Parameters
    ----------
    shapes, spreads : array_like of shape (K, d)
        The spread is the usual scale parameter. Flat lists mean d = 1.
    """

    shapes: np.ndarray
    spreads: np.ndarray
    domains = {"shapes": PRECISION, "spreads": POSITIVE}
    support = Support(low=0, exclude_low=True, instead="zero-inflated-weibull")
    _iteration_costs = 4.5, 0.27, 0.18

    def __init__(self, shapes: ArrayLike, spreads: ArrayLike) -> None:
        super().__init__(shapes=shapes, spreads=spreads)

    @cached
    def filler(self) -> np.ndarray:
        return self.spreads[0]

    @cached
    def _tables(self) -> np.ndarray:
        return by_feature(self.shapes, np.log(self.spreads), np.log(self.shapes))

    def feature_log_density(self, j: int, x: np.ndarray, out: np.ndarray) -> None:
        kernels.log_density(logs_of(x), self._tables[j], out)

    def feature_statistics(self, j: int, x: np.ndarray, weights: np.ndarray) -> Arrays:
        sums = np.empty((len(weights), 4 + len(_NODES)))
        kernels.weighted_sums(logs_of(x), self._tables[j], weights, sums)
        moments = zip(("count", "total", "first", "second"), sums.T, strict=False)
        return {**dict(moments), "powers": sums[:, 4:]}

    def update(self, statistics: Arrays, held: Arrays) -> dict[str, np.ndarray]:
        """Multiply the shape by 1 + t, and fit the spread to it.

        The shape has no sufficient statistic. Of Newton's step, parts of it and a few long steps,
        the one is taken whose gain has the highest lower bound, so the likelihood never falls.
        """
        count, powers = statistics["count"][..., None], statistics["powers"]
        whole, spread_held = powers[..., [_HERE]], held["spreads"][..., None]
        mean, level = statistics["total"][..., None] / count, whole / count
        centre, square = (statistics[name][..., None] / whole for name in ("first", "second"))
        variance = np.maximum(square - centre**2, 0)
        newton = np.where(
            spread_held,
            (1 + mean - level * centre) / (1 + level * square),
            (1 + mean - centre) / (1 + variance),
        )
        steps = np.concatenate([newton * _SHARES, np.broadcast_to(_NODES, powers.shape)], axis=2)
        steps = np.where(held["shapes"][..., None], 0.0, np.clip(steps, _NODES[0], _NODES[-1]))
        growth = steps * centre + _growth_bound(powers, centre, variance, steps)
        cost = np.where(spread_held, level * np.expm1(growth), growth)
        best = (np.log1p(steps) + steps * mean - cost).argmax(axis=2)[..., None]
        shapes = self.shapes * (1 + np.take_along_axis(steps, best, 2)[..., 0])
        shift = (np.log(level) + np.take_along_axis(growth, best, 2))[..., 0]
        return {"shapes": shapes, "spreads": self.spreads * np.exp(shift / shapes)}

    def gradient(self, statistics: Arrays) -> dict[str, np.ndarray]:
        count = statistics["count"]
        return {
            "shapes": (count + statistics["total"] - statistics["first"]) / self.shapes,
            "spreads": (statistics["powers"][..., _HERE] - count) * self.shapes / self.spreads,
        }

    def sample(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        shapes = self.shapes.take(states, axis=0)
        draws = (-np.log1p(-rng.random(shapes.shape))) ** (1 / shapes)
        return np.maximum(draws * self.spreads.take(states, axis=0), 1e-300)

    @classmethod
    def guess(cls, X: np.ndarray, n_states: int) -> Self:
        X = cls.support.checked(X)
        logs = np.log(X, dtype=np.float64)
        shapes = _LOG_SPREAD / np.sqrt(np.fmax(np.nanvar(logs, axis=0), relative_variance_floor(X)))
        spreads = np.exp(np.nanmean(logs, axis=0) + np.euler_gamma / shapes)
        return cls(each_state(shapes, n_states), each_state(spreads, n_states))

    def floors(self, X: np.ndarray) -> dict[str, np.ndarray]:
        return {"shapes": np.sqrt(relative_variance_floor(X)) / _LOG_SPREAD}

    def scales(self) -> dict[str, np.ndarray]:
        return {"shapes": self.shapes / _LOG_SPREAD, "spreads": self.spreads / self.shapes}

    def expectations(self) -> np.ndarray:
        from scipy.special import gamma

        return self.spreads * gamma(1 + 1 / self.shapes)

    def cdf(self, X: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return -np.expm1(-((np.maximum(X[:, None, :], 0) / self.spreads) ** self.shapes))
