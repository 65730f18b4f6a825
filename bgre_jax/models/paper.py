"""Zhang (2020) in one file: the grouped random effects model and its Gibbs sampler.

Unit i = 1..N belongs to a latent group g_i. In period t = 1..T its outcome is

    y_it = alpha_{g_i,t} + beta' x_it + sigma_{g_i} e_it,    e_it ~ N(0, 1),

where the regressors x_it include y_{i,t-1}, whose coefficient is the paper's rho. The groups come
from a Dirichlet process of concentration a, in its stick-breaking form (Sethuraman, 1994):

    P(g_i = k) = w_k = V_k (1 - V_1) ... (1 - V_{k-1}),    V_k ~ Beta(1, a).

Effects are time-invariant or time-varying, and the variance is common or grouped, which makes the
paper's four estimators. Panels are balanced, and slopes are common to all units.

**Exactness.** The paper keeps its sticks in order, and its printed updates of that order and of a
do not leave the posterior invariant. Here groups have no order, so Escobar and West's update is
valid and no label-switching moves are needed. The process is not truncated, but arrays hold a
fixed number C of components, the capacity. A sweep that needs more sets `Info.overflow`; a run
that never sets it is draw for draw the run that unlimited components would give.

This file is for reading and changing. `bgre_jax.fit` with ``prior="paper"`` samples the same
posterior and mixes far better: moving one unit at a time, as here, seldom splits or merges groups.

References
----------
- Antoniak (1974). Mixtures of Dirichlet processes with applications to Bayesian nonparametric
  problems.
- Escobar and West (1995). Bayesian density estimation and inference using mixtures.
- Pitman (1996). Some developments of the Blackwell-MacQueen urn scheme.
- Sethuraman (1994). A constructive definition of Dirichlet priors.
- Walker (2007). Sampling the Dirichlet mixture model with slices.
- Zhang (2020). Forecasting with Bayesian grouped random effects in panel data.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from jax import Array
from jax.scipy import linalg, special, stats


class Data(NamedTuple):
    """A balanced panel of N units, T periods and P regressors."""

    outcome: Array
    """(N, T) y."""
    regressors: Array
    """(N, T, P) x: the lagged outcome and any others, without an intercept."""


class Prior(NamedTuple):
    """Independent priors. A group has D effects: 1 if time-invariant, T if time-varying."""

    effect_mean: Array
    """(D,) The mean of each group's normal effects."""
    effect_covariance: Array
    """(D, D) Their covariance."""
    coefficient_variance: float = 100.0
    """The variance of each coefficient, which is normal around zero."""
    variance_shape: float = 6.0
    """The shape of each error variance's inverse gamma distribution."""
    variance_scale: float = 5.0
    """Its scale."""
    concentration_shape: float = 0.4
    """The shape of the concentration's gamma distribution."""
    concentration_rate: float = 10.0
    """Its rate."""


class State(NamedTuple):
    """The chain's position. Of its C components, those that hold a unit are the groups."""

    labels: Array
    """(N,) g, each unit's component. Only the partition that they make has a meaning."""
    effects: Array
    """(C, D) alpha."""
    variances: Array
    """(C,) sigma^2. With a common variance, all are equal."""
    coefficients: Array
    """(P,) beta."""
    concentration: Array
    """() a."""


class Info(NamedTuple):
    """What a sweep reports."""

    n_groups: Array
    """() K, the number of components that hold a unit."""
    overflow: Array
    """() Whether the slices needed more than C components. If so, rerun with the same key and a
    larger capacity: keeping the run, or trying other keys, biases K downwards."""


def default_prior(data: Data, *, time_varying: bool = False) -> Prior:
    """The paper's prior: effects around pooled least squares, with 200 times its covariance.

    Parameters
    ----------
    data
        The panel. The prior suits errors of about unit variance.
    time_varying
        Whether a group has an effect for each period, or one for all.

    Returns
    -------
    Prior
        Its shapes tell the other functions which kind of effects the model has.

    Examples
    --------
    >>> y = jax.random.normal(jax.random.key(0), (20, 6))
    >>> data = Data(outcome=y[:, 1:], regressors=y[:, :-1, None])
    >>> default_prior(data, time_varying=True).effect_covariance.shape
    (5, 5)
    """
    n_units, n_periods = data.outcome.shape
    n_effects = n_periods if time_varying else 1
    dummies = jnp.tile(_dummies(n_periods, n_effects), (n_units, 1))
    design = jnp.hstack([dummies, data.regressors.reshape(n_units * n_periods, -1)])
    pseudoinverse = jnp.linalg.pinv(design)
    estimate = pseudoinverse @ data.outcome.ravel()
    residuals = data.outcome.ravel() - design @ estimate
    variance = residuals @ residuals / (design.shape[0] - design.shape[1])
    covariance = variance * pseudoinverse @ pseudoinverse.T
    return Prior(estimate[:n_effects], 200 * covariance[:n_effects, :n_effects])


def log_density(state: State, data: Data, prior: Prior, *, common_variance: bool = False) -> Array:
    """The log joint density of the outcomes, the partition and the parameters.

    The weights and the empty components are integrated out. That leaves K groups of sizes n_k
    the probability a^K Gamma(a) / Gamma(a + N) prod_k Gamma(n_k) (Antoniak, 1974).

    Parameters
    ----------
    state, data, prior
        The point at which to evaluate, the panel and the prior.
    common_variance
        Whether all groups share one error variance.

    Returns
    -------
    Array
        A scalar: the log posterior, up to a constant.

    Examples
    --------
    >>> data = Data(outcome=jnp.array([[0.0], [9.0]]), regressors=jnp.zeros((2, 1, 1)))
    >>> prior = Prior(effect_mean=jnp.zeros(1), effect_covariance=100 * jnp.eye(1))
    >>> apart = init(jnp.array([0, 1]), data, prior, capacity=2)._replace(effects=data.outcome)
    >>> together = apart._replace(labels=jnp.array([0, 0]))
    >>> bool(log_density(apart, data, prior) > log_density(together, data, prior))
    True
    """
    sizes, a = _sizes(state), state.concentration
    occupied, n_units = sizes > 0, len(state.labels)
    partition = special.gammaln(a) - special.gammaln(a + n_units)
    partition += jnp.sum(jnp.log(a) + special.gammaln(sizes), where=occupied)
    effects = stats.multivariate_normal.logpdf(
        state.effects, prior.effect_mean, prior.effect_covariance
    )
    # The inverse gamma density is the gamma density of the reciprocal, times a Jacobian.
    variances = stats.gamma.logpdf(
        1 / state.variances, prior.variance_shape, scale=1 / prior.variance_scale
    ) - 2 * jnp.log(state.variances)
    return (
        _log_likelihoods(state, data)[state.labels, jnp.arange(n_units)].sum()
        + partition
        + jnp.sum(effects, where=occupied)
        + (variances[0] if common_variance else jnp.sum(variances, where=occupied))
        + stats.norm.logpdf(state.coefficients, scale=jnp.sqrt(prior.coefficient_variance)).sum()
        + stats.gamma.logpdf(a, prior.concentration_shape, scale=1 / prior.concentration_rate)
    )


# The Gibbs blocks, in the order of a sweep. The first four have the weights integrated out.


def _draw_effects(rng_key: Array, state: State, data: Data, prior: Prior) -> State:
    """Draw each component's effects from their conjugate normal (Zhang, 2020, appendix A).

    With the prior N(m, S) and the (T, D) dummies Z, alpha_k has precision
    Q = S^-1 + n_k Z'Z / sigma_k^2 and mean Q^-1 (S^-1 m + Z' sum_i (y_i - X_i beta) / sigma_k^2),
    summing over the n_k members. So an empty component draws from the prior.
    """
    dummies = _dummies(data.outcome.shape[1], len(prior.effect_mean))
    prior_precision = jnp.linalg.inv(prior.effect_covariance)

    def draw(key: Array, size: Array, total: Array, variance: Array) -> Array:
        precision = prior_precision + size * dummies.T @ dummies / variance
        shift = prior_precision @ prior.effect_mean + dummies.T @ total / variance
        return _normal(key, precision, shift)

    keys = jax.random.split(rng_key, len(state.effects))
    totals = _sum_by_component(data.outcome - data.regressors @ state.coefficients, state)
    return state._replace(effects=jax.vmap(draw)(keys, _sizes(state), totals, state.variances))


def _draw_variances(rng_key: Array, state: State, data: Data, prior: Prior, common: bool) -> State:
    """Draw the error variances from their conjugate inverse gamma (Zhang, 2020, appendix A).

    With the prior IG(s, b), sigma_k^2 ~ IG(s + n_k T / 2, b + SSR_k / 2), where SSR_k sums the
    members' squared residuals. A common variance is one such draw, with all units as members.
    """
    residuals = data.outcome - data.regressors @ state.coefficients - state.effects[state.labels]
    counts = _sizes(state) * residuals.shape[1]
    squares = _sum_by_component((residuals**2).sum(axis=1), state)
    if common:
        counts, squares = counts.sum(), squares.sum()
    shape, scale = prior.variance_shape + counts / 2, prior.variance_scale + squares / 2
    variances = scale / jax.random.gamma(rng_key, shape)
    return state._replace(variances=jnp.broadcast_to(variances, state.variances.shape))


def _draw_coefficients(rng_key: Array, state: State, data: Data, prior: Prior) -> State:
    """Draw rho and the slopes from their conjugate normal (Zhang, 2020, appendix A).

    With the prior N(0, v I), beta has precision Q = I / v + sum_i X_i'X_i / sigma_{g_i}^2 and
    mean Q^-1 sum_i X_i'(y_i - alpha_{g_i}) / sigma_{g_i}^2.
    """
    weighted = data.regressors / state.variances[state.labels, None, None]
    precision = jnp.eye(len(state.coefficients)) / prior.coefficient_variance
    precision += jnp.einsum("itp,itq->pq", weighted, data.regressors)
    shift = jnp.einsum("itp,it->p", weighted, data.outcome - state.effects[state.labels])
    return state._replace(coefficients=_normal(rng_key, precision, shift))


def _draw_concentration(rng_key: Array, state: State, prior: Prior) -> State:
    """Draw the concentration given the number of groups (Escobar and West, 1995).

    With the prior Gamma(s, rate r), draw eta ~ Beta(a + 1, N). Then a is gamma with rate
    r - log eta, and with shape s + K or s + K - 1 at odds of s + K - 1 to N (r - log eta).
    This is valid only with the weights integrated out, so they must be drawn after it.
    """
    key_eta, key_shape, key_gamma = jax.random.split(rng_key, 3)
    n_units, n_groups = len(state.labels), jnp.count_nonzero(_sizes(state))
    eta = jax.random.beta(key_eta, state.concentration + 1, n_units)
    rate = prior.concentration_rate - jnp.log(eta)
    smaller = prior.concentration_shape + n_groups - 1
    is_larger = jax.random.bernoulli(key_shape, smaller / (smaller + n_units * rate))
    return state._replace(concentration=jax.random.gamma(key_gamma, smaller + is_larger) / rate)


def _draw_log_weights(rng_key: Array, state: State) -> tuple[Array, Array]:
    """Draw the (C,) log weights given the partition, and the log of what they leave unbroken.

    The groups and the rest share (w_1, ..., w_K, rest) ~ Dirichlet(n_1, ..., n_K, a), and within
    the rest lies a new Dirichlet process (Pitman, 1996). Stick-breaking deals it out to the empty
    components, each of which takes a share V ~ Beta(1, a) of what remains. Logs avoid underflow.
    """
    key_dirichlet, key_sticks = jax.random.split(rng_key)
    sizes, a = _sizes(state), state.concentration
    # A Dirichlet vector is independent gamma draws over their total. The rest comes first.
    shapes = jnp.append(a, sizes)
    log_gammas = jax.random.loggamma(key_dirichlet, jnp.where(shapes > 0, shapes, 1))
    log_shares = jax.nn.log_softmax(log_gammas, where=shapes > 0)
    # -log(1 - V) is exponential with rate a. Occupied components take nothing from the rest.
    log_kept = jnp.where(sizes > 0, 0, -jax.random.exponential(key_sticks, sizes.shape) / a)
    log_rest = log_shares[0] + jnp.cumulative_sum(log_kept, include_initial=True)
    log_sticks = log_rest[:-1] + jnp.log(-jnp.expm1(log_kept))
    return jnp.where(sizes > 0, log_shares[1:], log_sticks), log_rest[-1]


def _draw_labels(rng_key: Array, state: State, data: Data) -> tuple[State, Array]:
    """Draw the weights, then every unit's group by slice sampling (Walker, 2007).

    Given a slice u_i ~ Uniform(0, w_{g_i}), unit i chooses among the finitely many components
    with w_k >= u_i, in proportion to its likelihood. No component beyond the capacity is among
    them if the unbroken weight is below every slice. Otherwise the second result, overflow, is set.
    """
    key_weights, key_slices, key_labels = jax.random.split(rng_key, 3)
    log_weights, log_unbroken = _draw_log_weights(key_weights, state)
    # u_i = w_{g_i} U with U uniform on (0, 1), and log U is minus a standard exponential.
    log_slices = log_weights[state.labels] - jax.random.exponential(key_slices, state.labels.shape)
    logits = jnp.where(log_weights[:, None] >= log_slices, _log_likelihoods(state, data), -jnp.inf)
    labels = jax.random.categorical(key_labels, logits, axis=0)
    return state._replace(labels=labels), log_unbroken >= log_slices.min()


# The blackjax algorithm.


def init(labels: Array, data: Data, prior: Prior, *, capacity: int = 32) -> State:
    """Start a chain from a partition, with the parameters at central values of their priors.

    Parameters
    ----------
    labels
        (N,) Each unit's first group, from 0 to `capacity` - 1.
    data, prior
        The panel and the prior.
    capacity
        C, the number of components: the groups, and spare ones for the slices.

    Returns
    -------
    State
        The first state.

    Examples
    --------
    >>> data = Data(outcome=jnp.zeros((2, 3)), regressors=jnp.zeros((2, 3, 1)))
    >>> init(jnp.array([0, 1]), data, Prior(jnp.zeros(3), jnp.eye(3)), capacity=8).effects.shape
    (8, 3)
    """
    return State(
        labels=jnp.asarray(labels, int),
        effects=jnp.tile(jnp.asarray(prior.effect_mean, float), (capacity, 1)),
        variances=jnp.full(capacity, prior.variance_scale / prior.variance_shape, float),
        coefficients=jnp.zeros(data.regressors.shape[2]),
        concentration=jnp.asarray(prior.concentration_shape / prior.concentration_rate, float),
    )


def build_kernel(
    *, common_variance: bool = False
) -> Callable[[Array, State, Data, Prior], tuple[State, Info]]:
    """Build one sweep of the Gibbs sampler, which leaves `log_density` invariant.

    Parameters
    ----------
    common_variance
        Whether all groups share one error variance.

    Returns
    -------
    Callable
        ``kernel(rng_key, state, data, prior)``, which returns the next `State` and an `Info`.

    Examples
    --------
    >>> data = Data(outcome=jnp.array([[0.0], [90.0]]), regressors=jnp.zeros((2, 1, 1)))
    >>> prior = Prior(effect_mean=jnp.zeros(1), effect_covariance=1e4 * jnp.eye(1))
    >>> state = init(jnp.array([0, 1]), data, prior)
    >>> state, info = jax.jit(build_kernel())(jax.random.key(0), state, data, prior)
    >>> int(info.n_groups), bool(info.overflow)
    (2, False)
    """

    def kernel(rng_key: Array, state: State, data: Data, prior: Prior) -> tuple[State, Info]:
        key_alpha, key_sigma, key_beta, key_a, key_labels = jax.random.split(rng_key, 5)
        state = _draw_effects(key_alpha, state, data, prior)
        state = _draw_variances(key_sigma, state, data, prior, common_variance)
        state = _draw_coefficients(key_beta, state, data, prior)
        state = _draw_concentration(key_a, state, prior)
        state, overflow = _draw_labels(key_labels, state, data)
        return state, Info(jnp.count_nonzero(_sizes(state)), overflow)

    return kernel


def as_top_level_api(
    data: Data, prior: Prior, *, common_variance: bool = False, capacity: int = 32
) -> SamplingAlgorithm:
    """The sampler of one panel's posterior, as a blackjax algorithm.

    Parameters
    ----------
    data, prior, common_variance, capacity
        As for `init` and `build_kernel`.

    Returns
    -------
    SamplingAlgorithm
        ``init(labels)`` and ``step(rng_key, state)``, as in the example of `sample`.
    """
    kernel = build_kernel(common_variance=common_variance)

    def init_fn(position: Array, rng_key: Array | None = None) -> State:
        return init(position, data, prior, capacity=capacity)

    def step_fn(rng_key: Array, state: State) -> tuple[State, Info]:
        return kernel(rng_key, state, data, prior)

    return SamplingAlgorithm(init_fn, step_fn)


def sample(
    rng_key: Array, algorithm: SamplingAlgorithm, starts: Array, n_sweeps: int
) -> tuple[State, Info]:
    """Run a chain from each of several partitions, all at once.

    Parameters
    ----------
    rng_key
        Split into a key for each chain.
    algorithm
        From `as_top_level_api`.
    starts
        (chains, N) Each chain's first labels. Different ones let R-hat reveal a stuck chain.
    n_sweeps
        The length of each chain, warm-up included.

    Returns
    -------
    tuple of State and Info
        Every sweep's, with the leading axes (chains, n_sweeps).

    Examples
    --------
    A Monte Carlo study is one more `jax.vmap`. Here are three replications of a panel with two
    groups and rho = 0.5, each sampled by two chains.

    >>> def replicate(key):
    ...     key_data, key_chains = jax.random.split(key)
    ...     shocks = 3.0 * (jnp.arange(40) % 2) + jax.random.normal(key_data, (11, 40))
    ...     y = jax.lax.scan(lambda y, e: (0.5 * y + e,) * 2, jnp.zeros(40), shocks)[1].T
    ...     data = Data(outcome=y[:, 1:], regressors=y[:, :-1, None])
    ...     algorithm = as_top_level_api(data, default_prior(data))
    ...     starts = jnp.stack([jnp.arange(40) // 10, jnp.arange(40) // 4])
    ...     return sample(key_chains, algorithm, starts, 400)
    >>> states, info = jax.jit(jax.vmap(replicate))(jax.random.split(jax.random.key(0), 3))
    >>> rho = states.coefficients[:, :, 200:, 0]
    >>> rho.shape, round(float(rho.mean()), 1), bool(info.overflow.any())
    ((3, 2, 200), 0.5, False)
    """

    def sweep(state: State, key: Array) -> tuple[State, tuple[State, Info]]:
        state, info = algorithm.step(key, state)
        return state, (state, info)

    def chain(key: Array, labels: Array) -> tuple[State, Info]:
        return jax.lax.scan(sweep, algorithm.init(labels), jax.random.split(key, n_sweeps))[1]

    return jax.vmap(chain)(jax.random.split(rng_key, len(starts)), starts)


# Arithmetic that the blocks share.


def _log_likelihoods(state: State, data: Data) -> Array:
    """(C, N) The log likelihood of each unit, were it in each component."""
    means = state.effects[:, None, :] + (data.regressors @ state.coefficients)[None]
    scales = jnp.sqrt(state.variances)[:, None, None]
    return stats.norm.logpdf(data.outcome[None], means, scales).sum(axis=2)


def _sum_by_component(values: Array, state: State) -> Array:
    """(C, ...) The sums of (N, ...) values over each component's members."""
    return jax.ops.segment_sum(values, state.labels, len(state.effects))


def _sizes(state: State) -> Array:
    """(C,) n_k, the number of units in each component."""
    return _sum_by_component(jnp.ones(len(state.labels)), state)


def _dummies(n_periods: int, n_effects: int) -> Array:
    """(T, D) Which effect each period takes: the only one, or its own."""
    return jnp.ones((n_periods, 1)) if n_effects == 1 else jnp.eye(n_periods)


def _normal(rng_key: Array, precision: Array, shift: Array) -> Array:
    """Draw from N(Q^-1 b, Q^-1), given the precision Q and the shift b."""
    factor = jnp.linalg.cholesky(precision)
    mean = linalg.cho_solve((factor, True), shift)
    noise = jax.random.normal(rng_key, shift.shape)
    return mean + linalg.solve_triangular(factor.T, noise, lower=False)
