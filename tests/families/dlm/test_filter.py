"""The filter and the pooled regressions, against dense linear algebra and plain loops."""

import numpy as np
import pytest
from scipy import stats

from bgre_jax.families.dlm import filter as kalman
from bgre_jax.families.dlm import pooling

FREE = np.array([[-2.0, 0.5, 1.0, -2.0, 1.5, -1.0, 2.0, -2.0, 1.0]])


def whiten(values, weights, lengths, start=0, free=FREE):
    rows = weights[..., None] * np.array([1.0, 0.0, 1.0])
    return kalman.whiten(values[:, 0, :-1], values[..., -1:], rows, free, lengths, start)


def test_whitening_gives_the_generalised_least_squares_of_the_dense_model():
    values, times = np.random.default_rng(0).normal(size=(40, 1, 3)), np.arange(40)
    is_seen = (times % 7 != 3) & ~np.isin(times, range(20, 26))
    level, cycle, phi = (one[0] for one in kalman.Dynamics.of(FREE)[:3])
    dense = 1e8 + level * (np.minimum.outer(times, times) + 1) + np.eye(40)
    dense += cycle / (1 - phi**2) * phi ** abs(times[:, None] - times)
    dense, rows = dense[np.ix_(is_seen, is_seen)], values[is_seen, 0]

    (products,), _, variance = whiten(values, is_seen[:, None], (), free=FREE - 50 * np.eye(9)[3])
    assert products == pytest.approx(rows.T @ np.linalg.solve(dense, rows), rel=1e-5)
    assert np.log(variance[is_seen]).sum() == pytest.approx(np.linalg.slogdet(dense)[1], rel=1e-6)


def test_seasonal_drifts_follow_their_recursion_and_forecast_as_the_filter_does():
    values, lengths = np.random.default_rng(1).normal(size=(60, 1, 1)), (4, 12)
    seen = kalman.monitor(values, FREE, np.array([100.0]), lengths, (1, 3))
    gains, dampings = (one[:, 0] for one in kalman.Dynamics.of(FREE)[-2:])
    drifts = np.zeros((72, 2))
    for period, value in enumerate(values[:, 0, 0]):
        rest = value - seen.states[period, 0, 0] - drifts[period].sum()
        drifts[period + np.array(lengths), [0, 1]] = dampings * (drifts[period] + gains * rest)
    assert seen.states[:, 0, 2:] == pytest.approx(drifts[:60])

    weights = 1.0 * (np.arange(60)[:, None] < 57)
    _, errors, variance = whiten(values, weights, lengths)
    assert seen.errors[-1, 0, 1] == pytest.approx(errors[-1, 0])
    assert seen.variance[-1, 0, 1] == pytest.approx(variance[-1, 0])


def test_an_outlier_hardly_moves_the_level_and_a_shift_is_followed():
    noise, free = (
        np.random.default_rng(2).normal(size=(60, 1, 1)),
        FREE - [4, 4, 0, 9, 0, 9, 0, 9, 0],
    )
    periods = np.arange(60)[:, None, None]
    outlier, shift = (
        kalman.monitor(noise + 40 * move, free, np.ones(1), (4, 12), (1, 3)).states[-1, 0, 0]
        for move in (periods == 58, periods >= 48)
    )
    assert abs(outlier) < 0.6
    assert shift == pytest.approx(40, abs=1.5)


def test_blocks_of_periods_join_up_and_only_the_last_errors_are_kept():
    values, lengths = np.random.default_rng(4).normal(size=(700, 1, 2)), (4, 12)
    seen = kalman.monitor(values, FREE, np.array([100.0]), lengths)
    (products,), errors, variance = whiten(values, np.ones((700, 1)), lengths, start=650)
    white = seen.errors[1:, 0, 0] / np.sqrt(seen.variance[1:, 0])
    assert products == pytest.approx(white.T @ white, rel=1e-6)
    assert errors == pytest.approx(seen.errors[650:, :, 0])
    assert variance == pytest.approx(seen.variance[650:, :, 0])


def test_a_cycle_that_changes_by_far_more_than_the_noise_is_learned():
    periods, free = np.arange(120), np.array([[-6.0, -3.0, 0.0, -9.0, 0.0, 1.0, 4.0, -9.0, 0.0]])
    change = 60 * np.cos(np.pi * periods / 2) * (periods >= 80)
    values = (np.random.default_rng(5).normal(size=120) + change)[:, None, None]
    seen = kalman.monitor(values, free, np.ones(1), (4, 12), (1, 3))
    assert np.abs(seen.errors[-4:, 0, 1]).max() < 6


def test_the_marginal_likelihood_is_that_of_the_rows():
    rng = np.random.default_rng(3)
    x, z, means = rng.normal(size=(2, 9, 4)), rng.normal(size=(2, 9)), rng.normal(size=(3, 4))
    within, noise, spread = np.cov(rng.normal(size=(4, 9))), np.array([0.5, 2]), np.array([3, 0.4])
    evidence = pooling.Evidence(x.mT @ x, (z[:, None] @ x)[:, 0], (z**2).sum(1), np.full(2, 9))
    marginal = pooling.Marginal(evidence, np.linalg.inv(within), noise, spread)
    pool = pooling.CoefficientPool.start(np.ones(4))._replace(
        means=means, doubts=np.zeros((3, 4, 4))
    )
    for unit in range(2):
        covariance = spread[unit] * x[unit] @ within @ x[unit].T + noise[unit] * np.eye(9)
        dense = stats.multivariate_normal(z[unit], covariance).logpdf(means @ x[unit].T)
        assert np.diff(marginal.log_likelihoods(pool)[unit]) == pytest.approx(np.diff(dense))
        gain = spread[unit] * within @ x[unit].T @ np.linalg.inv(covariance)
        expected = means[unit] + gain @ (z[unit] - x[unit] @ means[unit])
        assert marginal.coefficients(means[:2])[unit] == pytest.approx(expected)


def test_a_peak_that_recurs_lasts_and_shocks_that_all_units_shared_do_not():
    """Two years of weekly dummies. The mean of 1,000 units has no noise but the shocks."""
    shocks, truth = np.random.default_rng(4).normal(size=(2, 52)), 15.0 * (np.arange(52) == 51)
    means, square = truth + shocks.mean(0), 2000 * np.eye(52)
    misfit = 1000 * ((shocks - shocks.mean(0)) ** 2).sum(keepdims=True)[0]
    (lasting,), _ = pooling.without_shocks(
        means[None], square[None], misfit, np.array([104]), np.zeros(52, int)
    )
    assert lasting[-1] == pytest.approx(15, abs=2)
    assert (lasting[:-1] ** 2).sum() < 0.3 * (means[:-1] ** 2).sum()
