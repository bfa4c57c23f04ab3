"""One step of each training method."""

from hmmvt.training.trainers.adjusted import Adjusted
from hmmvt.training.trainers.base import Trainer
from hmmvt.training.trainers.direct import DirectLikelihood
from hmmvt.training.trainers.joint import Joint
from hmmvt.training.trainers.plain import BaumWelch, ViterbiTraining
from hmmvt.training.trainers.va2 import Inverted

TRAINERS: dict[str, type[Trainer]] = {
    "em": BaumWelch,
    "vt": ViterbiTraining,
    "va1": Adjusted,
    "va2": Inverted,
    "va2-joint": Joint,
    "mle": DirectLikelihood,
}
