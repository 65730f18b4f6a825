"""The errors and warnings that users may catch."""


class InputError(ValueError):
    """The data or the options cannot be used. The message names the cause and the remedy.

    Examples
    --------
    >>> try:
    ...     bg.read_panel(data, unit="firm", time="year", decimal=";")
    ... except bg.InputError as error:
    ...     print(error)
    decimal=';' is not understood. Use '.' or ','.
    """


class ConvergenceWarning(UserWarning):
    """Chains disagree, effective draws are too few, or there are more groups than memory allows.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():  # Check `converged` on the result instead.
    ...     warnings.simplefilter("ignore", bg.ConvergenceWarning)
    ...     quiet = bg.fit(formula, past, **keys, model="ti-hetero")
    """


class DataWarning(UserWarning):
    """The data may mislead a result, as outliers can, or cannot give a requested number.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():  # Silence the warning about data that have been checked.
    ...     warnings.simplefilter("ignore", bg.DataWarning)
    ...     ahead = fit.forecast()
    """
