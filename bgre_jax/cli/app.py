"""The parser of ``bgre``, and the translation of errors into one message and an exit status."""

import re
import warnings
from collections.abc import Callable, Sequence

from cyclopts import App, CycloptsError, Parameter

from bgre_jax import __version__
from bgre_jax.cli import commands, demo, output
from bgre_jax.errors import InputError

BAD_INPUT = 2

_ARGUMENTS = (
    "unit|time|value|sheet|na|decimal|dayfirst|freq|keep|groups|effects|variance|lags|ar|slopes"
    "|unit_effects|period_effects|sampler|scale|level|algorithm|origins|window|baseline|horizon"
    "|steps|max_lag|behind|above|below|title|encoding|absent|repeated|origin|like|totals"
)
_PYTHON_NAMES = re.compile(
    r"(?<!\w)'[^']*'|Model\([^)]*\)"  # Users' own text, which must stay as it is.
    rf"|(?<![\w-])(?P<argument>{_ARGUMENTS})=(?P<valued>(?=[^\s.,;)]))?"
    r"|`(?P<table>future|data|older|groups|jumps|collapse|at)`"
    r"|(?P<method>future_frame)\(\)"
)

app = App(
    name="bgre",
    help="Find latent groups in panel data, and forecast with them.",
    help_format="restructuredtext",
    version=__version__,
    default_parameter=Parameter(
        negative_iterable=(), json_list=False, json_dict=False, show_default=False
    ),
)
_COMMANDS: list[Callable[..., None]] = [
    demo.demo,
    commands.models,
    commands.fit,
    commands.groups,
    commands.profiles,
    commands.forecast,
    commands.report,
    commands.within,
    commands.gfe,
    commands.gmm,
    commands.table,
    commands.backtest,
    commands.study,
]
for _position, _command in enumerate(_COMMANDS):
    app.command(_command, sort_key=_position)


def run(arguments: Sequence[str]) -> int:
    """Run a command line, and give its exit status."""
    try:
        command, bound, _ = app.parse_args(arguments, print_error=False, exit_on_error=False)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: output.say(f"Warning: {message}")
            command(*bound.args, **bound.kwargs)
    except CycloptsError as error:
        name = [word for word in arguments[:1] if word in app]
        output.say(f"Error: {' '.join(str(error).split())} See: bgre {' '.join([*name, '--help'])}")
        return BAD_INPUT
    except InputError as error:
        output.say(f"Error: {_PYTHON_NAMES.sub(_as_flag, str(error))}")
        return BAD_INPUT
    except BrokenPipeError:
        output.discard_the_rest()
    return 0


def _as_flag(match: re.Match[str]) -> str:
    """Replace the Python name of an argument in an error message with its flag."""
    if match[0] == "`older`":
        return "--revisions"
    if not (name := match["argument"] or match["table"] or match["method"]):
        return match[0]
    return f"--{name.replace('_', '-')}" + " " * (match["valued"] is not None)
