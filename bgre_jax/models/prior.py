"""`Prior`: a prior as the user states it, in the units of the data, and the checks of it.

`bgre_jax.models.hyperpriors` and the families turn it into arrays in standardised units. This
module imports neither JAX nor pandas.
"""

import dataclasses
import math
import numbers
import os
import tomllib
from collections.abc import Collection
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any, Literal

from bgre_jax._runtime.checks import check_choice
from bgre_jax.errors import InputError
from bgre_jax.models.options import Model

_PAPER: dict[str, Any] = {
    "rho": (0, 10),
    "slopes": (0, 10),
    "variance": (6, 5),
    "concentration": (0.4, 10),
    "variance_floor": 0.0,
    "first_outcome": False,
}
"""The paper's prior, except for the effects, whose prior depends on the data."""

_NEEDS = {
    **dict.fromkeys(
        ("variance", "variance_floor"), "a regression of an outcome that is not binary"
    ),
    **dict.fromkeys(("rho", "stationary"), "a regression with lags of at least 1"),
    "slopes": "a regression with a regressor in the formula",
    "effects": "group effects that unit_effects='flat' does not absorb",
    **dict.fromkeys(("concentration", "expected_groups"), "groups whose number is learned"),
    "first_outcome": "a regression with a lag, and groups to learn whose effects are not absorbed",
}
"""What a model must have to use each field, as the error message words it."""

_DISTRIBUTIONS = {
    "Normal": ("loc", "scale"),
    "InverseGamma": ("concentration", "rate"),
    "Gamma": ("concentration", "rate"),
}


@dataclass(frozen=True)
class Prior:
    """A prior in the units of the data. Fields that are left unset follow `base`.

    Give each distribution as NumPyro's, or as the pair of its parameters. A fit refuses a field
    that none of its models can use.

    Parameters
    ----------
    base
        ``"default"`` is scaled to the data, so results do not depend on units of measure.
        ``"paper"`` is the prior of Zhang (2020), which assumes errors of about unit size.
    rho
        ``Normal(mean, sd)`` for the first lag's coefficient. Later lags get mean 0 and the same sd,
        unless the mean and the sd are sequences with an entry for every lag.
    slopes
        ``Normal(mean, sd)`` for the formula's coefficients. A sequence has an entry for each
        column.
    effects
        ``Normal(mean, sd)`` for a group's effect. With varying effects, a sequence has an entry for
        each period.
    variance
        ``InverseGamma(shape, scale)`` for the error variances.
    concentration
        ``Gamma(shape, rate)`` for the concentration of the prior on partitions, or a number to fix
        it. A higher concentration favours more groups.
    expected_groups
        The prior mean of the number of groups, as an alternative to `concentration`.
    variance_floor
        The least error variance. The variances' prior is truncated there.
    first_outcome
        Whether each group has its own distribution for its units' first outcomes. Without one, a
        panel that starts near its steady state can look like a single random walk.
    stationary
        Restrict the lags' coefficients, in every group, to the stationary region.

    Examples
    --------
    >>> bg.Prior(rho=(0.7, 0.1), expected_groups=4)
    Prior('default', rho=(0.7, 0.1), expected_groups=4.0)
    >>> import numpyro.distributions as dist
    >>> bg.Prior("paper", variance=dist.InverseGamma(3, 2))
    Prior('paper', variance=(3.0, 2.0))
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
    """Convert a base's name, or the path of a TOML file of fields, to a `Prior`."""
    if isinstance(prior, Prior):
        return prior
    if isinstance(prior, os.PathLike) or (isinstance(prior, str) and prior.endswith(".toml")):
        return _read_toml(Path(prior))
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
    return can_use_first_outcome(model) and in_force(prior).first_outcome is not False


def can_use_first_outcome(model: Model) -> bool:
    """Whether a regression has a lag, and groups to learn whose effects are not absorbed."""
    return (
        (model.can_grow or model.partition == "finite")
        and model.lags > 0
        and model.unit_effects != "flat"
        # Outcomes that pile up at a value would divide identical units.
        and not (model.controls and model.outcome != "continuous")
    )


def entries(name: str, value: float | tuple[float, ...], size: int, each: str) -> tuple[float, ...]:
    """Expand a field's mean or sd to `size` numbers. `each` names them in the error message."""
    if not isinstance(value, tuple):
        return (value,) * size
    if len(value) != size:
        raise InputError(
            f"The prior's {name} has {len(value)} entries. Give one number, or {size}: "
            f"one for each {each}."
        )
    return value


def refuse_unused(prior: Prior, models: Collection[Model], *, has_regressors: bool) -> None:
    """Raise an error if a field is set that none of the models sharing the prior can use."""
    used = set[str]()
    for model in models:
        used.update(model.family_options.prior_fields(model, has_regressors=has_regressors))
        used.update(("concentration", "expected_groups") * model.can_grow)
    for name, need in _NEEDS.items():
        if getattr(prior, name) not in (None, False) and name not in used:
            raise InputError(
                f"The prior's {name} would be ignored, since it needs {need}. "
                "Leave it unset, or change the model."
            )


def _read_toml(path: Path) -> Prior:
    try:
        settings = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot read the prior in {str(path)!r}: {error}. "
            "It should be a TOML file with lines such as: rho = [0.8, 0.1]"
        ) from error
    for name in settings:
        check_choice("A prior's field", name, [field.name for field in dataclasses.fields(Prior)])
    return Prior(**settings)


def _checked(name: str, value: Any) -> Any:
    """Check a field's value, and convert it to floats and tuples."""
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
        return tuple(getattr(value, parameter) for parameter in _DISTRIBUTIONS[family])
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
