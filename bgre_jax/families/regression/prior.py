"""The regression's prior as a fit reports it: draws, log density and a description in words."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.programs import precision
from bgre_jax.core.data import Hyperprior
from bgre_jax.core.distributions import Learned, is_fixed
from bgre_jax.core.moves import occupied_margin
from bgre_jax.core.part import Constraint, all_of
from bgre_jax.core.state import State
from bgre_jax.core.target import Target
from bgre_jax.errors import InputError
from bgre_jax.families.regression.tables import Posterior, parameters
from bgre_jax.models.density import parameter_fields
from bgre_jax.models.options import Model
from bgre_jax.models.prior import Prior, in_force, models_first_outcome
from bgre_jax.partitions.dependent import STICKINESS_PRIOR
from bgre_jax.samplers import completion
from bgre_jax.samplers.sampler import Draws, large_fields


def prior_draws(posterior: Posterior, target: Target, count: int, seed: int) -> Draws:
    """Draw from the prior that the fit recorded, within any constraints."""
    if np.isinf(posterior.prior.unit.value).any():
        raise InputError(
            "Flat unit effects have no prior to draw from. Use unit_effects='normal', or leave out "
            "prior=True."
        )
    target = Target(posterior.structure, target.data, posterior.prior)
    if not all_of(target.structure.parts, Constraint):
        return completion.prior_draws(target, count, seed)
    return completion.prior_draws(
        target, count, seed, lambda state: (occupied_margin(state, target) > 0).all()
    )


def log_prior(posterior: Posterior, target: Target, regressors: list[str]) -> dict[str, np.ndarray]:
    """(chain, draw) The log prior of each top-level parameter, for power-scaling sensitivity.

    The density of a common lag or slope is in the data's units.
    """
    from bgre_jax.models.numpyro_sites import aliases_of

    target = Target(posterior.structure, target.data, posterior.prior)
    states = posterior.draws.states
    states = states._replace(**dict.fromkeys(large_fields(states)))
    first, fields = jax.tree.map(lambda values: values[0, 0], states), parameter_fields(target)
    with precision():
        names = [name for name in fields if _is_top_level(name, target)]
        names = [name for name in names if not is_fixed(fields[name].law(first, target))]

        def terms(state: State) -> dict[str, Array]:
            return {name: _log_prior_terms(name, state, target) for name in names}

        found = jax.tree.map(np.asarray, jax.jit(jax.vmap(jax.vmap(terms)))(states))
    coefficients, rest = parameters(posterior, regressors).coefficients, found.pop("common")
    named, is_rest = {}, np.ones(rest.shape[-1], bool)
    for name, alias in aliases_of(target, posterior.design, coefficients).items():
        if alias.field == "common":
            named[name] = rest[..., alias.row] + np.log(alias.to_field.scale)
            is_rest[alias.row] = False
    found = {"other_common": rest[..., is_rest], **found}
    return named | {name: values.sum(-1) for name, values in found.items() if values.size}


def _is_top_level(name: str, target: Target) -> bool:
    """Whether a field has a fixed number of entries, and a prior with no learned hyperparameter.

    Raising any other prior to a power would change the number of groups, or the hyperparameters.
    """
    prior, has_fixed_groups = target.prior, not target.structure.partition.moves
    if name == "group":
        is_learned = prior.group.learned.any() or prior.group_mean_variance.any()
        return has_fixed_groups and not is_learned
    if name == "variance":
        is_counted = has_fixed_groups or target.structure.common_variance
        return is_counted and not prior.variance_scale_learned
    return parameter_fields(target)[name].axes in ("", "column")


def _log_prior_terms(name: str, state: State, target: Target) -> Array:
    """The log prior of a field's entries, flattened, with 0 for those that the model ignores."""
    distribution, value = parameter_fields(target)[name].law(state, target), state[name]
    counts = distribution.where if isinstance(distribution, Learned) else True
    if name == "variance" and target.structure.common_variance:
        value = value[:1]
    elif "component" in state.axes[name]:
        counts = state.sizes > 0
    return jnp.where(counts, distribution.log_density(value), 0.0).ravel()


_AT_FLOOR = 1.25
"""A variance within this factor of the floor counts as set by the floor."""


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
        held = ", held stationary" if prior.stationary else ""
        lines["rho"] = _describe_normal(prior.rho or (1, 1)) + held
    if posterior.design.past.n_regressors:
        is_shrunk = model.history and model.slopes != "group"
        default = "Cauchy(0, 0.05 s / sd(x))" if is_shrunk else "Normal(0, sd(y) / sd(x))"
        lines["slopes"] = _describe_normal(prior.slopes) if prior.slopes else default
    lines["effects"] = _describe_effects(model, prior, standard)

    if "traits" in standard.own:
        first = "the effect that the controls predict" if model.controls else "the first outcome"
        informing = [first] * models_first_outcome(model, prior)
        lines["groups"] = f"informed by {', '.join([*informing, *model.membership_by])}"

    shape, floor = float(standard.variance_shape), float(standard.variance_floor) * scale**2
    lines["variance"] = (
        f"InverseGamma({shape:g}, b), b / s^2 ~ Gamma(1, 1)"
        if standard.variance_scale_learned
        else f"InverseGamma({shape:g}, {float(standard.variance_scale) * scale**2:.4g})"
    ) + (f", above {floor:.3g}" if floor else "")
    if posterior.structure.fixed_variance:
        lines |= {"base": f"{prior.base}; s = 1", "variance": "1"}
    if (link := posterior.design.link) and link.is_count:
        lines |= {"base": f"{prior.base}; s = 1", "dispersion": lines.pop("variance")}
        lines = {name: line.replace("sd(y)", "max(2.5, sd(log y))") for name, line in lines.items()}
    if model.can_grow:
        shape, rate = float(standard.concentration_shape), float(standard.concentration_rate)
        gamma = f"Gamma({shape:g}, rate {rate:.4g})"
        lines["concentration"] = gamma if standard.concentration_learned else f"{shape:g}"
    if model.switching:
        lines["stickiness"] = "Beta({:g}, {:g})".format(*STICKINESS_PRIOR)
    return lines


def _describe_effects(model: Model, prior: Prior, standard: Hyperprior) -> str:
    if model.unit_effects == "flat":
        return "flat for each unit"
    if prior.effects is not None:
        return _describe_normal(prior.effects)
    if prior.base == "paper":
        return "normal around pooled least squares"
    if not standard.group.learned[0]:
        return "Normal(0, sd(y)), on centred columns"
    spread = f"InverseGamma(1, {standard.group.scale[0]:.3g})"
    return f"normal around a common mean, variance / s^2 ~ {spread}"


def _describe_normal(pair: tuple) -> str:
    mean, sd = (f"{value:g}" if np.ndim(value) == 0 else str(list(value)) for value in pair)
    return f"Normal({mean}, {sd})"
