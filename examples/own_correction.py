"""Try out a new correction, against the built-in ones, in a simulation study.

The idea under test: the bias of Viterbi training changes slowly with the parameters, so it could
be found once, at a pilot estimate, and reused at every step.
"""

from hmmvt import HMM
from hmmvt.analysis import run_study
from hmmvt.corrections import Correction, ExactCorrection, Limit, MonteCarloCorrection
from hmmvt.emissions import Gaussian

FIXED = ("covars", "weights")  # only the means are learned


class Frozen(Correction):
    """Pretend that the means' bias is everywhere what it is at `pilot`."""

    def __init__(self, pilot):
        limit = ExactCorrection().limit(pilot, fixed=FIXED)
        self.bias, self.share = limit.model.emission.means - pilot.emission.means, limit.share

    def limit(self, model, truth=None, lengths=None, fixed=()):
        truth = model if truth is None else truth
        return Limit(model.replace(means=truth.emission.means + self.bias), self.share)


def main():
    truth = HMM.mixture(Gaussian([-2.5, 0.0], [1.0, 1.0]), [0.7, 0.3])
    trainers = {
        "em": "em",
        "vt": "vt",
        "exact": ExactCorrection(),
        "simulated": MonteCarloCorrection(),
        "frozen, near pilot": Frozen(truth.replace(means=[-2.55, 0.05])),
        "frozen, far pilot": Frozen(truth.replace(means=[-3.0, 0.5])),
    }
    # More data shrink the error only where the correction is right at the truth.
    sizes = [1_000, 100_000]
    print(run_study(truth, trainers, sizes, replicates=10, fixed=FIXED, random_state=0, n_jobs=1))


if __name__ == "__main__":
    main()
