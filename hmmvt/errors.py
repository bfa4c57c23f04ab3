"""The warnings and errors that callers may want to catch by class."""


class FitWarning(UserWarning):
    """Base class of the warnings that `fit` gives. Each comes at most once per fit."""


class ConvergenceWarning(FitWarning):
    """The fit stopped before it had converged."""


class EmptyStateWarning(FitWarning):
    """A state explained none of the data, so it kept its values."""


class CollapseWarning(FitWarning):
    """A state's spread shrank until it rested on its floor."""


class ChainWarning(FitWarning):
    """It is unclear whether the chain was meant to be a mixture or a Markov chain."""


class CorrectionWarning(FitWarning):
    """The correction could not be applied in full."""


class FamilyWarning(FitWarning):
    """A family's `update` gave no value, or made the fit worse."""


class DataWarning(UserWarning):
    """The data may not mean what they are taken for, as when their dates run backwards."""


class ImpossibleDataError(ValueError):
    """The model gives the data probability zero."""
