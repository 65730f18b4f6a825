"""From a model's options to its parts and its prior on partitions."""

from typing import Any

from bgre_jax import partitions, parts
from bgre_jax.core.part import Part
from bgre_jax.models.effects import PAPER_UNIT_EFFECTS
from bgre_jax.models.options import Model
from bgre_jax.models.own_parts import check_parts
from bgre_jax.models.prior import Prior, entries, models_first_outcome
from bgre_jax.models.series import Series, find_season
from bgre_jax.partitions.linked import Linked
from bgre_jax.partitions.switching import Switching
from bgre_jax.parts.coefficients import Stated
from bgre_jax.parts.traits import FadingTraits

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
