r"""Units that change group: a sticky Markov chain of labels.

In each calendar step a unit keeps its group with chance :math:`s`, the stickiness. Otherwise it
draws one from the weights :math:`w`, as it did at first, and may draw the same:

.. math:: P(z_t = k \mid z_{t-1} = j) = s \, [j = k] + (1 - s) \, w_k.

So its rows fall into *spells*, whose labels are independent draws from the weights. Each row is a
unit of the target, and is ``free`` if it opens a spell. Given the spells, the base prior's blocks
and the splits and merges treat them as they would units.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax._runtime.arrays import Values, by_unit, materialize, sum_of_logs
from bgre_jax._runtime.elementary import exp_of_negative
from bgre_jax._runtime.padding import pad_to
from bgre_jax._runtime.random import Key, split, uniform
from bgre_jax._runtime.tracing import Generator, namespace
from bgre_jax.core.blocks import AnyTarget, Block, takes_streams
from bgre_jax.core.distributions import Beta, Field
from bgre_jax.core.moves import random_walk
from bgre_jax.core.partition import Chooser, with_labels
from bgre_jax.core.state import ABSENT, State
from bgre_jax.core.tiles import in_tiles, restricted
from bgre_jax.partitions.process import LabelsInfo
from bgre_jax.partitions.tied import Tied
from bgre_jax.partitions.weights import is_in_play

STICKINESS_PRIOR = Beta(9.0, 1.0)
_STEPS, _MOST_BANDS = 3, 6
_SUREST = 30.0
"""Beyond these log odds the stickiness would round to 1."""


class Chains(NamedTuple):
    """How the N rows that a target takes as units follow each other in n real units.

    The first n are each unit's last row.

    Attributes
    ----------
    rows : (R, n)
        Each unit's rows in order, after any padding, which is N.
    places : (N,)
        Each row's place in the flattened `rows`.
    units, steps : (N,)
        Its unit and its calendar step.
    gaps : (N,)
        The steps since the unit's row before it. Infinite for a first row, and for padding.
    levels : (N,)
        The outcome less the regressors' part. Like the guide, it only steers the starts.
    """

    rows: Values
    places: Values
    units: Values
    steps: Values
    gaps: Values
    levels: Values = ABSENT

    def by_chain(self, values: Values, fill: Any) -> Array:
        """(..., R, n) of (..., N) values."""
        return jnp.take(values, self.rows, -1, mode="fill", fill_value=fill)

    def by_row(self, values: Array) -> Array:
        """(N,) of (R, n) values."""
        return values.ravel()[self.places]


@dataclass(frozen=True)
class Switching(Tied):
    """The weights of a Dirichlet process or a finite mixture, behind `Chains` of labels."""

    option = "switching"
    moves = ("split_merge", "labels")

    def fields(self) -> dict[str, Field]:
        stickiness = Field(STICKINESS_PRIOR, 0.95, support=(0.0, 1.0))
        return self.base.fields() | {"stickiness": stickiness, "free": Field(None, True, "unit")}

    def blocks(self) -> dict[str, Block]:
        return self.base.blocks() | {"stickiness": draw_stickiness}

    def free_units(self, state: State, target: AnyTarget) -> Values:
        return state.free & target.data.active

    def leaders(self, state: State, target: AnyTarget) -> Array:
        """The first row of each row's spell."""
        chains, own = target.prior.ties, jnp.arange(len(state.free), dtype=jnp.int32)

        def follow(leader: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            return (jnp.where(row[0], row[1], leader),) * 2

        rows = chains.by_chain(state.free, True), chains.rows
        leaders = jax.lax.scan(follow, chains.rows[0], rows)[1]
        return jnp.where(target.data.active, chains.by_row(leaders), own)

    def draw_labels(
        self, rng_key: Key, state: State, target: AnyTarget, choose: Chooser
    ) -> tuple[State, LabelsInfo]:
        """Draw all units' labels and spells, by filtering forward and sampling backward.

        As in the base's slice step, a row in an atom that is too small to be in play stays there.
        """
        chains, in_play = target.prior.ties, materialize(is_in_play(state, target))
        weights, shape = jnp.exp(state.log_weights), chains.rows.shape

        def draw(rows: Array, *lots: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            def cut(arrays: Any) -> Any:
                return materialize(
                    jax.tree.map(lambda one: jnp.take(one, rows.ravel(), -1, mode="clip"), arrays)
                )

            own, is_row = restricted(state, target, cut), rows.ravel() < len(state.labels)
            moves = by_unit(in_play, labels := own[0].labels) & is_row
            logs = jnp.where(in_play[:, None], choose.log_likelihoods(*own), -jnp.inf)
            may_take = (jnp.arange(len(logs))[:, None] == labels) | ~is_row
            logs = materialize(jnp.where(moves, logs, jnp.where(may_take, 0.0, -jnp.inf)))
            likelihoods = exp_of_negative(materialize(logs - (top := logs.max(0))))
            likelihoods = likelihoods.reshape(-1, *rows.shape).swapaxes(0, 1)
            gaps = jnp.where(is_row, cut(chains.gaps), jnp.inf).reshape(rows.shape)
            stays, first = chance_of_staying(state.stickiness, gaps), 0 * likelihoods[0]
            filtered, totals = filter_forward(first, likelihoods, stays, weights)
            total = jnp.where(moves, top + jnp.log(totals.ravel()), 0.0).sum()
            return (total, moves.sum()), _sample_backward(filtered, stays, weights, *lots)

        tiles = in_tiles(lambda cut: cut(chains.rows), *shape)
        (total, count), drawn = tiles.run(draw, *(uniform(key, shape) for key in split(rng_key)))
        labels, free = map(chains.by_row, drawn)
        state = with_labels(state._replace(free=free | ~target.data.active), labels, target)
        return state, LabelsInfo(total * state.sizes.sum() / jnp.maximum(count, 1))

    def start(self, target: AnyTarget, chain: int, n_groups: int, rng: Generator) -> np.ndarray:
        """Every other chain starts from bands of rows, and the rest from bands of whole units.

        Whole units can lead to a mode in which rho is near 1 and each move is a passing jump. From
        rows banded by their level, rho starts too low, and rises to the mode of lasting moves.
        """
        chains, active = target.prior.ties, target.data.active
        units, residuals = chains.units[active], target.data.guide.mean[0, active]
        count = int(self.base.start(target, chain, n_groups, rng))
        if chain % 2:
            values = (np.bincount(units, residuals) / np.bincount(units))[units]
        else:
            values = chains.levels[active] + residuals * (chain % 4 == 2)
            count = min(count, _MOST_BANDS) if self.can_grow else count
        edges = np.quantile(values, np.arange(1, count) / count)
        labels = np.unique(np.searchsorted(edges, values), return_inverse=True)[1]
        return pad_to(labels.astype(np.int32), active.shape)

    def summary(self, draws: State, prior: Any) -> dict[str, Values]:
        """``move_rate`` is the chance that a unit is in another group one step later."""
        shares = namespace(draws).exp(draws.log_weights)
        rate = (1 - draws.stickiness) * (1 - (shares**2).sum(-1))
        return {"stickiness": draws.stickiness, "move_rate": rate} | self.base.summary(draws, prior)


def chance_of_staying(stickiness: Values, gaps: Values) -> Array:
    """The chance that a spell outlasts some steps, which may be infinitely many."""
    return jnp.exp(gaps * jnp.log(stickiness))


def filter_forward(
    first: Array, likelihoods: Array, stays: Array, weights: Array
) -> tuple[Array, Array]:
    """(R, K, n) Each slot's chance given the rows so far, and each row's (R, n) likelihood.

    `first` has the (K, n) chances before the first row. A step costs K, and not its square.
    """

    def step(before: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        likelihood, stay = row
        joint = materialize(likelihood * (stay * before + (1 - stay) * weights[:, None]))
        after = joint / (total := materialize(joint.sum(0)))
        return after, (after, total)

    return jax.lax.scan(step, first, (likelihoods, stays))[1]


def pick(chances: Array, lots: Array) -> Array:
    """(n,) The slots in which uniform `lots` fall, among (K, n) or (K, 1) chances."""

    def add(so_far: tuple[Array, Array], chance: Array) -> tuple[tuple[Array, Array], None]:
        left = so_far[0] - chance
        return (left, so_far[1] + (left > 0)), None

    start = lots * chances.sum(0) * (1 - 1e-12), jnp.zeros(lots.shape, jnp.int32)
    return jax.lax.scan(add, start, chances, unroll=16)[0][1]


def _sample_backward(
    filtered: Array, stays: Array, weights: Array, for_label: Array, for_spell: Array
) -> tuple[Array, Array]:
    """(R, n) Labels, and whether each opens a spell, from uniform lots for either.

    Before a row that opens one, the filter stands.
    """

    def step(later: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[Any, Any]:
        (label, stay), (chances, own_stay, for_label, for_spell) = later, row
        kept = stay * jnp.take_along_axis(chances, label[None], 0)[0]
        opens = for_spell * (kept + (1 - stay) * weights[label]) >= kept
        label = jnp.where(opens, pick(chances, for_label), label)
        return (label, own_stay), (label, opens)

    after = jnp.zeros(stays.shape[1], jnp.int32), jnp.zeros(stays.shape[1])
    rows = filtered, stays, for_label, for_spell
    labels, next_opens = jax.lax.scan(step, after, rows, reverse=True)[1]
    return labels, jnp.roll(next_opens, 1, 0)


@takes_streams
def draw_stickiness(rng_key: Key, state: State, target: AnyTarget) -> State:
    """Move the stickiness given the labels and the weights, with the spells integrated out.

    The label step must redraw the spells.
    """
    chains = target.prior.ties
    before = chains.by_row(jnp.roll(chains.by_chain(state.labels, 0), 1, 0))
    weights = by_unit(jnp.exp(state.log_weights), state.labels)
    is_same, weights = materialize((before == state.labels, weights))

    def log_density(log_odds: Array) -> Array:
        stay = chance_of_staying(jax.nn.sigmoid(log_odds), chains.gaps)
        chances = jnp.where(jnp.isinf(chains.gaps), 1.0, stay * is_same + (1 - stay) * weights)
        prior = jnp.array(STICKINESS_PRIOR) @ jax.nn.log_sigmoid(log_odds * jnp.array([1, -1]))
        return jnp.where(log_odds[0] < _SUREST, sum_of_logs(chances) + prior, -jnp.inf)

    start = jnp.log(state.stickiness) - jnp.log1p(-state.stickiness)
    log_odds = random_walk(rng_key, start[None], log_density, state.sizes.sum(), _STEPS)
    return state._replace(stickiness=jax.nn.sigmoid(log_odds[0]))
