"""Future regressors, newer data, and the units that can be forecast."""

import numpy as np
import pandas as pd
import pytest

from bgre_jax.panel import future_frame
from bgre_jax.panel.files.writing import csv_text
from bgre_jax.panel.forecast_inputs import look_ahead
from tests.panel.tables import FIRMS, X, Y, build, clean, refused, saved


def ahead(panel, horizon=1, lags=1, **options):
    return look_ahead(panel, lags=lags, columns=range(len(panel.terms)), horizon=horizon, **options)


def rows(firm=FIRMS, year=2020, **columns):
    return pd.DataFrame({"firm": firm, "year": year, **columns})


def test_lags_in_the_data_need_no_future():
    forecast_inputs = ahead(build(clean(), "y ~ lag(x, 2) + year"), horizon=2)
    assert forecast_inputs.steps.tolist() == [4, 5]
    np.testing.assert_array_equal(forecast_inputs.x[..., 0], X[:, 2:])
    assert forecast_inputs.x[0, :, 1].tolist() == [2020, 2021]
    assert forecast_inputs.notes == ()
    assert forecast_inputs.skipped.columns.tolist() == ["firm", "reason"]


def test_future_is_matched_by_unit_and_period(tmp_path):
    future = pd.concat([rows(year=2021, x=[4, 5, 6]), rows(x=[1, 2, 3])]).iloc[::-1]
    wide = future.pivot(index="firm", columns="year", values="x")
    for source in (future, saved(tmp_path, future.to_csv(sep=";")), wide):
        x = ahead(build(clean()), 2, future=source).x
        assert x[..., 0].tolist() == [[1, 4], [2, 5], [3, 6]]


def test_rows_after_the_last_outcome_serve_as_future():
    panel = build(pd.concat([clean(), rows(x=[1.0, 2.0, 3.0])]), "y ~ center(x)")
    assert panel.y.shape == (3, 4)
    np.testing.assert_allclose(ahead(panel).x[:, 0, 0], [1, 2, 3] - X.mean())


def test_missing_regressors():
    panel = build(clean())
    with refused("'x' in 2020, 2021", "`future`", "lag(x, 2)"):
        ahead(panel, 2)
    forecast_inputs = ahead(panel, future=rows(x=[1, np.nan, 3]))
    assert forecast_inputs.units.tolist() == [0, 2]
    assert forecast_inputs.skipped.firm.tolist() == [FIRMS[1]]
    assert "1 unit" in forecast_inputs.notes[0]


def test_categories_never_seen():
    panel = build(clean(s=list("cbab") * 3), "y ~ s")  # c is only in the initial period.
    forecast_inputs = ahead(panel, future=rows(s=["b", "new", "c"]))
    assert forecast_inputs.x.tolist() == [[[1, 0]]]
    assert forecast_inputs.skipped.reason.str.contains("never seen").tolist() == [True, True]
    with refused("never seen", "`future`"):
        ahead(panel, future=rows(s="new"))


def test_fixed_columns_are_carried_unless_future_changes_them():
    panel = build(clean(s=np.repeat(list("aab"), 4), n=np.repeat([1, 2, 3], 4)), "y ~ s + n")
    forecast_inputs = ahead(panel, future=rows(["Acme"], s="b"))
    assert forecast_inputs.x[:, 0].tolist() == [[1, 1], [0, 2], [1, 3]]
    assert "fixed within each unit" in forecast_inputs.notes[0]


def test_units_that_end_early_or_lack_lags_are_skipped():
    forecast_inputs = ahead(build(clean().drop(index=[3, 6]), "y"), lags=2)
    assert forecast_inputs.units.tolist() == [2]
    assert forecast_inputs.skipped.reason.tolist() == [
        "no outcome in the last period, 2019",
        "its last 2 outcomes must be known",
    ]


def test_new_units_bring_their_history():
    future = pd.concat([rows(["Bee", "Acme"], 2019, y=7.0), rows([*FIRMS, "Bee"], x=1.0, y=99.0)])
    panel = build(clean(sector="a"))
    forecast_inputs = ahead(panel, future=future.assign(sector="b"))
    assert forecast_inputs.panel.units[1] == "Bee"
    assert forecast_inputs.fitted.tolist() == [0, -1, 1, 2]
    assert forecast_inputs.panel.y[:, -1].tolist() == [2.5, 7, 13.5, 7.75]
    assert forecast_inputs.panel.labels.sector.tolist() == list("abaa")
    flat = ahead(panel, future=future, needs_history=np.array([True, False, True]))
    assert flat.units.tolist() == [0, 3]
    blank = ahead(panel, lags=0, future=rows([*FIRMS, "Bee"], x=1))
    assert blank.skipped.to_numpy().tolist() == [["Bee", "no outcome in any period"]]


def test_outcomes_in_future_do_not_leak():
    with refused("'y' in 2020"):
        ahead(build(clean(), "y ~ lag(y)"), 2, future=rows(y=1.0))


def test_newer_data_move_the_origin_and_keep_the_fitted_transforms():
    newer = pd.concat([rows(y=[1, 2, 3], x=[4, 5, 6]), rows(["Acme"], 2019, y=0)])
    panel = build(clean(), "y ~ lag(center(x))")
    forecast_inputs = ahead(panel, data=newer)
    assert forecast_inputs.steps.tolist() == [5]
    assert forecast_inputs.panel.y[0].tolist() == [*Y[0, :3], 0, 1]
    np.testing.assert_allclose(forecast_inputs.x[:, 0, 0], [4, 5, 6] - X.mean())
    np.testing.assert_array_equal(panel.y, Y)


def test_ids_of_another_type():
    panel = build(clean(firm=np.repeat([2, 10, 30], 4)), "y")
    forecast_inputs = ahead(panel, data=rows(["10", "new", "2"], y=[1, 2, 3]))
    assert forecast_inputs.panel.units.tolist() == ["2", "10", "30", "new"]
    assert forecast_inputs.fitted.tolist() == [0, 1, 2, -1]


def test_periods_off_the_calendar_are_refused():
    panel = build(clean(year=[2000, 2005, 2010, 2015] * 3))
    with refused("`future`", "2016", "calendar"):
        ahead(panel, future=rows(year=2016, x=1))


def test_future_frame_filled_in_is_a_future(tmp_path):
    frame = clean(firm=np.repeat(["=1+1", "@b", "c"], 4), z=X.ravel() ** 2, s=list("ab") * 6)
    panel = build(frame, "y ~ x + lag(z, 2) + s")
    blank = future_frame(panel, 2)
    assert blank.columns.tolist() == ["firm", "year", "x", "s"]
    assert blank.year.tolist() == [2020, 2021] * 3
    assert blank[["x", "s"]].isna().all(axis=None)
    path = saved(tmp_path, csv_text(blank.assign(x=range(6), s="b")))
    assert ahead(panel, 2, future=path).x[..., 0].ravel().tolist() == list(range(6))


@pytest.mark.parametrize("horizon", [0, 1.5, True, 2001])
def test_bad_horizons(horizon):
    with refused("horizon"):
        ahead(build(clean(), "y"), horizon)


def test_an_unseen_category_is_named():
    panel = build(clean(s=["a", "b"] * 6), "y ~ C(s)")
    future = pd.DataFrame({"firm": FIRMS, "year": 2020, "s": ["a", "new", "b"]})
    forecast_inputs = look_ahead(panel, lags=1, columns=[0], horizon=1, future=future)
    assert forecast_inputs.skipped.reason.tolist() == [
        "C(s) has a category never seen in the fit, 'new'"
    ]


@pytest.mark.parametrize(("cells", "advice"), [(["a", "b", "a"], "'none'"), ([1, 2, 4], "values")])
def test_blank_cells_under_a_lag_get_advice_that_applies(cells, advice):
    panel = build(clean(s=[*cells, None] * 3), "y ~ lag(s)")
    with refused("blank cells of 's'", advice) as error:
        look_ahead(panel, lags=1, columns=[0], horizon=1)
    assert "lag(s)" not in str(error.value)
    assert "`future`" not in str(error.value)
