"""The training methods, by name."""

from hmmvt.training.trainers.accelerated import Accelerated
from hmmvt.training.trainers.accelerated_adjusted import AcceleratedAdjusted
from hmmvt.training.trainers.adjusted import Adjusted
from hmmvt.training.trainers.base import Trainer
from hmmvt.training.trainers.direct import DirectLikelihood
from hmmvt.training.trainers.joint import Joint
from hmmvt.training.trainers.plain import BaumWelch, ViterbiTraining
from hmmvt.training.trainers.sampled import Sampled
from hmmvt.training.trainers.va2 import Inverted
from hmmvt.training.trainers.variational import AcceleratedVariational, Variational

_WORTH_SAMPLING = 1 << 19  # steps

TRAINERS: dict[str, type[Trainer]] = {
    "em": BaumWelch,
    "vt": ViterbiTraining,
    "va1": Adjusted,
    "va2": Inverted,
    "va2-joint": Joint,
    "mle": DirectLikelihood,
    "vb": Variational,
}
_ACCELERATED: dict[str, type[Trainer]] = {
    "em": Accelerated,
    "va1": AcceleratedAdjusted,
    "vb": AcceleratedVariational,
}


def trainer_for(method: str, accelerate: bool, n_steps: int) -> type[Trainer]:
    """Choose the trainer for data of `n_steps`. Some methods have accelerated forms."""
    if not (accelerate and method in _ACCELERATED):
        return TRAINERS[method]
    return Sampled if method == "em" and n_steps >= _WORTH_SAMPLING else _ACCELERATED[method]


def climber_for(method: str) -> type[Trainer]:
    """Choose the trainer by which default starts are compared."""
    return _ACCELERATED[method] if TRAINERS[method].bayesian else Accelerated
