"""Give the log-likelihood of the data under a model."""

import argparse

import numpy as np
from numpy.lib.stride_tricks import as_strided

from hmmvt.cli import rows
from hmmvt.cli.arguments import add_data, add_model, add_results, add_workers
from hmmvt.cli.data import read_data
from hmmvt.cli.outputs import opened, write_json, write_text
from hmmvt.cli.reading import FileColumns
from hmmvt.cli.saved import Saved, on_codes
from hmmvt.cli.workers import working_on

USAGE = "MODEL DATA"
EXAMPLES = """\
examples:
  hmmvt score model.json data.csv
  hmmvt score model.json reads.fa --per-sequence
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's flags."""
    add_model(parser)
    add_data(parser, remembered=True)
    add_results(parser).add_argument(
        "--per-sequence", action="store_true", help="give CSV with a row for each sequence"
    )
    add_workers(parser)


def run(args: argparse.Namespace) -> None:
    """Run the command."""
    saved = Saved.read(args.model)
    data, model = read_data(args, saved), on_codes(saved.model)
    table = data.table
    with working_on(data, args) as where:
        total = model.score(**where)
        if total == -np.inf:  # decoding raises an error that says where the data become impossible
            nowhere = as_strided(np.empty(1, np.int64), (len(table.values),), (0,))
            model.decode(**where, out=nowhere)
        several = args.per_sequence and len(table.lengths) > 1
        scores = model.score_sequences(**where) if several else np.array([total])
    if args.per_sequence:
        _write_each(table, scores, total, args)
    elif args.json:
        sizes = {"n_steps": len(table.values), "n_sequences": len(table.lengths)}
        write_json({"log_likelihood": total, **sizes}, args.output)
    else:
        write_text(repr(total), args.output)


def _write_each(
    table: FileColumns, scores: np.ndarray, total: float, args: argparse.Namespace
) -> None:
    style: rows.Style = "json" if args.json else "csv"
    names = "sequence", "length", "log_likelihood"
    blocks = (
        [
            rows.texts(table.ids or ["0"], np.arange(block.start, block.stop), style),
            rows.integers(table.lengths[block]),
            rows.reals(scores[block]),
        ]
        for block in rows.blocks_of(len(scores), len(names))
    )
    with opened(args.output) as file:
        rows.write_rows(file, style, names, blocks, {"log_likelihood": total})
