"""Give each step's state on the likeliest (Viterbi) path."""

import argparse
import math
import shutil
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np

from hmmvt.cli import rows
from hmmvt.cli.arguments import add_data, add_model, add_results, add_workers
from hmmvt.cli.data import read_data
from hmmvt.cli.figures import check_plot, check_plot_size, draw_path
from hmmvt.cli.limits import check_size
from hmmvt.cli.outputs import check_outputs, opened
from hmmvt.cli.reading import Table, add_read_arguments
from hmmvt.cli.saved import Saved, on_codes
from hmmvt.cli.workers import working_on
from hmmvt.data.sequences import offsets_of

USAGE = "MODEL DATA"
EXAMPLES = """\
The result is CSV: a header, then one row for each step. States and steps count from 0.

examples:
  hmmvt decode model.json data.csv > states.csv
  hmmvt decode model.json data.csv --posteriors --plot states.png
  hmmvt decode model.json genome.fa --segments --output segments.bed
"""
_MOST_BYTES_IN_MEMORY = 1 << 25

Blocks = Iterator[list[np.ndarray]]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's flags."""
    add_model(parser)
    add_data(parser, remembered=True)
    add = add_results(parser, plot="the states").add_mutually_exclusive_group().add_argument
    add("--posteriors", action="store_true", help="add each state's probability: p0, p1, ...")
    add("--segments", action="store_true", help="a row for each run of one state; BED for FASTA")
    add_workers(parser)
    add_read_arguments(parser)


def run(args: argparse.Namespace) -> None:
    """Run the command."""
    check_outputs(args)
    check_plot(args.plot)
    saved = Saved.read(args.model)
    data, model = read_data(args, saved), on_codes(saved.model)
    table, n_states = data.table, model.n_states
    check_plot_size(args.plot, data, n_states)
    states = _scratch((len(table.values),), np.min_scalar_type(n_states))
    posteriors = _scratch((len(states), n_states), np.dtype(float)) if args.posteriors else None
    with working_on(data, args) as where:
        log_probability, _ = model.decode(**where, out=states)
        if posteriors is not None:
            model.smooth(**where, out=posteriors)
    if args.plot is not None:
        draw_path(args.plot, saved.model, data)

    style: rows.Style = "json" if args.json else "csv"
    if not args.segments:
        names = ["sequence", "step"] * bool(table.ids) + ["state"]
        names += [f"p{state}" for state in range(n_states)] * args.posteriors
        blocks = _steps(table, states, posteriors, len(names), style)
    elif table.format == "fasta" and not args.json:
        style, names = "bed", ["sequence", "start", "stop", "state"]
        blocks = _segments(table, states, style)
    else:
        names = ["sequence"] * bool(table.ids) + ["start", "stop", "length", "state"]
        blocks = _segments(table, states, style)
    with opened(args.output) as file:
        rows.write_rows(file, style, names, blocks, {"log_probability": log_probability})


def _scratch(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Make room for an output per step: if it is large, in a temporary file."""
    size = math.prod(shape) * dtype.itemsize
    if size <= _MOST_BYTES_IN_MEMORY:
        return np.empty(shape, dtype)
    free = shutil.disk_usage(tempfile.gettempdir()).free
    check_size(size, free, "the result needs {} bytes of temporary space", "TMPDIR sets where")
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, dtype, "w+", shape=shape)


def _steps(table: Table, states: np.ndarray, posteriors: Any, width: int, style: Any) -> Blocks:
    offsets = offsets_of(table.lengths)
    for block in rows.blocks_of(len(states), width):
        columns = []
        if table.ids:
            steps = np.arange(block.start, block.stop)
            sequence = offsets.searchsorted(steps, "right") - 1
            ids = rows.texts(table.ids, sequence, style)
            columns = [ids, rows.integers(steps - offsets[sequence])]
        columns.append(rows.integers(states[block]))
        if posteriors is not None:
            columns += map(rows.probabilities, np.asarray(posteriors[block]).T)
        yield columns


def _segments(table: Table, states: np.ndarray, style: rows.Style) -> Blocks:
    offsets, begun = offsets_of(table.lengths), 0
    for block in rows.blocks_of(len(states), 1):
        # The runs that end in this block, which takes one step more to tell.
        path = np.asarray(states[block.start : block.stop + 1])
        low, high = offsets.searchsorted([block.start, block.stop], "right")
        changes = block.start + 1 + np.flatnonzero(path[1:] != path[:-1])
        stops = np.union1d(changes, offsets[low:high])
        if not stops.size:
            continue
        starts, begun = np.append(begun, stops[:-1]), stops[-1]
        sequence = offsets.searchsorted(starts, "right") - 1
        numbers = [starts - offsets[sequence], stops - offsets[sequence]]
        numbers += [stops - starts] * (style != "bed") + [path[stops - 1 - block.start]]
        ids = [rows.texts(table.ids, sequence, style)] if table.ids else []
        yield [*ids, *map(rows.integers, numbers)]
