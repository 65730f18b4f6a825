"""A note on an outcome that has a range, under a model that takes it to be continuous."""

from bgre_jax.estimation.estimate import Estimate
from bgre_jax.models.options import Model
from bgre_jax.models.outcomes.links import describe_outcome
from bgre_jax.models.outcomes.recognition import recognise
from bgre_jax.panel.messages import quoted


def range_notes(estimate: Estimate) -> list[str]:
    """The note, if `recognise` would have chosen another kind."""
    if estimate.model.outcome != "continuous" or not (options := recognise(estimate.panel)):
        return []
    stated = ", ".join(f"{name}={value!r}" for name, value in options.items())
    return [
        f"{quoted(estimate.panel.outcome)} looks to be {describe_outcome(Model(**options))}, but "
        "this model takes it as continuous, so its intervals and draws can leave that range. To "
        f"keep to it, give the model {stated}."
    ]
