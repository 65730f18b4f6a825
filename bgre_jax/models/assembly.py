"""From a model's options to its parts and its prior on partitions."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from bgre_jax import partitions, parts
from bgre_jax._runtime.programs import precision
from bgre_jax.core.distributions import Borrowed
from bgre_jax.core.part import Part, has_fields, having
from bgre_jax.core.state import State
from bgre_jax.core.target import Structure, Target, initial_state
from bgre_jax.errors import InputError
from bgre_jax.models.hyperpriors import PAPER_UNIT_EFFECTS
from bgre_jax.models.options import Model
from bgre_jax.models.prior import Prior, entries, models_first_outcome
from bgre_jax.models.series import Series, find_season
from bgre_jax.partitions import DirichletProcess
from bgre_jax.partitions.linked import Linked
from bgre_jax.partitions.switching import Switching
from bgre_jax.parts.coefficients import Stated
from bgre_jax.parts.traits import FadingTraits

# --------------------------------------------------------------------------------------------------
# Refusing a user's part that the sampler would treat wrongly.


def check_parts(theirs: Sequence[Part], ours: Sequence[Part]) -> None:
    """Refuse one whose names or methods do not suit the sampler."""
    if not theirs:
        return
    fields = [*Structure(DirichletProcess()).fields(), "breaks"]
    fields += [name for part in (*ours, *theirs) for name in part.fields()]
    names = [*(part.name for part in (*ours, *theirs)), "common", "group", "unit"]
    for part in theirs:
        faults = {
            "shares its name with another part. Use that part's option, or rename the class": (
                Counter(names)[part.name] > 1
            ),
            "has a field whose name is taken. Rename it": any(
                hasattr(State, name) or Counter(fields)[name] > 1 for name in part.fields()
            ),
            "has a field by slot. Give it grouped columns instead": any(
                "slot" in field.axes for field in part.fields().values()
            ),
            "has a field by row and unit, and so needs a redraw block": (
                has_fields(part, "row unit") and not part.redraw()
            ),
            "overrides a method that only a built-in part can. Use mean and log_variance": any(
                having([part], method)
                for method in ("path_prior", "weight", "offset", "log_traits", "log_rows")
            ),
            "has a mean or a log variance but no fields. Give it terms instead": (
                not part.fields() and any(having([part], name) for name in ("mean", "log_variance"))
            ),
        }
        if fault := next((fault for fault, is_found in faults.items() if is_found), None):
            raise InputError(f"The part {type(part).__name__} {fault}.")


def check_priors(theirs: Sequence[Part], target: Target) -> None:
    """Refuse a field that could never leave its start."""
    state = initial_state(target, np.zeros(1, np.int32), capacity=1)
    for part in theirs:
        for name, field in part.fields().items():
            if field.prior is None:
                continue
            with precision():
                law = field.law(state, target)
                is_possible = np.isfinite(law.log_density(getattr(state, name))).all()
            where = f"The field {name!r} of the part {type(part).__name__}"
            if isinstance(law, Borrowed) and law.distribution.is_discrete and not part.blocks():
                raise InputError(f"{where} is discrete. Give the part a block that draws it.")
            if not is_possible:
                raise InputError(
                    f"{where} starts where its prior has no density. Give it a start and a support."
                )


# --------------------------------------------------------------------------------------------------
# From a model's options to its parts and its prior on partitions.


_PARTITIONS: dict[str, partitions.PartitionPrior] = {
    "dp": partitions.DirichletProcess(),
    "pitman-yor": partitions.PitmanYor(),
    "mfm": partitions.MixtureOfFiniteMixtures(),
    "finite": partitions.Finite(),
    "table": partitions.MembershipTable(),
}
_SCOPES = {"common": "common", "group": "grouped", "unit": "unit"}


def partition_of(model: Model) -> partitions.PartitionPrior:
    """A model's prior on partitions."""
    base = _untied_partition(model)
    tied: Any = Switching(base) if model.switching else Linked(base)
    return tied if model.switching or model.links is not None else base


def _untied_partition(model: Model) -> partitions.PartitionPrior:
    if model.partition == "own":
        return model.groups
    if model.sampler == "ordered":
        return partitions.OrderedSticks()
    if model.sampler == "printed":
        return partitions.PrintedSticks()
    return _PARTITIONS.get(model.partition, partitions.Known())


def parts_of(
    model: Model, prior: Prior, series: Series, n_levels: tuple[int, ...] = ()
) -> list[Part]:
    """A model's parts, in the order of their columns, blocks and rows in a summary."""
    n_regressors, is_flat = series.x.shape[2], model.unit_effects == "flat"
    is_ungrouped = model.partition == "none"
    unit_prior = PAPER_UNIT_EFFECTS if prior.base == "paper" and is_ungrouped else None
    slopes = _stated("slopes", prior.slopes, n_regressors)
    season = find_season(series) if model.season is True else int(model.season)
    has_first = models_first_outcome(model, prior)
    fades = has_first and model.switching and model.outcome != "binary"
    offered: list[tuple[Part, object]] = [
        (parts.Intercept(is_flat, is_ungrouped and model.period_effects is None), True),
        (parts.Lags(model.lags, _SCOPES[model.ar], _stated("rho", prior.rho, model.lags)), True),
        (parts.Stationary(model.lags, model.ar == "group"), prior.stationary and model.lags),
        (parts.UnitEffects(is_flat, unit_prior), model.unit_effects),
        (parts.Slopes(n_regressors, _SCOPES[model.slopes], slopes, model.history), True),
        (parts.UnitMeans(), model.unit_means),
        (parts.Initial(), model.initial),
        (parts.History(), model.history),
        (parts.Season(season), season),
        (parts.Paths(model.effects == "random-walk"), model.effects != "constant"),
        (parts.Shocks(), model.period_effects),
        (parts.Latent(model.outcome == "binary"), model.outcome != "continuous"),
        (parts.Tails(), model.errors != "normal"),
        (parts.Skew(), model.errors == "skew-student"),
        (parts.UnitVariances(), model.variance == "unit"),
        (parts.Volatility(), model.volatility),
        ((FadingTraits if fades else parts.Traits)(n_levels), model.membership_by or has_first),
    ]
    check_parts(model.parts, [part for part, _ in offered])
    return [*(part for part, is_wanted in offered if is_wanted), *model.parts]


def _stated(name: str, normal: tuple | None, count: int) -> Stated:
    """A prior's mean and sd for each column. One mean of ``rho`` is that of the first lag."""
    if normal is None or not count:
        return None
    means, sds = (entries(name, value, count, "column") for value in normal)
    if name == "rho" and not isinstance(normal[0], tuple):
        means = (means[0], *[0.0] * (count - 1))
    return tuple(zip(means, sds, strict=True))
