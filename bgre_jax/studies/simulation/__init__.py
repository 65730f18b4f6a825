"""Monte Carlo studies.

`designs` simulates panels, `replicates` seeds and checks them, `bayesian` and `estimators` fit
them, and `metrics` scores the fits. `named` lists the paper's studies, and `runner` runs any.
"""
