"""What `fit` and `select` share: the flags that describe a model and its training."""

import argparse
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from hmmvt.cli.arguments import Group, add_data, names, non_negative, whole
from hmmvt.cli.data import Data, read_data
from hmmvt.cli.errors import CommandError
from hmmvt.cli.limits import MOST_PARAMETERS, MOST_STARTS, check_size
from hmmvt.cli.reading.columns import list_names
from hmmvt.cli.terms import features_named, wanted_terms
from hmmvt.emissions import Categorical, Observed
from hmmvt.emissions.names import guess_for
from hmmvt.errors import ArgumentError
from hmmvt.estimation.priors import Prior
from hmmvt.training.methods import TRAINERS
from hmmvt.training.stays import LAWS

_SYMBOLS = "categorical"
_OF_THE_CHAIN = "transmat", "startprob", "weights", "jumps", "cluster_weights"


def _families(text: str) -> list[str]:
    listed = [name.lower() for name in names(text)]
    try:
        guess_for(listed)
    except ArgumentError as error:
        raise argparse.ArgumentTypeError(re.sub(r"[\[\]']", "", error.cause)) from None
    return listed


def _transitions(text: str) -> list[list[str]]:
    """Read pairs of states, such as 1:2,2:1."""
    pairs = [[state.strip() for state in pair.split(":")] for pair in names(text)]
    if not all(len(pair) == 2 and all(pair) for pair in pairs):
        raise argparse.ArgumentTypeError("give pairs FROM:TO, such as 0:1,1:0,1:2")
    return pairs


def add_training(parser: argparse.ArgumentParser, **states: Any) -> tuple[Group, Group]:
    """Declare the data, the model and its training, and give the last two groups of flags."""
    add_data(parser, remembered=False)
    model = parser.add_argument_group("the model")
    add = model.add_argument
    add("--states", **states)
    add(
        "--emission",
        type=_families,
        metavar="FAMILY",
        help="one family, or one for each column: gaussian (default), gaussian-full, "
        "gaussian-tied, gaussian-spherical, gaussian-mixture-N, student-t, gamma, log-normal, "
        "weibull, exponential, beta, von-mises, wrapped-cauchy, poisson, negative-binomial, "
        "binomial-N, bernoulli, multinomial, categorical (default for FASTA), "
        "zero-inflated-FAMILY, or observed if the column holds the states themselves",
    )
    add("--chain", choices=["markov", "iid"], help="iid fits a mixture (default: markov)")
    allowed = model.add_mutually_exclusive_group().add_argument
    allowed("--topology", choices=["left-right", "banded"], help="allow only these transitions")
    allowed("--transitions", type=_transitions, metavar="A:B,...", help="or only those listed")
    add(
        "--exact",
        type=names,
        metavar="STATES",
        help="with --times, absorbing states whose time of entry is known, such as death",
    )
    add(
        "--dwell",
        choices=list(LAWS),
        type=str.lower,
        metavar="LAW",
        help="fit a semi-Markov chain whose stays are poisson, negative-binomial or free",
    )
    add("--lags", type=whole(0), default=0, metavar="N", help="earlier steps to regress on (0)")
    add(
        "--shared",
        type=names,
        metavar="TERMS",
        help="terms with one coefficient for all states: names, regressors or lags; or emission, "
        "for clusters that differ only in their chains",
    )
    add("--stationary", action="store_true", help="start sequences from the stationary law")

    training = parser.add_argument_group("training")
    add = training.add_argument
    add(
        "--method",
        choices=list(TRAINERS),
        type=str.lower,
        default="em",
        metavar="METHOD",
        help="em (Baum-Welch, default), vt (Viterbi training), its adjustments va1, va2 and "
        "va2-joint, mle (direct maximum likelihood), or vb (variational Bayes)",
    )
    add("--seed", type=whole(0), default=0, metavar="N", help="for starts and simulation (0)")
    add(
        "--n-init",
        type=whole(1, MOST_STARTS),
        metavar="N",
        help="starts to try (default: as needed)",
    )
    add("--max-iter", type=whole(0), metavar="N", help="the most steps to take (5000)")
    add("--tol", type=non_negative, metavar="X", help="stop at this gain per observation")
    add("--fixed", type=names, metavar="NAMES", help="parameters to hold, such as transmat,means")
    add(
        "--prior",
        type=non_negative,
        metavar="WEIGHT",
        help="give each state this many typical observations, so that none collapses; with "
        "--covariates or --times, also this many of each transition",
    )
    return model, training


def training_keywords(args: argparse.Namespace, data: Data) -> dict[str, Any]:
    """Give `fit`'s arguments, apart from the data, the start and the family."""
    counts = args.prior if data.terms.keys() & {"covariates", "times"} else 0.0
    return {
        "chain": args.chain,
        "startprob": "stationary" if args.stationary else None,
        **_structure_keywords(args, data),
        "dwell": args.dwell,
        "lags": args.lags,
        "shared": tuple(args.shared or ()),
        "method": args.method,
        "fixed": tuple(args.fixed or ()),
        "prior": Prior(counts, emission=args.prior) if args.prior else None,
        "max_iter": args.max_iter,
        "tol": args.tol,
        "n_init": args.n_init,
        "random_state": args.seed,
        "progress": args.progress,
    }


def _state(text: str, shown: list[str], flag: str) -> int:
    if text not in shown:
        raise CommandError(f"{flag} names the state {text!r}, but they are {list_names(shown)}")
    return shown.index(text)


def _structure_keywords(args: argparse.Namespace, data: Data) -> dict[str, object]:
    """Give `fit`'s arguments `topology` and `exact`. Observed states go by their values."""
    observed = args.emission == ["observed"]
    if args.transitions and not (observed or isinstance(args.states, int)):
        raise CommandError("--transitions needs one number of states, in --states")
    if args.exact and "times" not in data.terms:
        raise CommandError("--exact lists states whose time of entry is known, so give --times")
    if args.exact and "labels" not in data.terms and not (observed or getattr(args, "start", None)):
        raise CommandError("only a label puts a row in an exact state, so give --label-column")
    topology, exact = args.topology, args.exact
    if args.transitions:
        shown = list(map(str, data.alphabets[0] if observed else range(args.states)))
        topology = np.eye(len(shown), dtype=bool)
        for pair in args.transitions:
            topology[tuple(_state(state, shown, "--transitions") for state in pair)] = True
    if exact and observed:
        exact = [_state(state, list(map(str, data.alphabets[0])), "--exact") for state in exact]
    elif exact:
        exact = [int(state) if state.isdecimal() else state for state in exact]
    return {"topology": topology, "exact": exact}


def read_for_new_model(args: argparse.Namespace, n_states: int) -> tuple[Data, object]:
    """Read the data as --emission needs them, and give `fit`'s argument `emission`."""
    if held := [name for name in args.fixed or () if name not in _OF_THE_CHAIN]:
        raise CommandError(f"--fixed {held[0]} has no values to hold; give them with fit --start")
    observed = args.emission == ["observed"]
    families = [_SYMBOLS] if observed else args.emission or ["gaussian"]
    if "observed" in families or (observed and len(args.columns or ()) > 1):
        raise CommandError("--emission observed is for one column, which holds the states")
    args.columns = features_named(wanted_terms(args, None), args.columns)
    if args.columns:
        families = families * len(args.columns) if families == [_SYMBOLS] else families
        _check_count(families, args.columns)
    elif len(families) > 1 and _SYMBOLS in families:
        raise CommandError("say which column each family is for, with --columns")
    data = read_data(args, None, [j for j, name in enumerate(families) if name == _SYMBOLS])
    table = data.table
    if table.format == "fasta":
        if args.emission not in (None, [_SYMBOLS]):
            raise CommandError("this holds letters, so --emission must be categorical", table.file)
        families = [_SYMBOLS]
    _check_count(families, table.columns)
    if n_states > (n_steps := len(table.values)):
        raise CommandError(
            f"{n_states:,} states are too many: the limit is the number of steps, {n_steps:,}",
            table.file,
        )
    width = len(table.columns) // len(families)
    size = sum(len(data.alphabets.get(j, ())) or _size(f, width) for j, f in enumerate(families))
    if args.lags >= n_steps:
        raise CommandError(f"--lags must be less than the number of steps, {n_steps:,}", table.file)
    size += len(table.columns) * (width * args.lags) ** 2  # a Newton step's sums
    what = "the states' emissions would have {} parameters"
    check_size(n_states * size, MOST_PARAMETERS, what, "use fewer states or a smaller family")

    if observed:
        return data, Observed(len(data.alphabets[0]))
    sizes = {j: len(symbols) for j, symbols in data.alphabets.items()}
    guesses = [
        Categorical(np.full(sizes[j], 1 / sizes[j])) if sizes.get(j) else name
        for j, name in enumerate(families)
    ]
    if len(guesses) == 1:
        return data, guesses[0]
    return data, guess_for(dict(zip(table.columns, guesses, strict=True)), table.columns)


def _check_count(families: list[str], columns: Sequence[str]) -> None:
    if len(families) not in (1, len(columns)):
        raise CommandError(
            f"--emission names {len(families)} families for the columns {list_names(columns)}; "
            "give one family, or one for each column"
        )


def _size(family: str, width: int) -> int:
    """Count roughly the numbers that describe one state."""
    components = re.search(r"mixture\D*(\d+)", family)
    covariances = width if re.search("full|tied", family) else 1
    return (int(components[1]) if components else 1) * width * (1 + covariances)
