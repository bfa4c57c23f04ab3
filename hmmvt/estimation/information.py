"""Standard errors from the observed information: the curvature of the log-likelihood."""

from collections.abc import Callable, Mapping

import numpy as np

from hmmvt.estimation.coordinates import Coordinates
from hmmvt.estimation.gradient import Gradient
from hmmvt.estimation.parameters import Parameters
from hmmvt.model import HMM
from hmmvt.parameters.domains import COVARIANCE

_STEP = 1e-4  # of a coordinate's unit
# With less than this share of one observation's information, a coordinate has run off to its
# domain's boundary, or belongs to a state with no data. The others are found with it held.
_NO_INFORMATION = 1e-3
_FLAT = 1e-7  # an eigenvalue of the information, scaled to a unit diagonal
_INVOLVED = 1e-3  # the share of an entry's slope along flat directions that undetermines it
_SLOPING, _FARTHEST = 1e-3, 1.0  # standard errors from the maximum
_MOST_PARAMETERS = 5000  # several matrices of this order are held in memory


def observed_errors(
    chart: Coordinates,
    slope: Callable[[np.ndarray], Gradient],
    floors: Mapping[str, np.ndarray],
    estimated: Mapping[str, np.ndarray],
    stepped: Parameters,
    boundary: Mapping[str, np.ndarray],
    changes: Callable[[HMM, HMM], Mapping[str, np.ndarray]],
) -> dict[str, np.ndarray]:
    """Find the standard errors of some quantities of the chart's model, by the delta method.

    `slope` makes one pass at given coordinates; each free parameter takes two. `stepped` is the
    model after one more step of Baum-Welch. The entries on the `boundary` are held. `changes`
    subtracts two models' quantities, which are those that `estimated` speaks of.
    """
    origin, steps = chart.origin, chart.differences(_STEP)
    if len(origin) > _MOST_PARAMETERS:
        raise ValueError(
            f"the observed information is found for at most {_MOST_PARAMETERS:,} free parameters, "
            f"and this model has {len(origin):,}; use hmmvt.analysis.bootstrap(result)"
        )
    resting = chart.gathered(boundary).astype(bool)
    for way in (-10 * steps, 10 * steps):
        resting |= np.abs(chart.floored(origin + way, floors) - (origin + way)) > steps
    tried = np.flatnonzero(~resting)
    information, gradient = np.zeros((len(origin), len(origin))), np.zeros(len(origin))
    slopes = {name: np.zeros((*mask.shape, len(origin))) for name, mask in estimated.items()}
    # From here on, each coordinate is measured in its own unit.
    units = np.where(chart.logarithmic, np.minimum(chart.units(), 1.0), chart.units())
    for i in tried:
        step = np.where(np.arange(len(origin)) == i, steps, 0.0)
        above, below, width = slope(origin + step), slope(origin - step), 2 * steps[i] / units[i]
        information[i] = (below.gradient - above.gradient) * units / width
        gradient[i] = (below.gradient[i] + above.gradient[i]) * units[i] / 2
        for name, change in changes(above.parameters.model, below.parameters.model).items():
            slopes[name][..., i] = change / width

    used = np.abs(information.diagonal()) > _NO_INFORMATION
    # An entry that stays exactly where it is, on a slope, is at a limit that its family sets.
    before, after = chart.centre.named, stepped.named
    unmoved = chart.gathered({name: after[name] == value for name, value in before.items()})
    used &= ~(unmoved & (gradient**2 > _SLOPING**2 * np.abs(information.diagonal())))
    scale = 1 / np.sqrt(np.abs(information.diagonal()[used]))
    roots, flat = _inverse_root(information[np.ix_(used, used)] * np.outer(scale, scale))
    if (distance := np.linalg.norm(gradient[used] * scale @ roots)) > _FARTHEST:
        raise ValueError(
            f"this model is about {distance:.2g} standard errors from a maximum of the likelihood, "
            "so its curvature says little; continue the fit with start=result.model"
        )
    errors, left_out = {}, entries_of(chart, ~used)
    for name, mask in estimated.items():
        error = delta_method(slopes[name][..., used] * scale, roots, flat, _INVOLVED)
        unknown = left_out.get(name, np.False_) | boundary.get(name, np.False_)
        errors[name] = np.where(mask, np.where(unknown, np.nan, error), 0.0)
    return errors


@np.errstate(invalid="ignore")
def delta_method(slopes: np.ndarray, root: np.ndarray, flat: np.ndarray, most: float) -> np.ndarray:
    """Find the errors of quantities with `slopes` (..., m), from a `root` of the covariance.

    They are NaN where more than the share `most` of a slope lies along the `flat` directions.
    """
    error, undetermined, size = (  # squares could overflow
        np.hypot.reduce(part, axis=-1, initial=0.0)
        for part in (slopes @ root, slopes @ flat, slopes)
    )
    return np.where((error > 0) & (error < np.inf) & (undetermined <= most * size), error, np.nan)


def _inverse_root(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give R, such that R R' inverts the curved directions, and the directions that are not."""
    spectrum, axes = np.linalg.eigh((information + information.T) / 2)
    noise = np.abs(information - information.T).max(initial=0.0)
    curved = spectrum > max(_FLAT, 10 * noise)
    return axes[:, curved] / np.sqrt(spectrum[curved]), axes[:, ~curved]


def entries_of(chart: Coordinates, chosen: np.ndarray) -> dict[str, np.ndarray]:
    """Mark the parameters' entries that stand for the `chosen` coordinates."""
    marks = {}
    for name, real in chart.reals_at(np.where(chosen, np.nan, 0.0)).items():
        mark = np.isnan(real)
        domain = chart.domains[name]
        marks[name] = mark | mark.mT if domain is COVARIANCE else domain.tied(mark)
    if "transmat" in marks:  # a stay, or a mixture's weight, is one of its entries in other terms
        derived = chart.centre.transitions.influenced_quantities(marks)
        marks["dwell_times"] = derived["dwell_times"]
        if chart.centre.transitions.independent:
            marks["weights"] = derived["weights"]
    return marks
