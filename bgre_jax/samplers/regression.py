"""Two ways to obtain draws of the regression.

- `RegressionSampler` gives the driver a fit's blocks, starts and costs, and finds stuck chains.
- `run` is a whole run as one traced function, for simulation studies that vmap it over panels. From
  the same starts and keys it makes the driver's draws, but keeps only summaries. It cannot add
  components, so it reports an overflow instead.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.fusion import fuse_loop, side_by_side
from bgre_jax._runtime.programs import precision
from bgre_jax._runtime.random import fold_in
from bgre_jax._runtime.tracing import KeyedGenerator, namespace
from bgre_jax.core.part import GroupPaths, all_of, one_of
from bgre_jax.core.partition import first_capacity
from bgre_jax.core.state import ABSENT, Block, State
from bgre_jax.core.target import Target, initial_state
from bgre_jax.models.initialisation import extend_labels, proposed_start, starting_labels
from bgre_jax.partitions.dependent import DependentLabels
from bgre_jax.parts.controls import Controls
from bgre_jax.samplers.driver import Settings, recorded, sample
from bgre_jax.samplers.sampler import Costs, Draws, Sweep, is_sound, spacing
from bgre_jax.samplers.sweep import default_blocks, gibbs

PILOT_UNITS, _PILOT_THIN = 1024, 4
PILOT_ABOVE = 8 * PILOT_UNITS
"""A panel with more units than this starts from pilot chains on a sample of them."""


@dataclass(frozen=True)
class RegressionSampler:
    """The regression's implementation of `Sampler`."""

    def blocks(self, target: Target) -> dict[str, Block]:
        return default_blocks(target)

    def starts(self, target: Target, seed: Sequence[int], n_chains: int) -> list[State]:
        return self.states(target, self._partitions(target, seed, n_chains))

    def states(self, target: Target, partitions: Sequence[np.ndarray]) -> list[State]:
        """The first states of chains that start from these labels."""
        partitions = [target.structure.partition.admissible(one, target) for one in partitions]
        capacity = first_capacity(target, partitions)
        if one_of(target.structure.parts, Controls) and target.structure.partition.can_grow:
            # Its chains start with many groups, and running out would cost a second compilation.
            capacity = max(capacity, 32)
        states = (initial_state(target, labels, capacity=capacity) for labels in partitions)
        return [jax.tree.map(np.asarray, state) for state in states]

    def costs(self, target: Target) -> Costs:
        data, parts = target.data, target.structure.parts
        (n_rows, n_units), n_own = data.outcome.shape, len(data.unit)
        width = len(data.common) + len(data.grouped) + n_own + 1
        per_row = 4 * width + width**2 / 8 + sum(part.cost[1] for part in parts)
        n_path = n_rows * len(all_of(parts, GroupPaths))
        return Costs(
            record=n_units * (1 + n_own) + 32 * n_path,
            component=n_units * (1 + n_rows * n_own) + 512 * n_path,
            seconds=3e-5 + sum(part.cost[0] for part in parts) + 1e-9 * n_units * n_rows * per_row,
            seconds_per_component=1e-9 * n_units * (4 + n_rows * (1 + 3 * n_own**2) / 2),
        )

    def stuck(self, draws: Draws, target: Target) -> dict[int, int]:
        if (fit := draws.stats.get("labels_log_likelihood")) is None:
            return {}
        return stuck_chains(fit, np.count_nonzero(draws.states.sizes, -1), target)

    def _partitions(self, target: Target, seed: Sequence[int], n_chains: int) -> list[np.ndarray]:
        """Each chain's first labels. A large panel's come from pilot chains on a sample of units.

        The more units there are, the more slowly two copies of one group merge. Among a thousand
        units they merge at once, so the pilot removes the copies that a start contains.
        """
        rng = np.random.default_rng(seed)
        if (units := _pilot_units(target, rng)) is None:
            return [starting_labels(target, chain, rng) for chain in range(n_chains)]
        settings = Settings(n_chains, draws=250, warmup=250, thin=_PILOT_THIN)
        states = sample(self, [_restricted_to(target, units)], [seed], settings)[0].states
        # Small groups form again quickly, so take each chain's draw with the fewest groups.
        fewest = np.count_nonzero(states.sizes, -1).argmin(1)
        simplest = np.asarray(states.labels)[np.arange(n_chains), fewest]
        return [extend_labels(target, units, one, rng) for one in simplest]


REGRESSION = RegressionSampler()


def _pilot_units(target: Target, rng: np.random.Generator) -> np.ndarray | None:
    """A random sample of units for the pilot, or None if there is to be no pilot.

    There is none for a small panel or a known partition, or if units switch groups, since the
    sample would then break up their rows.
    """
    n_units = int(np.sum(target.data.active))
    if n_units <= PILOT_ABOVE or target.data.known is not None or target.data.periods is not None:
        return None
    return np.sort(rng.choice(n_units, PILOT_UNITS, replace=False))


def _restricted_to(target: Target, units: np.ndarray) -> Target:
    """The posterior given only these units, and without any links between units."""
    if isinstance(partition := target.structure.partition, DependentLabels):
        structure = replace(target.structure, partition=partition.base)
        target = Target(structure, target.data, target.prior._replace(dependence=None))
    data = jax.tree.map(lambda values: values[..., units], target.data._replace(gaps=ABSENT))
    return target._replace(data=data._replace(gaps=target.data.gaps))


def stuck_chains(fit: np.ndarray, n_groups: np.ndarray, target: Target) -> dict[int, int]:
    """Map each stuck chain to the chain that it should restart from. See `_restart_from`."""
    pairs = enumerate(_restart_from(fit, n_groups, target))
    return {chain: int(best) for chain, best in pairs if best != chain}


def _restart_from(fit: Any, n_groups: Any, target: Target) -> Any:
    """(chain,) Each chain's own index, or a better chain's if its own mode has negligible mass.

    `fit` is the log likelihood with the labels summed out; both arrays are (chain, draw). A chain
    is stuck only if another fits far better after the BIC penalty (Schwarz, 1978) for each
    additional group. Modes of comparable mass are left for R-hat to report.
    """
    recent, chains, xp = slice(fit.shape[1] // 2, None), np.arange(len(fit)), namespace(fit)
    if fit.shape[1] < 20:
        return chains
    fit = xp.where(xp.isfinite(fit[:, recent]).all(), fit[:, recent], 0.0)
    data, mean_fit, count = target.data, fit.mean(1), n_groups[:, recent].mean(1)
    n_parameters = len(data.grouped) + 2 + len(data.sketch.count) - 1
    penalty = n_parameters * np.log(data.n_rows.sum()) / 2
    advantage = mean_fit - mean_fit[:, None] - penalty * xp.maximum(count - count[:, None], 0)
    is_better = advantage > 10 + 4 * xp.median(fit.std(1))
    return xp.where(is_better.any(1), xp.where(is_better, mean_fit, -np.inf).argmax(1), chains)


# A whole run as one traced function.


class Summaries(NamedTuple):
    """What `run` keeps."""

    coefficients: dict[str, Array]
    """(C, chain, draw) By name: ``common``, and ``group`` and ``unit`` as means over units."""
    n_groups: Array
    """(chain, draw) The number of occupied groups."""
    states: State
    """Some evenly spaced draws in full, along one axis."""
    overflow: Array
    """() Whether a sweep needed more components, so the run is not exact. Repeat it with more."""
    is_sound: Values | np.bool_
    """() Whether the groups' parameters are finite in `states`."""


def starting_capacity(target: Target, n_chains: int) -> int:
    """The capacity that the labels of `starts` need, with spare components. Not for tracing."""
    first = (proposed_start(target, chain, np.random.default_rng(0)) for chain in range(n_chains))
    return first_capacity(target, [one if np.ndim(one) else np.array(one - 1) for one in first])


def starts(keys: Values, target: Target) -> Any:
    """(chain, N) Each chain's first labels, from the (chain, 2) words of its key.

    The labels are the same whether or not the keys and the panel are traced.
    """
    # A sweep's key folds in the sweep count, which never reaches 2**40, so these keys are unused.
    streams = (KeyedGenerator(fold_in(key, np.array(2**40))) for key in keys)
    with precision():
        labels = [starting_labels(target, chain, rng) for chain, rng in enumerate(streams)]
    return namespace(keys).stack(labels)


def run(
    keys: Array,
    target: Target,
    labels: Array,
    settings: Settings,
    *,
    capacity: int,
    n_states: int,
    sweep: Sweep | None = None,
) -> Summaries:
    """Warm up and sample from these (chain, N) labels, keeping at most `n_states` draws in full.

    Every draw leaves one row of summaries. The run is cut into segments that end where a whole
    state is kept, and halfway through the warm-up, where stuck chains restart.
    """
    n_chains, half, thin = len(keys), settings.warmup // 2, settings.thin
    length, n_units = settings.warmup + settings.draws, int(np.sum(target.data.active))
    stride = settings.stride(REGRESSION.costs(target))
    chain, draw = spacing(n_chains, settings.draws, stride, n_states)
    stops = np.unique([half, *(settings.warmup + draw + 1), length])

    @jax.jit
    def step(target: Target, state: State, key: Array, clock: Array) -> tuple[State, Array, Array]:
        algorithm = gibbs(target, sweep)
        state, info = algorithm.step(fold_in(key, clock), state._replace(clock=clock))
        fit = getattr(info.blocks.get("labels"), "log_likelihood", 0.0)
        values = [state.common, (state.group * state.sizes).sum(1), state.unit[:, :n_units].sum(1)]
        # A row has the coefficients' totals, then the number of groups, then the log likelihood.
        row = jnp.concatenate([*values, jnp.stack([(state.sizes > 0).sum(), fit])])
        return state._replace(clock=None), row, info.overflow

    def visit(clock: Array, carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        states, rows, overflow = carry
        states, row, full = side_by_side(lambda own: step(target, *own, clock), (states, keys))
        index = jax.lax.div(clock, np.int32(thin))
        return states, jax.lax.dynamic_update_index_in_dim(rows, row, index, 1), overflow | full

    def segment(carry: tuple, ends: Values) -> tuple[tuple, State]:
        begin, end = ends * thin
        states, rows, overflow = fuse_loop(lambda: jax.lax.fori_loop(begin, end, visit, carry))

        def restart(states: State) -> State:
            best = _restart_from(rows[:, :half, -1], rows[:, :half, -2], target)
            return jax.tree.map(lambda values: values[best], states)

        if n_chains > 1 and "labels" in target.structure.partition.moves:
            states = jax.lax.cond(ends[1] == half, restart, lambda states: states, states)
        return (states, rows, overflow), recorded(states)

    first = jax.vmap(lambda own: initial_state(target, own, capacity=capacity))(labels)
    edges = np.cumsum([len(target.data.common), len(target.data.grouped), len(target.data.unit)])
    too_few = jnp.maximum(labels.max(1) + 1, target.prior.n_named) > capacity
    start = first._replace(clock=None), jnp.zeros((n_chains, length, edges[-1] + 2)), too_few
    segments = np.stack([np.append(0, stops[:-1]), stops], axis=1).astype(np.int32)
    (_, rows, overflow), kept = jax.lax.scan(segment, _batched_like(keys, start), segments)

    common, group, unit, rest = jnp.split(jnp.moveaxis(rows[:, settings.warmup :], 2, 0), edges)
    at = stops.searchsorted(settings.warmup + draw + 1)
    states = jax.tree.map(lambda values: values[at, chain], kept)
    states = State.of(
        {**states, "clock": (stops[at] * thin).astype(np.int32)}, states.axes | {"clock": ""}
    )
    coefficients = {"common": common, "group": group / n_units, "unit": unit / n_units}
    return Summaries(coefficients, rest[0], states, overflow.any(), is_sound(states).all())


def _batched_like(keys: Array, carry: tuple) -> tuple:
    """Make `carry` batched wherever `keys` is, so that `vmap` traces the loop only once."""
    always = keys[0, 0] == keys[0, 0]
    return jax.tree.map(lambda values: jnp.where(always, values, values), carry)
