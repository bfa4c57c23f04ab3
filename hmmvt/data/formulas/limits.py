"""Bounds on a formula's size, so that a short text cannot ask for endless work or memory."""

LONGEST_TEXT = 20_000  # characters
DEEPEST = 100  # brackets and operations within one another
MOST_TERMS = 2000
MOST_FACTORS = 8  # in one term; the work of finding a full-rank coding doubles with each
MOST_COLUMNS = 10_000  # once levels and splines are expanded
MOST_KNOTS = 500
HIGHEST_DEGREE = 50


class LimitError(ValueError):
    """A formula exceeds one of the bounds."""
