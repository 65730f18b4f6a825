"""What tells the groups apart."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bgre_jax as bg
from bgre_jax.estimation import profiles as contrasts
from tests.estimation.small_fits import FORMULA, firms, fit_firms, quiet_fit
from tests.families.smoothing.panels import fitted_shops


@pytest.fixture(scope="module")
def labelled():
    """Besides `sector`, the groups differ in `size`, and not in `noise` or `town`."""
    table, rng = firms(), np.random.default_rng(0)
    table["size"] = np.repeat(rng.random(24), 9) + 10 * (table["sector"] == "steel")
    table["noise"], table["town"] = np.repeat(rng.random(24), 9), np.repeat([*"aabbcc" * 4], 9)
    fit = quiet_fit(FORMULA, table, model="ti-hetero")
    return fit, table.merge(fit.groups())


def test_the_columns_that_differ_are_found_and_the_numbers_are_the_datas(labelled):
    fit, table = labelled
    profiles = fit.profiles().set_index("group")
    assert list(profiles) == [
        *("size", "typical", "dynamics", "differs", "level", "trend", "volatility"),
        *("sector", "sector_share", "size (data)"),
    ]
    by_firm = table.groupby(["group", "firm"])
    own = pd.DataFrame(
        {
            "level": by_firm["invest"].mean(),
            "trend": by_firm["invest"].apply(lambda y: np.polyfit(range(9), y, 1)[0]),
            "volatility": by_firm["invest"].apply(lambda y: y.diff().std()),
            "size (data)": by_firm["size"].first(),
        }
    )
    pd.testing.assert_frame_equal(profiles[list(own)], own.groupby("group").median())
    assert profiles["size"].tolist() == [12, 12]
    for group, row in profiles.iterrows():
        members = table[table["group"] == group]
        assert {row["sector"]} == set(members["sector"])
        assert len(set(row["typical"].split("; ")) & set(members["firm"])) == 3
        assert f"sector is {row['sector']} for 100% (against 0%)" in row["differs"]
        assert ("higher invest" if row["sector"] == "steel" else "lower invest") in row["differs"]


def test_columns_that_are_asked_for_are_given_whether_or_not_they_differ(labelled):
    fit, table = labelled
    profiles = fit.profiles(["value", "town"])
    assert list(profiles)[-3:] == ["value", "town", "town_share"]
    means = table.groupby(["group", "firm"])["value"].mean()
    np.testing.assert_allclose(profiles["value"], means.groupby("group").median())
    assert not profiles["differs"].str.contains("town|value").any()
    for columns, message in [("sectr", "Did you mean 'sector'"), (3, "`columns` is not")]:
        with pytest.raises(bg.InputError, match=message):
            fit.profiles(columns)


def test_one_group_differs_from_nothing():
    (row,) = fit_firms("pooled").profiles().to_dict("records")
    assert (row["group"], row["size"], row["differs"]) == (1, 24, "")


def test_amounts_move_in_percent_and_smoothing_has_its_own_words():
    fit = fitted_shops()[0].members["smoothing"]
    profiles = fit.profiles()
    assert profiles["dynamics"].tolist() == fit.group_summary()["dynamics"].tolist()
    assert profiles["volatility_pct"].between(5, 30).all()


def test_a_difference_is_clear_just_where_scipys_tests_say():
    rng, groups = np.random.default_rng(0), np.arange(90) % 3
    values = (rng.normal(size=90) + (groups == 0)).round(1)
    test = stats.mannwhitneyu(values[groups == 0], values[groups > 0])
    kinds = pd.Series(np.where(values > 0.5, "high", "low"))
    table = pd.crosstab(groups > 0, kinds)
    fisher = 2 * stats.fisher_exact(table, "greater").pvalue  # Either kind might have stood out.
    for factor, is_clear in (1.1, True), (0.99, False):
        number = contrasts.of_numbers("x", values, groups, factor * test.pvalue, subject="x")
        category = contrasts.of_categories("x", kinds, groups, factor * fisher)
        assert number.is_clear[0] == category.is_clear[0] == is_clear
    assert number.standing[0] == pytest.approx(2 * test.statistic / (30 * 60) - 1)
