"""The progress bar of a fit."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from bgre_jax.samplers.driver import Run, Settings, stage_length


@contextlib.contextmanager
def progress_bar(
    name: str, settings: Settings, *, shown: bool | None
) -> Iterator[Callable[[Run], None]]:
    """Yield a function that shows a run's progress on standard error.

    With `shown` None, there is a bar on a terminal or in a notebook.
    """
    if shown is None:
        shown = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    if not shown:
        yield lambda _: None
        return
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
    )
    is_live = console.is_terminal or console.is_jupyter
    with progress.Progress(*columns, console=console, transient=is_live) as bar:
        task = bar.add_task(f"{name}: compiling", total=settings.warmup + settings.draws)

        def show(run: Run) -> None:
            done = run.done + sum(
                stage_length(stage, settings) for stage in range(min(run.stage, 2))
            )
            doing = ["warming up", "warming up", "drawing"][min(run.stage, 2)]
            again = f" again, {run.thin} sweeps apart" if run.stage > 2 else ""
            bar.update(task, completed=done, description=f"{name}: {doing}{again}")

        yield show
