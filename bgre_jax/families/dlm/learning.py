"""The steps of a fit, which alternate between the units' filters and their pooled regressions.

`with_special_days` runs a pilot on a few units, which also gives the usual dynamics. `learn` fits
all units under those, tunes each filter on the residuals, finds the outliers, whitens the columns
again, and learns the groups. The filters see the residuals of a posterior draw, as in stochastic
EM, since those of the mean would look too calm. `adopt` fits further units under those groups.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from bgre_jax._runtime import robust
from bgre_jax._runtime.tracing import pad_to
from bgre_jax.families.dlm import filter as kalman
from bgre_jax.families.dlm import pooling
from bgre_jax.families.dlm.design import Layout, Regression
from bgre_jax.families.dlm.filter import Monitored
from bgre_jax.families.dlm.pooling import CoefficientPool, Evidence, Marginal
from bgre_jax.families.history import History

_PILOT_UNITS = 64
_HELD_ROUNDS = 3
"""Labels first move after this many rounds. At the start the covariance within groups includes that
between them, so labels that moved at once would empty most groups."""


class Units(NamedTuple):
    """The estimates for n units.

    Attributes
    ----------
    coefficients, deviations : (n, p)
        The posterior mean, and one posterior draw's distance from it.
    dynamics : (n, 9)
        The unconstrained `filter.Dynamics`.
    noise, spread : (n,)
        The variance of the noise, and lambda: the factor on the coefficients' prior covariance.
    chances : (n, K)
        The probability of each group.
    """

    coefficients: np.ndarray
    deviations: np.ndarray
    dynamics: np.ndarray
    noise: np.ndarray
    spread: np.ndarray
    chances: np.ndarray

    def take(self, units: np.ndarray | slice) -> "Units":
        """Select some of the units."""
        return Units(*(values[units] for values in self))

    def put(self, units: np.ndarray | slice, others: "Units") -> None:
        """Overwrite some of the units."""
        for ours, theirs in zip(self, others, strict=True):
            ours[units] = theirs


class Learned(NamedTuple):
    """What all units share.

    Attributes
    ----------
    transient : (K, p)
        The part of each group's mean in the `pool` that is put down to shocks.
    common_doubt, doubts : (p, p), (K, p, p)
        The covariance of the lasting part: that which all groups share, and each one's own.
    dynamics, noise : (9,), ()
        The median unit's.
    """

    layout: Layout
    pool: CoefficientPool
    transient: np.ndarray
    common_doubt: np.ndarray
    doubts: np.ndarray
    dynamics: np.ndarray
    noise: float

    def usual_units(self, n: int) -> Units:
        """The estimates for units of which nothing is known."""
        chances = self.pool.sizes / self.pool.sizes.sum()
        b = chances @ (self.pool.means - self.transient)
        one = b, 0 * b, self.dynamics, self.noise, 1.0, chances
        return Units(*(np.repeat([values], n, 0) for values in one))


class Labelling(NamedTuple):
    """How to label the units: in up to `n_groups`, of which all stay if fixed, or as `known`."""

    n_groups: int
    is_fixed: bool = False
    known: np.ndarray | None = None


def with_special_days(layout: Layout, history: History) -> tuple[Layout, np.ndarray]:
    """Run the pilot. Returns the layout with the days that stand out, and the usual dynamics."""
    history = history.of_units(slice(None, None, -(-history.y.shape[1] // _PILOT_UNITS)))
    pilot = Regression(layout, history, None)
    _, units = _update(pilot, *_start(pilot, kalman.USUAL), 4)
    units, seen = _refilter(pilot, units, 10)
    rest = pilot.z - pilot.means(units.coefficients[..., None])[..., 0] - seen.states[..., 0]
    almanac = layout.almanac.with_special_days(pilot.steps, np.nan_to_num(rest))
    return layout._replace(almanac=almanac), np.median(units.dynamics, 0)


def learn(
    regression: Regression, dynamics: np.ndarray, labelling: Labelling
) -> tuple[Learned, Units]:
    """Fit the model, starting from the same (9,) dynamics in all units."""
    pool, units = _update(regression, *_start(regression, dynamics), 2)
    units, seen = _refilter(regression, units, 3)
    evidence = _evidence(regression, seen.rows, units)
    pool, units = _update(regression, evidence, pool, units, _HELD_ROUNDS + 3, labelling)
    lasting, common_doubt, doubts = _without_shocks(regression, evidence, pool, units)
    units, _ = _refilter(regression, units, 3)
    usual = np.median(units.dynamics, 0), float(np.median(units.noise))
    learned = Learned(regression.layout, pool, pool.means - lasting, common_doubt, doubts, *usual)
    return learned, _lasting(learned, units)


def adopt(regression: Regression, learned: Learned, priors: np.ndarray) -> Units:
    """Fit units under the learned groups, given (n, K) prior probabilities of those."""
    units, pool = learned.usual_units(regression.n_units), learned.pool
    precision, rng = pooling.inverse(pool.within), np.random.default_rng(0)
    for rounds in 0, 2:
        units, seen = _refilter(regression, units, rounds)
        evidence = _evidence(regression, seen.rows, units)
        for _ in range(2):
            marginal = Marginal(evidence, precision, units.noise, units.spread)
            chances = softmax(np.log(priors + 1e-300) + marginal.log_likelihoods(pool), 1)
            b, noise, spread = pooling.update_variances(
                evidence, marginal, chances @ pool.means, learned.noise
            )
            units = units._replace(coefficients=b, noise=noise, spread=spread, chances=chances)
        units = units._replace(deviations=marginal.draw(rng, 1)[..., 0])
    return _lasting(learned, units)


def monitor(
    regression: Regression,
    units: Units,
    b: np.ndarray,
    steps: tuple | np.ndarray = (1,),
    start: int = 0,
) -> Monitored:
    """Filter the residuals under (n, p, k) coefficients, from period `start` to the horizon."""
    z = pad_to(regression.z, (len(regression.steps), regression.n_units), np.nan)
    return _monitor(regression, units, z[start:, :, None] - regression.means(b)[start:], steps)


class Whitened(NamedTuple):
    """A tile of units after the filter.

    Attributes
    ----------
    evidence
        Their regressions on all the rows.
    errors, variance : (t, n, p + 1), (t, n)
        In the last t periods: the one-step errors of the columns and the outcome, and ahead those
        from the last past period.
    """

    units: slice
    evidence: Evidence
    errors: np.ndarray
    variance: np.ndarray


def whiten(
    regression: Regression, rows: np.ndarray, dynamics: np.ndarray, start: int | None = None
) -> Iterator[Whitened]:
    """Yield tiles of whitened regressions, given the `Monitored.rows`.

    Errors are kept from period `start`, which by default is the first one ahead.
    """
    lengths, start = (
        regression.layout.almanac.drifting,
        regression.n_past if start is None else start,
    )
    for units, tile in regression.tiles(len(regression.blocks)):
        products, errors, variance = kalman.whiten(
            tile.shared, tile.own_columns(), rows[:, units], dynamics[units], lengths, start
        )
        n_rows = (np.count_nonzero(rows[:, units, 0], 0) - 1).clip(0)
        yield Whitened(units, Evidence.of(products, n_rows), errors, variance)


def _monitor(
    regression: Regression, units: Units, rest: np.ndarray, steps: tuple | np.ndarray = (1,)
) -> Monitored:
    lengths = regression.layout.almanac.drifting
    parts = [
        kalman.monitor(rest[:, tile], units.dynamics[tile], units.noise[tile], lengths, steps)
        for tile, _ in regression.tiles(2)
    ]
    if len(parts) == 1:
        return parts[0]
    return Monitored(*(np.concatenate(one, 1) for one in zip(*parts, strict=True)))


def _evidence(regression: Regression, rows: np.ndarray, units: Units) -> Evidence:
    """All the units' whitened regressions, given the `Monitored.rows`."""
    n, p = units.coefficients.shape
    evidence = Evidence(np.empty((n, p, p)), np.empty((n, p)), np.empty(n), np.empty(n))
    for tile in whiten(regression, rows, units.dynamics):
        for whole, part in zip(evidence, tile.evidence, strict=True):
            whole[tile.units] = part
    return evidence


def _start(regression: Regression, dynamics: np.ndarray) -> tuple[Evidence, CoefficientPool, Units]:
    """A start at which each block, and the noise, explains a fair share of the one-step errors."""
    n, blocks = regression.n_units, regression.blocks
    pooled = [str(at) for at, term in enumerate(regression.layout.terms) if term.is_pooled]
    zeros, ones = np.zeros((n, len(blocks))), np.ones(n)
    units = Units(zeros, zeros, np.tile(dynamics, (n, 1)), ones, ones, ones[:, None])
    rows = ~np.isnan(regression.z[..., None]) * np.array([1.0, 0.0, 1.0])
    evidence = _evidence(regression, rows, units)
    variances = evidence.total / evidence.n_rows.clip(1)
    usual = float(robust.median(np.where(variances > 1e-12, variances, np.nan), empty=1e-4))
    noise = (evidence.total + usual / 10) / (evidence.n_rows + 0.1) / 3
    pool = CoefficientPool.start(usual / np.bincount(blocks)[blocks].clip(1, 8) / 2)
    # The updates multiply a variance, so one that starts at almost 0 stays there.
    free = np.where(np.isin(regression.components, pooled), 1e-8, 1.0)
    pool = pool._replace(within=free * pool.within, between=free * pool.between)
    return evidence, pool, units._replace(noise=noise)


def _refilter(regression: Regression, units: Units, rounds: int) -> tuple[Units, Monitored]:
    """Tune the dynamics in some rounds, rescale the noise to match, and find the outliers."""
    both = np.dstack([units.coefficients, units.coefficients + units.deviations])
    # The trend stays in the residuals. Less its fitted line, a random walk would look stationary.
    both[:, 0] = 0
    rest = regression.z[..., None] - regression.means(both)[: regression.n_past]
    almanac, at_mean, drawn = regression.layout.almanac, rest[..., :1], rest[..., 1:]
    reach = min(almanac.reach, max(regression.n_past // 6, 1))
    steps = np.geomspace(max(reach / 20, 1), reach, 3).round().astype(int)
    seen = _monitor(regression, units, at_mean)
    units = units._replace(
        dynamics=kalman.tune(drawn[..., 0], seen, units.dynamics, steps, almanac.drifting, rounds)
    )
    seen = _monitor(regression, units, drawn)
    size = robust.typical_size(seen.errors[..., 0, 0] / np.sqrt(seen.variance[..., 0]))
    units = units._replace(noise=np.where(size > 1e-6, np.pi / 2 * size**2, units.noise))
    return units, _monitor(regression, units, at_mean)


def _update(
    regression: Regression,
    evidence: Evidence,
    pool: CoefficientPool,
    units: Units,
    rounds: int,
    labelling: Labelling = Labelling(1),  # noqa: B008
) -> tuple[CoefficientPool, Units]:
    """Update the labels, groups and variances in rounds, of which the second opens the groups."""
    blocks, (b, _, dynamics, noise, spread, chances) = regression.blocks, units
    room = np.empty_like(evidence.square)
    for at in range(rounds):
        marginal = Marginal(evidence, pooling.inverse(pool.within), noise, spread, room)
        if at == 1 and labelling.n_groups > 1:
            labels = labelling.known
            labels = (
                pooling.first_labels(pool, marginal, labelling.n_groups)
                if labels is None
                else labels
            )
            chances, pool = (
                np.eye(labelling.n_groups)[labels],
                pool._replace(between=pool.within / 2),
            )
        elif at >= _HELD_ROUNDS and chances.shape[1] > 1 and labelling.known is None:
            # A finite mixture's Dirichlet prior counts one unit in each group, a process none.
            others = (pool.sizes - chances + labelling.is_fixed).clip(1e-3)
            chances = pooling.update_labels(pool, marginal, chances, np.log(others)) + 1e-12
            chances = chances[:, labelling.is_fixed | (chances.sum(0) > 0.5)]
            chances /= chances.sum(1, keepdims=True)
        pool, used = pooling.update_groups(pool, marginal, chances, blocks)
        pool = pooling.update_within(pool, marginal, chances, used, blocks)
        b, noise, spread = pooling.update_variances(
            evidence, marginal, chances @ pool.means, np.median(noise).clip(1e-10)
        )
    return pool, Units(
        b, marginal.draw(np.random.default_rng(0), 1)[..., 0], dynamics, noise, spread, chances
    )


def _without_shocks(
    regression: Regression, evidence: Evidence, pool: CoefficientPool, units: Units
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The groups' lasting means, and their common and own covariances.

    Shocks to all units are removed from the overall mean, and those to a group from its distance.
    """
    seen, p = monitor(regression, units, units.coefficients[..., None]), len(regression.blocks)
    errors = np.nan_to_num(seen.errors[..., 0, 0])
    precision = (errors != 0) * seen.rows[..., 2] / seen.variance[..., 0] / units.noise

    def lasting(chances: np.ndarray, means: np.ndarray, errors: np.ndarray) -> tuple:
        square = (chances.T / units.noise) @ evidence.square.reshape(len(chances), -1)
        scores, total = precision * errors, precision @ chances
        # Products of different units' errors estimate the shocks' variance, free of the noise's.
        misfit = (((scores @ chances) ** 2 - scores**2 @ chances**2) / (total + 1e-300)).sum(0)
        count = np.count_nonzero(total, 0)
        return pooling.without_shocks(
            means, square.reshape(-1, p, p), misfit.clip(0), count, regression.blocks
        )

    centre = np.average(units.chances @ pool.means, 0, 1 / units.noise)
    overall, (common_doubt,) = lasting(np.ones((regression.n_units, 1)), centre[None], errors)
    if len(pool.means) == 1:
        return overall, common_doubt, pool.doubts
    common = (precision * errors).sum(1) / (precision.sum(1) + 1e-300)
    own, doubts = lasting(units.chances, pool.means - centre, errors - common[:, None])
    return overall + own, common_doubt, doubts + pool.doubts


def _lasting(learned: Learned, units: Units) -> Units:
    """The units without the shocks' part of their coefficients, and with the doubt about that."""
    rng = np.random.default_rng(1)
    by_group = np.hstack([pooling.draw_normal(rng, one, 1) for one in learned.doubts])
    by_group += pooling.draw_normal(rng, learned.common_doubt, 1)
    b = units.coefficients - units.chances @ learned.transient
    return units._replace(
        coefficients=b, deviations=units.deviations + by_group.T[units.chances.argmax(1)]
    )
