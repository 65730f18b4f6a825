import dataclasses
import os
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bgre_jax as bg
from bgre_jax.cli import job
from bgre_jax.cli.output import aligned
from bgre_jax.panel.building import build_panel
from bgre_jax.panel.table import ReadOptions
from tests.estimation.small_fits import FORMULA, firms, fit_firms, quiet_fit
from tests.reports.looking import section


def assert_same(table, expected):
    pd.testing.assert_frame_equal(table, expected, check_dtype=False, rtol=1e-12)


class Reached(Exception):
    pass


@pytest.fixture
def fitted_with(bgre, keys, monkeypatch):
    """Gives the panel, model, prior and plan that some flags lead to, without sampling."""

    def stop(*arguments):
        raise Reached(*arguments)

    def run(*flags, file="firms.csv", formula=FORMULA):
        with pytest.raises(Reached) as reached:
            print(bgre("fit", file, *keys[:-1], formula, *flags).err)
        return reached.value.args

    monkeypatch.setattr(job, "fit_panel", stop)
    return run


def test_models_lists_the_catalogue(bgre):
    assert bgre("models").table()["model"].tolist() == list(bg.CATALOGUE)


def test_forecast_gives_what_python_gives(bgre, keys, quick):
    flags = ["--model", "ti-hetero", "--level", 0.8, "--quantiles", "0.1,0.9", "--keep", "sector"]
    result = bgre("forecast", "firms.csv", *keys, *quick, *flags, "--save", "fit.nc")
    forecast = fit_firms("ti-hetero").forecast(level=0.8)
    expected = forecast.to_frame().merge(forecast.quantiles([0.1, 0.9]))
    expected.insert(1, "sector", forecast.labels("sector")["sector"])
    assert_same(result.table(), expected)
    assert "Warning: not converged. ti-hetero:" in result.err
    assert bgre("forecast", "fit.nc", *flags[2:]).out == result.out


@pytest.mark.slow
def test_flags_choose_the_prior_on_partitions_and_stationarity(bgre, keys, quick):
    flags = ["--model=ti-hetero", "--groups=mfm", "--stationary", "--prior=paper", "--save=fit.nc"]
    bgre("fit", "firms.csv", *keys, *quick, *flags)
    fit = bg.load("fit.nc")
    assert (fit.model, fit.prior) == (bg.Model(groups="mfm"), bg.Prior("paper", stationary=True))


def test_a_converged_fit_says_so(bgre, keys, quick):
    result = bgre("fit", "firms.csv", *keys, "--model=pooled", "--chains=2", "--warmup=100")
    assert result.err == "The chains converged.\n"
    rho = result.table(index_col=0).loc["rho"]
    assert rho["ess_bulk"] > 400


@pytest.mark.parametrize("name", ["summary", "group-summary", "effects", "n-groups", "fitted"])
def test_fit_prints_each_table(bgre, saved, name):
    expected = pd.DataFrame(getattr(fit_firms("ti-hetero"), name.replace("-", "_"))())
    expected = expected.reset_index() if any(expected.index.names) else expected
    assert_same(bgre("fit", saved, "--table", name).table(), expected)


def test_groups_are_set_beside_a_label(bgre, saved):
    table = bgre("groups", saved, "--keep", "sector").table()
    assert list(table) == ["firm", "sector", "group", "probability"]
    assert table.groupby("sector")["group"].agg(set).map(len).tolist() == [1, 1]


def test_totals(bgre, saved):
    units = bgre("forecast", saved, "--keep", "sector").table()
    by_sector = bgre("forecast", saved, "--total-by", "sector").table()
    np.testing.assert_allclose(by_sector["mean"], units.groupby("sector")["mean"].sum())
    overall = bgre("forecast", saved, "--total").table()
    np.testing.assert_allclose(overall["mean"], [units["mean"].sum()])


def test_running_totals_and_their_probabilities(bgre, saved):
    future = fit_firms("ti-hetero").future_frame(2).fillna(1.0)
    future.to_csv("future.csv", index=False)
    flags = "--horizon=2 --future=future.csv --cumulative --total-by=sector --above=0 --below=220"
    totals = fit_firms("ti-hetero").forecast(2, future).aggregate("sector", cumulative=True)
    expected = totals.to_frame().merge(totals.probability(0, 220))
    assert_same(bgre("forecast", saved, *flags.split()).table(), expected)
    assert "Make above the smaller" in bgre("forecast", saved, "--above=2", "--below=1").refusal()


def test_a_late_unit_is_forecast_on_request(bgre, saved):
    firms().query("year == 2019").assign(year=2020)[1:].to_csv("newer.csv", index=False)
    result = bgre("forecast", saved, "--data=newer.csv")
    assert len(result.table()) == 23
    assert "1 may get one with behind=1 (--behind)" in result.err
    firms().query("year == 2019").assign(year=2020)[:1].to_csv("future.csv", index=False)
    table = bgre("forecast", saved, "--data=newer.csv", "--future=future.csv", "--behind=1").table()
    assert table["year"].tolist() == [2021] * 24


def test_launches_and_own_origins_have_flags(bgre, saved):
    result = bgre("forecast", saved, "--like", "new=firm 01", "--like", "new=firm 03")
    like = {"new": ["firm 01", "firm 03"]}
    assert_same(result.table(), fit_firms("ti-hetero").forecast(like=like).to_frame())
    assert "from the units named in like" in result.err
    assert "NEW=OLD" in bgre("forecast", saved, "--like", "new").refusal()
    firms().query("year == 2019").assign(year=2020)[1:].to_csv("newer.csv", index=False)
    table = bgre("forecast", saved, "--data=newer.csv", "--origin=own").table()
    assert table["year"].tolist() == [2020] + [2021] * 23
    assert "with a report" in bgre("report", saved, "--origin=own").refusal()


def test_a_backtest_ranks_each_level_of_totals(bgre, keys):
    table = bgre("backtest", "firms.csv", *keys, "--models=drift", "--totals=sector").table()
    counts = table.query("model == 'drift'").set_index("level")["n"]
    assert counts.to_dict() == {"total": 5, "sector": 10, "unit": 120}


def test_future_frame_can_be_filled_in_and_given_back(bgre, keys, saved, no_sampling):
    frame = bgre("forecast", "firms.csv", *keys, "--horizon", 2, "--future-frame").table()
    assert_same(frame, bgre("forecast", saved, "--horizon", 2, "--future-frame").table())
    frame.fillna(1.0).to_csv("future.csv", index=False)
    expected = fit_firms("ti-hetero").forecast(2, frame.fillna(1.0)).to_frame()
    assert_same(bgre("forecast", saved, "--horizon=2", "--future=future.csv").table(), expected)


def test_newer_data_move_the_origin(bgre, saved):
    firms().query("year == 2019").assign(year=2020).to_csv("newer.csv", index=False)
    assert set(bgre("forecast", saved, "--data", "newer.csv").table()["year"]) == {2021}


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("out.csv", pd.read_csv),
        ("out.parquet", pd.read_parquet),
        ("out.xlsx", lambda name: pd.read_excel(name, engine="openpyxl")),
    ],
)
def test_out_takes_the_place_of_standard_output(bgre, saved, name, read):
    assert bgre("groups", saved, "--out", name)[:2] == (0, "")
    assert_same(read(name), fit_firms("ti-hetero").groups())


def test_a_terminal_gets_an_aligned_table(bgre, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert re.match(r"model +description\nauto +A pool", bgre("models").out)


def test_aligned_tables_show_labels_as_text():
    table = pd.DataFrame({"unit": ["東京", "a[b]\x1b[0m"], "mean": [1234.5678, np.nan]})
    assert aligned(table).splitlines() == ["unit         mean", "東京         1235", r"a[b]\x1b[0m"]


def test_every_option_has_a_flag(bgre):
    text = bgre("forecast", "--help").out
    for field in dataclasses.fields(bg.Model) + dataclasses.fields(ReadOptions):
        if field.name == "parts":  # They are Python objects.
            continue
        assert re.search(rf"--{field.name.replace('_', '-')}\s", text), field.name


@pytest.mark.parametrize(
    ("flags", "name", "options"),
    [
        ("--groups 3 --lags 2 --ar group", "ti-hetero", {"groups": 3, "lags": 2, "ar": "group"}),
        ("--groups none --initial", "ti-hetero", {"groups": "none", "initial": True}),
        ("--groups sector", "ti-hetero", {"groups": bg.Column("sector")}),
        ("--groups known.csv", "ti-hetero", {"groups": Path("known.csv")}),
        ("--membership column:sector", "ti-hetero", {"membership": bg.Column("sector")}),
        ("--membership file:table", "ti-hetero", {"membership": Path("table")}),
        ("--period-effects none", "adaptive", {"period_effects": None}),
        ("--unit-effects none", "correlated", {"unit_effects": None}),
        ("--no-history --season-length 3", "adaptive", {"history": False, "season": 3}),
        ("--errors student", "auto", {"errors": "student"}),
    ],
)
def test_flags_change_the_model(fitted_with, flags, name, options):
    assert fitted_with("--model", name, *flags.split())[1] == bg.CATALOGUE[name].replace(**options)


def test_flags_set_the_prior_and_the_plan(fitted_with):
    Path("prior.toml").write_text("base = 'paper'\nrho = [0.8, 0.1]\n")
    _, model, prior, plan = fitted_with("--prior=prior.toml", "--thin=3", "--checkpoint=run.nc")
    assert (model, prior) == (bg.CATALOGUE["auto"], bg.Prior("paper", rho=(0.8, 0.1)))
    assert (plan.thin, plan.checkpoint, plan.draws) == (3, Path("run.nc"), 1000)


def test_flags_add_up_sales_and_fill_in_zeros(fitted_with):
    table = firms().drop(index=1)
    pd.concat([table, table]).to_csv("till.csv", index=False, encoding="utf-16")
    flags = "--repeated sum --absent zero --encoding utf-16"
    panel = fitted_with(*flags.split(), file="till.csv")[0]
    expected = 2 * table["invest"].reindex(firms().index, fill_value=0)
    np.testing.assert_array_equal(panel.y.ravel(), expected)


def test_flags_say_how_to_read(fitted_with):
    table = firms()
    table.loc[0, "invest"] = -999
    table.to_csv("odd.csv", sep=";", decimal=",", index=False)
    panel = fitted_with("--na", "-999", "--na", "none", "--decimal", ",", file="odd.csv")[0]
    assert panel.options == ReadOptions(na=("-999", "none"), decimal=",")
    np.testing.assert_array_equal(panel.y.ravel(), [np.nan, *table["invest"][1:]])


@pytest.mark.parametrize(
    ("name", "text"),
    [("x.txt", "firm 00\nfirm 05\ngone\n"), ("x.csv", "firm\nfirm 00\nfirm 05\ngone\n")],
)
def test_excluded_units_cannot_stop_a_fit(fitted_with, name, text):
    table = firms()
    table.loc[0, "invest"] = np.inf
    table.to_csv("firms.csv", index=False)
    Path(name).write_text(text)
    panel = fitted_with("--exclude", name)[0]
    assert set(table["firm"]) - set(panel.units) == {"firm 00", "firm 05"}
    assert "Left out 2 excluded units." in panel.notes
    assert any("'gone'" in note for note in panel.notes)


def test_a_wide_table_keeps_the_formulas_columns_when_units_are_excluded(fitted_with):
    wide = firms().pivot(index=["firm", "sector"], columns="year", values=["invest", "value"])
    wide.columns = [f"{name}_{year}" for name, year in wide.columns]
    wide.to_csv("wide.csv")
    Path("x.txt").write_text("firm 00\n")
    formula = "invest ~ lag(value) + C(sector)"
    panel = fitted_with("--exclude=x.txt", file="wide.csv", formula=formula)[0]
    expected = build_panel(formula, firms().query("firm != 'firm 00'"), unit="firm", time="year")
    assert panel.terms == expected.terms
    np.testing.assert_array_equal(panel.x, expected.x)


def test_notes_go_to_standard_error(bgre, keys, quick):
    table = firms().iloc[:-1]
    table.to_csv("firms.csv", index=False)
    result = bgre("forecast", "firms.csv", *keys, *quick, "--model", "pooled")
    assert_same(result.table(), quiet_fit(FORMULA, table, model="pooled").forecast().to_frame())
    assert result.err.count("Note: No forecast for 1 unit") == 1


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--horizon 2", "'value' in 2020.*--future.*--future-frame"),
        ("--horizon 0", "horizon"),
        ("--horizon soon", "--horizon.*bgre forecast --help"),
        ("--level 95", "--level 95"),
        ("--scale raw", "--scale"),
        ("--quantiles 0.5,", "--quantiles"),
        ("--quantiles 5", "--quantiles"),
        ("--future absent.csv", "absent.csv"),
        ("--total-by invest", "changes within"),
        ("--total --total-by sector", "--total cannot"),
        ("--total --keep sector", "--keep cannot"),
        ("--keep sectr", "Did you mean 'sector'"),
        ("--out absent/out.csv", "Cannot write"),
        ("--out out.doc", "format"),
        ("--out firms.csv", "also an input"),
        ("--save same.nc --checkpoint same.nc", "also --save"),
        ("--save absent/fit.nc", "Cannot write"),
        ("--report absent/report.html", "Cannot write"),
        ("--report report.pdf", "ends in .html"),
        ("--checkpoint absent/run.nc", "Cannot write"),
        ("--future-frame --save fit.nc", "--save cannot"),
        ("--model ti-hetro", "Did you mean 'ti-hetero'"),
        ("--model ti-hetero --groups 3 --sampler ordered", "--sampler 'ordered' needs"),
        ("--groups sectr", "no column 'sectr'"),
        ("--membership absent.csv", "absent.csv"),
        ("--exclude absent.txt", "absent.txt"),
        ("--prior absent.toml", "absent.toml"),
        ("--draws 0", "draws"),
        ("--colour red", "--colour"),
    ],
)
def test_bad_flags_are_refused_before_sampling(bgre, keys, no_sampling, flags, cause):
    assert re.search(cause, bgre("forecast", "firms.csv", *keys, *flags.split()).refusal())
    assert [path.name for path in Path().iterdir()] == ["firms.csv"]


def test_bad_data_are_refused(bgre, keys, no_sampling):
    assert "--time, --formula" in bgre("fit", "firms.csv", "--unit", "firm").refusal()
    assert "periods with --unit and --time." in bgre("fit", "firms.csv").refusal()
    assert "absent.csv" in bgre("fit", "absent.csv", *keys).refusal()
    logged = [*keys[:-1], "log(invest + 20)", "--scale", "original"]
    assert "undoes only" in bgre("forecast", "firms.csv", *logged).refusal()
    assert "not a total" in bgre("forecast", "firms.csv", *logged[:-2], "--total").refusal()
    table = firms().astype({"invest": object})
    table.loc[3, "invest"] = "na=5"
    table.to_csv("firms.csv", index=False)
    assert re.search("'na=5'.*--na", bgre("fit", "firms.csv", *keys).refusal())


@pytest.mark.parametrize(
    "flag", ["--unit=firm", "--model=auto", "--lags=1", "--draws=1000", "--seed=0", "--na=0"]
)
def test_flags_that_cannot_apply_to_a_saved_fit_are_refused(bgre, saved, flag):
    message = bgre("forecast", saved, flag).refusal()
    assert f"{flag.partition('=')[0]} cannot be used with a saved fit" in message


def test_a_saved_fit_is_known_by_its_content(bgre, saved, keys):
    Path("renamed").write_bytes(saved.read_bytes())
    assert bgre("groups", "renamed").out == bgre("groups", saved).out
    assert "is a saved fit" in bgre("gfe", saved, *keys).refusal()


def test_report_shows_the_forecast_asked_for(bgre, saved):
    assert bgre("report", saved, "--level", 0.77)[:2] == (0, "")
    page = Path("report.html").read_text(encoding="utf-8")
    assert "firm 07" in page
    assert "77%" in page


def test_a_report_takes_a_title_totals_and_a_backtest(bgre, saved):
    flags = ["--title", "Next year", "--total-by", "sector", "--backtest", 1]
    assert bgre("report", saved, *flags)[:2] == (0, "")
    page = Path("report.html")
    assert "<h1>Next year</h1>" in page.read_text(encoding="utf-8")
    assert "steel 12" in section(page, "totals")
    assert "firm 07" in page.read_text(encoding="utf-8")
    past = quiet_fit(FORMULA, firms().query("year < 2019"), model="ti-hetero")
    error = past.forecast().score(firms())["mae"]
    assert f"Average error {error:.3f}" in section(page, "record")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("forecast --title Plan", "--title cannot be used without --report"),
        ("report --backtest 30", "--backtest 30 cannot be run"),
        ("report --backtest 0", "1 or more"),
        ("report --known-ahead value", "without --backtest"),
        ("forecast --versus firms.csv", "without --future"),
        ("profiles --column sectr", "Did you mean 'sector'"),
    ],
)
def test_reports_scenarios_and_profiles_are_checked_first(bgre, keys, no_sampling, flags, message):
    command, *rest = flags.split()
    assert message in bgre(command, "firms.csv", *keys, *rest).refusal()


def test_profiles_and_a_difference_are_those_of_the_fit(bgre, saved):
    fit = bg.load(saved)
    table = bgre("profiles", saved, "--column", "sector").table()
    pd.testing.assert_frame_equal(table, fit.profiles("sector"), check_dtype=False)
    futures = [fit.future_frame(2).assign(value=value) for value in (1.0, 0.0)]
    for name, future in zip("ab", futures, strict=True):
        future.to_csv(f"{name}.csv", index=False)
    flags = ["--horizon", 2, "--future", "a.csv", "--versus", "b.csv", "--total-by", "sector"]
    first, second = (fit.forecast(2, future) for future in futures)
    expected = first.difference(second).aggregate("sector").to_frame()
    pd.testing.assert_frame_equal(
        bgre("forecast", saved, *flags).table(), expected, check_dtype=False
    )


def test_gfe(bgre, keys):
    flags = ["firms.csv", *keys, "--groups", 2, "--algorithm", "iterative", "--starts", 8]
    expected = bg.gfe(
        FORMULA, firms(), unit="firm", time="year", groups=2, algorithm="iterative", starts=8
    )
    result = bgre("gfe", *flags)
    assert_same(result.table(), expected.summary().reset_index())
    assert f"{expected.objective:.7g}" in result.err
    assert_same(bgre("gfe", *flags, "--table=groups", "--na=-9").table(), expected.groups())
    assert_same(bgre("gfe", *flags, "--table=forecast").table(), expected.forecast().to_frame())
    assert "--horizon cannot" in bgre("gfe", *flags, "--horizon", 1).refusal()


def test_gfe_reads_future_regressors_with_the_same_flags(bgre, keys):
    expected = bg.gfe(FORMULA, firms(), unit="firm", time="year", groups=1)
    future = expected.future_frame(2).fillna(1.0)
    future.loc[0, "value"] = np.nan
    future.to_csv("future.csv", index=False, na_rep="-999")
    flags = ["--groups=1", "--table=forecast", "--horizon=2", "--future=future.csv", "--na=-999"]
    table = bgre("gfe", "firms.csv", *keys, *flags).table()
    assert "firm 00" not in set(table["firm"])
    assert_same(table, expected.forecast(2, future).to_frame())


@pytest.mark.skipif(os.name != "posix", reason="names a pipe by its descriptor")
def test_gfe_forecasts_from_a_pipe(bgre, keys):
    reader, writer = os.pipe()
    os.write(writer, firms().query("year > 2015").to_csv(index=False).encode())
    os.close(writer)
    result = bgre("gfe", f"/dev/fd/{reader}", *keys, "--groups=1", "--table=forecast")
    os.close(reader)
    expected = bg.gfe(FORMULA, firms().query("year > 2015"), unit="firm", time="year", groups=1)
    assert_same(result.table(), expected.forecast().to_frame())


def test_the_examples_match_their_other_sources(shared):
    panels = shared / "data" / "panels"
    gapminder = pd.read_csv(panels / "gapminder.csv")
    assert_same(bg.load_example("gapminder")[list(gapminder)], gapminder)
    grunfeld = bg.load_example("grunfeld")
    assert grunfeld["firm"].nunique() == 11
    np.testing.assert_allclose(
        grunfeld.iloc[:200, 1:], pd.read_csv(panels / "grunfeld.csv").iloc[:, 1:]
    )
    with pytest.raises(bg.InputError, match="Did you mean 'grunfeld'"):
        bg.load_example("grunfield")


def test_a_floor_makes_the_outcome_censored(bgre, keys):
    message = bgre("fit", "firms.csv", *keys, "--bounds", "0,").refusal()
    assert "to be at least 0, but in" in message
    assert "Write 0,1" in bgre("fit", "firms.csv", *keys, "--bounds", "0").refusal()
    assert "to be 0 or 1" in bgre("fit", "firms.csv", *keys, "--outcome", "binary").refusal()
