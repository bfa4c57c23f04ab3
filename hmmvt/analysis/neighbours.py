"""Improving the fits with several numbers of states, by starting each from those beside it."""

from contextlib import suppress
from itertools import pairwise

from hmmvt.errors import ImpossibleDataError
from hmmvt.estimation.parameters import Parameters
from hmmvt.training.loop import Run, on_models
from hmmvt.training.methods import trainer_for
from hmmvt.training.result import FitResult
from hmmvt.training.starts.default import Starts
from hmmvt.training.starts.neighbours import embedded, resized
from hmmvt.training.starts.sample import Sample

_WORTH_A_REFIT = 0.01  # in log-likelihood


def improved_by_neighbours(results: dict[int, FitResult], accelerate: bool) -> dict[int, FitResult]:
    """Start each fit from the next larger and the next smaller one, and keep whatever is better.

    A fit that still falls short of a smaller one goes on from that, so the likelihood never falls.
    """
    results, starts = dict(results), {}
    for K, result in results.items():
        problem, structure, *_ = result.setup()
        starts[K] = Starts(structure, Sample(problem.source).data(structure.emission), problem)

    def refit(K: int, start: Parameters, even_if_degenerate: bool = False) -> None:
        old = results[K]
        problem, structure, tol, max_iter = old.setup()
        run = Run(trainer_for(old.method, problem, tol, accelerate), start)
        run.advance(max_iter, on_models(problem.stop))
        problem.release()
        reason = f"max_iter={max_iter} was reached before convergence"
        new = FitResult(run, old.method, structure, reason)
        sound = even_if_degenerate or old._degenerate or not run.step.degenerate
        if sound and new.log_likelihood > old.log_likelihood:
            results[K] = new

    def from_neighbour(K: int, other: int) -> None:
        target = starts[K]
        reached = target.problem.statistics(results[K].model, False)[1]
        with suppress(ImpossibleDataError):
            for start in resized(results[other].model, starts[other], target):
                target.maxima.train(start, to_beat=max(reached, target.maxima.best))
            if target.maxima.best > reached + _WORTH_A_REFIT:
                refit(K, Parameters.of(target.finished(target.maxima.best_parameters)))

    for larger, smaller in pairwise(sorted(results, reverse=True)):
        if smaller > 1:
            from_neighbour(smaller, larger)
    for smaller, larger in pairwise(sorted(results)):
        from_neighbour(larger, smaller)
        if results[larger].log_likelihood < results[smaller].log_likelihood:
            refit(larger, embedded(results[smaller].model, starts[larger]), True)
    for each in starts.values():
        each.release()
    return results
