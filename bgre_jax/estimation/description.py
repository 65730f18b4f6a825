"""A fit in words: what was fitted, to what, and under which prior."""

import numpy as np

from bgre_jax.estimation.estimate import Estimate
from bgre_jax.models.catalogue import model_name
from bgre_jax.models.prior import in_force
from bgre_jax.panel.messages import count


def describe_fit(estimate: Estimate) -> dict[str, str]:
    """The formula, data, model and sampling of an estimate, as labelled lines."""
    panel, posterior, settings = estimate.panel, estimate.posterior, estimate.settings
    first, last = panel.periods(posterior.design.steps[[0, -1]])
    return {
        "formula": panel.formula,
        "data": f"{count(len(posterior.units), 'unit')}, "
        f"{count(len(posterior.design.steps), 'fitted period')} from {first} to {last}",
        "model": model_name(estimate.model),
        "sampling": f"{count(settings.chains, 'chain')} of {count(settings.draws, 'draw')}, "
        f"{count(posterior.draws.thin, 'sweep')} apart; seed {estimate.seed}",
    }


def describe_prior(estimate: Estimate) -> dict[str, str]:
    """The main parts of the prior in force, in the data's units."""
    model, prior = estimate.model, in_force(estimate.prior)
    standard, scale = estimate.posterior.prior, float(estimate.posterior.design.scale)
    lines = {"base": f"{prior.base}; the outcome's changes have sd s = {scale:.4g}"}
    if model.lags:
        lines["rho"] = _normal(prior.rho or (1, 1))
    if estimate.regressors:
        is_shrunk = model.history and model.slopes != "group"
        default = "Cauchy(0, 0.05 s / sd(x))" if is_shrunk else "Normal(0, sd(y) / sd(x))"
        lines["slopes"] = _normal(prior.slopes) if prior.slopes else default
    lines["effects"] = _effects(estimate)

    shape, floor = float(standard.variance_shape), float(standard.variance_floor) * scale**2
    lines["variance"] = (
        f"InverseGamma({shape:g}, b), b / s^2 ~ Gamma(1, 1)"
        if standard.variance_scale_learned
        else f"InverseGamma({shape:g}, {float(standard.variance_scale) * scale**2:.4g})"
    ) + (f", above {floor:.3g}" if floor else "")
    if model.partition in ("dp", "table"):
        shape, rate = float(standard.concentration_shape), float(standard.concentration_rate)
        is_learned = standard.concentration_learned
        lines["concentration"] = (
            f"Gamma({shape:g}, rate {rate:.4g})" if is_learned else f"{shape:g}"
        )
    return lines


def _effects(estimate: Estimate) -> str:
    prior, standard = estimate.prior, estimate.posterior.prior
    if estimate.model.unit_effects == "flat":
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
