"""The errors and warnings that users may catch."""


class InputError(ValueError):
    """Something is wrong with the data or the options. The message names the cause and remedy."""


class ConvergenceWarning(UserWarning):
    """Chains disagree, effective draws are too few, or there are more groups than memory allows."""


class DataWarning(UserWarning):
    """A few wild values may decide a fit, or the data cannot give a number that was asked for."""
