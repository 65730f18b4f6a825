import pandas as pd
import pytest

import bgre_jax as bg
from tests.estimation.small_fits import FORMULA, firms


def test_gmm(bgre, keys):
    flags = ["firms.csv", *keys, "--steps=2", "--lags=2", "--max-lag=4", "--no-period-effects"]
    options = {"steps": 2, "lags": 2, "max_lag": 4, "period_effects": False, "collapse": True}
    expected = bg.gmm(FORMULA, firms(), unit="firm", time="year", **options)
    result = bgre("gmm", *flags, "--collapse")
    pd.testing.assert_frame_equal(result.table(), expected.summary().reset_index())
    assert "24 units, 144 differenced rows, 4 instruments; Sargan" in result.err
    assert "Note: Standard errors and tests that rest on 24 units" in result.err
    tests = bgre("gmm", *flags, "--collapse", "--table=tests").table()
    pd.testing.assert_frame_equal(tests, expected.tests().reset_index())
    refusal = bgre("gmm", "firms.csv", *keys, "--steps=2").refusal()
    assert "with --max-lag 4 say, or with --collapse. Or use --steps 1." in refusal


def test_within(bgre, keys):
    expected = bg.within(FORMULA, firms(), unit="firm", time="year", lags=1, period_effects=False)
    flags = ["within", "firms.csv", *keys, "--lags=1", "--no-period-effects"]
    pd.testing.assert_frame_equal(bgre(*flags).table(), expected.summary().reset_index())
    result = bgre(*flags, "--table=long-run")
    pd.testing.assert_frame_equal(result.table(), expected.long_run())
    assert "Nickell's bias" in result.err


def test_table(bgre, saved):
    expected = bg.table({"fit": bg.load(saved)}, terms=["rho"])
    assert bgre("table", saved, "--term=rho").out == f"{expected}\n"
    assert bgre("table", saved, "--term=rho", "--format=latex").out == expected.to_latex()
    assert bgre("table", saved, "--term=rho", "--out=table.csv").status == 0
    assert pd.read_csv("table.csv")["fit"][2] == "invest"
    assert "not" in bgre("table", "firms.csv").refusal()


def test_draws_long_run_effects_and_effects_at_the_means(bgre, saved):
    fit = bg.load(saved)
    for flags, expected in [
        (["--table=draws"], fit.draws().reset_index()),
        (["--table=long-run"], fit.long_run()),
        (["--table=effects", "--at=means"], fit.effects(at="means").reset_index()),
    ]:
        pd.testing.assert_frame_equal(
            bgre("fit", saved, *flags).table(), expected, check_dtype=False
        )
    assert "--at cannot" in bgre("fit", saved, "--at=means").refusal()


def test_a_wild_cell_is_named_before_sampling(bgre, keys, no_sampling, capsys):
    firms().assign(invest=lambda d: d["invest"].mask(d.index == 31, 1e9)).to_csv("firms.csv")
    with pytest.raises(pytest.fail.Exception, match="sampling began"):
        bgre("forecast", "firms.csv", *keys)
    assert "1e+09 for unit 'firm 03' in 2015" in capsys.readouterr().err
