"""The flags that name states and transitions, as the library takes them."""

import argparse

import numpy as np

from hmmvt.cli.arguments import names
from hmmvt.cli.data import Data
from hmmvt.cli.errors import CommandError
from hmmvt.cli.reading.columns import list_names


def transitions(text: str) -> list[list[str]]:
    """Read pairs of states, such as 1:2,2:1."""
    pairs = [[state.strip() for state in pair.split(":")] for pair in names(text)]
    if not all(len(pair) == 2 and all(pair) for pair in pairs):
        raise argparse.ArgumentTypeError("give pairs FROM:TO, such as 0:1,1:0,1:2")
    return pairs


def _state(text: str, shown: list[str], flag: str) -> int:
    if text not in shown:
        raise CommandError(f"{flag} names the state {text!r}, but they are {list_names(shown)}")
    return shown.index(text)


def structure_keywords(args: argparse.Namespace, data: Data) -> dict[str, object]:
    """Give `fit`'s arguments `topology` and `exact`. Observed states go by their values."""
    observed = args.emission == ["observed"]
    if args.transitions and not (observed or isinstance(args.states, int)):
        raise CommandError("--transitions needs one number of states, in --states")
    if args.exact and "times" not in data.terms:
        raise CommandError("--exact lists states whose time of entry is known, so give --times")
    if args.exact and data.labels is None and not (observed or getattr(args, "start", None)):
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
