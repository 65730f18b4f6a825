r"""The arrays of a regression's posterior: its data and its prior.

Every such model is this equation, in standardised units, for row :math:`t` of unit :math:`i` in
group :math:`k`:

.. math::
    y_{ti} = z_{ti}'\gamma_k + x_{ti}'\beta + w_{ti}'u_i + m_{ti}
             + \sigma_k e^{v_{ti} / 2} (o_{ti} + \epsilon_{ti}), \qquad
    \epsilon_{ti} \sim \mathrm{Normal}(0, 1 / \lambda_{ti})

Parts supply the columns :math:`z, x, w`, add to the mean :math:`m` and the log variance :math:`v`,
and may supply the latent offset :math:`o` (skewness) or precision :math:`\lambda` (heavy tails).

The unit or the group is always the last axis, so that arithmetic vectorises along it. Axes are
named N (units, padded), R (rows of a unit), K (mixture components), and q, p, r (grouped, common
and unit columns). The fields are provisional: they may change between releases.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from bgre_jax._runtime.arrays import Values
from bgre_jax._runtime.tracing import namespace
from bgre_jax.core.state import ABSENT

SPREAD_SCALE = 0.01
"""The default scale of a hierarchical variance's inverse gamma prior."""


class Sketch(NamedTuple):
    """The sketch: rough statistics of each unit's residuals from a fixed within estimate.

    It starts chains and steers proposals, and has no effect on the posterior.

    Attributes
    ----------
    count, mean : (C, N)
        The residuals' number and mean in each cell: one cell, or one a period if effects vary.
    scatter : (N,)
        Their sum of squares around the unit's own mean.
    """

    count: Values  # type: ignore[assignment]
    mean: Values
    scatter: Values


class TraitValues(NamedTuple):
    """The clustering covariates: values that are fixed within a unit and inform its group.

    Attributes
    ----------
    numbers, known, blur : (D, N)
        The standardised numeric covariates; 1 where they are observed; and a variance that is added
        to their squared distances, so that tied values cannot form a degenerate group.
    levels : (C, N)
        Indicators of the levels of the categorical covariates.
    """

    numbers: Values
    known: Values
    blur: Values
    levels: Values


class Data(NamedTuple):
    """A panel as standardised columns. Absent rows and padded units are zero throughout.

    Where nothing in the model depends on a row's period, each unit's rows are replaced by the
    triangular factor of their QR decomposition, which has the same sums of squares. The data of a
    forecast have only the columns.

    Attributes
    ----------
    grouped : (q, R, N)
        Columns with a coefficient by group. The first is the intercept, or a loading.
    common : (p, R, N)
        Columns with one coefficient. The outcome's lags come first.
    unit : (r, R, N)
        Columns with a coefficient by unit.
    own : dict of (c, R, N)
        Columns that a part keeps for itself, by the part's name.
    outcome, weight : (R, N)
        The outcome, and 1 for a row that is in the likelihood or else 0.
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
        The clustering covariates.
    sketch : Sketch
        The sketch, which starts chains and steers proposals.
    limits : (2, R, N) or None
        How far below and above `outcome` a latent outcome may lie. Both are 0 if it is observed.
        For a negative binomial, they are the count, and its `outcome` before that was centred.
    periods : (N,) or None
        If units switch groups, each of their rows is a unit here, and R is 1. This is then the
        row's position in `gaps`, and in any field by row.

    Examples
    --------
    >>> print(setup.target.data.active.sum(), len(setup.target.data.common))
    11 2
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
    sketch: Sketch = ABSENT
    limits: Values = ABSENT
    periods: Values = ABSENT

    @property
    def by_row(self) -> dict[str, Any]:
        """The fields whose last axes are the row and the unit, by name."""
        names = "grouped", "common", "unit", "own", "outcome", "weight", "limits"
        return {name: getattr(self, name) for name in names}

    @property
    def not_by_unit(self) -> tuple[str, ...]:
        """The fields whose last axis is not the unit."""
        return ("gaps",)


class Spread(NamedTuple):
    """The prior of some variances: ``InverseGamma(shape, scale)`` where `learned`, else `value`.

    Where a variance is learned, `value` is where chains start. All fields have one shape.

    Examples
    --------
    >>> print(bg.parts.Spread.fixed(4.0).learned, bg.parts.Spread.unknown(start=0.1).learned)
    False True
    """

    value: Values
    shape: Values
    scale: Values
    learned: Values

    @classmethod
    def fixed(cls, value: float) -> Self:
        """A known variance."""
        return cls(namespace(value).array(value, float), np.ones(()), np.ones(()), np.array(False))

    @classmethod
    def unknown(cls, start: float, shape: float = 1.0, scale: float = SPREAD_SCALE) -> Self:
        """A variance with an inverse gamma prior, which chains start at `start`."""
        xp = namespace(start, scale)
        return cls(xp.array(start, float), np.array(shape), xp.array(scale, float), np.array(True))

    @classmethod
    def cauchy(cls, scale: float) -> Self:
        """The variance that makes a normal coefficient Cauchy, as a scale mixture.

        Chains start it wide, so that the coefficient is not stuck near 0.
        """
        return cls.unknown((10 * scale) ** 2, 0.5, scale**2 / 2)


class HalfCauchySpread(Spread):
    """The prior of variances whose square roots are half-Cauchy, with the squared `scale`.

    Unlike an inverse gamma, it lets effects that are absent vanish (Gelman, 2006). It is an inverse
    gamma of `shape` one half, whose own scale is gamma with that shape and the scale `scale`.
    """

    __slots__ = ()

    @classmethod
    def of(cls, start: float, sd: float) -> Self:
        """A variance whose square root has the median `sd`, which chains start at `start`."""
        return cls.unknown(start, 0.5, sd**2)


class Hyperprior(NamedTuple):
    """The hyperparameters of the hierarchical prior, in standardised units.

    Attributes
    ----------
    common_mean, common : (p,), Spread of (p,)
        A common coefficient's normal prior. Variance 0 fixes it; a learned one makes it Cauchy.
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
        How many leading components are groups that persist when empty, each with Dirichlet
        weight 1: all groups of a finite or known partition, and those of a membership table.
    own
        Each part's `Part.constants`, by its name.
    dependence
        The arrays of a prior on partitions under which the labels are dependent, or None.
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
