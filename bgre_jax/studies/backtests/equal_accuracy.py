"""A test that two forecasters of a panel are equally accurate."""

import numpy as np


def equal_accuracy(differences: np.ndarray, horizon: int) -> float:
    r"""The two-sided p-value that the expected difference in loss is zero, or NaN with too few.

    `differences` has the mean over units for each of :math:`n` origins, in order. An event that
    hits all units moves their losses together, so only origins count as evidence. Forecasts
    :math:`h` steps ahead overlap, so the variance is the mean square of the :math:`B` slowest
    cosine transforms, with :math:`B = \lfloor (n - 1) / (2h - 1) \rfloor`, and the statistic is
    referred to Student's :math:`t_B`. One step ahead that is the paired t-test.
    """
    from scipy.special import stdtr

    n_origins = len(differences)
    n_cosines = (n_origins - 1) // (2 * horizon - 1)
    if n_cosines < 1 or not np.any(differences):
        return np.nan
    angles = np.pi * np.outer(np.arange(1, n_cosines + 1), np.arange(n_origins) + 0.5) / n_origins
    scaled = differences / np.abs(differences).max()
    variance = 2 / n_origins * np.mean((np.cos(angles) @ scaled) ** 2)
    with np.errstate(divide="ignore"):
        statistic = scaled.mean() / np.sqrt(variance / n_origins)
    return float(2 * stdtr(n_cosines, -abs(statistic)))
