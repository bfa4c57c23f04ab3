"""Making pieces that were cut out of a sequence agree, and so exact.

Every piece first runs from guessed messages. Where a guess differs from what the neighbour really
sends, the piece runs again: all such pieces at once while that settles most of them, and one
after another when it does not. Forward messages settle first, since backward ones need them.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hmmvt.kernels.recursions.sweep import SEAM_TOLERANCE
from hmmvt.passes.job import Outcome


class Request(NamedTuple):
    """One run of a piece. A message that is None is to be guessed, or not needed."""

    piece: int
    entering: np.ndarray | None
    closing: np.ndarray | None


def _agree(used: np.ndarray | None, sent: np.ndarray | None) -> bool:
    if used is sent or used is None or sent is None or used.size != sent.size:
        return used is sent
    # Twice the kernels' tolerance, since either message may be off by that.
    size = np.maximum(np.minimum(np.abs(used), np.abs(sent)), 1)
    with np.errstate(invalid="ignore"):  # two infinities agree
        return not (np.abs(used - sent) > 2 * SEAM_TOLERANCE * size).any()


def settle(
    run: Callable[[list[Request]], Sequence[Outcome]],
    cut: Sequence[bool],
    speculate: bool,
    entering: np.ndarray | None = None,
    closing: np.ndarray | None = None,
) -> tuple[list[Outcome], list[Request]]:
    """Run all pieces until their messages agree; give each one's outcome and last request.

    `cut[i]` says whether a sequence runs on from piece i into the next. Without `speculate`, a
    piece waits for its forward message. `entering` and `closing` are the messages at the far ends.
    """
    n_pieces = len(cut) + 1
    requests = [Request(piece, None, None) for piece in range(n_pieces)]
    requests[0] = requests[0]._replace(entering=entering)
    requests[-1] = requests[-1]._replace(closing=closing)
    outcomes: dict[int, Outcome] = {}

    def submit(pieces: list[int]) -> None:
        outcomes.update(zip(pieces, run([requests[piece] for piece in pieces]), strict=True))

    def repair(direction: int, used: str, sent: str) -> None:
        def is_wrong(piece: int) -> bool:
            sender = piece - direction
            if not (0 <= piece < n_pieces and 0 <= sender < n_pieces and cut[min(piece, sender)]):
                return False
            if piece not in outcomes or sender not in outcomes:
                return True
            return not _agree(getattr(outcomes[piece], used), getattr(outcomes[sender], sent))

        wrong = set(filter(is_wrong, range(n_pieces)))
        together = speculate
        while wrong:
            pieces = sorted(wrong) if together else _frontier(wrong, chains, direction)
            for piece in pieces:
                message = getattr(outcomes[piece - direction], sent)
                requests[piece] = requests[piece]._replace(**{used: message})
            submit(pieces)
            before = len(wrong)
            touched = {*pieces, *(piece + direction for piece in pieces)}
            wrong = (wrong - touched) | set(filter(is_wrong, touched))
            together = together and 2 * len(wrong) <= before

    # Pieces that one sequence or more link together share a number.
    chains = np.cumsum([0, *np.logical_not(cut)]).tolist()
    submit([piece for piece in range(n_pieces) if speculate or piece == 0 or not cut[piece - 1]])
    repair(1, "entering", "leaving")
    if all(outcome.impossible is None for outcome in outcomes.values()):
        repair(-1, "closing", "opening")
    return [outcomes[piece] for piece in range(n_pieces)], requests


def _frontier(wrong: set[int], chains: list[int], direction: int) -> list[int]:
    """Find the wrong pieces whose incoming message can no longer change."""
    nearest = {chains[piece]: piece for piece in sorted(wrong, reverse=direction > 0)}
    return sorted(nearest.values())
