from pathlib import Path

import pandas as pd
import pytest

import bgre_jax as bg
from tests.estimation.small_fits import FORMULA, SAMPLING, firms

BASELINES = ["--models", "ols", "--origins", "2017,2018"]


def backtest(data=None, **options):
    return bg.backtest(
        FORMULA, firms() if data is None else data, unit="firm", time="year", **options
    )


def assert_same(table, expected):
    pd.testing.assert_frame_equal(table, expected, check_dtype=False, rtol=1e-9)


def test_backtest_prints_each_table(bgre, keys):
    expected = backtest(models=["ols"], origins=[2017, 2018])
    assert_same(
        bgre("backtest", "firms.csv", *keys, *BASELINES).table(), expected.summary().reset_index()
    )
    for name in ("scores", "forecasts"):
        table = bgre("backtest", "firms.csv", *keys, *BASELINES, "--table", name).table()
        assert_same(table, getattr(expected, name))


def test_backtest_ranks_by_label_on_the_original_scale(bgre, keys):
    sales = firms().assign(invest=firms()["invest"] + 10)
    sales.to_csv("sales.csv", index=False)
    flags = "--models=drift --baseline=snaive --scale=original --by=sector --metric=mase"
    table = bgre("backtest", "sales.csv", *keys[:-1], "log(invest)", *flags.split()).table()
    options = {"models": ["drift"], "baseline": "snaive", "scale": "original", "by": "sector"}
    expected = bg.backtest("log(invest)", sales, unit="firm", time="year", **options)
    assert_same(table, expected.summary("mase", by="sector").reset_index())


def test_backtest_takes_the_flags_about_data(bgre, keys):
    Path("skip.txt").write_text("firm 03\n")
    flags = ["--models=ols", "--origins=2018,", "--exclude=skip.txt", "--table=scores"]
    expected = backtest(firms().query("firm != 'firm 03'"), models=["ols"], origins=1)
    assert_same(bgre("backtest", "firms.csv", *keys, *flags).table(), expected.scores)


@pytest.mark.filterwarnings("default::bgre_jax.errors.ConvergenceWarning")
def test_backtest_changes_the_models_and_warns(bgre, keys, quick):
    flags = ["--models=ti-homo", "--groups=none", "--origins=1", "--table=scores"]
    result = bgre("backtest", "firms.csv", *keys, *quick, *flags, "--report=report.html")
    with pytest.warns(bg.ConvergenceWarning):
        expected = backtest(models={"ti-homo": "pooled"}, origins=1, **SAMPLING)
    assert_same(result.table(), expected.scores)
    assert "Warning: 1 fit did not converge" in result.err
    assert "ti-homo" in Path("report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_workers_do_not_change_a_backtest(bgre, keys):
    command = ["backtest", "firms.csv", *keys, *BASELINES, "--table=scores"]
    assert_same(bgre(*command, "--workers=1").table(), bgre(*command).table())


def test_study_prints_or_writes_its_table(bgre):
    flags = ["main", "--reps=2", "--designs=dgp1", "--models=pooled"]
    expected = bg.study("main", reps=2, designs=["dgp1"], models=["pooled"])
    assert_same(bgre("study", *flags).table(), expected)
    assert bgre("study", *flags, "--out=results", "--report=results/study.html")[:2] == (0, "")
    assert "pooled" in Path("results/study.html").read_text(encoding="utf-8")
    latex = bgre("study", *flags, "--out=results", "--format=latex").out
    assert latex == bg.studies.to_latex(expected)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("study mian", "Did you mean 'main'"),
        ("study investment", "Compustat"),
        ("study investment --data firms.csv --reps 5", "--reps cannot"),
        ("study main --data firms.csv", "Only the investment study"),
        ("study main --workers 0", "workers must be"),
        ("study main --report absent/report.html", "Cannot write"),
        ("backtest firms.csv --report report.pdf", "ends in .html"),
        ("backtest firms.csv --models ols --lags 2", "--lags cannot"),
        ("backtest firms.csv --metric mae --table scores", "--metric cannot"),
        ("backtest firms.csv --out absent/scores.csv", "Cannot write"),
    ],
)
def test_refusals(bgre, keys, no_sampling, arguments, cause):
    assert cause in bgre(*arguments.split(), *keys * arguments.startswith("backtest")).refusal()
