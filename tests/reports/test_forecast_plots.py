import numpy as np
import pytest
from scipy import stats

import bgre_jax as bg
from bgre_jax.reports.forecast_plots import smoothed_density
from tests.reports.looking import MONEY, assert_tidy, awkward_firms, says, titles, words


@pytest.fixture(scope="module")
def forecast(fit):
    return fit.forecast(2, future=fit.future_frame(2).assign(value=0.0))


@pytest.mark.parametrize("kind", ["fan", "density"])
def test_every_choice_of_panels_is_tidy(forecast, kind):
    by_sector = forecast.plot(kind, by="sector")
    chosen = forecast.plot(kind, units=[MONEY, "<script>", "firm 09"])
    totals, total = forecast.aggregate("sector").plot(kind), forecast.aggregate().plot(kind)
    for figure in (forecast.plot(kind), by_sector, chosen, totals, total):
        assert_tidy(figure)
    assert {"$teel$: 12 units", "retail: 12 units"} <= set(words(by_sector))
    assert {MONEY, "<script>", "firm 09"} <= set(words(chosen))
    assert {"$teel$", "retail"} <= set(words(totals))
    assert titles(total) == ["Total"]


def test_a_fan_has_the_units_history_and_quantiles(forecast):
    (axes,) = forecast.plot(units="firm 09").axes
    history = awkward_firms().query("firm == 'firm 09'")["invest"]
    ahead = forecast.quantiles([0.025, 0.5, 0.975]).query("firm == 'firm 09'")
    np.testing.assert_allclose(axes.lines[0].get_ydata(), history)
    np.testing.assert_allclose(axes.lines[1].get_ydata()[1:], ahead["q0.5"], atol=1e-6)
    x, y = axes.collections[1].get_paths()[0].vertices.T
    ends = np.unique(y[x == x.max()])
    np.testing.assert_allclose(ends, ahead[["q0.025", "q0.975"]].iloc[-1], atol=1e-6)
    assert axes.get_xticklabels()[-1].get_text() == "2021"


def test_a_default_fan_says_that_it_shows_only_some(forecast):
    assert says(forecast.plot(), "Shown are 9 of 24")


def test_the_density_by_a_column_is_the_mean_of_its_units_densities(forecast):
    figure = forecast.plot("density", by="sector")
    axes = figure.axes[titles(figure).index("retail: 12 units")]
    retail = awkward_firms().query("sector == 'retail'")["firm"].unique()
    for horizon, line in enumerate(axes.lines, 1):
        exact = forecast.select(retail).density(line.get_xdata())
        exact = exact[exact["horizon"] == horizon]
        mean = np.exp(exact["logpdf"]).groupby(exact["value"]).mean()
        np.testing.assert_allclose(line.get_ydata(), mean, atol=0.04 * mean.max())


def test_a_units_density_holds_its_probability(forecast):
    line = forecast.plot("density", units="firm 09").axes[0].lines[0]
    assert np.trapezoid(line.get_ydata(), line.get_xdata()) == pytest.approx(1, abs=0.005)


def test_smoothing_keeps_a_density():
    edges, draws = np.linspace(-4, 4, 201), np.random.default_rng(0).normal(size=200_000)
    exact = stats.norm.pdf((edges[1:] + edges[:-1]) / 2)
    np.testing.assert_allclose(smoothed_density(draws, edges), exact, atol=0.008)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "fans"}, "Did you mean 'fan'"),
        ({"units": ["nobody"]}, "no forecast for 'nobody'"),
        ({"by": "sectr"}, "Did you mean 'sector'"),
        ({"by": "value"}, "changes within"),
    ],
)
def test_bad_options_are_refused(forecast, options, message):
    with pytest.raises(bg.InputError, match=message):
        forecast.plot(**options)
