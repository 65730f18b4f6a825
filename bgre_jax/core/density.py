"""The log likelihood of a state, and the map from unbounded numbers to its fields."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from bgre_jax._compiled.arrays import Values, sum_over
from bgre_jax.core import likelihood
from bgre_jax.core.laws import LOG_TWO_PI, Field, Normal, Number
from bgre_jax.core.part import having, owner
from bgre_jax.core.state import State
from bgre_jax.core.target import Target


def log_likelihood(state: State, target: Target) -> Array:
    """(N,) Each unit's, with the rows' latent variables integrated out unless the state has any."""
    data, parts = target.data, target.structure.parts
    error, shaping = likelihood.scaled_error(state, target), having(parts, "log_error")
    rest = likelihood.log_traits(state, target) + likelihood.log_allowed(state, target)
    if (part := owner(parts, "log_rows")) and state.latent is None:
        inverse = likelihood.inverse_scale(state, data, parts)
        return sum_over(part.log_rows(error, inverse, data), 0) + rest
    if shaping and not state.along("row", "unit"):
        rows = shaping[-1].log_error(error, state)
    else:
        law = Normal(likelihood.offset(state, target), likelihood.whitener(state, target) ** -2)
        rows = law.log_density(error)
    # A row may stand for several observations, so their constants are counted apart.
    constants = data.n_rows * (jnp.log(state.own("variance")) + LOG_TWO_PI)
    constants += likelihood.total_log_variance(state, data, parts)
    return (data.weight * (rows + LOG_TWO_PI / 2)).sum(0) - constants / 2 + rest


class Bounds(NamedTuple):
    """The support of a field, and the map to it from the whole line."""

    low: Number
    high: float

    @classmethod
    def of(cls, field: Field, target: Target) -> "Bounds":
        """A field's bounds."""
        return cls(*field.bounds(target))

    def forward(self, x: Values) -> tuple[Values, Array]:
        """The bounded value, and the log Jacobian."""
        if math.isfinite(self.high):
            logs = jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x) + jnp.log(self.high - self.low)
            return self.low + (self.high - self.low) * jax.nn.sigmoid(x), logs.sum()
        return (x, jnp.zeros(())) if self._is_whole else (self.low + jnp.exp(x), jnp.sum(x))

    def inverse(self, y: Values) -> Values:
        """The unbounded value."""
        if math.isfinite(self.high):
            return jnp.log((y - self.low) / (self.high - y))
        return y if self._is_whole else jnp.log(y - self.low)

    @property
    def _is_whole(self) -> bool:
        return isinstance(self.low, float) and math.isinf(self.low)


def bounded(
    position: Mapping[str, Values], bounds: Mapping[str, Bounds]
) -> tuple[dict[str, Values], Array]:
    """Unbounded numbers moved into their bounds, and the log Jacobian."""
    moved = {name: bounds[name].forward(x) for name, x in position.items()}
    log_jacobian = sum((log for _, log in moved.values()), jnp.zeros(()))
    return {name: value for name, (value, _) in moved.items()}, log_jacobian
