"""A chain in continuous time whose log rates are linear in covariates."""

from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.kernels.recursions.continuous import LARGEST_LOG
from hmmvt.parameters.coefficients import safe_share, with_slopes_at
from hmmvt.parameters.domains import NON_NEGATIVE, REAL, as_parameter, frozen
from hmmvt.parameters.parametric import Arrays, cached
from hmmvt.transitions.base import Effects
from hmmvt.transitions.continuous import ContinuousTime, checked_exact, checked_rates
from hmmvt.transitions.time_varying import NAME, LinearChain

_LEAST_SHARE = 0.01  # of a state's jumps, for the purpose of scales


class ProportionalHazards(LinearChain, ContinuousTime):
    """What a `ContinuousTime` with slopes is. The other arguments are those of its files.

    Its one parameter (K, K, 1 + p) holds the log intensities and then the slopes. Fitted together,
    they have coordinates that do not depend on the covariates' origins.
    """

    reported_matrix = "intensities_at_means"
    derived_domains = {"intensities": NON_NEGATIVE, reported_matrix: NON_NEGATIVE, "slopes": REAL}
    parameter_parts = {"intensities": (NAME, np.s_[..., 0]), "slopes": (NAME, np.s_[..., 1:])}

    def __init__(
        self,
        intensities: ArrayLike = (),
        slopes: ArrayLike | None = None,
        exact: Iterable[int] = (),
        *,
        transition_coefs: ArrayLike | None = None,
        allowed: Iterable[Sequence[int]] = (),
        centre: ArrayLike | None = None,
    ) -> None:
        if transition_coefs is None:
            rates, slopes = checked_rates(intensities), as_parameter("slopes", slopes)
            if slopes.ndim != 3 or slopes.shape[:2] != rates.shape:
                shape = f"({len(rates)}, {len(rates)}, p)"
                raise ValueError(f"slopes must have shape {shape}, but has shape {slopes.shape}")
            transition_coefs = np.dstack([np.log(np.where(rates > 0, rates, 1.0)), slopes])
            allowed = np.argwhere(rates)
        coefs = as_parameter(NAME, transition_coefs)
        if coefs.ndim != 3 or len(coefs) != coefs.shape[1] or coefs.shape[2] < 2:
            raise ValueError(f"{NAME} must have shape (K, K, 1 + p), but has shape {coefs.shape}")
        absent = np.ones(coefs.shape[:2], bool)
        for i, j in allowed:
            absent[i, j] = i == j
        self._set_coefs(np.where(absent[..., None], 0.0, coefs), centre, absent)
        self.exact = checked_exact(exact, ~absent)

    @property
    def settings(self) -> dict[str, object]:
        allowed = tuple(map(tuple, np.argwhere(~self.coefficient_domain.absent).tolist()))
        return {"allowed": allowed, "centre": tuple(self.centre.tolist()), "exact": self.exact}

    @property
    def slopes(self) -> np.ndarray:
        return self.transition_coefs[..., 1:]

    def _from_logs(self, logs: np.ndarray, limit: float) -> np.ndarray:
        return frozen(np.exp(np.clip(logs, -limit, limit)) * ~self.coefficient_domain.absent)

    @property
    def _baseline(self) -> np.ndarray:
        return self._from_logs(self.transition_coefs[..., 0], 700.0)

    @cached
    def _rates(self) -> np.ndarray:  # type: ignore[override]
        return self._from_logs(self._regression()[0][..., 0], LARGEST_LOG)

    def _regression(self) -> tuple[np.ndarray, np.ndarray]:
        domain = self.coefficient_domain
        return domain.centred(self.transition_coefs), domain.spread.centre

    def derived_quantities(self) -> dict[str, np.ndarray]:
        values = self._baseline, self._rates, self.slopes
        return dict(zip(self.derived_domains, values, strict=True))

    def replace(self, **parameters: Any) -> Self:
        given = self.arguments
        if parameters.keys() & self.parameter_parts.keys():
            given = {"intensities": self._baseline, "slopes": self.slopes, "exact": self.exact}
        copy = type(self)(**{**given, **parameters}).for_intervals(self.usual_interval)
        alike = "centre" not in parameters and copy.n_covariates == self.n_covariates
        return copy.for_terms(self.coefficient_domain.spread) if alike else copy

    def with_covariates(self, places: Sequence[int], n_covariates: int) -> ContinuousTime:
        coefs = with_slopes_at(self.transition_coefs, places, n_covariates)
        return self.replace(transition_coefs=coefs, centre=None)

    def simpler_chain(self) -> ContinuousTime:
        return ContinuousTime(self._rates, exact=self.exact).for_intervals(self.usual_interval)

    def take(self, states: np.ndarray) -> Self:
        pairs = np.ix_(states, states)
        return self.replace(
            transition_coefs=self.transition_coefs[pairs],
            allowed=np.argwhere(~self.coefficient_domain.absent[pairs]),
            exact=np.flatnonzero(self.is_exact[states]),
        )

    def statistics(self, moves: np.ndarray) -> dict[str, np.ndarray]:
        """Take `moves` that come without covariates as imagined ones, spread like the data's."""
        (K, _, T), plain = self.transition_coefs.shape, super().statistics(moves)
        return {
            "jumps": np.zeros((K, K, T)),
            "stays": np.zeros(K),
            "moves": moves,
            "expected": np.zeros((K, K, T, T)),
            "imagined": np.stack([plain["jumps"][..., 0], plain["exposure"]]),
        }

    def _imagined(self, statistics: Arrays) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give centred terms (m, T) like the data's, the imagined jumps, and those expected."""
        arms = np.sqrt(self.n_covariates) * self.coefficient_domain.spread.root
        terms = np.column_stack([np.ones(2 * len(arms)), np.vstack([arms, -arms])])
        jumps, exposure = statistics["imagined"]
        rates = self._from_logs(np.einsum("ma,ija->mij", terms, self._regression()[0]), LARGEST_LOG)
        return terms, jumps, rates * exposure / len(terms)

    def log_probability(self, statistics: Arrays) -> float:
        """Compute the log-density of imagined jumps and stays. Refuse those of data."""
        if statistics["stays"].any():
            raise ValueError(
                "no sums over the data determine the log-probability under covariates; use "
                "gradient, or a model's score"
            )
        _, jumps, expected = self._imagined(statistics)
        return float((jumps * self._regression()[0][..., 0]).sum() - expected.sum())

    def derivatives(self, statistics: Arrays) -> tuple[np.ndarray, np.ndarray]:
        """Give the slopes (K * K, T) and curvatures of each jump's Poisson regression."""
        jumps, expected = statistics["jumps"], statistics["expected"]
        if statistics["imagined"].any():
            terms, imagined, more = self._imagined(statistics)
            jumps = jumps + imagined[..., None] * terms.mean(axis=0)
            expected = expected + np.einsum("mij,ma,mb->ijab", more, terms, terms)
        T = jumps.shape[2]
        return (jumps - expected[..., 0]).reshape(-1, T), expected.reshape(-1, T, T)

    def update(self, statistics: Arrays, held: Arrays) -> dict[str, np.ndarray]:
        """Fit each rate's level exactly, and then take a Newton step that is sure to climb."""
        domain, (slopes, curvatures) = self.coefficient_domain, self.derivatives(statistics)
        expected, coefs = curvatures[:, 0, 0], self.transition_coefs.copy()
        free = ~(held[NAME][..., 0] | domain.absent).ravel() & (expected > 0)
        factors = np.where(free, np.maximum(1 + slopes[:, 0] / expected, 1e-3), 1.0)
        coefs[..., 0] += np.log(factors).reshape(domain.absent.shape)
        slopes = slopes - curvatures[:, 0] * (factors[:, None] - 1)
        step = domain.newton_step(slopes, curvatures * factors[:, None, None], held[NAME])
        return {NAME: coefs + step * safe_share(domain.spread.reach(step))[..., None]}

    def scales(self) -> dict[str, np.ndarray]:
        shares = self._rates / np.maximum(self._rates.sum(axis=1, keepdims=True), 1e-300)
        unit = np.maximum(shares, _LEAST_SHARE) ** -0.5 * ~self.coefficient_domain.absent
        return {NAME: unit[..., None] * self.coefficient_domain.errors}

    def sample_sizes(self, statistics: Arrays, n_moves: float) -> dict[str, np.ndarray | float]:
        return {NAME: statistics["jumps"][..., 0].sum(axis=1)[:, None, None]}

    def influenced_quantities(self, marks: Arrays) -> dict[str, np.ndarray]:
        free = marks[NAME] & ~self.coefficient_domain.absent[..., None]
        rates = free.any(axis=2)
        derived = zip(self.derived_domains, (free[..., 0], rates, free[..., 1:]), strict=True)
        return super().influenced_quantities({"intensities": rates}) | dict(derived)

    def boundary_quantities(self, zeros: np.ndarray) -> dict[str, np.ndarray]:
        marks = super().boundary_quantities(zeros)
        return marks | {self.reported_matrix: marks["intensities"]}

    def reported_effects(self) -> Effects:
        pairs = np.argwhere(~self.coefficient_domain.absent).tolist()
        return Effects(NAME, "hazard ratio", pairs, True)

    def _scaled(self, factors: np.ndarray) -> Self:
        coefs = self.transition_coefs.copy()
        coefs[..., 0] += np.log(factors)
        return self.with_values({NAME: frozen(coefs)})

    def __eq__(self, other: object) -> bool:
        return (
            type(other) is type(self)
            and np.array_equal(self.transition_coefs, other.transition_coefs)
            and {**self.settings, "centre": ()} == {**other.settings, "centre": ()}
        )

    def __hash__(self) -> int:
        return hash(self.transition_coefs.shape)


ContinuousTime.kind_with_slopes = ProportionalHazards
