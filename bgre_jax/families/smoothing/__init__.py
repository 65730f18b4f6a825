"""Grouped exponential smoothing (ETS): the model, its recursions and its tempered likelihood.

Each unit follows an innovations state space model (Hyndman, Koehler, Ord and Snyder, 2008) with a
damped trend, an additive season and Student errors. Units have their own states. The units of a
group share a *parameter set*, one of 512, and one of up to six seasonal shapes.

**Model.** With f the identity or a shifted log, as the parameter set says, a unit's standardised
outcome is z_t = (f(y_t) - centre - slopes' x_t) / typical change. In seasons of length m,

    z_t = l_{t-1} + d_t + s_{t-m} + e_t,        e_t / sigma_{t-1} ~ Student(5),
    d_t = phi b_{t-1} + w c_{t-1} + (1 - rho) (mu_{t-1} - l_{t-1}).

The expected step d has a damped slope b, a long-run drift c, and reversion to the unit's mean mu.

**Recursions.** After n earlier outcomes,

    level   l_t     = l_{t-1} + d_t + alpha e_t
    slope   b_t     = phi b_{t-1} + alpha beta e_t
    season  s_t     = s_{t-m} + gamma (1 - alpha / 2) e_t
    scale   sigma_t = sigma_{t-1} + kappa (|e_t| - sigma_{t-1})
    drift   c_t     = c_{t-1} + (d_t + alpha e_t - c_{t-1}) / min(n + 3, 20 m)
    mean    mu_t    = mu_{t-1} + (l_t + (1 - alpha) e_t - mu_{t-1}) / (n + 1).

In `filter.ParameterSets`, alpha, beta, gamma and kappa are ``level_gain``, ``trend_gain``,
``season_gain`` and ``scale_gain``, phi is ``damping`` and w is ``drift_weight``. `filter.advance`
also skips gaps, uses larger gains in a unit's first periods, and clips outliers in the states'
updates, but not in the density. The scale's update caps |e_t| at 6 sigma_{t-1}, sigma is at least
0.02, and the density caps (e_t / sigma_{t-1})^2 at 1e6.

**Likelihood.** Unit i's log likelihood under parameter set r sums its one-step predictive log
densities, on the scale of y so that logs and levels compare. Old periods are discounted:

    log L_i(r) = sum_t 0.97^((T - t) / m) log[ t_5(e_t / sigma_{t-1}) / sigma_{t-1} |dz_t / dy_t| ].

The sum omits the outcomes that start the states: the first, or up to one seasonal cycle. With
labels g, and M_i(c) the quasi-likelihood of the unit's seasonal means in logs under shape c
(`forms.match_shapes`), the posterior is

    p(g, r, c | y)  proportional to  p(g) prod_i [ L_i(r_{g_i}) M_i(c_{g_i}) ]^(1/2),

where p(g) is the prior on partitions, and sets and shapes are uniform a priori. The power 1/2 makes
this a *tempered likelihood*: no set is the true model, and at full power one would take nearly all
the weight. L does not depend on g, so it is tabulated once, before sampling. Nor does it depend on
c: a unit's season starts from its own blend of the shapes, so seasonal data enter both L and M.

**Files**, in the order of a fit and then of a forecast:

1. `forms` standardises the outcomes, and estimates the slopes, the seasonal shapes and M.
2. `filter` lists the parameter sets, runs the recursions and computes log L.
3. `sampler` draws g, r and c by Gibbs sampling and split-merge moves.
4. `projection` makes point forecasts, averaged over parameter sets.
5. `calibration` turns those into quantiles, by the errors of the panel's past forecasts.
6. `breaks` adds mixture components after an outlier, a level shift or a closure.
7. `predictive` assembles the predictive distribution, and simulates paths by a Gaussian copula.

`family` calls these, applies the tempering in `build_problem`, and makes the tables. `options` says
which options of `Model` apply, and `density` has a form with continuous parameters, for NumPyro.
"""
