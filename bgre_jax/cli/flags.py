"""The flags that commands share, as dataclasses whose docstrings are their help.

Every flag defaults to None, so that a command can tell which were given and refuse those that it
would ignore. The flags that change a model are generated from `Model` and its docstring.
"""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeVar, cast

from cyclopts import Group, Parameter

from bgre_jax.errors import InputError
from bgre_jax.models.catalogue import Pool, as_model
from bgre_jax.models.options import GROUPINGS, Column, Model, option_choices
from bgre_jax.models.prior import as_prior
from bgre_jax.panel.messages import quoted

if TYPE_CHECKING:
    from bgre_jax.forecasting import Forecast
    from bgre_jax.panel.table import ReadOptions

T = TypeVar("T")
Switch = Annotated[bool | None, Parameter(negative=())]

_TABLE_SUFFIXES = {".csv", ".tsv", ".txt", ".xlsx", ".xls", ".dta", ".parquet", ".json", ".gz"}


def section(title: str) -> Parameter:
    """Make a flag of each field of a dataclass, listed in the help under `title`."""
    return Parameter(name="*", group=Group.create_ordered(title))


def given(flags: Any) -> dict[str, Any]:
    """The flags of a dataclass that were given, by field."""
    values = {field.name: getattr(flags, field.name) for field in fields(flags)}
    return {name: value for name, value in values.items() if value is not None}


def refuse(names: Any, reason: str) -> None:
    """Raise an error that the flags of these fields, if any, cannot be used for some `reason`."""
    if flags := [f"--{name.replace('_', '-')}" for name in names]:
        it = "it" if len(flags) == 1 else "them"
        raise InputError(f"{', '.join(flags)} cannot be used {reason}. Leave {it} out.")


def refuse_if(condition: Any, name: str, reason: str) -> None:
    """`refuse` one flag, if the `condition` holds."""
    refuse([name] if condition else [], reason)


def split(flag: str, text: str, kind: Callable[[str], T]) -> list[T]:
    """Parse a flag's comma-separated list."""
    try:
        if all(entries := [entry.strip() for entry in text.split(",")]):
            return [kind(entry) for entry in entries]
    except ValueError:
        pass
    what = "names" if kind is str else "numbers"
    raise InputError(f"{flag} takes {what} with commas between them, not {quoted(text)}.")


@section("Data")
@dataclass(frozen=True)
class DataFlags:
    """Which data to fit.

    Parameters
    ----------
    unit
        The column of units. Repeat it for several columns. By default unique_id, as in Nixtla.
    time
        The column of periods. Repeat it for a year and a month or quarter. By default ds.
    formula
        Such as "log(y) ~ lag(x) + C(sector)". The model adds the intercept and the lags of y.
        Without --unit and --time, it is by default y.
    exclude
        Units to leave out: a table with the unit columns, or a .txt file with one id a line.
    value
        Name for the values of a wide table. By default, the outcome's.
    sheet
        Sheet of a workbook, by name or by position from 0.
    na
        A further cell that means a missing value, such as -999. It may be repeated.
    decimal
        The decimal mark, "." or ",".
    dayfirst
        Whether 03/04/2019 is 3 April rather than 4 March.
    freq
        The length of one step: Y, Q, M, W, D or B, a multiple such as 5Y, or a number.
    encoding
        The encoding of a text file, such as cp1257. By default it is detected.
    absent
        zero, if a unit has no row for the periods in which its outcome was 0.
    repeated
        How to combine the outcomes of rows of the same unit and period, such as single sales.
    """

    unit: list[str] | None = None
    time: list[str] | None = None
    formula: str | None = None
    exclude: Path | None = None
    value: str | None = None
    sheet: str | None = None
    na: Annotated[list[str] | None, Parameter(allow_leading_hyphen=True)] = None
    decimal: str | None = None
    dayfirst: bool | None = None
    freq: str | None = None
    encoding: str | None = None
    absent: Literal["zero"] | None = None
    repeated: Literal["sum", "mean"] | None = None

    def options(self) -> "ReadOptions":
        """How to read the file."""
        from bgre_jax.panel.table import ReadOptions  # It needs pandas, which the help does not.

        return ReadOptions(**{one.name: getattr(self, one.name) for one in fields(ReadOptions)})


_SPELLED_AS_TEXT = {
    "groups": "dp, pitman-yor or mfm (learn their number), a number, kmeans, none, or a column or "
    "file of known groups.",
    "membership": "Likely groups: a column that names them, or a file of units by groups with "
    "probabilities.",
    "bounds": "The floor and ceiling of a censored outcome or a count, as in 0,1. Either may be "
    "empty.",
    "links": "Pairs that may share a group: a file with first, second and probability, or a column "
    "such as an industry.",
    "holidays": "Public holidays: a code such as DE or DE-BY, or column:NAME for each unit's code.",
}
_OWN_FLAGS: dict[str, dict[str, tuple[Any, str]]] = {
    **{name: {name: (str, text)} for name, text in _SPELLED_AS_TEXT.items()},
    "season": {
        "season": (bool, "Add a unit's seasonal pattern, whose length comes from the calendar."),
        "season_length": (
            list[int],
            "Add a seasonal pattern of this length. Repeat the flag for several cycles.",
        ),
    },
    "membership_by": {
        "membership_by": (
            list[str],
            "A column, fixed within a unit, that informs its group. Repeat the flag for several.",
        )
    },
    "parts": {},
}
"""The flags, with their types and help, for options whose values differ in form from Python's."""

_OWN_HELP = {
    "family": "Whether groups share coefficients, smoothing, a calendar or a long-run relation.",
    "outcome": "The kind of outcome. By default, the model auto infers it from the data.",
}


def _with_model_options(cls: type[T]) -> type[T]:
    """Give a class a field for each option of `Model`, with help from its docstring."""
    entries = re.findall(r"^(\w+)\n((?: +.+\n?)+)", inspect.getdoc(Model) or "", re.MULTILINE)
    helps = {name: " ".join(re.sub('[`"]', "", text).split()) for name, text in entries} | _OWN_HELP
    kinds: dict[str, Any] = {option.name: option.type for option in fields(Model)}
    for name, choices in option_choices().items():
        kinds[name] = cast(Any, Literal)[(*filter(None, choices), *["none"] * (None in choices))]
    cls.__annotations__ = {}
    for name, kind in kinds.items():
        for flag, (own, text) in _OWN_FLAGS.get(name, {name: (kind, helps.get(name))}).items():
            cls.__annotations__[flag] = Annotated[own | None, Parameter(help=text)]
            setattr(cls, flag, None)
    return cls


@section("Changes to the model")
@dataclass(frozen=True)
@_with_model_options
class OptionFlags:
    """Changes to a named model: a flag for each option of `Model`."""

    def changes(self) -> dict[str, Any]:
        """The options as `Model.replace` takes them."""
        changes = given(self)
        if "bounds" in changes:
            changes = {"outcome": "censored"} | changes | {"bounds": _bounds(changes["bounds"])}
        if "season_length" in changes:
            refuse_if(changes.get("season") is False, "season_length", "with --no-season")
            changes["season"] = changes.pop("season_length")
        for name, choices in option_choices().items():
            if None in choices and changes.get(name) == "none":
                changes[name] = None
        for name in changes.keys() & {"membership", "links"}:
            changes[name] = _column_or_file(changes[name])
        if changes.get("holidays", "").startswith("column:"):
            changes["holidays"] = _column_or_file(changes["holidays"])
        if changes.get("groups") not in (None, *GROUPINGS):
            try:
                changes["groups"] = int(changes["groups"])
            except ValueError:
                changes["groups"] = _column_or_file(changes["groups"])
        return changes

    def applied_to(self, name: str) -> Model | Pool:
        """A model of the catalogue, with these changes."""
        return as_model(name).replace(**self.changes())


@section("Sampling")
@dataclass(frozen=True)
class SamplingFlags:
    """How to sample.

    Parameters
    ----------
    prior
        default, paper, or a .toml file with lines such as: rho = [0.8, 0.1]
    stationary
        Restrict the lags' coefficients to the stationary region.
    chains
        By default 4.
    draws
        Draws for each chain. By default 1000.
    warmup
        Draws to discard from each chain. By default 1000.
    thin
        Sweeps from one draw to the next. By default 1, or more if the chains do not converge.
    seed
        The same seed gives the same result. By default 0.
    progress
        Show a bar. By default there is one on a terminal.
    """

    prior: str | None = None
    stationary: bool | None = None
    chains: int | None = None
    draws: int | None = None
    warmup: int | None = None
    thin: int | None = None
    seed: int | None = None
    progress: bool | None = None

    def arguments(self) -> dict[str, Any]:
        """The keyword arguments for `bgre_jax.fit`, always including the prior."""
        arguments = given(self)
        prior = as_prior(arguments.pop("prior", "default"))
        if "stationary" in arguments:
            prior = replace(prior, stationary=arguments.pop("stationary"))
        return arguments | {"prior": prior}


@section("Fit")
@dataclass(frozen=True)
class FitFlags:
    """Which model to fit, and where to keep it.

    Parameters
    ----------
    model
        A name that "bgre models" lists. By default auto.
    checkpoint
        A file that keeps the progress of a long fit. The same command resumes from it.
    save
        Save the fit as a netCDF file, which can then stand for FILE.
    """

    model: str | None = None
    checkpoint: Path | None = None
    save: Path | None = None


@section("Cluster")
@dataclass(frozen=True)
class ClusterFlags:
    """Where to run the fits, or the units' own work in one fit.

    Parameters
    ----------
    workers
        Run on this many local processes, with dask. The results are the same.
    scheduler
        Run on the dask cluster at this address.
    """

    workers: int | None = None
    scheduler: str | None = None


@Parameter(name="*")
@dataclass(frozen=True)
class JobFlags:
    """All the flags that define a fit."""

    data: DataFlags = DataFlags()
    fit: FitFlags = FitFlags()
    options: OptionFlags = OptionFlags()
    sampling: SamplingFlags = SamplingFlags()


@section("Forecast")
@dataclass(frozen=True)
class ForecastFlags:
    """What to forecast.

    Parameters
    ----------
    horizon
        How many periods ahead. By default 1.
    future
        A file of regressors for those periods, and of new units.
    versus
        A second such file. The forecast is then the difference: --future minus this scenario.
    data
        A file of newer periods to forecast from. They are not fitted.
    scale
        "original" undoes a log or log1p on the left of the formula. By default "model".
    level
        The probability of the intervals. By default 0.95.
    total_by
        Forecast totals by this column, which is fixed within a unit. It may be repeated.
    total
        Forecast the total of all units.
    cumulative
        Sum over the steps too: of all units, or within --total-by, which may name the unit column.
    behind
        Also forecast units whose last outcome is up to this many periods old. By default 0.
    origin
        "own" forecasts every unit for the periods after its own last outcome.
    like
        NEW=OLD forecasts a new unit from one that it resembles. Repeat it for more of either. An
        id of several columns has commas between them.
    """

    horizon: int | None = None
    future: Path | None = None
    versus: Path | None = None
    data: Path | None = None
    scale: Literal["model", "original"] | None = None
    level: float | None = None
    total_by: list[str] | None = None
    total: Switch = None
    cumulative: Switch = None
    behind: int | None = None
    origin: Literal["common", "own"] | None = None
    like: list[str] | None = None

    @property
    def is_total(self) -> bool:
        """Whether units are summed."""
        return bool(self.total or self.total_by or self.cumulative)

    def arguments(self, n_ids: int = 1) -> dict[str, Any]:
        """The arguments of a fit's ``forecast``, if `n_ids` columns name a unit."""
        defaults = {"horizon": 1, "future": None, "level": 0.95, "data": None, "scale": "model"}
        defaults["behind"] = 0
        found: dict[str, Any] = {
            name: given(self).get(name, default) for name, default in defaults.items()
        }
        for pair in self.like or ():
            ids = [tuple(one.split(",")) if n_ids > 1 else one for one in pair.split("=")]
            if len(ids) != 2 or not all(ids):
                raise InputError(f"--like takes NEW=OLD, as in --like 41=7, not {quoted(pair)}.")
            found.setdefault("like", {}).setdefault(ids[0], []).append(ids[1])
        return found | ({"origin": self.origin} if self.origin else {})

    def in_own_units(self, transform: str | None) -> "ForecastFlags":
        """These flags with any logarithm undone, unless they give a scale."""
        return self if self.scale or transform == "other" else replace(self, scale="original")

    def of_units(self, fit: Any, **options: Any) -> "Forecast":
        """The units' forecast, from a fit or from grouped fixed effects."""
        n_ids = len(next(iter(fit.estimates.values())).panel.unit_names) if self.like else 1
        forecast = fit.forecast(**(arguments := self.arguments(n_ids) | options))
        if self.versus is None:
            return forecast
        return forecast.difference(fit.forecast(**arguments | {"future": self.versus}))

    def totalled(self, forecast: "Forecast") -> "Forecast":
        """The totals that the flags ask for, if they ask for any."""
        by, cumulative = self.total_by, bool(self.cumulative)
        return forecast.aggregate(by, cumulative) if self.is_total else forecast


@section("Hand-over")
@dataclass(frozen=True)
class HandOverFlags:
    """Other tables of a forecast.

    Parameters
    ----------
    hierarchy
        Give the total, the totals by this column, and the units. Repeat it for more levels, cross
        columns as in region,brand, or write total for none. An .xlsx gets a sheet for each level.
    revisions
        Give what changed since the older forecast in this file, the most revised units first.
    nixtla
        Give Nixtla's columns, with central intervals of these percentages, such as 80,95.
    """

    hierarchy: list[str] | None = None
    revisions: Path | None = None
    nixtla: str | None = None

    def levels(self) -> list[list[str]]:
        """The columns of each level between the total and the units."""
        return [split("--hierarchy", one, str) for one in self.hierarchy or () if one != "total"]

    def percentages(self) -> list[float]:
        """The levels of Nixtla's intervals."""
        return [] if self.nixtla is None else split("--nixtla", self.nixtla, float)

    def is_workbook(self, out: Path | None) -> bool:
        """Whether the levels go to the sheets of a workbook."""
        return self.hierarchy is not None and out is not None and out.suffix.lower() == ".xlsx"

    def check(self, ahead: ForecastFlags, out: Path | None) -> None:
        """Refuse flags that ask for different tables."""
        own, others = given(self), given(ahead)
        if self.nixtla is not None:
            refuse([name for name in own if name != "nixtla"], "with --nixtla")
        if self.hierarchy is not None:
            refuse([name for name in ("total", "total_by") if name in others], "with --hierarchy")
        if self.is_workbook(out):
            refuse({"cumulative"} & {*others}, "with a workbook, which sums the horizon itself")
        elif self.hierarchy is not None:
            refuse({"revisions"} & {*own}, "with --hierarchy, unless --out is an .xlsx workbook")


@section("Report")
@dataclass(frozen=True)
class ReportFlags:
    """What a report holds.

    Parameters
    ----------
    title
        The report's heading. By default the outcome and the periods that are forecast.
    average
        Show averages over the units, not totals. That is the default, unless totals are asked
        for or the outcome looks like an amount, such as sales.
    stock
        The outcome is a level on a date, and is not summed over periods. By default this is
        guessed from its name, such as inventory or employees.
    backtest
        Fit the model again at this many past periods, and show how its forecasts did against
        seasonal naive.
    known_ahead
        A column whose later values the backtest may use, such as a planned price. It may be
        repeated.
    """

    title: str | None = None
    average: bool | None = None
    stock: bool | None = None
    backtest: int | None = None
    known_ahead: list[str] | None = None


def _bounds(text: str) -> tuple[float | None, float | None]:
    try:
        low, high = (float(end) if end.strip() else None for end in text.split(","))
    except ValueError:
        raise InputError(
            f"--bounds {text!r} is not a floor and a ceiling. Write 0,1 or, for a floor, 0,"
        ) from None
    return low, high


def _column_or_file(text: str) -> Column | Path:
    """Read text as a file if it looks like one, or else a column. A prefix overrides that."""
    kind, _, name = text.partition(":")
    if name and kind in ("column", "file"):
        return Column(name) if kind == "column" else Path(name)
    path = Path(text)
    is_file = path.suffix.lower() in _TABLE_SUFFIXES or (path.suffix and path.is_file())
    return path if is_file else Column(text)
