"""Run a benchmark of fev, such as fev-bench: ``python -m benchmarks.fev_bench TASKS --out FILE``.

It needs ``pip install fev "datasets>=4.8"``. The file gets fev's summary of each task as soon as
that is done, and the same command resumes from it. A task that is refused is named and passed over.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import datasets
import fev
import pandas as pd

import bgre_jax as bg
from benchmarks.fev_bench.forecasts import forecast_window
from bgre_jax._runtime.files import atomic_write, check_writable


class BgreModel(fev.ForecastingModel):
    """The adapter. `options`, such as ``model``, go to `bgre_jax.fit`.

    Each window is fitted afresh, so all time counts as inference. Several targets become separate
    series. Covariates that are static, or known only in the past, are not used.
    """

    model_name = "bgre"

    def __init__(self, **options: Any) -> None:
        super().__init__()
        self.options, self.n_naive = options, 0

    def _fit_predict(self, task: fev.Task) -> list[Any]:
        self.n_naive = 0
        # A process that runs JAX must not fork, as fev would to load data or to split targets.
        return [self._predict(task, window) for window in task.iter_windows(num_proc=0)]

    def _predict(self, task: fev.Task, window: Any) -> datasets.DatasetDict:
        past, future, _ = fev.convert_input_data(window, "pandas")

        def series(table: pd.DataFrame, target: str) -> pd.DataFrame:
            """The rows of one target, under names that no covariate can have."""
            columns = {f"known {name}": table[name] for name in task.known_dynamic_columns}
            columns |= {"y": table[target]} if target in table else {}
            ids = f"{target}: " + table[task.id_column].astype(str)
            return pd.DataFrame({"unique_id": ids, "ds": table[task.timestamp_column]} | columns)

        targets, levels = task.target_columns, task.quantile_levels
        tables = [pd.concat([series(one, name) for name in targets]) for one in (past, future)]
        with self._record_inference_time():
            found = forecast_window(*tables, levels, task.freq, **self.options)
        self.n_naive += int(found.pop("is_naive").sum())
        arrays = found.to_numpy().reshape(len(targets), -1, task.horizon, found.shape[1])
        by_target = (dict(zip(found, one.transpose(2, 0, 1), strict=True)) for one in arrays)
        return datasets.DatasetDict(
            zip(targets, map(datasets.Dataset.from_dict, by_target), strict=True)
        )


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the tasks that the file lacks. The status is 1 if any was refused."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("benchmark", help="the path or address of a YAML file of fev's tasks")
    parser.add_argument("--out", type=Path, required=True, help="a .csv file for the summaries")
    parser.add_argument("--tasks", nargs="+", help="the names of the tasks to run; by default all")
    parser.add_argument("--model", default="auto", choices=[*bg.CATALOGUE])
    given = parser.parse_args(arguments)
    check_writable(given.out)
    tasks = fev.Benchmark.from_yaml(given.benchmark).tasks
    if unknown := {*(given.tasks or ())} - {task.task_name for task in tasks}:
        parser.error(f"the benchmark has no task {', '.join(sorted(unknown))}")
    rows = pd.read_csv(given.out).to_dict("records") if given.out.exists() else []
    model, name, status = BgreModel(model=given.model), f"bgre-{given.model}", 0
    done = {row["task_name"] for row in rows if row["model_name"] == name}
    while tasks:
        task = tasks.pop(0)  # A task keeps its data in memory.
        if task.task_name in done or (given.tasks and task.task_name not in given.tasks):
            continue
        try:
            predictions = model.fit_predict(task)
        except bg.InputError as error:
            print(f"{task.task_name} was refused: {error}", file=sys.stderr)
            status = 1
            continue
        times, extra = (model.training_time, model.inference_time), {"n_naive": model.n_naive}
        rows.append(task.evaluation_summary(predictions, name, *times, extra_info=extra))
        with atomic_write(given.out) as draft:
            pd.DataFrame(rows).to_csv(draft, index=False)
        print(f"{task.task_name}: {rows[-1]['test_error']:.4f} in {model.inference_time:.0f} s")
    return status


if __name__ == "__main__":
    sys.exit(main())
