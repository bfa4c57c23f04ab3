"""What a trainer works on: the data, the constraints, and the means to correct a step."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from hmmvt.corrections.base import Correction, Limit, Setting
from hmmvt.corrections.default import default_correction
from hmmvt.data.labels import labelled_steps
from hmmvt.data.sequences import Sequences
from hmmvt.estimation.constraints import Constraints, Step
from hmmvt.estimation.held import Fixed, as_fixed
from hmmvt.estimation.parameters import Parameters
from hmmvt.estimation.priors import BoundPrior, Prior
from hmmvt.estimation.step import m_step
from hmmvt.model import HMM
from hmmvt.parameters.parametric import Arrays, cached
from hmmvt.passes.decoders import Decoder, along, path_by
from hmmvt.passes.job import Job, Outcome, Statistics, Want
from hmmvt.passes.model import Model
from hmmvt.passes.plan import Plan
from hmmvt.passes.simulating import Inputs
from hmmvt.passes.source import Source
from hmmvt.runtime.arguments import RandomState, generator_for
from hmmvt.training.compiled_step import CompiledStep, compiled_step_for
from hmmvt.training.ordered import Ordered, ordered_if_useful
from hmmvt.training.starts.sample import Sample

AnyPrior = Prior | BoundPrior | Callable[..., BoundPrior] | None

# A subsample is a sixteenth of the data, so that iterating on it costs about one pass. It comes in
# many windows, to follow any drift. Its size is bounded below, so that its steps resemble the
# data's, and above, in observations and in values, so that it takes at most 32 MB.
_SAMPLED_SHARE, _SAMPLED_WINDOWS = 16, 128
_FEWEST_SAMPLED, _MOST_SAMPLED, _MOST_VALUES = 1 << 15, 1 << 19, 1 << 22
_LONG_DATA = _SAMPLED_SHARE * _FEWEST_SAMPLED
_KEPT_INPUTS = 256, 4096  # windows and rows in each: as many as a large simulation takes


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
    search_cut_short: bool = False  # whether the search for starts ended while it made progress
    decoder: Decoder | None = None  # the caller's, whose paths take the place of Viterbi's
    # What the first iteration prepares for later ones, until `release`.
    _compiled: CompiledStep | None = field(default=None, init=False)
    _ordered: Ordered | None = field(default=None, init=False)
    _sampled: "Problem | None" = field(default=None, init=False)
    _prepared: set[str] = field(default_factory=set, init=False)
    _inputs: Inputs | None = field(default=None, init=False)
    _scored: tuple[HMM, float] | None = field(default=None, init=False)

    @property
    def source(self) -> Source:
        return self.plan.source

    @cached
    def n_steps(self) -> int:
        return self.source.data.n_steps

    @property
    def is_long(self) -> bool:
        """Whether the data are long enough for a subsample to save time."""
        return self.n_steps >= _LONG_DATA

    def statistics(self, model: Model, viterbi: bool) -> tuple[Statistics, float]:
        """Pass over the data; give the statistics, and the objective with any log prior in it."""
        self.n_passes += 1
        if viterbi and self.decoder is None and "ordered" not in self._prepared:
            self._ordered = ordered_if_useful(self.source, model, self.max_iter)
            self._prepared.add("ordered")
        if not (viterbi and self._ordered and (found := self._ordered.statistics(model))):
            outcome = self._pass(model, Want.STATISTICS, viterbi)
            if outcome.impossible is not None:
                self.source.possible(outcome)
            assert outcome.statistics is not None
            found = outcome.statistics, outcome.log_probability
        prior = self.constraints.prior
        return found if prior is None else (found[0], found[1] + prior.log_density(model))

    def step(self, parameters: Parameters, viterbi: bool) -> tuple[Step, float, Statistics]:
        """Pass over the data and take the M-step; also give what `statistics` gives."""
        if not viterbi and "compiled" not in self._prepared:
            self._compiled = compiled_step_for(parameters, self.constraints, self.plan)
            self._prepared.add("compiled")
        if not viterbi and self._compiled and (found := self._compiled(parameters)):
            self.n_passes += 1
            if (prior := self.constraints.prior) is None:
                return found
            return found[0], found[1] + prior.log_density(parameters), found[2]
        statistics, objective = self.statistics(parameters, viterbi)
        return m_step(parameters, statistics, self.constraints), objective, statistics

    def objective(self, parameters: Parameters, viterbi: bool) -> float:
        """Find the objective alone, by a forward pass."""
        self.n_passes += 1
        total = self.score(parameters.model, viterbi)
        if not viterbi:
            self._scored = parameters.model, total  # the result of the fit will ask again
        prior = self.constraints.prior
        return total if prior is None else total + prior.log_density(parameters)

    def score(self, model: HMM, viterbi: bool = False) -> float:
        """Compute the log-likelihood, or the best path's log-probability."""
        if not viterbi and self._scored and self._scored[0] is model:
            return self._scored[1]
        return float(self._pass(model, Want.TOTAL, viterbi).log_probability)

    def _pass(self, model: Model, want: Want, viterbi: bool) -> Outcome:
        if not viterbi or self.decoder is None:
            return self.plan.run(model.emission, model.operator, want, viterbi)
        whole = model.model if isinstance(model, Parameters) else model
        job = Job(model.emission, model.operator, want, True, n_jobs=self.plan.n_jobs)
        return along(path_by(self.decoder, whole, self.source.data), job, self.source.run)

    def on(self, data: Sequences) -> "Problem":
        """Pose the same problem on other data, which are checked and in memory."""
        plan = Plan(Source(data), self.plan.log_space, self.plan.n_jobs)
        return replace(self, plan=plan, n_passes=0)

    def for_model(self, model: HMM, held: Arrays) -> "Problem":
        """Pose the problem for a part of the model, with the same floors and no prior."""
        ceilings = model.transitions.parameter_ceilings(self.n_steps)
        limits = self.constraints.floors, None, ceilings | model.emission.parameter_ceilings()
        return replace(self, constraints=Constraints(model, held, *limits))

    def sampled(self, model: Model) -> "Problem":
        """Give the same problem on a sample of long data, whose sequences begin as theirs do."""
        if self._sampled is None:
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
        if self._sampled is not None:
            self._sampled.release()
        self._compiled = self._ordered = self._sampled = None
        self._prepared.clear()
        self.plan.release()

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
        if labels is None or not (marks := labelled_steps(labels)).any():
            return None
        return marks if labels.ndim == 1 else labels

    def setting(self, model: HMM, n_simulated: int, stream: int) -> Setting:
        """Describe these data to a correction."""
        spread = partial(self.source.spread, n_jobs=self.plan.n_jobs)
        pattern = self.missing, self.labelled, self.source.data.weights
        sizes = self.n_steps, n_simulated, self.seed, self.seeded, stream
        return Setting(*sizes, *pattern, spread, self.inputs(model), self.decoder)

    def inputs(self, model: HMM) -> Inputs | None:
        """Give what a simulation keeps of the data: of a large sample, if they are huge."""
        if model.conditional and self._inputs is None:
            source = self.source
            data = (
                source.data
                if source.in_memory
                else Sample(source, *_KEPT_INPUTS).data(model.emission)
            )
            self._inputs = Inputs.of(data, model.transitions.exact)
        return self._inputs

    def limit(self, model: HMM, truth: HMM | None, n_simulated: int, stream: int) -> Limit:
        """Find the limit of Viterbi training on data like these.

        A correction that simulates draws `n_simulated` observations from the random `stream`.
        """
        setting = self.setting(model, n_simulated, stream)
        if self.correction is None:
            self.correction = default_correction(model, self.lengths, setting.complete)
        limit = self.correction.adapted(setting).limit(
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
    prior: AnyPrior,
    random_state: RandomState,
    *,
    log_space: bool = False,
    n_jobs: int | None = None,
    floored: bool = True,
) -> tuple[HMM, Sample, Problem]:
    """Check the sample's source against `structure`, and work out the constraints.

    The structure comes back with any open settings filled in, and the sample comes back checked.
    A function binds the prior itself, given the structure and some steps with their weights.
    """
    source = sample.source.checked(structure.emission, n_jobs)
    if source is not sample.source:
        sample = Sample(source)
    typical, weights = sample.typical_steps(structure.emission)
    if (family := structure.emission.completed(typical)) is not structure.emission:
        structure = structure.replace(emission=family)
    if callable(prior):
        prior = prior(structure, typical, weights)
    elif prior is not None and not isinstance(prior, BoundPrior):
        prior = BoundPrior(prior, structure, typical, weights)
    floors = family.floors(typical) if floored else {}
    ceilings = (
        structure.transitions.parameter_ceilings(source.data.n_steps) | family.parameter_ceilings()
    )
    constraints = Constraints(structure, fixed, floors, prior, ceilings)
    seeded = random_state is not None
    seed = int(generator_for(random_state).integers(2**63)) if seeded else secrets.randbits(63)
    plan, gaps = Plan(source, log_space, n_jobs), partial(sample.gaps, family)
    return structure, sample, Problem(plan, constraints, gaps, None, seed, seeded)
