"""Columns and priors against the same things worked out from the table."""

import jax
import numpy as np
import pandas as pd
import pytest

import bgre_jax as bg
from bgre_jax.core.design import Columns, Past
from bgre_jax.models import prepare
from bgre_jax.models.prior import refuse_unused
from bgre_jax.models.series import Series, find_season, run_through, variance_floor
from bgre_jax.models.setup import select
from bgre_jax.panel.building import build_panel
from bgre_jax.parts import Term
from bgre_jax.parts.coefficients import Initial
from bgre_jax.parts.history import History, Season
from tests.estimation.small_fits import FORMULA, firms

KEYS = {"unit": "firm", "time": "year"}


def test_columns_of_the_past_follow_the_calendar_and_never_see_the_present():
    rng = np.random.default_rng(0)
    steps = np.array([0, 1, 2, 3, 4, 6, 7, 8, 9, 10, 11, 12])
    y = np.where(rng.random((5, 12)) < 0.15, np.nan, rng.normal(size=(5, 12)))
    past = Past(lags=2, n_regressors=0, parts=(Initial(), History(), Season(4)))
    raw, _ = run_through(Series(y, np.zeros((5, 12, 0)), steps), past, 0.0, 1.0)

    table = pd.DataFrame(y.T, steps).reindex(range(13))
    last = table.shift(1)
    mean, earlier = last.expanding().mean(), table.shift(4).groupby(table.index % 4)
    count = earlier.transform(lambda column: column.notna().cumsum())
    in_season = earlier.transform(lambda column: column.expanding().mean())
    expected = {
        "lag 1": last,
        "lag 2": table.shift(2),
        "initial": (table.bfill().iloc[0] + 0 * mean),
        "change": last.diff(),
        "distance to mean": last - mean,
        "distance to median": last - last.rolling(7, min_periods=1).median(),
        "mean change": last.diff().expanding().mean(),
        "season's level": (in_season - mean) * count / (count + 1),
    }
    for source, values in expected.items():
        np.testing.assert_allclose(raw[past.names.index(source)], values.loc[steps], atol=1e-12)


def test_the_papers_prior_is_200_times_the_covariance_of_pooled_least_squares():
    table = firms()
    target, design, _ = prepare(FORMULA, table, **KEYS, model="tv-homo", prior="paper")
    lagged = table.groupby("firm")[["invest", "value"]].shift().dropna()
    rows = table.loc[lagged.index]
    columns = np.c_[pd.get_dummies(rows["year"]).to_numpy(float), lagged]
    estimate, (squares,), *_ = np.linalg.lstsq(columns, rows["invest"])
    covariance = np.linalg.inv(columns.T @ columns) * squares / (len(rows) - 10)

    loadings = target.data.grouped[:, :8, 0]
    ours = np.diag(target.prior.own["paths"].profile[:8]) + loadings.T @ loadings
    np.testing.assert_allclose(ours * design.scale**2, 200 * covariance[:8, :8], rtol=1e-8)
    np.testing.assert_allclose(design.centre * design.scale, estimate[:8], rtol=1e-8)


def test_expected_groups_is_the_prior_mean_of_the_count():
    prior = prepare("invest", firms(), **KEYS, prior=bg.Prior(expected_groups=6)).target.prior
    rng = np.random.default_rng(0)
    concentration = rng.gamma(prior.concentration_shape, 1 / prior.concentration_rate, (200_000, 1))
    opens_a_group = rng.random((200_000, 24)) < concentration / (concentration + np.arange(24))
    assert opens_a_group.sum(1).mean() == pytest.approx(6, abs=0.03)


@pytest.mark.filterwarnings("ignore::bgre_jax.ConvergenceWarning")
def test_prepare_gives_the_target_that_fit_samples(monkeypatch):
    table, sampled = firms(), []
    table["invest"] += 1e4 * (table["sector"] == "steel")

    def stop(sampler, targets, *_, **__):
        sampled.extend(targets)
        raise KeyboardInterrupt

    monkeypatch.setattr("bgre_jax.estimation.sampling.sample", stop)
    with pytest.raises(KeyboardInterrupt):
        bg.fit(FORMULA, table, **KEYS, model="ti-hetero")
    jax.tree.map(np.testing.assert_array_equal, prepare(FORMULA, table, **KEYS).target, *sampled)


@pytest.mark.parametrize("length", [0, 4, 7, 12])
def test_a_season_is_found_in_bare_counts_of_periods(length):
    rng, steps = np.random.default_rng(0), np.arange(30)
    y = (rng.normal(size=(50, 30)) + rng.normal(size=(50, 1))).cumsum(1)
    if length:
        y += 2 * rng.normal(size=(50, length))[:, steps % length]
    assert find_season(Series(y, np.zeros((50, 30, 0)), steps)) == length


@pytest.mark.parametrize(
    ("n_periods", "length", "least"), [(15, 0, 98), (30, 0, 98), (30, 12, 95), (40, 7, 95)]
)
def test_units_that_share_shocks_are_not_independent_evidence_of_a_season(n_periods, length, least):
    steps, brands, right = np.arange(n_periods), np.arange(40) % 5, 0
    for rng in map(np.random.default_rng, range(500)):
        y = rng.normal(size=(5, n_periods))[brands] + 0.5 * rng.normal(size=(40, n_periods))
        if length:
            y += 2 * rng.normal(size=(5, length))[brands][:, steps % length]
        found = find_season(Series(y, np.zeros((40, n_periods, 0)), steps))
        right += found == length
    assert right / 5 >= least


def test_a_season_that_the_calendar_does_not_give_is_noted():
    def notes(table, season):
        return select(build_panel("invest", table, **KEYS), bg.Model(season=season)).notes

    table = firms()
    assert "no season" in notes(table, True)[0]
    assert notes(table, 4) == notes(table, False) == ()
    table["invest"] += 50 * np.sin(table.index // 9 + np.pi / 2 * table["year"])
    assert notes(table, True) == ("Took a season of 4 periods from the data.",)


def test_a_shared_prior_needs_only_one_model_that_honours_it():
    flat, prior = bg.CATALOGUE["flat"].replace(lags=0), bg.Prior(concentration=np.int64(2))
    refuse_unused(bg.Prior("paper"), [flat], has_regressors=False)
    refuse_unused(prior, [flat, bg.Model()], has_regressors=False)
    with pytest.raises(bg.InputError, match="concentration would be ignored"):
        refuse_unused(prior, [flat], has_regressors=False)


def test_a_regressor_named_like_a_term_of_the_past_makes_no_bend():
    past, change = Past(1, 2, (Initial(), History())), Term("change", high=1.0)
    terms = [*map(Term, ["lag 1", "regressor 1", "regressor 2", "initial"])]
    terms += [change, change._replace(low=0.0), Term("lag 1", high=1.0)]
    names = Columns.stack(terms, past, 1).names(past, ["initial", "level"])
    assert names[3:] == ["initial", "change", "change, bend 1", "level, bend 1"]


def test_the_variance_floor_rises_only_where_outcomes_repeat():
    y = np.random.default_rng(0).normal(size=(40, 30))
    series = Series(y, np.zeros((*y.shape, 0)), np.arange(30))
    assert variance_floor(series, 1.0) < 1e-5
    y[:4] = 1.0
    assert 0.2 < variance_floor(series, 1.0) < 0.7
    y[:30] = 1.0
    assert 1.2 < variance_floor(series, 1.0) < 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": bg.Model(groups=25)}, "24 usable units"),
        ({"model": bg.Model(groups=pd.Series({"firm 00": 1}))}, "no group to 23 units"),
        ({"model": bg.Model(groups=bg.Column("industry"))}, "industry"),
        ({"model": bg.Model(membership=pd.DataFrame({"a": -1, "b": 2}, ["firm 00"]))}, "negative"),
        ({"model": bg.Model(membership=pd.DataFrame({"a": 0, "b": 0}, ["firm 00"]))}, "no unit"),
        ({"model": bg.Model(membership=pd.DataFrame({"a": "x", "b": 1}, ["firm 00"]))}, "text"),
        ({"model": bg.Model(slopes="unit")}, "needs a regressor"),
        ({"model": "auto"}, "pool"),
        ({"prior": bg.Prior(rho=([0, 0, 0], 1))}, "3 entries"),
        ({"prior": bg.Prior(expected_groups=30)}, "below the number of units"),
        ({"prior": bg.Prior(slopes=(0, 1))}, "slopes would be ignored"),
        ({"model": bg.Model(lags=0), "prior": bg.Prior(rho=(0, 1))}, "rho would be ignored"),
        ({"model": "flat", "prior": bg.Prior(effects=(0, 1))}, "effects would be ignored"),
        ({"model": "pooled", "prior": bg.Prior(concentration=1)}, "concentration would be"),
        ({"model": bg.Model(groups=2), "prior": bg.Prior(expected_groups=2)}, "groups would be"),
    ],
)
def test_what_does_not_suit_the_panel_is_refused(options, message):
    with pytest.raises(bg.InputError, match=message):
        prepare("invest", firms(), **KEYS, **options)
