"""How a normal latent variable becomes a count, a yes or no, or an outcome with bounds."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from bgre_jax._runtime.tracing import namespace

_OF_A_STEP, _OF_A_BOUND = 1e-4, 1e-12
"""How near a value must be to count as being on a step, or at a bound."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Link:
    """A rising map from the latent variable, held within bounds and then rounded to any steps.

    The methods take NumPy's arrays or traced ones, and keep NaN.

    Attributes
    ----------
    low, high
        The bounds. Those of totals are arrays, by total and step.
    step
        The outcome is `low` plus a multiple of this. With 0 it is not rounded.
    shift
        If given, the latent variable is ``log(y + shift)``, and otherwise y itself.
    knee
        Above this outcome the log goes on as its tangent. So means exist, and no path explodes.
    is_binary
        Whether the latent variable is ``2 y - 1``, and so is cut at 0, with errors of sd 1.
    """

    low: Any = -math.inf
    high: Any = math.inf
    step: float = 0.0
    shift: float | None = None
    knee: float = math.inf
    is_binary: bool = False

    @property
    def is_identity(self) -> bool:
        """Whether the outcome is continuous: the latent variable itself."""
        is_open = np.all(np.isinf(self.low) & np.isinf(self.high))
        return bool(is_open) and not self.step and self.shift is None

    def as_lag(self, y: Any) -> Any:
        """Outcomes as they enter later rows."""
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
        """The log of the slope of `latent`, where the outcome has a density."""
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

    def settled(self, y: Any) -> Any:
        """Outcomes, with those that miss a step or a bound only by rounding moved onto it."""
        xp, shift = namespace(y), abs(self.shift or 0.0)
        with np.errstate(invalid="ignore"):
            if self.step:
                nearest = self.low + self.step * xp.round((y - self.low) / self.step)
                y = xp.where(abs(y - nearest) <= _OF_A_STEP * self.step, nearest, y)
            for bound in (self.low, self.high):
                y = xp.where(abs(y - bound) < _OF_A_BOUND * (abs(bound) + shift), bound, y)
        return y

    def at_most(self, y: Any, *, strict: bool = False) -> Any:
        """The latent value up to which the outcome is at most `y`, or if `strict` less."""
        xp, y = namespace(y), self.settled(y)
        none, every = (y <= self.low, y > self.high) if strict else (y < self.low, y >= self.high)
        if self.step:
            steps = (y - self.low) / self.step
            whole = xp.ceil(steps - _OF_A_STEP) - 1 if strict else xp.floor(steps + _OF_A_STEP)
            y = self.low + self.step * (whole + 0.5)
        return xp.where(none, -np.inf, xp.where(every, np.inf, self.latent(y)))

    def interval(self, y: Any) -> tuple[Any, Any]:
        """The ends of the latent values that give an outcome. They meet unless it is an atom."""
        return self.at_most(y, strict=True), self.at_most(y)

    def is_atom(self, y: Any) -> Any:
        """Whether an outcome has a probability of its own."""
        lower, upper = self.interval(y)
        return lower < upper

    def has_density(self, y: Any) -> Any:
        """Whether an outcome is possible, and no atom."""
        y = self.settled(y)
        return (self.low < y) & (y < self.high) & (not self.step)

    def undone(self) -> "Link":
        """That of ``exp(y)``, for a link that has only bounds."""
        return Link(np.exp(self.low), np.exp(self.high), shift=0.0)


IDENTITY = Link()
"""The observation model of a continuous outcome. Designs and mixtures hold None in its place."""
