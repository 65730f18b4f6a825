"""`Model`: the options that define an estimator, and the checks of their values.

A model is checked when it is made, before any data are seen. Checks that hold for all families are
here, and each family adds its own (see `registry`). This module imports neither JAX nor pandas.
"""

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


MAX_LAGS = 2_000
PROCESSES = ("dp", "pitman-yor", "mfm")
GROUPINGS = (*PROCESSES, "kmeans", "none")
NO_BOUNDS = None, None
"""The `bounds` that declare a continuous outcome unbounded, so that none is inferred."""

_LIMIT_OPTIONS = {"count": ("bounds", "shift"), "censored": ("bounds", "step", "shift")}
_PLAIN = (bool, int, float, str, type(None))


@dataclass(frozen=True)
class Column:
    """A column of the data, given as a model's `groups`, `membership`, `links` or `holidays`.

    Parameters
    ----------
    name
        The column's name. Each unit takes its latest value within the fitted periods.

    Examples
    --------
    >>> bg.Model(groups=bg.Column("industry"))
    Model(groups=Column(name='industry'))
    """

    name: str


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Model:
    r"""The specification of an estimator: which terms its equation has, and how units are grouped.

    In the regression family, unit :math:`i` in latent group :math:`g_i` has the outcome

    .. math:: y_{it} = \alpha_{g_i t} + u_i + \delta_t + \sum_l \rho_l y_{i,t-l}
              + \beta' x_{it} + \sigma_{it} e_{it}

    with a group effect :math:`\alpha`, an optional unit effect :math:`u` and common shock
    :math:`\delta`, and the formula's regressors :math:`x`. The defaults give ``"ti-hetero"`` of
    Zhang (2020). A model is immutable, and an invalid combination of options raises `InputError`.

    Parameters
    ----------
    groups
        The prior on partitions. ``"dp"`` (a Dirichlet process), ``"pitman-yor"`` and ``"mfm"`` (a
        mixture of finite mixtures) learn the number of groups, as may a prior from
        `bgre_jax.partitions` or your own. A number gives a finite mixture of that size.
        ``"kmeans"`` fixes the groups beforehand by k-means, and ``"none"`` puts all units in one.
        For known groups, give a Series by unit, a `pathlib.Path` to one, or a `Column`.
    effects
        Whether a group's effect is ``"constant"``, freely ``"varying"`` by period, or a
        ``"random-walk"``.
    variance
        Whether the error variance is by ``"group"``, ``"common"`` to all, or by ``"unit"`` with a
        hierarchical prior around its group's.
    lags
        How many of the outcome's own lags are regressors.
    ar
        Whether the coefficients of the lags are ``"common"`` or by ``"group"``.
    slopes
        Whether the formula's coefficients are ``"common"``, by ``"group"`` or by ``"unit"``.
    unit_effects
        Add an effect for each unit: ``"normal"`` for random effects with a learned variance, or
        ``"flat"`` for fixed effects.
    initial
        Add each unit's first outcome as a regressor.
    period_effects
        ``"ar1"`` adds an autoregressive shock that is common to all units.
    errors
        The distribution of the errors. For ``"student"`` and ``"skew-student"``, the degrees of
        freedom and any skew are learned.
    history
        Add regressors made from each unit's past, such as its recent changes and its distance from
        its running mean, under a shrinkage prior.
    volatility
        Let the error variance depend on each unit's past, such as the size of its changes.
    season
        Add each unit's seasonal pattern. ``True`` takes the season's length from the calendar, or
        from the data if they show one. A number states the length. Of several, as in ``(24, 168)``,
        the family ``"dlm"`` takes all, beside the calendar's, and the others take the shortest.
    membership
        Prior probabilities that units belong to named groups: a DataFrame of units by groups, a
        path to one, or a `Column` whose values name the groups.
    sampler
        ``"collapsed"``, or the paper's ``"ordered"`` stick-breaking sampler, which has the same
        posterior. ``"printed"`` keeps three steps as the paper prints them, and is **not exact**.
    family
        ``"regression"`` is the equation above. In ``"smoothing"``, a group shares the parameters of
        exponential smoothing of each unit's level, trend, season and scale, and `lags` is the
        number of last outcomes that a unit needs for a forecast. In ``"cointegrated"``, a group
        shares a long-run relation and a speed of adjustment, and all but one of the `lags` enter as
        changes. In ``"dlm"``, a group shares its response to the calendar and the regressors. These
        three take only `groups`, `membership`, `links`, `link_probability`, `sampler` and `lags`.
        Smoothing and dlm also take `season`, `outcome`, `bounds`, `step` and `shift`, and dlm takes
        `holidays` and `variational`. Add a family with `bgre_jax.models.registry.register_family`.
    membership_by
        Clustering covariates: numeric or categorical columns, fixed within a unit, that inform its
        group and place new units. ``"C(name)"`` treats numbers as categories.
    unit_means
        Add each unit's means of the regressors, to allow for correlation between the regressors and
        the effects (Mundlak, 1978).
    parts
        Your own terms: instances of frozen dataclasses that subclass `bgre_jax.parts.Part`.
    outcome
        ``"continuous"``, ``"binary"`` (a probit), ``"censored"`` (a Tobit) or ``"count"`` (a
        negative binomial). The equation then describes a latent outcome, or the log of a count's
        mean. A count with a ceiling is a Tobit of ``log(y + 0.25)``, rounded.
    bounds
        The floor and the ceiling of a censored outcome or a count, as in ``(0, None)``. Smoothing
        infers those that are not stated, unless this is ``(None, None)``.
    step
        The spacing of a censored outcome that takes evenly spaced values from its floor, such as a
        rating.
    shift
        Model ``log(y + shift)``, in the latent outcome and the lags, for a long tail above a floor.
        A negative binomial has it only in its lags, where it is 1 by default.
    links
        Beliefs that pairs of units share a group: a DataFrame, or a path to one, with two units in
        ``first`` and ``second`` and a ``probability``, which may be 0 or 1. A `Column`, such as an
        industry, links all pairs that have the same value in it.
    link_probability
        The probability that two linked units share a group, for links from a column or from a table
        without probabilities. By default, all the units that share a unit's value in a column
        together give odds of 7 to 1, however many they are, and the other units together repel it
        as much.
    switching
        Let units change group over time, by a hidden Markov chain whose persistence is learned.
    controls
        Guard the coefficients against the usual biases, as ``"two-way"`` does. It adds a lag of the
        regressors, their means by unit and each unit's starting values, and lets the spreads of
        unit and period effects shrink to 0. It needs ``unit_effects="normal"``.
    holidays
        Public holidays, with the days around each: a country's code such as ``"DE"``, a
        subdivision's such as ``"DE-BY"``, or a `Column` with each unit's code. For ``"dlm"``.
    variational
        Approximate the posterior of ``"dlm"``, which is far quicker than Gibbs sampling. That takes
        a Dirichlet process, a number of groups or known ones. Any other prior is sampled.

    Examples
    --------
    Pass a model to `bgre_jax.fit` as ``model``. It prints the options that are not defaults.

    >>> bg.Model(errors="student", lags=2)
    Model(lags=2, errors='student')
    >>> bg.Model() == bg.CATALOGUE["ti-hetero"]
    True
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
    season: bool | int | tuple[int, ...] = False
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
    controls: bool = False
    holidays: str | Column | None = None
    variational: bool = False

    def __post_init__(self) -> None:
        self._check_values()
        object.__setattr__(self, "membership_by", _checked_names(self.membership_by))
        object.__setattr__(self, "parts", _checked_parts(self.parts))
        limits = _checked_limits(self.outcome, self.bounds, self.step, self.shift)
        for name, value in limits.items():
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
        """Copy the model, with some options changed.

        Parameters
        ----------
        **options
            Any options of `Model`. For smoothing, ``outcome="continuous"`` also turns off the
            inference of bounds.

        Returns
        -------
        Model

        Examples
        --------
        >>> bg.CATALOGUE["tv-hetero"].replace(groups=4)
        Model(groups=4, effects='varying')
        """
        for name in options:
            check_choice("A model option", name, self.options())
        if self.family_options.infers_bounds and options.get("outcome") == "continuous":
            options = {"bounds": NO_BOUNDS} | options
        return dataclasses.replace(self, **options)

    def options(self) -> dict[str, Any]:
        """Every option by name."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def changed(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        options = self.options().items()
        return {name: value for name, value in options if not _same(value, getattr(Model, name))}

    def outcome_options(self) -> dict[str, Any]:
        """The options that define the kind of outcome."""
        return {name: getattr(self, name) for name in OUTCOME_OPTIONS}

    def sources(self) -> tuple[Any, ...]:
        """The values of the options that may be a table, a path or a `Column`."""
        return self.groups, self.membership, self.links, self.holidays

    def takes(self, option: str) -> bool:
        """Whether this model's family uses an option."""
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
        """Whether the `links` come from a column of the data."""
        return isinstance(self.links, Column)

    @property
    def can_grow(self) -> bool:
        """Whether the number of groups is learned."""
        return self.partition in (*PROCESSES, "table", "own")

    @property
    def is_variational(self) -> bool:
        """Whether a variational fit is asked for, and takes the prior on partitions."""
        is_plain = self.links is None and self.sampler == "collapsed"
        has_form = self.partition in ("dp", "finite", "known", "kmeans", "none")
        return self.variational and is_plain and has_form

    def _check_values(self) -> None:
        for name, choices in option_choices().items():
            check_choice(name, getattr(self, name), choices)
        check_whole("lags", self.lags, 0, MAX_LAGS)
        for name in (field.name for field in dataclasses.fields(self) if field.type is bool):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        if not isinstance(self.season, bool):
            is_several = isinstance(self.season, tuple | list) and len(self.season) > 0
            given: Any = self.season if is_several else [self.season]
            name = "season, if not True or False,"
            lengths = sorted({check_whole(name, one, 2, MAX_LAGS) for one in given})
            object.__setattr__(self, "season", tuple(lengths) if lengths[1:] else lengths[0])
        if not isinstance(self.holidays, str | Column | None):
            raise InputError(
                "holidays must be a region's code, such as 'DE' or 'DE-BY', or bg.Column(name) for "
                f"a column of such codes, not {self.holidays!r}."
            )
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


def _conflicts(model: Model) -> Iterator[str]:
    """Yield a message, with a remedy, for each invalid combination of valid options."""
    for name in model.changed():
        if not model.takes(name):
            takers = " and ".join(one for one in FAMILIES if family_options(one).takes(name))
            if not takers:
                yield f"No family takes {name}. Drop it, or add it to a family's takes()."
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


def _link_conflicts(model: Model) -> Iterator[str]:
    if model.links is None and model.link_probability is not None:
        yield "link_probability applies to links, and there are none. Give links too."
    if model.links is not None and model.partition in ("none", "known", "kmeans", "table"):
        yield "links need groups that are learned, and no membership. Drop one of them."
    chance = model.link_probability
    if model.links_by_column and chance is not None and chance < 0.5:
        yield (
            "A column links units that are alike, so its link_probability must be 0.5 or "
            "more. List the pairs that are unlike in a table."
        )


def _checked_limits(kind: str, bounds: Any, step: Any, shift: Any) -> dict[str, Any]:
    """Check `bounds`, `step` and `shift`, and return them as floats, with None for an open end."""
    given = {"bounds": bounds, "step": step, "shift": shift}
    if kind == "continuous" and given == {"bounds": NO_BOUNDS, "step": None, "shift": None}:
        return given
    for name, value in given.items():
        if value is not None and name not in _LIMIT_OPTIONS.get(kind, ()):
            raise InputError(f"{name} means nothing with outcome={kind!r}. Use outcome='censored'.")
    if not (bounds is None or (isinstance(bounds, tuple | list) and len(bounds) == 2)):
        raise InputError(f"bounds must be a floor and a ceiling, as in (0, None), not {bounds!r}.")
    low, high = (
        None if isinstance(end, Real) and end == open_end else _number("A bound", end)
        for end, open_end in zip(bounds or (None, None), (-math.inf, math.inf), strict=True)
    )
    step, shift = _number("step", step), _number("shift", shift)
    if fault := next(_limit_conflicts(kind, low, high, step, shift), None):
        raise InputError(fault)
    return {"bounds": None if low is high is None else (low, high), "step": step, "shift": shift}


def _limit_conflicts(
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
    """Whether a value is a frozen dataclass of plain values, and so can be compared and saved."""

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
