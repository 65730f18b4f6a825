"""The progress bar of a fit."""

import contextlib
from collections.abc import Callable, Iterator

from bgre_jax._support.progress import bar
from bgre_jax.samplers.driver import Run, Settings, stage_length


@contextlib.contextmanager
def progress_bar(
    name: str, settings: Settings, *, shown: bool | None
) -> Iterator[Callable[[Run], None]]:
    """Yield a function that shows a run's progress."""
    with bar(f"{name}: compiling", settings.warmup + settings.draws, shown) as update:

        def show(run: Run) -> None:
            done = run.done + sum(
                stage_length(stage, settings) for stage in range(min(run.stage, 2))
            )
            doing = ["warming up", "warming up", "drawing"][min(run.stage, 2)]
            again = f" again, {run.thin} sweeps apart" if run.stage > 2 else ""
            update(completed=done, description=f"{name}: {doing}{again}")

        yield show
