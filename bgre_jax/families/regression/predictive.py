"""A model's predictive distribution: a mixture over posterior draws, made a few units at a time."""

import jax
import numpy as np

from bgre_jax._compiled.cores import on_cores
from bgre_jax._compiled.padding import power_of_two_above, power_of_two_below
from bgre_jax._compiled.random import key_words
from bgre_jax.core.design import Design
from bgre_jax.core.state import State
from bgre_jax.errors import InputError
from bgre_jax.families.base import Origins
from bgre_jax.families.regression import dynamics
from bgre_jax.families.regression.newcomers import draw_newcomers
from bgre_jax.families.regression.shared import with_shocks
from bgre_jax.families.regression.tables import at_zero
from bgre_jax.families.regression.units import Posterior, row_laws, shape_of, unit_draws
from bgre_jax.forecasting.mixture import USUAL_COMPONENTS, Mixture
from bgre_jax.models.series import Series, columns_of

_VALUES_AT_ONCE = 2**17
_LEAST_BLOCK, _MOST_UNITS = 128, 2**21
_COMPONENTS_IN_ALL = 2**25


def one_step(
    posterior: Posterior, states: State, series: Series, regressors: np.ndarray
) -> tuple[jax.Array, jax.Array]:
    """(N, S) The normal components of a linear model's next period, given its (N, p) regressors.

    Every unit of the `series` must be fitted. The arrays may be traced.
    """
    design, units, parts = posterior.design, posterior.units, posterior.structure.row_parts
    memory = columns_of(series, design)[1]
    memory = jax.tree.map(lambda values: values[..., : len(units)], memory)
    origin = dynamics.Origin(
        memory, regressors.T[None], series.steps[-1] + 1, units, np.array(0), None
    )
    draws = unit_draws(states, parts, units, np.array([len(design.steps) - 1]))
    mean, sd = dynamics.normal_components(design.at_last_period(), draws, origin, parts=parts)
    return mean[0].T * design.scale + design.location, sd[0].T * design.scale


class ModelPredictive:
    """The forecasts of M units for the H calendar steps after a panel's last period.

    With normal errors and linear dynamics, every component is an exact normal. Otherwise a
    component is the exact law of one step, given a simulated path up to it.
    """

    is_simulated = False

    def __init__(
        self, posterior: Posterior, origins: Origins, seed: int, most: int = USUAL_COMPONENTS
    ) -> None:
        design, (series, fitted, regressors), self._missed = (
            posterior.design,
            origins[:3],
            origins.missed,
        )
        self._posterior, self._fitted, self._seed = posterior, fitted, seed
        self._regressors, self._step = regressors, np.array(series.steps[-1] + 1, np.int64)
        self._parts = posterior.structure.row_parts
        self._is_exact = design.past.is_linear and all(part.is_linear for part in self._parts)
        self._is_exact &= not self.is_simulated
        memory = columns_of(series, design)[1]
        self._memory = jax.tree.map(np.asarray, memory)
        # Only the last fitted period enters a forecast, so their number need not shape a program.
        self._design = design.at_last_period()

        # Programs always see this many draws, so that the number stored does not shape them.
        affordable = max(_COMPONENTS_IN_ALL // len(posterior.units), 32)
        self._width = min(most, power_of_two_below(affordable))
        self._block_size = min(
            power_of_two_below(_VALUES_AT_ONCE // (self._width * regressors.shape[1])),
            power_of_two_above(max(len(posterior.units), len(fitted), _LEAST_BLOCK)),
        )
        copies = 1 if self._is_exact else 2
        self._states = posterior.draws.spaced(self._width // copies)
        self._correlation = None
        if origins.shocks is not None:
            self._states, self._correlation = with_shocks(self._states, origins.shocks)
        self.n_components = len(self._states.clock) * copies
        self._draws = np.arange(self._width) // copies % len(self._states.clock)

        self._new = np.flatnonzero(fitted < 0)
        self._newcomers = None
        if len(self._new):
            self._newcomers = draw_newcomers(
                posterior, self._states, origins.of_units(self._new), key_words(seed, 0)
            )

    def components(self, rows: np.ndarray) -> Mixture:
        """The mixtures of some units, with `loc` and `scale` of shape (len(rows), H, S)."""
        key, parts = key_words(self._seed, 1), self._parts
        location, scale = np.empty((2, len(rows), self._regressors.shape[1], self.n_components))

        def fill(block: slice) -> None:
            arguments = self._arguments(rows[block], self._draws)
            result: tuple[jax.Array, ...]
            if self._is_exact:
                result = dynamics.normal_components(*arguments, parts=parts)
            else:
                result = dynamics.simulate(key, *arguments, parts=parts, paired=True)
            real = np.s_[:, : self.n_components, : len(rows[block])]
            own_location, own_scale = (np.asarray(x)[real].transpose(2, 0, 1) for x in result[:2])
            location[block] = self._restore(own_location)
            scale[block] = self._restore(own_scale, shift=False)

        on_cores(fill, self._blocks(len(rows)))
        used = self._draws[: self.n_components]
        shape = {name: values[used] for name, values in shape_of(self._states, parts).items()}
        weight = np.full(self.n_components, 1 / self.n_components)
        return Mixture(weight, location, scale, link=self._design.link, **shape)

    def paths(self, n: int, seed: int) -> np.ndarray:
        """(n, M, H) Independent draws, each joint over units and horizons."""
        rng, paths = np.random.default_rng(seed), np.empty((n, *self._regressors.shape[:2]))
        rows = np.arange(len(self._fitted))
        for start in range(0, n, self._width):
            draws = rng.integers(len(self._states.clock), size=self._width)
            key = key_words(seed, 2, start)
            for block in self._blocks(len(rows)):
                design, units, origin = self._arguments(rows[block], draws)
                if self._correlation is not None:
                    origin = origin._replace(correlation=self._correlation[draws])
                drawn = dynamics.simulate(
                    key, design, units, origin, parts=self._parts, paired=False
                )
                outcomes = np.asarray(drawn[2])[:, : n - start, : len(rows[block])].transpose(
                    1, 2, 0
                )
                paths[start : start + self._width, block] = self._restore(outcomes)
        return paths if self._design.link is None else self._design.link.observe(paths)

    def _blocks(self, n_rows: int) -> list[slice]:
        size = self._block_size
        return [slice(start, start + size) for start in range(0, n_rows, size)]

    def _arguments(
        self, rows: np.ndarray, draws: np.ndarray
    ) -> tuple[Design, State, dynamics.Origin]:
        """A block's draws and origins, filled with repeats to the one size that programs see."""
        block = np.resize(rows, self._block_size)
        origin = dynamics.Origin(
            jax.tree.map(lambda values: values[..., block], self._memory),
            self._regressors[block].transpose(1, 2, 0),
            self._step,
            (block + _MOST_UNITS * self._missed).astype(np.uint32),
            np.array(self._missed),
            self._fitted_effects(block, draws),
        )
        last = np.array([len(self._posterior.design.steps) - 1])
        return self._design, self._units(block, last, draws), origin

    def _fitted_effects(self, rows: np.ndarray, draws: np.ndarray) -> np.ndarray | None:
        """See `dynamics.Origin`."""
        design = self._posterior.design
        if not len(periods := np.flatnonzero(design.steps >= self._step)):
            return None
        units, columns = self._units(rows, periods, draws), at_zero(design, periods)
        own = np.asarray(row_laws(units, columns, parts=self._parts)[0]).swapaxes(0, 1)
        own = own + design.centre[periods, None, None]
        effects = np.zeros((self._regressors.shape[1], *own.shape[1:]))
        effects[design.steps[periods] - self._step] = own - own[-1]
        return effects

    def _units(self, rows: np.ndarray, periods: np.ndarray, draws: np.ndarray) -> State:
        fitted = self._fitted[rows]
        units = unit_draws(self._states, self._parts, fitted.clip(0), periods)
        if self._newcomers is not None:
            at = np.searchsorted(self._new, rows).clip(max=len(self._new) - 1)
            theirs = unit_draws(self._newcomers, self._parts, at, periods).along("unit").items()
            units = units._replace(
                **{name: np.where(fitted < 0, new, getattr(units, name)) for name, new in theirs}
            )
        return jax.tree.map(lambda values: values[draws], units)

    def _restore(self, values: np.ndarray, *, shift: bool = True) -> np.ndarray:
        """Return to the outcome's own units."""
        design = self._posterior.design
        if not (np.abs(values) < 1e150 / max(float(design.scale), 1)).all():
            raise InputError(
                "The fitted dynamics are explosive, and overflow within the horizon. Use a "
                "shorter one, or model the outcome's log or its changes."
            )
        return values * design.scale + design.location * shift
