"""Checkpoints: a model file whose metadata holds all that a fit needs to go on."""

import hashlib
import json
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, is_dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hmmvt.emissions.base import Emission
from hmmvt.errors import FitWarning, warn_caller
from hmmvt.estimation.constraints import Step
from hmmvt.estimation.parameters import layout_of
from hmmvt.model import HMM
from hmmvt.parameters.parametric import Parametric
from hmmvt.passes.encoding import encoded
from hmmvt.storage import DAMAGE, Path, load_with_metadata, save
from hmmvt.training.loop import Run
from hmmvt.training.problem import Problem
from hmmvt.training.trainers import memory as read
from hmmvt.training.trainers.base import Memory, Trainer

VERSION = 1
# These belong to the format: old checkpoints are recognised by the same rows.
_PROBES, _PROBE_STEPS = 8, 64
_REST = 10.0  # seconds without saving after a refusal, each of which costs a second of retries


def _digest(*arrays: ArrayLike) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.nan_to_num(np.asarray(array, "<f8"), nan=-np.pi).tobytes())
    return digest.hexdigest()[:16]


def _data_digest(problem: Problem, emission: Emission) -> str:
    """Identify the data by their lengths and a few rows, without a pass over them."""
    data, n_steps = problem.source.data, problem.n_steps
    lows = sorted({max(n_steps - _PROBE_STEPS, 0) * i // (_PROBES - 1) for i in range(_PROBES)})
    ranges = [(low, min(low + _PROBE_STEPS, n_steps)) for low in lows]
    rows = zip(ranges, problem.source.rows(ranges), strict=True)
    probes = [encoded(data.window(*bounds, values), emission) for bounds, values in rows]
    extras = [probe.labels for probe in probes] + [data.weights]
    values = [probe.values for probe in probes] + [x for x in extras if x is not None]
    given = [
        array for probe in probes if probe.predictors for array in probe.predictors.arrays.values()
    ]
    return _digest(data.offsets, *values, *given)


def _classes(part: object) -> list[type]:
    """List the classes that reading back a family or a chain, or a list of them, takes."""
    if isinstance(part, dict):
        part = list(part.values())
    if isinstance(part, list | tuple):
        return [kind for item in part for kind in _classes(item)]
    return [type(part), *_classes(part.arguments)] if isinstance(part, Parametric) else []


def _plain(value: Any) -> object:
    return asdict(value) if is_dataclass(type(value)) else value.tolist()


class Checkpoint:
    """The file of one fit. Opening one that exists restores its seed to `problem`."""

    def __init__(
        self, path: Path, problem: Problem, method: str, structure: HMM, given_start: bool
    ) -> None:
        self.path, self.problem, self.structure = path, problem, structure
        held = problem.constraints.held
        prior = problem.constraints.prior
        correction = problem.correction
        self.identity: dict[str, Any] = {
            "method": method,
            "data": _data_digest(problem, structure.emission),
            "model": [
                type(structure.emission).__name__,
                structure.chain,
                {name: list(value.shape) for name, value in structure.parameters.items()},
            ],
            "start": _digest(*structure.parameters.values()) if given_start else None,
            "fixed": _digest(*(held[name] for name in sorted(held))),
            "prior": prior is not None and _digest(prior.moves, prior.first, prior.strength),
            "correction": None if correction is None else type(correction).__name__,
            "random_state": problem.seed if problem.seeded else None,
        }
        if sharing := layout_of(structure).sharing:
            self.identity["shared"] = _digest(
                *(getattr(field.domain, "common", 0) for field in sharing)
            )
        self._refused_at: float | None = None
        self.saved: list[Memory] = []
        if os.path.exists(path):
            self._read()
        elif not os.access(os.path.dirname(os.path.abspath(path)), os.W_OK):
            raise ValueError(f"checkpoint {os.fspath(path)}: its folder is missing or read-only")

    def _read(self) -> None:
        name = os.fspath(self.path)
        classes = _classes([self.structure.emission, self.structure.transitions])
        state = load_with_metadata(name, classes)[1].get("checkpoint")
        if not isinstance(state, dict) or not {"version", "fit", "seed", "runs"} <= state.keys():
            raise ValueError(f"{name} is a saved model, not a checkpoint; choose another path")
        if state["version"] != VERSION:
            raise ValueError(f"{name} is a checkpoint of a newer version; upgrade hmmvt")
        if not isinstance(state["fit"], dict):
            raise ValueError(f"{name} is damaged: it does not say which fit it belongs to")
        identity = {"shared": None, **self.identity}
        if differing := [key for key, value in identity.items() if state["fit"].get(key) != value]:
            raise ValueError(
                f"{name} is the checkpoint of another fit, which differs in: "
                f"{', '.join(differing)}. Delete it, or choose another path"
            )
        with self._reporting_damage():
            if type(seed := state["seed"]) is not int or not 0 <= seed < 2**63:
                raise ValueError("its seed is no whole number of 63 bits")
            self.problem.seed, self.saved = seed, list(state["runs"])
            self.problem.starts = read.numbers(state.get("starts", []))
        self.problem.search_cut_short = state.get("search_cut_short") is True

    @contextmanager
    def _reporting_damage(self) -> Iterator[None]:
        try:
            yield
        except DAMAGE as error:
            raise ValueError(f"{os.fspath(self.path)} is damaged: {error!r}") from None

    def runs(self, new_trainer: Callable[[], Trainer]) -> list[Run]:
        """Restore the runs so far: one for each start that was tried."""
        with self._reporting_damage():
            return [self._restored(saved, new_trainer()) for saved in self.saved]

    def _restored(self, saved: Memory, trainer: Trainer) -> Run:
        structure, values, reason = self.structure, saved["parameters"], saved["converged"]
        trainer.history.extend(read.numbers(saved["history"]))
        shapes = {name: list(np.shape(value)) for name, value in values.items()}
        if not trainer.history or shapes != self.identity["model"][2]:
            raise ValueError("a run has no history, or other parameters than the fit")
        trainer.restore(dict(saved["memory"]))
        run = Run(trainer, structure.replace(chain=structure.chain, **values))
        empty, collapsed = (
            np.array([*map(read.flag, saved[n])], bool) for n in ("empty", "collapsed")
        )
        if not (
            len(empty) == len(collapsed) == structure.n_states and isinstance(reason, str | None)
        ):
            raise ValueError("a run does not say how its last iteration went")
        run.step = Step(run.step.parameters, empty, collapsed)
        run.stop_reason, run.converged = reason, reason is not None
        run.n_passes = read.count(saved["n_passes"])
        return run

    def write(self, runs: Sequence[Run]) -> None:
        """Replace the file, atomically. Its model is the last run's."""
        resting = self._refused_at is not None and time.monotonic() < self._refused_at + _REST
        if resting and not runs[-1].converged:
            return
        saved = [
            {
                "parameters": run.step.parameters.named,
                "empty": run.step.empty,
                "collapsed": run.step.collapsed,
                "converged": run.stop_reason if run.converged else None,
                "n_passes": run.n_passes,
                "history": run.history,
                "memory": run.trainer.saved(),
            }
            for run in runs
        ]
        state = {"version": VERSION, "fit": self.identity, "seed": self.problem.seed, "runs": saved}
        state["starts"] = self.problem.starts
        if self.problem.search_cut_short:
            state["search_cut_short"] = True
        plain = json.loads(json.dumps(state, default=_plain))
        try:
            save(runs[-1].model, self.path, {"checkpoint": plain})
        except PermissionError:
            if self._refused_at is None:
                warn_caller(
                    f"the checkpoint {os.fspath(self.path)} could not be replaced, perhaps because "
                    "another program has it open; the fit goes on, and will try again",
                    FitWarning,
                )
            self._refused_at = time.monotonic()
