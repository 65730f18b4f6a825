"""The ``bgre`` command: arguments in, tables out.

So that ``--help`` answers at once, a command imports pandas and JAX only when it runs.
"""

import sys
from collections.abc import Sequence
from typing import NoReturn

from bgre_jax.cli.process import stoppable


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run the command and exit. Without `arguments`, read ``sys.argv`` and handle Ctrl-C."""
    sys.exit(stoppable(lambda: _run(sys.argv[1:])) if arguments is None else _run(arguments))


def _run(arguments: Sequence[str]) -> int:
    from bgre_jax.cli.app import run

    return run(arguments)
