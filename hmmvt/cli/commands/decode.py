"""Give each step's state on the likeliest (Viterbi) path."""

import argparse
import math
import shutil
import tempfile
from collections.abc import Iterator, Sequence

import numpy as np

from hmmvt.cli import rows
from hmmvt.cli.arguments import add_data, add_model, add_results, add_workers, names
from hmmvt.cli.data import read_data
from hmmvt.cli.figures import check_plot_size, dated, draw_states
from hmmvt.cli.limits import check_size
from hmmvt.cli.outputs import opened
from hmmvt.cli.reading import FileColumns
from hmmvt.cli.saved import Saved, on_codes
from hmmvt.cli.workers import working_on
from hmmvt.data.sequences import offsets_of

USAGE = "MODEL DATA"
EXAMPLES = """\
The result is CSV: a header, then one row for each step. States and steps count from 0.
A model with clusters adds the likeliest cluster of the row's sequence.

examples:
  hmmvt decode model.json data.csv > states.csv
  hmmvt decode model.json data.csv --keep date,price > states.csv
  hmmvt decode model.json data.csv --posteriors --plot states.png
  hmmvt decode model.json genome.fa --segments --output segments.bed
"""
_MOST_BYTES_IN_MEMORY = 1 << 25

Blocks = Iterator[list[np.ndarray]]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's flags."""
    add_model(parser)
    add_data(parser, remembered=True).add_argument(
        "--keep", type=names, metavar="A,B", help="columns to copy into the result, such as a date"
    )
    add = add_results(parser, plot="the states").add_mutually_exclusive_group().add_argument
    add("--posteriors", action="store_true", help="add each state's probability: p0, p1, ...")
    add("--segments", action="store_true", help="a row for each run of one state; BED for FASTA")
    add_workers(parser)


def run(args: argparse.Namespace) -> None:
    """Run the command."""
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
        shares = model.cluster_probabilities(**where) if len(model.clusters) > 1 else None
    if args.plot is not None:
        draw_states(args.plot, saved.model, dated(data), None, lengths=table.lengths, **data.terms)

    style: rows.Style = "json" if args.json else "csv"
    kept = [table.header[position] for position in table.kept]
    if not args.segments:
        suffixes = [f"_{name}" for name in model.state_names or ()] or range(n_states)
        before, after = ["sequence", "step"] * bool(table.ids), ["state"]
        after += [f"p{suffix}" for suffix in suffixes] * args.posteriors
        if shares is not None:
            after += ["cluster"] + [f"p_cluster{c}" for c in range(len(shares.T))] * args.posteriors
        width = len(before + kept + after)
        blocks = _steps(table, states, posteriors, shares, width, style, model.state_names)
    else:
        style = "bed" if table.format == "fasta" and not args.json else style
        before, after = ["sequence"] * bool(table.ids) + ["start", "stop", "length"], ["state"]
        before = before[:-1] if style == "bed" else before
        kept = [f"{end}_{name}" for name in kept for end in ("first", "last")]
        shares = None if style == "bed" else shares
        after += ["cluster"] * (shares is not None)
        blocks = _segments(table, states, shares, style, model.state_names)
    header = before + [rows.unused(name, before + after, "input_") for name in kept] + after
    with opened(args.output) as file:
        rows.write_rows(file, style, header, blocks, {"log_probability": log_probability})


def _scratch(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Make room for an output per step: if it is large, in a temporary file."""
    size = math.prod(shape) * dtype.itemsize
    if size <= _MOST_BYTES_IN_MEMORY:
        return np.empty(shape, dtype)
    free = shutil.disk_usage(tempfile.gettempdir()).free
    check_size(size, free, "the result needs {} bytes of temporary space", "TMPDIR sets where")
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, dtype, "w+", shape=shape)


def _steps(
    table: FileColumns,
    states: np.ndarray,
    posteriors: np.ndarray | None,
    shares: np.ndarray | None,
    width: int,
    style: rows.Style,
    state_names: Sequence[str] | None,
) -> Blocks:
    offsets = offsets_of(table.lengths)
    for block in rows.blocks_of(len(states), width):
        columns = []
        if table.ids or shares is not None:
            steps = np.arange(block.start, block.stop)
            sequence = offsets.searchsorted(steps, "right") - 1
        if table.ids:
            ids = rows.texts(table.ids, sequence, style)
            columns = [ids, rows.integers(steps - offsets[sequence])]
        if table.kept:
            kept = table.cells(table.kept, block.start, block.stop)
            columns += [rows.as_given(cells, style) for cells in kept]
        columns.append(rows.states(states[block], state_names, style))
        if posteriors is not None:
            columns += map(rows.probabilities, np.asarray(posteriors[block]).T)
        if shares is not None:
            columns.append(rows.integers(shares[sequence].argmax(axis=1)))
            columns += map(rows.probabilities, shares[sequence].T if posteriors is not None else ())
        yield columns


def _segments(
    table: FileColumns,
    states: np.ndarray,
    shares: np.ndarray | None,
    style: rows.Style,
    state_names: Sequence[str] | None,
) -> Blocks:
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
        numbers += [stops - starts] * (style != "bed")
        ids = [rows.texts(table.ids, sequence, style)] if table.ids else []
        kept = _at_ends(table, starts, stops, style) if table.kept else []
        state = rows.states(path[stops - 1 - block.start], state_names, style)
        cluster = [] if shares is None else [rows.integers(shares[sequence].argmax(axis=1))]
        yield [*ids, *map(rows.integers, numbers), *kept, state, *cluster]


def _at_ends(
    table: FileColumns, starts: np.ndarray, stops: np.ndarray, style: rows.Style
) -> list[np.ndarray]:
    """Spell each kept column at the first and the last step of each run."""
    # The first run may have begun many blocks ago, so its first step is read by itself.
    top = stops[0] - 1
    heads = table.cells(table.kept, starts[0], starts[0] + 1)
    spelt = []
    for head, cells in zip(heads, table.cells(table.kept, top, stops[-1]), strict=True):
        firsts = np.array([*head, *cells[starts[1:] - top]], object)
        spelt += [rows.as_given(firsts, style), rows.as_given(cells[stops - 1 - top], style)]
    return spelt
