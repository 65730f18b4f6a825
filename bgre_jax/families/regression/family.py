"""The grouped dynamic regression as a `Family`, assembled from this package's other modules."""

import numpy as np

from bgre_jax.core.target import Target
from bgre_jax.families.base import Family, Posterior
from bgre_jax.families.regression import own_errors, prior, tables
from bgre_jax.families.regression.predictive import shared_shocks
from bgre_jax.families.shocks import Shocks
from bgre_jax.models.grouping import Grouping
from bgre_jax.models.options import Model
from bgre_jax.models.prior import Prior
from bgre_jax.models.problem import Problem, build_problem
from bgre_jax.models.series import Series
from bgre_jax.models.setup import Source
from bgre_jax.partitions.dependent import Chains
from bgre_jax.samplers.regression import REGRESSION

_UNTRACED = "history", "volatility", "season", "unit_means", "membership_by", "parts", "controls"


class Regression(Family):
    """The grouped dynamic regression."""

    sampler = REGRESSION
    predictive = staticmethod(own_errors.predictive)
    fitted_rows = staticmethod(own_errors.fitted_rows)
    parameters = staticmethod(tables.parameters)
    group_parameters = staticmethod(tables.group_parameters)
    group_effects = staticmethod(tables.group_effects)
    unit_coefficients = staticmethod(tables.unit_coefficients)
    mean_effects = staticmethod(tables.mean_effects)
    describe_prior = staticmethod(prior.describe_prior)
    prior_draws = staticmethod(prior.prior_draws)
    log_prior = staticmethod(prior.log_prior)
    prior_notes = staticmethod(prior.floor_notes)

    def problem(self, series: Series, model: Model, prior: Prior, grouping: Grouping) -> Problem:
        return build_problem(series, model, prior, **grouping.arrays)

    density = problem

    def unit_log_likelihoods(self, posterior: Posterior, source: Source) -> np.ndarray:
        if posterior.prior.dependence is not None:
            return super().unit_log_likelihoods(posterior, source)
        from bgre_jax.models.numpyro_program import Rows  # NumPyro is slow to import.

        target = Target(posterior.structure, source.problem().target.data, posterior.prior)
        rows = Rows.of(target, source.problem(keep_rows=True))
        return rows.log_likelihoods(posterior.draws.complete())

    def label_chains(self, posterior: Posterior) -> Chains | None:
        dependence = posterior.prior.dependence
        return dependence if isinstance(dependence, Chains) else None

    def omitted_shocks(self, model: Model, posterior: Posterior, series: Series) -> Shocks | None:
        if model.switching or model.period_effects or model.effects != "constant":
            return None
        return shared_shocks(posterior, series.of_units(posterior.units))

    def mixes_quickly(self, model: Model) -> bool:
        """Mixing is quick with normal errors, a continuous outcome and only conjugate terms."""
        is_normal = (model.errors, model.outcome) == ("normal", "continuous")
        slow = model.volatility, model.history, model.period_effects, model.parts, model.switching
        return is_normal and model.variance != "unit" and not any(slow)

    def tracing_obstacle(self, model: Model) -> str | None:
        obstacles = {
            "links": model.links is not None,
            "switching": model.switching,
            "errors that are not normal": model.errors != "normal",
            "an outcome that is not continuous": model.outcome != "continuous",
            **{name: getattr(model, name) for name in _UNTRACED},
            # A traced replication calls the regression's functions, not a subclass's methods.
            "a family other than the regression": type(self) is not Regression,
        }
        return next((name for name, is_present in obstacles.items() if is_present), None)
