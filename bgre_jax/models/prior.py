"""Priors as users state them: in the units of their data."""

import dataclasses
import math
import numbers
import os
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from bgre_jax._runtime.checks import check_choice
from bgre_jax._runtime.linear_algebra import pseudoinverse, qr_triangle
from bgre_jax._runtime.tracing import is_traced, larger, namespace
from bgre_jax.core.data import Hyperprior, Spread
from bgre_jax.core.partition import PartitionPrior
from bgre_jax.core.terms import Effects, Scales, Term, mean_of
from bgre_jax.errors import InputError
from bgre_jax.models.options import Model

# --------------------------------------------------------------------------------------------------
# Priors as users state them: in the units of their data.


_PAPER: dict[str, Any] = {
    "rho": (0, 10),
    "slopes": (0, 10),
    "variance": (6, 5),
    "concentration": (0.4, 10),
    "variance_floor": 0.0,
    "first_outcome": False,
}
"""The paper's prior, but for that of the effects, which depends on the data."""

_FAMILIES = {
    "Normal": ("loc", "scale"),
    "InverseGamma": ("concentration", "rate"),
    "Gamma": ("concentration", "rate"),
}


@dataclass(frozen=True)
class Prior:
    """A prior in the units of the data. Fields left unset follow `base`.

    A distribution is NumPyro's, or the pair of numbers that would make it.

    Parameters
    ----------
    base
        ``"default"`` does not depend on units of measure. ``"paper"`` assumes errors of about
        unit size, as in simulations.
    rho
        ``Normal(mean, sd)`` of the first lag's coefficient. Later lags get mean 0 and the same
        sd, unless each number is a sequence with an entry for every lag.
    slopes
        ``Normal(mean, sd)`` of the formula's coefficients; sequences go by column.
    effects
        ``Normal(mean, sd)`` of a group's effect; with varying effects, sequences go by period.
    variance
        ``InverseGamma(shape, scale)`` of the error variances.
    concentration
        ``Gamma(shape, rate)`` of the partition's concentration, or a number to fix it.
    expected_groups
        The prior mean number of groups: another way to set `concentration`.
    variance_floor
        The prior of the error variances is truncated below this value.
    first_outcome
        Whether each group has its own distribution of the units' first outcomes. Without that, a
        panel that starts near its steady state can look like one random walk.
    stationary
        Hold the lags' coefficients, in every group, to where the outcome settles.
    """

    base: Literal["default", "paper"] = "default"
    _: KW_ONLY
    rho: Any = None
    slopes: Any = None
    effects: Any = None
    variance: Any = None
    concentration: Any = None
    expected_groups: float | None = None
    variance_floor: float | None = None
    first_outcome: bool | None = None
    stationary: bool | None = None

    def __post_init__(self) -> None:
        check_choice("A prior's base", self.base, ("default", "paper"))
        if self.concentration is not None and self.expected_groups is not None:
            raise InputError("Set a prior's concentration or its expected_groups, not both.")
        for name, value in self.settings().items():
            object.__setattr__(self, name, _checked(name, value))

    def settings(self) -> dict[str, Any]:
        """The fields that are set, apart from `base`, as plain numbers."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)[1:]}
        return {name: value for name, value in values.items() if value is not None}

    def __repr__(self) -> str:
        settings = "".join(f", {name}={value!r}" for name, value in self.settings().items())
        return f"Prior({self.base!r}{settings})"


def as_prior(prior: str | os.PathLike[str] | Prior) -> Prior:
    """The prior that an argument is, names, or holds as a TOML file of `Prior`'s fields."""
    if isinstance(prior, Prior):
        return prior
    if isinstance(prior, os.PathLike) or (isinstance(prior, str) and prior.endswith(".toml")):
        return _from_settings(_read_toml(Path(prior)))
    check_choice("prior, if not a bg.Prior or a .toml file,", prior, ("default", "paper"))
    return Prior(prior)  # type: ignore[arg-type]


def in_force(prior: Prior) -> Prior:
    """The prior with the fields that its base fixes filled in."""
    if prior.base == "default":
        return prior
    settings = _PAPER | prior.settings()
    if prior.expected_groups is not None:
        del settings["concentration"]
    return Prior("paper", **settings)


def models_first_outcome(model: Model, prior: Prior) -> bool:
    """Whether the first outcomes inform the groups."""
    return _can_use_first(model) and in_force(prior).first_outcome is not False


def _can_use_first(model: Model) -> bool:
    return (
        (model.can_grow or model.partition == "finite")
        and model.family != "cointegrated"
        and model.lags > 0
        and model.unit_effects != "flat"
    )


def entries(name: str, value: float | tuple[float, ...], size: int, each: str) -> tuple[float, ...]:
    """A field's mean or sd as `size` numbers, one for `each` of something."""
    if not isinstance(value, tuple):
        return (value,) * size
    if len(value) != size:
        raise InputError(
            f"The prior's {name} has {len(value)} entries. Give one number, or {size}: "
            f"one for each {each}."
        )
    return value


def refuse_unused(prior: Prior, models: Collection[Model], *, has_regressors: bool) -> None:
    """Refuse a field that is set, and that none of the models which share the prior can honour."""
    has_process = any(model.can_grow for model in models)
    has_effects = any(m.unit_effects != "flat" or m.effects == "varying" for m in models)
    is_regression = any(model.family == "regression" for model in models)
    has_variance = any(m.family == "regression" and m.outcome != "binary" for m in models)
    has_lags = any(model.family == "regression" and model.lags for model in models)
    needs = {
        **dict.fromkeys(
            ("variance", "variance_floor"),
            (has_variance, "a regression" + " of an outcome that is not binary" * is_regression),
        ),
        **dict.fromkeys(("rho", "stationary"), (has_lags, "a regression with lags of at least 1")),
        "slopes": (
            is_regression and has_regressors,
            "a regression with a regressor in the formula",
        ),
        "effects": (
            is_regression and has_effects,
            "group effects that unit_effects='flat' does not absorb",
        ),
        "concentration": (has_process, "groups whose number is learned"),
        "expected_groups": (has_process, "groups whose number is learned"),
        "first_outcome": (
            any(map(_can_use_first, models)),
            "a lag, and groups to learn whose effects are not absorbed",
        ),
    }
    for name, (is_met, need) in needs.items():
        if getattr(prior, name) not in (None, False) and not is_met:
            raise InputError(
                f"The prior's {name} would be ignored, since it needs {need}. "
                "Leave it unset, or change the model."
            )


def _read_toml(path: Path) -> Mapping[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot read the prior in {str(path)!r}: {error}. "
            "It should be a TOML file with lines such as: rho = [0.8, 0.1]"
        ) from error


def _from_settings(settings: Mapping[str, Any]) -> Prior:
    for name in settings:
        check_choice("A prior's field", name, [field.name for field in dataclasses.fields(Prior)])
    return Prior(**settings)


def _checked(name: str, value: Any) -> Any:
    """A field as floats and tuples."""
    if name in ("rho", "slopes", "effects"):
        mean, sd = _pair(name, value, "Normal")
        return _numbers(f"{name} mean", mean, -math.inf), _numbers(f"{name} sd", sd, 0.0)
    if name in ("first_outcome", "stationary"):
        if not isinstance(value, bool):
            raise InputError(f"A prior's {name} must be True or False, not {value!r}.")
        return value
    if name == "expected_groups":
        return _number(name, value, 1.0)
    if name == "variance_floor":
        return 0.0 if value == 0 else _number(name, value, 0.0)
    if name == "concentration" and isinstance(value, numbers.Real):
        return _number(name, value, 0.0)
    pair = _pair(name, value, "InverseGamma" if name == "variance" else "Gamma")
    return tuple(_number(name, entry, 0.0) for entry in pair)


def _pair(name: str, value: Any, family: str) -> tuple[Any, ...]:
    if type(value).__name__ == family:
        return tuple(getattr(value, parameter) for parameter in _FAMILIES[family])
    if isinstance(value, tuple | list) and len(value) == 2:
        return tuple(value)
    raise InputError(
        f"A prior's {name} must be NumPyro's {family} or the pair of numbers that would make it, "
        f"not {value!r}."
    )


def _numbers(name: str, value: Any, above: float) -> float | tuple[float, ...]:
    if isinstance(value, tuple | list) or getattr(value, "ndim", 0) > 0:
        return tuple(_number(name, entry, above) for entry in value)
    return _number(name, value, above)


def _number(name: str, value: Any, above: float) -> float:
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not above < number < math.inf:
        bound = f" above {above:g}" if math.isfinite(above) else ""
        raise InputError(f"A prior's {name} must be a finite number{bound}, not {value!r}.")
    return number


# --------------------------------------------------------------------------------------------------
# The prior in standardised units: the default one, the paper's, and a user's changes to them.


# --------------------------------------------------------------------------------------------------
# A fixed prior of the groups' effects: the user's, or the paper's from pooled least squares.


PAPER_UNIT_EFFECTS = (3.0, 2.0)
"""The shape and scale of the paper's inverse gamma prior of the unit effects' variance."""

_PAPER_INFLATION = 200.0


def fixes_effects(prior: Prior) -> bool:
    """Whether the prior speaks of the effects themselves, so that columns cannot be centred."""
    return prior.base == "paper" or prior.effects is not None


def fixed_effects(
    model: Model,
    prior: Prior,
    outcome: np.ndarray,
    columns: np.ndarray,
    rows: np.ndarray,
    scale: float,
) -> Effects:
    """The user's prior of the effects, or else the paper's: pooled least squares, inflated.

    `outcome` and `rows` are (T, N), and `columns` are the (p, T, N) lags and regressors.
    """
    n_periods, varying = len(rows), model.effects == "varying"
    if prior.effects is not None:
        size = n_periods if varying else 1
        mean, sd = (
            np.array(entries("effects", value, size, "period with its own effect"))
            for value in prior.effects
        )
        return Effects(mean / scale, (sd / scale) ** 2, np.zeros((0, n_periods)))

    xp = namespace(outcome, columns)
    both = xp.concatenate([columns, outcome[None]])
    means = mean_of(both, rows, by_period=varying)
    within = (both - means[..., None])[:, rows].T
    sizes = xp.linalg.norm(within[:, :-1], axis=0) + 1e-300
    inverse = pseudoinverse(qr_triangle(within[:, :-1] / sizes)) / sizes[:, None]
    slopes = inverse @ inverse.T @ (within[:, :-1].T @ within[:, -1])
    dof = max(len(within) - len(columns) - (n_periods if varying else 1), 1)
    noise = larger(((within[:, -1] - within[:, :-1] @ slopes) ** 2).sum() / dof, 1e-12)
    is_pooled = model.partition == "none" and model.unit_effects is None
    noise *= 1.0 if is_pooled else _PAPER_INFLATION

    mean, loadings = means[-1] - slopes @ means[:-1], xp.sqrt(noise) * inverse.T @ means[:-1]
    if varying:
        return Effects(mean, noise / rows.sum(1), loadings)
    if model.partition == "none" and model.unit_effects == "normal":
        # The paper gives the units' mean effect their own variance: here, its prior mean.
        shape, spread = PAPER_UNIT_EFFECTS
        return Effects(mean, xp.full(n_periods, spread / (shape - 1) / scale**2), loadings[:0])
    return Effects(mean, noise / rows.sum() + (loadings**2).sum(0), loadings[:0])


# --------------------------------------------------------------------------------------------------
# The prior in standardised units: the default one, the paper's, and a user's changes to them.


def build_hyperprior(
    prior: Prior,
    partition: PartitionPrior,
    terms: Mapping[str, list[Term]],
    scales: Scales,
    n_units: int,
    n_named: int,
    own: Mapping[str, Any],
) -> Hyperprior:
    """The prior of every parameter. `prior` is `in_force`, and `own` has the parts' constants."""
    return Hyperprior(
        common_mean=_floats([term.prior.mean for term in terms["common"]]),
        common=_stack(terms["common"]),
        group_mean=_floats([term.prior.mean for term in terms["grouped"]]),
        group_mean_variance=_floats([term.prior.mean_variance for term in terms["grouped"]]),
        group=_stack(terms["grouped"]),
        unit=_stack(terms["unit"]),
        own=own,
        **_variance_fields(prior, scales),
        **partition_constants(prior, partition, n_units, n_named),
    )


def _variance_fields(prior: Prior, scales: Scales) -> dict[str, Any]:
    floor = scales.floor
    if prior.variance_floor is not None:
        floor = prior.variance_floor / scales.outcome / scales.outcome
    mass: Any = 1.0
    shape, scale = 1.0, 1.0
    if prior.variance is not None:
        shape, scale = prior.variance[0], prior.variance[1] / scales.outcome / scales.outcome
        if is_traced(scale) and prior.variance_floor != 0:
            from jax.scipy.special import gammainc

            mass = gammainc(shape, scale / floor).clip(1e-300)
        elif not is_traced(scale) and floor > 0:
            from scipy import special

            mass = max(special.gammainc(shape, scale / floor), 1e-300)
    return {
        "variance_shape": np.float64(shape),
        "variance_scale": _floats(scale),
        "variance_floor": _floats(floor),
        "variance_scale_learned": np.bool_(prior.variance is None),
        "variance_log_mass": namespace(mass).log(_floats(mass)),
    }


def partition_constants(
    prior: Prior, partition: PartitionPrior, n_units: int, n_named: int
) -> dict[str, Any]:
    """The fields of any family's prior that a prior on partitions reads."""
    stated = prior.concentration
    if prior.expected_groups is not None:
        stated = 2.0, _rate_for_groups(prior.expected_groups, partition, n_units, shape=2.0)
    is_fixed = isinstance(stated, float)
    shape, rate = (stated, 1.0) if is_fixed else stated or partition.usual_concentration
    return {
        "concentration_shape": np.float64(shape),
        "concentration_rate": np.float64(rate),
        "concentration_learned": np.bool_(not is_fixed),
        "n_named": namespace(n_named).int32(n_named),
    }


def _rate_for_groups(
    expected: float, partition: PartitionPrior, n_units: int, shape: float
) -> float:
    """The rate of the concentration's Gamma prior under which the mean count is `expected`."""
    from scipy import optimize, special

    if expected > 0.99 * n_units:
        raise InputError(
            f"A prior's expected_groups must be below the number of units, {n_units}, "
            f"not {expected:g}."
        )
    nodes, weights = special.roots_genlaguerre(64, shape - 1)

    def excess(log_rate: float) -> float:
        counts = partition.expected_groups(nodes * np.exp(-log_rate), n_units)
        return weights @ counts / weights.sum() - expected

    if (least := expected + excess(40.0)) >= expected:
        raise InputError(
            f"{partition} expects at least {least:.3g} groups among {n_units:,} units, not "
            f"{expected:g}. Raise expected_groups, or choose another prior on partitions."
        )
    return float(np.exp(optimize.brentq(excess, -np.log(1e3 * n_units), 40.0)))


def _stack(terms: list[Term]) -> Spread:
    value, shape, scale, learned = (
        _floats([term.prior.spread[at] for term in terms]) for at in range(4)
    )
    return Spread(value, shape, scale, learned > 0)


def _floats(values: Any) -> Any:
    return namespace(values).array(values, float)[()]
