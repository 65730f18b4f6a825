"""The adaptive model's forecasts against a NumPy simulation that shares no code with them.

It takes the fit's draws and its columns' bounds, and works every column out afresh from each
path's whole history, where the package keeps running means.
"""

import numpy as np
import pytest

import bgre_jax as bg
from tests.estimation.small_fits import FORMULA, firms, quiet_fit

SEASON, HORIZON, REPEATS = 3, 4, 100


def raw_columns(y, x):
    """By name, from (..., t) outcomes and (..., t + 1) regressors, for the period t."""
    t, changes, last = y.shape[-1], np.diff(y), y[..., -1]

    def recent(values):
        return np.average(values, -1, 0.65 ** np.arange(values.shape[-1])[::-1])

    def log_size(change):
        return np.log(np.abs(change) + 0.05)

    def seasonal(values, period, first):
        own = values[..., (period - first) % SEASON :: SEASON]
        return (own.mean(-1) - values.mean(-1)) * own.shape[-1] / (own.shape[-1] + 1)

    change, size = changes[..., -1], recent(np.abs(changes))
    to_mean, to_median = last - y.mean(-1), last - np.median(y[..., -7:], -1)
    return {
        "one": 1.0,
        "lag 1": last,
        "regressor 1": x[..., t],
        "change": change,
        "previous change": changes[..., -2],
        "distance to mean": to_mean,
        "distance to median": to_median,
        "mean change": changes.mean(-1),
        "distance to recent mean": last - recent(y),
        "recent change": recent(changes),
        "log recent size": log_size(size),
        "change if restless": change * size / (size + 0.55),
        "distance to mean if restless": to_mean * size / (size + 0.55),
        "damped change": np.tanh(change / 0.55),
        "damped distance to median": np.tanh(to_median / 0.55),
        "change in regressor 1": x[..., t] - x[..., t - 1],
        "season's level": seasonal(y, t, 0),
        "last season's level": seasonal(y, t - 1, 0),
        "season's change": seasonal(changes, t, 1),
        "volatility: level": last,
        "volatility: log recent size": log_size(size),
        "volatility: log last size": log_size(change),
        "volatility: log mean size": log_size(np.abs(changes).mean(-1)),
        "volatility: distance to mean": to_mean,
        "volatility: recency": np.inf,
    }


def simulate(posterior, y, x, rng):
    """(S, N, H) Paths from (N, T) outcomes, and regressors for T + H periods."""
    design = posterior.design
    draws = {
        name: np.repeat(values.reshape(-1, *values.shape[2:]), REPEATS, 0)
        for name, values in posterior.draws.states.along().items()
        if values.size
    }
    labels = draws["labels"][:, : len(y)].astype(int)
    effect = np.take_along_axis(draws["group"][:, 0], labels, 1)
    variance = np.take_along_axis(draws["variance"], labels, 1)
    df, skew, link = (draws[name][:, None] for name in ("df", "skew", "shock_persistence"))
    shock = draws["shocks"][:, [len(design.steps) - 1]]
    y = np.broadcast_to((y - design.location) / design.scale, (*labels.shape, y.shape[1]))
    origin, excess = y[..., -1], np.maximum(draws["common"][:, :1] - 1, 0)

    def total(columns, coefficients):
        terms = zip(*columns, coefficients.T, strict=True)
        return sum(
            (np.clip(raw[design.past.names[source]], low, high) - centre[-1])
            / scale
            * slope[:, None]
            for source, low, high, centre, scale, slope in terms
        )

    for _ in range(HORIZON):
        raw, distance = raw_columns(y, x), y[..., -1] - origin
        spread = np.sqrt(draws["shock_variance"][:, None] * (1 - link**2))
        shock = link * shock + spread * rng.normal(size=shock.shape)
        mean = design.centre[-1] + effect + shock + total(design.common, draws["common"])
        mean -= excess * (distance - distance.clip(-3, 3))
        sd = np.sqrt(variance * np.exp(total(design.own["volatility"], draws["volatility"])))
        error = skew * np.abs(rng.normal(size=sd.shape)) + rng.normal(size=sd.shape)
        error /= np.sqrt(rng.chisquare(df, sd.shape) / df)
        y = np.concatenate([y, (mean + sd * error)[..., None]], -1)
    return design.location + design.scale * y[..., -HORIZON:]


@pytest.mark.slow
def test_quantiles_and_paths_are_those_of_an_independent_simulation():
    table, rng = firms(), np.random.default_rng(0)
    # A season, common shocks and skewed errors, so that every term matters.
    table["invest"] += 2 * rng.normal(size=(24, SEASON))[table.index // 9, table["year"] % SEASON]
    table["invest"] += rng.normal(size=9)[table.index % 9] + rng.exponential(1.0, len(table))
    model = bg.CATALOGUE["adaptive"].replace(season=SEASON)
    fit = quiet_fit(FORMULA, table, model=model, draws=128, warmup=300)
    assert {"season's level", "volatility: recency", "change, bend 1"} <= {*fit.summary().index}

    y, x = (table[name].to_numpy().reshape(24, 9) for name in ("invest", "value"))
    x = np.c_[np.zeros(24), x, np.full((24, HORIZON - 1), 0.5)]
    paths = simulate(fit.estimate.posterior, y, x, rng)
    forecast = fit.forecast(HORIZON, fit.future_frame(HORIZON).assign(value=0.5))
    levels = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    quantiles = forecast.quantiles(levels).iloc[:, -5:].to_numpy().reshape(24, HORIZON, 5)
    errors = (paths[..., None] < quantiles).mean(0) - levels
    # The package's mixtures rest on 512 paths, whose shocks all units share.
    assert np.abs(errors).max() < 0.05
    assert np.abs(errors.mean(0)).max() < 0.02

    theirs = forecast.sample(10_000)["value"].to_numpy().reshape(24, HORIZON, -1).transpose(2, 0, 1)
    for summary in (lambda one: one.sum(1)[:, -1], lambda one: one[:, 0, 1] - one[:, 0, 0]):
        cuts = np.quantile(summary(theirs), levels)
        np.testing.assert_allclose((summary(paths)[:, None] < cuts).mean(0), levels, atol=0.02)
