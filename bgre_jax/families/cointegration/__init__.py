"""A grouped panel error-correction model: each group is cointegrated, or has no long-run relation.

For unit i in group k, where period 0 is the one before the unit's first row,

    dy_it = phi_k (y_{i,t-1} - y_i0) + b_k' (x_{i,t-1} - x_i0) + a_i
            + sum_l gamma_il dy_{i,t-l} + delta_i' dx_it + f_t + sigma_i e_it,    e_it ~ N(0, 1),

and d is the first difference. The speed of adjustment is -phi_k, and the long-run coefficients are
-b_k / phi_k. They have a spike-and-slab prior: without a relation, phi_k and b_k are 0. As in the
pooled mean group estimator (Pesaran, Shin and Smith, 1999), the short-run coefficients gamma and
delta are by unit; here they are normal around their group's. f_t is a shock common to all units.

A free intercept would bias phi, as it does in Dickey and Fuller's test, and enough random walks
would then seem to adjust. Measured from period 0, a unit's level drops out. What is left in a_i, a
drift and the correction of the initial gap, is a correlated random effect (as in Hsiao, Pesaran and
Tahmiscioglu, 2002). Its mean is linear in the unit's first changes and its regressors' mean
changes, and its sd is the group's ``spread`` times sigma_i.

`design` builds the columns and the prior, `sampler` has the collapsed Gibbs sampler, `density` has
the same posterior for other samplers, `family` has the forecasts and tables, and `options` says
which options of `Model` apply.
"""
