"""The warnings that a fit gives, each once and each with its remedy."""

from collections.abc import Mapping, Sequence

import numpy as np

from hmmvt import errors
from hmmvt.emissions.product import leaves
from hmmvt.emissions.regression import Regression
from hmmvt.errors import warn_caller
from hmmvt.estimation.entries import state_keys
from hmmvt.estimation.held import held_entries
from hmmvt.model import HMM
from hmmvt.parameters.coefficients import Coefficients
from hmmvt.training.loop import Run
from hmmvt.training.problem import Problem

_MOST_NAMED = 8
_DECISIVE_GAIN = 10.0  # in log-likelihood; chance alone gives a few units
_NO_EVIDENCE = 1.92  # half the 95% point of chi-squared with one degree of freedom
_EXTREME = 10.0  # log-odds or log rates that stay within this are not worth a pass
_NO_INFORMATION = 0.01  # a standard error of 10 in them, for a standard deviation of the terms


def _named(states: Sequence[int]) -> str:
    shown = ", ".join(str(state) for state in states[:_MOST_NAMED])
    others = f" and {len(states) - _MOST_NAMED:,} more" * (len(states) > _MOST_NAMED)
    return ("state " if len(states) == 1 else "states ") + shown + others


def warn_before(start: HMM, held: Mapping[str, np.ndarray]) -> None:
    """Point out a start that may not mean what the caller thinks."""
    uniform = start.chain_inferred and start.n_states > 1 and np.ptp(start.transmat) == 0
    if uniform and not held["transmat"].all():
        warn_caller(
            "the start's uniform transition matrix was taken for a mixture, whose rows stay "
            "identical. Pass chain='markov' to learn a Markov chain, or chain='iid' to confirm.",
            errors.ChainWarning,
        )


def warn_of_guesses(start: HMM, held: Mapping[str, np.ndarray]) -> None:
    """Point out emission parameters that are held at values that the caller never gave."""
    if start.emission.shows_states:
        return
    always = held_entries(start, ())
    masks = {name: held[name] & ~always[name] for name in start.emission.parameters}
    remedy = "Give the values with start=, or with a family as emission."
    if all(held[name].all() for name in masks):
        raise ValueError(f"fixed holds the whole emission, but it has no values. {remedy}")
    if names := [name for name, mask in masks.items() if mask.any()]:
        message = f"fixed holds {', '.join(names)} at a rough guess from all the data. {remedy}"
        warn_caller(message, errors.FitWarning)


def warn_after(run: Run, unasked_limit: bool) -> None:
    """Report what went less than well. `unasked_limit` says that `max_iter` was the default."""
    empty, collapsed = (m.nonzero()[0].tolist() for m in (run.step.empty, run.step.collapsed))
    if empty:
        warn_caller(
            f"no data fell to {_named(empty)}, whose values were kept as they were. Start nearer "
            "the data, or use fewer states.",
            errors.EmptyStateWarning,
        )
    if collapsed:
        warn_caller(
            f"the variance or spread of {_named(collapsed)} collapsed onto tied, single or "
            "collinear values, and rests on its floor; the likelihood depends on that floor. Use "
            "fewer states, drop redundant columns, or pass prior=Prior(emission=1).",
            errors.CollapseWarning,
        )
    if unseen := [k for k in run.method.unreached if k not in empty]:
        warn_caller(
            f"the limiting Viterbi path never visited {_named(unseen)}, where the plain Viterbi "
            "training step was kept. Use method='em' for states this rare or this well hidden.",
            errors.CorrectionWarning,
        )
    if too_fast := not empty and unresolved_transitions(run):
        keys = state_keys(run.model)
        listed = ", ".join(f"{keys[i]} to {keys[j]}" for i, j in too_fast[:_MOST_NAMED])
        warn_caller(
            f"the times are too far apart to show how fast some transitions are ({listed}): rates "
            "a hundred times as high fit about as well. They were left finite, and their standard "
            "errors mean nothing. Merge states, hold a rate, or pass prior=Prior(transmat=1).",
            errors.FitWarning,
        )
    elif run.step.parameters.conditional and not empty and (names := separated(run)):
        warn_caller(
            f"some of {' and '.join(names)} have no finite best value (separation): within the "
            "data, an outcome or a move never happens, or the terms predict it perfectly. They "
            "were left large, and their standard errors mean nothing. Use fewer terms, forbid the "
            "move, or pass prior=Prior(transmat=1, emission=1).",
            errors.SeparationWarning,
        )
    emission, chain = run.step.parameters.emission, run.step.parameters.transitions
    if run.step.unfitted:
        part = emission if run.step.unfitted[0] in emission.domains else chain
        warn_caller(
            f"{type(part).__name__}.update gave no finite value for {', '.join(run.step.unfitted)} "
            "in a state with data, so the old values were kept. Check it, or use fewer states.",
            errors.FamilyWarning,
        )
    elif not collapsed and (fall := run.fall()):
        checks = [f"{type(emission).__name__}.update agrees with log_density"]
        if not chain.built_in:
            checks.insert(0, f"{type(chain).__name__}.update agrees with its matrix")
        warn_caller(
            f"the objective fell by {fall:.3g} from its best, so this fit is no maximum. Check "
            f"that {', that '.join(checks)}, and with what fixed holds.",
            errors.FamilyWarning,
        )
    if run.stop_reason and not run.converged and run.trainer.problem.decoder is not None:
        warn_caller(
            f"the adjustment gave up: {run.stop_reason}. The data may be too few for this "
            "decoder, or the model wrong. Use a decoder that heeds the chain, or method='em'.",
            errors.ConvergenceWarning,
        )
    if run.stop_reason is None and unasked_limit and not too_fast:
        warn_caller(
            f"the fit had not converged after {len(run.history)} steps. Continue it with "
            "start=result.model, or raise max_iter or tol.",
            errors.ConvergenceWarning,
        )


def warn_of_late_beginnings(model: HMM, problem: Problem) -> None:
    """Point out sequences that do not begin in state 0, as a left-right topology assumes.

    A uniform initial law costs log K for each sequence that begins there, so a gain is evidence.
    """
    anywhere = model.replace(startprob=np.full(model.n_states, 1 / model.n_states))
    gain = problem.score(anywhere) - problem.score(model)
    if gain > max(_DECISIVE_GAIN, len(problem.lengths) / 2):
        warn_caller(
            f"a left-right chain begins in state 0 by default, but some of these sequences seem to "
            f"begin later: the log-likelihood would be at least {gain:.0f} higher. Pass "
            f"startprob=[1 / {model.n_states}] * {model.n_states} to learn where they begin.",
            errors.FitWarning,
        )


def unresolved_transitions(run: Run) -> list[tuple[int, int]]:
    """List the transitions whose rates have no upper bound at the 95% level."""
    model, problem, found = run.step.parameters, run.trainer.problem, set()
    if not (model.transitions.timed and run.history) or problem.constraints.prior is not None:
        return []
    least = problem.score(run.model) - _NO_EVIDENCE
    for transitions, chain in model.transitions.faster_chains(problem.constraints.held):
        faster = run.model.with_parts(model.initial, chain, model.emission)
        if problem.score(faster) > least:
            found.update(transitions)
    return sorted(found)


def separated(run: Run) -> list[str]:
    """Name the parameters along which the likelihood has all but stopped curving."""
    model, problem = run.model, run.trainer.problem
    domains = {
        f"{prefix}coefs": family.coefficient_domain
        for prefix, family, _ in leaves(model.emission)
        if isinstance(family, Regression) and family.support.integer
    }
    hidden = {**model.transitions.domains, **model.initial.domains}
    domains |= {n: d for n, d in hidden.items() if isinstance(d, Coefficients)}
    values, prior, held = model.parameters, problem.constraints.prior, problem.constraints.held
    least_size = -1.0 if model.transitions.timed else _EXTREME  # rates have units
    extreme = [n for n, d in domains.items() if d.spread.reach(values[n]).max() > least_size]
    if not extreme or not run.history:
        return []
    statistics = problem.statistics(model, not run.method.maximises_likelihood)[0]
    statistics = statistics if prior is None else prior.augmented(model, statistics)
    curvatures = model.transitions.curvatures(statistics.transitions)
    curvatures |= model.initial.curvatures(statistics.first_states)
    for name in set(extreme) - curvatures.keys():
        sums = statistics.emission[name.removesuffix("coefs") + "curvatures"]
        curvatures[name] = sums.reshape(-1, *sums.shape[2:])
    least = {
        name: domains[name].least_information(curvatures[name], held[name]) for name in extreme
    }
    return [name for name in extreme if least[name] < _NO_INFORMATION]
