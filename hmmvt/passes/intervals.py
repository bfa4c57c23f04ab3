"""What a chain reads at each step: its covariates, and in continuous time the interval too."""

from dataclasses import replace

import numpy as np

from hmmvt.data.sequences import Sequences
from hmmvt.data.times import elapsed, shown
from hmmvt.errors import DataError
from hmmvt.parameters.parametric import Arrays

# The key of inputs that are worked out already. A simulation keeps these in place of times, since
# it takes rows out of their order.
INTERVALS = "intervals"
_LONGEST = 1e100
_ROWS_AT_ONCE = 1 << 15


def chain_inputs(arrays: Arrays, offsets: np.ndarray, low: int, high: int) -> np.ndarray:
    """Give what leads into each of the steps [low, high), from the checked `arrays` by role.

    With times, that is the covariates of the step before, and then the time since. A sequence's
    first step has its own covariates, and an interval of 0.
    """
    if INTERVALS in arrays:
        return arrays[INTERVALS][low:high]
    if "times" not in arrays:
        return (
            arrays["covariates"][low:high] if "covariates" in arrays else np.empty((high - low, 0))
        )
    times, covariates = arrays["times"][:, 0], arrays.get("covariates")
    inputs = np.empty((high - low, 1 if covariates is None else 1 + covariates.shape[1]))
    firsts = offsets[slice(*offsets.searchsorted([low, high]))]
    firsts, second = firsts if low else np.append(firsts, 0), max(low, 1)
    with np.errstate(over="ignore"):  # between two sequences, the difference may be anything
        inputs[second - low :, -1] = elapsed(times[second - 1 : high - 1], times[second:high])
    inputs[firsts - low, -1] = 0.0
    if covariates is not None:
        inputs[second - low :, :-1] = covariates[second - 1 : high - 1]
        inputs[firsts - low, :-1] = covariates[firsts]
    return inputs


def inputs_of_all(data: Sequences) -> np.ndarray:
    """Give the `chain_inputs` of all the steps of checked `data`."""
    return np.asarray(chain_inputs(data.given, data.offsets, 0, data.n_steps), np.float64)


def with_intervals(arrays: Arrays, offsets: np.ndarray) -> Arrays:
    """Replace any times, and the covariates that go with them, by the chain's inputs."""
    if "times" not in arrays:
        return arrays
    others = {
        role: values for role, values in arrays.items() if role not in ("times", "covariates")
    }
    inputs, firsts = chain_inputs(arrays, offsets, 0, len(arrays["times"])), offsets[:-1]
    # An endless run passes over the first steps too, so they get an interval like the others.
    inputs[firsts, -1] = inputs[(firsts + 1) % len(inputs), -1]
    return {**others, INTERVALS: inputs}


def with_times(arrays: Arrays) -> dict[str, np.ndarray]:
    """Undo `with_intervals`, for a caller's keywords. The times run on through all the rows."""
    if (inputs := arrays.get(INTERVALS)) is None:
        return dict(arrays)
    others = {role: values for role, values in arrays.items() if role != INTERVALS}
    covariates = {"covariates": np.roll(inputs[:, :-1], -1, axis=0)} if inputs.shape[1] > 1 else {}
    return {**others, **covariates, "times": inputs[:, -1].cumsum()}


def resumed(data: Sequences, step: int, latest: Arrays | None) -> Sequences:
    """Work out the inputs of checked `data`, whose `step` follows an earlier `latest` row."""
    assert data.predictors is not None
    arrays = dict(with_intervals(data.predictors.arrays, np.zeros(1, np.int64)))
    if latest is not None:
        times = latest["times"], data.given["times"][step]
        arrays[INTERVALS][step] = np.append(latest.get("covariates", ()), elapsed(*times))
        if arrays[INTERVALS][step, -1] < 0:
            raise _backwards(data, step, times[0][0], times[1][0])
    return replace(data, predictors=replace(data.predictors, arrays=arrays))


def check_times(times: np.ndarray, data: Sequences) -> None:
    """Refuse `times` (n, 1) that are missing, or that run backwards within a sequence."""
    for low in range(0, len(times), _ROWS_AT_ONCE):
        piece = times[low : low + _ROWS_AT_ONCE, 0]
        dated = piece.dtype.kind in "Mm"
        if (bad := np.isnat(piece) if dated else ~(np.abs(piece, dtype=float) < _LONGEST)).any():
            step = low + int(bad.argmax())
            state = "missing" if times[step, 0] != times[step, 0] else times[step, 0]
            raise row_error(data, step, f"the time is {state}", "Give it, or drop the row")
        intervals = chain_inputs({"times": times}, data.offsets, low, low + len(piece))
        if intervals.min() < 0:
            step = low + int((intervals < 0).argmax())
            raise _backwards(data, step, times[step - 1, 0], times[step, 0])


def _backwards(data: Sequences, step: int, earlier: object, later: object) -> DataError:
    fault = f"the times run backwards, from {shown(earlier)} to {shown(later)}"
    remedy = "Sort the rows by time, and if they hold several sequences, tell those apart"
    return row_error(data, step, fault, remedy)


def row_error(
    data: Sequences, step: int, fault: str, remedy: str, kind: type[DataError] = DataError
) -> DataError:
    """Make an error that names the sequence and the row of a step."""
    sequence, ids, row = data.sequence_at(step), data.context.ids, data.row_of(step)
    name = f" ({data.context.by} {ids[sequence]!r})" if ids and ids[sequence] is not None else ""
    place = f"sequence {data.origin[1] + sequence}{name}, step {step - data.offsets[sequence]}"
    message = f"{fault}, at {place} (row {row}). {remedy}"
    return kind(message, f"{fault}. {remedy}", row, in_terms=True)
