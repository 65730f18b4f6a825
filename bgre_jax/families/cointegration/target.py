r"""The arrays of an error-correction model's posterior.

For unit :math:`i` in group :math:`k`, with 0 for the period before its first row,

.. math::
    \Delta y_{it} = \phi_k (y_{i,t-1} - y_{i0}) + b_k'(x_{i,t-1} - x_{i0}) + a_i
                    + \sum_l \gamma_{il} \Delta y_{i,t-l} + \delta_i' \Delta x_{it}
                    + f_t + \sigma_i \epsilon_{it}.

The long-run coefficients are :math:`-b_k / \phi_k`. Without a relation both are 0.

A free intercept would bias :math:`\phi` as it does Dickey and Fuller's test, and enough random
walks would then all seem to adjust. Measured from its first period, a unit's level drops out, and
what is left in :math:`a_i`, a drift and the pull of its first gap, is a random effect (as in Hsiao,
Pesaran and Tahmiscioglu, 2002). Its mean is linear in the unit's first changes and its regressors'
mean changes, and its sd is the group's ``spread`` times :math:`\sigma_i`.

The q columns are, in order: the r short-run ones, a one, the r that shift the intercept, the
regressors' levels, and the outcome's. All have a coefficient by group. The first r + 1 also have
one by unit, around the group's.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from bgre_jax._compiled.arrays import Values
from bgre_jax.core.partition import PartitionPrior
from bgre_jax.core.state import ABSENT


@jax.tree_util.register_static
@dataclass(frozen=True)
class CorrectionStructure:
    """What changes a compiled program. `n_short` is r, and `n_levels` is the regressors plus 1."""

    partition: PartitionPrior
    n_short: int
    n_levels: int


class Changes(NamedTuple):
    """A panel in standardised units. Absent rows and padded units are zero throughout.

    Attributes
    ----------
    columns : (q, R, N)
    products : (q, q, N)
        Their sums of products.
    outcome, weight : (R, N)
    active, known, membership
        As in the regression's `Data`.
    waves : (m, R) or None
        Orthonormal paths, or zeros, that span what the units' columns have in common.
    wave_products : (m, q + m, N) or None
        Each unit's sums of products of those with its columns, and then with each other.
    """

    columns: Values
    products: Values
    outcome: Values
    weight: Values
    active: Values
    known: Values | None = None
    membership: Values | None = None
    waves: Values = ABSENT
    wave_products: Values = ABSENT

    @property
    def not_by_unit(self) -> tuple[str, ...]:
        """The fields whose last axis is not the unit."""
        return ("waves",)


class CorrectionPrior(NamedTuple):
    """The prior, in standardised units. A pair is the mean and sd of a normal log.

    Attributes
    ----------
    concentration_shape, concentration_rate, concentration_learned, n_named, ties
        As in the regression's `Hyperprior`.
    sds : (q,)
        Of a group's coefficients, which are normal around 0.
    blur
        What each row adds to its unit's squares, so that one that never moves keeps a variance.
    relation
        The chance that a group has one.
    spread, unit_sd, shock_sd : (2,)
    variance_shape, variance_scale : (2,)
        A unit's variance is ``InverseGamma(shape, shape * scale)``.
    """

    concentration_shape: Values
    concentration_rate: Values
    concentration_learned: Values
    n_named: Values
    sds: Values
    blur: Values
    ties: Any = None
    relation: Values = np.array(0.5)
    spread: Values = np.array([np.log(0.3), 1.5])
    unit_sd: Values = np.array([np.log(0.1), 1.2])
    shock_sd: Values = np.array([np.log(0.1), 1.5])
    variance_shape: Values = np.array([np.log(5.0), 1.5])
    variance_scale: Values = np.array([-1.0, 3.0])


class CorrectionTarget(NamedTuple):
    """A posterior of error-correction models."""

    structure: CorrectionStructure
    data: Changes
    prior: CorrectionPrior
