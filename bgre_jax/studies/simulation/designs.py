"""The simulation designs of Zhang (2020), and the record of one simulated panel."""

import abc
import dataclasses
import itertools
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bgre_jax._runtime.checks import check_choice, check_whole, require_memory
from bgre_jax._runtime.tracing import Generator, KeyedGenerator, namespace
from bgre_jax.errors import InputError

RHO = 0.7
"""The autoregressive coefficient of every design."""

_PATH_STARTS = np.array([5.25, 2.1, 12.25, -1.75, 0.0, 10.0, 13.5, 8.5])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Simulation:
    """One simulated panel, with what is known of the truth behind it.

    A study fits all periods but the last, and forecasts the last. Each truth that is given adds
    the metrics that need it.

    Attributes
    ----------
    y
        Outcomes by unit and period, the initial lags included.
    x
        Regressors by unit and period, or by unit, period and regressor, dated like `y`.
    groups
        Each unit's true group, under any labels.
    effects
        True intercepts by unit, or by unit and period, dated like `y`.
    rho
        The true coefficient of the outcome's first lag.
    slopes
        The true coefficients of `x`: one for each regressor, or a row of them for each unit.
    """

    y: ArrayLike
    x: ArrayLike | None = None
    groups: ArrayLike | None = None
    effects: ArrayLike | None = None
    rho: float | None = None
    slopes: ArrayLike | None = None


class BuiltIn(abc.ABC):
    """One of the package's designs. Like a user's, it is a function of a JAX key."""

    n_groups: Any

    def __call__(self, key: jax.Array) -> Simulation:
        """Draw a panel from a key, which may be traced."""
        return self.draw(KeyedGenerator(key))

    @abc.abstractmethod
    def draw(self, rng: Generator) -> Simulation:
        """Draw a panel, whose groups are numbered from 1."""


@dataclasses.dataclass(frozen=True)
class Process(BuiltIn):
    """A design's data-generating process, ``y_it = alpha_it + 0.7 y_i,t-1 + sigma_i e_it``.

    Attributes
    ----------
    effects
        ``"levels"``: group k has the effect k. ``"paths"``: each group follows its own path.
        ``"ungrouped"``: effects are centred on zero.
    spread
        The sd of the noise in the effects: drawn by group around levels, by unit and period
        around paths, and by unit without groups.
    sigma
        The errors' sd.
    heteroskedastic
        Whether the errors' sd falls from `sigma` in the first group by ``sigma / K`` a group.
    n_units, n_periods, n_groups
        The panel has periods 0 to `n_periods`. Groups are equal blocks, with the rest in the last.
    """

    effects: Literal["levels", "paths", "ungrouped"]
    spread: float
    sigma: float
    heteroskedastic: bool = False
    n_units: int = 100
    n_periods: int = 11
    n_groups: int = 4

    def draw(self, rng: Generator) -> Simulation:
        """See `BuiltIn`."""
        groups = equal_blocks(self.n_units, self.n_groups)
        effects = self._effects(rng, groups)
        sigma = self.sigma * (1 - self.heteroskedastic * groups / self.n_groups)
        y = _accumulate(*(effects + sigma[:, None] * rng.standard_normal(effects.shape)).T, rho=RHO)
        labels = np.ones_like(groups) if self.effects == "ungrouped" else groups + 1
        return Simulation(y, groups=labels, effects=effects, rho=RHO)

    def _effects(self, rng: Generator, groups: np.ndarray) -> Any:
        shape = (self.n_units, self.n_periods + 1)

        def noise(size: int | tuple[int, int]) -> Any:
            return self.spread * rng.standard_normal(size) if self.spread else np.zeros(size)

        if self.effects == "paths":
            return _paths(self.n_periods)[groups] + noise(shape)
        if self.effects == "levels":
            levels = groups + 1 + noise(self.n_groups)[groups]
        else:
            levels = noise(self.n_units)
        return namespace(levels).broadcast_to(levels[:, None], shape)


@dataclasses.dataclass(frozen=True)
class Autoregression(BuiltIn):
    """A textbook panel, ``y_it = alpha_i + rho y_i,t-1 + e_it``, with `n_periods` to fit.

    Attributes
    ----------
    truth
        The steady states are in three equal ``"groups"`` that lie five stationary sds apart,
        ``"continuous"`` and normal with the same spread, or all the same (``"none"``).
    start
        The first outcome is ``"stationary"``, or as in the ``"paper"`` an effect plus an error.
    """

    truth: Literal["groups", "continuous", "none"]
    start: Literal["stationary", "paper"]
    rho: float
    n_units: int
    n_periods: int

    @property
    def n_groups(self) -> int | None:
        """The true number, if there is one."""
        return {"groups": 3, "none": 1}.get(self.truth)

    def draw(self, rng: Generator) -> Simulation:
        """Draw a panel, with one more period to forecast."""
        sd, groups = (1 - self.rho**2) ** -0.5, equal_blocks(self.n_units, self.n_groups or 1)
        spots = groups if self.n_groups else 1 + (2 / 3) ** 0.5 * rng.standard_normal(self.n_units)
        effects = (1 - self.rho) * 5 * sd * (1 + spots)
        first, *later = effects + rng.standard_normal((self.n_units, self.n_periods + 1)).T
        if self.start == "stationary":
            first = effects / (1 - self.rho) + sd * (first - effects)
        y = _accumulate(first, *later, rho=self.rho)
        return Simulation(y, None, groups + 1 if self.n_groups else None, effects, self.rho)


DESIGNS = {
    "dgp1": Process("levels", spread=0.5, sigma=0.8),
    "dgp2": Process("levels", spread=0.5, sigma=1.5, heteroskedastic=True),
    "dgp3": Process("paths", spread=0.5, sigma=0.8),
    "dgp4": Process("ungrouped", spread=0.5, sigma=0.8),
    "dgp5": Process("levels", spread=0.0, sigma=0.8),
    "dgp6": Process("levels", spread=0.0, sigma=1.5, heteroskedastic=True),
    "dgp7": Process("paths", spread=0.0, sigma=1.0),
}


def equal_blocks(n_units: int, n_blocks: int) -> np.ndarray:
    """Each unit's block, from 0. The last block takes the remainder."""
    return np.minimum(np.arange(n_units) // (n_units // n_blocks), n_blocks - 1)


def _accumulate(*impulses: Any, rho: float) -> Any:
    """(N, T) The autoregression that each period's (N,) impulses drive."""
    outcomes = [*itertools.accumulate(impulses, lambda last, impulse: impulse + rho * last)]
    return namespace(outcomes).stack(outcomes, axis=1)


def _paths(n_periods: int) -> np.ndarray:
    """The eight groups' effects in periods 0 to `n_periods`."""
    period = np.arange(1, n_periods + 1)
    elapsed = (period - 1) / 9
    shapes = [
        np.full(n_periods, 0.5),
        np.where(period < 5, 0.2, 0.8),
        1 - elapsed,
        elapsed,
        elapsed**2,
        1 - elapsed**2,
        np.sqrt(elapsed),
        (1 - elapsed) ** 2,
    ]
    return np.column_stack([_PATH_STARTS, 5 * np.array(shapes)])


def design(name: str, *, n_units: int = 100, n_periods: int = 11, n_groups: int = 4) -> Process:
    """One of the paper's designs at any size, for a study's ``designs``.

    The arguments are those of `bgre_jax.simulate`. The result is a function from a JAX key to a
    `Simulation`, which can be traced.
    """
    return _sized(name, n_units, n_periods, n_groups)


def _sized(design: str, n_units: int, n_periods: int, n_groups: int) -> Process:
    check_choice("design", design, DESIGNS)
    recipe = dataclasses.replace(
        DESIGNS[design],
        n_units=check_whole("n_units", n_units, 1),
        n_periods=check_whole("n_periods", n_periods, 1),
        n_groups=check_whole("n_groups", n_groups, 1),
    )
    most = min(n_units, len(_PATH_STARTS)) if recipe.effects == "paths" else n_units
    if n_groups > most:
        raise InputError(
            f"{design} with {n_units} units has at most {most} groups. Lower n_groups."
        )
    require_memory(
        64.0 * n_units * (n_periods + 1), "The simulated panel", "Lower n_units or n_periods."
    )
    return recipe


def simulate(
    design: str, *, seed: int, n_units: int = 100, n_periods: int = 11, n_groups: int = 4
) -> pd.DataFrame:
    """Draw a panel from one of the paper's designs, in all of which `rho` is 0.7.

    Parameters
    ----------
    design
        ``"dgp1"``: constant group effects. ``"dgp2"``: also group variances. ``"dgp3"``: group
        paths. ``"dgp4"``: unit effects and no groups. ``"dgp5"`` to ``"dgp7"``: the first three
        without noise in the effects.
    seed
        The same seed gives the same panel.
    n_units, n_periods, n_groups
        The size of the panel. Designs 3 and 7 have at most 8 groups.

    Returns
    -------
    DataFrame
        Columns ``unit``, ``time`` (0 to `n_periods`), ``y`` and ``group``. Units and groups are
        numbered from 1; in design 4 all units are in group 1.
    """
    recipe = _sized(design, n_units, n_periods, n_groups)
    panel = recipe.draw(np.random.default_rng(check_whole("seed", seed, 0)))
    return pd.DataFrame(
        {
            "unit": np.repeat(np.arange(1, n_units + 1), n_periods + 1),
            "time": np.tile(np.arange(n_periods + 1), n_units),
            "y": np.ravel(panel.y),
            "group": np.repeat(np.asarray(panel.groups), n_periods + 1),
        }
    )
