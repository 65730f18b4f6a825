"""The regression as the driver sees it: where its chains start, and what they run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.kernels import one_kernel, side_by_side
from bgre_jax._runtime.programs import precision, program
from bgre_jax._runtime.random import categorical, fold_in, split
from bgre_jax._runtime.tracing import (
    Generator,
    KeyedGenerator,
    as_array,
    namespace,
    pad_to,
    repeat,
    without_holes,
)
from bgre_jax.core import distributions
from bgre_jax.core.part import (
    GroupPaths,
    all_of,
)
from bgre_jax.core.partition import first_capacity, with_labels
from bgre_jax.core.state import ABSENT, Block, State
from bgre_jax.core.target import Target, initial_state
from bgre_jax.errors import InputError
from bgre_jax.models.density import log_joint_by_component, parameter_fields, resolve
from bgre_jax.models.initialisation import GuideSummary, pooled_variance, refine_partition
from bgre_jax.partitions.dependent import DependentLabels
from bgre_jax.partitions.process import draw_weights
from bgre_jax.samplers.driver import Settings, recorded, sample
from bgre_jax.samplers.sampler import Costs, Draws, Sweep, is_sound, spacing
from bgre_jax.samplers.sweep import default_blocks, gibbs

# --------------------------------------------------------------------------------------------------
# The regression as the driver sees it: where its chains start, and what they run.


# --------------------------------------------------------------------------------------------------
# The regression as the driver sees it: where its chains start, and what they run.


# --------------------------------------------------------------------------------------------------
# Where chains start: spread over partitions, so that R-hat can see a chain that is stuck.


_CLUSTERED_UNITS = 2_000


def stuck_chains(fit: np.ndarray, n_groups: np.ndarray, target: Target) -> dict[int, int]:
    """The chains that `restarts` moves, each with the chain that it restarts from."""
    pairs = enumerate(restarts(fit, n_groups, target))
    return {chain: int(best) for chain, best in pairs if best != chain}


def restarts(fit: Any, n_groups: Any, target: Target) -> Any:
    """(chain,) Each chain's own number, or a better one's if its mode has negligible mass.

    `fit` is the log likelihood with labels summed out; both arrays are (chain, draw). A chain is
    hopeless only if another fits far better after paying Schwarz's full price for each further
    group. Modes of comparable mass are left for R-hat to report.
    """
    recent, chains, xp = slice(fit.shape[1] // 2, None), np.arange(len(fit)), namespace(fit)
    if fit.shape[1] < 20:
        return chains
    fit = xp.where(xp.isfinite(fit[:, recent]).all(), fit[:, recent], 0.0)
    data, level, count = target.data, fit.mean(1), n_groups[:, recent].mean(1)
    n_parameters = len(data.grouped) + 2 + len(data.guide.count) - 1
    price = n_parameters * np.log(data.n_rows.sum()) / 2
    lead = level - level[:, None] - price * xp.maximum(count - count[:, None], 0)
    margin = 10 + 4 * xp.median(fit.std(1))
    return xp.where(lead.max(1) > margin, xp.where(lead > margin, level, -np.inf).argmax(1), chains)


def rough_start(target: Target, chain: int, rng: Generator) -> Any:
    """A chain's first labels, or the number of clusters that it starts from."""
    active = np.asarray(target.data.active)
    # From the padded size, so that panels which share a program start with one capacity.
    most = min(int(np.clip(np.sqrt(len(active)), 2, 20)), int(active.sum()))
    usual = [(most + 2) // 2, 1, most, (most + 2) // 3][chain % 4]
    return target.structure.partition.start(target, chain, usual, rng)


def starting_labels(target: Target, chain: int, rng: Generator) -> np.ndarray:
    """A chain's first partition: a quick mode, or clusters of the guide, from one to many."""
    if np.ndim(start := rough_start(target, chain, rng)):
        return start
    active = np.asarray(target.data.active)
    labels = pad_to(cluster(_features(target)[: active.sum()], start, rng), active.shape)
    return refine_partition(target, labels, start) if chain == 0 else labels


def _features(target: Target) -> np.ndarray:
    """(N, d) What tells units apart, each in about its own standard errors."""
    count, mean, scatter = map(as_array, target.data.guide)
    dof, pooled, xp = np.maximum(count.sum(0) - 1, 0), pooled_variance(target), namespace(mean)
    features = mean * xp.sqrt(count.max(1, keepdims=True) / pooled)
    if target.structure.common_variance:
        return features.T
    log_variance = xp.log((scatter + 0.1 * pooled) / (dof + 0.1))
    return xp.vstack([features, log_variance * np.sqrt(dof.max() / 2)]).T


def cluster(features: np.ndarray, n_groups: int, rng: Generator) -> np.ndarray:
    """Rough k-means labels: seeds spread by squared distance, then a few rounds on a sample."""
    xp, components = namespace(features), np.arange(n_groups)[:, None]
    sample = features[rng.permutation(len(features))[:_CLUSTERED_UNITS]]
    if n_groups == 1:
        return np.zeros(len(features), np.int32)
    chances = rng.random(n_groups - 1)

    def add_seed(last: Any, so_far: tuple[Any, Any]) -> tuple[Any, Any]:
        centres, distances = so_far
        distances = xp.minimum(distances, ((sample - centres[last]) ** 2).sum(1))
        cumulative = distances.cumsum()
        seed = sample[(cumulative < chances[last] * cumulative[-1]).sum()]
        return xp.where(components == last + 1, seed, centres), distances

    def nearest(points: Any, centres: Any, is_used: Any) -> Any:
        return xp.where(is_used, (centres**2).sum(1) - 2 * points @ centres.T, np.inf).argmin(1)

    def recentre(_: Any, clusters: tuple[Any, Any]) -> tuple[Any, Any]:
        members = nearest(sample, *clusters) == components
        return members @ sample / xp.maximum(members.sum(1, keepdims=True), 1), members.any(1)

    first = xp.tile(sample[:1], (n_groups, 1)), np.full(len(sample), np.inf)
    clusters = repeat(n_groups - 1, add_seed, first)[0], np.ones(n_groups, bool)
    return without_holes(nearest(features, *repeat(4, recentre, clusters)), n_groups)


# --------------------------------------------------------------------------------------------------
# Starting a large panel from a fit of a sample of its units.
#
# Two copies of one group drift and merge ever more slowly as the units grow in number. Among a
# thousand they merge at once, so spread starts are resolved there first.


PILOT_UNITS = 1024
PILOT_ABOVE = 8 * PILOT_UNITS


def pilot_units(target: Target, rng: np.random.Generator) -> np.ndarray | None:
    """The units to try first, or None if the panel is small or its groups are given.

    Where units switch, there is none either: a sample would break up their rows.
    """
    n_units = int(np.sum(target.data.active))
    if n_units <= PILOT_ABOVE or target.data.known is not None or target.data.periods is not None:
        return None
    return np.sort(rng.choice(n_units, PILOT_UNITS, replace=False))


def of_units(target: Target, units: np.ndarray) -> Target:
    """The posterior given only these units, and without any links."""
    if isinstance(partition := target.structure.partition, DependentLabels):
        structure = replace(target.structure, partition=partition.base)
        target = Target(structure, target.data, target.prior._replace(dependence=None))
    data = jax.tree.map(lambda values: values[..., units], target.data._replace(gaps=ABSENT))
    return target._replace(data=data._replace(gaps=target.data.gaps))


def extend_labels(
    target: Target, units: np.ndarray, labels: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw every unit's group from normal groups fitted to the guide of some labelled units."""
    summary, (components, labels) = GuideSummary.of(target), np.unique(labels, return_inverse=True)
    members = (labels[:, None] == np.arange(len(components))).astype(float)
    count, total, squares = (values[..., units] @ members for values in summary)
    mean = total / np.maximum(count, 1e-9)
    scatter, n_rows = np.maximum(squares - (mean * total).sum(0), 0), count.sum(0)
    if target.structure.common_variance:
        scatter, n_rows = scatter.sum(keepdims=True), n_rows.sum(keepdims=True)
    log_precision = np.log((n_rows + 1) / (scatter + 1))
    log_odds = summary.log_joint(mean.T, log_precision[:, None], np.log(members.sum(0))[:, None])
    drawn = (log_odds + rng.gumbel(size=log_odds.shape)).argmax(0)
    # Only a table gives components a meaning. Otherwise the lowest keep the capacity small.
    drawn = drawn if target.data.membership is None else components[drawn]
    return pad_to(drawn.astype(np.int32), target.data.active.shape)


# --------------------------------------------------------------------------------------------------
# The regression as the driver sees it.


_PILOT_THIN = 4


@dataclass(frozen=True)
class RegressionSampler:
    """See `Sampler`."""

    def blocks(self, target: Target) -> dict[str, Block]:
        return default_blocks(target)

    def starts(self, target: Target, seed: Sequence[int], n_chains: int) -> list[State]:
        return self.states(target, self._partitions(target, seed, n_chains))

    def states(self, target: Target, partitions: Sequence[np.ndarray]) -> list[State]:
        """What `starts` gives, for chains that start from these labels."""
        partitions = [target.structure.partition.admissible(one, target) for one in partitions]
        capacity = first_capacity(target, partitions)
        states = (initial_state(target, labels, capacity=capacity) for labels in partitions)
        return [jax.tree.map(np.asarray, state) for state in states]

    def costs(self, target: Target) -> Costs:
        data, parts = target.data, target.structure.parts
        (n_rows, n_units), n_own = data.outcome.shape, len(data.unit)
        width = len(data.common) + len(data.grouped) + n_own + 1
        per_row = 4 * width + width**2 / 8 + sum(part.cost[1] for part in parts)
        return Costs(
            record=n_units * (1 + n_own) + 32 * n_rows * len(all_of(parts, GroupPaths)),
            component=max(n_units * (1 + n_rows * n_own), 2**16),
            seconds=3e-5 + sum(part.cost[0] for part in parts) + 1e-9 * n_units * n_rows * per_row,
            seconds_per_component=1e-9 * n_units * (4 + n_rows * (1 + 3 * n_own**2) / 2),
        )

    def stuck(self, draws: Draws, target: Target) -> dict[int, int]:
        if (fit := draws.stats.get("labels_log_likelihood")) is None:
            return {}
        return stuck_chains(fit, np.count_nonzero(draws.states.sizes, -1), target)

    def _partitions(self, target: Target, seed: Sequence[int], n_chains: int) -> list[np.ndarray]:
        """Each chain's first partition. A large panel's come from chains on a sample of it."""
        rng = np.random.default_rng(seed)
        if (units := pilot_units(target, rng)) is None:
            return [starting_labels(target, chain, rng) for chain in range(n_chains)]
        settings = Settings(n_chains, draws=250, warmup=250, thin=_PILOT_THIN)
        states = sample(self, [of_units(target, units)], [seed], settings)[0].states
        # Small groups form again by themselves, so each chain hands on its draw with the fewest.
        fewest = np.count_nonzero(states.sizes, -1).argmin(1)
        simplest = np.asarray(states.labels)[np.arange(n_chains), fewest]
        return [extend_labels(target, units, one, rng) for one in simplest]


REGRESSION = RegressionSampler()


# --------------------------------------------------------------------------------------------------
# A regression's whole run as one traced function, which keeps summaries in place of draws.
#
# From the same starts and keys it makes the driver's draws. It cannot add components, and reports an
# overflow instead.


class Summaries(NamedTuple):
    """What is kept of a run.

    Attributes
    ----------
    coefficients : of (C, chain, draw)
        Of the ``common``, ``group`` and ``unit`` columns, as means over the units.
    n_groups : (chain, draw)
    states
        Some evenly spaced draws in full, along one axis.
    overflow : ()
        The components were too few, so the run is not exact. Repeat it with more.
    is_sound : ()
        Whether the sampler's numbers stayed finite.
    """

    coefficients: dict[str, Array]
    n_groups: Array
    states: State
    overflow: Array
    is_sound: Values | np.bool_


def starting_capacity(target: Target, n_chains: int) -> int:
    """The components that `starts` needs for a target that is not traced, with some to spare."""
    rough = (rough_start(target, chain, np.random.default_rng(0)) for chain in range(n_chains))
    return first_capacity(target, [one if np.ndim(one) else np.array(one - 1) for one in rough])


def starts(keys: Values, target: Target) -> Any:
    """(chain, N) Each chain's first labels, from the (chain, 2) words of its key.

    They are the same whether or not the keys and the panel are traced.
    """
    # A sweep folds in its clock, which never reaches this.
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
    """Warm up and draw, from these (chain, N) labels, keeping at most `n_states` in full."""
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
        row = jnp.concatenate([*values, jnp.stack([(state.sizes > 0).sum(), fit])])
        return state._replace(clock=None), row, info.overflow

    def visit(clock: Array, carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        states, rows, overflow = carry
        states, row, lacks = side_by_side(lambda own: step(target, *own, clock), (states, keys))
        index = jax.lax.div(clock, np.int32(thin))
        return states, jax.lax.dynamic_update_index_in_dim(rows, row, index, 1), overflow | lacks

    def leg(carry: tuple, ends: Values) -> tuple[tuple, State]:
        begin, end = ends * thin
        states, rows, overflow = one_kernel(lambda: jax.lax.fori_loop(begin, end, visit, carry))

        def restart(states: State) -> State:
            best = restarts(rows[:, :half, -1], rows[:, :half, -2], target)
            return jax.tree.map(lambda values: values[best], states)

        if n_chains > 1 and "labels" in target.structure.partition.moves:
            states = jax.lax.cond(ends[1] == half, restart, lambda states: states, states)
        return (states, rows, overflow), recorded(states)

    first = jax.vmap(lambda own: initial_state(target, own, capacity=capacity))(labels)
    edges = np.cumsum([len(target.data.common), len(target.data.grouped), len(target.data.unit)])
    too_few = jnp.maximum(labels.max(1) + 1, target.prior.n_named) > capacity
    start = first._replace(clock=None), jnp.zeros((n_chains, length, edges[-1] + 2)), too_few
    legs = np.stack([np.append(0, stops[:-1]), stops], axis=1).astype(np.int32)
    (_, rows, overflow), kept = jax.lax.scan(leg, _like(keys, start), legs)

    common, group, unit, rest = jnp.split(jnp.moveaxis(rows[:, settings.warmup :], 2, 0), edges)
    at = stops.searchsorted(settings.warmup + draw + 1)
    states = jax.tree.map(lambda values: values[at, chain], kept)
    states = states._replace(clock=(stops[at] * thin).astype(np.int32))
    coefficients = {"common": common, "group": group / n_units, "unit": unit / n_units}
    return Summaries(coefficients, rest[0], states, overflow.any(), is_sound(states).all())


def _like(keys: Array, carry: tuple) -> tuple:
    """The same values, batched wherever the keys are, so that `vmap` traces a loop only once."""
    always = keys[0, 0] == keys[0, 0]
    return jax.tree.map(lambda values: jnp.where(always, values, values), carry)


# --------------------------------------------------------------------------------------------------
# Completing another sampler's draws of the parameters, which have the labels summed out.


_REMEDY = (
    "Give all the sites, deterministic ones too, of a model made from this setup: what "
    "mcmc.get_samples or guide.sample_posterior gives. Add any that a handler set."
)


def complete_draws(key: Values, sites: Mapping[str, Any], target: Target) -> Draws:
    """The draws of whole states that some arrays by site, over (chain, draw) or draws, lead to."""
    lead, values = _checked(sites, target)
    states, is_possible = jax.tree.map(np.asarray, _complete(key, values, target))
    if not is_possible.all():
        raise InputError(
            f"{1 - is_possible.mean():.1%} of the draws are impossible under the model: they break "
            "a bound such as that of a stationary prior, which SVI ignores. Use NUTS, or give the "
            "model a prior with that support."
        )
    return stored(states, lead, int(np.sum(target.data.active)))._replace(foreign=True)


def stored(states: State, lead: tuple[int, ...], n_units: int) -> Draws:
    """Some complete states along one axis, as draws of this many chains and draws."""
    states = jax.tree.map(lambda values: np.reshape(values, (*lead, *values.shape[1:])), states)
    clock = np.broadcast_to(np.arange(1, lead[1] + 1, dtype=np.int32), lead).copy()
    states = states._replace(clock=clock, labels=states.labels.astype(np.uint16))
    by_unit = states.along("column", "unit").items()
    return Draws(states, {name: one[..., :n_units].mean(-1) for name, one in by_unit}, {})


def labelled(rng_key: Any, state: State, log_odds: Array, target: Target) -> State:
    """A truncated model's state as a sweep would leave it, with labels drawn at (K, N) odds."""
    key_labels, key_weights = split(rng_key)
    state = with_labels(state, categorical(key_labels, log_odds)[0], target)
    if target.data.known is not None:
        state = draw_weights(key_weights, state, target)[0]
    return state._replace(variance=jnp.broadcast_to(state.variance, state.sizes.shape))


def _checked(sites: Mapping[str, Any], target: Target) -> tuple[tuple[int, ...], dict[str, Any]]:
    """The numbers of chains and draws, and the arrays that make a state, along one axis."""
    if np.ndim(sites.get("group", 0)) not in (3, 4):
        raise InputError(f"The draws lack 'group' over (chain, draw), or over draws. {_REMEDY}")
    *lead, _, n_components = np.shape(sites["group"])
    if not np.size(sites["group"]):
        raise InputError("There are no draws. Sample first.")
    state = initial_state(target, np.zeros(1, np.int32), capacity=n_components)
    shapes = {}
    with precision():
        for name, field in parameter_fields(target).items():
            is_needed = not (field.is_latent or distributions.is_fixed(field.law(state, target)))
            if is_needed and getattr(state, name).size:
                shapes[name] = getattr(state, name).shape
    if target.structure.common_variance and "variance" in shapes:
        shapes["variance"] = (1,)
    if target.data.known is None:
        shapes |= (
            {"log_weights": (n_components,)}
            if "log_weights" in sites
            else {"breaks": (n_components - 1,)}
        )
        shapes |= {"labels": (int(np.sum(target.data.active)),)} if "labels" in sites else {}
    if n_components < target.prior.n_named:
        raise InputError(
            f"The draws have {n_components} groups, fewer than the model names. {_REMEDY}"
        )
    values = {name: _flattened(name, sites, (*lead,), shape) for name, shape in shapes.items()}
    return (1, *lead)[-2:], values


def _flattened(
    name: str, sites: Mapping[str, Any], lead: tuple[int, ...], shape: tuple[int, ...]
) -> np.ndarray:
    if name not in sites:
        raise InputError(f"The draws lack {name!r}. {_REMEDY}")
    values = np.asarray(sites[name], float)
    if values.shape not in (shape, lead + shape):
        raise InputError(f"{name!r} has the shape {values.shape}, not {lead + shape}. {_REMEDY}")
    if not np.isfinite(np.exp(values) if name == "log_weights" else values).all():
        raise InputError(f"The draws of {name!r} are not all finite. Sample again, in float64.")
    return np.broadcast_to(values, lead + shape).reshape(np.prod(lead), *shape)


@program()
def _complete(key: Values, values: dict[str, Values], target: Target) -> tuple[State, Array]:
    """The states, and whether each has a positive likelihood."""

    def complete(numbered: tuple[Array, dict[str, Array]]) -> tuple[State, Array]:
        count, parameters = numbered[0], dict(numbered[1])
        labels, log_weights = parameters.pop("labels", None), parameters.pop("log_weights", None)
        state = resolve(parameters, target)[0]
        state = state if log_weights is None else state._replace(log_weights=log_weights)
        log_odds = log_joint_by_component(state, target)
        if labels is not None:
            is_own = jnp.arange(len(log_odds))[:, None] == pad_to(labels, state.labels.shape)
            log_odds = jnp.where(is_own, log_odds, distributions.NEVER)
        is_possible = (log_odds.max(0) > distributions.NEVER / 2) | ~target.data.active
        return labelled(fold_in(key, count), state, log_odds, target), is_possible.all()

    return jax.lax.map(complete, (jnp.arange(len(values["group"])), values))
