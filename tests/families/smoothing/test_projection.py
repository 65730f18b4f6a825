"""The compiled average over parameter sets, against the recursions for one unit at a time."""

import numpy as np
import pytest
from scipy.special import softmax

from bgre_jax._runtime import programs
from bgre_jax.families.history import History
from bgre_jax.families.smoothing import filter as ets
from bgre_jax.families.smoothing import forms
from bgre_jax.families.smoothing.projection import project
from bgre_jax.models.series import Series

LENGTH, HORIZON, N_UNITS = 4, 9, 37


@pytest.mark.parametrize("device_bytes", [None, 2**34])
def test_forecasts_average_each_sets_own_recursion(monkeypatch, device_bytes):
    monkeypatch.setattr(programs, "_own_bytes", lambda _: device_bytes)
    rng, steps = np.random.default_rng(0), np.arange(14)
    y = rng.normal(size=(N_UNITS, 14)).cumsum(1) + 3 * (steps % LENGTH == 1)
    history = History.of(Series(y, np.zeros((*y.shape, 0)), steps), 99, None)
    pooled = forms.panel_statistics(history, LENGTH)
    inputs, scaling = forms.standardise(history, pooled, pooled.shares)
    sets = ets.candidate_sets(seasonal=True, may_log=False).take(np.arange(128))
    log_prior, origins = rng.normal(size=(N_UNITS, 128)), np.array([2, 7, 13])
    x = np.zeros((14 + HORIZON, N_UNITS, 0))
    found = project(sets, log_prior, inputs, scaling, x, origins, np.full(N_UNITS, 0.5))

    expected = np.empty((HORIZON, len(origins), N_UNITS, 1))
    for units, states, seasons in ets.filter_states(sets, inputs):
        for at, origin in enumerate(origins):
            level, slope, drift, mean, *_, fit = (values[origin] for values in states)
            weights = softmax(log_prior[units] + 0.5 * fit, 1)
            for step in range(HORIZON):
                level = (
                    level
                    + sets.damping * slope
                    + sets.drift_weight * drift
                    + (1 - sets.rho) * (mean - level)
                )
                slope = sets.damping * slope
                z = level + seasons[origin + 1 + step % LENGTH]
                expected[step, at, units, 0] = (weights * z).sum(1)
    ahead = x[origins + 1 + np.arange(HORIZON)[:, None]]
    centre = scaling.outcomes(expected, ahead, np.array([[0]]))[0][..., 0]
    np.testing.assert_allclose(found.centre, centre, atol=1e-9)
