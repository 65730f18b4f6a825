"""Model formulas: `parsing` checks them, and `regressors` evaluates them on a panel's rows."""
