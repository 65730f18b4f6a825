"""The dependence that paths learn from past errors, against processes whose own is known."""

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

import bgre_jax as bg
from bgre_jax.families.copula import Copula
from bgre_jax.families.quantiles import copula_of
from tests.families.smoothing.panels import fit, long, settled

BRAND, STORE = np.divmod(np.arange(120), 12)


def crossed(n_periods, seed=0):
    """Errors of 10 brands in 12 stores. A brand shares 0.4 of the variance, and a store 0.2."""
    brand, store, own = np.random.default_rng(seed).normal(size=(3, n_periods, 120))
    return 0.4**0.5 * brand[:, BRAND] + 0.2**0.5 * store[:, STORE] + 0.4**0.5 * own


def white(n_units, horizon):
    return np.eye(1, horizon).repeat(n_units, 0)


def variance_of_totals(scores, labels):
    return (scores @ np.eye(labels.max() + 1)[labels]).var(0).mean()


@pytest.mark.parametrize("n_periods", [1, 2, 3, 60])
def test_scores_are_standard_normal_whatever_the_past(n_periods):
    errors = lfilter([1], [1, -0.6], crossed(60), axis=0)[:n_periods, :30]
    errors[:, 0], errors[:, 1], errors[:-5, 2], errors[::3, 3:9] = np.nan, 0, np.nan, np.nan
    response = 0.9 ** (np.arange(6) * np.arange(30)[:, None])
    scores = Copula(errors, 6, response).draw(20_000, 0)
    np.testing.assert_allclose(scores.std(0), 1, atol=0.025)
    assert np.mean(np.abs(scores) < 1.2816) == pytest.approx(0.8, abs=0.005)


def test_totals_by_either_of_two_crossed_labels_get_their_variance():
    scores = Copula(crossed(300), 1).draw(8000, 0)[..., 0]
    assert variance_of_totals(scores, BRAND) == pytest.approx(12 + 12 * 11 * 0.4, rel=0.08)
    assert variance_of_totals(scores, STORE) == pytest.approx(10 + 10 * 9 * 0.2, rel=0.08)


def test_a_unit_with_a_short_past_is_placed_among_its_like():
    errors = crossed(200)
    errors[:-40, STORE < 3] = np.nan
    found = np.corrcoef(Copula(errors, 1).draw(8000, 0)[..., 0].T)[STORE < 3][:, STORE >= 3]
    is_alike = BRAND[STORE < 3, None] == BRAND[STORE >= 3]
    assert found[is_alike].mean() > 0.27
    assert abs(found[~is_alike].mean()) < 0.03


def test_errors_that_last_or_pass_to_another_unit_do_so_in_the_paths():
    shocks = np.random.default_rng(0).normal(size=(385, 20))
    errors = np.hstack([lfilter([0.8], [1, -0.6], shocks, axis=0)[1:], shocks[:-1]])
    scores = Copula(errors, 2, white(40, 2)).draw(8000, 0)

    def mean_product(first, second):
        return np.mean(scores[:, *first] * scores[:, *second])

    slow, late = slice(20), slice(20, None)
    assert mean_product((slow, 0), (slow, 1)) == pytest.approx(0.6, abs=0.04)
    assert mean_product((slow, 0), (late, 1)) == pytest.approx(0.8, abs=0.04)
    assert mean_product((late, 0), (slow, 1)) == pytest.approx(0.8 * 0.6**2, abs=0.04)


def test_impulse_responses_carry_a_shock_on():
    errors = np.random.default_rng(0).normal(size=(384, 30))
    scores = Copula(errors, 4, np.ones((30, 4))).draw(4000, 0)
    assert np.mean(scores[..., 0] * scores[..., 3]) == pytest.approx(0.5, abs=0.03)


def test_a_few_independent_errors_do_not_pass_for_dependence():
    found = []
    for errors in np.random.default_rng(0).normal(size=(10, 6, 120)):
        scores = Copula(errors, 1).draw(2000, 0)[..., 0]
        found.append(np.corrcoef(scores.T)[np.triu_indices(120, 1)].std())
    assert np.mean(found) < 0.12  # That of the sample correlations is 0.41.


@pytest.mark.parametrize("n_periods", [6, 12, 50])
def test_intervals_of_totals_hold_their_share_after_few_periods_or_many(n_periods):
    covered = {"brand": [], "store": [], "all": []}
    for seed in range(80):
        errors = crossed(n_periods + 20, seed)
        errors /= errors[:n_periods].std()
        scores = Copula(errors[:n_periods], 1).draw(400, seed)[..., 0]
        for name, labels in {"brand": BRAND, "store": STORE, "all": 0 * BRAND}.items():
            adder = np.eye(labels.max() + 1)[labels]
            low, high = np.quantile(scores @ adder, [0.1, 0.9], axis=0)
            totals = errors[n_periods:] @ adder
            covered[name].append(np.mean((low < totals) & (totals < high)))
    # Units' scales are taken as known here. A variance from T periods then gives Student's share.
    expected = 2 * stats.t.cdf(1.2816, n_periods) - 1
    assert [np.mean(one) for one in covered.values()] == pytest.approx([expected] * 3, abs=0.05)


def test_units_that_report_late_share_the_shocks_of_a_period():
    errors = crossed(100)
    usual = copula_of(errors, white(120, 3), 0).draw(4000, 1)
    late = copula_of(errors[:-2], white(120, 5), 2).draw(4000, 1)
    assert np.mean(usual * late[..., 2:]) > 0.9
    assert abs(np.mean(usual * late[..., :3])) < 0.1


@pytest.mark.parametrize("member", ["ti-hetero", "smoothing"])
def test_the_default_s_members_learn_which_units_share_shocks(member):
    brand = np.arange(40) // 8
    y = settled() + np.random.default_rng(1).normal(size=(5, 15))[brand]
    whole = fit(long(y, brand=brand.repeat(15)), model=bg.CATALOGUE["auto"].replace(season=False))
    forecast = bg.Fit({member: whole.estimates[member]}).forecast()
    sds = forecast.to_frame()["sd"].to_numpy().reshape(5, 8)
    ratio = forecast.aggregate("brand").to_frame()["sd"].sum() / sds.sum()
    # A brand shares 0.7 of the variance. Independent units would give 0.35.
    assert ratio == pytest.approx(np.sqrt(0.7 + 0.3 / 8), abs=0.08)
