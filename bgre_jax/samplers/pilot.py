"""Starting a large panel from a fit of a sample of its units.

Two copies of one group drift and merge ever more slowly as the units grow in number. Among a
thousand they merge at once, so spread starts are resolved there first.
"""

from dataclasses import replace

import jax
import numpy as np

from bgre_jax._compiled.padding import pad_to
from bgre_jax.core.state import ABSENT
from bgre_jax.core.target import Target
from bgre_jax.models.rough.guide import GuideSummary
from bgre_jax.partitions.tied import Tied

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
