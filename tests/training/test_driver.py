"""The wrappers serve any step, and a fit converges only at a point that it has reason to trust."""

import numpy as np
import pytest

from hmmvt import HMM, fit
from hmmvt.corrections import MonteCarloCorrection
from hmmvt.emissions import Gaussian, Poisson
from hmmvt.errors import FamilyWarning
from hmmvt.estimation.parameter_changes import apply_change
from hmmvt.estimation.parameters import Parameters
from hmmvt.passes.opening import open_source
from hmmvt.training.loop import Run
from hmmvt.training.problem import Problem, pose
from hmmvt.training.starts.sample import Sample
from hmmvt.training.trainers.plain import BaumWelch, ViterbiTraining
from hmmvt.training.wrappers.acceleration import Accelerated
from hmmvt.training.wrappers.averaging import Averaged
from hmmvt.training.wrappers.subsampling import Subsampled
from hmmvt.transitions import SemiMarkov
from tests.models import APART, THREE

FAR = THREE.replace(means=[-3, 0.5, 3], startprob=[0.3, 0.3, 0.4])


def finished(wrap, X, start):
    start, _, problem = pose(start, Sample(open_source(X)), (), None, 0)
    run = Run(wrap(problem), start)
    run.advance(1000)
    assert run.converged
    return run


@pytest.mark.parametrize(("wrapper", "n"), [(Accelerated, 20_000), (Subsampled, 600_000)])
def test_viterbi_training_can_be_accelerated(wrapper, n):
    X = THREE.sample(n, 0)[0]
    run = finished(lambda problem: wrapper(ViterbiTraining(problem)), X, FAR)
    assert (np.diff(run.history) >= 0).all()
    # It has many fixed points close together, so check that this is one.
    further = fit(X, start=run.model, method="vt").history
    assert further[-1] - further[0] < 1e-6 * n


def test_averaging_finds_the_fixed_point_of_any_noisy_step():
    X, rng = APART.sample(5000, 0)[0], np.random.default_rng(0)

    class Noisy(BaumWelch):
        def step(self, parameters):
            iteration = super().step(parameters)
            step, noise = iteration.step, np.zeros(parameters.layout.size)
            noise[:2] = rng.normal(size=2) / self.precisions(iteration)[:2]
            iteration.step = apply_change(
                step.parameters, noise, self.problem.constraints, step.empty
            )
            iteration.random, iteration.n_simulated = True, len(X)
            return iteration

    Noisy.ascends = False
    run, best = finished(lambda problem: Averaged(Noisy(problem)), X, APART), fit(X, start=APART)
    error = run.method.monte_carlo_error
    assert error <= 14**-0.5
    bound = 4 * error * best.uncertainty().stderr["means"]
    assert (abs(run.model.emission.means - best.model.emission.means) < bound).all()


class Overshooting(Gaussian):
    def update(self, statistics, held):
        fitted = super().update(statistics, held)
        return fitted | {"means": fitted["means"] + 0.2}


@pytest.mark.parametrize("options", [{}, {"accelerate": False}, {"tol": 0.5}, {"method": "vt"}])
@pytest.mark.parametrize("gap", [3, 30], ids=["slowly", "at once"])
def test_a_fall_is_not_convergence(options, gap):
    truth = HMM(Gaussian([0, gap], [1, 1]), [[0.9, 0.1], [0.2, 0.8]], [0.5, 0.5])
    X = truth.sample(2000, 0)[0]
    best = fit(X, start=truth, method=options.get("method", "em")).model
    start = best.replace(emission=Overshooting(**best.emission.arguments))
    with pytest.warns(FamilyWarning, match="fell"):
        result = fit(X, start=start, **options)
    assert not result.converged and "fell by" in result.stop_reason


def test_a_first_step_may_fall_to_reach_the_floor():
    X = np.r_[np.zeros(50), np.random.default_rng(0).normal(5, 1, 50)]
    start = HMM(Gaussian([0, 5], [1e-30, 1]), [[0.9, 0.1], [0.1, 0.9]])
    with pytest.warns(match="collapsed"):
        result = fit(X, start=start)
    assert result.converged and result.history[0] > result.history[-1] + 100


@pytest.mark.parametrize("seed", range(3))
def test_long_data_end_at_a_point_that_a_pass_saw_or_stepped_to(seed, monkeypatch):
    X, seen = THREE.sample(1_200_000, seed)[0], []
    step, objective = Problem.step, Problem.objective

    def stepping(problem, parameters, viterbi):
        found = step(problem, parameters, viterbi)
        seen.append(found[0].parameters.model)
        return found

    def scoring(problem, parameters, viterbi):
        seen.append(parameters.model)
        return objective(problem, parameters, viterbi)

    monkeypatch.setattr(Problem, "step", stepping)
    monkeypatch.setattr(Problem, "objective", scoring)
    result = fit(X, start=FAR)
    assert result.converged and result.model == seen[-1]
    assert result.log_likelihood == result.model.score(X) >= result.history[-1]


def test_a_limit_does_not_depend_on_earlier_ones():
    def limit(jumps):
        model = HMM(Gaussian([0, 1.5], [1, 1]), SemiMarkov(jumps, Poisson([3, 3])), [1, 0])
        return MonteCarloCorrection(20_000, 0).limit(model, lengths=[50] * 10).model

    limit([[0, 1], [0, 0]])  # which holds the stay of the absorbing state
    assert (limit([[0, 1], [1, 0]]).parameters["dwell.rates"] != 3).all()
    assert limit([[0, 1], [0, 0]]).parameters["dwell.rates"][1] == 3


def test_training_leaves_a_model_as_it_was():
    before = dict(vars(FAR))
    result = fit(THREE.sample(300, 0)[0], start=FAR)
    assert all(vars(FAR)[name] is value for name, value in before.items())
    assert not any(isinstance(value, Parameters | list) for value in vars(result.model).values())
