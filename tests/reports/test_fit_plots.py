import subprocess
import sys

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bgre_jax as bg
from bgre_jax.estimation.report import KINDS as EVERY_KIND
from bgre_jax.forecasting.mixture import components as shapes
from bgre_jax.reports.fit_plots import autocorrelation
from tests.estimation.small_fits import firms, fit_firms, quiet_fit
from tests.reports.looking import FORMULA, MONEY, assert_tidy, awkward_firms, says, titles, words

# The other two need units that switch, and a dynamic linear model.
KINDS = [kind for kind in EVERY_KIND if kind not in ("moves", "components")]


@pytest.mark.parametrize("kind", KINDS)
def test_every_plot_is_tidy_shows_in_a_notebook_and_leaves_settings_alone(fit, kind):
    before = mpl.rcParams.copy()
    figure = fit.plot(kind)
    assert_tidy(figure)
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert figure.canvas.manager is None
    assert dict.__eq__(mpl.rcParams, before)


def test_plotting_does_not_load_pyplot():
    code = (
        "import sys; from bgre_jax.reports import plot_study;"
        "from tests.reports.looking import study_table;"
        "plot_study(study_table())._repr_png_(); sys.exit('matplotlib.pyplot' in sys.modules)"
    )
    root = __file__.rpartition("tests")[0]
    subprocess.run([sys.executable, "-c", code], check=True, cwd=root)


def test_groups_are_drawn_with_their_own_medians(fit):
    figure = fit.plot("groups")
    table = awkward_firms().merge(fit.groups(), on="firm")
    medians = table.groupby(["group", "year"])["invest"].median()
    assert titles(figure) == ["Group 1: 12 units", "Group 2: 12 units"]
    for group, axes in enumerate(figure.axes, 1):
        np.testing.assert_allclose(axes.lines[-1].get_ydata(), medians[group])
        assert axes.get_xticklabels()[-1].get_text() == "2019"


def test_profiles_are_drawn_with_their_values(fit):
    figure, table = fit.plot("profiles", keep="sector"), fit.profiles()
    cells = [text.get_text() for text in figure.axes[0].texts]
    np.testing.assert_allclose(
        [float(one.replace("\u2212", "-")) for one in cells[:2]], table["level"], atol=0.005
    )
    assert {"$teel$", "retail", "(100%)"} <= set(words(figure))


def test_constant_effects_are_those_of_the_group_summary(fit):
    effect, sigma, _ = fit.plot("effects").axes
    np.testing.assert_allclose(effect.lines[0].get_xdata(), fit.group_summary()["effect"])
    np.testing.assert_allclose(sigma.lines[0].get_xdata(), fit.group_summary()["sigma"])


def test_varying_effects_are_paths():
    varying = fit_firms("tv-hetero")
    figure = varying.plot("effects")
    assert_tidy(figure)
    for group, axes in enumerate(figure.axes, 1):
        np.testing.assert_allclose(axes.lines[-1].get_ydata(), varying.effects()["mean"][group])


def test_bars_are_the_posterior_of_the_number_of_groups(fit):
    bars = fit.plot("n_groups").axes[0].patches
    drawn = {round(bar.get_center()[0]): bar.get_height() for bar in bars}
    assert drawn == fit.n_groups().to_dict()


@pytest.mark.parametrize("settings", [{}, {"text.parse_math": False}, {"text.usetex": True}])
def test_labels_stay_text_whatever_the_settings(fit, settings):
    with mpl.rc_context(settings):
        figure = fit.plot("similarity")
    assert {MONEY, "<script>"} <= set(words(figure))


def test_similarity_rows_carry_the_right_names(fit):
    axes = fit.plot("similarity").axes[0]
    names = [label.get_text() for label in axes.get_yticklabels()]
    at = [position for position, name in enumerate(names) if name.startswith("firm")]
    units = [names[position] for position in at]
    drawn = axes.images[0].get_array()[np.ix_(at, at)]
    np.testing.assert_allclose(drawn, fit.similarity().loc[units, units])


def test_running_means_end_at_the_posterior_mean(fit):
    figure = fit.plot("convergence")
    assert titles(figure)[0] == "rho"
    ends = [line.get_ydata()[-1] for line in figure.axes[1].lines]
    assert np.mean(ends) == pytest.approx(fit.summary()["mean"]["rho"])


def test_autocorrelation_is_that_of_an_autoregression():
    from scipy.signal import lfilter

    chain = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=50_000))
    np.testing.assert_allclose(autocorrelation(chain, 5), 0.8 ** np.arange(6), atol=0.02)
    assert autocorrelation(np.full(10, 3), 2).tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    ("df", "skew", "distribution"),
    [
        (None, None, stats.norm()),
        (np.array([4.0]), None, stats.t(4)),
        (np.array([np.inf]), np.array([2.0]), stats.skewnorm(2, scale=np.sqrt(5))),
    ],
)
def test_replicated_errors_have_the_models_shape(df, skew, distribution):
    errors = shapes.draw(np.random.default_rng(0), (20_000, 1), df, skew)
    assert stats.kstest(errors.ravel(), distribution.cdf).pvalue > 0.01


def test_the_check_shows_a_shock_that_the_model_lacks(fit):
    def excess(result):
        axes = result.plot("check").axes[2]
        return (
            axes.lines[0].get_ydata().max()
            / axes.collections[0].get_paths()[0].vertices[:, 1].max()
        )

    shocked = firms().assign(invest=lambda table: table.invest + 2 * (table.year == 2019))
    assert excess(fit) < 1.5
    assert excess(quiet_fit(FORMULA, shocked, model="ti-hetero")) > 3


@pytest.mark.slow
def test_many_units_and_groups_stay_readable(tmp_path):
    n_units, rng = 4000, np.random.default_rng(0)
    unit = np.repeat(np.arange(n_units), 10)
    data = pd.DataFrame({"firm": unit, "year": np.tile(np.arange(10), n_units), "kind": unit % 80})
    data["y"] = data["kind"] + rng.normal(size=len(data))
    many = quiet_fit("y", data, model=bg.Model(groups=bg.Column("kind")), draws=20, warmup=20)
    figures = {kind: many.plot(kind) for kind in KINDS}
    for figure in [*figures.values(), many.forecast().plot("density", by="kind")]:
        assert_tidy(figure)
        assert figure.get_figheight() < 12
    assert titles(figures["groups"])[-1] == "69 other groups: 3,450 units"
    assert figures["similarity"].axes[0].images[0].get_array().shape == (250, 250)
    assert says(figures["effects"], "40 largest of 80 groups")
    assert says(figures["check"], "3,333 of 4,000 units")
    many.report(tmp_path / "many.html")
    assert (tmp_path / "many.html").stat().st_size < 5e6


def test_a_wrong_kind_is_refused(fit):
    with pytest.raises(bg.InputError, match="Did you mean 'groups'"):
        fit.plot("group")
