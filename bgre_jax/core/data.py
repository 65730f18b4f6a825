r"""The arrays of a regression's posterior: its data and its prior.

Every such model is this equation, in standardised units, for row :math:`t` of unit :math:`i` in
group :math:`k`:

.. math::
    y_{ti} = z_{ti}'\gamma_k + x_{ti}'\beta + w_{ti}'u_i + m_{ti}
             + \sigma_k e^{v_{ti} / 2} (o_{ti} + \epsilon_{ti}), \qquad
    \epsilon_{ti} \sim \mathrm{Normal}(0, 1 / \lambda_{ti})

Parts give the columns :math:`z, x, w`, add to the mean :math:`m` and the log variance :math:`v`,
and may own the offset :math:`o` or the weight :math:`\lambda`.

The unit or the group is always the last axis, so that arithmetic runs along it. Axes are named
N (units, padded), R (rows of a unit), K (components for groups), and q, p, r (grouped, common and unit
columns). The fields are provisional: they may change between releases.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.tracing import namespace
from bgre_jax.core.state import ABSENT

SPREAD_SCALE = 0.01


class Guide(NamedTuple):
    """Residuals from a fixed within estimate. They steer proposals and starts, and nothing else.

    Attributes
    ----------
    count, mean : (C, N)
        Their number and mean in each cell: one cell, or one a period if effects vary.
    scatter : (N,)
        Their sum of squares around the unit's own mean.
    """

    count: Values  # type: ignore[assignment]
    mean: Values
    scatter: Values


class TraitValues(NamedTuple):
    """What is fixed within a unit and informs its group.

    Attributes
    ----------
    numbers, known, blur : (D, N)
        Standardised values, 1 where they are known, and what is added to their squared distances.
    levels : (C, N)
        1 for each category that a unit is in.
    """

    numbers: Values
    known: Values
    blur: Values
    levels: Values


class Data(NamedTuple):
    """A panel as standardised columns. Absent rows and padded units are zero throughout.

    Where nothing in the model depends on a row's period, each unit's rows are replaced by the
    triangular factor of their QR decomposition, which has the same sums of squares. A row that is
    forecast has only the columns.

    Attributes
    ----------
    grouped : (q, R, N)
        Columns with a coefficient by group. The first is the intercept, or a loading.
    common : (p, R, N)
        Columns with one coefficient. The outcome's lags come first.
    unit : (r, R, N)
        Columns with a coefficient by unit.
    own : of (c, R, N)
        Columns that a part keeps for itself, by the part's name.
    outcome : (R, N)
    weight : (R, N)
        1 for a row that counts, and otherwise 0.
    n_rows : (N,)
        The number of observations behind a unit's rows.
    active : (N,)
        False for the units at the end that only pad the arrays.
    gaps : (R,)
        Calendar steps since the previous row (1 for the first), and 0 for rows of padding.
    membership : (N_named, N) or None
        A researcher's probabilities of the named groups; all zero for an unlisted unit.
    known : (N,) or None
        The labels of a known partition.
    traits : TraitValues or None
    guide : Guide
    limits : (2, R, N) or None
        How far below and above `outcome` a latent outcome may lie. Both are 0 if it is seen.
    periods : (N,) or None
        If units switch groups, each of their rows is a unit here, and R is 1. This is then its
        place in `gaps`, and in any field by row.
    """

    grouped: Values
    common: Values
    unit: Values
    own: Mapping[str, Values]
    outcome: Values = ABSENT
    weight: Values = ABSENT
    n_rows: Values = ABSENT
    active: Values = ABSENT
    gaps: Values = ABSENT
    membership: Values = ABSENT
    known: Values = ABSENT
    traits: TraitValues = ABSENT
    guide: Guide = ABSENT
    limits: Values = ABSENT
    periods: Values = ABSENT

    @property
    def not_by_unit(self) -> tuple[str, ...]:
        """The fields whose last axis is not the unit."""
        return ("gaps",)


class Spread(NamedTuple):
    """The prior of some variances: ``InverseGamma(shape, scale)`` where `learned`, else `value`.

    Where a variance is learned, `value` is where chains start. All fields have one shape.
    """

    value: Values
    shape: Values
    scale: Values
    learned: Values

    @classmethod
    def fixed(cls, value: float) -> Self:
        """One variance that is known."""
        return cls(namespace(value).array(value, float), np.ones(()), np.ones(()), np.array(False))

    @classmethod
    def unknown(cls, start: float, shape: float = 1.0, scale: float = SPREAD_SCALE) -> Self:
        """One variance that is learned."""
        xp = namespace(start, scale)
        return cls(xp.array(start, float), np.array(shape), xp.array(scale, float), np.array(True))

    @classmethod
    def cauchy(cls, scale: float) -> Self:
        """What makes a normal coefficient Cauchy. It starts wide, to let the data speak."""
        return cls.unknown((10 * scale) ** 2, 0.5, scale**2 / 2)


class Hyperprior(NamedTuple):
    """The prior, in standardised units.

    Attributes
    ----------
    common_mean : (p,)
    common : Spread of (p,)
        A common coefficient is normal. A variance of 0 fixes it; a learned one makes it Cauchy.
    group_mean, group_mean_variance : (q,)
        The normal prior of the mean of the groups' coefficients. A variance of 0 fixes it.
    group : Spread of (q,)
        The variance of the groups' coefficients around that mean. It may be 0.
    unit : Spread of (r,)
        The variance of the units' coefficients around 0. Infinity makes their prior flat.
    variance_shape, variance_scale, variance_floor : ()
        An error variance is inverse gamma, truncated below the floor.
    variance_scale_learned : ()
        If true the shape is 1, and the scale is ``Gamma(1, 1)``.
    variance_log_mass : ()
        The log of the mass above the floor, where the scale is not learned.
    concentration_shape, concentration_rate, concentration_learned : ()
        The concentration is gamma if learned, and otherwise shape over rate.
    n_named : ()
        The first components are groups that persist when empty, each with Dirichlet weight 1: all
        groups of a finite or known partition, and those of a membership table.
    own
        Each part's `Part.constants`, by its name.
    dependence
        The arrays of a prior on partitions that ties the labels together, or None.
    """

    common_mean: Values
    common: Spread
    group_mean: Values
    group_mean_variance: Values
    group: Spread
    unit: Spread
    variance_shape: Values
    variance_scale: Values
    variance_floor: Values
    variance_scale_learned: Values
    variance_log_mass: Values
    concentration_shape: Values
    concentration_rate: Values
    concentration_learned: Values
    n_named: Values
    own: Mapping[str, Any]
    dependence: Any = None
