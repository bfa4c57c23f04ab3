"""Simulate data from a model."""

import argparse
from collections.abc import Iterator

import numpy as np

from hmmvt.cli import rows
from hmmvt.cli.arguments import add_given, add_model, add_results, whole
from hmmvt.cli.data import terms_alone
from hmmvt.cli.figures import draw_states
from hmmvt.cli.limits import MOST_VALUES, check_size
from hmmvt.cli.outputs import opened
from hmmvt.cli.saved import Saved, alphabets_of, on_codes
from hmmvt.data.sequences import offsets_of

USAGE = "MODEL --steps N"
EXAMPLES = """\
The result is CSV: the model's columns, and the true state of each step.

examples:
  hmmvt sample model.json --steps 1000 --seed 0 > simulated.csv
  hmmvt sample model.json --steps 50 --sequences 20 --output simulated.csv
  hmmvt sample regression.json --given data.csv --output simulated.csv
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's flags."""
    add_model(parser)
    add = parser.add_argument
    add("-n", "--steps", type=whole(1), metavar="N", help="in each sequence (100)")
    add("--sequences", type=whole(1), metavar="N", help="how many sequences (1)")
    add("--seed", type=whole(0), metavar="N", help="(default: new draws each time)")
    add_results(parser, plot="the first column and its true states")
    add_given(parser)


def run(args: argparse.Namespace) -> None:
    """Run the command."""
    saved = Saved.read(args.model)
    model = saved.model
    style: rows.Style = "json" if args.json else "csv"
    width = model.emission.n_features
    if args.data is not None and (args.steps or args.sequences):
        args.parser.error("--given has a row for each step, so leave out --steps and --sequences")
    count, steps = args.sequences or 1, args.steps or 100
    with terms_alone(args, saved) as (table, terms):
        size = (steps * count if table is None else len(table.values)) * (width + 1)
        check_size(size, MOST_VALUES, "the sample would hold {} values", "ask for fewer steps")
        lengths = np.full(count, steps) if table is None else table.lengths
        X, states = on_codes(model).sample(lengths, args.seed, **terms)
    if args.plot is not None:
        draw_states(args.plot, model, model.emission.decode(X), states, lengths=lengths, **terms)
    names = list(map(str, model.columns or [f"x{j + 1}" for j in range(width)]))
    # With the fitted table's sequence column, the other commands read the sample as it is.
    with_ids = len(lengths) > 1 or saved.sequence_column is not None
    names += [] if table is None else [table.header[position] for position in table.kept]
    if with_ids:
        names.insert(0, rows.unused(saved.sequence_column or "sequence", names, "true_"))
    names.append(rows.unused("state", names, "true_"))
    alphabets, offsets = alphabets_of(model.emission), offsets_of(lengths)

    def blocks() -> Iterator[list[np.ndarray]]:
        for block in rows.blocks_of(len(X), len(names)):
            sequence = offsets.searchsorted(np.arange(block.start, block.stop), "right") - 1
            kept = [] if table is None else table.cells(table.kept, block.start, block.stop)
            ids = table and table.ids
            features = [
                rows.texts(alphabets[j], values, style) if j in alphabets else rows.reals(values)
                for j, values in enumerate(X[block].T)
            ]
            yield [
                *[rows.texts(ids, sequence, style) if ids else rows.integers(sequence)] * with_ids,
                *features,
                *(rows.as_given(cells, style) for cells in kept),
                rows.states(states[block], model.state_names, style),
            ]

    with opened(args.output) as file:
        rows.write_rows(file, style, names, blocks())
