"""One batch of a Monte Carlo correction: simulate, decode and sum, in bounded memory."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from hmmvt.corrections.base import Setting, Undecodable
from hmmvt.data.predictors import Predictors
from hmmvt.data.sequences import Sequences
from hmmvt.emissions.base import Emission
from hmmvt.model import HMM
from hmmvt.passes.block import run_block
from hmmvt.passes.decoders import Decoder, along, path_by
from hmmvt.passes.design import widths_of
from hmmvt.passes.encoding import encoded
from hmmvt.passes.follow_up import end_at_exact_states
from hmmvt.passes.job import Job, Outcome, Statistics, Want, joined
from hmmvt.passes.simulating import Inputs, Pattern, draw_states, draw_values

_BLOCK_VALUES = 1 << 17  # a megabyte, so that draws are decoded while they are in cache
_STATES_PER_VALUE = 256  # with thousands of states, the tiles' sums outweigh a block's draws
_STRETCH = 512  # rows of inputs that are kept in order, which preserves their autocorrelation
# The ends of a sequence this long, and this many times the longest visit, hardly affect its sums.
_ENDLESS_STEPS, _ENDLESS_VISITS = 8192, 100


@dataclass(frozen=True)
class Plan:
    """What every batch imitates: the data's sequences, gaps and known states.

    Attributes
    ----------
    lengths, origins : ndarray of shape (S,)
        The sequences that are simulated whole, and where each lies in the data.
    cumulative : ndarray of shape (S,)
        Their cumulative weights, up to 1.
    mean_length : float
    endless_share : float
        The share of the steps in sequences so long that any stretch of an endless run will do.
    """

    lengths: np.ndarray
    origins: np.ndarray
    cumulative: np.ndarray
    mean_length: float
    endless_share: float
    pattern: Pattern


def plan_for(truth: HMM, lengths: np.ndarray | None, setting: Setting | None) -> Plan:
    """Sort sequences of these `lengths` into whole and endless ones. None is endless."""
    pattern = Pattern(setting.missing, setting.labelled, setting.terms) if setting else Pattern()
    if truth.conditional and pattern.terms is None:
        if any(widths_of(truth).values()):
            raise ValueError(
                "the limit of a model with covariates, regressors or times depends on their "
                "values, so it is found only within a fit, or by analysis.viterbi_bias"
            )
        pattern = pattern._replace(terms=Inputs.for_model(truth, None, {}))
    chain, nothing = truth.operator, np.zeros(0, np.int64)
    endless = Plan(nothing, nothing, nothing, 1.0, 1.0, pattern)
    if lengths is None:
        if not (chain.independent or chain.irreducible):
            raise ValueError(
                "this chain leaves some states for good, so it has no limit on one endless "
                "sequence: give lengths, the lengths of the data's sequences"
            )
        return endless
    pattern, lengths = pattern.followed_up(lengths)
    weights = setting.sequence_weights if setting else None
    weights = np.ones(len(lengths)) if weights is None else weights
    whole = weights > 0
    if chain.independent and truth.stationary and pattern.is_plain:
        return endless
    if chain.independent or chain.forgets:
        stays = truth.dwell_times / truth.transitions.usual_interval
        longest_visit = 1.0 if chain.independent else stays.max()
        whole &= lengths <= max(_ENDLESS_STEPS, _ENDLESS_VISITS * longest_visit)
    if not whole.any():
        return endless
    steps, cumulative = weights * lengths, np.cumsum(weights[whole])
    sequences = lengths[whole], (lengths.cumsum() - lengths)[whole], cumulative / cumulative[-1]
    mean_length = steps[whole].sum() / cumulative[-1]
    return Plan(*sequences, mean_length, steps[~whole].sum() / steps.sum(), pattern)


def _draw_sequences(plan: Plan, n_steps: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Give a batch's offsets, which begin at -1 for an endless run, and origins in the data."""
    endless = round(plan.endless_share * n_steps)
    count = int((1 - plan.endless_share) * n_steps / plan.mean_length + rng.random())
    count = count if endless else max(count, 1)
    chosen = plan.cumulative.searchsorted((rng.random() + np.arange(count)) / max(count, 1))
    lengths, origins = plan.lengths[chosen], plan.origins[chosen]
    if endless:
        lengths, origins = np.r_[endless + 1, lengths], np.r_[rng.integers(2**40), origins]
    return np.r_[0, np.cumsum(lengths)] - bool(endless), origins


def simulate(
    model: HMM,
    truth: HMM,
    plan: Plan,
    batch: tuple[int, np.random.SeedSequence],
    family: Emission | None = None,
    decoder: Decoder | None = None,
) -> tuple[Statistics, int]:
    """Sum Viterbi training's statistics over a batch of (steps, seed); also count its steps.

    With a `family` that stands in for the model's, they are Baum-Welch's statistics instead.
    A caller's `decoder` cannot go on from one block to the next, so it gets the batch whole.
    """
    rng = np.random.Generator(np.random.SFC64(batch[1]))  # NumPy's fastest
    offsets, origins = _draw_sequences(plan, batch[0], rng)
    viterbi = family is None
    job = Job(family or model.emission, model.operator, Want.STATISTICS, viterbi, n_jobs=1)
    whole, n_steps = Sequences(None, offsets), int(offsets[-1])
    state = int(truth.weights.cumsum()[:-1].searchsorted(rng.random())) if offsets[0] < 0 else 0
    width = max(model.emission.n_features, model.n_states // _STATES_PER_VALUE)
    size = max(_BLOCK_VALUES // width, 1 << 14)
    decoder = decoder if viterbi else None
    size = size if decoder is None else n_steps
    total: Outcome | None = None
    past, age, pattern = None, 0, plan.pattern
    for low in range(0, n_steps, size):
        high = min(low + size, n_steps)
        window = whole.window(low, high, values=())
        continues = window.offsets[0] < 0
        bounds = np.clip(window.offsets, 0, high - low)
        after = state if continues else None
        sources, given, before = origins[window.origin[1] :][: len(bounds) - 1], {}, None
        if not pattern.is_plain:
            rows = np.repeat(sources - window.offsets[:-1], np.diff(bounds)) + np.arange(high - low)
        if pattern.terms is not None:
            if offsets[0] < 0 and not window.origin[1] and pattern.terms.given:
                _scatter(rows[: bounds[1]], len(next(iter(pattern.terms.given.values()))), rng)
            given, before = pattern.terms.at(rows), pattern.terms.before(sources, truth.emission)
            if continues and past is not None and len(past) == before.shape[1]:
                before[0] = past
            window.predictors = Predictors(given, {}) if given else None
        states = draw_states(truth, bounds, given, rng, after, age)
        if high < n_steps:
            age = _age_at_end(states[bounds[-2] :], state, age * (window.offsets[-2] < 0))
        window.values = draw_values(truth.emission, states, bounds, given, rng, before)
        state = int(states[-1])
        past = None if before is None else window.values[::-1][: before.shape[1]]
        _translate(window, model, truth)
        if not pattern.is_plain:
            pattern.hide_and_label(window, states, rows)
        if truth.transitions.exact:
            end_at_exact_states(window, states, truth, rng, after)
        entering = total.leaving if total is not None and continues else None
        if decoder is None:
            outcome = run_block(job, window, 0, window.n_steps, entering)
        else:
            outcome = along(path_by(decoder, model, window, True), job, partial(_run, window))
        if outcome.impossible is not None:
            raise Undecodable
        total = outcome if total is None else joined([total, outcome])
    assert total is not None and total.statistics is not None
    job.finished(total)
    return total.statistics, n_steps


def _run(data: Sequences, job: Job, out: np.ndarray | None) -> Outcome:
    return run_block(job, data, 0, data.n_steps, out=out)


def _age_at_end(states: np.ndarray, before: int, age: int) -> int:
    """Count the steps of the last stay, where the state `before` these had lasted `age` steps."""
    others = states[::-1] != states[-1]
    return int(others.argmax()) or len(states) + age * int(before == states[-1])


def _scatter(rows: np.ndarray, n_rows: int, rng: np.random.Generator) -> None:
    """Take an endless run's `rows` in stretches from all over the data, whose terms may drift."""
    count = -(-len(rows) // _STRETCH)
    origins = ((rng.random() + np.arange(count)) * n_rows / count).astype(np.int64)
    rows[:] = (origins[:, None] + np.arange(_STRETCH)).ravel()[: len(rows)]


def _translate(window: Sequences, model: HMM, truth: HMM) -> None:
    source, reader = truth.emission, model.emission
    if not reader.encodes_like(source):
        window.values = source.decode(window.values)
        window.values = encoded(window, reader).values
    window.gaps = False
