"""One replication of a regression as a pure function: from a key, or a panel, to its metrics."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bgre_jax.families.base import Posterior
from bgre_jax.families.regression.predictive import one_step
from bgre_jax.families.regression.tables import mean_effects
from bgre_jax.forecasting import scores
from bgre_jax.forecasting.mixture import Mixture, moments
from bgre_jax.models.names import column_draws, slope_draws
from bgre_jax.models.options import Model
from bgre_jax.models.pools import Pool
from bgre_jax.models.prior import Prior
from bgre_jax.models.problem import build_problem
from bgre_jax.samplers import traced
from bgre_jax.samplers.driver import Settings
from bgre_jax.samplers.sampler import Sweep
from bgre_jax.studies.simulation.held_out import COMPONENTS
from bgre_jax.studies.simulation.metrics import (
    FORECASTS,
    Found,
    coefficient_metrics,
    diagnostics,
    effects_bias,
)
from bgre_jax.studies.simulation.replicates import Replicate

_OBSTACLES: dict[str, Callable[[Model], Any]] = {
    "a family other than the regression": lambda model: model.family != "regression",
    "links": lambda model: model.links is not None,
    "switching": lambda model: model.switching,
    "errors that are not normal": lambda model: model.errors != "normal",
    "an outcome that is not continuous": lambda model: model.outcome != "continuous",
    **{
        name: lambda model, name=name: getattr(model, name)
        for name in ("history", "volatility", "season", "unit_means", "membership_by", "parts")
    },
}


def obstacle(model: Model | Pool) -> str | None:
    """What keeps a model from being set up and forecast with a traced panel, if anything does."""
    if isinstance(model, Pool):
        return "several members"
    return next((name for name, has in _OBSTACLES.items() if has(model)), None)


class Case(NamedTuple):
    """The arrays of one replication.

    Attributes
    ----------
    panel
        With no missing value, and without its `groups`, `seed` and `truth`.
    keys : (chain, 2)
    known, membership
        As `build_problem` takes them.
    """

    panel: Replicate
    keys: Any
    known: Any = None
    membership: Any = None

    @classmethod
    def of(cls, panel: Replicate, keys: Any, known: Any, membership: Any) -> "Case":
        """The case of a whole replicate."""
        return cls(panel._replace(groups=None, seed=(), truth=None), keys, known, membership)


class Fitted(NamedTuple):
    """All that a replication's metrics need of its fit.

    Attributes
    ----------
    slopes : of (chain, draw)
        Each lag's coefficient, then each regressor's.
    others
        The metrics that are already known.
    loc, scale : (N, S)
        The forecasts' normal components.
    labels : (S, N)
    overflow, is_sound
        See `Summaries`.
    """

    slopes: list[Any]
    others: dict[str, Any]
    loc: Any
    scale: Any
    labels: Any
    overflow: Any
    is_sound: Any


@dataclass(frozen=True)
class Fitter:
    """A model that has no `obstacle`, and how to sample it. It keys a compiled program.

    The model's tables are not read: its `Case` has them as arrays.
    """

    model: Model
    prior: Prior
    settings: Settings
    capacity: int
    sweep: Sweep | None = None

    def fit(self, case: Case) -> Fitted:
        """Set the prior, sample and forecast. The case must be traced."""
        panel, series = case.panel, case.panel.fitted()
        problem = build_problem(
            series, self.model, self.prior, known=case.known, membership=case.membership
        )
        kept = traced.run(
            case.keys,
            problem.target,
            traced.starts(case.keys, problem.target),
            self.settings,
            capacity=self.capacity,
            n_states=COMPONENTS,
            sweep=self.sweep,
        )
        posterior, others = Posterior.of(problem, None), {"avg_k": kept.n_groups.mean()}  # type: ignore[arg-type]
        if panel.effects is not None:
            initial = column_draws(problem.design, kept.coefficients, [""] * panel.x.shape[2])
            effects = mean_effects(posterior, kept.states)
            others["alpha_bias"] = effects_bias(effects, initial, posterior, kept.states, panel)
        return Fitted(
            slope_draws(problem.design, **kept.coefficients),
            others,
            *one_step(posterior, kept.states, series, panel.x[:, -1]),
            kept.states.labels[:, : len(panel.y)],
            kept.overflow,
            kept.is_sound,
        )

    def judge(self, fitted: Fitted, panel: Replicate) -> Found:
        """The metrics, but for those of the grouping. The arrays are NumPy's, or traced."""
        lags, size = self.model.lags, fitted.loc.shape[1]
        rho = fitted.slopes[0] if lags else None
        metrics, estimate = coefficient_metrics(rho, fitted.slopes[lags:], panel)
        law = Mixture(np.full(size, 1 / size), fitted.loc, fitted.scale)
        scored, (mean, sd) = scores.metrics(law, panel.y[:, -1]), moments(law)
        metrics |= fitted.others | ({} if rho is None else diagnostics(rho))
        metrics |= {name: scored[name] for name in FORECASTS}
        return Found(metrics, estimate._replace(mean=mean, sd=sd))

    def metrics(self, case: Case) -> dict[str, Array]:
        """The metrics, which are NaN if the fit ``failed``, as it does by ``overflow``."""
        fitted = self.fit(case)
        found = self.judge(fitted, case.panel).metrics
        failed = fitted.overflow | ~fitted.is_sound | ~jnp.isfinite(case.panel.y).all()
        found = jax.tree.map(lambda value: jnp.where(failed, jnp.nan, value), found)
        return found | {"overflow": fitted.overflow, "failed": failed}
