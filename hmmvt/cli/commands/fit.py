"""Fit a model to a data file, and save it."""

import argparse
import os
import tempfile
from dataclasses import replace
from typing import Any

import numpy as np

from hmmvt.analysis import bootstrap
from hmmvt.cli.arguments import add_results, add_workers, names, whole
from hmmvt.cli.data import Data, read_data
from hmmvt.cli.figures import check_plot_size, draw_fit
from hmmvt.cli.limits import MOST_STATES, check_size
from hmmvt.cli.messages import tell, with_flags
from hmmvt.cli.outputs import is_stdout, write_json, write_text
from hmmvt.cli.saved import Saved, on_codes
from hmmvt.cli.training import add_training, read_for_new_model, training_keywords
from hmmvt.cli.workers import working_on
from hmmvt.estimation.uncertainty import Uncertainty
from hmmvt.training.clusters import cluster_sizes, sizes_of
from hmmvt.training.fit import fit
from hmmvt.training.methods import TRAINERS
from hmmvt.training.result import FitInterrupted, FitResult

USAGE = "DATA --states K --output MODEL"
EXAMPLES = """\
examples:
  hmmvt fit data.csv --columns a,b --states 2 --method va1 --output model.json
  hmmvt fit counts.csv --emission poisson --states 3 --plot fit.png
  hmmvt fit data.csv --states 10 --method vb --prune --output model.json
  hmmvt fit sleep.csv --states 3 --dwell negative-binomial --output model.json
  hmmvt fit genome.fa --states 2 --output model.json
  hmmvt fit tracks.csv --sequence-column id --columns step,angle --states 2 \\
      --emission zero-inflated-gamma,von-mises --output model.json
  hmmvt fit rates.csv --columns rate --states 2 --lags 1 --regressors gap,inflation
  hmmvt fit tracks.csv --columns step --states 2 --covariates '~ depth + C(sex)'
  hmmvt fit lives.csv --sequence-column id --states 3 --clusters 2 --start-covariates sex
  hmmvt fit visits.csv --sequence-column id --times date --columns grade --states 3 \\
      --emission observed --transitions well:ill,ill:well,ill:dead --exact dead
  hmmvt fit more.csv --start model.json --fixed transmat --output new.json
"""
_FIGURES = "method", "converged", "n_iter", "n_passes", "log_likelihood", "aic", "bic"


def _sizes(text: str) -> int | list[int]:
    count = whole(1, MOST_STATES)
    return list(map(count, names(text))) if "," in text else count(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's flags."""
    model, training = add_training(
        parser, type=_sizes, metavar="K", help="the number of states; 5,4 gives each cluster's"
    )
    model.add_argument(
        "--clusters", type=whole(1, MOST_STATES), metavar="C", help="clusters of whole sequences"
    )
    model.add_argument("--start", metavar="MODEL", help="go on from a saved model instead")
    training.add_argument(
        "--checkpoint", metavar="FILE", help="rewrite this after each step; resume if it exists"
    )
    training.add_argument(
        "--prune", action="store_true", help="with --method vb, save only the states in use"
    )
    add_results(parser, "save the model here; - is stdout", "the fit").add_argument(
        "--standard-errors",
        action="store_true",
        help="find them even if that is slow; by a bootstrap, unless the method is em, mle or vb",
    )
    add_workers(parser)


def run(args: argparse.Namespace) -> None:
    """Run the command."""
    if args.start is None and args.states is None:
        args.parser.error("give --states, or a model to go on from with --start")
    if args.start is not None and (args.emission or args.topology or args.transitions):
        args.parser.error("--start settles the family and the topology, so leave those flags out")
    bayesian = TRAINERS[args.method].bayesian
    if args.prune and not bayesian:
        args.parser.error("--prune needs --method vb, which empties the spare states")
    data, beginning = _beginning(args)
    check_plot_size(args.plot, data, sum(beginning["n_states"]))
    with working_on(data, args) as where:
        try:
            keywords = where | beginning | training_keywords(args, data)
            result: Any = fit(**keywords, checkpoint=args.checkpoint)
        except FitInterrupted as interrupt:
            interrupt.add_note(_kept(interrupt.result, data, args))
            raise
        saved = data.saved(result.pruned() if args.prune else result.model)
        if args.output is not None:
            saved.write(args.output)
        elif not (args.json or args.quiet):
            tell("note", "the model is not saved; --output FILE saves it")
        uncertainty = _uncertainty(result, args) if args.standard_errors else None
        figures = {name: getattr(result, name) for name in _FIGURES + ("lower_bound",) * bayesian}
    # The likelihood has been read, so the result no longer needs the model that takes codes.
    result.model = data.saved(result.model).model
    if args.json and not is_stdout(args.output):
        figures |= {
            "stop_reason": with_flags(result.stop_reason),
            "n_parameters": result.n_parameters,
            "n_observations": int(result.n_observations),
            "history": result.history,
            "standard_errors": uncertainty and uncertainty.stderr,
        }
        write_json({**figures, "model": saved.document})
    elif not is_stdout(args.output):
        shown = None if bayesian else uncertainty and replace(uncertainty, model=result.model)
        write_text(result.summary(shown))
    if args.plot is not None:
        draw_fit(args.plot, result, data)


def _beginning(args: argparse.Namespace) -> tuple[Data, dict[str, Any]]:
    if args.start is None:
        if isinstance(args.states, list) and args.clusters not in (None, len(args.states)):
            args.parser.error(
                f"--states needs one number, or one for each of {args.clusters} clusters"
            )
        sizes = cluster_sizes(args.states, args.clusters)
        check_size(sum(sizes), MOST_STATES, "the clusters have {} states", "use fewer")
        if len(sizes) == 1 and "emission" in (args.shared or ()):
            args.parser.error("--shared emission is for clusters, so give --clusters")
        data, emission = read_for_new_model(args, sum(sizes))
        return data, {"n_states": sizes, "n_clusters": len(sizes), "emission": emission}
    saved = Saved.read(args.start)
    sizes = sizes_of(saved.model)
    if args.clusters not in (None, len(sizes)):
        args.parser.error(f"--clusters is {args.clusters}, but {args.start} has {len(sizes)}")
    if args.states is not None and [args.states] * len(sizes) != sizes != args.states:
        given, found = (",".join(map(str, np.ravel(each))) for each in (args.states, sizes))
        args.parser.error(f"--states is {given}, but {args.start} has {found} states")
    beginning = {"n_states": sizes, "start": on_codes(saved.model)}
    return read_data(args, saved), beginning


def _uncertainty(result: FitResult, args: argparse.Namespace) -> Uncertainty:
    if result.method in ("em", "mle", "vb"):
        return result.uncertainty()
    return bootstrap(result, random_state=args.seed, n_jobs=args.jobs, progress=args.progress)


def _kept(result: FitResult, data: Data, args: argparse.Namespace) -> str:
    """Save an unfinished model under a new name, so that it never passes for a finished one."""
    folder = None
    if args.output is not None and not is_stdout(args.output):
        folder = os.path.dirname(os.path.abspath(args.output))
        folder = folder if os.access(folder, os.W_OK) and folder != "/dev" else None
    handle, path = tempfile.mkstemp(".json", "interrupted-", folder)
    os.close(handle)
    data.saved(result.model).write(path)
    resume = "the same command resumes" if args.checkpoint else "--start goes on from it"
    return f"the model after {result.n_iter} steps is in {path}; {resume}"
