r"""The arrays that define a posterior (`Target`) and a point in it (`State`).

Every model is this regression, in standardised units, for row :math:`t` of unit :math:`i` in
group :math:`k`:

.. math::
    y_{ti} = z_{ti}'\gamma_k + x_{ti}'\beta + w_{ti}'u_i + p_{tk} + \delta_t
             + \sigma_{ti} (\psi h_{ti} + \epsilon_{ti}), \qquad
    \sigma_{ti}^2 = \sigma_k^2 \exp(v_{ti}'\theta) / \lambda_i

with :math:`\epsilon_{ti}` normal and :math:`h_{ti}` half-normal, both of precision
:math:`\lambda_{ti}`. A part that a model lacks is `None`, or has no columns.

The unit or the group is always the last axis, so that arithmetic runs along it. Axes are named
N (units, padded), R (rows of a unit), K (slots for groups), and q, p, r, v (grouped, common,
unit and volatility columns). The fields are provisional: they may change between releases.
"""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import jax

Values: TypeAlias = Any
"""An array: JAX's inside a compiled program, and NumPy's before and after one."""
Part: TypeAlias = Any
"""An array, or None in a model whose `Structure` lacks that part."""

TAILS_PRIOR = (1.1, 1.0)
"""Mean and sd of the normal prior of ``log(df - 2)``."""
SPREAD_PRIOR = (2.0, 1.0)
"""Mean and sd of the normal prior of ``log(unit_df - 2)``."""
PERSISTENCE_PRIOR = (0.6, 0.5)
"""Mean and sd of the normal prior of ``arctanh(shock_persistence)``."""
SKEW_SD = 1.0
"""The sd of the normal prior of ``skew``, whose mean is zero."""
VOLATILITY_SD = 0.25
"""The sd of the normal prior of each ``volatility`` coefficient, whose mean is zero."""
DISTRUST_PRIOR = (0.6, 1.4)
"""The Beta prior of ``distrust``."""


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class Structure:
    """The choices that change a compiled program. All else about a model is in its arrays."""

    partition: Literal["dp", "finite", "table", "known"] = "dp"
    ordered: bool = False
    path: Literal["independent", "random-walk"] | None = None
    variance: Literal["group", "common", "unit"] = "group"
    errors: Literal["normal", "student", "skew-student"] = "normal"
    shocks: bool = False


class Data(NamedTuple):
    """A panel as standardised columns. Absent rows and padded units are zero throughout.

    Where nothing in the model depends on a row's period, each unit's rows are replaced by the
    triangular factor of their QR decomposition, which has the same sums of squares.

    Attributes
    ----------
    outcome : (R, N)
    grouped : (q, R, N)
        Columns with a coefficient by group. The first is the intercept, or a loading.
    common : (p, R, N)
        Columns with one coefficient. The outcome's lags come first.
    unit : (r, R, N)
        Columns with a coefficient by unit.
    volatility : (v, R, N)
        Columns of the log variance.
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
    strata : (N,) or None
        Numbers from 0 for sets of units whose first outcomes lie far apart. Each group belongs to
        one of them, all equally likely, and holds only its units.
    guide : Guide
    """

    outcome: Values
    grouped: Values
    common: Values
    unit: Values
    volatility: Values
    weight: Values
    n_rows: Values
    active: Values
    gaps: Values
    membership: Part
    known: Part
    strata: Part
    guide: "Guide"


class Guide(NamedTuple):
    """Residuals from a fixed within estimate. They steer proposals and starts, and nothing else.

    Attributes
    ----------
    count, mean : (C, N)
        Their number and mean in each cell: one cell, or one a period if effects vary.
    scatter : (N,)
        Their sum of squares around the unit's own mean.
    """

    count: Values
    mean: Values
    scatter: Values


class Spread(NamedTuple):
    """The prior of some variances: ``InverseGamma(shape, scale)`` where `learned`, else `value`.

    Where a variance is learned, `value` is where chains start. All fields have one shape.
    """

    value: Values
    shape: Values
    scale: Values
    learned: Values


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
    path : Spread of ()
    path_profile : (R,)
        A path's value, or its step in a random walk from 0, is normal with mean 0 and variance
        ``path_variance * path_profile``.
    shock : Spread of ()
        The stationary variance of the shocks, which are an AR(1) in calendar time.
    variance_shape, variance_scale, variance_floor : ()
        An error variance is inverse gamma, truncated below the floor.
    variance_scale_learned : ()
        If true the shape is 1, and the scale is ``Gamma(1, 1)``.
    variance_log_mass : ()
        The log of the mass above the floor, where the scale is not learned.
    concentration_shape, concentration_rate, concentration_learned : ()
        The concentration is gamma if learned, and otherwise shape over rate.
    n_named : ()
        The first slots are groups that persist when empty, each with Dirichlet weight 1: all
        groups of a finite or known partition, and those of a membership table.
    """

    common_mean: Values
    common: Spread
    group_mean: Values
    group_mean_variance: Values
    group: Spread
    unit: Spread
    path: Spread
    path_profile: Values
    shock: Spread
    variance_shape: Values
    variance_scale: Values
    variance_floor: Values
    variance_scale_learned: Values
    variance_log_mass: Values
    concentration_shape: Values
    concentration_rate: Values
    concentration_learned: Values
    n_named: Values


class Target(NamedTuple):
    """A posterior distribution. It is an argument, so one program serves all panels of a shape."""

    structure: Structure
    data: Data
    prior: Hyperprior


class State(NamedTuple):
    """A point in the posterior.

    Attributes
    ----------
    clock : ()
        Sweeps made so far.
    labels : (N,)
        Each unit's slot. Padded units have slot 0, and are not counted in `sizes`.
    sizes : (K,)
    log_weights : (K,)
        Minus infinity for a slot that holds no atom. What the slots leave of 1 belongs to
        atoms too small to be proposed.
    concentration : ()
    common : (p,)
    group : (q, K)
    unit : (r, N)
    variance : (K,)
        Equal in all slots when the variance is common.
    common_variance, group_mean, group_variance, unit_variance, variance_scale
        The parameters of the base measure, as in `Hyperprior`.
    volatility : (v,)
    path, path_variance : (R, K), ()
    shocks, shock_variance, shock_persistence : (R,), (), ()
    row_precision, df : (R, N), ()
        ``Gamma(df / 2, df / 2)`` weights, which make the errors Student.
    row_skew, skew : (R, N), ()
        The half-normal :math:`h` and its coefficient.
    unit_precision, unit_df : (N,), ()
        ``Gamma(unit_df / 2, unit_df / 2)`` weights, which spread variances around the group's.
    free, distrust : (N,), ()
        Which units follow the weights rather than the membership table, and the chance of that.
    log_sticks : (2, K)
        For ordered sticks, the logs of each stick :math:`V_k` and of :math:`1 - V_k`.
    """

    clock: Values
    labels: Values
    sizes: Values
    log_weights: Values
    concentration: Values
    common: Values
    group: Values
    unit: Values
    variance: Values
    common_variance: Values
    group_mean: Values
    group_variance: Values
    unit_variance: Values
    variance_scale: Values
    volatility: Values
    path: Part = None
    path_variance: Part = None
    shocks: Part = None
    shock_variance: Part = None
    shock_persistence: Part = None
    row_precision: Part = None
    df: Part = None
    row_skew: Part = None
    skew: Part = None
    unit_precision: Part = None
    unit_df: Part = None
    free: Part = None
    distrust: Part = None
    log_sticks: Part = None


GROUP_FIELDS = ("sizes", "log_weights", "group", "variance", "path", "log_sticks")
"""The fields of `State` whose last axis is the slot."""
UNIT_FIELDS = ("labels", "unit", "unit_precision", "free")
"""The fields of `State` that hold a few values for each unit."""
ROW_FIELDS = ("row_precision", "row_skew")
"""The fields of `State` that hold a value for each row. They are never stored."""
