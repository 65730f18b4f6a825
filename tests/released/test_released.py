"""Programs written for a release, and the files that it saved, go on working."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bgre_jax as bg
from tests.estimation.small_fits import FORMULA, firms, quiet_fit
from tests.released import record

FIRST, SECOND = RELEASES = [Path(__file__).with_name(name) for name in ("0.1.0", "0.2.0")]
FIRST_FITS = ("paths", "free-paths", "slopes", "known", "finite", "adaptive", "pool")
QUICK_FITS = ("regression", "labelled", "smoothing", "auto")


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


def recorded(release, name):
    return json.loads((release / f"{name}.json").read_text())


def test_every_public_name_takes_the_arguments_that_it_took(release):
    found = record.public_names()
    for name, arguments in recorded(release, "names").items():
        assert name in found
        if arguments is None:
            continue
        now = {own[0]: own for own in found[name]}
        for argument, kind, default in arguments:
            assert now[argument][1] == kind, (name, argument)
            assert default in ("required", now[argument][2]), (name, argument)
        positional = [one[0] for one in arguments if one[1].startswith("POSITIONAL")]
        assert list(now)[: len(positional)] == positional, name
        added = now.keys() - {one[0] for one in arguments}
        assert not [new for new in added if now[new][2] == "required" and "VAR" not in now[new][1]]


def test_every_command_takes_the_flags_that_it_took(release):
    found = record.flags()
    for command, flags in recorded(release, "flags").items():
        assert set(flags) <= set(found[command])


def paired_tables(release, name, future):
    """By kind, a saved fit's table of today and the recorded one."""
    found = record.tables(fit := bg.load(release / f"{name}.nc"), future)
    text = (release / f"{name}.json").read_text()
    if fit.estimate.model.family == "smoothing":  # Its `rho` was no lag's coefficient.
        text = text.replace('"rho"', '"persistence"')
    return {
        kind: (pd.DataFrame(found[kind])[list(table)], pd.DataFrame(table))
        for kind, table in json.loads(text).items()
    }


def assert_same(tables):
    for kind, (ours, theirs) in tables.items():
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-6, atol=1e-6, obj=kind)


@pytest.mark.parametrize("name", FIRST_FITS)
def test_a_saved_fit_gives_the_tables_that_it_gave(name):
    assert_same(paired_tables(FIRST, name, record.future_of_firms()))


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK_FITS))
        for name in record.SAVED
    ],
)
def test_a_saved_fit_of_each_family_gives_its_tables_and_like_forecasts(name):
    tables = paired_tables(SECOND, name, record.future_of_shops())
    if record.SAVED[name].may_improve:
        forecasts, samples = tables.pop("forecast"), tables.pop("sample")
        for ours, theirs in forecasts, samples:
            numbers = theirs.select_dtypes(float).columns
            assert ours.drop(columns=numbers).equals(theirs.drop(columns=numbers))
            assert np.isfinite(ours[numbers].to_numpy()).all()
        ours, theirs = forecasts
        moved, width = abs(ours["median"] - theirs["median"]), theirs["upper"] - theirs["lower"]
        np.testing.assert_array_less(moved, width / 2 + 1e-6)
    assert_same(tables)


def test_a_saved_regression_of_counts_opens_as_the_rounded_tobit_that_it_was():
    members = bg.load(SECOND / "auto-count.nc").estimates.values()
    kinds = {one.model.family: one.model.outcome_options() for one in members}
    rounded = {"outcome": "censored", "bounds": (0, None), "step": 1, "shift": 0.25}
    assert kinds["regression"] == rounded
    assert kinds["smoothing"]["outcome"] == "count"


def test_a_saved_fit_opens_with_all_its_labels():
    forecast = bg.load(SECOND / "labelled.nc").forecast(1, record.future_of_shops())
    expected = (
        record.shops().drop_duplicates("shop")[["shop", *record.LABELS]].reset_index(drop=True)
    )
    pd.testing.assert_frame_equal(forecast.labels(record.LABELS), expected, check_dtype=False)


def contents(folder):
    return {file: file.read_bytes() for file in sorted(folder.rglob("*")) if file.is_file()}


def assert_recorded_table(release, table):
    expected = pd.read_csv(release / "study" / "table.csv")
    pd.testing.assert_frame_equal(table[list(expected)], expected, check_dtype=False, rtol=1e-6)


@pytest.fixture
def study(release, tmp_path):
    return shutil.copytree(release / "study", tmp_path / "study")


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_finished_study_gives_its_table_without_sampling_or_writing(release, study, monkeypatch):
    monkeypatch.setattr("bgre_jax.samplers.driver.advance", None)
    assert_recorded_table(release, record.run_study(study))
    assert [*contents(study).values()] == [*contents(release / "study").values()]


def test_a_finished_study_says_where_this_call_would_differ(release, study):
    with pytest.warns(RuntimeWarning, match=f"table of bgre-jax {release.name}.*priors or draws"):
        assert_recorded_table(release, bg.study("main", out=study, draws=77, **record.STUDY))
    with pytest.raises(bg.InputError, match="differs in 'seed'"):
        bg.study("main", out=study, seed=1, **record.STUDY)


def test_the_same_study_gives_the_same_table_anew():
    table = record.run_study(None)
    for release in RELEASES:
        assert_recorded_table(release, table)


@pytest.mark.parametrize("lost", ["table.csv", "batches/*0.json"])
def test_an_unfinished_study_is_refused_and_left_whole(release, study, lost):
    next(study.glob(lost)).unlink()
    before = contents(study)
    with pytest.raises(bg.InputError, match=f"{release.name} did not finish.*with that version"):
        record.run_study(study)
    assert contents(study) == before


@pytest.mark.parametrize("name", ["finished", "unfinished"])
def test_a_checkpoint_is_refused_and_left_whole(release, name, tmp_path):
    path = shutil.copy(original := release / f"{name}-checkpoint.nc", tmp_path / "progress.nc")
    with pytest.raises(bg.InputError, match=r"the version of bgre-jax.*with the same version"):
        quiet_fit(FORMULA, firms(), checkpoint=path, **record.CHECKPOINT)
    assert path.read_bytes() == original.read_bytes()
