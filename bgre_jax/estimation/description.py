"""A fit in words: what was fitted, to what, and under which prior."""

from bgre_jax.estimation.estimate import Estimate
from bgre_jax.models.catalogue import model_name
from bgre_jax.panel.messages import count


def describe_fit(estimate: Estimate) -> dict[str, str]:
    """The formula, data, model and sampling of an estimate, as labelled lines."""
    panel, posterior, settings = estimate.panel, estimate.posterior, estimate.settings
    ends = panel.periods(posterior.design.steps[[0, -1]])
    first, last = (str(end).removesuffix(" 00:00:00") for end in ends)
    spacing = f"{count(posterior.draws.thin, 'sweep')} apart"
    return {
        "formula": panel.formula,
        "data": f"{count(len(posterior.units), 'unit')}, "
        f"{count(len(posterior.design.steps), 'fitted period')} from {first} to {last}",
        "model": model_name(estimate.model),
        "sampling": f"{count(settings.chains, 'chain')} of {count(settings.draws, 'draw')}, "
        f"{'from your own sampler' if posterior.draws.foreign else spacing}; seed {estimate.seed}",
    }


def describe_prior(estimate: Estimate) -> dict[str, str]:
    """The main parts of the prior in force, in the data's units."""
    lines = estimate.family.describe_prior(estimate.posterior, estimate.model, estimate.prior)
    if estimate.posterior.draws.foreign:
        return {"changes": "any that your own model made to the following are not known"} | lines
    return lines
