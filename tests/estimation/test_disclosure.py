"""Only the columns that were named leave the process, by any way out."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest
from matplotlib.text import Text

import bgre_jax as bg
from tests.estimation.private_columns import PAY, columns_in, contents, private
from tests.estimation.small_fits import FORMULA, SAMPLING, firms, quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::bgre_jax.ConvergenceWarning")

KEYS = {"unit": "firm", "time": "year"}
RELEASED = Path(__file__).parents[1] / "released" / "0.2.0" / "labelled.nc"


class Watched(ThreadPoolExecutor):
    """Keeps what another process would be sent, and would send back."""

    def __init__(self, monkeypatch):
        super().__init__(1)
        self.sent = []
        monkeypatch.setattr("bgre_jax.executors.on_this_device", lambda job: job)

    def submit(self, job):
        future = super().submit(job)
        self.sent.append(pickle.dumps((job, future.result())))
        return future


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(FORMULA, private(), model="ti-hetero")


@pytest.fixture
def file(tmp_path):
    return tmp_path / "fit.nc"


@pytest.fixture
def page(tmp_path):
    return tmp_path / "report.html"


@pytest.mark.parametrize("keep", [(), ["diagnosis"], ["mailbox", "salary"]], ids=str)
def test_a_saved_fit_and_a_report_hold_the_kept_columns_and_no_other(fit, file, page, keep):
    fit.save(file, keep=keep)
    fit.report(page, keep=keep)
    assert columns_in(file) == columns_in(page) == set(keep)
    loaded = bg.load(file)
    assert loaded.forecast().labels(keep).equals(fit.forecast().labels(keep))
    assert loaded.forecast().to_frame().equals(fit.forecast().to_frame())


def test_a_report_totals_by_a_kept_column_and_holds_those_that_its_totals_name(fit, page):
    fit.report(page, keep="diagnosis")
    assert '<optgroup label="diagnosis">' in page.read_text("utf-8")
    fit.report(page, by="sector")
    assert columns_in(page) == {"sector"}
    fit.report(page, fit.forecast().aggregate("diagnosis"))
    assert columns_in(page) == {"diagnosis"}
    newer = private().query("year == 2019").assign(year=2020)
    fit.report(page, fit.forecast(data=newer))
    assert not columns_in(page)


def test_a_report_without_a_forecast_holds_no_label(page):
    quiet_fit("invest ~ value", private(), model="ti-hetero").report(page)
    assert "To include one" in page.read_text("utf-8")
    assert not columns_in(page)


def test_in_memory_and_in_a_copy_every_label_stays(fit, file, page):
    fit.save(file)
    fit.report(page)
    for one in fit, copy.copy(fit), copy.deepcopy(fit):
        assert list(one.forecast().aggregate("sector").to_frame()["sector"]) == ["retail", "steel"]
        assert {"diagnosis", "salary", "sector"} <= set(one.profiles())


def test_a_label_that_was_not_saved_is_refused_with_the_remedy(fit, file, page):
    fit.save(file)
    loaded = bg.load(file)
    for call in (
        lambda: loaded.forecast().aggregate("sector"),
        lambda: loaded.profiles("sector"),
        lambda: loaded.report(page, by="sector"),
    ):
        with pytest.raises(bg.InputError, match="save with keep='sector'"):
            call()


@pytest.mark.parametrize(("keep", "message"), [("sectr", "Did you mean 'sector'"), (3, "`keep`")])
def test_a_wrong_keep_is_refused_and_nothing_is_written(fit, file, page, keep, message):
    for write, path in (fit.save, file), (fit.report, page):
        with pytest.raises(bg.InputError, match=message):
            write(path, keep=keep)
        assert not path.exists()


def test_a_pool_holds_what_any_of_its_models_names(fit, file, page):
    known = quiet_fit(FORMULA, private(), model=bg.Model(groups=bg.Column("diagnosis")))
    pool = bg.combine([fit, known])
    pool.save(file)
    pool.report(page)
    assert columns_in(file) == columns_in(page) == {"diagnosis"}
    assert bg.load(file).forecast().to_frame().equals(pool.forecast().to_frame())


def test_a_fit_of_an_earlier_release_is_saved_again_without_its_labels(file, page):
    earlier = bg.load(RELEASED)
    assert b"north" in contents(RELEASED)
    earlier.save(file, keep="chain")
    earlier.report(page)
    assert list(bg.load(file).estimate.panel.labels) == ["chain"]
    assert b'"north"' not in contents(file) + contents(page)
    assert b"floor_area" not in contents(file) + contents(page)


def test_the_plot_of_profiles_shows_only_named_columns(fit):
    def shown(**options):
        texts = fit.plot("profiles", **options).findobj(Text)
        return columns_in(" ".join(text.get_text() for text in texts).encode())

    assert shown() == set()
    assert shown(keep="diagnosis") == {"diagnosis"}
    with pytest.raises(bg.InputError, match="Leave out keep"):
        fit.plot("groups", keep="diagnosis")


def test_a_pickled_result_holds_no_label_and_gives_the_same_numbers(fit):
    grouped = bg.gfe(FORMULA, private(), **KEYS, groups=2)
    for result in fit, grouped, bg.gmm(FORMULA, private(), **KEYS):
        sent = pickle.dumps(result)
        assert not columns_in(sent)
        assert pickle.loads(sent).summary().equals(result.summary())
    assert "sector" in copy.deepcopy(grouped).forecast().labels("sector")


def test_a_checkpoint_and_the_draws_for_arviz_hold_no_label(file, tmp_path):
    fit = quiet_fit(FORMULA, private(), model="ti-hetero", checkpoint=file)
    fit.to_arviz(log_likelihood=True, by_unit=True).to_netcdf(draws := str(tmp_path / "draws.nc"))
    assert b"firm 03" in contents(draws)
    assert not columns_in(file) | columns_in(draws)


def test_a_backtest_sends_and_reports_only_the_columns_that_it_scores_by(page, monkeypatch):
    with Watched(monkeypatch) as workers:
        options = {"models": ["ols"], "origins": 2, "by": "sector", "executor": workers}
        bg.backtest(FORMULA, private(), **KEYS, **options).report(page)
    assert columns_in(b"".join(workers.sent)) == {"sector"}
    assert columns_in(page) <= {"sector"}


def test_a_table_of_links_leaves_with_only_its_ids_and_probabilities(file, monkeypatch):
    links = pd.DataFrame(
        {"First": ["firm 00"], "second": "firm 02", "probability": 0.9, "diagnosis": "asthma"},
        index=["firm00@clinic.test"],
    )
    model = bg.Model(links=links)
    fit = quiet_fit(FORMULA, firms(), model=model)
    fit.save(file)
    assert bg.load(file).model.links.to_numpy().tolist() == [["firm 00", "firm 02", 0.9]]
    with Watched(monkeypatch) as workers:
        options = {"models": {"linked": model}, "origins": 1, "executor": workers}
        bg.backtest(FORMULA, firms(), **KEYS, **options, **SAMPLING)
    assert not columns_in(contents(file) + pickle.dumps(fit) + b"".join(workers.sent))


def test_notes_on_columns_that_are_not_used_stay_behind(file, page):
    table = firms().drop(columns="sector")
    table["salary"] = [f"{PAY + row}{' p' * (row % 5 == 0)}" for row in range(len(table))]
    table["Value"] = table.pop("value").astype(str) + "%"
    read = bg.read_panel(bg.read_panel(table, **KEYS), **KEYS)
    assert any("734567" in note for note in read.attrs["notes"])
    fit = quiet_fit(FORMULA, read.drop(columns="salary"), model="ti-hetero")
    assert any("holds percentages" in note for note in fit.notes)
    fit.save(file)
    fit.report(page)
    assert not columns_in(file) | columns_in(page)
