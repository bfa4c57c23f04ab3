"""A chain whose matrix varies with the season, written as a user would. The manual shows it."""

import numpy as np

from hmmvt.emissions import SIMPLEX
from hmmvt.transitions import TimeVarying


class Seasonal(TimeVarying):
    """One transition matrix for each season. The covariate is the season's number."""

    domains = {"matrices": SIMPLEX}
    n_covariates = 1

    def __init__(self, matrices):
        super().__init__(matrices=matrices)  # (seasons, K, K)

    def typical_covariates(self):
        return np.arange(len(self.matrices))[:, None]

    def matrix_at(self, covariates):
        return self.matrices[covariates[:, 0].astype(int)]

    def statistics_at(self, covariates, weights):
        in_season = covariates == np.arange(len(self.matrices))
        return {"counts": np.einsum("ms,mij->sij", in_season, weights)}

    def update(self, statistics, held):
        return {"matrices": statistics["counts"]}  # the rows are scaled for us

    def log_probability(self, statistics):
        used = statistics["counts"] != 0
        return statistics["counts"][used] @ np.log(self.matrices[used])

    def take(self, states):
        return Seasonal(self.matrices[:, states][:, :, states])
