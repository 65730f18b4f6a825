"""The regression as a `Family`."""

from bgre_jax.families.base import Groups, Posterior
from bgre_jax.families.regression import prior, tables
from bgre_jax.families.regression.predictive import ModelPredictive
from bgre_jax.models.grouping import Grouping
from bgre_jax.models.options import Model
from bgre_jax.models.prior import Prior
from bgre_jax.models.problem import Problem, build_problem
from bgre_jax.models.series import Series
from bgre_jax.models.setup import select
from bgre_jax.panel import Panel
from bgre_jax.samplers.regression import REGRESSION


class Regression:
    """See `Family`."""

    records = ()
    sampler = REGRESSION
    select = staticmethod(select)
    predictive = staticmethod(ModelPredictive)
    fitted_rows = staticmethod(tables.fitted_rows)
    parameters = staticmethod(tables.parameters)
    group_parameters = staticmethod(tables.group_parameters)
    group_effects = staticmethod(tables.group_effects)
    unit_coefficients = staticmethod(tables.unit_coefficients)
    mean_effects = staticmethod(tables.mean_effects)
    describe_prior = staticmethod(prior.describe_prior)
    prior_draws = staticmethod(prior.prior_draws)
    log_prior = staticmethod(prior.log_prior)
    prior_notes = staticmethod(prior.floor_notes)

    def group_words(
        self, posterior: Posterior, groups: Groups, panel: Panel
    ) -> dict[str, list[str]]:
        """None: the coefficients say it."""
        return {}

    def relations(self, posterior: Posterior, groups: Groups) -> None:
        """None: the coefficients imply the long run."""

    def problem(self, series: Series, model: Model, prior: Prior, grouping: Grouping) -> Problem:
        return build_problem(
            series,
            model,
            prior,
            known=grouping.known,
            membership=grouping.membership,
            traits=grouping.traits,
            links=grouping.links,
        )
