"""What a trainer works on: the data, the constraints, and the means to correct a step."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from hmmvt.corrections.base import Correction, Limit, Setting
from hmmvt.corrections.default import default_correction
from hmmvt.data.sequences import Sequences
from hmmvt.emissions.student_t import dfs_ceilings
from hmmvt.estimation.constraints import Constraints, Step
from hmmvt.estimation.held import Fixed, as_fixed
from hmmvt.estimation.priors import BoundPrior, Prior
from hmmvt.estimation.step import m_step
from hmmvt.model import HMM
from hmmvt.parameters.parametric import cached
from hmmvt.passes.job import Statistics, Want
from hmmvt.passes.plan import Plan
from hmmvt.passes.simulating import Surroundings
from hmmvt.passes.source import Source
from hmmvt.runtime.arguments import RandomState, generator_for
from hmmvt.training.compiled_step import CompiledStep, compiled_step_for
from hmmvt.training.ordered import Ordered, ordered_if_useful
from hmmvt.training.starts.sample import Sample

_SAMPLED_SHARE, _SAMPLED_WINDOWS = 16, 128
_KEPT = 256, 4096  # windows, and steps in each
_FEWEST_SAMPLED, _MOST_SAMPLED, _MOST_VALUES = 1 << 15, 1 << 19, 1 << 22


@dataclass
class Problem:
    """One data set and everything that stays the same while a model is fitted to it.

    `find_gaps` gives the mask (m, d) of the missing values, or None; it may cost a pass.
    """

    plan: Plan
    constraints: Constraints
    find_gaps: Callable[[], np.ndarray | None]
    correction: Correction | None = None
    seed: int = 0
    seeded: bool = True
    max_iter: int = 1
    n_passes: int = 0
    stop: Callable[[HMM, HMM], object] | None = None  # the caller's rule, kept for refits
    starts: list[float] = field(default_factory=list)  # as in `FitResult`

    @property
    def source(self) -> Source:
        return self.plan.source

    @cached
    def n_steps(self) -> int:
        return self.source.data.n_steps

    def statistics(self, model: HMM, viterbi: bool) -> tuple[Statistics, float]:
        """Pass over the data; give the statistics, and the objective with any log prior in it."""
        self.n_passes += 1
        if not (viterbi and (found := self._ordered_pass(model))):
            outcome = self.plan.run(model.emission, model.operator, Want.STATISTICS, viterbi)
            if outcome.impossible is not None:
                self.source.possible(outcome)
            assert outcome.statistics is not None
            found = outcome.statistics, outcome.log_probability
        prior = self.constraints.prior
        return found if prior is None else (found[0], found[1] + prior.log_density(model))

    def em_step(self, model: HMM) -> tuple[Step, float, Statistics]:
        """Take a Baum-Welch step; also give the objective at `model`, and the weights it gave."""
        if "_compiled" not in self.__dict__:
            self._compiled: CompiledStep | None = compiled_step_for(
                model, self.constraints, self.plan
            )
        if self._compiled is not None and (found := self._compiled(model)):
            self.n_passes += 1
            prior = self.constraints.prior
            return (
                found
                if prior is None
                else (found[0], found[1] + prior.log_density(model), found[2])
            )
        statistics, objective = self.statistics(model, False)
        return m_step(model, statistics, self.constraints), objective, statistics

    def _ordered_pass(self, model: HMM) -> tuple[Statistics, float] | None:
        if "_ordered" not in vars(self):
            self._ordered: Ordered | None = ordered_if_useful(self.source, model, self.max_iter)
        return None if self._ordered is None else self._ordered.statistics(model)

    def on(self, data: Sequences) -> "Problem":
        """Pose the same problem on other data, which are checked and in memory."""
        plan = Plan(Source(data), self.plan.log_space, self.plan.n_jobs)
        return replace(self, plan=plan, n_passes=0)

    def sampled(self, model: HMM) -> "Problem":
        """Give the same problem on a sample of long data, whose sequences begin as theirs do."""
        if "_sampled" not in vars(self):
            size = min(
                self.n_steps // _SAMPLED_SHARE,
                _MOST_SAMPLED,
                _MOST_VALUES // self.source.n_features,
            )
            windows = Sample(
                self.source, _SAMPLED_WINDOWS, max(size, _FEWEST_SAMPLED) // _SAMPLED_WINDOWS
            )
            # Without a few unseen steps between two windows, the chain would have to leap.
            gap = 0 if model.transitions.independent else 2 * model.n_states
            self._sampled = self.on(windows.joined(model.emission, gap))
        return self._sampled

    def release(self) -> None:
        """Free what was kept to speed up later steps."""
        vars(self).pop("_ordered", None)
        vars(self).pop("_compiled", None)
        if "_sampled" in vars(self):
            vars(self).pop("_sampled").release()
        self.plan.release()

    def score(self, model: HMM) -> float:
        """Compute the log-likelihood."""
        return float(self.plan.run(model.emission, model.operator, Want.TOTAL).log_probability)

    @cached
    def lengths(self) -> np.ndarray:
        return self.source.data.lengths

    @cached
    def fixed(self) -> Fixed:
        return as_fixed(self.constraints.held)

    @cached
    def missing(self) -> np.ndarray | None:
        return self.find_gaps()

    @cached
    def labelled(self) -> np.ndarray | None:
        labels = self.source.data.labels
        return labels >= 0 if labels is not None and labels.max() >= 0 else None

    def setting(self, model: HMM, n_simulated: int, stream: int) -> Setting:
        """Describe these data to a correction."""
        spread = partial(self.source.spread, n_jobs=self.plan.n_jobs)
        pattern = self.missing, self.labelled, self.source.data.weights
        sizes = self.n_steps, n_simulated, self.seed, self.seeded, stream
        return Setting(*sizes, *pattern, spread, self.surroundings(model))

    def surroundings(self, model: HMM) -> Surroundings | None:
        """Give what a simulation keeps of the data: of a large sample, if they are huge."""
        if model.conditional and "_surroundings" not in vars(self):
            source = self.source
            data = source.data if source.in_memory else Sample(source, *_KEPT).data(model.emission)
            self._surroundings = Surroundings.of(data)
        return vars(self).get("_surroundings")

    def limit(self, model: HMM, truth: HMM | None, n_simulated: int, stream: int) -> Limit:
        """Find the limit of Viterbi training on data like these.

        A correction that simulates takes `n_simulated` steps from the random `stream`.
        """
        if self.correction is None:
            complete = self.missing is None and self.labelled is None
            self.correction = default_correction(model, self.lengths, complete)
        limit = self.correction.adapted(self.setting(model, n_simulated, stream)).limit(
            model, truth=truth, lengths=self.lengths, fixed=self.fixed
        )
        if not isinstance(limit, Limit) or limit.model.n_states != model.n_states:
            raise TypeError(
                f"{type(self.correction).__name__}.limit must return a Limit whose model has "
                f"{model.n_states} states, not {limit!r}"
            )
        return limit


def pose(
    structure: HMM,
    sample: Sample,
    fixed: Fixed,
    prior: Prior | BoundPrior | partial[BoundPrior] | None,
    random_state: RandomState,
    *,
    log_space: bool = False,
    n_jobs: int | None = None,
    floored: bool = True,
) -> tuple[HMM, Sample, Problem]:
    """Check the sample's source against `structure`, and work out the constraints.

    The structure comes back with any open settings filled in, and the sample comes back checked.
    A `partial` binds the prior itself, given the structure and some steps with their weights.
    """
    source = sample.source.checked(structure.emission, n_jobs)
    if source is not sample.source:
        sample = Sample(source)
    typical, weights = sample.typical_steps(structure.emission)
    if (family := structure.emission.completed(typical)) is not structure.emission:
        structure = structure.replace(emission=family)
    if isinstance(prior, partial):
        prior = prior(structure, typical, weights)
    elif prior is not None and not isinstance(prior, BoundPrior):
        prior = BoundPrior(prior, structure, typical, weights)
    floors = family.floors(typical) if floored else {}
    ceilings = structure.transitions.parameter_ceilings(source.data.n_steps) | dfs_ceilings(family)
    constraints = Constraints(structure, fixed, floors, prior, ceilings)
    seeded = random_state is not None
    seed = int(generator_for(random_state).integers(2**63)) if seeded else secrets.randbits(63)
    plan, gaps = Plan(source, log_space, n_jobs), partial(sample.gaps, family)
    return structure, sample, Problem(plan, constraints, gaps, None, seed, seeded)
