"""A planner reads the report in a browser: by mouse, by keyboard and on a phone."""

import dataclasses
import re

import numpy as np
import pandas as pd
import pytest

import bgre_jax as bg
from bgre_jax.reports.wording import percent
from tests.estimation.small_fits import fit_daily, quiet_fit
from tests.families.regression import test_switching as switching

FOUR_WEEKS = pd.Timedelta(weeks=4)


def number(text):
    digits = re.sub(r"[^\d.M\u2212]", "", text).replace("\u2212", "-")
    return float(digits.replace("M", "e6"))


def cells(page, rows):
    return page.locator(rows).evaluate_all(
        "rows => rows.map(row => [...row.children].map(cell => cell.textContent))"
    )


def focused(page):
    return page.evaluate("document.activeElement.id || document.activeElement.textContent")


@pytest.fixture(scope="module")
def forecast():
    fit, _, later = fit_daily()
    return fit.forecast(28, later)


@pytest.fixture(scope="module")
def plan(forecast):
    """Each forecast, beside the sales four weeks before it."""
    past = fit_daily()[1]
    return forecast.to_frame().merge(past.assign(day=past["day"] + FOUR_WEEKS))


@pytest.fixture(scope="module")
def backtest_of():
    """A backtest whose model has the given errors by horizon, where seasonal naive has 100."""
    options = {"unit": "shop", "time": "day", "origins": 2, "horizon": 28, "baseline": "snaive"}
    real = bg.backtest("sales", fit_daily()[1], **options, models={"auto": "drift"})

    def backtest_of(errors, coverage):
        rows = real.forecasts.query(f"horizon <= {len(errors)}")
        y, is_held = rows["observed"], np.arange(len(rows)) % 50 < 50 * coverage
        off = np.where(rows["model"] == "auto", np.take(errors, rows["horizon"] - 1), 100)
        rows = rows.assign(median=y + off, lower=y - 1, upper=np.where(is_held, y + 1, y - 0.5))
        return dataclasses.replace(real, forecasts=rows)

    return backtest_of


@pytest.fixture(scope="module")
def report(forecast, backtest_of, tmp_path_factory):
    path = tmp_path_factory.mktemp("daily") / "report.html"
    fit_daily()[0].report(path, forecast, by="region", backtest=backtest_of([50] * 28, 0.96))
    return path


def test_the_whole_horizon_leads_for_the_total_and_for_each_unit(report, plan, visit):
    page, _ = visit(report, guarded=True)
    lead = page.inner_text(".lead")
    ahead, before = plan[["mean", "sales"]].sum()
    assert number(page.inner_text(".lead strong")) == pytest.approx(ahead, rel=0.001)
    assert "over the 28 days 20 May 2024 \u2013 16 Jun 2024" in lead
    assert f"{percent(abs(ahead / before - 1))} on 4 weeks earlier" in lead
    # The first week alone, which has no promotion, is a quarter below the last one.
    assert abs(ahead / before - 1) < 0.03
    assert "in 22 Apr 2024 \u2013 19 May 2024" in page.inner_text(".tiles")

    page.fill("#search", "7")
    ahead, before = plan.query("shop == 7")[["mean", "sales"]].sum()
    assert number(page.inner_text("#unit-answer strong")) == pytest.approx(ahead, abs=1)
    change = percent(ahead / before - 1, signed=True)
    assert f"{change} on 4 weeks earlier" in page.inner_text("#unit-answer")
    ((label, whole, _, earlier, shown),) = cells(page, "#unit-table tfoot tr")
    assert (label, shown) == ("All 28 days", change)
    assert [number(whole), number(earlier)] == pytest.approx([ahead, before], abs=1)


def test_each_day_is_set_against_the_day_that_its_heading_names(report, plan, visit):
    head, *rows, _ = cells(visit(report)[0], "#total-table tr")
    days = plan.groupby("day")[["mean", "sales"]].sum()
    assert head[3] == "4 weeks earlier"
    assert [row[0] for row in rows] == [f"{day:%a} {day.day} {day:%b %Y}" for day in days.index]
    assert [number(row[3]) for row in rows] == pytest.approx(days["sales"].tolist(), abs=1)
    changes = days["mean"] / days["sales"] - 1
    assert [row[4] for row in rows] == [percent(one, signed=True) for one in changes]


def test_the_components_add_up_to_the_forecast_and_to_its_change(report, plan, visit):
    fit, _, later = fit_daily()
    page, _ = visit(report)
    page.fill("#search", "7")
    page.select_option("#total-choice", label="s")
    parts = fit.components(28, later).query("horizon > -28")
    for card, is_in in ("unit", "shop == 7"), ("total", "shop % 3 == 1"):
        rows = cells(page, f"#{card}-parts tbody tr")
        shown = pd.DataFrame({row[0]: map(number, row[1:3]) for row in rows})
        own = parts.query(is_in)
        before, ahead = own.groupby(own["horizon"] > 0)[["level", "promotion"]].sum().to_numpy()
        assert shown[["level", "promotion"]].to_numpy() == pytest.approx(
            np.array([ahead, ahead - before]), abs=1
        )
        ahead, before = plan.query(is_in)[["mean", "sales"]].sum()
        assert shown.sum(axis=1).tolist() == pytest.approx([ahead, ahead - before], abs=5)
        assert abs(shown.at[0, "remainder"]) < 0.03 * ahead


def test_the_components_of_a_logarithm_are_shown_in_the_outcomes_units(tmp_path, visit):
    fit, _, later = fit_daily("log(sales) ~ promotion")
    fit.report(tmp_path / "log.html", fit.forecast(14, later))
    rows = cells(visit(tmp_path / "log.html")[0], "#total-parts :is(tbody, tfoot) tr")
    shown = {row[0]: number(row[1]) for row in rows}
    assert abs(shown["remainder"]) < 0.03 * shown["Forecast"]
    # One of the two weeks has a promotion, which adds 35%.
    assert abs(shown["promotion"]) / shown["level"] == pytest.approx(0.15, abs=0.04)


def test_a_launch_counts_in_the_total_but_not_in_its_change_or_components(plan, tmp_path, visit):
    (fit, past, later), path = fit_daily(), tmp_path / "report.html"
    forecast = fit.forecast(28, pd.concat([later, later.query("shop == 3").assign(shop=33)]))
    fit.report(path, forecast)
    page, launch = visit(path)[0], forecast.select(33).to_frame()["mean"].sum()
    ahead, before = plan[["mean", "sales"]].sum()
    assert number(page.inner_text(".lead strong")) == pytest.approx(ahead + launch, rel=0.001)
    assert f"{percent(abs(ahead / before - 1))}* on 4 weeks" in page.inner_text(".lead")
    page.hover("#total-chart svg", position={"x": 5, "y": 50})
    first = past[past["day"] == "2024-02-26"]["sales"].sum()
    assert number(page.inner_text(".tip").split("Observed")[1]) == pytest.approx(first, abs=1)
    shown = {row[0]: row[1] for row in cells(page, "#total-parts tbody tr")}
    assert number(shown["new units"]) == pytest.approx(launch, abs=1)
    page.fill("#search", "33")
    assert number(page.inner_text("#unit-answer strong")) == pytest.approx(launch, abs=1)
    assert not page.is_visible("#unit-why")


def test_the_track_record_is_that_of_the_steps_in_the_headline(backtest_of, tmp_path, visit):
    (fit, _, later), path = fit_daily(), tmp_path / "report.html"
    forecast, backtest = fit.forecast(12, later), backtest_of([50] * 11 + [120], 0.86)
    fit.report(path, forecast, backtest=backtest, stock=True)
    page, _ = visit(path)
    tile = page.inner_text("#forecasts .tile:last-child")
    assert re.search(r"20% larger\s+than with seasonal naive, 12 days ahead", tile)
    assert "44% smaller" in page.inner_text("#record")
    assert "At 12 days ahead they were larger." in page.inner_text("#record")
    for section in "#forecasts", "#record":
        assert "95% ranges held only 86%" in page.inner_text(f"{section} .cautions")

    backtest = backtest_of([50, 70], 0.94)
    totals = backtest_of([50, 70], 0.5).forecasts.head(100).assign(level="region")
    fit.report(path, forecast, backtest=dataclasses.replace(backtest, totals=totals))
    page, _ = visit(path)
    tile = page.inner_text("#forecasts .tile:last-child")
    assert re.search(r"40% smaller\s+than with seasonal naive, 1 to 2 days ahead", tile)
    cautions = page.inner_text("#forecasts .cautions")
    assert "looked 2 days ahead, and this forecast looks 12" in cautions
    assert re.findall(r"held only (.*?),", cautions) == ["50% of the totals"]


def test_a_card_mentions_its_units_moves(tmp_path, visit):
    fit, path = switching.fit(), tmp_path / "report.html"
    fit.report(path)
    page, moves = visit(path)[0], fit.moves()
    assert f"finds {len(moves)} moves by {moves['unit'].nunique()} units" in page.inner_text(
        "#groups"
    )
    unit, time, old, new = moves[["unit", "time", "old_group", "new_group"]].iloc[0]
    page.fill("#search", str(unit))
    assert f"Moved from Group {old} to Group {new} in period {time} (" in page.inner_text("#unit")
    page.fill("#search", str(min({*fit.groups()["unit"]} - {*moves["unit"]} - {4})))
    assert "Moved" not in page.inner_text("#unit")


def test_no_move_is_said_to_be_none_and_any_high_r_hat_is_judged(tmp_path, visit):
    data = switching.panel().query(f"unit > 1 & time <= {switching.LAST}")
    data = data.assign(y=np.random.default_rng(0).normal(size=len(data)) + 9 * (data["unit"] % 2))
    model = bg.Model(switching=True)
    estimate = quiet_fit("y", data, unit="unit", time="time", model=model, draws=1000).estimate
    draws = estimate.posterior.draws

    def with_one_chain_scaled(factor):
        states = draws.states._replace(stickiness=draws.states.stickiness * [[1], [factor]])
        posterior = estimate.posterior._replace(draws=draws._replace(states=states))
        return bg.Fit({"moving": dataclasses.replace(estimate, posterior=posterior)})

    assert "R-hat: stickiness" in with_one_chain_scaled(0.99).warnings[0]
    fit = with_one_chain_scaled(0.997)  # An R-hat above 1.05, but not the 1.1 that is a warning.
    assert fit.converged
    fit.report(tmp_path / "report.html")
    page, r_hat = visit(tmp_path / "report.html")[0], fit.summary().loc["stickiness", "r_hat"]
    assert "lets units change group, and finds that none did" in page.inner_text("#groups")
    verdict = page.inner_text("#convergence")
    assert verdict.startswith("The chains converged, but not in every parameter")
    assert f"stickiness (R-hat {r_hat:.2f})" in verdict
    mark = page.locator("#coefficients tr:has-text('stickiness') td:last-child mark")
    assert mark.is_visible()
    assert number(mark.inner_text()) == pytest.approx(r_hat, abs=0.001)


def test_focus_follows_a_jump_and_back_undoes_it(report, visit):
    page, _ = visit(report)
    page.press("nav a[href='#groups']", "Enter")
    assert focused(page) == "groups"
    page.fill("#search", "12")
    link = page.locator("#changes a").first
    link.focus()
    place = page.evaluate("scrollY")
    page.keyboard.press("Enter")
    assert (focused(page), page.inner_text("#unit-name")) == ("unit", link.inner_text())
    assert 0 <= page.locator("#unit").bounding_box()["y"] < 100
    address = page.url

    page.go_back()
    page.wait_for_function("document.activeElement.matches('#changes a')")
    assert page.url.endswith("#groups")
    assert (focused(page), page.input_value("#search")) == (link.inner_text(), "12")
    assert page.inner_text("#unit-name") == "shop 12"
    assert page.evaluate("scrollY") == place
    page.go_forward()
    assert (page.url, page.inner_text("#unit-name")) == (address, link.inner_text())
    page.unroute("**/*")
    page.reload()
    assert page.inner_text("#unit-name") == link.inner_text()


def test_the_list_of_units_is_one_tab_stop_with_arrow_keys(report, visit):
    page, _ = visit(report)
    names = page.locator("#found bdi").all_inner_texts()
    page.press("#order", "Tab")
    assert focused(page) == "found"
    for key, at in ("ArrowDown", 1), ("End", 31), ("ArrowDown", 31), ("ArrowUp", 30), ("Home", 0):
        page.keyboard.press(key)
        option = page.locator("#found [aria-selected=true]")
        assert page.inner_text("#unit-name") == option.locator("bdi").inner_text() == names[at]
        box, frame = option.bounding_box(), page.locator("#found").bounding_box()
        assert frame["y"] <= box["y"] <= frame["y"] + frame["height"] - box["height"] + 1
    page.keyboard.press("Tab")
    assert focused(page) == "The numbers, period by period"


def test_on_a_phone_nothing_is_cut_off_and_links_can_be_tapped(report, visit):
    page, _ = visit(report, 390)
    page.evaluate("document.querySelectorAll('details').forEach(one => one.open = true)")
    assert page.locator("table").count() > 8
    cut_off = """all => all.filter(one => one.scrollWidth > one.clientWidth + 1
        || one.getBoundingClientRect().right > innerWidth).map(one => one.outerHTML.slice(0, 80))"""
    assert page.locator("html, nav, .scroll, table, td, th, .tile").evaluate_all(cut_off) == []
    sizes = "all => all.map(one => Math.min(one.offsetWidth, one.offsetHeight))"
    assert page.locator("#totals a >> text=n").count() == 1
    assert min(page.locator("a").evaluate_all(sizes)) >= 24
    page.click("nav >> text=Track record")
    bar = page.locator("nav").bounding_box()
    assert page.locator("#record h2").bounding_box()["y"] >= bar["y"] + bar["height"]


def test_a_search_says_what_it_hides_and_what_it_lacks(report, visit):
    page, _ = visit(report)
    groups = fit_daily()[0].groups().set_index("shop")["group"]
    assert groups[3] != groups[32]
    page.fill("#search", "3")
    assert page.inner_text("#search-note") == ""
    page.select_option("#group-filter", label=f"Group {groups[32]}")
    n_hidden = (groups[[3, 13, 23, 30, 31]] != groups[32]).sum()
    assert f"hides {n_hidden} matching units, including \u201c3\u201d" in page.inner_text(
        "#search-note"
    )
    page.click("#search-note button")
    assert (page.inner_text("#unit-name"), page.inner_text("#search-note")) == ("shop 3", "")
    page.fill("#search", "0")
    assert "No unit is named \u201c0\u201d" in page.inner_text("#search-note")
    assert page.inner_text("#n-found") == "3 of 32"
    page.fill("#search", "<b>99")
    assert page.inner_text("#search-note") == "No unit matches \u201c<b>99\u201d."


def test_a_subtotal_has_its_own_title_and_figure(report, plan, visit):
    page, _ = visit(report)
    assert page.inner_text("#total h3") == "Total sales"
    page.click("#totals a >> text=w")
    assert (page.inner_text("#total h3"), focused(page)) == ("Total sales: region w", "total")
    total = plan.query("region == 'w'")["mean"].sum()
    assert number(page.inner_text("#total-answer strong")) == pytest.approx(total, abs=1)
    page.go_back()
    assert page.inner_text("#total h3") == "Total sales"


def test_a_tooltip_has_the_weekday_and_no_empty_line(report, visit):
    page, _ = visit(report)
    width = page.locator("#total-chart svg").bounding_box()["width"]
    tips = []
    for x in 5, width - 2:
        page.hover("#total-chart svg", position={"x": x, "y": 50})
        tips.append([line.partition(":")[0] for line in page.inner_text(".tip").splitlines()])
    ranges = ["95% range", "80% range", "50% range"]
    assert tips == [["Mon 26 Feb 2024", "Observed"], ["Sun 16 Jun 2024", "Forecast", *ranges]]
