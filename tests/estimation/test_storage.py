import datetime
import decimal
import json
import os
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import h5netcdf
import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bgre_jax as bg
from bgre_jax.estimation.storage import archive
from bgre_jax.estimation.storage.archive import Encoder, decode
from tests.estimation import saved_fits
from tests.estimation.small_fits import FORMULA, firms, fit_firms, quiet_fit


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.nc"
    fit_firms("ti-hetero").save(path)
    return path


def assert_same_fit(loaded, fit):
    assert (loaded.model, loaded.prior, loaded.notes) == (fit.model, fit.prior, fit.notes)
    assert repr(loaded) == repr(fit)
    pd.testing.assert_series_equal(loaded.weights, fit.weights)
    for ours, theirs in zip(loaded.estimates.values(), fit.estimates.values(), strict=True):
        jax.tree.map(np.testing.assert_array_equal, ours.posterior, theirs.posterior)
    for table in (bg.Fit.groups, lambda one: one.forecast().to_frame()):
        pd.testing.assert_frame_equal(table(loaded), table(fit), check_exact=True)


def round_trip(value):
    encoder = Encoder()
    code = json.loads(json.dumps(encoder.encode(value)))
    return decode(code, {kind: np.concatenate(parts) for kind, parts in encoder.arrays.items()})


def test_a_loaded_fit_is_the_same(saved):
    assert_same_fit(bg.load(saved), fit_firms("ti-hetero"))


def test_a_fresh_process_forecasts_the_same_without_the_data(saved):
    script = (
        "import sys, bgre_jax as bg; print(bg.load(sys.argv[1]).forecast().to_frame().to_csv())"
    )
    done = subprocess.run([sys.executable, "-c", script, saved], capture_output=True, text=True)
    expected = fit_firms("ti-hetero").forecast().to_frame().to_csv()
    assert done.stdout.split() == expected.split(), done.stderr


def test_a_pool_keeps_its_members_weights_and_panels(tmp_path):
    prior = bg.Prior(rho=(0.5, 0.2), slopes=([0.0], [2.0]))
    other = quiet_fit("invest ~ lag(log(value + 9))", firms(), model="pooled", prior=prior)
    pool = bg.combine({"a/b": fit_firms("ti-hetero"), "é": other}, weights=[3, 1])
    pool.save(tmp_path / "pool.nc")
    loaded = bg.load(tmp_path / "pool.nc")
    assert_same_fit(loaded, pool)
    assert loaded.members["é"].prior == prior


def test_known_groups_keep_their_names_and_need_no_file(tmp_path):
    table = firms()
    table[["firm", "sector"]].drop_duplicates().to_csv(tmp_path / "groups.csv", index=False)
    fit = quiet_fit(FORMULA, table, model=bg.Model(groups=tmp_path / "groups.csv"))
    fit.save(tmp_path / "fit.nc")
    (tmp_path / "groups.csv").unlink()
    assert_same_fit(bg.load(tmp_path / "fit.nc"), fit)


@pytest.mark.parametrize(
    ("ids", "periods"),
    [
        (
            10**17 + np.arange(24),
            pd.date_range("2020-01-31", periods=9, freq="ME", tz="Asia/Tokyo"),
        ),
        ([f"a\0\n{n}é" for n in range(24)], [f"FY{year}" for year in range(2011, 2020)]),
        (np.arange(24) / 2, pd.period_range("2020-01", periods=9, freq="M")),
    ],
)
def test_every_kind_of_label_comes_back(tmp_path, ids, periods):
    table = firms().assign(firm=pd.Index(ids).repeat(9), year=list(periods) * 24)
    fit = quiet_fit(FORMULA, table, model="pooled")
    fit.save(tmp_path / "fit.nc")
    assert_same_fit(bg.load(tmp_path / "fit.nc"), fit)


@pytest.mark.parametrize(
    "values",
    [
        [1, 2],
        [True, False],
        ["a", None],
        [1, "a"],
        pd.array([1, None], "Int64"),
        pd.Categorical(["low", "high"], ["low", "high"], ordered=True),
        pd.cut([1, 5], 2),
        pd.date_range("2020-03-29", periods=2, tz="Europe/Paris"),
        pd.date_range("2020-03-29", periods=2),
        pd.period_range("2020Q1", periods=2, freq="Q"),
        pd.to_timedelta([1, 2], "D"),
        [datetime.date(2020, 1, 1), datetime.date(2021, 1, 1)],
        [decimal.Decimal("1.10"), decimal.Decimal(2)],
    ],
    ids=lambda values: str(pd.Series(values).dtype),
)
def test_tables_and_names_of_groups_survive(values):
    series = pd.Series(values, pd.Index(values, name="firm"), name="group")
    pd.testing.assert_series_equal(round_trip(series), series, check_freq=False)
    frame = pd.DataFrame({"a": series, 2: [0.5, np.nan]}).set_index("a", append=True)
    assert round_trip(bg.Model(membership=frame)) == bg.Model(membership=frame)
    names = tuple(series.dropna().tolist())
    assert round_trip(names) == names


def test_every_model_of_the_catalogue_can_be_stored():
    models = [model for model in bg.CATALOGUE.values() if isinstance(model, bg.Model)]
    models += [bg.Model(groups=bg.Column("sector")), bg.Model(membership=Path("table.csv"))]
    assert round_trip(models) == models


def test_arviz_opens_the_file(saved):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz as az

    opened, exported = az.from_netcdf(str(saved)), fit_firms("ti-hetero").to_arviz()
    np.testing.assert_array_equal(opened.posterior["rho"], exported.posterior["rho"])
    assert list(opened.observed_data["firm"].values) == list(exported.observed_data["firm"].values)
    assert "n_groups" in az.summary(opened).index


@pytest.mark.parametrize("version", range(1, archive.FORMAT + 1))
@pytest.mark.parametrize("name", saved_fits.NAMES)
def test_fits_of_every_format_give_their_recorded_results(name, version):
    fit = bg.load(saved_fits.FOLDER / f"format{version}-{name}.nc")
    for kind, table in saved_fits.results(fit).items():
        recorded = pd.read_csv(
            saved_fits.FOLDER / f"format{version}-{name}-{kind}.csv",
            dtype=dict(table.dtypes),
            keep_default_na=False,
        )
        if kind == "forecast" and "smoothing" in fit.members and version < 3:
            # Smoothing corrects each forecast anew, in ways that a later release may improve.
            assert (abs(table["median"] - recorded["median"]) < 0.25 * recorded["sd"]).all()
            np.testing.assert_allclose(table["sd"], recorded["sd"], rtol=0.25)
        else:
            pd.testing.assert_frame_equal(table, recorded, rtol=1e-6, atol=1e-6)
    assert np.isfinite(fit.summary()["mean"]).all()
    assert len(fit.members) > 1 if name == "auto" else len(fit.members) == 1


@pytest.mark.parametrize("kept", [0, 4, 100, 0.5, 0.999])
def test_a_truncated_file_is_refused(saved, tmp_path, kept):
    content = saved.read_bytes()
    (tmp_path / "cut.nc").write_bytes(content[: int(kept * len(content) if kept < 1 else kept)])
    with pytest.raises(bg.InputError, match="truncated or damaged"):
        bg.load(tmp_path / "cut.nc")


@pytest.fixture
def copy(saved, tmp_path):
    (tmp_path / "copy.nc").write_bytes(saved.read_bytes())
    return tmp_path / "copy.nc"


def test_a_file_that_another_process_has_locked_is_loaded(copy):
    script = "import h5py, sys; file = h5py.File(sys.argv[1], 'r+'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, copy], **pipes) as holder:
        assert holder.stdout.readline()
        assert_same_fit(bg.load(copy), fit_firms("ti-hetero"))
        holder.communicate(b"\n")


def test_a_changed_number_is_noticed(copy):
    with h5netcdf.File(copy, "a") as file:
        file["bgre"]["float64"][500] = 12345.678
    with pytest.raises(bg.InputError, match="checksum"):
        bg.load(copy)


def test_a_newer_format_asks_for_an_upgrade(copy):
    with h5netcdf.File(copy, "a") as file:
        file.attrs["bgre_format"] = archive.FORMAT + 1
    with pytest.raises(bg.InputError, match=rf"format {archive.FORMAT + 1}.*--upgrade"):
        bg.load(copy)


def test_foreign_files_are_refused(tmp_path):
    xr.Dataset({"x": ("i", [1.0])}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    (tmp_path / "pickled.nc").write_bytes(pickle.dumps({"x": 1}))
    for name in ("other.nc", "pickled.nc"):
        with pytest.raises(bg.InputError, match="not a saved fit"):
            bg.load(tmp_path / name)
    for path in (tmp_path, tmp_path / "absent.nc"):
        with pytest.raises(bg.InputError, match="cannot be read"):
            bg.load(path)


def test_a_formula_in_a_file_is_not_run(copy, tmp_path):
    stored, marker = archive.read_archive(copy, "fit"), tmp_path / "ran"
    ((arrays, meta),) = stored["panels"]
    meta = json.loads(meta) | {"formula": f"invest ~ I(open({str(marker)!r}, 'w'))"}
    stored["panels"] = [(arrays, json.dumps(meta))]
    archive.write_archive(copy, "fit", stored, compress=False)
    with pytest.raises(bg.InputError, match="open"):
        bg.load(copy)
    assert not marker.exists()


def test_an_interrupted_save_leaves_the_old_file(copy, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    before = copy.read_bytes()
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit_firms("pooled").save(copy)
    assert list(copy.parent.iterdir()) == [copy]
    assert copy.read_bytes() == before


def test_an_unwritable_path_is_refused(tmp_path):
    with pytest.raises(bg.InputError, match="Cannot write"):
        fit_firms("pooled").save(tmp_path / "absent" / "fit.nc")
