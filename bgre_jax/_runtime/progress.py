"""A progress bar on standard error."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def bar(
    title: str, total: int, shown: bool | None, *, counted: bool = False
) -> Iterator[Callable[..., None]]:
    """Yield a function that takes a new ``description``, and ``completed`` or ``advance``.

    With `shown` None, there is a bar on a terminal or in a notebook. It shows a percentage, or
    with `counted` the numbers themselves.
    """
    if shown is None:
        shown = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    if not shown:
        yield lambda **_: None
        return
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn() if counted else progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
    )
    # A file or a pipe gets only the bar's last state, which must then stay.
    is_live = console.is_terminal or console.is_jupyter
    with progress.Progress(*columns, console=console, transient=is_live) as display:
        yield functools.partial(display.update, display.add_task(title, total=total))
