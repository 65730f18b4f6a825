"""A fit's report, as a reader sees it."""

import dataclasses
import json
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import bgre_jax as bg
from bgre_jax.estimation import convergence
from bgre_jax.estimation.report import convergence_summary
from bgre_jax.forecasting import report_data
from bgre_jax.panel.building import build_panel
from bgre_jax.reports import content as outcome
from bgre_jax.reports import wording
from bgre_jax.studies.backtests.baselines import snaive
from tests.estimation.small_fits import firms, fit_firms, quiet_fit
from tests.families.smoothing import panels
from tests.reports.looking import FORMULA, IMAGE, MONEY, SCRIPT, section

SECTIONS = ["forecasts", "totals", "changes", "units", "groups", "diagnostics"]
TITLE = "Plan </title><b>2020"


@pytest.fixture(scope="module")
def report(fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "fit.html"
    fit.report(path, title=TITLE, by="sector")
    return path


@pytest.fixture
def path(tmp_path):
    return tmp_path / "report.html"


@pytest.fixture(scope="module")
def shops():
    """Monthly sales in logs. Shop 3 lacks a month of the last year, and shop 5 the last month."""
    table = (
        panels.shops()
        .query("time < '2019-01'")
        .assign(kind=lambda t: "k" + (t["unit"] % 2).astype(str))
    )
    gaps = (table["unit"] == 3) & (table["time"] == "2018-03")
    table = table[~(gaps | ((table["unit"] == 5) & (table["time"] == "2018-12")))]
    return table, panels.fit(table, "log(y)")


def data_of(path):
    return json.loads(re.search('id="directory">(.*?)</script>', path.read_text("utf-8"))[1])


@pytest.mark.parametrize("width", [360, 1200])
def test_the_answer_comes_first_and_the_page_asks_for_nothing(fit, report, visit, width):
    page, requests = visit(report, width)
    page.evaluate("document.querySelectorAll('details').forEach(one => one.open = true)")
    page.wait_for_function("[...document.querySelectorAll('.chart')].every(one => one.firstChild)")
    assert requests == []
    assert page.title() == page.inner_text("h1") == TITLE
    assert page.locator("b, img").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    assert page.evaluate("[...document.querySelectorAll('section')].map(s => s.id)") == SECTIONS
    assert "NaN" not in page.inner_html("main")
    total = fit.forecast().to_frame()["mean"].sum()
    assert f"Expect total invest of {total:.0f} in 2020" in page.inner_text(".lead")
    assert page.locator("#total-chart").bounding_box()["y"] < 700
    assert "The chains converged" in page.inner_text("#convergence")


def test_any_unit_is_found_and_charted_under_the_pages_own_policy(fit, report, visit):
    page, _ = visit(report, 360, guarded=True)
    table = fit.forecast().to_frame().merge(fit.forecast().quantiles([0.025, 0.975]))
    for name in ("<script>", SCRIPT, IMAGE, MONEY, "firm 09"):
        page.fill("#search", name.upper())
        assert page.inner_text("#unit-name") == name
        shown = re.findall(r"\u2212?[\d.]+", page.text_content("#unit-table tbody td:nth-child(3)"))
        expected = table.set_index("firm").loc[name, ["q0.025", "q0.975"]].to_list()
        assert [float(one.replace("\u2212", "-")) for one in shown] == pytest.approx(
            expected, abs=0.06
        )
        assert page.locator("#unit-chart polygon").count() == 3
    page.fill("#search", "retail")
    assert page.inner_text("#n-found") == "12 of 24"
    page.fill("#search", "nobody")
    assert not page.is_visible("#unit")


def test_names_lead_to_their_charts(fit, report, visit):
    page, requests = visit(report)
    for place in ("#changes", "#groups dd"):
        page.click(f"{place} a")
        assert page.inner_text("#unit-name") == page.inner_text(f"{place} a")
    page.click("[href='#group=1']")
    members = fit.groups().query("group == 2")["firm"]
    assert sorted(page.locator("#found bdi").all_inner_texts()) == sorted(members)
    page.click("#totals a >> text=retail")
    assert "retail" in page.get_attribute("#total-chart svg", "aria-label")
    page.hover("#total-chart svg", position={"x": 5, "y": 50})
    first = firms().query("sector == 'retail' and year == 2011")["invest"].sum()
    period, value = page.inner_text(".tip").split("\nObserved: ")
    assert (period, float(value.replace("\u2212", "-"))) == ("2011", pytest.approx(first, abs=0.06))
    assert (page.title(), requests) == (TITLE, [])


def test_the_browser_would_notice_a_request_or_a_script(report, visit, path):
    path.write_text(report.read_text("utf-8") + IMAGE, "utf-8")
    page, requests = visit(path)
    assert requests == [(path.parent / "other.png").as_uri()]
    assert page.title() == "run"
    assert visit(path, guarded=True)[0].title() == TITLE


def test_the_page_and_its_script_write_numbers_alike(visit, path):
    script = Path(bg.__file__).parent / "reports" / "templates" / "fit" / "numbers.js"
    path.write_text(f"<meta charset=utf-8><script>{script.read_text('utf-8')}</script>", "utf-8")
    page, _ = visit(path)
    cases = {
        (1234.56, 1): "+1,234.6",
        (-0.004, 2): "0",
        (7.0, 2): "+7",
        (1e9 + 0.25, 2): "+1,000,000,000.25",
        (6.98, 1): "+7.0",
        (345_678.9, -3): "+345,679",
        (-17_946_996_000_000, -10): "\u221217.95T",
        (25_400_000, -5): "+25.4M",
    }
    for (value, places), text in cases.items():
        assert wording.amount(value, places, signed=True) == text
        assert page.evaluate(f"amount({value}, {places}, true)") == text
    for share, text in {0.09: "+9.0%", -0.256: "\u221226%", 0.0004: "+0.04%", -1e-9: "0%"}.items():
        assert (
            wording.percent(share, signed=True) == page.evaluate(f"percentChange({share})") == text
        )


def test_a_log_is_undone_and_like_is_compared_with_like(shops, path, visit):
    table, fit = shops
    fit.report(path, fit.forecast(12), keep="kind")
    data, forecast = data_of(path), fit.forecast(12, scale="original")
    ahead = forecast.to_frame().groupby("unit")["mean"].sum()
    last_year = table.query("time >= '2018-01'").groupby("unit")["y"]
    before = last_year.sum()[last_year.size() == 12]
    (overall,), kinds = data["totals"]
    assert overall["ahead"][0] == pytest.approx(ahead.sum(), abs=1)
    assert overall["before"] == pytest.approx(before.sum(), abs=1)
    assert overall["change"][0] == pytest.approx((ahead - before).sum(), abs=1)
    assert [one["ahead"][0] for one in kinds] == pytest.approx(
        ahead.groupby(ahead.index % 2).sum().tolist(), abs=1
    )
    ends = forecast.aggregate(cumulative=True).quantiles([0.025, 0.975]).iloc[11, -2:].tolist()
    assert overall["ahead"][1:] == pytest.approx(ends, abs=0.08 * np.ptp(ends))
    text = section(path, "forecasts")
    assert re.search(r"over the 12 months Jan 2019 \u2013 Dec 2019, .*%\* on a year earlier", text)
    assert "far larger" not in text
    assert "leave out 1 unit with no forecast" in text
    assert re.search(r"total y of \S+ \(without 1 unit\) over", text)
    assert [one["lacks"] for one in kinds] == ["", "without 1 unit"]
    assert section(path, "totals").count("without 1 unit") == 1
    assert re.search(r"of a rise unit (\d+)", section(path, "changes"))[1] == str(
        (ahead - before).idxmax()
    )

    page, _ = visit(path)
    assert page.locator("#total-chart .tick").all_text_contents()[-1] == "Jul 2019"
    march = forecast.to_frame().query("horizon == 3").set_index("unit")["mean"][before.index].sum()
    change = march / table[table["time"] == "2018-03"].query("unit != 5")["y"].sum() - 1
    cell = page.text_content("#total-table tbody tr:nth-child(3) td:last-child")
    assert cell == wording.percent(change, signed=True) + "*"
    page.fill("#search", "5")
    assert page.inner_text("#unit-name") == "unit 5"
    assert "No forecast: no outcome in the last period" in page.inner_text("#unit-answer")


def test_a_stock_is_not_added_up_over_periods(shops, path, monkeypatch):
    _, fit = shops
    forecast = fit.forecast(14, scale="original")
    last = forecast.to_frame().query("horizon == 14")["mean"].sum()
    monkeypatch.setattr(outcome, "_STOCKS", {"y"})
    for stock, is_one_month in (True, True), (None, True), (False, False):
        fit.report(path, forecast, stock=stock)
        assert (abs(data_of(path)["totals"][0][0]["ahead"][0] - last) < 1) == is_one_month
        text = section(path, "forecasts")
        assert bool(re.search(r"\) in Feb 2020, .* in Feb 2018;", text)) == is_one_month
        assert "on 2 years earlier" in text


@pytest.mark.parametrize(("n_hours", "against"), [(400, "a week earlier"), (150, "2 days earlier")])
def test_hours_are_compared_with_the_same_weekday_if_the_data_have_one(fit, path, n_hours, against):
    hours = pd.date_range("2024-01-01", periods=n_hours, freq="h")
    table = panels.long(np.random.default_rng(0).normal(size=(2, n_hours)), hours)
    fit.report(path, snaive(build_panel("y", table, unit="unit", time="time"), 30, None))
    assert f"on {against}" in section(path, "forecasts")


def test_where_there_is_no_mean_the_median_is_given_and_named(path):
    data = firms().assign(invest=lambda table: 100 * np.exp(table["invest"] / 4))
    fit = quiet_fit("log(invest)", data, model=bg.CATALOGUE["pooled"].replace(errors="student"))
    fit.report(path)
    forecast = fit.forecast(scale="original")
    assert forecast.to_frame()["mean"].isna().all()
    medians = [unit["ahead"][0] for unit in data_of(path)["units"]]
    np.testing.assert_allclose(medians, forecast.to_frame()["median"], 1e-3)
    total = forecast.aggregate().to_frame()["median"].item()
    assert data_of(path)["totals"][0][0]["ahead"][0] == pytest.approx(total, rel=0.01)
    assert "A forecast is the median" in section(path, "forecasts")


def test_an_outcome_that_is_no_amount_is_averaged(fit, path):
    fit.report(path, by=[])
    mean, last = (
        fit.forecast().to_frame()["mean"].mean(),
        firms().query("year == 2019")["invest"].mean(),
    )
    text = section(path, "forecasts")
    assert f"average invest of {mean:.2f} in 2020" in text
    assert f"Change from {last:.2f} {wording.amount(mean - last, 2, signed=True)}" in text
    assert "no shock that units share" in text
    assert 'id="totals"' not in path.read_text("utf-8")
    fit.report(path, by="sector", average=True)
    steel = fit.forecast().aggregate("sector").to_frame()["mean"].iloc[1] / 12
    assert data_of(path)["totals"][1][1]["ahead"][0] == pytest.approx(steel, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "spread", "is_amount"),
    [("netSales", 1, True), ("sales_per_head", 9, False), ("y", 1, False), ("y", 9, True)],
)
def test_an_amount_is_known_by_its_name_or_else_by_its_spread(name, spread, is_amount):
    table = firms().assign(**{name: lambda t: 50.0 * np.where(t["sector"] == "steel", spread, 1)})
    assert (
        outcome.is_amount(build_panel(f"log({name})", table, unit="firm", time="year")) == is_amount
    )


def test_of_very_many_units_the_largest_are_listed_and_all_are_totalled(shops, path, monkeypatch):
    table, fit = shops
    monkeypatch.setattr(report_data, "_MOST_NUMBERS", 10 * 33)
    fit.report(path)
    data, largest = (
        data_of(path),
        table.query("unit != 5 and time >= '2017-01'").groupby("unit")["y"].mean().nlargest(10),
    )
    assert {unit["name"] for unit in data["units"]} == {f"unit {one}" for one in largest.index}
    total = fit.forecast(scale="original").to_frame()["mean"].sum()
    assert data["totals"][0][0]["ahead"][0] == pytest.approx(total, abs=1)
    assert "the 10 largest of 59 units" in section(path, "units")


def test_a_backtest_is_set_against_seasonal_naive_whether_or_not_it_had_it(shops, path):
    table, fit = shops
    options = {
        "unit": "unit",
        "time": "time",
        "origins": 2,
        "horizon": 13,
        "models": {"mine": "ols"},
    }
    backtests = [
        bg.backtest("log(y)", table, **options),
        bg.backtest("log(y)", table, **options, baseline="snaive", scale="original"),
    ]
    ours, theirs = backtests[1].summary().loc[["mine", "snaive"], "mae"]
    for backtest in backtests:
        fit.report(path, backtest=backtest)
        text = section(path, "record")
        assert f"of mine were {ours / theirs - 1:.0%} larger than those of seasonal naive" in text
        assert "smaller in 0 of the 2 tests" in text
        assert f"With seasonal naive {theirs:,.0f} " in text
    rows = backtests[1].forecasts.query("model == 'mine'")
    bias = wording.percent(rows["mean"].sum() / rows["observed"].sum() - 1, signed=True)
    assert f"Bias {bias} " in text
    with pytest.raises(bg.InputError, match="not of the fit's 'invest'"):
        fit_firms("ti-hetero").report(path, backtest=backtests[0])
    with pytest.raises(bg.InputError, match="only the baselines"):
        fit.report(path, backtest=bg.backtest("log(y)", table, **options | {"models": ["drift"]}))


def test_totals_scenarios_and_no_forecast_at_all_can_be_reported(path, visit):
    fit = fit_firms("ti-hetero", "invest ~ value")
    fit.report(path)
    assert "no forecast in this report" in section(path, "forecasts")
    assert "'value' in 2020" in section(path, "forecasts")
    assert visit(path)[0].locator("#unit-chart polyline").count() == 1

    low, high = (fit.forecast(2, fit.future_frame(2).assign(value=x), level=0.9) for x in (0, 1))
    fit.report(path, low.aggregate("sector", cumulative=True))
    total = low.to_frame()["mean"].sum()
    text = section(path, "forecasts")
    assert f"{wording.amount(total)} over the 2 years 2020 \u2013 2021. 90% range" in text
    assert visit(path)[0].locator("#found bdi").all_inner_texts()[:3] == [
        "steel",
        "retail",
        "firm 00",
    ]

    fit.report(path, low.select("firm 03"))
    assert "a selection of 1 of the 24 units" in section(path, "forecasts")

    fit.report(path, high.difference(low), by="sector")
    effect = high.to_frame()["mean"].sum() - total
    lead = visit(path)[0].inner_text(".lead")
    assert lead.startswith(
        f"This scenario changes total invest by {wording.amount(effect, 2, signed=True)} over"
    )


def test_a_change_without_precedent_is_called_so(fit, report, path):
    fit.report(path, fit.forecast(2, fit.future_frame(2).assign(value=20.0)))
    assert "far larger than any like it" in section(path, "forecasts")
    assert "far larger" not in section(report, "forecasts")


def test_a_chain_stuck_on_purpose_is_the_first_thing_said(path):
    def frozen(blocks):
        moves = ("labels", "split_merge", "divide_fuse")
        return {name: one for name, one in blocks.items() if name not in moves}

    quiet_fit(FORMULA, firms(), model="ti-hetero", sweep=frozen).report(path)
    source = path.read_text("utf-8")
    assert (
        re.search("<section.*?<h2>(.*?)</h2>", source, re.S)[1] == "The chains have not converged"
    )
    assert re.search("R-hat: .*n_groups.* Fit again", section(path, "diagnostics"))
    assert re.search("<tr><td>n_groups</td>.*<mark>", source)


def test_each_kind_of_trouble_has_its_own_verdict(fit, monkeypatch):
    def judged(change):
        estimate = fit.estimate
        draws = change(estimate.posterior.draws)
        posterior = estimate.posterior._replace(draws=draws)
        settings = dataclasses.replace(estimate.settings, chains=len(draws.states.clock))
        new = bg.Fit({"m": dataclasses.replace(estimate, posterior=posterior, settings=settings)})
        return convergence_summary(new)

    def first_chain(draws):
        arrays = jax.tree.map(lambda values: values[:1], draws[:3])
        return type(draws)(*arrays, *draws[3:])

    overflowed = judged(lambda draws: draws._replace(overflowed=True))
    assert overflowed.headline == "The sampler ran out of room for groups"
    alone = judged(first_chain)
    assert alone.headline == "The one chain has converged"
    assert "chains=4" in alone.advice
    monkeypatch.setattr(convergence, "COEFFICIENT_LIMITS", (1.01, 10**6))
    assert judged(lambda draws: draws).headline == "The chains are too short"


def test_a_pool_shows_every_member_and_any_that_fell_short(fit, path):
    short = quiet_fit(FORMULA, fit.estimate.panel.raw_rows(0, 8), model="pooled")
    bg.combine({"long": fit, "<i>short": short}, weights=[3, 1]).report(path)
    text, rho = section(path, "diagnostics"), fit.summary().loc["rho"]
    assert section(path, "verdict").startswith("The chains ")
    assert "<i>short: " in text
    assert "long: " not in text
    assert "long 0.7500 <i>short 0.2500" in text
    assert text.count("ess_bulk") == 2
    assert re.search(
        rf"rho {rho['mean']:#.4g} \S+ \S+ \S+ {rho['ess_bulk']:,.0f} {rho['r_hat']:.3f}", text
    )
    assert "<i>" not in path.read_text("utf-8")


def test_bad_arguments_are_refused_and_nothing_is_lost(fit, path):
    path.write_text("kept")
    for arguments, message in [
        ({"path": path.with_suffix(".csv")}, "ends in .html"),
        ({"path": path.parent / "no" / "a.html"}, "Cannot write"),
        ({"forecast": pd.DataFrame()}, "not be a DataFrame"),
        ({"backtest": fit}, "not be a Fit"),
        ({"average": "yes"}, "True, False or None"),
        ({"stock": 1}, "stock=1 is not known"),
        ({"title": 2020}, "not a title"),
        ({"by": "sectr"}, "Did you mean 'sector'"),
        ({"by": "invest"}, "changes within"),
    ]:
        with pytest.raises(bg.InputError, match=message):
            fit.report(**{"path": path} | arguments)
    assert [file.read_text() for file in path.parent.iterdir()] == ["kept"]


def test_a_released_fit_is_reported_without_the_slow_imports(path):
    tests = Path(__file__).parents[1]
    code = (
        "import sys, bgre_jax as bg; bg.load(sys.argv[1]).report(sys.argv[2]);"
        "sys.exit(bool({'matplotlib', 'arviz'} & {*sys.modules}))"
    )
    saved = tests / "released" / "0.1.0" / "known.nc"
    subprocess.run([sys.executable, "-c", code, saved, path], check=True, cwd=tests.parent)
    assert "Expect average invest" in section(path, "forecasts")
