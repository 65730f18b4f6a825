"""The adapter for fev. Its forecasts need only tables, and the rest runs where fev is installed."""

import json

import numpy as np
import pandas as pd
import pytest

from benchmarks.fev_bench import forecasts
from tests.estimation.small_fits import daily_sales, fit_daily

LEVELS = [0.1, 0.5, 0.9]


def series(lateness=0):
    """Shop 3 ends early, with a blank. Ids are text, and the promotion's name suits no formula."""
    names = {"shop": "unique_id", "day": "ds", "sales": "y", "promotion": "2 for 1"}
    table = daily_sales().query("day < '2024-05-27'").drop(columns="region").rename(columns=names)
    after = table.groupby("unique_id").cumcount(ascending=False) - lateness * (
        table["unique_id"] == 3
    )
    table["y"] = table["y"].mask((table["unique_id"] == 3) & (after == 7))
    table["unique_id"] = table["unique_id"].astype(str)
    return table[after >= 7], table[after.between(0, 6)].iloc[::-1].sort_values("ds", kind="stable")


@pytest.mark.parametrize("lateness", [0, 3])
def test_each_series_is_forecast_for_its_own_rows(lateness):
    past, later = series(lateness)
    found = forecasts.forecast_window(past, later.drop(columns="y"), LEVELS, "D")
    assert list(found) == ["predictions", "0.1", "0.5", "0.9", "is_naive"]
    assert not found["is_naive"].any()
    y = later["y"].to_numpy()
    errors = np.abs(np.log(found["predictions"] / y)).groupby(later["unique_id"].to_numpy()).mean()
    assert errors.mean() < 0.1
    assert errors["3"] < 0.15
    assert ((found["0.1"] < y) & (y < found["0.9"])).mean() == pytest.approx(0.8, abs=0.08)


def test_gaps_new_categories_and_series_far_apart_still_get_forecasts(monkeypatch):
    monkeypatch.setattr(forecasts, "MOST_LATE", 5)
    past, later = series(7)
    past = past.assign(y=past["y"].mask((past["unique_id"] == "8") & (past["ds"] > "2024-05-01")))
    past["event"] = np.where(past["ds"].dt.day == 9, "fair", None)
    future = later.drop(columns="y").assign(event="flood", **{"2 for 1": np.nan})
    found = forecasts.forecast_window(past, future, LEVELS, "D")
    assert np.isfinite(found.to_numpy(float)).all()
    assert found["is_naive"].tolist() == (later["unique_id"] == "8").tolist()
    last = past.query("unique_id == '8'")["y"].dropna().iloc[-1]
    assert (found.loc[found["is_naive"], "0.9"] == last).all()


def test_a_benchmark_of_local_files_is_scored_by_fev_and_resumed(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("HF_HOME", str(tmp_path))
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    fev = pytest.importorskip("fev", reason="fev is too heavy to install for every run")
    from benchmarks.fev_bench.__main__ import main

    table = daily_sales().query("day < '2024-05-27'")
    table.assign(returns=table["sales"] / 10).to_parquet(tmp_path / "sales.parquet")
    table.assign(sales=np.inf).to_parquet(tmp_path / "bad.parquet")
    task = {"dataset_path": str(tmp_path / "sales.parquet"), "horizon": 7, "eval_metric": "MAE"}
    task |= {"id_column": "shop", "timestamp_column": "day", "target": "sales"}
    task |= {"known_dynamic_columns": ["promotion"], "static_columns": ["region"]}
    tasks = [
        task | {"task_name": "bad", "dataset_path": str(tmp_path / "bad.parquet")},
        task | {"task_name": "one", "quantile_levels": LEVELS},
        task | {"task_name": "two", "target": ["sales", "returns"], "num_windows": 2},
    ]
    (tmp_path / "tasks.yaml").write_text(json.dumps({"tasks": tasks}))
    arguments = [str(tmp_path / "tasks.yaml"), "--out", str(out := tmp_path / "out.csv")]
    assert main([*arguments, "--tasks", "one"]) == 0
    assert main(arguments) == 1
    printed = capsys.readouterr()
    assert [line.partition(":")[0] for line in printed.out.splitlines()] == ["one", "two"]
    assert "bad was refused: y is infinite" in printed.err

    fit, _, later = fit_daily()
    error = fit.forecast(7, later).score(later)["mae"]
    scores = pd.read_csv(out).set_index("task_name")["test_error"]
    assert scores["one"] == pytest.approx(error, rel=0.01)
    assert scores["two"] == pytest.approx((error + error / 10) / 2, rel=0.25)
    assert fev.leaderboard(out, baseline_model="bgre-auto").index.tolist() == ["bgre-auto"]
