"""Fit several numbers of states, and choose one."""

import argparse
import math

import numpy as np

from hmmvt import plot
from hmmvt.analysis import select_states
from hmmvt.cli.arguments import add_results, add_workers, names, whole
from hmmvt.cli.figures import figure
from hmmvt.cli.limits import MOST_STATES, MOST_VALUES, check_size
from hmmvt.cli.outputs import is_stdout, write_json, write_text
from hmmvt.cli.training import add_training, read_for_new_model, training_keywords
from hmmvt.cli.workers import working_on

USAGE = "DATA"
EXAMPLES = """\
examples:
  hmmvt select counts.csv --emission poisson --states 4
  hmmvt select data.csv --states 2-6 --criterion held-out --output best.json --plot states.png
"""


def _candidates(text: str) -> list[int]:
    count, listed = whole(1, MOST_STATES), set[int]()
    items = names(text)
    for item in items:
        low, dash, high = item.partition("-")
        first = count(low) if dash or len(items) > 1 else 1
        listed.update(range(first, count(high if dash else low) + 1))
    if not listed:
        raise argparse.ArgumentTypeError(f"give the smaller number first, not {text!r}")
    return sorted(listed)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's flags."""
    model, _ = add_training(
        parser,
        type=_candidates,
        default="5",
        metavar="LIST",
        help="the candidates: 2-6, or 2,4,8, or 5 (the default) for 1 to 5",
    )
    add = model.add_argument
    add("--clusters", type=_candidates, metavar="LIST", help="numbers of clusters to try, likewise")
    add("--criterion", choices=["bic", "aic", "held-out"], default="bic", help="(default: bic)")
    add("--folds", type=whole(2), default=5, metavar="N", help="for held-out (5)")
    add_results(parser, "save the chosen model here; - is stdout", "the criteria")
    add_workers(parser)


def run(args: argparse.Namespace) -> None:
    """Run the command."""
    if args.criterion == "held-out" and args.scheduler is not None:
        args.parser.error("--criterion held-out works in memory, so leave --scheduler out")
    data, emission = read_for_new_model(args, max(args.states) * max(args.clusters or [1]))
    with working_on(data, args) as where:
        if args.criterion == "held-out":
            what = "--criterion held-out would hold {} values in memory"
            check_size(math.prod(where["X"].shape), MOST_VALUES, what, "use --criterion bic")
            where["X"] = np.asarray(where["X"][:])
        selection = select_states(
            **where,
            n_states=args.states,
            n_clusters=args.clusters,
            criterion=args.criterion,
            folds=args.folds,
            emission=emission,
            **training_keywords(args, data),
        )
    best = selection.best.model
    if args.output is not None:
        data.saved(best).write(args.output)
    if args.plot is not None:
        with figure(args.plot, 4, 6) as drawn:
            plot.selection(selection, ax=drawn.subplots())
    if is_stdout(args.output):
        return
    K, C = best.clusters[0].n_states, len(best.clusters)
    if args.json:
        chosen = {"best": K} | ({"best_clusters": C} if args.clusters else {})
        write_json({"criterion": args.criterion, **chosen, "rows": list(selection)})
    else:
        states = f"{C} clusters of " * (C > 1) + f"{K} state{'s' * (K > 1)}"
        write_text(f"{selection}\n\nBest by {args.criterion}: {states}")
