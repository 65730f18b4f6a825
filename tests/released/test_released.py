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

RELEASE = Path(__file__).with_name("0.1.0")
EARLIER_DEFAULT = bg.Prior(first_outcome=False)
"""That release's default prior left out the first outcomes, which gave wrong groups."""
QUICK = ("ti-hetero", "pooled")


def recorded(name):
    return json.loads((RELEASE / f"{name}.json").read_text())


def test_every_public_name_takes_the_arguments_that_it_took():
    found = record.public_names()
    for name, arguments in recorded("names").items():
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


def test_every_command_takes_the_flags_that_it_took():
    found = record.flags()
    for command, flags in recorded("flags").items():
        assert set(flags) <= set(found[command])


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK))
        for name in recorded("draws")
    ],
)
def test_a_model_makes_the_draws_that_it_made(name):
    model, _, prior = name.partition(", ")
    found = record.first_draws(record.single_models()[model], prior or EARLIER_DEFAULT)
    expected = recorded("draws")[name]
    assert list(found) == list(expected)
    for parameter, draws in expected.items():
        np.testing.assert_allclose(found[parameter], draws, 1e-6, 1e-9, err_msg=parameter)


@pytest.mark.parametrize("name", [*record.SAVED, "pool"])
def test_a_saved_fit_gives_the_tables_that_it_gave(name):
    found = record.tables(bg.load(RELEASE / f"{name}.nc"))
    for kind, table in recorded(name).items():
        ours = pd.DataFrame(found[kind])[list(table)]
        pd.testing.assert_frame_equal(ours, pd.DataFrame(table), rtol=1e-6, atol=1e-6, obj=kind)


def contents(folder):
    return {file: file.read_bytes() for file in sorted(folder.rglob("*")) if file.is_file()}


def assert_recorded_table(table):
    expected = pd.read_csv(RELEASE / "study" / "table.csv")
    pd.testing.assert_frame_equal(table[list(expected)], expected, check_dtype=False, rtol=1e-6)


@pytest.fixture
def study(tmp_path):
    return shutil.copytree(RELEASE / "study", tmp_path / "study")


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_finished_study_gives_its_table_without_sampling_or_writing(study, monkeypatch):
    monkeypatch.setattr("bgre_jax.samplers.driver._starts", None)
    assert_recorded_table(record.run_study(study))
    assert [*contents(study).values()] == [*contents(RELEASE / "study").values()]


def test_a_finished_study_says_where_this_call_would_differ(study):
    with pytest.warns(RuntimeWarning, match=r"table of bgre-jax 0\.1\.0.*priors or draws"):
        assert_recorded_table(bg.study("main", out=study, draws=77, **record.STUDY))
    with pytest.raises(bg.InputError, match="differs in 'seed'"):
        bg.study("main", out=study, seed=1, **record.STUDY)


def test_the_same_study_gives_the_same_table_anew():
    assert_recorded_table(record.run_study(None))


@pytest.mark.parametrize("lost", ["table.csv", "batches/*0.json"])
def test_an_unfinished_study_is_refused_and_left_whole(study, lost):
    next(study.glob(lost)).unlink()
    before = contents(study)
    with pytest.raises(bg.InputError, match=r"0\.1\.0 did not finish.*with that version"):
        record.run_study(study)
    assert contents(study) == before


@pytest.mark.parametrize("name", ["finished", "unfinished"])
def test_a_checkpoint_is_refused_and_left_whole(name, tmp_path):
    path = shutil.copy(original := RELEASE / f"{name}-checkpoint.nc", tmp_path / "progress.nc")
    with pytest.raises(bg.InputError, match=r"the version of bgre-jax.*with the same version"):
        quiet_fit(FORMULA, firms(), checkpoint=path, **record.CHECKPOINT)
    assert path.read_bytes() == original.read_bytes()
