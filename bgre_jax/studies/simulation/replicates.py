"""A study's checked panels. Each depends only on the seed, its design and its index."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from bgre_jax._compiled.programs import precision
from bgre_jax._compiled.random import key_words
from bgre_jax.errors import InputError
from bgre_jax.models.series import Series
from bgre_jax.panel.messages import printable, quoted
from bgre_jax.studies.lineup import digest
from bgre_jax.studies.simulation.designs import BuiltIn, Simulation

_DATA, _FITS = 1, 2


class Replicate(NamedTuple):
    """A checked `Simulation` of N units and T periods, the last of which is held out.

    Attributes
    ----------
    y, x : (N, T), (N, T, p)
    groups : (N,) or None
        Numbered from 0, in the order of their labels.
    effects : (N, T) or None
    rho
    seed
        For whatever is random in fitting it.
    """

    y: np.ndarray
    x: np.ndarray
    groups: np.ndarray | None
    effects: np.ndarray | None
    rho: float | None
    seed: tuple[int, ...]

    @property
    def short_seed(self) -> int:
        """The seed as one number."""
        return int(key_words(*self.seed)[0])

    def fitted(self) -> Series:
        """All periods but the last."""
        return Series(self.y[:, :-1], self.x[:, :-1], np.arange(self.y.shape[1] - 1))

    def fingerprint(self) -> str:
        """A digest of the numbers."""
        parts = (np.asarray(part, float) for part in self[:-1] if part is not None)
        return digest(b"".join(repr(part.shape).encode() + part.tobytes() for part in parts))


@dataclasses.dataclass(frozen=True)
class Source:
    """Where panels come from. Those of one `identity` get the same seeds.

    A built-in design is known by its process, so that studies which share it share its panels. A
    user's simulator is known by its label.
    """

    identity: str
    simulator: BuiltIn | Callable[[jax.Array], Simulation] = dataclasses.field(compare=False)

    @classmethod
    def of(cls, design: BuiltIn) -> "Source":
        """The source of a built-in design."""
        return cls(repr(dataclasses.astuple(design)), design)

    def draw(self, seed: int, index: int) -> Replicate | str:
        """One replication's panel, or why there is none."""
        words = (seed, int(digest(self.identity.encode()), 16), index)
        if isinstance(self.simulator, BuiltIn):
            simulation = self.simulator.draw(np.random.default_rng(key_words(*words, _DATA)))
        else:
            try:
                with precision():
                    key = jax.random.wrap_key_data(jax.numpy.asarray(key_words(*words, _DATA)))
                    simulation = self.simulator(key)
            except Exception as error:
                return f"The simulator raised {type(error).__name__}: {printable(error)}"
        try:
            replicate = _checked(simulation, (*words, _FITS))
        except InputError as error:
            raise InputError(f"The design {quoted(self.identity)} {error}") from None
        if np.isinf(replicate.y).any() or np.isinf(replicate.x).any():
            return "The simulated panel has infinite values."
        if np.isnan(replicate.y[:, -1]).all() or np.isnan(replicate.y[:, :-1]).all():
            return "The simulated panel has no outcomes to fit, or none to forecast."
        return replicate


def _checked(simulation: Any, seed: tuple[int, ...]) -> Replicate:
    if not isinstance(simulation, Simulation):
        raise InputError(f"returned a {type(simulation).__name__}. Return bg.Simulation(y).")
    y = _numbers(simulation.y, "y")
    if y.ndim != 2 or len(y) < 2 or y.shape[1] < 3:
        raise InputError(
            f"gave y of shape {y.shape}. Give at least 2 units (rows) by 3 periods (columns)."
        )
    x = np.zeros((*y.shape, 0)) if simulation.x is None else _numbers(simulation.x, "x")
    if x.shape[:2] != y.shape or x.ndim > 3:
        raise InputError(
            f"gave x of shape {x.shape}. Give it y's shape {y.shape}, or a third axis."
        )
    groups = effects = rho = None
    if simulation.groups is not None:
        labels = np.asarray(simulation.groups)
        if labels.shape != y.shape[:1] or pd.isna(labels).any():
            raise InputError(f"must give groups a label for each of its {len(y)} units.")
        groups = pd.factorize(labels, sort=True)[0]
    if simulation.effects is not None:
        effects = _numbers(simulation.effects, "effects")
        if effects.shape not in (y.shape[:1], y.shape):
            raise InputError(
                f"gave effects of shape {effects.shape}. Give one a unit, or y's shape {y.shape}."
            )
        effects = np.broadcast_to(effects.reshape(len(y), -1), y.shape)
    if simulation.rho is not None:
        if (value := _numbers(simulation.rho, "rho")).ndim or not np.isfinite(value):
            raise InputError("must give rho as one finite number.")
        rho = float(value)
    return Replicate(y, np.atleast_3d(x), groups, effects, rho, seed)


def _numbers(values: Any, name: str) -> np.ndarray:
    try:
        return np.array(values, float)
    except (TypeError, ValueError):
        raise InputError(f"must give {name} as an array of numbers.") from None
