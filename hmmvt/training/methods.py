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

_WORTH_SAMPLING = 1 << 19  # steps

TRAINERS: dict[str, type[Trainer]] = {
    "em": BaumWelch,
    "vt": ViterbiTraining,
    "va1": Adjusted,
    "va2": Inverted,
    "va2-joint": Joint,
    "mle": DirectLikelihood,
}


def trainer_for(method: str, accelerate: bool, n_steps: int) -> type[Trainer]:
    """Choose the trainer for data of `n_steps`. Baum-Welch and VA1 have accelerated forms."""
    if accelerate and method == "va1":
        return AcceleratedAdjusted
    if not (accelerate and method == "em"):
        return TRAINERS[method]
    return Sampled if n_steps >= _WORTH_SAMPLING else Accelerated
