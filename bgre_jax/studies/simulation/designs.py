"""Data-generating processes: the seven of Zhang (2020), and a textbook dynamic panel.

A design is a function from a JAX key to a `Simulation`. The built-in ones also draw from a NumPy
generator, which compiles nothing. Their fields' values seed a study and name its saved batches, so
adding or reordering fields changes results.
"""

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
"""The autoregressive coefficient in all of the paper's designs."""

_PATH_STARTS = np.array([5.25, 2.1, 12.25, -1.75, 0.0, 10.0, 13.5, 8.5])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Simulation:
    """One simulated panel, with whichever of its true parameters are known.

    A study fits all periods but the last, and forecasts the last. Each true value that is given
    adds the metrics that need it.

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

    Examples
    --------
    >>> def white_noise(key):
    ...     return bg.Simulation(y=jax.random.normal(key, (50, 6)), rho=0.0)
    >>> white_noise(jax.random.key(0)).y.shape
    (50, 6)
    """

    y: ArrayLike
    x: ArrayLike | None = None
    groups: ArrayLike | None = None
    effects: ArrayLike | None = None
    rho: float | None = None
    slopes: ArrayLike | None = None


class BuiltIn(abc.ABC):
    """A design of the package's own, with `n_groups` true groups, or None if it has no groups."""

    n_groups: Any

    def __call__(self, key: jax.Array) -> Simulation:
        """Draw a panel from a key, which may be traced."""
        return self.draw(KeyedGenerator(key))

    @abc.abstractmethod
    def draw(self, rng: Generator) -> Simulation:
        """Draw a panel, whose groups are numbered from 1."""


@dataclasses.dataclass(frozen=True)
class PaperDesign(BuiltIn):
    """A design of the paper, ``y_it = alpha_it + 0.7 y_i,t-1 + sigma_i e_it``.

    Attributes
    ----------
    effects
        ``"levels"``: group k has the constant effect k. ``"paths"``: each group's effect follows
        its own path over time. ``"ungrouped"``: the units' effects are centred on zero.
    spread
        The sd of normal noise added to the effects: drawn by group for levels, by unit and period
        for paths, and by unit without groups.
    sigma, heteroskedastic
        The errors' sd, and whether it falls by ``sigma / n_groups`` from each group to the next.
    n_units, n_periods, n_groups
        The panel has periods 0 to `n_periods`. Its groups are `equal_blocks`.
    """

    effects: Literal["levels", "paths", "ungrouped"]
    spread: float
    sigma: float
    heteroskedastic: bool = False
    n_units: int = 100
    n_periods: int = 11
    n_groups: int = 4

    def draw(self, rng: Generator) -> Simulation:
        """Draw the effects, and then the outcomes."""
        groups = equal_blocks(self.n_units, self.n_groups)
        effects = self._effects(rng, groups)
        sigma = self.sigma * (1 - self.heteroskedastic * groups / self.n_groups)
        impulses = effects + sigma[:, None] * rng.standard_normal(effects.shape)
        y = _autoregress(*impulses.T, rho=RHO)
        labels = np.ones_like(groups) if self.effects == "ungrouped" else groups + 1
        return Simulation(y, groups=labels, effects=effects, rho=RHO)

    def _effects(self, rng: Generator, groups: np.ndarray) -> Any:
        shape = (self.n_units, self.n_periods + 1)

        def noise(size: int | tuple[int, int]) -> Any:
            return self.spread * rng.standard_normal(size) if self.spread else np.zeros(size)

        if self.effects == "paths":
            return _group_paths(self.n_periods)[groups] + noise(shape)
        if self.effects == "levels":
            levels = groups + 1 + noise(self.n_groups)[groups]
        else:
            levels = noise(self.n_units)
        return namespace(levels).broadcast_to(levels[:, None], shape)


@dataclasses.dataclass(frozen=True)
class TextbookDesign(BuiltIn):
    """An AR(1) panel, ``y_it = alpha_i + rho y_i,t-1 + e_it``, with `n_periods` to fit.

    Attributes
    ----------
    truth
        The units' long-run means are in three equal ``"groups"`` five stationary sds apart,
        ``"continuous"`` and normal with the same variance, or all equal (``"none"``).
    start
        The first outcome is a ``"stationary"`` draw, or as in the ``"paper"`` ``alpha_i + e_i0``.
    """

    truth: Literal["groups", "continuous", "none"]
    start: Literal["stationary", "paper"]
    rho: float
    n_units: int
    n_periods: int

    @property
    def n_groups(self) -> int | None:
        """The true number of groups, or None if the effects are continuous."""
        return {"groups": 3, "none": 1}.get(self.truth)

    def draw(self, rng: Generator) -> Simulation:
        """Draw a panel, with one more period to forecast."""
        sd, groups = (1 - self.rho**2) ** -0.5, equal_blocks(self.n_units, self.n_groups or 1)
        positions = (
            groups if self.n_groups else 1 + (2 / 3) ** 0.5 * rng.standard_normal(self.n_units)
        )
        effects = (1 - self.rho) * 5 * sd * (1 + positions)
        first, *later = effects + rng.standard_normal((self.n_units, self.n_periods + 1)).T
        if self.start == "stationary":
            first = effects / (1 - self.rho) + sd * (first - effects)
        y = _autoregress(first, *later, rho=self.rho)
        return Simulation(y, None, groups + 1 if self.n_groups else None, effects, self.rho)


DESIGNS = {
    "dgp1": PaperDesign("levels", spread=0.5, sigma=0.8),
    "dgp2": PaperDesign("levels", spread=0.5, sigma=1.5, heteroskedastic=True),
    "dgp3": PaperDesign("paths", spread=0.5, sigma=0.8),
    "dgp4": PaperDesign("ungrouped", spread=0.5, sigma=0.8),
    "dgp5": PaperDesign("levels", spread=0.0, sigma=0.8),
    "dgp6": PaperDesign("levels", spread=0.0, sigma=1.5, heteroskedastic=True),
    "dgp7": PaperDesign("paths", spread=0.0, sigma=1.0),
}


def equal_blocks(n_units: int, n_blocks: int) -> np.ndarray:
    """(N,) Split units into consecutive blocks, numbered from 0. The last takes the remainder."""
    return np.minimum(np.arange(n_units) // (n_units // n_blocks), n_blocks - 1)


def _autoregress(*impulses: Any, rho: float) -> Any:
    """(N, T) Run ``y_t = rho y_t-1 + impulse_t``, given each period's (N,) impulses."""
    outcomes = [*itertools.accumulate(impulses, lambda last, impulse: impulse + rho * last)]
    return namespace(outcomes).stack(outcomes, axis=1)


def _group_paths(n_periods: int) -> np.ndarray:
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


def design(name: str, *, n_units: int = 100, n_periods: int = 11, n_groups: int = 4) -> PaperDesign:
    """Make one of the paper's designs at any size, for the ``designs`` of `study`.

    Parameters
    ----------
    name, n_units, n_periods, n_groups
        The design's name, ``"dgp1"`` to ``"dgp7"``, and the panel's size, as for `simulate`.

    Returns
    -------
    Callable
        A function from a JAX key to a `Simulation`, which JAX can trace.

    Examples
    --------
    >>> small = bg.studies.design("dgp2", n_units=30, n_periods=5, n_groups=3)
    >>> bg.study(designs={"small": small}, models=["gmm"], reps=2)["true_k"].unique().tolist()
    [3]
    """
    check_choice("design", name, DESIGNS)
    chosen = dataclasses.replace(
        DESIGNS[name],
        n_units=check_whole("n_units", n_units, 1),
        n_periods=check_whole("n_periods", n_periods, 1),
        n_groups=check_whole("n_groups", n_groups, 1),
    )
    most = min(n_units, len(_PATH_STARTS)) if chosen.effects == "paths" else n_units
    if n_groups > most:
        raise InputError(f"{name} with {n_units} units has at most {most} groups. Lower n_groups.")
    n_bytes = 64.0 * n_units * (n_periods + 1)
    require_memory(n_bytes, "The simulated panel", "Lower n_units or n_periods.")
    return chosen


_design = design  # `simulate` has an argument of this name.


def simulate(
    design: str, *, seed: int, n_units: int = 100, n_periods: int = 11, n_groups: int = 4
) -> pd.DataFrame:
    """Draw a panel from one of the paper's designs, in all of which `rho` is 0.7.

    Parameters
    ----------
    design
        ``"dgp1"``: constant group effects. ``"dgp2"``: also group variances. ``"dgp3"``:
        time-varying group effects. ``"dgp4"``: unit effects and no groups. ``"dgp5"`` to
        ``"dgp7"``: the first three without noise in the effects.
    seed
        The same seed gives the same panel.
    n_units, n_periods, n_groups
        The size of the panel. Designs 3 and 7 have at most 8 groups.

    Returns
    -------
    DataFrame
        Columns ``unit``, ``time`` (0 to `n_periods`), ``y`` and ``group``. Units and groups are
        numbered from 1; in design 4 all units are in group 1.

    Examples
    --------
    >>> panel = bg.simulate("dgp1", seed=0, n_units=10, n_periods=4, n_groups=2)
    >>> panel.groupby("group")["unit"].nunique().tolist(), panel.shape
    ([5, 5], (50, 4))
    """
    chosen = _design(design, n_units=n_units, n_periods=n_periods, n_groups=n_groups)
    panel = chosen.draw(np.random.default_rng(check_whole("seed", seed, 0)))
    return pd.DataFrame(
        {
            "unit": np.repeat(np.arange(1, n_units + 1), n_periods + 1),
            "time": np.tile(np.arange(n_periods + 1), n_units),
            "y": np.ravel(panel.y),
            "group": np.repeat(np.asarray(panel.groups), n_periods + 1),
        }
    )
