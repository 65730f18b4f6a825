"""The options that make a model, and the combinations that are refused."""

import dataclasses
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal, Self, get_args, get_origin

from bgre_jax._runtime.checks import check_choice, check_whole, is_whole
from bgre_jax.errors import InputError
from bgre_jax.models.registry import FAMILIES, OUTCOME_OPTIONS, FamilyOptions, family_options

if TYPE_CHECKING:
    from bgre_jax.core.part import Part


# --------------------------------------------------------------------------------------------------
# Checks of the options that limit an outcome: its bounds, its steps and the shift in its log.


NO_BOUNDS = None, None
"""The `bounds` of a continuous outcome that is stated to have none, so that none is inferred."""

_TAKEN = {"count": ("bounds", "shift"), "censored": ("bounds", "step", "shift")}


def checked_limits(kind: str, bounds: Any, step: Any, shift: Any) -> dict[str, Any]:
    """The three options as floats, with None for an open end."""
    given = {"bounds": bounds, "step": step, "shift": shift}
    if kind == "continuous" and given == {"bounds": NO_BOUNDS, "step": None, "shift": None}:
        return given
    for name, value in given.items():
        if value is not None and name not in _TAKEN.get(kind, ()):
            raise InputError(f"{name} means nothing with outcome={kind!r}. Use outcome='censored'.")
    if not (bounds is None or (isinstance(bounds, tuple | list) and len(bounds) == 2)):
        raise InputError(f"bounds must be a floor and a ceiling, as in (0, None), not {bounds!r}.")
    low, high = (
        None if isinstance(end, Real) and end == open_end else _number("A bound", end)
        for end, open_end in zip(bounds or (None, None), (-math.inf, math.inf), strict=True)
    )
    step, shift = _number("step", step), _number("shift", shift)
    if fault := next(_faults(kind, low, high, step, shift), None):
        raise InputError(fault)
    return {"bounds": None if low is high is None else (low, high), "step": step, "shift": shift}


def _faults(
    kind: str, low: float | None, high: float | None, step: float | None, shift: float | None
) -> Iterator[str]:
    if kind == "censored" and low is high is None:
        yield "outcome='censored' needs bounds, such as (0, None) for a floor at 0, or (0, 1)."
    if kind == "count":
        low, step = low or 0.0, 1.0
        if low < 0 or low % 1:
            yield f"A count's floor is a whole number of at least 0, not {low:g}. Change bounds."
    if low is None:
        if step is not None or shift is not None:
            yield "step and shift count from a floor. Give one, as in bounds=(0, None)."
        return
    if high is not None and low >= high:
        yield f"The floor {low:g} is not below the ceiling {high:g}. Give bounds in that order."
    if step is not None and step <= 0:
        yield f"step must be above 0, not {step:g}."
    if step and high is not None and abs(math.remainder(high - low, step)) > 1e-9 * step:
        yield f"Steps of {step:.12g} do not lead from {low:g} to {high:g}. Change step or bounds."
    if shift is not None and low + shift <= 0:
        yield f"log(y + shift) needs a shift above {0 - low:g}, not {shift:g}."


def _number(name: str, value: Any) -> float | None:
    is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not (value is None or is_number):
        raise InputError(f"{name} must be a finite number or None, not {value!r}.")
    return None if value is None else float(value)


# --------------------------------------------------------------------------------------------------
# The combinations of options that no family can fit.


def _conflicts(model: "Model") -> Iterator[str]:
    """What is wrong with a model whose options are each valid, and the remedy."""
    for name in model.changed():
        if not model.takes(name):
            takers = " and ".join(one for one in FAMILIES if family_options(one).takes(name))
            yield f"{name} is an option of the {takers} only. Drop it, or change models."
    yield from _link_conflicts(model)
    if model.membership is not None and "groups" in model.changed():
        yield "membership needs groups='dp', since its table names the groups. Drop one."
    if model.sampler != "collapsed" and model.partition != "dp":
        yield (
            f"sampler={model.sampler!r} needs groups='dp' and no membership. "
            "Use sampler='collapsed'."
        )
    if model.membership_by and model.partition == "none":
        yield "membership_by informs the groups, and groups='none' has only one. Drop one."
    yield from model.family_options.conflicts(model)


def _link_conflicts(model: "Model") -> Iterator[str]:
    if model.links is None and model.link_probability is not None:
        yield "link_probability is that of the links, and there are none. Give links too."
    if model.links is not None and model.partition in ("none", "known", "kmeans", "table"):
        yield "links need groups that are learned, and no membership. Drop one of them."
    if (
        model.links_by_column
        and model.link_probability is not None
        and model.link_probability < 0.5
    ):
        yield (
            "A column links units that are alike, so its link_probability must be 0.5 or "
            "more. List the pairs that are unlike in a table."
        )


# --------------------------------------------------------------------------------------------------
# The options that make a model, and the combinations that are refused.


MAX_LAGS = 2_000
PROCESSES = ("dp", "pitman-yor", "mfm")
GROUPINGS = (*PROCESSES, "kmeans", "none")

_PLAIN = (bool, int, float, str, type(None))


@dataclass(frozen=True)
class Column:
    """A column of the data, read as each unit's latest value within the fitted periods."""

    name: str


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Model:
    r"""One estimator: a choice of terms in the equation below. Immutable.

    .. math:: y_{it} = \alpha_{g_i t} + u_i + \delta_t + \sum_l \rho_l y_{i,t-l}
              + \beta' x_{it} + \sigma_{it} e_{it}

    Parameters
    ----------
    groups
        ``"dp"`` learns the number of groups with a Dirichlet process, ``"pitman-yor"`` with that
        process, and ``"mfm"`` with a mixture of finite mixtures; or give such a prior from
        `bgre_jax.partitions`, or your own. A number is a finite
        mixture. ``"kmeans"`` fixes the groups first, and ``"none"`` has one. A Series by unit,
        a `pathlib.Path` to one or a `Column` is a known grouping.
    effects
        A group's effect is ``"constant"``, ``"varying"`` freely by period, or a
        ``"random-walk"``.
    variance
        The error variance is by ``"group"``, ``"common"``, or by ``"unit"`` around the group's.
    lags
        How many of the outcome's own lags are regressors.
    ar
        Whether their coefficients are ``"common"`` or by ``"group"``.
    slopes
        Whether the formula's coefficients are ``"common"``, by ``"group"`` or by ``"unit"``.
    unit_effects
        Add an effect for each unit: ``"normal"`` with a learned variance, or ``"flat"``.
    initial
        Use each unit's first outcome as a regressor.
    period_effects
        ``"ar1"`` adds a persistent shock that is common to all units.
    errors
        ``"normal"``, ``"student"`` or ``"skew-student"``. Tails and skew are learned.
    history
        Add shrunken terms made from a unit's own past.
    volatility
        Let the error variance depend on a unit's own past.
    season
        Add a unit's seasonal pattern. ``True`` takes the season's length from the calendar, or
        from the data if they show one; a number states it.
    membership
        Prior probabilities of named groups: a DataFrame of units by groups, a path to one, or a
        `Column` whose values name the groups.
    sampler
        ``"collapsed"``, or the paper's ``"ordered"`` sticks. Both have the same posterior.
        ``"printed"`` keeps three steps as the paper prints them, and is **not exact**.
    family
        ``"regression"``, or ``"smoothing"``: there a group shares a rule by which each unit's own
        level, trend, season and scale move. That takes only `groups`, `membership`, `links`,
        `sampler`, `season`, the kind of outcome, and `lags` as the number of last outcomes that a
        unit needs for a forecast. Or ``"cointegrated"``: a group shares a long-run relation and a
        speed of adjustment. That takes the first four, and `lags`, all but one of them as changes.
        Or a name that was given to `bgre_jax.models.registry.register_family`.
    membership_by
        Columns, fixed within a unit, that inform its group and place a new unit: numbers or
        categories. ``"C(name)"`` takes numbers as codes of categories.
    unit_means
        Add each unit's means of the regressors, for regressors that go with the effects.
    parts
        Your own terms: instances of frozen dataclasses that subclass `bgre_jax.parts.Part`.
    outcome
        ``"continuous"``; or ``"binary"`` (a probit), ``"censored"`` (a Tobit) or ``"count"`` (a
        Tobit of ``log(y + 0.25)``, rounded). The equation is then that of a latent outcome.
    bounds
        The floor and the ceiling of a censored outcome or a count, as in ``(0, None)``.
        Smoothing infers those that are not stated, unless this is ``(None, None)``.
    step
        A censored outcome is its floor plus a multiple of this, as a rating is.
    shift
        The latent outcome and the lags are ``log(y + shift)``, for a long tail above a floor.
    links
        Beliefs about pairs of units: a DataFrame or a path, with two units in ``first`` and
        ``second`` and the ``probability`` that they share a group, which may be 0 or 1. Or a
        `Column`, such as an industry, that stands for all the pairs with one value in it.
    link_probability
        That of every pair, for a column or a table without any. By default all of a unit's
        fellows in a column together give it odds of 7 to 1, however many they are, and other pairs
        are held apart by as much in all.
    switching
        Let units change group, by a Markov chain whose stickiness is learned.
    """

    groups: Any = "dp"
    effects: Literal["constant", "varying", "random-walk"] = "constant"
    variance: Literal["group", "common", "unit"] = "group"
    lags: int = 1
    ar: Literal["common", "group"] = "common"
    slopes: Literal["common", "group", "unit"] = "common"
    unit_effects: Literal["normal", "flat"] | None = None
    initial: bool = False
    period_effects: Literal["ar1"] | None = None
    errors: Literal["normal", "student", "skew-student"] = "normal"
    history: bool = False
    volatility: bool = False
    season: bool | int = False
    membership: Any = None
    sampler: Literal["collapsed", "ordered", "printed"] = "collapsed"
    family: str = "regression"
    membership_by: tuple[str, ...] = ()
    unit_means: bool = False
    parts: tuple["Part", ...] = ()
    outcome: Literal["continuous", "count", "binary", "censored"] = "continuous"
    bounds: tuple[float | None, float | None] | None = None
    step: float | None = None
    shift: float | None = None
    links: Any = None
    link_probability: float | None = None
    switching: bool = False

    def __post_init__(self) -> None:
        self._check_values()
        object.__setattr__(self, "membership_by", _checked_names(self.membership_by))
        object.__setattr__(self, "parts", _checked_parts(self.parts))
        for name, value in checked_limits(self.outcome, self.bounds, self.step, self.shift).items():
            object.__setattr__(self, name, value)
        for name, value in self.options().items():
            if _is_table(value):
                object.__setattr__(self, name, value.copy())
            elif is_whole(value):
                object.__setattr__(self, name, int(value))
        if conflict := next(_conflicts(self), None):
            raise InputError(conflict)
        for part in self.parts:
            part.check(self)

    def replace(self, **options: Any) -> Self:
        """A copy with some options changed. A stated continuous outcome has no bounds."""
        for name in options:
            check_choice("A model option", name, self.options())
        if self.family_options.infers_bounds and options.get("outcome") == "continuous":
            options = {"bounds": NO_BOUNDS} | options
        return dataclasses.replace(self, **options)

    def options(self) -> dict[str, Any]:
        """Every option by name."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def changed(self) -> dict[str, Any]:
        """Those that differ from the default."""
        options = self.options().items()
        return {name: value for name, value in options if not _same(value, getattr(Model, name))}

    def outcome_options(self) -> dict[str, Any]:
        """Those that give the kind of outcome."""
        return {name: getattr(self, name) for name in OUTCOME_OPTIONS}

    def sources(self) -> tuple[Any, ...]:
        """The options that may be a table, a path or a `Column`."""
        return self.groups, self.membership, self.links

    def takes(self, option: str) -> bool:
        """Whether an option means anything in this model's family."""
        return option == "family" or self.family_options.takes(option)

    @property
    def family_options(self) -> FamilyOptions:
        """What this model's family declares about options and priors."""
        return family_options(self.family)

    @property
    def partition(self) -> str:
        """The kind of prior on partitions that `groups` and `membership` describe.

        It is a name that `groups` takes, ``"finite"``, ``"table"``, ``"known"`` or ``"own"``.
        """
        if self.membership is not None:
            return "table"
        if is_whole(self.groups):
            return "finite"
        if _is_partition_prior(self.groups):
            return "own"
        return self.groups if isinstance(self.groups, str) else "known"

    @property
    def links_by_column(self) -> bool:
        """Whether its `links` are a column's."""
        return isinstance(self.links, Column)

    @property
    def can_grow(self) -> bool:
        """Whether the number of groups is learned."""
        return self.partition in (*PROCESSES, "table", "own")

    def _check_values(self) -> None:
        for name, choices in option_choices().items():
            check_choice(name, getattr(self, name), choices)
        check_whole("lags", self.lags, 0, MAX_LAGS)
        for name in ("initial", "history", "volatility", "unit_means", "switching"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        if not isinstance(self.season, bool):
            check_whole("season, if not True or False,", self.season, 2, MAX_LAGS)
        if is_whole(self.groups):
            check_whole("groups", self.groups, 1)
        elif _is_partition_prior(self.groups):
            _check_partition_prior(self.groups)
        elif not (_is_table(self.groups) or isinstance(self.groups, Column | os.PathLike)):
            name = "groups, if not a number, a Series by unit or bg.Column(name),"
            check_choice(name, self.groups, GROUPINGS)
        sources = Column | str | os.PathLike | None
        if not (_is_table(self.membership) or isinstance(self.membership, sources)):
            raise InputError(
                "membership must be a pandas DataFrame of units by named groups, a path to one, "
                f"or bg.Column(name), not {type(self.membership).__name__}."
            )
        if not (_is_table(self.links) or isinstance(self.links, sources)):
            raise InputError(
                "links must be a pandas DataFrame with the columns first, second and probability, "
                f"a path to one, or bg.Column(name), not {type(self.links).__name__}."
            )
        if (chance := self.link_probability) is not None:
            if isinstance(chance, bool) or not (isinstance(chance, Real) and 0 <= chance <= 1):
                raise InputError(f"link_probability must be from 0 to 1, not {chance!r}.")
            object.__setattr__(self, "link_probability", float(chance))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and all(
            map(_same, self.options().values(), other.options().values())
        )

    def __hash__(self) -> int:
        return hash(tuple(value for value in self.options().values() if not _is_table(value)))

    def __repr__(self) -> str:
        changed = (
            f"{name}=<table of {len(value)} {'pairs' if name == 'links' else 'units'}>"
            if _is_table(value)
            else f"{name}={value!r}"
            for name, value in self.changed().items()
        )
        return f"Model({', '.join(changed)})"


def option_choices() -> dict[str, tuple[str | None, ...]]:
    """The values of each option that is a choice among names, read from its annotation."""
    choices: dict[str, tuple[str | None, ...]] = {"family": tuple(FAMILIES)}
    for field in dataclasses.fields(Model):
        for kind in (field.type, *get_args(field.type)):
            if get_origin(kind) is Literal:
                choices[field.name] = (None,) * (field.default is None) + get_args(kind)
    return choices


def _checked_names(names: Any) -> tuple[str, ...]:
    names = tuple(names) if isinstance(names, tuple | list) else (names,) * (names is not None)
    if not all(isinstance(name, str) and name for name in names):
        raise InputError(f"membership_by must be names of columns, as in ('size',), not {names!r}.")
    return tuple(dict.fromkeys(names))


def _checked_parts(parts: Any) -> tuple["Part", ...]:
    for part in (parts := tuple(parts) if isinstance(parts, tuple | list) else (parts,)):
        if not (_is_record(part) and hasattr(part, "terms")):
            raise InputError(
                "parts must be instances of frozen dataclasses that subclass bgre_jax.parts.Part, "
                f"and whose options are Python's numbers, text or tuples of them, not {part!r}."
            )
    return parts


def _is_partition_prior(value: Any) -> bool:
    return hasattr(type(value), "log_probability")


def _check_partition_prior(prior: Any) -> None:
    if not _is_record(prior):
        raise InputError(
            "A prior on partitions must be an instance of a frozen dataclass, whose options are "
            f"Python's numbers, text or tuples of them, not {prior!r}."
        )
    if prior.names_groups:
        raise InputError(
            f"{prior!r} needs named groups. Give groups a number or a known grouping, or give "
            "membership a table."
        )


def _is_record(value: Any) -> bool:
    """Whether it can be compared, printed and saved by its options: frozen, with plain values."""

    def is_plain(value: Any) -> bool:
        return all(map(is_plain, value)) if type(value) is tuple else type(value) in _PLAIN

    is_frozen = getattr(vars(type(value)).get("__dataclass_params__"), "frozen", False)
    return is_frozen and is_plain(dataclasses.astuple(value))


def _is_table(value: Any) -> bool:
    """Whether `value` is a pandas Series or DataFrame, without importing pandas."""
    return hasattr(value, "iloc")


def _same(first: Any, second: Any) -> bool:
    if _is_table(first) or _is_table(second):
        return type(first) is type(second) and first.equals(second)
    return bool(first == second)
