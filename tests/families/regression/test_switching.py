import functools
import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bgre_jax as bg
from benchmarks.structures.designs import Regimes, long_table
from tests.estimation.small_fits import fit_firms, quiet_fit

DESIGN, LAST = Regimes(6.0, 0.85, n_units=40, n_periods=13), 9


@functools.cache
def panel():
    """Unit 1 is new, unit 2 starts late, unit 3 has a gap, and unit 4 ends early."""
    truth = DESIGN(0)
    table = long_table(truth).assign(truth=np.ravel(truth.effects)).reset_index()
    return table.query(
        "~(unit == 2 & time < 4) & ~(unit == 3 & time == 5) & ~(unit == 4 & time == 9)"
    )


@functools.cache
def fit():
    known = panel().query(f"unit > 1 & time <= {LAST}")
    options = {"unit": "unit", "time": "time", "draws": 300}
    return quiet_fit("y", known, model=bg.Model(switching=True), **options)


def test_the_tables_say_who_moved_and_when():
    found = fit().groups(by_period=True)
    assert list(found) == ["unit", "time", "group", "probability"]
    pd.testing.assert_frame_equal(found[["unit", "time"]], fit().fitted()[["unit", "time"]])
    found = found.merge(panel())
    assert pd.crosstab(found["group"], found["truth"]).max().sum() >= 0.99 * len(found)
    last = found.groupby("unit").tail(1).reset_index()
    pd.testing.assert_frame_equal(fit().groups(), last[["unit", "group", "probability"]])
    moved = found[found.groupby("unit")["truth"].diff().fillna(0) != 0]
    sure = fit().moves().query("probability > 0.9 & probability_then > 0.9")
    assert len(sure.merge(moved, on=["unit", "time"])) == len(sure) >= 0.9 * len(moved) > 20
    assert (sure.merge(found, on=["unit", "time"]).eval("new_group == group")).all()
    lower, upper = fit().summary().loc["move_rate", ["lower", "upper"]]
    assert lower < 0.15 * 2 / 3 < upper
    assert fit().fitted()["residual"].std() == pytest.approx(1, abs=0.12)


def true_density(history, outcomes):
    """That of the last of two outcomes ahead or of one, summed over every course of groups."""
    moves, effects = 0.85 * np.eye(3) + 0.05, DESIGN.gap * np.arange(3)
    chances = np.full(3, 1 / 3)
    for error in history[1:] - DESIGN.rho * history[:-1]:
        chances = (chances @ moves) * stats.norm.pdf(error, effects)
    total, weights = 0.0, DESIGN.rho ** np.arange(len(outcomes))[::-1]
    for course in map(list, itertools.product(range(3), repeat=len(outcomes))):
        chance = (chances @ moves)[course[0]] * moves[course[:-1], course[1:]].prod()
        mean = DESIGN.rho ** len(outcomes) * history[-1] + weights @ effects[course]
        total += chance * stats.norm.pdf(outcomes[-1], mean, np.linalg.norm(weights))
    return total / chances.sum()


@pytest.mark.parametrize("origin", [LAST, LAST + 1])
def test_forecasts_are_near_those_of_the_true_model(origin):
    """From newer data, and for the new unit, the group must first be followed to the origin."""
    data, y = panel(), np.asarray(DESIGN(0).y)
    newer = {"data": data.query(f"time <= {origin}")} if origin > LAST else {}
    future = None if newer else data.query(f"unit == 1 & time <= {LAST}")
    forecast = fit().forecast(2, future=future, behind=1, **newer)
    found = forecast.logpdf(data).query("unit != 4")
    expected = [
        true_density(y[unit - 1, : origin + 1], y[unit - 1, origin + 1 : time + 1])
        for unit, time in found[["unit", "time"]].to_numpy()
    ]
    errors = found["logpdf"] - np.log(expected)
    assert len(errors) == 78
    assert errors.abs().mean() < 0.2
    assert errors.abs().max() < 1.5


def test_the_mixture_and_the_paths_agree():
    forecast = fit().forecast(2, behind=1)
    table, paths = forecast.to_frame(), forecast.sample(4000, 0).groupby(["unit", "time"])["value"]
    assert ((paths.mean().to_numpy() - table["mean"]) / table["sd"]).abs().max() < 0.2
    assert (paths.std().to_numpy() / table["sd"]).mean() == pytest.approx(1, abs=0.04)


def test_a_fit_is_saved_plotted_and_reported(tmp_path):
    fit().save(tmp_path / "fit.nc")
    loaded = bg.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.moves(), fit().moves())
    pd.testing.assert_frame_equal(loaded.forecast(2).to_frame(), fit().forecast(2).to_frame())
    shown = {int(label.get_text()) for label in loaded.plot("moves").axes[0].get_yticklabels()}
    assert shown == {*fit().moves()["unit"]}
    loaded.report(tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "stickiness" in text
    assert f"surest of {len(fit().moves())}" in text


def test_a_group_that_all_have_left_is_listed_on_request():
    data = panel().query(f"unit > 1 & time <= {LAST}")
    noise = np.random.default_rng(0).normal(size=len(data))
    data = data.assign(y=noise + 9 * (data["time"] > 2 + data["unit"] % 5))
    fitted = quiet_fit("y", data, unit="unit", time="time", model=bg.Model(switching=True))
    assert fitted.group_summary()["size"].tolist() == [39]
    whole = fitted.group_summary(past=True)
    assert whole["size"].tolist() == [39, 0]
    assert whole["effect"].tolist() == pytest.approx([9, 0], abs=0.6)


def test_without_switching_a_unit_has_one_group_in_every_period():
    plain = fit_firms("ti-hetero")
    found = plain.groups(by_period=True)
    assert len(found) == 24 * 8
    pd.testing.assert_frame_equal(
        found.drop(columns="year").drop_duplicates(ignore_index=True), plain.groups()
    )
    with pytest.raises(bg.InputError, match="switching=True"):
        plain.moves()


@pytest.mark.parametrize(
    "options",
    [
        *({"effects": "varying"}, {"unit_effects": "normal"}, {"slopes": "unit"}),
        *(
            {"groups": "none"},
            {"groups": "mfm"},
            {"links": bg.Column("a")},
            {"family": "smoothing"},
        ),
    ],
)
def test_what_switching_cannot_have_is_refused(options):
    with pytest.raises(bg.InputError, match="switching"):
        bg.Model(switching=True, **options)


@pytest.mark.slow
def test_shocks_with_rows_as_units_are_those_of_the_plain_model():
    """With one group the two models are the same, and only the layout of the data differs."""
    data = panel().assign(y=lambda rows: rows["y"] + 3 * np.sin(rows["time"]))
    model, prior = bg.Model(groups=1, period_effects="ar1"), bg.Prior(first_outcome=False)
    options = {"unit": "unit", "time": "time", "prior": prior, "draws": 2000}
    fits = [
        quiet_fit("y", data, model=model.replace(switching=on), **options) for on in (False, True)
    ]
    for plain, switching in zip(*((one.summary(), one.effects()) for one in fits), strict=True):
        plain, switching = plain.query("sd > 0").align(switching, "left", axis=0)
        assert ((switching["mean"] - plain["mean"]) / plain["sd"]).abs().max() < 0.2
        assert (switching["sd"] / plain["sd"]).to_numpy() == pytest.approx(1, abs=0.2)
