r"""Taking the funnel out of a normal prior whose spread is learned.

Where the data say little of a value, it is as narrow as the spread, and no step size suits both a
small spread and a large. Divided by the spread it has no funnel, but then has one where the data
say much. So a site is :math:`x` in :math:`m + s^{1 - c} (x - cm)`, for a prior mean :math:`m` and
sd :math:`s`, with a *centring* :math:`c` from 0 to 1 that follows how much the data say. For
a group that the weights give :math:`n` units, it is :math:`n / (n + 1)`.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array
from numpyro.distributions import transforms

from bgre_jax.core import laws
from bgre_jax.core.paths import PathPrior
from bgre_jax.core.state import State
from bgre_jax.core.target import Target, within_variance
from bgre_jax.models.density import log_label_prior


def uncentring(name: str, law: laws.Law, state: State, target: Target) -> Any:
    """The map from a site to a field, or None if it has no funnel. The weights must be set."""
    law = law.law if isinstance(law, laws.Masked) else law
    if isinstance(law, PathPrior):
        law = laws.Normal(0.0, jnp.mean(law.variance))
    if not isinstance(law, laws.Normal):
        return None
    variance = jnp.where(law.variance > 0, law.variance, 1.0)
    if "slot" in state.axes[name]:
        signal = _expected_sizes(state, target)
    elif name == "unit" or (name == "common" and target.prior.common.learned.any()):
        squares = (getattr(target.data, name) ** 2).sum(1 if name == "unit" else (1, 2))
        signal = variance * squares / within_variance(target.data.active, target)
    else:
        return None
    scale = jnp.exp(jnp.log(variance) / 2 / (1 + signal))
    return transforms.AffineTransform(law.mean * (1 - scale * signal / (1 + signal)), scale)


def _expected_sizes(state: State, target: Target) -> Array:
    """(K,) How many units the weights put in each slot."""
    return (jnp.exp(log_label_prior(state, target)) * target.data.active).sum(1)
