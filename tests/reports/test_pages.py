import dataclasses
import html
import re

import jax
import pytest

import bgre_jax as bg
from bgre_jax.estimation import convergence
from bgre_jax.estimation.verdict import verdict
from bgre_jax.reports import page as pages
from bgre_jax.reports import write_study_report
from tests.estimation.small_fits import firms, fit_firms, quiet_fit
from tests.reports.looking import FORMULA, MONEY, SCRIPT, study_table

SECTIONS = ["verdict", "groups", "forecasts", "coefficients", "diagnostics", "data", "model"]


@pytest.fixture(scope="module")
def report(fit, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "fit.html"
    fit.report(path)
    return path


def section(path, name):
    """The text of a section, with a space for each tag."""
    source = re.search(f'<section id="{name}".*?</section>', path.read_text("utf-8"), re.S)[0]
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", source)).split())


def assert_self_contained(page, requests, n_images):
    assert requests == []
    assert page.locator("script, b").count() == 0
    images = page.evaluate("[...document.images].map(i => i.naturalWidth > 0 && i.alt.length > 0)")
    assert images == [True] * n_images
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")


@pytest.mark.parametrize("width", [360, 1200])
def test_a_browser_shows_the_whole_report_and_asks_for_nothing(report, visit, width):
    page, requests = visit(report, width)
    assert_self_contained(page, requests, 8)
    assert page.evaluate("[...document.querySelectorAll('section')].map(s => s.id)") == SECTIONS
    assert page.locator("h2").first.inner_text() == "The chains converged"
    assert page.title() == FORMULA
    for name in ("<script>", SCRIPT, MONEY):
        assert page.locator("#groups").get_by_text(name, exact=True).is_visible()
        assert page.locator("#forecasts").get_by_text(name, exact=True).count() == 1


def test_the_browser_would_notice_a_request_or_a_script(report, visit, tmp_path):
    tampered = tmp_path / "tampered.html"
    tampered.write_text(f"{report.read_text('utf-8')}<img src='other.png'>{SCRIPT}", "utf-8")
    page, requests = visit(tampered)
    assert requests == [(tmp_path / "other.png").as_uri()]
    assert page.title() == "run"


def test_the_tables_hold_the_fits_numbers(fit, report):
    rho, firm = fit.summary().loc["rho"], fit.forecast().to_frame().set_index("firm").loc["firm 09"]
    assert f"rho {rho['mean']:#.4g} {rho['sd']:#.4g}" in section(report, "coefficients")
    assert re.search(
        rf"rho \S+ {rho['ess_bulk']:,.0f} \S+ {rho['r_hat']:.3f}", section(report, "diagnostics")
    )
    assert f"firm 09 2020 1 {firm['mean']:#.4g}" in section(report, "forecasts")
    assert "seed 0" in section(report, "model")
    assert f"bgre-jax {bg.__version__}" in report.read_text("utf-8")


def test_a_chain_stuck_on_purpose_is_the_first_thing_said(tmp_path):
    def frozen(blocks):
        moves = ("labels", "split_merge", "divide_fuse")
        return {name: one for name, one in blocks.items() if name not in moves}

    path = tmp_path / "stuck.html"
    quiet_fit(FORMULA, firms(), model="ti-hetero", sweep=frozen).report(path)
    source = path.read_text("utf-8")
    assert re.search("<h2>(.*?)</h2>", source)[1] == "The chains have not converged"
    assert "n_groups" in section(path, "verdict")
    assert "What to do. Fit again" in section(path, "verdict")
    assert re.search("<tr><td>n_groups</td>.*<mark>", source)


def test_each_kind_of_trouble_has_its_own_verdict(fit, monkeypatch):
    def judged(change):
        estimate = fit.estimate
        draws = change(estimate.posterior.draws)
        posterior = estimate.posterior._replace(draws=draws)
        settings = dataclasses.replace(estimate.settings, chains=len(draws.states.clock))
        new = bg.Fit({"m": dataclasses.replace(estimate, posterior=posterior, settings=settings)})
        return verdict(new.estimates.values(), new.warnings)

    def first_chain(draws):
        arrays = jax.tree.map(lambda values: values[:1], draws[:3])
        return type(draws)(*arrays, *draws[3:])

    crowded = judged(lambda draws: draws._replace(crowded=True))
    assert crowded.headline == "The sampler ran out of room for groups"
    alone = judged(first_chain)
    assert alone.headline == "The one chain has settled"
    assert "chains=4" in alone.advice
    monkeypatch.setattr(convergence, "COEFFICIENT_LIMITS", (1.01, 10**6))
    assert judged(lambda draws: draws).headline == "The chains are too short"


def test_a_pool_shows_every_member_and_any_that_fell_short(fit, tmp_path):
    short = quiet_fit(FORMULA, fit.estimate.panel.raw_rows(0, 8), model="pooled")
    path = tmp_path / "pool.html"
    bg.combine({"long": fit, "<i>short": short}, weights=[3, 1]).report(path)
    assert "<i>short: " in section(path, "verdict")
    assert "long: " not in section(path, "verdict")
    assert "long 0.7500 <i>short 0.2500" in section(path, "model")
    assert section(path, "diagnostics").count("ess_bulk") == 2
    assert "<i>" not in path.read_text("utf-8")


def test_a_forecast_that_needs_regressors_is_explained_or_can_be_given(tmp_path):
    fit, path = fit_firms("ti-hetero", "invest ~ value"), tmp_path / "report.html"
    fit.report(path)
    assert "no forecast in this report" in section(path, "forecasts")
    assert "'value' in 2020" in section(path, "forecasts")
    forecast = fit.forecast(2, fit.future_frame(2).assign(value=0.0), level=0.9)
    fit.report(path, forecast.aggregate("sector"))
    assert "2 totals, 2 steps ahead" in section(path, "forecasts")
    assert "shortest 90% interval" in section(path, "forecasts")


def test_a_bad_path_or_forecast_is_refused_and_nothing_is_lost(fit, tmp_path):
    data = tmp_path / "data.csv"
    data.write_text("kept")
    for path, message in [(data, "ends in .html"), (tmp_path / "no" / "a.html", "Cannot write")]:
        with pytest.raises(bg.InputError, match=message):
            fit.report(path)
    with pytest.raises(bg.InputError, match="not be a DataFrame"):
        fit.report(tmp_path / "a.html", fit.groups())
    assert [file.read_text() for file in tmp_path.iterdir()] == ["kept"]


def test_a_backtests_report_names_the_winner(backtest, visit, tmp_path):
    backtest.report(tmp_path / "backtest.html")
    page, requests = visit(tmp_path / "backtest.html", 360)
    assert_self_contained(page, requests, 2)
    winner = backtest.forecasts.groupby("model")["crps"].mean().idxmin()
    assert page.locator("h2").first.inner_text() == f"{winner} forecast best"
    assert page.locator("#scores tbody tr").count() == 2 * 4 * 2


def test_a_studys_report_opens_with_its_failures(visit, tmp_path):
    write_study_report(study_table(), tmp_path / "study.html")
    page, requests = visit(tmp_path / "study.html", 360)
    assert_self_contained(page, requests, 3)
    assert "dgp1, K = 4, wild: 3 of the replications failed" in page.inner_text("#verdict")
    assert "best 1.600 (0.012)" in section(tmp_path / "study.html", "tables")


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0.5, "0.5000"),
        (999.96, "1,000"),
        (-1234567.8, "-1,234,568"),
        (1.5e-7, "1.500e-07"),
        (float("inf"), "inf"),
        (float("nan"), ""),
    ],
)
def test_numbers_keep_four_digits(value, text):
    assert pages.number(value) == text
