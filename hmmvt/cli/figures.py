"""The pictures that --plot writes. They need no display."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

from hmmvt import plot
from hmmvt.cli.data import Data
from hmmvt.cli.errors import CommandError
from hmmvt.cli.limits import MOST_VALUES, check_size
from hmmvt.cli.messages import tell
from hmmvt.cli.reading.dates import dates_of
from hmmvt.emissions import Regression
from hmmvt.errors import DataWarning
from hmmvt.model import HMM
from hmmvt.plot.features import feature_of
from hmmvt.plot.style import matplotlib
from hmmvt.runtime.atomic import atomic_write
from hmmvt.runtime.extras import require
from hmmvt.training.result import FitResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = "png", "svg", "pdf", "jpg", "jpeg"
_MOST_FEATURES = 4
_WIDTH, _ROW_HEIGHT, _DPI = 11, 2.6, 130


def _format(path: str) -> str:
    return os.path.splitext(path)[1][1:].lower()


def check_plot(path: str | None) -> None:
    """Refuse, before any work, a picture that could not be drawn."""
    if path is not None:
        if _format(path) not in _FORMATS:
            raise CommandError("--plot needs a name that ends in .png, .svg, .pdf or .jpg", path)
        require("matplotlib", "plot", "--plot")


def check_plot_size(path: str | None, data: Data, n_states: int) -> None:
    """Refuse data that are too large to draw from memory."""
    n_steps, width = data.table.values.shape
    if path is not None:
        what = "--plot would hold {} values and posteriors in memory"
        check_size(n_steps * (width + n_states), MOST_VALUES, what, "plot a part of the data")


@contextmanager
def figure(path: str, height: float, width: float = _WIDTH) -> Iterator["Figure"]:
    """Give an empty figure, and write it once it is drawn."""
    drawn = matplotlib("figure").Figure(figsize=(width, height), layout="constrained")
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # given on reading
        yield drawn
    with atomic_write(path, "wb") as file:
        drawn.savefig(file, format=_format(path), dpi=_DPI)


def dated(data: Data) -> object:
    """Give the features for a picture: as a frame with the rows' dates, if they have any."""
    X = data.with_symbols()
    if (dates := dates_of(data.table, len(X))) is None:
        return X
    try:
        pandas = require("pandas", "pandas", "A date axis")
    except ImportError as error:
        tell("note", f"the axis shows steps. {error}")
        return X
    return pandas.DataFrame(X, pandas.Index(dates.values, name=dates.name)).infer_objects()


def draw_fit(path: str, result: FitResult, data: Data) -> None:
    """Draw each feature over time and its densities, then the convergence and the transitions."""
    model, X, lengths = result.model, dated(data), data.table.lengths
    n_rows = min(model.emission.n_features, _MOST_FEATURES) + 1
    with figure(path, n_rows * _ROW_HEIGHT + 0.5) as drawn:
        *rows, last = drawn.subplots(n_rows, 2, width_ratios=(3, 2))
        for feature, (left, right) in enumerate(rows):
            plot.states(model, X, lengths, feature=feature, ax=left, **data.terms)
            family = feature_of(model, feature).family
            if not isinstance(family, Regression):
                plot.densities(model, X, lengths, feature=feature, ax=right, **data.terms)
            elif family.coefs.shape[2] > 1 and not family.enumerated_columns:
                plot.regressions(model, None, X, lengths, feature=feature, ax=right, **data.terms)
            else:
                plot.posteriors(model, X, lengths, ax=right, **data.terms)
        plot.convergence(result, ax=last[0])
        if len(model.clusters) > 1:
            plot.clusters(model, X, lengths, ax=last[1], **data.terms)
        elif model.transitions.timed and len(lengths) > 1:
            plot.prevalence(model, X, lengths, ax=last[1], **data.terms)
        elif model.transitions.n_covariates and not model.transitions.timed:
            plot.covariate_effects(model, None, X, lengths, ax=last[1], **data.terms)
        else:
            plot.transitions(model, ax=last[1])


def draw_states(path: str, model: HMM, X: object, states: np.ndarray | None, **given: Any) -> None:
    """Draw each feature coloured by its true `states`, or else as decoded, above the posteriors."""
    n_rows, decoded = min(model.emission.n_features, _MOST_FEATURES), states is None
    with figure(path, n_rows * _ROW_HEIGHT + (_ROW_HEIGHT if decoded else 1)) as drawn:
        axes = drawn.subplots(n_rows + decoded, sharex=True, squeeze=False)[:, 0]
        for feature in range(n_rows):
            plot.states(model, X, feature=feature, path=states, ax=axes[feature], **given)
        if decoded:
            plot.posteriors(model, X, ax=axes[-1], **given)
        for ax in axes[:-1]:
            ax.set_xlabel("")
