import numpy as np
import pandas as pd
import pytest

import bgre_jax as bg
from bgre_jax.reports import plot_study
from tests.reports.looking import assert_tidy, study_table, titles, words


def widths(axes):
    return [bar.get_width() for bar in axes.patches]


def test_skill_is_drawn_by_origin_and_by_horizon(backtest):
    figure = backtest.plot()
    assert_tidy(figure)
    assert "<b>$ols$" in words(figure)
    for axes, column in zip(figure.axes, ["origin", "horizon"], strict=True):
        crps = backtest.forecasts.pivot_table("crps", column, "model")
        np.testing.assert_allclose(axes.lines[0].get_ydata(), 1 - crps["<b>$ols$"] / crps["naive"])


def test_calibration_counts_the_outcomes_in_each_tenth(backtest):
    figure = backtest.plot("calibration")
    assert_tidy(figure)
    pit = backtest.forecasts.query("model == 'naive'")["pit"]
    bars = figure.axes[titles(figure).index("naive")].containers[0]
    shares = [((pit * 10).clip(upper=9) // 1 == tenth).mean() for tenth in range(10)]
    np.testing.assert_allclose([bar.get_height() for bar in bars], shares)


def test_a_study_is_drawn_relative_to_its_best_estimator():
    figure = plot_study(study_table())
    assert_tidy(figure)
    rmsfe, lps, *_ = figure.axes
    assert widths(rmsfe) == pytest.approx([25, 0, 100])
    assert widths(lps) == pytest.approx([100, 0, -50])
    assert {"+400%", "best: 1.6", "<b>$a$", "dgp2, K = 4", "In the paper"} <= set(words(figure))


def test_biases_compare_by_size_and_groups_are_not_relative():
    bias = plot_study(study_table(), "estimates", baseline="<b>$a$").axes[0]
    assert widths(bias) == pytest.approx([0, -50, 0])
    assert widths(plot_study(study_table(), "groups").axes[0]) == [3.5, 4, 0]


def test_every_table_of_the_paper_can_be_drawn(shared):
    for _, table in pd.read_csv(shared / "paper" / "tables.csv").groupby("study"):
        assert_tidy(plot_study(table[table["design"].isin(table["design"].unique()[:2])]))


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (study_table().drop(columns="metric"), {}, "must come from bg.study"),
        (study_table()[:0], {}, "with some rows"),
        (pd.concat([study_table()] * 2), {}, "twice"),
        (study_table(), {"baseline": "bets"}, "Did you mean 'best'"),
        (study_table().query("metric == 'rmsfe'"), {"kind": "groups"}, "no values of 'avg_k'"),
    ],
)
def test_bad_studies_are_refused(table, options, message):
    with pytest.raises(bg.InputError, match=message):
        plot_study(table, **options)
