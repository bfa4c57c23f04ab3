"""The commonest step, Baum-Welch for diagonal Gaussians on one tile, as kernels bound to buffers.

On a few hundred points the objects that a step passes around cost four times its arithmetic.
"""

from functools import partial

import numpy as np

from hmmvt.emissions.gaussian import Gaussian
from hmmvt.estimation.constraints import Constraints, Step
from hmmvt.estimation.parameters import Parameters
from hmmvt.kernels.densities import gaussian
from hmmvt.kernels.recursions.whole import kernel_for
from hmmvt.kernels.recursions.workspace import Workspace
from hmmvt.kernels.simd.vector import LANES
from hmmvt.parameters.domains import frozen
from hmmvt.parameters.parametric import Arrays
from hmmvt.passes.job import Statistics
from hmmvt.passes.plan import Plan
from hmmvt.transitions.markov import Markov


class CompiledStep:
    """Gives what a pass and `m_step` give. Its `statistics` are overwritten by the next step."""

    def __init__(
        self, model: Parameters, constraints: Constraints, space: Workspace, prior: Arrays
    ) -> None:
        layout, K, d = model.layout, model.n_states, len(space.columns)
        self.constraints = constraints
        self._vector, self._proposed = np.empty((2, layout.size))
        values, proposed = layout.named(frozen(self._vector[:])), layout.named(self._proposed)
        moments, counts = np.empty((3, K, d)), np.empty((K + 2, LANES))
        self.statistics = Statistics(
            {}, {"moves": counts[:K, :K]}, counts[K, :K], counts[K + 1, :K], counts[K + 1, :K]
        )
        # The matrix and the initial law end the vector, as their counts follow each other.
        chain = self._proposed[-K * (K + 1) :].reshape(K + 1, K)
        self._copy_counts = partial(np.copyto, chain, counts[: K + 1, :K])

        groups = gaussian.groups_for(d)
        means = values["means"]
        form = (np.empty((K, d)), np.empty(K))
        self._form = partial(gaussian.diagonal_form, values["covars"], *form)
        self._fill = partial(
            gaussian.diagonal_log_density, *groups, space.columns, means, *form, space.log_density
        )
        chosen = kernel_for(space, False)
        assert chosen is not None
        kernel, arrays = chosen
        self._count = partial(kernel, values["transmat"], values["startprob"], *arrays, counts)
        self._clear = partial(moments.fill, 0.0)
        self._sum = partial(
            gaussian.diagonal_moments, groups[1], space.columns, means, space.posterior, moments
        )
        scatter = np.array(prior["second"]) if prior else np.zeros((K, d))
        fitted = constraints.held["means"], proposed["means"], proposed["covars"]
        self._update = partial(gaussian.diagonal_update, moments, scatter, means, *fitted)

    def __call__(self, model: Parameters) -> tuple[Step, float, Statistics] | None:
        """Step from `model`, or give None where the pass needs log space."""
        self._vector[:] = model.vector
        self._form()
        self._fill()
        total, statistics = self._count(), self.statistics
        if total != total:
            return None
        self._clear()
        self._sum()
        self._update()
        self._copy_counts()
        step = self.constraints.admit(model, self._proposed.copy(), statistics.observed)
        return step, total, statistics


def compiled_step_for(
    model: Parameters, constraints: Constraints, plan: Plan
) -> CompiledStep | None:
    """Bind the step for models like `model` to the plan's tile, if both allow it."""
    emission, data = model.emission, plan.source.data
    diagonal = type(emission) is Gaussian and emission.covariance_type == "diag"
    markov = type(model.transitions) is Markov and "startprob" in model.layout.places
    markov = markov and model.n_states <= LANES
    plain = data.gaps is False and data.labels is None and data.weights is None
    if not (diagonal and markov and plain) or plan.log_space:
        return None
    prior = {} if constraints.prior is None else constraints.prior.constant_sums()
    if prior is None or (tile := plan.reserve(emission, model.operator)) is None:
        return None
    return CompiledStep(model, constraints, tile.space, prior)
