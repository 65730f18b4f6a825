"""Small simulated panels, and their targets under any model."""

import numpy as np

from bgre_jax.models import Prior
from bgre_jax.models.problem import build_problem
from bgre_jax.models.series import Series


def simulate(n_units=24, n_periods=9, *, effects=(-2.0, 2.0), sds=(0.5, 0.8), holes=False, seed=0):
    """An autoregression of 0.5 with a slope of 0.4. Unit i is in group ``i % len(effects)``."""
    rng, groups = np.random.default_rng(seed), np.arange(n_units) % len(effects)
    x, y = rng.normal(size=(2, n_units, n_periods))
    for t in range(1, n_periods):
        noise = np.take(sds, groups) * y[:, t]
        y[:, t] = np.take(effects, groups) + 0.5 * y[:, t - 1] + 0.4 * x[:, t] + noise
    if holes:
        y[::5, :2] = y[:, 4] = np.nan
    return Series(y, x[..., None], np.arange(n_periods), 2), groups


def target_of(series, model, prior="default", **known):
    prior = Prior(prior) if isinstance(prior, str) else prior
    return build_problem(series, model, prior, **known).target
