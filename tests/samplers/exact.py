"""Exact posteriors of tiny panels: a sum over all partitions, with quadrature for the rest.

Models here have one common coefficient, and a base measure that is not learned.
"""

import functools
import itertools
from dataclasses import replace

import numpy as np
from scipy import special, stats

from bgre_jax.partitions import MixtureOfFiniteMixtures, PitmanYor
from bgre_jax.partitions.dependent import STICKINESS_PRIOR, Linked, Switching
from bgre_jax.partitions.table import DISTRUST_PRIOR, Finite
from bgre_jax.parts import Stationary
from bgre_jax.parts.periods import Paths
from bgre_jax.parts.traits import SETTLED_PRIOR

PAIRS = [(0, 4, 1.0), (1, 3, 0.0), (1, 2, 0.9), (2, 3, 0.7), (2, 4, 0.2), (0, 2, 0.6)]
"""Two units, and the probability that they share a group."""


def labellings(n_units, n_named=0):
    """Every assignment to named groups or new ones, the new numbered by first appearance."""
    found = [()]
    for _ in range(n_units):
        found = [(*old, new) for old in found for new in range(max([n_named - 1, *old]) + 2)]
    return np.array(found)


def canonical(labels, n_named=0):
    """Renumber (B, N) labels as `labellings` does."""
    first = (labels[:, :, None] == labels[:, None]).argmax(2)
    opens = (first == np.arange(labels.shape[1])) & (labels >= n_named)
    numbers = np.take_along_axis(opens.cumsum(1), first, 1) - 1 + n_named
    return np.where(labels < n_named, labels, numbers)


def posterior(target):
    """All labellings, their probabilities, and the posterior mean of the common coefficient."""
    structure, data, prior = target
    n_named = int(prior.n_named) if data.membership is not None else 0
    support = labellings(int(data.active.sum()), n_named)

    sd = np.sqrt(prior.common.value[0])
    slopes = prior.common_mean[0] + sd * np.linspace(-6, 6, 121)
    spacing = 1.0
    if Stationary() in structure.parts:
        slopes, spacing = np.polynomial.legendre.leggauss(121)
    log_slopes = stats.norm.logpdf(slopes, prior.common_mean[0], sd) + np.log(spacing)
    nodes, weights = np.polynomial.legendre.leggauss(60)
    distribution = stats.invgamma(prior.variance_shape, scale=prior.variance_scale)
    variances = prior.variance_floor * np.exp(5 * (nodes + 1))
    masses = (
        5
        * weights
        * variances
        * distribution.pdf(variances)
        / distribution.sf(prior.variance_floor)
    )
    assert abs(masses.sum() - 1) < 1e-6

    @functools.cache
    def log_group(members):
        log_grid = _log_likelihood(target, list(members), slopes, variances)
        if structure.common_variance:
            return log_grid
        return special.logsumexp(log_grid, b=masses, axis=1)

    log_joint = np.empty((len(support), len(slopes)))
    for index, labels in enumerate(support):
        total = sum(log_group(tuple(np.flatnonzero(labels == k))) for k in set(labels))
        if structure.common_variance:
            total = special.logsumexp(total, b=masses, axis=1)
        with np.errstate(divide="ignore"):
            log_joint[index] = total + log_slopes + np.log(_partition_prior(target, labels))
    joint = special.softmax(log_joint)
    return support, joint.sum(1), joint.sum(0) @ slopes


def _log_likelihood(target, members, slopes, variances):
    """A group's log density on a grid of slopes by variances, from its dense covariance."""
    structure, data, prior = target
    rows, which = np.nonzero(data.weight[:, members])
    units = np.array(members)[which]
    grouped = data.grouped[:, rows, units].T
    covariance = grouped * prior.group.value @ grouped.T
    if {Paths(False), Paths(True)} & {*structure.parts}:
        steps = prior.own["paths"].spread.value * prior.own["paths"].profile
        is_walk = Paths(True) in structure.parts
        among = np.minimum.outer(steps.cumsum(), steps.cumsum()) if is_walk else np.diag(steps)
        covariance = covariance + among[np.ix_(rows, rows)]
    basis = np.eye(len(rows))
    for column, variance in zip(data.unit[:, rows, units], prior.unit.value, strict=True):
        by_unit = column[:, None] * (units[:, None] == np.array(members))
        if np.isinf(variance):
            # A flat prior leaves the likelihood of the contrasts that do not involve the effects.
            basis = np.linalg.svd(by_unit)[0][:, len(members) :]
        else:
            covariance = covariance + variance * by_unit @ by_unit.T
    values, vectors = np.linalg.eigh(basis.T @ covariance @ basis)
    errors = data.outcome[rows, units] - grouped @ prior.group_mean
    errors = (errors - slopes[:, None] * data.common[0, rows, units]) @ basis @ vectors
    total = values + variances[:, None]
    return -(np.log(2 * np.pi * total).sum(1) + errors**2 @ (1 / total).T) / 2


def _partition_prior(target, labels):
    """The prior probability of a labelling, up to a constant."""
    structure, data, prior = target
    sizes = np.bincount(labels)
    if isinstance(structure.partition, Linked):
        base = target._replace(structure=replace(structure, partition=structure.partition.base))
        return _partition_prior(base, labels) * link_factor(PAIRS, labels)
    if isinstance(structure.partition, Switching):
        return _spells(target, labels) * _fading_traits(target, labels)
    if structure.partition == Finite():
        return special.perm(prior.n_named, len(sizes)) * special.factorial(sizes).prod()
    if data.membership is not None:
        return _table_prior(target, labels)
    if structure.partition == MixtureOfFiniteMixtures():
        return _finite_mixtures(prior, sizes)
    discount = structure.partition.discount if isinstance(structure.partition, PitmanYor) else 0.0
    chance = _urn(prior, labels, discount)
    if data.traits is not None:
        chance *= np.prod([_traits(target, labels == group) for group in range(len(sizes))])
    return chance


def link_factor(pairs, labels):
    """Each pair's probability of being as it is, which is its odds but for a constant."""
    return np.prod([p if labels[one] == labels[other] else 1 - p for one, other, p in pairs])


def _spells(target, labels):
    """Sum over where spells open, with the stickiness integrated out."""
    dependence, (nodes, weights) = target.prior.dependence, np.polynomial.legendre.leggauss(20)
    units, steps, stickiness = dependence.units[:6], dependence.steps[:6], (nodes + 1) / 2
    order = np.lexsort([steps, units])
    follows = np.diff(units[order]) == 0
    later, earlier = order[1:][follows], order[:-1][follows]
    stays, total = stickiness[:, None] ** (steps[later] - steps[earlier]), 0.0
    for opens in map(np.array, itertools.product([False, True], repeat=len(later))):
        if (opens | (labels[later] == labels[earlier])).all():
            chance = weights * stats.beta.pdf(stickiness, *STICKINESS_PRIOR)
            chance = chance @ np.where(opens, 1 - stays, stays).prod(1)
            total += chance * _urn(target.prior, np.delete(labels, later[~opens]))
    return total


def _fading_traits(target, labels):
    """Sum over whose first number is of its group, with the share of those integrated out."""
    numbers, known, blur, _ = traits = target.data.traits
    total, holders = 0.0, np.flatnonzero(known[0])
    for lost in map(np.array, itertools.product([False, True], repeat=len(holders))):
        heeded, others = known.copy(), holders[lost]
        heeded[0, others] = 0
        seen = traits._replace(known=heeded, blur=blur * heeded)
        seen = target._replace(data=target.data._replace(traits=seen))
        chance = special.beta(*np.add([*SETTLED_PRIOR], [(~lost).sum(), lost.sum()]))
        chance *= np.prod(stats.norm.pdf(numbers[0, others]) * np.exp(-blur[0, others] / 2))
        total += chance * np.prod([_traits(seen, labels == group) for group in set(labels)])
    return total


def _traits(target, is_member):
    """A group's density of its numbers, by quadrature over the variance, and of its categories."""
    traits = [values[:, np.flatnonzero(is_member)] for values in target.data.traits]
    variances, chance = np.exp(np.arange(-8, 16, 0.1)), 1.0
    for numbers, known, blur, resolution in zip(
        *traits[:3], target.prior.own["traits"].resolution, strict=True
    ):
        numbers, size = numbers[known > 0], int(known.sum())
        shape = np.eye(size) + 1 / resolution
        squares = numbers @ np.linalg.solve(shape, numbers) + blur.sum()
        normal = np.exp(-squares / variances / 2) / np.sqrt(
            (2 * np.pi * variances) ** size * np.linalg.det(shape)
        )
        chance *= 0.1 * variances * stats.invgamma.pdf(variances, 1, scale=resolution) @ normal
    for levels in np.split(traits[3], target.structure.parts[-1].n_levels[:1]):
        seen = np.ones(len(levels))
        for unit in levels.T[levels.any(0)]:
            chance, seen = chance * (seen @ unit) / seen.sum(), seen + unit
    return chance


def _table_prior(target, labels):
    """Sum over which units ignore the table, with the chance of that integrated out."""
    table, n_named = target.data.membership[:, : len(labels)], int(target.prior.n_named)
    is_listed = table.sum(0) > 0
    by_table = np.array([table[k, i] if k < n_named else 0.0 for i, k in enumerate(labels)])
    total = 0.0
    for free in map(np.array, itertools.product([False, True], repeat=len(labels))):
        if chance := by_table[~free].prod():
            counts = (free & is_listed).sum(), (~free).sum()
            chance *= special.beta(*np.add([*DISTRUST_PRIOR], counts))
            total += chance * _urn(target.prior, labels[free])
    return total


def _finite_mixtures(prior, sizes):
    """Dirichlet-multinomial chances, averaged over a negative binomial number of further groups."""
    counts, rate = np.arange(1, 200), prior.concentration_rate
    chances = stats.nbinom.pmf(counts - 1, prior.concentration_shape, rate / (1 + rate))
    seatings = special.perm(counts, len(sizes)) / special.poch(counts, sizes.sum())
    return chances @ seatings * special.factorial(sizes).prod()


def _urn(prior, labels, discount=0.0):
    """The chance of seating units one by one. A named group starts with one seated."""
    nodes, weights = _laguerre(float(prior.concentration_shape))
    concentration = nodes / prior.concentration_rate
    seated = list(range(int(prior.n_named)))
    for label in labels:
        opening = concentration + discount * len(set(seated))
        pull = seated.count(label) - discount if label in seated else opening
        weights = weights * pull / (len(seated) + concentration)
        seated.append(label)
    return weights.sum()


@functools.cache
def _laguerre(shape):
    return special.roots_genlaguerre(80, shape - 1)
