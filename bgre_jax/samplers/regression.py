"""The regression as the driver sees it: where its chains start, and what they run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from bgre_jax._runtime.padding import pad_to
from bgre_jax._runtime.tracing import Generator, as_array, namespace, repeat, without_holes
from bgre_jax.core.blocks import Block
from bgre_jax.core.part import having
from bgre_jax.core.partition import first_capacity
from bgre_jax.core.state import ABSENT, State
from bgre_jax.core.target import Target, initial_state
from bgre_jax.models.initialisation import GuideSummary, pooled_variance, refine_partition
from bgre_jax.partitions.tied import Tied
from bgre_jax.samplers.draws import Draws
from bgre_jax.samplers.driver import Settings, sample
from bgre_jax.samplers.sampler import Costs
from bgre_jax.samplers.sweep import default_blocks

# --------------------------------------------------------------------------------------------------
# Where chains start: spread over partitions, so that R-hat can see a chain that is stuck.


_CLUSTERED_UNITS = 2_000


def hopeless_chains(fit: np.ndarray, n_groups: np.ndarray, target: Target) -> dict[int, int]:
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
    xp, slots = namespace(features), np.arange(n_groups)[:, None]
    sample = features[rng.permutation(len(features))[:_CLUSTERED_UNITS]]
    if n_groups == 1:
        return np.zeros(len(features), np.int32)
    chances = rng.random(n_groups - 1)

    def add_seed(last: Any, so_far: tuple[Any, Any]) -> tuple[Any, Any]:
        centres, distances = so_far
        distances = xp.minimum(distances, ((sample - centres[last]) ** 2).sum(1))
        cumulative = distances.cumsum()
        seed = sample[(cumulative < chances[last] * cumulative[-1]).sum()]
        return xp.where(slots == last + 1, seed, centres), distances

    def nearest(points: Any, centres: Any, is_used: Any) -> Any:
        return xp.where(is_used, (centres**2).sum(1) - 2 * points @ centres.T, np.inf).argmin(1)

    def recentre(_: Any, clusters: tuple[Any, Any]) -> tuple[Any, Any]:
        members = nearest(sample, *clusters) == slots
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
    if isinstance(partition := target.structure.partition, Tied):
        structure = replace(target.structure, partition=partition.base)
        target = Target(structure, target.data, target.prior._replace(ties=None))
    data = jax.tree.map(lambda values: values[..., units], target.data._replace(gaps=ABSENT))
    return target._replace(data=data._replace(gaps=target.data.gaps))


def extend_labels(
    target: Target, units: np.ndarray, labels: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw every unit's group from normal groups fitted to the guide of some labelled units."""
    summary, (slots, labels) = GuideSummary.of(target), np.unique(labels, return_inverse=True)
    members = (labels[:, None] == np.arange(len(slots))).astype(float)
    count, total, squares = (values[..., units] @ members for values in summary)
    mean = total / np.maximum(count, 1e-9)
    scatter, n_rows = np.maximum(squares - (mean * total).sum(0), 0), count.sum(0)
    if target.structure.common_variance:
        scatter, n_rows = scatter.sum(keepdims=True), n_rows.sum(keepdims=True)
    log_precision = np.log((n_rows + 1) / (scatter + 1))
    log_odds = summary.log_joint(mean.T, log_precision[:, None], np.log(members.sum(0))[:, None])
    drawn = (log_odds + rng.gumbel(size=log_odds.shape)).argmax(0)
    # Only a table gives slots a meaning. Otherwise the lowest keep the capacity small.
    drawn = drawn if target.data.membership is None else slots[drawn]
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
            record=n_units * (1 + n_own) + 32 * n_rows * len(having(parts, "path_prior")),
            slot=max(n_units * (1 + n_rows * n_own), 2**16),
            seconds=3e-5 + sum(part.cost[0] for part in parts) + 1e-9 * n_units * n_rows * per_row,
            seconds_per_slot=1e-9 * n_units * (4 + n_rows * (1 + 3 * n_own**2) / 2),
        )

    def hopeless(self, draws: Draws, target: Target) -> dict[int, int]:
        if (fit := draws.stats.get("labels_log_likelihood")) is None:
            return {}
        return hopeless_chains(fit, np.count_nonzero(draws.states.sizes, -1), target)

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
