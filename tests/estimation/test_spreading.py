"""A fit and a forecast whose units are spread over an executor."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import bgre_jax as bg
from bgre_jax.families.dlm import design, family
from bgre_jax.families.smoothing import filter as ets
from tests.families.smoothing.panels import fit, long

DAYS = pd.date_range("2021-01-01", periods=128)


class Counting(ThreadPoolExecutor):
    n_jobs = 0

    def submit(self, *arguments):
        self.n_jobs += 1
        return super().submit(*arguments)


def panel(n_units):
    rng = np.random.default_rng(0)
    weekend = rng.choice([-0.3, 0.4], (n_units, 1)) * (DAYS.day_of_week > 4)
    return long(200 * np.exp(weekend + rng.normal(0, 0.1, (n_units, len(DAYS)))), DAYS)


def deciles(table, model, executor=None):
    fitted = fit(table, model=model, executor=executor)
    return fitted.forecast(14, executor=executor).quantiles([0.1, 0.5, 0.9]).iloc[:, -3:].to_numpy()


@pytest.mark.parametrize("model", ["dlm", pytest.param("smoothing", marks=pytest.mark.slow)])
def test_shards_on_an_executor_give_the_results_of_one_process(model, monkeypatch):
    whole = deciles(panel(96), model)
    monkeypatch.setattr(design.Regression, "shard_size", 32)
    monkeypatch.setattr(ets, "_OUTCOMES_IN_SHARD", 32 * len(DAYS))
    with Counting(2) as executor:
        assert deciles(panel(96), model, executor) == pytest.approx(whole, rel=1e-9)
    assert executor.n_jobs >= 6


def test_units_beyond_the_sample_join_its_groups_on_the_workers(monkeypatch):
    monkeypatch.setattr(design.Regression, "shard_size", 32)
    monkeypatch.setattr(family, "_MOST_CELLS", 0)
    monkeypatch.setattr(family, "_MOST_GROUPS", 32)
    table = panel(96)
    with Counting(2) as executor:
        found = deciles(table, "dlm", executor)
    assert executor.n_jobs == 2 + 3 + 3
    assert np.array_equal(found, deciles(table, "dlm"))
    usual = table.groupby(["unit", table["time"].dt.day_of_week > 4])["y"].median().unstack()
    is_weekend = (DAYS[-14:].day_of_week > 4).astype(int)
    assert found[:, 1] == pytest.approx(usual.to_numpy()[:, is_weekend].ravel(), rel=0.15)


def kill_the_first_worker(executor, marker):
    submit = executor.submit

    def dying(function, *arguments):
        if not marker.exists():
            marker.touch()
            os._exit(1)
        return function(*arguments)

    executor.submit = lambda *arguments: submit(dying, *arguments)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_lost_dask_worker_loses_nothing(tmp_path):
    with bg.studies.cluster(workers=2) as executor:
        kill_the_first_worker(executor, tmp_path / "died")
        found = deciles(panel(32), "dlm", executor)
    assert (tmp_path / "died").exists()
    assert found == pytest.approx(deciles(panel(32), "dlm"), rel=1e-7)


def test_what_is_no_executor_is_refused_before_the_data_are_read():
    with pytest.raises(bg.InputError, match="executor must be"):
        bg.fit("y", "absent.csv", executor=4)
