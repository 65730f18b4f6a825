"""The reports of backtests and studies, and the numbers of every page."""

import pytest

from bgre_jax.reports import page as pages
from bgre_jax.reports import write_study_report
from tests.reports.looking import section, study_table


def assert_self_contained(page, requests, n_images):
    assert requests == []
    assert page.locator("script, b").count() == 0
    images = page.evaluate("[...document.images].map(i => i.naturalWidth > 0 && i.alt.length > 0)")
    assert images == [True] * n_images
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")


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
