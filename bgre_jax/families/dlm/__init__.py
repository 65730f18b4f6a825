r"""The grouped dynamic linear model, for weekly, daily and hourly panels.

**Model.** With T a fourth root, or the identity for a log or an outcome of either sign,

    T(y_it / size_i) = x_it' b_i + level_it + recent_it + drift_it + e_it,
    b_i ~ N(mu_{g_i}, lambda_i Sigma),    mu_k ~ N(m, B).

x has a trend, the calendar, and the formula's terms with their bends, lags and interactions. The
level is a random walk, `recent` is an AR(1), and the drift lets short cycles change shape. Outliers
in e are downweighted. A unit may also be closed, and its outcome is then 0.

**Files**, in the order of a fit and then of a forecast:

1. `calendar` makes the calendar's columns, `closures` finds the closed periods, and `design` joins
   them with the terms' columns into each unit's regression.
2. `filter` whitens that regression, so that the level, the AR(1) and the drift are integrated out.
3. `pooling` has the variational updates of the groups, and removes common shocks from their means.
4. `learning` alternates between those two.
5. `sampler` can then draw the groups' means and the labels by Gibbs sampling, under any prior.
   `density` offers that posterior to other samplers.
6. `calibration` learns the errors' distribution from past forecasts.
7. `predictive` assembles the predictive distribution and the components.

`family` calls these and makes the tables, and `patterns` puts the calendar's effects into words.
"""
