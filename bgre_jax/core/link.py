"""The observation model that turns a latent variable into a count, a binary or censored outcome.

Probit and Tobit models share one form: a continuous latent variable is transformed, clipped and
rounded. Given the outcome, it is confined to an interval, from which samplers draw it (Chib, 1992;
Albert and Chib, 1993) and over which densities integrate. A negative binomial count has no such
variable, and its `Link` gives only its support, its lags and its mean.
"""

import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from bgre_jax._runtime.tracing import namespace

_STEP_SLACK, _BOUND_SLACK = 1e-4, 1e-12
"""The relative tolerances within which a value counts as on a step, or at a bound."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Link:
    """A non-decreasing map from the latent variable to the outcome: transform, round and clip.

    The methods take NumPy arrays or traced ones, and propagate NaN.

    Attributes
    ----------
    low, high
        The outcome's bounds. For totals, they are arrays by total and horizon.
    step
        The outcome is `low` plus a multiple of this. With 0 it is not rounded.
    shift
        If given, the latent variable is ``log(y + shift)``, and otherwise y itself.
    knee
        Above this outcome the log is replaced by its tangent, so that means exist and no simulated
        path explodes.
    is_binary
        Whether this is a probit, whose latent variable is ``2 y - 1``, cut at 0, with errors of sd
        1.
    is_count
        Whether the outcome is `low` plus a negative binomial count. A location is then the log of
        that count's `mean`, and a scale is the square root of its dispersion.
    """

    low: Any = -math.inf
    high: Any = math.inf
    step: float = 0.0
    shift: float | None = None
    knee: float = math.inf
    is_binary: bool = False
    is_count: bool = False

    @property
    def is_identity(self) -> bool:
        """Whether the outcome is continuous: the latent variable itself."""
        is_open = np.all(np.isinf(self.low) & np.isinf(self.high))
        return bool(is_open) and not self.step and self.shift is None

    def as_lag(self, y: Any) -> Any:
        """Transform outcomes into the lags that later periods are regressed on."""
        return y if self.shift is None else namespace(y).log(y + self.shift)

    def latent(self, y: Any) -> Any:
        """The latent variable that gives an outcome, before any bounds and rounding."""
        if self.shift is None:
            return 2 * y - 1 if self.is_binary else y
        xp = namespace(y)
        with np.errstate(divide="ignore", invalid="ignore"):
            above = xp.where(y > self.knee, (y - self.knee) / (self.knee + self.shift), 0.0)
            return xp.log(xp.clip(y + self.shift, 0.0, self.knee + self.shift)) + above

    def log_slope(self, y: Any) -> Any:
        """The log derivative of `latent`: the Jacobian term where the outcome has a density."""
        xp = namespace(y)
        return 0 * y if self.shift is None else -xp.log(xp.minimum(y, self.knee) + self.shift)

    def observe(self, z: Any) -> Any:
        """The outcome that a latent variable gives."""
        xp, y = namespace(z), (z + 1) / 2 if self.is_binary else z
        if self.shift is not None:
            top = min(math.log(self.knee + self.shift), 700.0)
            y = xp.exp(xp.minimum(z, top)) * (1 + xp.maximum(z - top, 0.0)) - self.shift
        if self.step:
            y = self.low + self.step * xp.round((y - self.low) / self.step)
        return xp.clip(self.settled(y), self.low, self.high)

    def mean(self, location: Any) -> Any:
        """A negative binomial count's mean: the exponential of its location, up to the knee."""
        xp, top = namespace(location), min(math.log(self.knee), 300.0)
        return xp.exp(xp.clip(location, -300.0, top)) * (1 + xp.maximum(location - top, 0.0))

    def settled(self, y: Any) -> Any:
        """Snap outcomes to a step or a bound that they miss only by rounding error."""
        xp, shift = namespace(y), abs(self.shift or 0.0)
        with np.errstate(invalid="ignore"):
            if self.step:
                nearest = self.low + self.step * xp.round((y - self.low) / self.step)
                y = xp.where(abs(y - nearest) <= _STEP_SLACK * self.step, nearest, y)
            for bound in (self.low, self.high):
                y = xp.where(abs(y - bound) < _BOUND_SLACK * (abs(bound) + shift), bound, y)
        return y

    def at_most(self, y: Any, *, strict: bool = False) -> Any:
        """The latent value up to which the outcome is at most `y`, or if `strict` less."""
        xp, y = namespace(y), self.settled(y)
        none, every = (y <= self.low, y > self.high) if strict else (y < self.low, y >= self.high)
        if self.step:
            steps = (y - self.low) / self.step
            whole = xp.ceil(steps - _STEP_SLACK) - 1 if strict else xp.floor(steps + _STEP_SLACK)
            y = self.low + self.step * (whole + 0.5)
        return xp.where(none, -np.inf, xp.where(every, np.inf, self.latent(y)))

    def interval(self, y: Any) -> tuple[Any, Any]:
        """The interval of latent values that give an outcome. It is a point unless `is_atom`."""
        return self.at_most(y, strict=True), self.at_most(y)

    def is_atom(self, y: Any) -> Any:
        """Whether an outcome is a point mass: a step, or a censoring bound."""
        lower, upper = self.interval(y)
        return lower < upper

    def has_density(self, y: Any) -> Any:
        """Whether an outcome is possible and is not a point mass."""
        y = self.settled(y)
        return (self.low < y) & (y < self.high) & (not self.step)

    def undone(self) -> "Link":
        """The observation model of ``exp(y)``, for a link that has only bounds."""
        return Link(np.exp(self.low), np.exp(self.high), shift=0.0)


IDENTITY = Link()
"""The observation model of a continuous outcome. Designs and mixtures hold None in its place."""
