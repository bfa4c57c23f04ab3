"""What a step of Baum-Welch costs on small data, which sets how many starts are worth trying."""

from hmmvt import emissions
from hmmvt.emissions.product import leaves

_USUAL = 110  # microseconds, which is about what diagonal Gaussians take
_OTHERS = 300, 40, 0.05
# Measured microseconds for a step: in all, for each feature, and for each value in the data.
_COSTS: dict[type, tuple[float, float, float]] = {
    emissions.Beta: (1000, 80, 0.02),
    emissions.Binomial: (130, 40, 0.02),
    emissions.Bernoulli: (130, 40, 0.02),
    emissions.Categorical: (170, 0, 0.02),
    emissions.Gaussian: (250, 30, 0.01),
    emissions.GaussianMixture: (600, 100, 0.02),
    emissions.Multinomial: (130, 10, 0.02),
    emissions.NegativeBinomial: (200, 250, 0.3),
    emissions.Poisson: (200, 20, 0.01),
    emissions.StudentT: (500, 20, 0.02),
    emissions.VonMises: (500, 80, 0.02),
    emissions.Weibull: (500, 30, 0.02),
}


def step_cost(family: emissions.Emission, n_steps: int) -> float:
    """Estimate the cost of a step on up to a few thousand `n_steps`, where the usual one is 1."""
    if isinstance(family, emissions.Product):
        return sum(step_cost(part, n_steps) for _, part, _ in leaves(family))
    if isinstance(family, emissions.ZeroInflated):
        # With several features, steps that hold some zeros go through the inner family twice.
        return (2 + (family.n_features > 1)) * step_cost(family.inner, n_steps) + family.n_features
    if isinstance(family, emissions.Gaussian) and family.covariance_type == "diag":
        return 1.0
    once, for_feature, for_value = _COSTS.get(type(family), _OTHERS)
    return (once + family.n_features * (for_feature + for_value * min(n_steps, 2000))) / _USUAL
