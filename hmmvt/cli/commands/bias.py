"""Report what Viterbi training and the Viterbi path would get wrong."""

import argparse

from hmmvt import plot
from hmmvt.analysis import viterbi_bias
from hmmvt.cli.arguments import add_given, add_model, add_results, add_workers, names, whole
from hmmvt.cli.data import terms_alone
from hmmvt.cli.figures import figure
from hmmvt.cli.limits import MOST_VALUES
from hmmvt.cli.messages import with_flags
from hmmvt.cli.outputs import write_json, write_text
from hmmvt.cli.saved import Saved

USAGE = "MODEL"
EXAMPLES = """\
The model is taken as the truth, and the data as endless, so no data file is needed.

examples:
  hmmvt bias model.json
  hmmvt bias model.json --steps 50 --fixed transmat --plot bias.png
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's flags."""
    add_model(parser)
    add = parser.add_argument
    add("--steps", type=whole(1, MOST_VALUES), metavar="N", help="in each sequence (endless)")
    add("--fixed", type=names, metavar="NAMES", help="what training holds, such as transmat")
    add(
        "--iterate",
        action=argparse.BooleanOptionalAction,
        help="follow the training to where it ends (default: for small models)",
    )
    add(
        "--efficiency",
        action=argparse.BooleanOptionalAction,
        help="compare the trainers' standard errors (default: for small models)",
    )
    add("--seed", type=whole(0), default=0, metavar="N", help="for any simulation (0)")
    add_results(parser, plot="each parameter's bias")
    add_workers(parser, cluster=False)
    add_given(parser)


def run(args: argparse.Namespace) -> None:
    """Run the command."""
    if args.data is not None and args.steps:
        args.parser.error("--given has a row for each step, so leave out --steps")
    saved = Saved.read(args.model)
    with terms_alone(args, saved) as (table, terms):
        report = viterbi_bias(
            saved.model,
            args.steps and [args.steps] if table is None else table.lengths,
            fixed=tuple(args.fixed or ()),
            iterate=args.iterate,
            efficiency=args.efficiency,
            random_state=args.seed,
            n_jobs=args.jobs,
            progress=args.progress,
            **terms,
        )
    if args.plot is not None:
        with figure(args.plot, 5.5, 7) as drawn:
            plot.bias(report, ax=drawn.subplots())
    if args.json:
        tables = {"parameters": list(report.parameters), "states": list(report.states)}
        if report.efficiency is not None:
            tables["efficiency"] = list(report.efficiency)
        notes = list(map(with_flags, report.notes))
        write_json({**tables, "simulated": report.simulated, "notes": notes}, args.output)
    else:
        write_text(str(report), args.output)
