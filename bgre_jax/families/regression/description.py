"""The regression's prior in words."""

import numpy as np

from bgre_jax.core.data import Hyperprior
from bgre_jax.families.regression.units import Posterior
from bgre_jax.models.options import Model
from bgre_jax.models.prior import Prior, in_force, models_first_outcome
from bgre_jax.partitions.switching import STICKINESS_PRIOR

_AT_FLOOR = 1.25
"""A variance within this factor of the floor is held up by it."""


def floor_notes(posterior: Posterior) -> list[str]:
    """A note if the floor, and not the data, sets some units' error variance."""
    states, floor = posterior.draws.states, float(posterior.prior.variance_floor)
    share = (states.sizes * (states.variance < _AT_FLOOR * floor)).sum() / states.sizes.sum()
    if not (n_held := round(float(share * len(posterior.units)))):
        return []
    floor *= float(posterior.design.scale) ** 2
    return [
        f"The prior's floor of {floor:.3g}, not the data, sets the error variance of about "
        f"{n_held:,} of {len(posterior.units):,} units, such as those whose outcome seldom "
        "changes. So it also decides their weight in rho and the slopes. See whether your result "
        f"survives another floor, as in bg.Prior(variance_floor={floor / 10:.1g})."
    ]


def describe_prior(posterior: Posterior, model: Model, prior: Prior) -> dict[str, str]:
    """The main parts of the prior in force, in the data's units."""
    prior, standard, scale = in_force(prior), posterior.prior, float(posterior.design.scale)
    lines = {"base": f"{prior.base}; the outcome's changes have sd s = {scale:.4g}"}
    if model.lags:
        lines["rho"] = _normal(prior.rho or (1, 1)) + ", held stationary" * bool(prior.stationary)
    if posterior.design.past.n_regressors:
        is_shrunk = model.history and model.slopes != "group"
        default = "Cauchy(0, 0.05 s / sd(x))" if is_shrunk else "Normal(0, sd(y) / sd(x))"
        lines["slopes"] = _normal(prior.slopes) if prior.slopes else default
    lines["effects"] = _effects(model, prior, standard)

    if "traits" in standard.own:
        informing = ["the first outcome"] * models_first_outcome(model, prior)
        lines["groups"] = f"informed by {', '.join([*informing, *model.membership_by])}"

    shape, floor = float(standard.variance_shape), float(standard.variance_floor) * scale**2
    lines["variance"] = (
        f"InverseGamma({shape:g}, b), b / s^2 ~ Gamma(1, 1)"
        if standard.variance_scale_learned
        else f"InverseGamma({shape:g}, {float(standard.variance_scale) * scale**2:.4g})"
    ) + (f", above {floor:.3g}" if floor else "")
    if posterior.structure.fixed_variance:
        lines |= {"base": f"{prior.base}; s = 1", "variance": "1"}
    if model.can_grow:
        shape, rate = float(standard.concentration_shape), float(standard.concentration_rate)
        is_learned = standard.concentration_learned
        lines["concentration"] = (
            f"Gamma({shape:g}, rate {rate:.4g})" if is_learned else f"{shape:g}"
        )
    if model.switching:
        lines["stickiness"] = "Beta({:g}, {:g})".format(*STICKINESS_PRIOR)
    return lines


def _effects(model: Model, prior: Prior, standard: Hyperprior) -> str:
    if model.unit_effects == "flat":
        return "flat for each unit"
    if prior.effects is not None:
        return _normal(prior.effects)
    if prior.base == "paper":
        return "normal around pooled least squares"
    if not standard.group.learned[0]:
        return "Normal(0, sd(y)), on centred columns"
    spread = f"InverseGamma(1, {standard.group.scale[0]:.3g})"
    return f"normal around a common mean, variance / s^2 ~ {spread}"


def _normal(pair: tuple) -> str:
    mean, sd = (f"{value:g}" if np.ndim(value) == 0 else str(list(value)) for value in pair)
    return f"Normal({mean}, {sd})"
